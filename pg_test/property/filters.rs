//! Row filters, and both properties under them. The twin lacks the filtered rows, and the worlds differ in them.

use super::columns::{Column, GROUP, GROUPS, ID, list, quote};
use super::dice::Dice;
use super::schema::{Schema, Table};
use super::{Features, Setup, seeds, twin, worlds};

/// Drops the rows in which `column` is NULL or has one of the `dropped` values.
#[derive(Clone)]
pub struct Filter {
    pub column: Column,
    dropped: Vec<usize>,
    form: usize,
}

impl Filter {
    pub fn drops(&self, number: Option<usize>) -> bool {
        number.is_none_or(|number| self.dropped.contains(&number))
    }

    fn values(&self) -> String {
        list(self.dropped.iter().map(|&number| self.column.kind.value(number)))
    }
}

/// Gives filters to some of the tables that have a rule of their own. The choice leaves the case's dice alone.
pub fn add(schema: &mut Schema, features: &Features) {
    for index in 0..schema.tables.len() {
        let table = &schema.tables[index];
        let dice = Dice::new(!table.seed);
        let tree = || schema.tables.iter().filter(|other| other.root == table.root);
        // Which rows an agent gets must be the same in both worlds.
        let is_fixed = |&column: &Column| {
            tree().all(|table| table.rule.mask(column).is_none_or(|mask| mask.is_token(column.kind)))
        };
        let is_supported =
            features.filters_beside_row_security || tree().all(|table| table.row_security.is_none());
        let Some(column) = dice.any([ID, GROUP].into_iter().filter(is_fixed)) else { continue };
        if table.owns_rule && is_supported && dice.chance(60) {
            let values = if column == ID { schema.rows_under(table.root).min(200) } else { GROUPS };
            let dropped = dice.some(1..=values.div_ceil(3), 0..values);
            schema.tables[index].filter = Some(Filter { column, dropped, form: dice.below(4) });
        }
    }
}

impl Schema {
    /// The filters that a table's own rows obey.
    pub fn filters<'a>(&'a self, table: &'a Table) -> impl Iterator<Item = &'a Filter> {
        let lineage = std::iter::successors(Some(table), |table| Some(&self.tables[table.parent?]));
        lineage.filter_map(|table| table.filter.as_ref())
    }

    pub fn has_filter_in_tree(&self, table: &Table) -> bool {
        self.tables.iter().any(|other| other.root == table.root && other.filter.is_some())
    }
}

pub fn sql(schema: &Schema, agents: &[&str]) -> String {
    let (mut sql, mut claims) = (String::new(), serde_json::Map::new());
    for (index, table) in schema.tables.iter().enumerate() {
        let Some(filter) = &table.filter else { continue };
        let (column, values) = (filter.column.name, filter.values());
        claims.insert(format!("t{index}"), format!("{{{values}}}").into());
        sql += &format!("CREATE TABLE dropped{index} AS SELECT unnest(ARRAY[{values}]) AS n;\n");
        let condition = match filter.form {
            0 => format!("{column} NOT IN ({values})"),
            1 => format!("{column} <> ALL (claim('t{index}')::int[])"),
            2 => format!("{column} NOT IN (TABLE dropped{index})"),
            _ => format!(
                "{column} IS NOT NULL AND NOT EXISTS (SELECT FROM dropped{index} WHERE n = {}.{column})",
                table.name
            ),
        };
        sql += &format!("SELECT agentmask.filter_rows({}, {});\n", quote(&table.name), quote(&condition));
    }
    for agent in agents.iter().filter(|_| !claims.is_empty()) {
        sql += &format!(
            "SELECT agentmask.set_claims('{agent}', '{}');\n",
            serde_json::Value::Object(claims.clone())
        );
    }
    sql
}

pub const SETUP: Setup<'static> =
    Setup { features: Features { row_filters: true, ..Setup::NATIVE.features }, ..Setup::NATIVE };

#[test]
fn an_agent_reads_what_the_copy_without_filtered_rows_holds() {
    twin::check(&SETUP, seeds(3)).unwrap().assert_mostly_rows("filtered twin");
}

#[test]
fn an_agent_cannot_tell_two_worlds_of_filtered_rows_apart() {
    worlds::check(&SETUP, seeds(3)).unwrap().assert_mostly_rows("filtered worlds");
}
