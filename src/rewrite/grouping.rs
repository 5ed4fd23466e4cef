//! GROUP BY a primary key lets a query select the table's other columns, because the key determines them.
//! A masked key may not. Those columns are then grouped by as well.

use crate::analysis::survey::Survey;
use crate::error::{Error, Result};
use crate::pg::{Oid, catalog};
use crate::policy::{Column, Policy};
use crate::sabotage::without;

/// The name of a column of this key whose mask can make two different values equal.
fn merging_column(key: Oid, policy: &Policy) -> Option<String> {
    let (table, numbers) = catalog::constraint_columns(key)?;
    let relation = policy.relation(table);
    let merges = |column: &&Column| {
        !column.child_masks.is_empty() || column.mask.as_ref().is_some_and(|mask| !mask.keeps_equality())
    };
    numbers
        .iter()
        .filter_map(|&number| relation.column(number))
        .find(merges)
        .map(|column| column.full_name.clone())
}

/// True if it has changed the query, which must then be surveyed again.
pub fn complete(survey: &Survey, policy: &Policy) -> Result<bool> {
    let mut changed = false;
    for scope in survey.scopes.iter().filter(|scope| scope.origin.is_masked()) {
        let query = scope.query;
        let Some(key) = query.determining_keys().into_iter().find_map(|key| merging_column(key, policy))
        else {
            continue;
        };
        for column in query.ungrouped_columns().into_iter().filter(|_| !without("functional_dependency")) {
            if query.has_grouping_sets() || !query.group_by(column) {
                return Err(Error::new(
                    "42803",
                    "masked_key",
                    format!(
                        "{key} is masked and no longer tells rows apart, so list each selected column in GROUP BY \
                         or aggregate it"
                    ),
                    "Grouping by a visible key, or by one with tokens, needs no other column.",
                ));
            }
            changed = true;
        }
    }
    Ok(changed)
}
