//! Keeps an agent from getting the token of a guess. It cannot name a hidden column, but a trigger, a cascade, a default
//! or a generated column may fill one from what it wrote.
//!
//! So a column with tokens may get only NULL, a value that such a column of a changed row had before, or one that a
//! default has made beyond the agent's choice. The check is made as each row is stored, before anything can read it.

use super::record;
use crate::error::{Error, Result};
use crate::pg::Local;
use crate::pg::call::Call;
use crate::pg::changed_rows::Printed;
use crate::policy::Relation;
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

/// The argument at `index` is a default's value.
pub fn note_default(call: Call, index: usize) {
    let value = record::with_fixed_output([call.argument_type(index)].into_iter(), || call.printed(index));
    HARMLESS.borrow_mut().extend(value.map(digest));
}

fn digest(value: &[u8]) -> [u8; 32] {
    Sha256::digest(value).into()
}

pub(super) fn check(table: &Relation, before: Option<&[Printed]>, after: Option<&[Printed]>) -> Result<()> {
    let keyed = |value: &Printed| {
        let column = table.column(value.number).filter(|column| column.has_keyed_mask())?;
        Some((column, digest(value.text?)))
    };
    let mut harmless = HARMLESS.borrow_mut();
    harmless.extend(before.into_iter().flatten().filter_map(keyed).map(|(_, value)| value));
    if TRIGGERS_ARE_TRUSTED.get() == Some(true) {
        return Ok(());
    }
    match after.into_iter().flatten().filter_map(keyed).find(|(_, value)| !harmless.contains(value)) {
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
