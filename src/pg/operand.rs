//! An expression that is kept beside a plan, and computed from the parameters of each execution.

use super::build::{self, Type};
use super::expr::Expr;
use super::parameters::Parameters;
use super::value::{self, Family, Value};
use super::{Oid, array, catalog};
use pgrx::pg_sys::{self, CoercionContext, CoercionForm, Datum};
use serde::{Deserialize, Serialize};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

/// An expression without columns, subqueries or volatile calls, in the server's own notation.
#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct Operand {
    tree: CString,
    has_parameters: bool,
}

impl Operand {
    pub fn of(expr: Expr) -> Operand {
        // SAFETY: the handle is valid, and the result is a string.
        let tree = unsafe { CStr::from_ptr(pg_sys::nodeToString(expr.ptr())) }.to_owned();
        Operand { tree, has_parameters: expr.nodes().any(|node| node.tag() == pg_sys::NodeTag::T_Param) }
    }

    pub fn has_parameters(&self) -> bool {
        self.has_parameters
    }

    /// Its value, or an array's elements, less NULLs.
    pub fn values(&self, parameters: Parameters) -> Vec<Value> {
        let (type_, datum) = self.compute(parameters);
        // SAFETY: the datum is of the type.
        datum.map(|datum| unsafe { flatten(datum, type_.oid) }).unwrap_or_default()
    }

    /// The same value without parameters.
    pub fn bound(&self, parameters: Parameters) -> Operand {
        if !self.has_parameters {
            return self.clone();
        }
        let (type_, datum) = self.compute(parameters);
        Operand::of(datum.map_or_else(|| build::null(type_), |datum| build::datum(type_, datum)))
    }

    /// The value is NULL if the parameters are not known, as when a statement is only explained.
    fn compute(&self, parameters: Parameters) -> (Type, Option<Datum>) {
        // SAFETY: `of` wrote the tree, and the parameters are those of the plan that it was kept with.
        unsafe {
            let expr = Expr::new(pg_sys::stringToNode(self.tree.as_ptr())).expect("a tree");
            let is_known = !(self.has_parameters && parameters.0.is_null());
            (expr.type_(), is_known.then(|| compute(expr, parameters)).flatten())
        }
    }
}

/// # Safety
/// `expr` is as `Operand` says, and `parameters` has each that it names.
unsafe fn compute(expr: Expr, parameters: Parameters) -> Option<Datum> {
    // SAFETY: the caller's promise. All memory is the current context's.
    unsafe {
        let is_leaf = matches!(expr.tag(), pg_sys::NodeTag::T_Param | pg_sys::NodeTag::T_Const);
        let planned = if is_leaf { expr.ptr() } else { pg_sys::expression_planner(expr.ptr()) };
        let state = pg_sys::ExecInitExprWithParams(planned, parameters.0);
        let mut context = pg_sys::ExprContext {
            type_: pg_sys::NodeTag::T_ExprContext,
            ecxt_per_query_memory: pg_sys::CurrentMemoryContext,
            ecxt_per_tuple_memory: pg_sys::CurrentMemoryContext,
            ecxt_param_list_info: parameters.0,
            ..Default::default()
        };
        let (run, mut is_null) = ((*state).evalfunc.expect("a ready expression"), false);
        let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| run(state, &mut context, &mut is_null));
        (!is_null).then_some(datum)
    }
}

/// # Safety
/// `datum` is of this type.
unsafe fn flatten(datum: Datum, type_: Oid) -> Vec<Value> {
    let Some(element) = array::element_type(type_) else {
        return vec![Value { datum, family: Family::of(type_) }];
    };
    let family = Family::of(element);
    // SAFETY: the caller's promise.
    unsafe { value::elements(datum) }.into_iter().flatten().map(|datum| Value { datum, family }).collect()
}

/// `expr` as a value of another type, by the cast that SQL would use.
pub fn cast(expr: Expr, type_: Oid) -> Option<Expr> {
    let (explicit, form) = (CoercionContext::COERCION_EXPLICIT, CoercionForm::COERCE_EXPLICIT_CAST);
    // SAFETY: the handle is valid, and the result is NULL or a new node above it.
    unsafe {
        let target = catalog::base_type(type_);
        Expr::new(pg_sys::coerce_to_target_type(
            null_mut(),
            expr.ptr(),
            expr.type_().oid,
            target,
            -1,
            explicit,
            form,
            -1,
        ))
    }
}

/// Whether a collation takes only the same bytes for equal.
pub fn compares_bytes(collation: Oid) -> bool {
    // SAFETY: a look-up by OID.
    collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

impl Value {
    /// For two numbers, dates or times of one family.
    pub fn equals(self, other: Value) -> bool {
        assert_eq!(self.family, other.family);
        match self.family {
            Family::Numeric => {
                // SAFETY: both are numerics.
                unsafe { value::call(pg_sys::F_NUMERIC_EQ, &[self.datum, other.datum]) }.value() != 0
            }
            Family::Float4 | Family::Float8 => self.float() == other.float(),
            _ => self.int() == other.int(),
        }
    }

    /// Text as a `citext`, which is stored alike.
    pub fn as_citext(self) -> Value {
        if self.family == Family::Text { Value { family: Family::Citext, ..self } } else { self }
    }
}
