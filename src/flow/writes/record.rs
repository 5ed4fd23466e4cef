//! Rows of `agentmask.change_log`. Values are kept as their types print them, which loses nothing and survives a dump.

use super::Transaction;
use crate::error::{Error, Result};
use crate::guard;
use crate::mask::FIXED_SETTINGS;
use crate::pg::changed_rows::{self, Printed};
use crate::pg::insert::{self, Field};
use crate::pg::text::Storable;
use crate::pg::value::Family;
use crate::pg::write::Operation;
use crate::pg::{Oid, guc, process};
use std::ffi::CStr;

/// With `FIXED_SETTINGS`, all that an output function can depend on. `agentmask.undo` has the same values.
const OUTPUT_SETTINGS: [(&CStr, &str); 3] =
    [(c"lc_monetary", "C"), (c"search_path", "pg_catalog, pg_temp"), (c"quote_all_identifiers", "off")];

/// Runs `print` under settings that give values of these types one form in every session.
pub fn with_fixed_output<R>(mut types: impl Iterator<Item = Oid>, print: impl FnOnce() -> R) -> R {
    let has_one_form = |type_| {
        let family = Family::of(type_);
        family.is_text()
            || family.is_integer()
            || family.is_json()
            || matches!(family, Family::Uuid | Family::Numeric)
            || type_ == pgrx::pg_sys::BOOLOID
    };
    if types.all(has_one_form) {
        print()
    } else {
        guc::with(&[&FIXED_SETTINGS[..], &OUTPUT_SETTINGS].concat(), print)
    }
}

pub fn insert(
    transaction: &Transaction,
    table: Oid,
    before: Option<&[Printed]>,
    after: Option<&[Printed]>,
) -> Result<()> {
    let agent = &transaction.agent;
    let tables = agent.policy.install.writes.ok_or_else(guard::read_only)?;
    let operation = match (before, after) {
        (None, _) => Operation::Insert,
        (_, None) => Operation::Delete,
        _ => Operation::Update,
    };
    let [role, policy, operation] = [&agent.role, &agent.policy.name, operation.name()].map(Storable::new);
    let [before, after] = [before, after].map(|row| row.map(changed_rows::as_json));
    let fields = [
        Field::Int(transaction.change_id),
        Field::Int(transaction.rows as i64),
        Field::Timestamp(process::transaction_start()),
        Field::Text(&role),
        Field::Text(&policy),
        Field::Table(table),
        Field::Text(&operation),
        before.as_ref().map_or(Field::Null, Field::Parsed),
        after.as_ref().map_or(Field::Null, Field::Parsed),
    ];
    if !insert::one(tables.change_log, &fields) {
        return Err(Error::unavailable(
            "write",
            "changes cannot be recorded while agentmask.change_log has another's trigger, as during pg_repack",
            "Try again later, or tell an administrator.",
        ));
    }
    Ok(())
}
