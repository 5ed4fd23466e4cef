//! Generates views that have rules of their own, and trusted views and functions.
//!
//! The twin stores the rows of each in a table. The test reads the view's query, from the twin's
//! tables or under trust from the real ones, and masks the result itself.

use super::columns::{Column, GROUP, ID, Kind, list, quote};
use super::dice::Dice;
use super::masks::Mask;
use super::policy::Rule;
use super::query::{Field, Generator, Relation, Storage};
use super::schema::Schema;
use crate::support::Session;
use postgres::SimpleQueryMessage;

/// What has happened to a column before a view's rule meets it.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// It is visible or computed.
    Unmasked,
    Masked(Mask),
    /// The tables of a tree differ in how they mask it.
    Mixed,
}

/// A table or view that a view can read.
#[derive(Clone)]
struct Source {
    name: String,
    columns: Vec<(Column, Origin)>,
    rows: usize,
}

/// A result that the twin stores.
pub struct Stored {
    table: String,
    query: String,
    trusted: bool,
    /// Each column has the mask that the test must apply, if any.
    columns: Vec<(Kind, Option<Mask>)>,
}

#[derive(Default)]
pub struct Views {
    pub ddl: String,
    pub twin_ddl: String,
    pub access: String,
    /// Later ones may read earlier ones.
    pub stored: Vec<Stored>,
}

impl Views {
    pub fn generate(generator: &mut Generator, schema: &Schema) -> Views {
        let (mut views, features) = (Views::default(), generator.features);
        let tables = small_tables(generator, schema);
        let mut sources = tables.clone();
        for n in 0..if features.views { 4 } else { 0 } {
            let trusted = n == 0 && features.trust_shows_values;
            let dice = &generator.dice;
            let earlier = dice.any(&sources[tables.len()..]).filter(|_| dice.chance(40));
            let source = earlier.unwrap_or_else(|| dice.pick(&tables)).clone();
            sources.push(views.add_view(generator, format!("ruled{n}"), &source, trusted));
        }
        // Inside a trusted function, row security is still the agent's.
        let is_guarded =
            |name: &str| schema.tables.iter().any(|table| table.name == name && table.row_security.is_some());
        let unguarded: Vec<Source> = tables.into_iter().filter(|table| !is_guarded(&table.name)).collect();
        for n in 0..if features.functions { 2 } else { 0 } {
            let Some(table) = generator.dice.any(&unguarded) else { break };
            views.add_trusted_function(generator, &format!("trusted{n}"), table);
        }
        views
    }

    fn add_view(
        &mut self,
        generator: &mut Generator,
        name: String,
        source: &Source,
        trusted: bool,
    ) -> Source {
        let dice = &generator.dice;
        let (mut targets, mut rule) = (Vec::new(), Rule::default());
        let (mut columns, mut to_apply) = (Vec::new(), Vec::new());
        for &(column, origin) in &source.columns {
            let (quoted, is_computed) = (column.quoted(), dice.chance(15));
            targets.push(if is_computed {
                format!("greatest({quoted}, {quoted}) AS {quoted}")
            } else {
                quoted
            });
            let origin = if trusted || is_computed { Origin::Unmasked } else { origin };
            if origin != Origin::Mixed && dice.chance(if [ID, GROUP].contains(&column) { 15 } else { 60 }) {
                match dice.chance(40) {
                    true => rule.set(column, Some(Mask::Auto)),
                    false => rule.hide(dice, column, generator.features.masks),
                }
            }
            let mask = rule.mask(column).filter(|&mask| applies(mask, origin, column.kind));
            columns.push((column, mask.map_or(origin, Origin::Masked)));
            to_apply.push((column.kind, mask));
        }

        let plain: Vec<Column> = columns.iter().map(|&(column, _)| column).collect();
        let query = passed_on(dice, &format!("SELECT {} FROM {}", list(targets), source.name), &plain);
        let options = dice.pick(["", "", "WITH (security_barrier)"]);
        self.ddl += &format!("CREATE VIEW {name} {options} AS {query};\n");
        if trusted {
            self.access += &format!("SELECT agentmask.trust('public.{name}');\n");
        }
        self.access += &rule.sql(&name, &plain);
        let declared = plain.iter().map(|column| format!("{} {}", column.quoted(), column.twin_type()));
        self.twin_ddl += &format!("CREATE TABLE {name} ({});\n", list(declared));
        self.stored.push(Stored { table: name.clone(), query, trusted, columns: to_apply });

        let fields = plain.iter().map(|column| Field { sql: column.quoted(), kind: column.kind }).collect();
        let rows = source.rows.max(20);
        let relation = Relation { sql: name.clone(), columns: fields, rows, storage: Storage::RuledView };
        generator.relations.extend([relation.clone(), relation]);
        Source { name, columns, rows }
    }

