//! Keeps hidden values out of the planner's choices, and gives it what it may know instead.
//!
//! The rewrite hides values from the query. But an index returns rows in the order of its
//! columns, and statistics shape the estimates that EXPLAIN prints.

use super::expression;
use super::probes::{MaskCall, Probe};
use crate::analysis::lineage::{self, Read};
use crate::analysis::survey::{Origin, Survey};
use crate::mask::{self, Mask};
use crate::pg::build::{self, Type};
use crate::pg::expr::{Expr, Kind};
use crate::pg::paths::{Index, Scan, VariableStats};
use crate::pg::value::Family;
use crate::pg::{Oid, catalog};
use crate::policy::{Column, Policy, Relation};
use crate::sabotage::without;
use std::cell::RefCell;
use std::rc::Rc;

/// What the query being planned reads under masks.
pub struct PlannerRules {
    policy: Rc<Policy>,
    tables: Vec<Rc<Relation>>,
    /// Tokens that the query filters, joins or groups by.
    compared: Vec<Read>,
    /// The tables and columns that row-security conditions name.
    guarding: Vec<(Oid, i16)>,
    probes: RefCell<Vec<Probe>>,
    /// The tables that have a row filter, and those that a filter reads. Their statistics are of all their rows.
    unmeasured: Vec<Rc<Relation>>,
}

/// Whether Memoize must be off. It would take the real column beneath a mask as its key, and EXPLAIN ANALYZE
/// would count the different real values.
pub fn could_memoize_real_values(survey: &Survey) -> bool {
    let is_one_item = survey.only_scope().is_some();
    // A visible virtual column has the hidden ones that it is computed from beneath it.
    let has_hidden_beneath = |read: &Read| {
        read.masked || read.relation.column(read.column).is_some_and(|column| column.generated_from.is_some())
    };
    !is_one_item && !without("memoize") && lineage::of_outer_references(survey).iter().any(has_hidden_beneath)
}

/// The rule for one scanned table.
struct Scanned {
    oid: Oid,
    /// Itself, or the parent whose rule it shares.
    rule: Rc<Relation>,
}

impl Scanned {
    fn column(&self, number: i16) -> Option<&Column> {
        if self.rule.oid == self.oid {
            return self.rule.column(number);
        }
        let name = catalog::column_name(self.oid, number)?;
        self.rule.columns.iter().find(|column| column.name == name)
    }

    fn is_hidden(&self, number: i16) -> bool {
        number >= 0 && self.column(number).is_none_or(|column| column.is_hidden(true))
    }

    fn token_spec(&self, number: i16) -> Option<&str> {
        match self.column(number)? {
            Column { mask: Some(mask @ Mask::Computed(spec)), child_masks, .. }
                if mask.makes_tokens() && child_masks.is_empty() =>
            {
                Some(spec)
            }
            _ => None,
        }
    }

    /// Whether the column's tokens repeat as its real values do, so that both have the same counts.
    fn has_real_counts(&self, number: i16) -> bool {
        let mask = self.column(number).and_then(|column| column.mask.as_ref());
        self.token_spec(number).is_some() && mask.is_some_and(Mask::keeps_equality)
    }
}

impl PlannerRules {
    pub fn new(
        policy: &Rc<Policy>,
        survey: &Survey,
        ruled: &[Rc<Relation>],
        compared: Vec<Read>,
    ) -> PlannerRules {
        let tables = ruled.iter().filter(|relation| !relation.is_view()).cloned().collect();
        let unmeasured = survey
            .relations()
            .filter(|(origin, _, relation)| {
                (origin.is_masked() && relation.is_filtered()) || matches!(origin, Origin::RowFilter { .. })
            })
            .map(|(.., relation)| Rc::clone(relation))
            .collect();
        PlannerRules {
            policy: Rc::clone(policy),
            tables,
            compared,
            guarding: survey.guarding.clone(),
            probes: RefCell::default(),
            unmeasured,
        }
    }

    fn is_unmeasured(&self, oid: Oid) -> bool {
        self.unmeasured.iter().any(|table| table.oid == oid || table.descendants.contains(&oid))
            && !without("filtered_statistics")
    }

    /// Whether the statistics of an index's expressions must be withheld.
    pub fn is_unmeasured_index(&self, index: Oid) -> bool {
        !self.unmeasured.is_empty()
            && catalog::table_of_index(index).is_some_and(|table| self.is_unmeasured(table))
    }

