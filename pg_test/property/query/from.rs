//! FROM: tables, subqueries, functions, and joins of them.

use super::{Field, Generator, Scope, Storage};
use crate::property::columns::{GROUP, ID, Kind, list, quote};
use crate::property::masks::Mask;
use crate::support::token;

#[derive(Clone)]
pub struct Source {
    pub sql: String,
    /// What `*` expands to, by bare names.
    pub columns: Vec<Field>,
    /// What expressions can name.
    pub fields: Vec<Field>,
    aliases: Vec<String>,
    pub rows: usize,
}

impl Source {
    fn new(sql: String, alias: String, columns: Vec<Field>, rows: usize) -> Source {
        Source { sql, fields: qualified(&alias, &columns), columns, aliases: vec![alias], rows: rows.max(1) }
    }

    pub(super) fn within(&self, outer: &Scope) -> Scope {
        Scope {
            fields: [&outer.fields[..], &self.fields].concat(),
            rows: [&outer.rows[..], &self.aliases].concat(),
            load: outer.load * self.rows,
            ..outer.clone()
        }
    }

    pub fn has_distinct_names(&self) -> bool {
        self.columns.iter().all(|column| self.only(&column.sql).is_some())
    }

    fn only(&self, name: &str) -> Option<&Field> {
        let mut named = self.columns.iter().filter(|column| column.sql == name);
        named.next().filter(|_| named.next().is_none())
    }

    /// `merged` is what USING or NATURAL makes one column of.
    fn joined(self, right: Source, sql: String, merged: &[Field], rows: usize) -> Source {
        let apart = |column: &Field| merged.iter().all(|merged| merged.sql != column.sql);
        let others = self.columns.into_iter().chain(right.columns).filter(apart);
        Source {
            sql: format!("({sql})"),
            columns: merged.iter().cloned().chain(others).collect(),
            fields: [self.fields, right.fields].concat(),
            aliases: [self.aliases, right.aliases].concat(),
            rows,
        }
    }
}

fn qualified(alias: &str, columns: &[Field]) -> Vec<Field> {
    columns.iter().map(|column| Field { sql: format!("{alias}.{}", column.sql), kind: column.kind }).collect()
}

fn is_key(field: &Field) -> bool {
    [ID, GROUP].iter().any(|key| field.sql.ends_with(&key.quoted()))
}

impl Generator {
    pub(super) fn from(&self, outer: &Scope) -> Source {
        let mut source = self.item(outer);
        for _ in 0..self.dice.pick([0, 0, 0, 1, 1, 1, 2, 3]) {
            if outer.affords(source.rows * 6) {
                source = self.join(source, outer);
            }
        }
        source
    }

    /// A table, view, set-returning function or CTE, if possible one that the budget allows.
    pub(super) fn named(&self, scope: &Scope) -> Source {
        let dice = &self.dice;
        let cte = dice.any(&scope.ctes).filter(|_| dice.chance(60));
        let cheap = || dice.any(self.relations.iter().filter(|relation| scope.affords(relation.rows)));
        let smallest = || dice.some(6..=6, &self.relations).into_iter().min_by_key(|relation| relation.rows);
        let relation = cte.or_else(cheap).or_else(smallest).expect("a schema has tables");

        let (alias, mut columns) = (self.name("a"), relation.columns.clone());
        let renamed = if dice.chance(8) { self.rename(&mut columns[..1]) } else { String::new() };
        let physical = matches!(relation.storage, Storage::Table { .. }) && self.features.table_syntax;
        let only = if physical && dice.chance(5) { "ONLY " } else { "" };
        let sample = if physical && dice.chance(3) { " TABLESAMPLE BERNOULLI (100)" } else { "" };
        let sql = format!("{only}{} {alias}{renamed}{sample}", relation.sql);
        let mut source = Source::new(sql, alias.clone(), columns, relation.rows);
        if physical && dice.chance(15) {
            let system =
                if self.features.any_order && dice.chance(50) { "ctid" } else { "tableoid::regclass" };
            source.fields.push(Field { sql: format!("({alias}.{system}::text)"), kind: Kind::TEXT });
        }
        source
    }

    /// Gives the columns new names, and returns the alias list.
    fn rename(&self, columns: &mut [Field]) -> String {
        columns.iter_mut().for_each(|column| column.sql = self.name("c"));
        format!("({})", list(columns.iter().map(|column| &column.sql)))
    }

    fn item(&self, outer: &Scope) -> Source {
        if outer.depth > 0 && self.dice.chance(25) { self.subquery(outer) } else { self.named(outer) }
    }

    fn subquery(&self, scope: &Scope) -> Source {
        let (query, alias) = (self.query(&scope.deeper()), self.name("a"));
        Source::new(format!("({}) {alias}", query.sql), alias, query.columns, query.rows)
    }

    fn lateral(&self, scope: &Scope) -> Source {
        let [alias, first, second] = ["a", "c", "c"].map(|prefix| self.name(prefix));
        let text = |name: &String| Field { sql: name.clone(), kind: Kind::TEXT };
        let two_texts = || [(); 2].map(|()| format!("({})::text", self.any(scope).sql));
        let (sql, columns, rows) = match self.dice.below(6) {
            0 => (format!("unnest(ARRAY[{}])", list(two_texts())), vec![text(&first)], 2),
            1 => (format!("(VALUES ({}))", two_texts().join("), (")), vec![text(&first)], 2),
            2 => {
                let sql = format!("jsonb_each_text(to_jsonb({}))", self.dice.pick(&scope.rows));
                (sql, vec![text(&first), text(&second)], 7)
            }
            _ => return self.subquery(scope),
        };
        // The whole row of a function with one column is that column, which has no fields.
        let inner = format!("{sql} {alias}({})", list(columns.iter().map(|column| &column.sql)));
        let source = Source::new(inner, alias, columns, rows);
        Source { aliases: Vec::new(), ..source }
    }

