//! Replacing an operator's argument with a value that must meet only the operator's other argument.
//!
//! From `a = x AND a = b` the planner derives `b = x`, and EXPLAIN ANALYZE counts the rows that pass that. It
//! derives nothing from `a = ANY (ARRAY[x])`, so an equality is given that form.

use super::Oid;
use super::expr::Expr;
use super::form::{Called, Form};
use super::list::{self, node};
use pgrx::pg_sys::{self, NodeTag};

impl Called {
    /// Whether `replace_operand` can take the argument, which counts from 0.
    pub fn can_isolate(&self, index: usize) -> bool {
        self.operator.is_some() && (!self.is_plain_equality() || self.as_list(index).is_some())
    }

    fn is_plain_equality(&self) -> bool {
        self.expr.tag() == NodeTag::T_OpExpr && self.tests_equality()
    }

    /// The operator that has the argument on its right, and the type of an array of such arguments.
    fn as_list(&self, index: usize) -> Option<(Oid, Oid)> {
        let operator = self.operator?;
        // SAFETY: look-ups by OID.
        let (operator, array) = unsafe {
            let operator = if index == 0 { pg_sys::get_commutator(operator) } else { operator };
            (operator, pg_sys::get_array_type(self.arguments[index].type_().oid))
        };
        let is_array = self.takes_array(index);
        (operator != Oid::INVALID && array != Oid::INVALID && !is_array).then_some((operator, array))
    }
}

/// Puts `new` in place of an argument of the same type, for which `can_isolate` holds.
pub fn replace_operand(operator: Expr, index: usize, new: Expr) {
    const { assert!(size_of::<pg_sys::ScalarArrayOpExpr>() <= size_of::<pg_sys::OpExpr>()) };
    let Form::Call(call) = operator.form() else { panic!("{:?} is no call", operator.tag()) };
    assert!(call.can_isolate(index));
    let mut arguments = call.arguments.clone();
    arguments[index] = new;
    let list_of = |all: &[Expr]| list::of(all.iter().map(|expr| expr.ptr::<pg_sys::Node>()));
    // SAFETY: a call with an operator is a ScalarArrayOpExpr or is laid out as an OpExpr, which has room for one.
    unsafe {
        let Some((opno, array_type)) = call.as_list(index).filter(|_| call.is_plain_equality()) else {
            if call.over_array {
                (*operator.ptr::<pg_sys::ScalarArrayOpExpr>()).args = list_of(&arguments);
            } else {
                (*operator.ptr::<pg_sys::OpExpr>()).args = list_of(&arguments);
            }
            return;
        };
        let array = node!(ArrayExpr, T_ArrayExpr);
        (array.array_typeid, array.array_collid) = (array_type, new.type_().collation);
        (array.element_typeid, array.elements, array.location) = (new.type_().oid, list_of(&[new]), -1);
        let any = node!(ScalarArrayOpExpr, T_ScalarArrayOpExpr);
        (any.opno, any.opfuncid, any.useOr, any.location) = (opno, pg_sys::get_opcode(opno), true, -1);
        any.inputcollid = (*operator.ptr::<pg_sys::OpExpr>()).inputcollid;
        any.args = list::of([arguments[1 - index].ptr::<pg_sys::Node>(), (&raw mut *array).cast()]);
        operator.ptr::<pg_sys::ScalarArrayOpExpr>().write(*any);
    }
}