    /// Called when the planner has listed the ways to scan a table.
    pub fn put_filter_first(&self, oid: Oid, scan: Scan) {
        if self.is_unmeasured(oid) {
            scan.demote_derived_conditions();
            scan.test_first_condition_first();
        }
    }

    fn scanned(&self, oid: Oid) -> Option<Scanned> {
        let rule = match self.tables.iter().find(|table| table.oid == oid) {
            Some(table) => Rc::clone(table),
            None => match self.tables.iter().find(|table| table.descendants.contains(&oid))? {
                parent if parent.uniform => Rc::clone(parent),
                _ => self.policy.relation(oid),
            },
        };
        Some(Scanned { oid, rule })
    }

    /// Called when the planner has listed a table's indexes and statistics.
    pub fn restrict(&self, oid: Oid, with_children: bool, scan: Scan) {
        if self.is_unmeasured(oid) {
            scan.drop_statistics(|_| true);
            // A child is about to get copies of its parent's conditions, which no longer say where they came from.
            if let Some(parent) = scan.parent() {
                parent.demote_derived_conditions();
            }
        }
        let Some(table) = self.scanned(oid) else { return };
        scan.retain_indexes(|&index| {
            without("index_order")
                || (!self.keep_for_probes(scan, index, &table) && self.make_safe(index, &table))
        });
        scan.drop_statistics(|number| (with_children || table.is_hidden(number)) && !without("statistics"));

        for read in self.compared.iter().filter(|read| read.relation.oid == table.rule.oid) {
            let Some(column) = read.relation.column(read.column) else { continue };
            let Some(number) = catalog::column_number(oid, &column.name) else { continue };
            if let Some(spec) = table.token_spec(number) {
                let real = build::var(scan.source(), number, column.type_);
                scan.request_statistics_hook(
                    expression::computed(spec, real, column.type_, &self.policy).bare(),
                );
            }
        }
    }

    /// Sets an index aside if it can find rows by a token. Under row security a probe would run before the
    /// table's own conditions.
    fn keep_for_probes(&self, scan: Scan, index: Index, table: &Scanned) -> bool {
        if self.compared.is_empty()
            || !index.is_btree()
            || scan.is_beside_row_security()
            || !self.unmeasured.is_empty()
        {
            return false;
        }
        let is_usable = |&column: &i16| table.has_real_counts(column) && !self.is_guarding(table, column);
        let Some(column) = index.leading_column().filter(is_usable) else { return false };
        index.allow_only_bitmap_scans();
        index.keep_keys(1);
        self.probes.borrow_mut().push(Probe { scan, index, column });
        true
    }

    /// Called when the planner has listed the ways to scan a table.
    pub fn offer_probes(&self, scan: Scan) {
        let probes: Vec<Probe> =
            self.probes.borrow().iter().copied().filter(|probe| probe.scan == scan).collect();
        for probe in probes {
            probe.offer(&self.policy);
        }
    }

    /// Limits how an index is used, so that neither the order of rows nor EXPLAIN tells of hidden
    /// values. False if it cannot be used at all.
    fn make_safe(&self, index: Index, table: &Scanned) -> bool {
        let hidden = |columns: Vec<i16>| columns.into_iter().any(|number| table.is_hidden(number));
        if hidden(index.predicate_columns()) {
            return false;
        }
        if !index.key_columns().into_iter().any(hidden) {
            return true;
        }
        let is_current = |column| {
            table.token_spec(column).and_then(|spec| self.token_index(index, column, spec)).is_some()
        };
        if matches!(&index.key_columns()[..], [columns] if matches!(columns[..], [column] if is_current(column)))
        {
            // Its order follows from the tokens.
            return true;
        }
        index.allow_only_bitmap_scans();
        // A btree can skip through a key's values, and EXPLAIN counts them. Row security may
        // have a condition on the hidden key, and need it.
        if index.is_btree() {
            let usable = |&number: &i16| !table.is_hidden(number) || self.is_guarding(table, number);
            let kept = index.key_columns().iter().take_while(|columns| columns.iter().all(usable)).count();
            index.keep_keys(kept);
            return kept > 0;
        }
        index.keeps_columns_apart()
    }

