//! What the SQL for writes asks of the library.

use super::readable::survey_view;
use crate::analysis::lineage;
use crate::error::{Error, Result};
use crate::pg::boundary::attempt;
use crate::pg::call::{Call, Output};
use crate::pg::{Oid, catalog, on_behalf, process};
use crate::policy::{self, Policy};
use serde_json::{Map, Value, json};

/// Runs one of `undo`'s commands as its table's owner, since the table's constraints and indexes are the owner's code.
pub fn as_owner(call: Call) -> Result<Output> {
    if !catalog::is_superuser(process::current_user()) {
        return Err(Error::refused("function", "this function is for agentmask.undo()", "Call that."));
    }
    let table = call.oid(0).and_then(catalog::class);
    let table =
        table.ok_or_else(|| Error::bad_argument("the table does not exist", "Name an existing table."))?;
    let result = on_behalf::run_restricted(table.owner, call.bytes(1).unwrap_or_default());
    Ok(result.map_or(Output::NULL, |text| Output::bytes(&text)))
}

/// The columns of which a view makes tokens by a mask of its own, as pairs of a table and a column's name.
pub fn tokenised_by_view(call: Call) -> Result<Output> {
    let policy = policy::named(&call.text(0).unwrap_or_default())?;
    let found = attempt(|| tokenised_by(call.oid(1).unwrap_or_default(), &policy))?;
    Ok(Output::json(&found.unwrap_or_default()))
}

fn tokenised_by(view: Oid, policy: &Policy) -> Result<Vec<(u32, String)>> {
    let (Some(survey), mut found) = (survey_view(view, policy)?, Vec::new()) else { return Ok(Vec::new()) };
    for (column, number) in policy.relation(view).columns.iter().zip(1..) {
        if column.has_keyed_mask() && survey.scopes[0].sources[0].masks(number) {
            for read in lineage::of_output(&survey, number) {
                let name = read.relation.column(read.column).map(|column| column.name.clone());
                found.extend(name.map(|name| (read.relation.oid.to_u32(), name)));
            }
        }
    }
    Ok(found)
}

/// What `limits` says that an agent may write, by table.
pub fn allowed(policy: &Policy) -> Value {
    let mut tables = Map::new();
    for table in policy.writable_tables().map(|oid| policy.relation(oid)) {
        let Some(rule) = table.writes.as_ref().filter(|rule| rule.problem.is_none()) else { continue };
        let columns = rule.columns.iter().filter_map(|&number| table.column(number));
        let names: Vec<&str> = columns
            .filter(|column| !column.dropped && !column.is_hidden(true))
            .map(|column| &*column.name)
            .collect();
        tables.insert(table.name.clone(), json!({ "operations": rule.operations, "columns": names }));
    }
    tables.into()
}
