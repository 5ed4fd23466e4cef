//! Generates tables, their trees and their rules.

use super::Features;
use super::columns::{COMMON, Column, GROUP, GROUPS, ID, RARE, SPECIAL};
use super::dice::Dice;
use super::filters::{self, Filter};
use super::masks::Mask;
use super::policy::Rule;

/// Rows enough for indexes of many pages, and too many for generated queries.
pub const LARGE: usize = 3000;

#[derive(Clone)]
pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    /// A column was dropped before each of these positions.
    pub dropped: Vec<usize>,
    pub parent: Option<usize>,
    /// The top of its tree, or itself.
    pub root: usize,
    pub partitioned: bool,
    /// Its rows are in a table of another schema, which postgres_fdw reads.
    pub foreign: bool,
    pub has_primary_key: bool,
    /// For a partition, its values of `GROUP`.
    pub groups: Option<Vec<usize>>,
    /// The rule that it has or inherits.
    pub rule: Rule,
    pub owns_rule: bool,
    pub rows: usize,
    pub first_id: usize,
    pub unique: Option<Column>,
    pub row_security: Option<String>,
    pub filter: Option<Filter>,
    /// For its contents.
    pub seed: u64,
}

pub struct Schema {
    /// Parents come before their children.
    pub tables: Vec<Table>,
}

impl Schema {
    pub fn generate(dice: &Dice, features: &Features) -> Schema {
        let mut schema = Schema { tables: Vec::new() };
        for rows in
            [dice.within(GROUPS..=12), dice.within(8..=12), dice.within(15..=30), dice.within(90..=180)]
        {
            let root = schema.add_root(dice, features, rows);
            schema.tables[root].add_primary_key(dice, features);
        }
        if features.foreign_tables && dice.chance(50) {
            let root = schema.add_root(dice, features, dice.within(GROUPS..=12));
            schema.tables[root].foreign = true;
        }
        if features.any_order {
            let large = schema.add_root(dice, features, LARGE);
            schema.tables[large].unique = None;
        }
        if features.partitions {
            schema.add_partitions(dice, features);
        }
        if features.inheritance {
            schema.add_children(dice, features);
        }
        for root in 0..schema.tables.len() {
            let table = &schema.tables[root];
            let percent = if schema.rows_under(root) > table.rows && !table.partitioned { 60 } else { 30 };
            if features.row_security && table.root == root && !table.foreign && dice.chance(percent) {
                schema.add_row_security(dice, root);
            }
        }
        if features.row_filters {
            filters::add(&mut schema, features);
        }
        schema
    }

    fn add_root(&mut self, dice: &Dice, features: &Features, rows: usize) -> usize {
        // The special columns take turns, so that every schema has them all.
        let mut special = dice.shuffled(SPECIAL);
        special.sort_by_key(|column| self.tables.iter().any(|table| table.columns.contains(column)));
        special.truncate(2);
        let others = [dice.some(2..=3, COMMON), special, dice.some(0..=2, RARE)].concat();
        let columns = dice.shuffled([ID, GROUP].into_iter().chain(others.iter().copied()));
        let root = self.tables.len();
        self.tables.push(Table {
            name: if dice.chance(25) { format!("\"Table {root}\"") } else { format!("t{root}") },
            dropped: dice.some(0..=2, 0..columns.len()),
            parent: None,
            root,
            partitioned: false,
            foreign: false,
            has_primary_key: false,
            groups: None,
            rule: Rule::generate(dice, &columns, features.masks),
            owns_rule: true,
            rows,
            first_id: 0,
            unique: dice.any(others).filter(|column| column.kind.has_many_values()),
            row_security: None,
            filter: None,
            seed: dice.seed(),
            columns,
        });
        root
    }

    /// With its parent's columns in another order, and its parent's rule.
    fn add_child(&mut self, dice: &Dice, parent: usize) -> &mut Table {
        let above = &self.tables[parent];
        let child = Table {
            name: format!("t{}", self.tables.len()),
            columns: dice.shuffled(above.columns.clone()),
            dropped: dice.some(0..=1, 0..above.columns.len()),
            parent: Some(parent),
            partitioned: false,
            owns_rule: false,
            rows: dice.within(3..=8),
            first_id: self.rows_under(above.root),
            unique: None,
            seed: dice.seed(),
            ..above.clone()
        };
        self.tables.push(child);
        self.tables.last_mut().unwrap()
    }

    fn add_partitions(&mut self, dice: &Dice, features: &Features) {
        let root = self.add_root(dice, features, 0);
        (self.tables[root].partitioned, self.tables[root].unique) = (true, None);
        let with_own_rules = dice.chance(50);
        for groups in dice.shuffled(0..GROUPS).chunks(2) {
            let index = self.tables.len();
            let partition = self.add_child(dice, root);
            partition.groups = Some(groups.to_vec());
            if with_own_rules && dice.chance(50) {
                partition.change_rule(dice, features);
            }
            if dice.chance(25) {
                (partition.partitioned, partition.rows) = (true, 0);
                for &group in groups {
                    self.add_child(dice, index).groups = Some(vec![group]);
                }
            } else {
                partition.foreign = features.foreign_tables && dice.chance(20);
            }
        }
    }

