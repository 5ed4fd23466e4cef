//! An expression that is kept beside a plan, and computed from the parameters of each execution.

use super::build::{self, Type};
use super::expr::Expr;
use super::parameters::Parameters;
use super::value::{self, Family, Value};
use super::{Oid, array, boundary, catalog};
use pgrx::pg_sys::{self, CoercionContext, CoercionForm, Datum, NodeTag};
use serde::{Deserialize, Serialize};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

/// An expression without columns, subqueries or volatile calls, in the server's own notation.
#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct Operand {
    tree: CString,
    has_parameters: bool,
    may_fail: bool,
}

impl Operand {
    pub fn of(expr: Expr) -> Operand {
        // SAFETY: the handle is valid, and the result is a string.
        let tree = unsafe {
            let printed = pg_sys::nodeToString(expr.ptr());
            let tree = CStr::from_ptr(printed).to_owned();
            pg_sys::pfree(printed.cast());
            tree
        };
        let is_harmless = |node: Expr| match node.tag() {
            NodeTag::T_Const | NodeTag::T_Param | NodeTag::T_RelabelType | NodeTag::T_List => true,
            // SAFETY: the cast follows the tag.
            NodeTag::T_ArrayExpr => !unsafe { (*node.ptr::<pg_sys::ArrayExpr>()).multidims },
            _ => false,
        };
        Operand {
            tree,
            has_parameters: expr.nodes().any(|node| node.tag() == NodeTag::T_Param),
            may_fail: !expr.nodes().all(is_harmless),
        }
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.tree.as_bytes().len()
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

    /// Lends its `values`, unless computing them fails.
    pub fn try_values<R>(&self, parameters: Parameters, read: impl FnOnce(&[Value]) -> R) -> Option<R> {
        self.attempt(|| read(&self.values(parameters)))
    }

    /// The same value without parameters, unless computing it fails.
    pub fn bound(&self, parameters: Parameters) -> Option<Operand> {
        if !self.has_parameters {
            return Some(self.clone());
        }
        self.attempt(|| {
            let (type_, datum) = self.compute(parameters);
            Operand::of(datum.map_or_else(|| build::null(type_), |datum| build::datum(type_, datum)))
        })
    }

    /// An error here is not the query's, which may never reach the operand, as in `$1 = '' OR day >= $1::date`.
    fn attempt<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        if self.may_fail && boundary::may_attempt() {
            boundary::attempt_or_cancel(work).ok()
        } else {
            Some(work())
        }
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
        let is_leaf = matches!(expr.tag(), NodeTag::T_Param | NodeTag::T_Const);
        let planned = if is_leaf { expr.ptr() } else { pg_sys::expression_planner(expr.ptr()) };
        let state = pg_sys::ExecInitExprWithParams(planned, parameters.0);
        let mut context = pg_sys::ExprContext {
            type_: NodeTag::T_ExprContext,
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
