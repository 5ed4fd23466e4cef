//! The first wall: a query tree goes in, and comes out reading masked values.
//!
//! Each table with a hidden column in use becomes a subquery that computes the masks. Nothing
//! above that subquery can name the real value, whatever the agent wrote. The planner then
//! flattens it, so indexes on visible columns still serve. In a query of one table and no
//! subquery, each hidden column is replaced where it stands, or left to `output`.

mod catalogs;
pub mod condition;
pub mod expression;
pub mod filter;
pub mod grouping;
pub mod output;
pub mod planner;
mod probes;
pub mod redirect;
pub mod search;
pub mod write;

use crate::analysis::survey::{FromItem, Origin, Scope, Survey};
use crate::pg::build;
use crate::pg::expr::{Expr, Var};
use crate::policy::{Access, Policy, Relation};
use crate::sabotage::without;
use expression::{masked_column, masked_row};
use output::OutputMasks;

/// `survey` has passed the gates. With `may_wait`, some masks may be returned for the caller to
/// add to the plan.
#[must_use]
pub fn mask(survey: &Survey, may_wait: bool, policy: &Policy) -> Option<OutputMasks> {
    let mut waiting = None;
    let spared = |scope: &Scope| {
        (without("views") && scope.origin == Origin::View) || (without("sublinks") && scope.in_sublink)
    };
    let scopes = survey.scopes.iter().filter(|scope| scope.origin.is_masked() && !spared(scope));
    for (scope, source) in scopes.flat_map(|scope| scope.sources.iter().map(move |source| (scope, source))) {
        let Some(relation) = &source.relation else { continue };
        // The gate lets only the visible columns of EXCLUDED through. From 16 they take a privilege of their own.
        if scope.is_excluded(source) {
            if relation.is_filtered() {
                source.entry.check_as(relation.owner);
            }
            continue;
        }
        waive_privileges(source, relation);
        if scope.writes_to(source) {
            // No grant is limited to some rows, so a filtered table has none.
            if relation.is_filtered() {
                source.entry.check_as(relation.owner);
            }
            write::mask_target(source, relation, policy);
            continue;
        }
        if relation.trusted {
            // Its inside runs on real values, so the agent's conditions must stay outside.
            source.entry.make_barrier();
        }
        if relation.access == Access::Catalog {
            catalogs::filter(source, relation, policy);
        }
        if relation.is_filtered() && relation.has_foreign_rows {
            // A foreign server would test the agent's conditions on every row, whatever the filter says.
            wrap(source, relation, policy);
            source.entry.fence();
            continue;
        }
        if !source.uses_hidden_column() {
            continue;
        }
        if is_one_table(survey) && source.vars.iter().all(|var| var.column() != 0) {
            let mut hidden = source.vars.clone();
            hidden.retain(|var| source.is_hidden(var.column()));
            hidden.sort_unstable();
            waiting = may_wait.then(|| OutputMasks::take(&survey.scopes[0], source, &mut hidden)).flatten();
            substitute(source, relation, hidden, policy);
        } else {
            wrap(source, relation, policy);
        }
    }
    waiting
}

/// The second wall stays up for every column that the agent reads as it is.
fn waive_privileges(source: &FromItem, relation: &Relation) {
    let columns = relation.columns.len() as i16;
    match relation.access {
        Access::Granted => source.entry.waive(columns, relation.has_foreign_rows, |number| {
            relation.denied_child.is_none()
                && relation.column(number).is_some_and(|column| !column.dropped && !column.is_hidden(true))
        }),
        Access::Waived => source.entry.waive(columns, relation.has_foreign_rows, |_| false),
        _ => {}
    }
}

/// One query level over one table, where nothing can turn a row into NULLs.
fn is_one_table(survey: &Survey) -> bool {
    survey.only_scope().is_some_and(|only| !only.query.has_grouping_sets())
}

/// Does directly what the planner would make of `wrap`, and spares a lookup by key that work.
fn substitute(source: &FromItem, relation: &Relation, mut hidden: Vec<Var>, policy: &Policy) {
    // A tree may hold one Var twice.
    hidden.dedup();
    for var in hidden {
        var.replace_with(masked_column(source, relation, var.column(), policy));
    }
}

fn wrap(source: &FromItem, relation: &Relation, policy: &Policy) {
    let masked = |number: i16| masked_column(source, relation, number, policy);
    let null = build::null(build::Type::INT4);

    // Columns keep their numbers. Those that nothing reads are left NULL, and cost nothing.
    let mut columns: Vec<(Expr, &str)> = Vec::with_capacity(relation.columns.len());
    for (column, number) in relation.columns.iter().zip(1..) {
        columns.push(match column.dropped {
            true => (null, "?dropped?"),
            false if source.uses(number) => (masked(number), &column.name),
            false => (build::null(column.type_), &column.name),
        });
    }

    // A subquery has no system columns, and its own whole row would show the additions. So
    // both become further columns. The list is made first, as a tree may hold one Var twice.
    let special: Vec<_> =
        source.vars.iter().map(|&var| (var, var.column())).filter(|&(_, column)| column <= 0).collect();
    let mut added = Vec::new();
    for (var, column) in special {
        let position = added.iter().position(|&known| known == column).unwrap_or_else(|| {
            columns.push(if column == 0 && without("whole_row") {
                (build::var(1, 0, var.type_()), "?row?")
            } else if column == 0 {
                (masked_row(source, relation, policy), "?row?")
            } else {
                (build::var(1, column, var.type_()), "?system?")
            });
            added.push(column);
            added.len() - 1
        });
        var.point_at((relation.columns.len() + position + 1) as i16);
    }
    source.entry.wrap(&columns);
}
