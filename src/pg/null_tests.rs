//! The places in a finished plan that ask of a value only whether it is NULL.

use super::expr::Expr;
use super::plan::Plan;
use super::{Oid, list};
use pgrx::pg_sys::{self, NodeTag};

/// Has each IS NULL and plain `count` in the plan's conditions and results look at the first argument of `function`,
/// in place of a call of it. The function must give NULL just for NULL.
pub fn skip_calls(plan: Plan, function: Oid) {
    // SAFETY: the handle is valid, and each cast follows the node's tag.
    unsafe {
        let statement = &*plan.ptr();
        let mut nodes = vec![statement.planTree];
        nodes.extend(list::items::<pg_sys::Plan>(statement.subplans));
        while let Some(node) = nodes.pop() {
            let Some(plain) = node.as_ref() else { continue };
            let results = list::items::<pg_sys::TargetEntry>(plain.targetlist).map(|target| (*target).expr);
            for root in results.chain(list::items(plain.qual)).filter_map(|root| Expr::new(root)) {
                if root.tag() != NodeTag::T_Var {
                    root.nodes().for_each(|expr| skip_call(expr, function));
                }
            }
            nodes.extend([plain.lefttree, plain.righttree]);
            match plain.type_ {
                NodeTag::T_Append => nodes.extend(list::items((*node.cast::<pg_sys::Append>()).appendplans)),
                NodeTag::T_SubqueryScan => nodes.push((*node.cast::<pg_sys::SubqueryScan>()).subplan),
                _ => {}
            }
        }
    }
}

fn skip_call(test: Expr, function: Oid) {
    // SAFETY: each cast follows the node's tag. `count` has one argument, which is a target entry.
    unsafe {
        let tested = match test.tag() {
            NodeTag::T_NullTest => &mut (*test.ptr::<pg_sys::NullTest>()).arg,
            NodeTag::T_Aggref => {
                let call = &*test.ptr::<pg_sys::Aggref>();
                let is_plain_count = call.aggfnoid.to_u32() == pg_sys::F_COUNT_ANY
                    && call.aggdistinct.is_null()
                    && call.aggorder.is_null();
                match list::nth::<pg_sys::TargetEntry>(call.args, 0) {
                    Some(argument) if is_plain_count => &mut (*argument).expr,
                    _ => return,
                }
            }
            _ => return,
        };
        while let Some(arguments) = Expr::new(*tested).and_then(|value| value.bare().arguments_of(function)) {
            *tested = arguments[0].ptr();
        }
    }
}
