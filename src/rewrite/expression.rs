//! The expression that stands in for a column.

use super::catalogs;
use super::redirect::{self, Redirect, redirect};
use crate::analysis::purpose::Purpose;
use crate::analysis::survey::FromItem;
use crate::mask::{Mask, chosen_constant, natural_constant};
use crate::pg::build::{self, Type};
use crate::pg::expr::Expr;
use crate::policy::{Column, Policy, Relation};
use crate::sabotage::without;

/// One column of a relation, which the expressions refer to as range-table entry 1.
struct Masking<'a> {
    relation: &'a Relation,
    column: &'a Column,
    number: i16,
    policy: &'a Policy,
}

pub fn masked_column(item: &FromItem, relation: &Relation, number: i16, policy: &Policy) -> Expr {
    let column = relation.column(number).expect("a column of the relation");
    let masking = Masking { relation, column, number, policy };
    if let Some(masked) = catalogs::masked_column(relation, column, policy, || masking.real()) {
        return masked;
    }
    if !item.masks(number) {
        return masking.real();
    }
    let own = |value: Expr| column.mask.as_ref().map_or(value, |mask| masking.apply(mask, value));
    let mut masked = own(masking.real());
    // A child's rows obey its mask and then the parent's, unless nothing is left to hide.
    for (mask, children) in
        column.child_masks.iter().filter(|_| item.with_children && !without("child_masks"))
    {
        let childs = masking.apply(mask, masking.real());
        let childs = if mask.is_constant() { childs } else { own(childs) };
        masked = build::case(build::oid_in(table_oid(), children), childs, masked, column.type_);
    }
    masked
}

pub fn masked_row(item: &FromItem, relation: &Relation, policy: &Policy) -> Expr {
    let field = |(column, number): (&Column, i16)| {
        if column.dropped { build::null(Type::INT4) } else { masked_column(item, relation, number, policy) }
    };
    build::row(relation.row_type, &relation.columns.iter().zip(1..).map(field).collect::<Vec<_>>())
}

pub fn computed(spec: &str, value: Expr, type_: Type, policy: &Policy) -> Expr {
    build::call(policy.install.mask, type_, &[value, build::text(spec)])
}

pub fn table_oid() -> Expr {
    build::var(1, build::TABLE_OID_COLUMN, Type::OID)
}

impl Masking<'_> {
    fn real(&self) -> Expr {
        let Some(inputs) = &self.column.generated_from else {
            return build::var(1, self.number, self.column.type_);
        };
        let input = |&number: &i16| match self.relation.column(number) {
            Some(column) => build::var(1, number, column.type_),
            None => table_oid(),
        };
        let purpose = Purpose::Generated { table: self.relation.oid.to_u32(), column: self.number };
        redirect::own_call(
            purpose,
            self.column.type_,
            &inputs.iter().map(input).collect::<Vec<_>>(),
            self.policy,
        )
    }

    /// An expression that ties a constant to the row. A bare one would be folded, and `100 / pay ... WHERE
    /// pay > 0` would fail while it is planned, where a stored value does not.
    fn row(&self) -> Expr {
        if !self.relation.is_view() {
            table_oid()
        } else if without("stored_constants") {
            build::boolean(true)
        } else if self.relation.trusted {
            // Its real column is best never computed. A volatile call costs nothing behind its barrier.
            build::call(pgrx::pg_sys::F_CLOCK_TIMESTAMP.into(), Type::TIMESTAMPTZ, &[])
        } else {
            build::is_null(self.real())
        }
    }

    fn null(&self) -> Expr {
        let type_ = self.column.type_;
        if without("stored_constants") {
            return build::null(type_);
        }
        build::case(build::is_null(self.row()), build::null(type_), build::null(type_), type_)
    }

    fn constant(&self, value: Expr) -> Expr {
        build::call(self.policy.install.constant, self.column.type_, &[value, self.row()])
    }

    /// The administrator's constant, or else the type's own.
    fn redacted(&self, chosen: Option<&str>) -> Expr {
        let type_ = self.column.type_;
        match chosen {
            None => match natural_constant(type_.oid) {
                Some(constant) => self.constant(build::literal(type_, constant)),
                None => self.null(),
            },
            Some(chosen) => self.constant(chosen_constant(type_, chosen)),
        }
    }

    fn apply(&self, mask: &Mask, value: Expr) -> Expr {
        let type_ = self.column.type_;
        match mask {
            Mask::Null => self.null(),
            Mask::Redact { value: chosen, keep_null: false } => self.redacted(chosen.as_deref()),
            // The planner does not look inside a CASE, so no index or statistic of the column applies.
            Mask::Redact { value: chosen, keep_null: true } => build::case(
                build::is_null(value),
                build::null(type_),
                self.redacted(chosen.as_deref()),
                type_,
            ),
            Mask::Function(function) => {
                let modifier = if without("fitted_function") { -1 } else { type_.base_modifier() };
                let call = build::call(*function, type_, &[value]);
                let target =
                    Redirect { purpose: Purpose::Mask { modifier }, function: *function, owner: None };
                redirect(call.bare(), target, self.policy);
                call
            }
            Mask::Computed(spec) => computed(spec, value, type_, self.policy),
        }
    }
}
