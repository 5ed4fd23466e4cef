//! One SELECT: plain, grouped, with windows, or DISTINCT ON.

use super::from::Source;
use super::{Field, Generator, Query, Scope, positions};
use crate::property::columns::{Kind, list};

impl Generator {
    /// `kinds` asks for certain columns.
    pub(super) fn select(&self, outer: &Scope, kinds: Option<&[Kind]>) -> Query {
        let (source, scope, rest) = self.rows_to_read(outer);
        if kinds.is_none() && source.has_distinct_names() && self.dice.chance(15) {
            let sql = format!("SELECT * {rest}");
            return Query { sql, columns: source.columns, rows: source.rows, ordered: false };
        }
        let targets = match kinds {
            Some(kinds) => {
                kinds.iter().map(|&kind| Field { sql: self.of_kind(kind, &scope), kind }).collect()
            }
            None => self.targets(&scope),
        };
        self.project(if self.dice.chance(10) { "DISTINCT " } else { "" }, targets, &rest, source.rows)
    }

    pub(super) fn distinct_on(&self, outer: &Scope) -> Query {
        let (source, scope, rest) = self.rows_to_read(outer);
        let targets = self.targets(&scope);
        let sorted_by = if self.features.any_order { 1 } else { targets.len() };
        let rest = format!("{rest} ORDER BY {}", positions(sorted_by));
        Query { ordered: true, ..self.project("DISTINCT ON (1) ", targets, &rest, source.rows) }
    }

    pub(super) fn grouped(&self, outer: &Scope) -> Query {
        let (dice, (source, _, mut rest)) = (&self.dice, self.rows_to_read(outer));
        // An aggregate of outer columns alone would belong to the outer query.
        let scope = source.within(&outer.uncorrelated());
        let mut targets = dice.some(0..=3, source.fields.iter().cloned());
        if let Some(key) = targets.first_mut().filter(|_| dice.chance(20)) {
            *key = Field { sql: format!("left({}::text, 5)", key.sql), kind: Kind::TEXT };
        }
        let shape = dice.below(7);
        if shape < 3 {
            keep_apart(&mut targets);
        }
        let keys = list(targets.iter().map(|key| &key.sql));
        if let Some(last) = targets.last().map(|key| key.sql.clone()) {
            let grouping = match shape {
                0 => format!("ROLLUP ({keys})"),
                1 => format!("CUBE ({keys})"),
                2 => format!("GROUPING SETS (({keys}), ({last}), ())"),
                _ => keys.clone(),
            };
            rest += &format!(" GROUP BY {grouping}");
            if dice.chance(25) {
                targets.push(Field { sql: format!("GROUPING({keys})"), kind: Kind::INT });
            }
        }
        if dice.chance(20) {
            let Field { sql, kind } = self.aggregate(&scope);
            rest += &format!(" HAVING {sql} {} {}", dice.pick([">=", "<>"]), self.literal(kind));
        }
        let rows = if keys.is_empty() { 1 } else { source.rows };
        targets.extend((0..dice.within(1..=3)).map(|_| self.aggregate(&scope)));
        self.project("", targets, &rest, rows)
    }

    pub(super) fn windowed(&self, outer: &Scope) -> Query {
        let (source, scope, rest) = self.rows_to_read(outer);
        let mut targets = self.targets(&scope);
        targets.extend((0..self.dice.within(1..=2)).map(|_| self.window(&scope)));
        self.project("", targets, &rest, source.rows)
    }

    /// The source, the scope that it opens, and the text of both clauses.
    pub(super) fn rows_to_read(&self, outer: &Scope) -> (Source, Scope, String) {
        let source = self.from(outer);
        let (scope, mut conditions) = (source.within(outer), Vec::new());
        if self.dice.chance(75) {
            conditions.extend(self.link(&outer.fields, &source.fields).map(|(condition, _)| condition));
        }
        if self.dice.chance(25) {
            conditions.extend(self.index_condition(&source.fields));
        }
        if self.dice.chance(42) {
            conditions.push(self.condition(&scope));
        }
        let keyword = if conditions.is_empty() { "" } else { " WHERE " };
        let text = format!("FROM {}{keyword}{}", source.sql, conditions.join(" AND "));
        (source, scope, text)
    }