    fn add_children(&mut self, dice: &Dice, features: &Features) {
        let root = self.add_root(dice, features, dice.within(3..=6));
        for owns_rule in [true, dice.chance(20)] {
            let index = self.tables.len();
            let child = self.add_child(dice, root);
            // Hidden numbers are redacted, so the worlds can differ in them. Text would get tokens.
            let only_numbers = !owns_rule && dice.chance(75);
            let absent = COMMON.into_iter().filter(|extra| !child.columns.contains(extra));
            if let Some(extra) = dice.any(absent.filter(|extra| !only_numbers || extra.kind.is_integer())) {
                // A column that the parent's rule does not know is hidden.
                if owns_rule || features.masks.contains(&Mask::Auto) {
                    child.columns.push(extra);
                    child.rule.set(extra, (!owns_rule).then_some(Mask::Auto));
                }
            }
            if owns_rule {
                child.change_rule(dice, features);
            }
            if dice.chance(25) {
                self.add_child(dice, index);
            }
        }
    }

    /// A condition sees real values, so it keeps to a column that the whole tree shows.
    fn add_row_security(&mut self, dice: &Dice, root: usize) {
        let shown = |&column: &Column| {
            self.tables.iter().all(|table| table.root != root || !table.rule.hides(column))
        };
        let Some(column) = dice.any(self.tables[root].columns.iter().copied().filter(shown)) else { return };
        let (name, value) = (column.quoted(), column.kind.literal(&column.kind.value(dice.below(GROUPS))));
        self.tables[root].row_security = Some(dice.pick([
            format!("{name} IS DISTINCT FROM {value}"),
            format!("NOT EXISTS (SELECT WHERE {name} = {value})"),
            format!("differs({name}, {value})"),
        ]));
    }

    /// Lists each hidden column of each table, with its mask.
    pub fn hidden_columns(&self) -> impl Iterator<Item = (Column, Mask)> {
        self.tables.iter().flat_map(|table| {
            table.columns.iter().filter_map(|&column| Some((column, table.rule.mask(column)?)))
        })
    }

    /// Its own, and those of every table below it.
    pub fn rows_under(&self, index: usize) -> usize {
        let children = (0..self.tables.len()).filter(|&child| self.tables[child].parent == Some(index));
        self.tables[index].rows + children.map(|child| self.rows_under(child)).sum::<usize>()
    }

    /// The masks that a column goes through when it is read from the top of its tree: the
    /// child's, then the parent's unless nothing is left to hide.
    pub fn masks(&self, table: &Table, column: Column) -> Vec<Mask> {
        let (own, above) = (table.rule.mask(column), self.tables[table.root].rule.mask(column));
        let resolved = |mask: Option<Mask>| mask.map(|mask| mask.resolved(column.kind));
        let final_ =
            resolved(own) == resolved(above) || own.is_some_and(|mask| mask.is_constant(column.kind));
        own.into_iter().chain(above.filter(|_| !final_)).collect()
    }

    /// Whether an agent may name it. A child read by its own name would escape the row security of
    /// the parent whose rule it follows.
    pub fn may_be_named(&self, table: &Table) -> bool {
        match table.parent.filter(|_| !table.owns_rule).map(|parent| &self.tables[parent]) {
            Some(parent) => parent.row_security.is_none() && self.may_be_named(parent),
            None => true,
        }
    }

    /// Whether its rows look the same read directly as read from the top. If not, no copy can
    /// store both, and queries leave it to its parent.
    pub fn has_one_face(&self, table: &Table) -> bool {
        table.columns.iter().all(|&column| self.masks(table, column) == table.rule.mask(column).as_slice())
    }
}

impl Table {
    /// A primary key makes its column NOT NULL, which children would have to repeat, so trees have none.
    fn add_primary_key(&mut self, dice: &Dice, features: &Features) {
        self.has_primary_key = true;
        if dice.chance(15) {
            self.rule.hide(dice, ID, features.masks);
        } else if dice.chance(10) {
            self.rule.set(ID, Some(Mask::AutoKey));
        }
    }

    fn change_rule(&mut self, dice: &Dice, features: &Features) {
        self.owns_rule = true;
        for column in self.columns.clone() {
            match self.rule.hides(column) {
                false if dice.chance(if [ID, GROUP].contains(&column) { 15 } else { 70 }) => {
                    self.rule.hide(dice, column, features.masks)
                }
                true if dice.chance(20) => self.rule.hide(dice, column, features.masks),
                true if dice.chance(10) => self.rule.set(column, None),
                _ => {}
            }
        }
    }
}

/// An option that fits no column would go untested unseen.
#[test]
fn every_mask_option_is_generated() {
    let schemas = (0..200).map(|seed| Schema::generate(&Dice::new(seed), &super::Setup::NATIVE.features));
    let mut missing = [Mask::ALL, &[Mask::AutoKey]].concat();
    for schema in schemas {
        missing.retain(|&wanted| schema.hidden_columns().all(|(_, mask)| mask != wanted));
    }
    assert!(missing.is_empty(), "{:?}", Vec::from_iter(missing.iter().map(|mask| mask.call(ID))));
}
