//! The library and the SQL each work out which rule a child table follows. They must agree.
//!
//! The SQL's answer sets the grants, `token_for` and the portable edition's views. The library's is what
//! the agent reads.

use super::dice::Dice;
use super::seeds;
use crate::support::{Server, Session};

const TABLES: usize = 9;
const COLUMNS: [&str; 3] = ["a", "b", "c"];
const MASKS: [&str; 6] = [
    "'auto'",
    "'token'",
    r#"'token', '{"prefix": "KEY"}'"#,
    "'redact'",
    r#"'redact', '{"value": "n/a"}'"#,
    "'null'",
];

/// The one row of a table, as the SQL's rules would mask it. Each column holds its own name.
const BY_SQL: &str = "
    SELECT string_agg(col || '=' || CASE
        WHEN mask IS NULL THEN col
        WHEN mask = 'token' THEN agentmask.token_for('$table', col, col)
        WHEN mask = 'redact' THEN coalesce(options ->> 'value', '[REDACTED]')
        ELSE '' END, ' ' ORDER BY col)
    FROM agentmask._column_rules('default', '$table'::regclass)";
const BY_LIBRARY: &str = "SELECT string_agg(concat(key, '=', value), ' ' ORDER BY key) FROM ONLY $table t, jsonb_each_text(to_jsonb(t))";

/// Tables with up to three parents each, and some with a rule of their own.
fn hierarchy(dice: &Dice) -> String {
    let mut sql = String::from("DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s;\n");
    for table in 0..TABLES {
        let own = dice.some(1..=2, COLUMNS);
        let parents: Vec<String> =
            dice.some(1..=3, 0..table).iter().map(|parent| format!("s.t{parent}")).collect();
        let parents = if parents.is_empty() || dice.chance(25) {
            String::new()
        } else {
            format!("INHERITS ({})", parents.join(", "))
        };
        let columns: Vec<String> =
            own.iter().map(|column| format!("{column} text DEFAULT '{column}'")).collect();
        sql += &format!(
            "CREATE TABLE s.t{table} ({}) {parents}; INSERT INTO s.t{table} DEFAULT VALUES;\n",
            columns.join(", ")
        );
        if dice.chance(8) {
            sql += &format!("SELECT agentmask.deny_table('s.t{table}');\n");
        } else if dice.chance(if parents.is_empty() { 85 } else { 35 }) {
            sql += &format!("SELECT agentmask.allow_table('s.t{table}', '{{*}}');\n");
            for column in own.iter().filter(|_| dice.chance(60)) {
                sql += &format!(
                    "SELECT agentmask.mask_column('s.t{table}', '{column}', {});\n",
                    dice.pick(MASKS)
                );
            }
        }
    }
    sql + "GRANT USAGE ON SCHEMA s TO bot;"
}

/// Returns whether the agent can read the table.
fn compare(admin: &mut Session, agent: &mut Session, table: &str, context: &str) -> bool {
    let by_library = match agent.attempt(&BY_LIBRARY.replace("$table", table)) {
        Err(failure) if failure.detail == "rule: table_not_allowed" => "∅".into(),
        result => result.unwrap(),
    };
    assert_eq!(by_library, admin.run(&BY_SQL.replace("$table", table)), "{table}, {context}");
    // Reading a parent obeys its children too. There the SQL's answer shows as the grants.
    if admin.run(&format!("SELECT allowed FROM agentmask.table_rule WHERE tbl = '{table}'::regclass")) == "t"
    {
        let granted =
            format!("SELECT col FROM agentmask.column_grant WHERE tbl = '{table}'::regclass ORDER BY 1");
        let visible =
            format!("SELECT column_name FROM agentmask.describe('{table}') WHERE mask IS NULL ORDER BY 1");
        assert_eq!(agent.run(&visible), admin.run(&granted), "the grants on {table}, {context}");
    }
    by_library != "∅"
}

#[test]
fn the_library_and_the_sql_give_a_child_the_same_rule() {
    let server = Server::start();
    let (mut admin, mut agent) = (server.admin(), server.agent());
    let (mut readable, mut all) = (0, 0);
    for seed in seeds(25) {
        let script = hierarchy(&Dice::new(seed));
        admin.run(&script);
        for table in 0..TABLES {
            let context = format!("PROPERTY_SEED={seed}:\n{script}");
            readable += usize::from(compare(&mut admin, &mut agent, &format!("s.t{table}"), &context));
            all += 1;
        }
    }
    eprintln!("inheritance: {all} tables, {readable} readable");
    assert!(all == TABLES || (all / 2..all).contains(&readable), "{readable} of {all} tables were readable");
}