    fn targets(&self, scope: &Scope) -> Vec<Field> {
        (0..self.dice.within(1..=4)).map(|_| self.any(scope)).collect()
    }

    /// A bare column keeps its name, so that USING can find it from above.
    fn project(&self, distinct: &str, targets: Vec<Field>, rest: &str, rows: usize) -> Query {
        let (mut columns, mut items) = (Vec::<Field>::new(), Vec::new());
        for Field { sql, kind } in targets {
            let bare = sql.split_once('.').filter(|(alias, _)| alias.chars().all(char::is_alphanumeric));
            let name = bare.map(|(_, name)| name).filter(|name| name.starts_with('"') && name.ends_with('"'));
            let name = name.filter(|&name| columns.iter().all(|column| column.sql != name));
            let name = name.map_or_else(|| self.name("c"), String::from);
            items.push(format!("{sql} AS {name}"));
            columns.push(Field { sql: name, kind });
        }
        Query { sql: format!("SELECT {distinct}{} {rest}", list(items)), columns, rows, ordered: false }
    }

    fn aggregate(&self, scope: &Scope) -> Field {
        let (dice, Field { sql: any, kind }) = (&self.dice, self.dice.pick(&scope.fields));
        let sorted =
            |by: &str| if self.features.any_order { String::new() } else { format!(" ORDER BY {by}") };
        let (call, kind) = match dice.below(9) {
            0 => ("count(*)".into(), Kind::INT),
            1 => (format!("count(DISTINCT {any})"), Kind::INT),
            2 => (format!("count({})", dice.pick(&scope.rows)), Kind::INT),
            3 => (format!("sum(({})::int)", self.of_kind(Kind::INT, scope)), Kind::INT),
            4 | 5 => {
                let kind = dice.pick([Kind::INT, Kind::TEXT]);
                (format!("{}({})", dice.pick(["min", "max"]), self.of_kind(kind, scope)), kind)
            }
            6 => (format!("string_agg(left({any}::text, 30), ','{})", sorted(any)), Kind::TEXT),
            7 => (format!("jsonb_agg({any}{})", sorted(any)), Kind::JSON),
            _ => (format!("percentile_disc(0.5) WITHIN GROUP (ORDER BY {any})"), *kind),
        };
        let filter =
            if dice.chance(15) { format!(" FILTER (WHERE {})", self.condition(scope)) } else { "".into() };
        Field { sql: call + &filter, kind }
    }

    /// Frames end at whole groups of peers, so ties do not matter.
    fn window(&self, scope: &Scope) -> Field {
        let (dice, Field { sql: order, kind }) = (&self.dice, self.dice.pick(&scope.fields));
        let (call, kind) = match dice.below(if self.features.any_order { 7 } else { 5 }) {
            0 => (dice.pick(["rank()", "dense_rank()"]).into(), Kind::INT),
            1 => (format!("count({})", self.any(scope).sql), Kind::INT),
            2 => (format!("sum(({})::int)", self.of_kind(Kind::INT, scope)), Kind::INT),
            3 => (format!("max({})", self.of_kind(Kind::TEXT, scope)), Kind::TEXT),
            4 => (format!("first_value({order})"), *kind),
            5 => ("row_number()".into(), Kind::INT),
            _ => (format!("lag({}::text)", dice.pick(&scope.fields).sql), Kind::TEXT),
        };
        let partition = dice.any(&scope.fields).filter(|_| dice.chance(60));
        let partition = partition.map(|field| format!("PARTITION BY {} ", field.sql)).unwrap_or_default();
        let frame = dice.pick(["", "", " DESC", " GROUPS BETWEEN 1 PRECEDING AND 1 FOLLOWING"]);
        Field { sql: format!("{call} OVER ({partition}ORDER BY {order}{frame})"), kind }
    }
}

/// PostgreSQL 15 answers wrongly when two keys of grouping sets are one column under two names. A mask
/// happens to cure that, so the twin would differ. Keys that might be one column become different expressions.
fn keep_apart(keys: &mut [Field]) {
    for (position, function) in (1..keys.len()).zip(["greatest", "least"]) {
        let Field { sql, kind } = keys[position].clone();
        if keys[..position].iter().any(|earlier| earlier.kind == kind) {
            keys[position].sql = format!("{function}({sql}, {sql})");
        }
    }
}