    fn join(&self, left: Source, outer: &Scope) -> Source {
        let dice = &self.dice;
        if dice.chance(18) {
            let right = self.lateral(&left.within(outer));
            let (how, on) = dice.pick([("CROSS", ""), ("LEFT", " ON true")]);
            let (sql, rows) =
                (format!("{} {how} JOIN LATERAL {}{on}", left.sql, right.sql), left.rows * right.rows);
            return left.joined(right, sql, &[], rows);
        }
        let beside = Scope { load: outer.load * left.rows, ..outer.clone() };
        let mut right = self.item(&beside);
        if dice.chance(10) && beside.affords(right.rows * 6) {
            right = self.join(right, &beside);
        }
        let mut joined = self.join_two(left, right, outer);
        if dice.chance(15) {
            let (alias, renamed) = (self.name("j"), self.rename(&mut joined.columns));
            let sql = format!("{} {alias}{renamed}", joined.sql);
            joined = Source::new(sql, alias, joined.columns, joined.rows);
        }
        joined
    }

    fn join_two(&self, left: Source, right: Source, outer: &Scope) -> Source {
        let (dice, product) = (&self.dice, left.rows * right.rows);
        let how =
            dice.pick(["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN", "FULL JOIN"]);
        let shared =
            left.columns.iter().filter(|ours| right.columns.iter().any(|theirs| theirs.sql == ours.sql));
        let shared: Vec<Field> = shared.cloned().collect();
        let mergeable = |column: &&Field| {
            left.only(&column.sql)
                .zip(right.only(&column.sql))
                .is_some_and(|(ours, theirs)| ours.kind == theirs.kind)
        };
        let using: Vec<Field> = dice.some(1..=dice.pick([1, 1, 2]), shared.iter().filter(mergeable).cloned());

        if dice.chance(10)
            && how != "JOIN"
            && !shared.is_empty()
            && shared.iter().all(|column| mergeable(&column))
        {
            let (sql, rows) = (format!("{} NATURAL {how} {}", left.sql, right.sql), left.rows + right.rows);
            return left.joined(right, sql, &shared, rows);
        }
        if dice.chance(30) && !using.is_empty() {
            let (alias, names) = (self.name("u"), list(using.iter().map(|column| &column.sql)));
            let sql = format!("{} {how} {} USING ({names}) AS {alias}", left.sql, right.sql);
            let mut joined = left.joined(right, sql, &using, product / 2 + 1);
            joined.fields.extend([qualified(&alias, &using), qualified(&alias, &using)].concat());
            return joined;
        }
        let Some((mut on, on_keys)) = self.link(&left.fields, &right.fields).filter(|_| dice.chance(93))
        else {
            let sql = format!("{} CROSS JOIN {}", left.sql, right.sql);
            return left.joined(right, sql, &[], product);
        };
        if dice.chance(20) {
            let more = self.condition(&right.within(&left.within(outer)));
            // FULL JOIN needs an equality that can be hashed.
            on = format!("{on} {} {more}", if how != "FULL JOIN" && dice.chance(30) { "OR" } else { "AND" });
        }
        let sql = format!("{} {how} {} ON {on}", left.sql, right.sql);
        left.joined(right, sql, &[], if on_keys { product / 4 + 1 } else { product })
    }

    /// An equality between the two sides, and whether it is one of keys.
    pub(super) fn link(&self, left: &[Field], right: &[Field]) -> Option<(String, bool)> {
        let pairs = left.iter().flat_map(|ours| right.iter().map(move |theirs| (ours, theirs)));
        let pairs = pairs.filter(|(ours, theirs)| ours.kind == theirs.kind);
        let keys = self.dice.any(pairs.clone().filter(|(ours, theirs)| is_key(ours) && is_key(theirs)));
        let (ours, theirs) = keys.filter(|_| self.dice.chance(70)).or_else(|| self.dice.any(pairs))?;
        Some((format!("{} = {}", ours.sql, theirs.sql), is_key(ours) && is_key(theirs)))
    }

    /// A condition that the generated indexes can serve.
    pub(super) fn index_condition(&self, fields: &[Field]) -> Option<String> {
        let text = self.dice.any(fields.iter().filter(|field| field.kind.is_text()));
        if let Some(Field { sql, kind }) = text.filter(|_| self.dice.chance(30)) {
            let real = (0..3).map(|n| kind.value(n));
            let guesses = real
                .flat_map(|real| Mask::PREFIXES.map(|prefix| token(prefix, &real)).into_iter().chain([real]));
            return Some(format!("{sql} IN ({}, '[REDACTED]')", list(guesses.map(|guess| quote(&guess)))));
        }
        let key = self.dice.any(fields.iter().filter(|field| is_key(field)))?;
        let test = self.dice.pick(["= 1", ">= 0", "> 1", "< 4", "IN (0, 2, 3)", "BETWEEN 0 AND 3"]);
        Some(format!("{} {test}", key.sql))
    }
}
