//! Appending rows to the audit table's hash chain. `agentmask._chain_hash` is the same hash in
//! SQL, and `verify_audit` checks with that one.

use super::record::{Begin, End, Name, Outcome};
use super::{Lists, text};
use crate::pg::insert::{Field, Inserter, Parsed};
use crate::pg::process::Timestamp;
use crate::pg::text::Storable;
use crate::policy::Install;
use pgrx::Spi;
use rustc_hash::FxHashMap;
use sha2::{Digest, Sha256};

/// Microseconds from 1970 to 2000.
const EPOCH: i64 = 946_684_800_000_000;

pub struct Row<'a> {
    pub begin: Begin<'a>,
    pub end: End<'a>,
}

impl<'a> Row<'a> {
    pub fn interrupted(begin: Begin<'a>) -> Row<'a> {
        Row { begin, end: End::default() }
    }

    pub fn lists(&self) -> Lists<'a> {
        Lists::from_names(self.begin.names.iter().copied())
    }

    pub fn outcome(&self) -> &'static str {
        match self.end.outcome {
            Outcome::Succeeded if self.begin.names.iter().any(|name| matches!(name, Name::Masked(_))) => {
                "masked"
            }
            Outcome::Succeeded => "allowed",
            Outcome::Denied => "denied",
            Outcome::Error => "error",
            Outcome::Interrupted => "interrupted",
            Outcome::Admin => "admin",
            Outcome::Event => "event",
        }
    }

    /// Within the years 2000 to 2140, whatever an imported record says.
    pub fn at(&self) -> Timestamp {
        self.begin.at.clamp(0, 1 << 52)
    }

    pub fn microseconds(&self) -> Option<i64> {
        self.end.microseconds.map(|microseconds| microseconds.min(1 << 48) as i64)
    }

    fn ended_at(&self) -> Timestamp {
        self.at() + self.microseconds().unwrap_or(0)
    }

    pub fn context(&self) -> Option<serde_json::Value> {
        let json = self.begin.context?;
        Some(text::storable(serde_json::from_str(json).unwrap_or_else(|_| serde_json::json!({"text": json}))))
    }
}

/// The caller holds the chain's lock. Administration rows go in between, by their time.
pub fn append(install: &Install, mut rows: &[Row]) {
    const OLDEST_WAITING: &str =
        "SELECT (extract(epoch FROM min(at)) * 1000000)::bigint FROM agentmask.audit_inbox";
    while let Some(first) = rows.first() {
        let waiting = Spi::get_one::<i64>(OLDEST_WAITING).expect("a valid query").map(|at| at - EPOCH);
        let earlier =
            rows.iter().take_while(|row| waiting.is_none_or(|waiting| row.ended_at() < waiting)).count();
        if earlier == 0 {
            const DRAIN: &str = "SELECT agentmask._drain_inbox('2000-01-01 00:00+00'::timestamptz + $1 * interval '1 microsecond')";
            Spi::run_with_args(DRAIN, &[first.ended_at().into()]).expect("a valid query");
        } else {
            insert(install, &rows[..earlier]);
            rows = &rows[earlier..];
        }
    }
}

fn insert(install: &Install, rows: &[Row]) {
    let (seq, hash) =
        Spi::get_two::<i64, Vec<u8>>("SELECT * FROM agentmask._chain_end()").expect("a valid query");
    let (mut seq, mut previous) = (seq.unwrap_or(0), hash.unwrap_or_default());
    let mut table = Inserter::open(install.audit_log.oid);
    // An agent repeats itself, so many rows share their address and lists.
    let (mut addresses, mut lists, mut hashed) = (FxHashMap::default(), FxHashMap::default(), Vec::new());
    for row in rows {
        seq += 1;
        let (begin, end) = (&row.begin, &row.end);
        let strings = [
            Some(begin.role),
            Some(begin.login_role),
            begin.policy.map(|(name, _)| name),
            begin.session_id,
            begin.application_name,
            Some(begin.statement),
            Some(row.outcome()),
            end.rule,
            end.sqlstate,
        ]
        .map(|string| string.map(Storable::new));
        let [tables, columns, masked] = &*lists.entry(&begin.names).or_insert_with(|| {
            let Lists { tables, columns, masked_columns } = row.lists();
            [tables, columns, masked_columns].map(|names| Parsed::texts(&names))
        });
        let address = begin.client_addr.and_then(|address| address.parse().ok());
        let address =
            address.map(|address| &*addresses.entry(address).or_insert_with(|| Parsed::inet(address)));
        let context = row.context().map(|context| Parsed::jsonb(&Storable::new(&context.to_string())));
        let (version, sent) = (begin.policy.map(|(_, version)| version), end.rows.map(|rows| rows as i64));

        let [role, login_role, policy, session, application, statement, outcome, rule, sqlstate] =
            strings.each_ref().map(|string| string.as_ref().map(|string| &*string.utf8));
        let numbers = [Some(seq), Some(row.at() + EPOCH), version, sent, row.microseconds()]
            .map(|number| number.map(|number| number.to_string()));
        let [seq_text, at, version_text, sent_text, microseconds] = numbers.each_ref().map(Option::as_deref);
        let [address_text, context_text] =
            [address, context.as_ref()].map(|parsed| parsed.map(|parsed| &*parsed.printed));
        let fields = [
            seq_text,
            at,
            role,
            login_role,
            policy,
            version_text,
            session,
            address_text,
            application,
            statement,
            outcome,
            rule,
            sqlstate,
            Some(&tables.printed),
            Some(&columns.printed),
            Some(&masked.printed),
            sent_text,
            microseconds,
            context_text,
        ];
        hashed.clear();
        hashed.append(&mut previous);
        serde_json::to_writer(&mut hashed, &fields).expect("strings serialise");
        previous.extend(Sha256::digest(&hashed));

        let [role, login_role, policy, session, application, statement, outcome, rule, sqlstate] =
            strings.each_ref().map(|string| string.as_ref().map_or(Field::Null, Field::Text));
        let [address, context] =
            [address, context.as_ref()].map(|parsed| parsed.map_or(Field::Null, Field::Parsed));
        let [version, sent] = [version, sent].map(|number| number.map_or(Field::Null, Field::Int));
        let duration =
            row.microseconds().map_or(Field::Null, |microseconds| Field::Float(microseconds as f64 / 1000.0));
        table.push(&[
            Field::Int(seq),
            Field::Timestamp(row.at()),
            role,
            login_role,
            policy,
            version,
            session,
            address,
            application,
            statement,
            outcome,
            rule,
            sqlstate,
            Field::Parsed(tables),
            Field::Parsed(columns),
            Field::Parsed(masked),
            sent,
            duration,
            context,
            Field::Bytes(&previous),
        ]);
    }
    table.finish();
}