    fn is_guarding(&self, table: &Scanned, number: i16) -> bool {
        let name = table.column(number).map(|column| &column.name);
        self.guarding.iter().any(|&(oid, column)| {
            let guarded = self.policy.relation(oid);
            (oid == table.oid || guarded.descendants.contains(&table.oid))
                && guarded.column(column).is_some_and(|column| Some(&column.name) == name)
        })
    }

    /// Withholds a hidden column's statistics, but for a token's counts: how often tokens repeat,
    /// the agent can count anyway. False leaves the question to Postgres.
    pub fn column_statistics(
        &self,
        oid: Oid,
        with_children: bool,
        column: i16,
        stats: &VariableStats,
    ) -> bool {
        if self.is_unmeasured(oid) {
            stats.set_none();
            return true;
        }
        let Some(table) = self.scanned(oid).filter(|_| column > 0 && !without("statistics")) else {
            return false;
        };
        // A parent's statistics hold the values of every child that ANALYZE read, also of one that hid the
        // column and has left since.
        let is_hidden = table.is_hidden(column);
        if !is_hidden && !with_children {
            return false;
        }
        stats.set_none();
        if !is_hidden || table.has_real_counts(column) {
            stats.set_counts(oid, with_children, column);
        }
        true
    }

    /// Gives the statistics of a token expression that `restrict` registered.
    pub fn token_statistics(&self, oid: Oid, with_children: bool, token: Expr, stats: &VariableStats) {
        if let Some((column, _)) = self.masked_column(token) {
            self.column_statistics(oid, with_children, column, stats);
        }
    }

    /// A hidden column's width is that of its type, not of its values.
    pub fn width(&self, oid: Oid, column: i16) -> Option<i32> {
        if self.is_unmeasured(oid) {
            return Some(catalog::typical_column_width(oid, column));
        }
        self.scanned(oid)?.column(column).filter(|column| column.is_hidden(true)).map(Column::typical_width)
    }

    /// The column under a mask call, and the call's spec.
    fn masked_column(&self, expr: Expr) -> Option<(i16, String)> {
        MaskCall::of(expr, &self.policy).map(|call| (call.var.column(), call.spec))
    }

    /// Offers a token index for each `token = value` and `token = ANY (values)` on the table.
    pub fn use_token_indexes(&self, scan: Scan) {
        if self.compared.is_empty() || !scan.indexes().any(|index| index.first_expression().is_some()) {
            return;
        }
        for (condition, comparison) in
            scan.conditions().filter_map(|condition| Some((condition, condition.comparison()?)))
        {
            let mut sides = vec![(comparison.left, comparison.right)];
            if !comparison.any {
                sides.push((comparison.right, comparison.left));
            }
            for (token, value) in sides {
                let Some((column, spec)) = self.masked_column(token) else { continue };
                let Some((index, entry)) =
                    scan.indexes().find_map(|index| self.token_index(index, column, &spec))
                else {
                    continue;
                };
                let value_type = Some(value.type_().oid)
                    .and_then(|oid| if comparison.any { catalog::element_type(oid) } else { Some(oid) });
                let (ours, theirs) =
                    (Family::of(token.bare().type_().oid), value_type.map_or(Family::Other, Family::of));
                let alike = ours == theirs || (ours.is_integer() && theirs.is_integer());
                // A token index holds nothing for an array.
                if alike && ours != Family::Array && comparison.is_equality() && value.is_fixed() {
                    let result = if comparison.any { Type::INT8_ARRAY } else { Type::INT8 };
                    let probe =
                        build::call(self.policy.install.token_probe, result, &[value, build::text("token")]);
                    scan.add_index_paths(index, condition, build::int8_equals(entry, probe, comparison.any));
                }
            }
        }
    }

    fn token_index(&self, index: Index, column: i16, spec: &str) -> Option<(Index, Expr)> {
        let entry = index.first_expression()?;
        let [value, mask, options] = entry.arguments_of(self.policy.install.token_index_key)?[..] else {
            return None;
        };
        let on_column = matches!(value.kind(), Kind::Var(var) if var.column() == column);
        let indexed = mask::spec(&mask.literal()?, &options.literal()?);
        let same_tokens = mask::without_searchable(&indexed) == mask::without_searchable(spec);
        (on_column && same_tokens).then_some((index, entry))
    }
}
