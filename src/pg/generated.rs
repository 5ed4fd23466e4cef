//! Virtual generated columns, which PostgreSQL 18 computes each time that they are read.

use super::Oid;
use super::call::{Call, Output};
use super::expr::{Expr, Kind, Var};
use super::forward::PREFIX;
use super::scan::{Key, scan};
use pgrx::pg_sys;
use std::ptr::null_mut;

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
pub struct Generator {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
}

impl Generator {
    pub fn new(call: Call, table: Oid, column: i16) -> Generator {
        const { assert!(size_of::<pg_sys::Param>() <= size_of::<pg_sys::Var>()) };
        // SAFETY: each Var of the copy becomes a parameter of the same type, which is checked to be its
        // argument's. All of it lives in the call's own memory.
        unsafe {
            let memory = pg_sys::MemoryContextSwitchTo((*(*call.0).flinfo).fn_mcxt);
            let (expression, vars) = expression(table, column).expect("a generated column has an expression");
            assert_eq!(vars.len(), call.argument_count() - PREFIX);
            let parameters = pg_sys::makeParamList(vars.len() as i32);
            for (index, var) in vars.iter().enumerate() {
                let type_ = var.type_();
                assert_eq!(type_.oid, call.argument_type(PREFIX + index));
                (*parameters).params.as_mut_slice(vars.len())[index] =
                    pg_sys::ParamExternData { ptype: type_.oid, ..Default::default() };
                var.ptr().cast::<pg_sys::Param>().write(pg_sys::Param {
                    xpr: pg_sys::Expr { type_: pg_sys::NodeTag::T_Param },
                    paramkind: pg_sys::ParamKind::PARAM_EXTERN,
                    paramid: index as i32 + 1,
                    paramtype: type_.oid,
                    paramtypmod: type_.modifier,
                    paramcollid: type_.collation,
                    location: -1,
                });
            }
            let state = pg_sys::ExecInitExpr(pg_sys::expression_planner(expression.ptr()), null_mut());
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_param_list_info = parameters;
            pg_sys::MemoryContextSwitchTo(memory);
            Generator { state, context }
        }
    }

    /// The result is in the current memory context.
    pub fn compute(&self, call: Call) -> Output {
        // SAFETY: `new` made a parameter for each argument.
        unsafe {
            let list = &mut *(*self.context).ecxt_param_list_info;
            for (index, parameter) in list.params.as_mut_slice(list.numParams as usize).iter_mut().enumerate()
            {
                let argument = call.datum(PREFIX + index);
                (parameter.value, parameter.isnull) =
                    (argument.unwrap_or(pg_sys::Datum::null()), argument.is_none());
            }
            let (evaluate, mut null) = ((*self.state).evalfunc.expect("a ready expression"), false);
            let result = pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.state, self.context, &mut null));
            Output((!null).then_some(result))
        }
    }
}
