//! The names that many audit rows share. `agentmask.audit_names` holds each set once, under its own hash.

use super::Lists;
use super::record::{Begin, Name};
use super::row::Row;
use crate::pg::insert::Parsed;
use crate::pg::text::Storable;
use pgrx::Spi;
use rustc_hash::FxHashMap;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// One statement stores this many sets, which keeps its JSON far below the size that jsonb can hold.
const AT_ONCE: usize = 100;

pub struct Names<'a> {
    pub login_role: Storable<'a>,
    pub policy: Option<Storable<'a>>,
    pub policy_version: Option<i64>,
    pub client_addr: Option<Parsed>,
    pub application_name: Option<Storable<'a>>,
    /// `tables`, `columns` and `masked_columns`.
    pub lists: [Parsed; 3],
    pub id: [u8; 16],
    /// The newest row that has these names.
    last_seq: i64,
}

impl<'a> Names<'a> {
    fn of(row: &Row<'a>) -> Names<'a> {
        let (begin, Lists { tables, columns, masked_columns }) = (&row.begin, row.lists());
        let mut names = Names {
            login_role: Storable::new(begin.login_role),
            policy: begin.policy.map(|(name, _)| Storable::new(name)),
            policy_version: begin.policy.map(|(_, version)| version),
            client_addr: begin.client_addr.and_then(|address| address.parse().ok()).map(Parsed::inet),
            application_name: begin.application_name.map(Storable::new),
            lists: [tables, columns, masked_columns].map(|list| Parsed::texts(list.into_iter().map(Some))),
            id: [0; 16],
            last_seq: 0,
        };
        let hash = Sha256::digest(names.as_json().to_string());
        names.id.copy_from_slice(&hash[..16]);
        names
    }

    fn as_json(&self) -> Value {
        let [tables, columns, masked_columns] = self
            .lists
            .each_ref()
            .map(|list| serde_json::from_str::<Value>(&list.printed).expect("a JSON array"));
        json!({
            "id": format!("{:032x}", u128::from_be_bytes(self.id)),
            "last_seq": self.last_seq,
            "login_role": self.login_role.utf8,
            "policy": self.policy.as_ref().map(|policy| &policy.utf8),
            "policy_version": self.policy_version,
            "client_addr": self.client_addr.as_ref().map(|address| &address.printed),
            "application_name": self.application_name.as_ref().map(|name| &name.utf8),
            "tables": tables,
            "columns": columns,
            "masked_columns": masked_columns,
        })
    }
}

/// What `Names::of` reads of a row.
type Key<'a> = (&'a str, Option<(&'a str, i64)>, Option<&'a str>, Option<&'a str>, &'a [Name<'a>]);

/// The names of the rows that are being chained together.
#[derive(Default)]
pub struct Batch<'a>(FxHashMap<Key<'a>, Names<'a>>);

impl<'a> Batch<'a> {
    pub fn names_of(&mut self, row: &'a Row<'a>, seq: i64) -> &Names<'a> {
        let Begin { login_role, policy, client_addr, application_name, ref names, .. } = row.begin;
        let key = (login_role, policy, client_addr, application_name, names.as_slice());
        let names = self.0.entry(key).or_insert_with(|| Names::of(row));
        names.last_seq = seq;
        names
    }

    pub fn store(self) {
        let all: Vec<Names> = self.0.into_values().collect();
        for some in all.chunks(AT_ONCE) {
            let document = some.iter().map(Names::as_json).collect::<Value>().to_string().into_bytes();
            Spi::run_with_args("SELECT agentmask._store_names($1)", &[document.into()])
                .expect("a valid query");
        }
    }
}
