//! The table that a statement writes. It cannot become a subquery, so each of its hidden columns is replaced where it
//! stands: in conditions, in the values that are stored, and in RETURNING.

use super::expression::{masked_column, masked_row, table_oid};
use super::redirect::own_call;
use crate::analysis::purpose::Purpose;
use crate::analysis::survey::{FromItem, Survey};
use crate::error::Result;
use crate::pg::build::{self, Type};
use crate::pg::catalog::{self, Language};
use crate::pg::expr::{Expr, Kind};
use crate::pg::write::{Operation, Write};
use crate::policy::{Column, Policy, Relation};
use crate::sabotage::without;

/// Functions that are not immutable, and whose result a session cannot choose. It can seed `random`.
const GENERATORS: &str = "
    clock_timestamp gen_random_bytes gen_random_uuid nextval now uuid_generate_v1 uuid_generate_v1mc
    uuid_generate_v4 uuidv4 uuidv7";

pub(super) fn mask_target(source: &FromItem, relation: &Relation, policy: &Policy) {
    let mut hidden = source.vars.clone();
    hidden.retain(|var| source.is_hidden(var.column()) && !without("write_target"));
    // A tree may hold one Var twice.
    hidden.sort_unstable();
    hidden.dedup();
    for var in hidden {
        let masked = match var.column() {
            // RETURNING has no old row after an INSERT, and no new one after a DELETE.
            0 => {
                let (absent, row) = (build::null(var.type_()), masked_row(source, relation, policy));
                build::case(build::is_null(table_oid()), absent, row, var.type_())
            }
            number => masked_column(source, relation, number, policy),
        };
        var.replace_over_same_row(masked);
    }
}

/// Readies a query that writes, or a trigger's query, for the executor. Its calls must not have been redirected yet.
pub fn prepare(survey: &Survey, policy: &Policy) {
    for scope in &survey.scopes {
        let Some(write) = &scope.write else { continue };
        let table = policy.relation(write.target.relation());
        report_defaults(write, &table, scope.origin.is_masked(), policy);
        if table.kind == b'p' {
            for operation in [Operation::Insert, Operation::Update] {
                write.check_new_rows(
                    operation,
                    own_call(Purpose::ListenToPartitions, Type::BOOL, &[], policy),
                );
            }
        }
    }
    // Defaults and triggers have their owner's privileges on tables, and get them on sequences too.
    for call in &survey.calls {
        if let Some(owner) = call.origin.owner() {
            call.expr.lend_sequence(owner);
        }
    }
}

/// A column with tokens may get a new value from its default, if the agent has no say in it.
fn report_defaults(write: &Write, table: &Relation, is_agents_own: bool, policy: &Policy) {
    for assignment in write.assignments.iter().filter(|assignment| write.defaults.contains(&assignment.value))
    {
        let (column, value) = (assignment.column.and_then(|number| table.column(number)), assignment.value);
        let purpose = match column.is_some_and(Column::has_keyed_mask) {
            true if value.nodes().all(is_beyond_choice) => Purpose::Default,
            true if is_agents_own => Purpose::ChosenDefault,
            _ => continue,
        };
        assignment.replace_value(own_call(purpose, value.type_(), &[value], policy));
    }
}

fn is_beyond_choice(node: Expr) -> bool {
    let Kind::Call { function: oid, .. } = node.kind() else { return true };
    catalog::function(oid).is_some_and(|function| {
        (catalog::is_builtin(oid) || matches!(function.language, Language::C { .. }))
            && (function.immutable || GENERATORS.split_ascii_whitespace().any(|name| name == function.name))
    })
}

/// Has the write fail on a row that it stores outside the table's filters, and on a filtered row that ON CONFLICT has
/// found. Each call of `new_filters` gives their conditions.
pub(super) fn keep_within_filter(
    write: &Write,
    table: &Relation,
    mut new_filters: impl FnMut() -> Result<Vec<Expr>>,
    policy: &Policy,
) -> Result<()> {
    let guarded = |filters: Vec<Expr>, then: Expr| {
        filters.into_iter().fold(then, |then, filter| {
            let refusal =
                own_call(Purpose::OutsideFilter { table: table.oid.to_u32() }, Type::BOOL, &[], policy);
            build::case(filter, then, refusal, Type::BOOL)
        })
    };
    for &operation in write.operations.iter().filter(|&&operation| operation != Operation::Delete) {
        write.check_new_rows(operation, guarded(new_filters()?, build::boolean(true)));
    }
    // Postgres tests the agent's condition on that row before any check of its own.
    if write.excluded_index.is_some() {
        let filters = new_filters()?;
        write.change_conflict_condition(|own| guarded(filters, own.unwrap_or(build::boolean(true))));
    }
    Ok(())
}
