//! The SQL that creates a schema's tables, for the real database and for its twin.

use super::columns::{Column, DOMAIN_CHECKS, GROUP, ID, Kind, TYPES, list, quote};
use super::dice::Dice;
use super::schema::{LARGE, Schema, Table};

/// Row security calls this. It would let every row pass if the reader's settings could steer it.
const DIFFERS: &str = r"
    CREATE FUNCTION differs(a anycompatible, b anycompatible) RETURNS boolean STABLE PARALLEL SAFE
    LANGUAGE plpgsql AS $$ BEGIN RETURN a IS DISTINCT FROM b OR '\d' = 'd'; END $$;";

/// The foreign server is the test's own server and database.
const FOREIGN_SERVER: &str = "
    CREATE EXTENSION postgres_fdw;
    CREATE SCHEMA remote;
    DO $$ BEGIN
        EXECUTE format('CREATE SERVER itself FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname %L)',
                       current_setting('unix_socket_directories'), current_setting('port'), current_database());
    END $$;
    CREATE USER MAPPING FOR PUBLIC SERVER itself OPTIONS (user 'postgres', password_required 'false');";

/// Tables, with the keys, indexes and statistics that only real values can have.
pub fn real(schema: &Schema, dice: &Dice) -> String {
    let mut sql = vec![TYPES.to_string(), DOMAIN_CHECKS.into(), DIFFERS.into()];
    if schema.tables.iter().any(|table| table.foreign) {
        sql.push(FOREIGN_SERVER.into());
    }
    for (index, table) in schema.tables.iter().enumerate() {
        let create = |what, rest| create(table, what, |column| column.type_, rest);
        if table.foreign {
            sql.push(create("FOREIGN TABLE", " SERVER itself OPTIONS (schema_name 'remote')"));
            sql.push(format!("CREATE TABLE remote.{0} (LIKE {0});", table.name));
        } else {
            sql.push(create("TABLE", if table.partitioned { " PARTITION BY LIST (k)" } else { "" }));
        }
        sql.extend(table.parent.map(|parent| match (&schema.tables[parent].name, &table.groups) {
            (parent, Some(groups)) => {
                format!(
                    "ALTER TABLE {parent} ATTACH PARTITION {} FOR VALUES IN ({});",
                    table.name,
                    list(groups)
                )
            }
            (parent, None) => format!("ALTER TABLE {} INHERIT {parent};", table.name),
        }));
        if table.foreign {
            continue;
        }
        // A column that only a child has must not order the rows that are read through its parent.
        for own in table.columns.iter().filter(|column| !schema.tables[table.root].columns.contains(column)) {
            sql.push(format!("CREATE INDEX ON {} (k, {});", table.name, own.quoted()));
        }
        if table.groups.is_none() && !table.partitioned {
            sql.extend(keys(schema, index, dice));
        }
        for _ in 0..if table.rows == LARGE { 6 } else { dice.within(1..=4) } {
            let mut index = index_on(table, dice);
            // The size of a partial index would follow the filtered rows, and size is outside the promise.
            if let Some(at) = index.find(" WHERE ").filter(|_| schema.has_filter_in_tree(table)) {
                index.truncate(at);
            }
            sql.push(format!("CREATE INDEX ON {} {index};", table.name));
        }
        let others = dice.some(1..=3, table.columns.iter().filter(|column| ![ID, GROUP].contains(column)));
        let others = list(others.iter().map(|column| column.quoted()));
        let more = dice.pick(["", ", id", ", (id % 3)"]);
        sql.push(format!("CREATE STATISTICS s{index} ON k, {others}{more} FROM {};", table.name));
    }
    sql.join("\n")
}

