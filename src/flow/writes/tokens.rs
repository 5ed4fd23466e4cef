//! Keeps an agent from getting the token of a guess. It cannot name a hidden column, but a trigger, a cascade, a default
//! or a generated column may fill one from what it wrote.
//!
//! So a column with tokens may get only NULL, a value that such a column of a changed row had before, or one that a
//! default has made beyond the agent's choice. The check is made as each row is stored, before anything can read it.

use super::record;
use crate::error::{Error, Result};
use crate::flow::frames;
use crate::guard;
use crate::pg::call::Call;
use crate::pg::changed_rows::Printed;
use crate::pg::{Local, Oid, process};
use crate::policy::{Column, Policy};
use rustc_hash::{FxBuildHasher, FxHashSet};
use sha2::{Digest, Sha256};
use std::cell::{Cell, RefCell};

/// The digests of the values that may be stored in this transaction.
static HARMLESS: Local<RefCell<FxHashSet<[u8; 32]>>> = Local::ref_cell(FxHashSet::with_hasher(FxBuildHasher));
/// Whether an administrator trusts all triggers that the latest write has run. `None` if it has run none.
static TRIGGERS_ARE_TRUSTED: Local<Cell<Option<bool>>> = Local::cell(None);

pub(super) fn on_statement_start() {
    TRIGGERS_ARE_TRUSTED.set(None);
}

pub(super) fn on_transaction_end() {
    if let Ok(mut harmless) = HARMLESS.try_borrow_mut() {
        *harmless = FxHashSet::default();
    }
}

pub(super) fn note_trigger(is_trusted: bool) {
    TRIGGERS_ARE_TRUSTED.set(Some(is_trusted && TRIGGERS_ARE_TRUSTED.get() != Some(false)));
}

/// The statement has a default that the agent can steer, for which no trigger's trust answers.
pub fn note_chosen_default() {
    TRIGGERS_ARE_TRUSTED.set(Some(false));
}

/// The argument at `index` is a default's value.
pub fn note_default(call: Call, index: usize) {
    let value = record::with_fixed_output([call.argument_type(index)].into_iter(), || call.printed(index));
    HARMLESS.borrow_mut().extend(value.map(digest));
}

fn digest(value: &[u8]) -> [u8; 32] {
    Sha256::digest(value).into()
}

pub(super) fn check(
    table: Oid,
    before: Option<&[Printed]>,
    after: Option<&[Printed]>,
    policy: &Policy,
) -> Result<()> {
    let table = policy.relation(table);
    let keyed_above = guard::write::keyed_above(&table, policy);
    let keyed = |value: &Printed| {
        let column = table.column(value.number)?;
        (column.has_keyed_mask() || keyed_above.contains(&column.name)).then_some(())?;
        Some((column, digest(value.text?)))
    };
    let before: Vec<_> = before.into_iter().flatten().filter_map(keyed).collect();
    let mut harmless = HARMLESS.borrow_mut();
    harmless.extend(before.iter().map(|&(_, value)| value));
    // A cascade copies the agent's value as it is. To accept it if some row had it would confirm a guess.
    let is_cascade = process::in_foreign_key_query() && !frames::runs_for_function();
    if TRIGGERS_ARE_TRUSTED.get() == Some(true) && !is_cascade {
        return Ok(());
    }
    let may_store = |&(column, value): &(&Column, [u8; 32])| {
        if is_cascade && !before.is_empty() {
            before.iter().any(|&(had, old)| had.name == column.name && old == value)
        } else {
            harmless.contains(&value)
        }
    };
    match after.into_iter().flatten().filter_map(keyed).find(|stored| !may_store(stored)) {
        None => Ok(()),
        Some((column, _)) => Err(Error::refused(
            "token_of_guess",
            format!(
                "this write would have a trigger, cascade, default or generated column fill hidden column {}, and could \
                 give the token of a value that you chose",
                column.full_name
            ),
            "Tell a person. An administrator can trust a trigger that stores none of your values there.",
        )),
    }
}
