//! Virtual generated columns, which PostgreSQL 18 computes each time that they are read.

use super::Oid;
use super::call::Call;
use super::evaluator::{Evaluator, parameter};
use super::expr::{Expr, Kind, Var};
use super::forward::PREFIX;
use super::scan::{Key, scan};
use pgrx::pg_sys;

const DEFAULTS: Oid = Oid::from_u32(2604);
const DEFAULTS_BY_COLUMN: Oid = Oid::from_u32(2656);

/// A copy of a column's expression, and its references to other columns.
fn expression(table: Oid, column: i16) -> Option<(Expr, Vec<Var>)> {
    let mut found = None;
    scan(DEFAULTS, Some(DEFAULTS_BY_COLUMN), &[Key::Oid(2, table)], |row| {
        if row.int(3) == Some(column.into()) {
            found = row.expression(4);
        }
    });
    let vars =
        found?.nodes().filter_map(|node| if let Kind::Var(var) = node.kind() { Some(var) } else { None });
    Some((found?, vars.collect()))
}

/// The columns that a generated column is computed from, once for each mention.
pub fn inputs(table: Oid, column: i16) -> Vec<i16> {
    expression(table, column).map_or_else(Vec::new, |(_, vars)| vars.iter().map(|var| var.column()).collect())
}

/// Computes a generated column from the arguments of a redirected call, which are its `inputs`.
pub fn evaluator(call: Call, table: Oid, column: i16) -> Evaluator {
    const { assert!(size_of::<pg_sys::Param>() <= size_of::<pg_sys::Var>()) };
    let (expression, vars) = expression(table, column).expect("a generated column has an expression");
    let mut types = Vec::new();
    for (index, var) in vars.iter().enumerate() {
        let type_ = var.type_();
        assert_eq!(type_.oid, call.argument_type(PREFIX + index));
        types.push(type_.oid);
        // SAFETY: the Var is the copy's, and has room for a parameter.
        unsafe { var.ptr().cast::<pg_sys::Param>().write(parameter(index, type_)) };
    }
    // SAFETY: the handle is valid.
    let planned = unsafe { Expr::new(pg_sys::expression_planner(expression.ptr())) };
    Evaluator::new(call, planned.expect("an expression"), &types)
}