/// Partitions become children, which do not mind a masked partition key.
pub fn twin(schema: &Schema) -> String {
    let mut sql = vec![TYPES.to_string(), DIFFERS.into()];
    sql.push("ALTER FUNCTION differs SET standard_conforming_strings = on;".into());
    for table in &schema.tables {
        sql.push(create(table, "TABLE", Column::twin_type, ""));
        let inherit =
            |parent: usize| format!("ALTER TABLE {} INHERIT {};", table.name, schema.tables[parent].name);
        sql.extend(table.parent.map(inherit));
    }
    sql.join("\n")
}

pub fn policy(schema: &Schema) -> String {
    let ruled = schema.tables.iter().filter(|table| table.owns_rule);
    ruled.map(|table| table.rule.sql(&table.name, &table.columns)).collect()
}

pub fn token_indexes(schema: &Schema, dice: &Dice) -> String {
    let mut sql = String::new();
    for table in schema.tables.iter().filter(|table| table.owns_rule && !table.foreign) {
        for &column in &table.columns {
            let has_tokens = table.rule.mask(column).is_some_and(|mask| mask.is_token(column.kind));
            if has_tokens && !column.type_.ends_with("[]") && dice.chance(60) {
                sql += &format!(
                    "SELECT agentmask.index_tokens({}, {});\n",
                    quote(&table.name),
                    quote(column.name)
                );
            }
        }
    }
    sql
}

fn create(table: &Table, what: &str, type_of: fn(Column) -> &'static str, rest: &str) -> String {
    let (name, mut columns, mut after) = (&table.name, Vec::new(), String::new());
    for (position, column) in table.columns.iter().enumerate() {
        if table.dropped.contains(&position) {
            columns.push(format!("gone{position} text"));
            after += &format!(" ALTER TABLE {name} DROP gone{position};");
        }
        columns.push(format!("{} {}", column.quoted(), type_of(*column)));
    }
    if let Some(condition) = &table.row_security {
        after += &format!(" ALTER TABLE {name} ENABLE ROW LEVEL SECURITY;");
        after += &format!(" CREATE POLICY some_rows ON {name} USING ({condition});");
    }
    format!("CREATE {what} {name} ({}){rest};{after}", list(columns))
}

fn keys(schema: &Schema, index: usize, dice: &Dice) -> Vec<String> {
    let (table, first) = (&schema.tables[index], &schema.tables[0]);
    let mut keys = vec![if table.has_primary_key { "PRIMARY KEY (id)" } else { "UNIQUE (id)" }.to_string()];
    keys.extend(table.unique.map(|column| format!("UNIQUE ({})", column.quoted())));
    if index > 0 && dice.chance(40) {
        keys.push(format!("FOREIGN KEY (k) REFERENCES {} (id)", first.name));
    }
    keys.iter().map(|key| format!("ALTER TABLE {} ADD {key};", table.name)).collect()
}

fn index_on(table: &Table, dice: &Dice) -> String {
    let other = |column: &&Column| **column != GROUP;
    let hidden = dice.any(table.columns.iter().filter(other).filter(|&&column| table.rule.hides(column)));
    let column = *hidden.unwrap_or_else(|| dice.pick(table.columns.iter().filter(other)));
    let (name, any) = (column.quoted(), dice.pick(&table.columns).quoted());
    let test = format!("{name} > {}", column.kind.literal(&column.kind.value(dice.below(8))));
    let computed = match column.kind {
        Kind::TEXT => format!("lower({name})"),
        Kind::INT => format!("({name} % 4)"),
        _ => format!("({test})"),
    };
    // Deduplication would make an index's size follow its values, and size is outside the promise.
    let tree = |keys: String| format!("{keys} WITH (deduplicate_items = off)");
    dice.pick([
        tree(format!("(k, {name})")),
        tree(format!("(k, {name} DESC, id)")),
        tree(format!("({name}, k)")),
        tree(format!("({name})")),
        tree(format!("({any})")),
        tree(format!("(k) INCLUDE ({name})")),
        tree(format!("(k, {computed})")),
        tree(format!("({computed}, k)")),
        tree("(k, id)".into()) + &format!(" WHERE {test}"),
        tree(format!("({name})")) + " WHERE k > 1",
    ])
}
