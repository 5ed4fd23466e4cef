//! The rule that a table has of its own, or takes from its parents.

use super::Policy;
use crate::mask::{Mask, is_unreadable, natural_constant};
use crate::pg::Oid;
use crate::pg::catalog::{self, Attribute};
use crate::pg::scan::{Key, scan};
use crate::pg::value::Family;
use rustc_hash::{FxHashMap, FxHashSet};

/// Each column's mask by its name, which is what parents and children share. `None` is visible.
pub type Masks = FxHashMap<String, Option<Mask>>;

pub enum Rule {
    Allowed(Masks),
    Denied,
}

pub fn auto_mask(table: Oid, number: i16, attribute: &Attribute) -> Mask {
    Mask::auto(Family::of(attribute.type_.oid), || catalog::is_key(table, number))
}

/// A stored mask that does not fit its column any more hides all of it.
fn stored_mask(name: &str, options: &str, attribute: &Attribute) -> Mask {
    let option = |key: &str| {
        let options: FxHashMap<String, Box<serde_json::value::RawValue>> =
            serde_json::from_str(options).ok()?;
        let raw = options.get(key)?.get();
        Some(serde_json::from_str::<Option<String>>(raw).unwrap_or_else(|_| Some(raw.into())))
    };
    let fitting = match name {
        "null" => Some(Mask::Null),
        "redact" => match option("value") {
            Some(None) => Some(Mask::Null),
            value => {
                let value = value.flatten().filter(|value| !is_unreadable(attribute.type_, value));
                // Without a constant every row is NULL, which says nothing of the real NULLs.
                let keep_null = option("keep_null").flatten().is_some_and(|flag| flag == "true")
                    && (value.is_some() || natural_constant(attribute.type_.oid).is_some());
                Some(Mask::Redact { value, keep_null })
            }
        },
        "function" => {
            option("function").flatten().and_then(|signature| mask_function(&signature, attribute.type_.oid))
        }
        _ => Mask::for_column(name, options, attribute.type_),
    };
    fitting.unwrap_or(Mask::REDACT)
}

fn mask_function(signature: &str, column_type: Oid) -> Option<Mask> {
    let oid = super::find_function(signature)?;
    let function = catalog::function(oid)?;
    let base = catalog::base_type(column_type);
    let both_text = |type_| {
        catalog::is_builtin(type_) && Family::of(type_) == Family::Text && Family::of(base) == Family::Text
    };
    let fits = |type_: Oid| type_ == column_type || type_ == base || both_text(type_);
    let takes_column = matches!(function.arguments[..], [argument] if fits(argument));
    (function.immutable && !function.returns_set && takes_column && fits(function.result))
        .then_some(Mask::Function(oid))
}

impl Policy {
    pub(super) fn own_rule(&self, table: Oid) -> Option<Rule> {
        let keys = [Key::Text(1, &self.name), Key::Oid(2, table)];
        let mut allowed = None;
        scan(self.install.table_rule.oid, Some(self.install.table_rule.index), &keys, |row| {
            allowed = Some(row.flag(3))
        });
        if !allowed? {
            return Some(Rule::Denied);
        }
        let mut stored = FxHashMap::default();
        scan(self.install.column_rule.oid, Some(self.install.column_rule.index), &keys, |row| {
            stored.insert(row.int(3).unwrap_or(0) as i16, row.text(5).zip(row.json(6)));
        });
        let columns =
            catalog::attributes(table).into_iter().zip(1..).filter(|(attribute, _)| !attribute.dropped);
        let mask = |(attribute, number): (Attribute, i16)| {
            let mask = match stored.get(&number) {
                Some(None) => None,
                Some(Some((name, options))) if name != "auto" => Some(stored_mask(name, options, &attribute)),
                _ => Some(auto_mask(table, number, &attribute)),
            };
            (attribute.name, mask)
        };
        Some(Rule::Allowed(columns.map(mask).collect()))
    }

    /// The rules of the nearest ancestors that have one, merged. Also lists the tables looked at.
    pub(super) fn inherited_rule(&self, table: Oid, consulted: &mut FxHashSet<Oid>) -> Option<Rule> {
        let mut merged: Option<Masks> = None;
        let mut seen = FxHashSet::default();
        let mut work = catalog::parents(table);
        while let Some(ancestor) = work.pop() {
            if !seen.insert(ancestor) {
                continue;
            }
            consulted.insert(ancestor);
            match self.own_rule(ancestor) {
                None => work.extend(catalog::parents(ancestor)),
                Some(Rule::Denied) => return Some(Rule::Denied),
                Some(Rule::Allowed(masks)) => merge(merged.get_or_insert_default(), masks),
            }
        }
        merged.map(Rule::Allowed)
    }

    /// The columns whose rule names a mask other than `auto`.
    pub(super) fn columns_with_chosen_mask(&self, table: Oid) -> Vec<i16> {
        let (column_rule, mut chosen) = (self.install.column_rule, Vec::new());
        scan(
            column_rule.oid,
            Some(column_rule.index),
            &[Key::Text(1, &self.name), Key::Oid(2, table)],
            |row| {
                if row.text(5).is_some_and(|mask| mask != "auto") {
                    chosen.push(row.int(3).unwrap_or(0) as i16);
                }
            },
        );
        chosen
    }

    /// Every table that has a rule of its own.
    pub(super) fn ruled_tables(&self) -> FxHashSet<Oid> {
        let mut tables = FxHashSet::default();
        let table_rule = self.install.table_rule;
        scan(table_rule.oid, Some(table_rule.index), &[Key::Text(1, &self.name)], |row| {
            _ = tables.insert(row.oid(2))
        });
        tables
    }

    pub(super) fn trusts_view(&self, view: Oid) -> bool {
        let (trusted_view, mut found) = (self.install.trusted_view, false);
        scan(
            trusted_view.oid,
            Some(trusted_view.index),
            &[Key::Text(1, &self.name), Key::Oid(2, view)],
            |_| found = true,
        );
        found
    }
}

/// Hidden beats visible, and two different masks give way to one that shows nothing.
fn merge(merged: &mut Masks, other: Masks) {
    for (name, mask) in other {
        let slot = merged.entry(name).or_default();
        *slot = match (slot.take(), mask) {
            (Some(first), Some(second)) if first != second => Some(Mask::REDACT),
            // A column is searchable only if all its parents say so.
            (Some(first), Some(second)) if first.is_searchable() => Some(second),
            (first, second) => first.or(second),
        };
    }
}
