//! Queries that rely on a column being stored, or on a table's key.

use super::{Field, Generator, Query, Scope, Storage};
use crate::property::columns::{ID, Kind, list};

/// Opens the comments that hold what only the twin is sent.
pub fn for_twin(sql: &str) -> String {
    sql.replace("/*twin ", "").replace(" twin*/", "")
}

impl Generator {
    /// Selects columns that only the primary key admits. The twin has no key, and groups by them too.
    pub(super) fn grouped_by_key(&self, scope: &Scope) -> Option<Query> {
        let keyed = self.relations.iter().filter(|relation| {
            relation.storage == Storage::Table { has_primary_key: true } && scope.affords(relation.rows)
        });
        let table = self.dice.any(keyed).filter(|_| self.features.table_syntax)?;
        let mut columns = self.dice.some(1..=3, table.columns.iter().cloned());
        let (names, count) = (list(columns.iter().map(|column| &column.sql)), self.name("c"));
        let sql = format!(
            "SELECT {names}, count(*) AS {count} FROM {} GROUP BY {}/*twin , {names} twin*/",
            table.sql,
            ID.quoted()
        );
        columns.push(Field { sql: count, kind: Kind::INT });
        Some(Query { sql, columns, rows: table.rows, ordered: false })
    }

    /// No row reaches the division. It fails only if the planner takes a masked column for a constant.
    pub(super) fn unreached_division(&self) -> Query {
        let dice = &self.dice;
        let relation =
            dice.pick(self.relations.iter().filter(|relation| relation.storage != Storage::Computed));
        let never = format!("{}::text = 'never'", dice.pick(&relation.columns).sql);
        let divisions = relation.columns.iter().map(|column| format!("1 / (num_nulls({}) / 2)", column.sql));
        let (sum, name) = (divisions.collect::<Vec<_>>().join(" + "), self.name("c"));
        let sql = dice.pick([
            format!("SELECT CASE WHEN {never} THEN {sum} END AS {name} FROM {}", relation.sql),
            format!("SELECT {sum} AS {name} FROM {} WHERE {never}", relation.sql),
        ]);
        Query {
            sql,
            columns: vec![Field { sql: name, kind: Kind::INT }],
            rows: relation.rows,
            ordered: false,
        }
    }
}
