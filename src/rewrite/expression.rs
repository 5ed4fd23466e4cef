//! The expression that stands in for a column.

use super::catalogs;
use super::redirect::{Redirect, redirect};
use crate::analysis::purpose::Purpose;
use crate::mask::{Mask, natural_constant};
use crate::pg::build::{self, Type};
use crate::pg::expr::Expr;
use crate::policy::{Policy, Relation};

/// The masked form of a column. It refers to `relation` as range-table entry 1.
pub fn masked_column(relation: &Relation, number: i16, with_children: bool, policy: &Policy) -> Expr {
    let column = relation.column(number).expect("a column of the relation");
    let real = || build::var(1, number, column.type_);
    let table = || build::var(1, build::TABLE_OID_COLUMN, Type::OID);
    let anchor = || if relation.is_view() { build::boolean(true) } else { table() };
    let apply = |mask: &Mask, value: Expr| apply(mask, value, column.type_, anchor, policy);
    let own = |value: Expr| column.mask.as_ref().map_or(value, |mask| apply(mask, value));

    if let Some(masked) = catalogs::masked_column(relation, column, real) {
        return masked;
    }
    // A child's rows obey its mask and then the parent's, unless nothing is left to hide.
    column.child_masks.iter().filter(|_| with_children).fold(own(real()), |otherwise, (mask, children)| {
        let masked = if mask.is_constant() { apply(mask, real()) } else { own(apply(mask, real())) };
        build::case(build::oid_in(table(), children), masked, otherwise, column.type_)
    })
}

pub fn computed(spec: &str, value: Expr, type_: Type, policy: &Policy) -> Expr {
    build::call(policy.install.mask, type_, &[value, build::text(spec)])
}

fn apply(mask: &Mask, value: Expr, type_: Type, anchor: impl Fn() -> Expr, policy: &Policy) -> Expr {
    match mask {
        Mask::Null => build::null(type_),
        Mask::Redact(chosen) => match chosen.as_deref().or_else(|| natural_constant(type_.oid)) {
            // A bare constant would be folded: `100 / pay ... WHERE pay > 0` would fail while it
            // is planned. Tied to the table's row, it behaves as a stored value does.
            Some(constant) => {
                build::call(policy.install.constant, type_, &[build::literal(type_, constant), anchor()])
            }
            None => build::null(type_),
        },
        Mask::Function(function) => {
            let call = build::call(*function, type_, &[value]);
            redirect(
                call.bare(),
                Redirect { purpose: Purpose::Mask, function: *function, owner: None },
                policy,
            );
            call
        }
        Mask::Computed(spec) => computed(spec, value, type_, policy),
    }
}
