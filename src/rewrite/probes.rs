//! Finds rows by a token through the table's own index on the real column.
//!
//! Equal tokens mean equal values. So `token(a) = token(b)` implies `a = b`, and an integer's token can be turned
//! back. The implied condition serves only as the key of a bitmap scan, which gives rows in the table's order.
//! The condition on tokens is still tested, and gives the estimates.

use crate::mask::without_searchable;
use crate::pg::build;
use crate::pg::expr::{Comparison, Expr, Kind, Var};
use crate::pg::paths::{Index, Scan};
use crate::pg::value::Family;
use crate::pg::{catalog, probe};
use crate::policy::Policy;

/// A btree whose first key is a column with tokens. The planner knows of it only through `offer`.
#[derive(Clone, Copy)]
pub struct Probe {
    pub scan: Scan,
    pub index: Index,
    pub column: i16,
}

/// A call that masks a column.
pub struct MaskCall {
    /// The column, as the call's argument.
    pub real: Expr,
    pub var: Var,
    pub spec: String,
}

impl MaskCall {
    pub fn of(expr: Expr, policy: &Policy) -> Option<MaskCall> {
        let [real, spec] = expr.bare().arguments_of(policy.install.mask)?[..] else { return None };
        let Kind::Var(var) = real.bare().kind() else { return None };
        Some(MaskCall { real, var, spec: spec.literal()?.into_owned() })
    }
}

impl Probe {
    pub fn offer(self, policy: &Policy) {
        for condition in self.scan.conditions() {
            if let Some(implied) = self.implied(condition, policy, Expr::is_fixed) {
                self.scan.add_index_paths(self.index, condition, implied);
            }
        }
        let is_outer = |other: Expr| !other.sources().contains(&self.scan.source()) && other.is_repeatable();
        for condition in self.scan.join_conditions(&|expr| self.token(expr, policy).is_some()) {
            if let Some(implied) = self.implied(condition.expr(), policy, is_outer) {
                self.scan.add_probing_paths(self.index, condition, implied);
            }
        }
    }

    /// The call, if the expression is the token of the indexed column.
    fn token(self, expr: Expr, policy: &Policy) -> Option<MaskCall> {
        MaskCall::of(expr, policy)
            .filter(|call| (call.var.source(), call.var.column()) == (self.scan.source(), self.column))
    }

    /// The condition on real values that a comparison of the token with a `usable` value implies.
    fn implied(self, condition: Expr, policy: &Policy, usable: impl Fn(Expr) -> bool) -> Option<Expr> {
        let comparison = condition.comparison().filter(Comparison::is_equality)?;
        // From 18, EXPLAIN counts a list's descents of the index, which tells whether its real values are close.
        if comparison.any && cfg!(feature = "pg18") {
            return None;
        }
        let sides = [comparison.left, comparison.right];
        let (place, token) = (0..2).find_map(|place| Some((place, self.token(sides[place], policy)?)))?;
        let other = Some(sides[1 - place]).filter(|&other| usable(other))?;
        let mut operands = [token.real; 2];
        operands[1 - place] = real_value(other, &token, policy)?;
        Some(probe::with_operands(condition, operands))
    }
}

/// The real value, or values, that `other` is the token of, if it has tokens like these.
fn real_value(other: Expr, token: &MaskCall, policy: &Policy) -> Option<Expr> {
    let (ours, type_) = (Family::of(token.var.type_().oid), other.bare().type_());
    let is_integer =
        ours.is_integer() && Family::of(catalog::element_type(type_.oid).unwrap_or(type_.oid)).is_integer();
    match MaskCall::of(other, policy) {
        Some(call)
            if without_searchable(&call.spec) == without_searchable(&token.spec)
                && (is_integer || Family::of(type_.oid) == ours) =>
        {
            Some(call.real)
        }
        _ if is_integer => {
            Some(build::call(policy.install.untoken?, other.type_(), &[other, build::text(&token.spec)]))
        }
        _ => None,
    }
}