    /// The function prints a real value and blots out part or all of it. Both steps are open to settings.
    fn add_trusted_function(&mut self, generator: &mut Generator, name: &str, table: &Source) {
        let dice = &generator.dice;
        let column = dice.pick(&table.columns).0.quoted();
        let pattern = if generator.features.trust_shows_values { r"[0-4]\d" } else { r"[\s\S]+" };
        let query = format!(
            "SELECT regexp_replace(concat('is ', {column}), '{pattern}', '#', 'g') FROM {}",
            table.name
        );
        let definition = dice.pick([
            format!("LANGUAGE sql AS $body$ {query} $body$"),
            format!("LANGUAGE plpgsql AS $body$ BEGIN RETURN QUERY {query}; END $body$"),
            format!("LANGUAGE plpgsql AS $body$ BEGIN RETURN QUERY EXECUTE $q$ {query} $q$; END $body$"),
        ]);
        self.ddl += &format!("CREATE FUNCTION {name}() RETURNS SETOF text ROWS 20 STABLE {definition};\n");
        self.access += &format!("SELECT agentmask.trust('public.{name}()');\n");
        self.twin_ddl += &format!(
            "CREATE TABLE {name}_rows (shown text);
             CREATE FUNCTION {name}() RETURNS SETOF text STABLE LANGUAGE sql AS 'TABLE {name}_rows';\n"
        );
        let columns = vec![(Kind::TEXT, None)];
        self.stored.push(Stored { table: format!("{name}_rows"), query, trusted: true, columns });
        generator.relations.push(Relation {
            sql: format!("(SELECT shown FROM {name}() shown)"),
            columns: vec![Field { sql: "shown".into(), kind: Kind::TEXT }],
            rows: table.rows.max(30),
            storage: Storage::Computed,
        });
    }
}

/// Whether a view's mask changes a column. A value that is masked already keeps its one token.
fn applies(mask: Mask, origin: Origin, kind: Kind) -> bool {
    match origin {
        Origin::Masked(below) => mask != Mask::Auto && !(mask.is_token(kind) && below.is_token(kind)),
        Origin::Unmasked | Origin::Mixed => true,
    }
}

fn small_tables(generator: &Generator, schema: &Schema) -> Vec<Source> {
    let mut sources = Vec::new();
    for (index, table) in schema.tables.iter().enumerate() {
        let rows = schema.rows_under(index);
        if table.parent.is_some() || rows > 60 || generator.relations.iter().all(|r| r.sql != table.name) {
            continue;
        }
        let origin = |column: Column| {
            let mask = table.rule.mask(column);
            match schema.tables.iter().all(|other| other.root != index || other.rule.mask(column) == mask) {
                true => mask.map_or(Origin::Unmasked, Origin::Masked),
                false => Origin::Mixed,
            }
        };
        let columns = table.columns.iter().map(|&column| (column, origin(column))).collect();
        sources.push(Source { name: table.name.clone(), columns, rows });
    }
    sources
}

/// Wraps a query in another that passes on its columns unchanged.
fn passed_on(dice: &Dice, query: &str, columns: &[Column]) -> String {
    let names = list(columns.iter().map(|column| column.quoted()));
    dice.pick([
        query.to_string(),
        query.to_string(),
        format!("SELECT * FROM ({query} OFFSET 0) q"),
        format!("WITH w AS MATERIALIZED ({query}) SELECT * FROM w"),
        format!("SELECT q.* FROM ({query}) q FULL JOIN (VALUES (1), (77)) other(n) ON q.k = other.n"),
        format!("SELECT {names} FROM ({query}) q GROUP BY {names}"),
        format!("{query} WHERE k > 1 UNION ALL {query} WHERE k < 3"),
        format!("{query} EXCEPT {query} WHERE k = 1"),
    ])
}

impl Stored {
    /// Returns the statement that fills the twin's table. The session's `search_path` ends on the twin.
    pub fn insert(&self, admin: &mut Session) -> String {
        let schema = if self.trusted { "public" } else { "twin" };
        let read = format!("SET search_path = {schema}; {}; SET search_path = twin", self.query);
        let mut rows = Vec::new();
        for message in admin.client.simple_query(&read).unwrap_or_else(|error| panic!("{read}: {error:?}")) {
            let SimpleQueryMessage::Row(row) = message else { continue };
            let values = self.columns.iter().enumerate().map(|(position, &(kind, mask))| {
                let value = row.get(position).map(String::from);
                let value = if let Some(mask) = mask { mask.apply(kind, value) } else { value };
                value.map_or("NULL".into(), |value| quote(&value))
            });
            rows.push(format!("({})", list(values)));
        }
        if rows.is_empty() {
            return String::new();
        }
        format!("INSERT INTO {0} VALUES {1}; ANALYZE {0};", self.table, list(rows))
    }
}
