//! Whatever migrations and calls come in whatever order, patterns hold and decisions stand.

use super::dice::Dice;
use super::seeds;
use crate::support::{Server, Session};

const SCHEMAS: [&str; 3] = ["s1", "s2", "other"];
const TABLES: [&str; 3] = ["t1", "t2", "u"];
const COLUMNS: [&str; 4] = ["id", "email", "status", "quantity"];

const START: &str = r#"
    DROP SCHEMA IF EXISTS s1, s2, other CASCADE; CREATE SCHEMA s1; CREATE SCHEMA other;
    SELECT agentmask.import_policy('{"format": 1, "patterns": {"s*.t*": {"columns": {"id": {"visible": true}}}}}');
    DELETE FROM agentmask.lost_rule"#;

/// The columns whose grants differ from what the pattern says, in tables without a rule of their own, or a stricter one
/// that their name has lost.
const OFF_PATTERN: &str = "
    SELECT name, attname FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped,
           concat(c.oid::regclass) name, agentmask.export_policy() document
    WHERE relkind = 'r' AND name ~ '^(s.|other)[.]' AND NOT document -> 'tables' ? name
      AND name NOT IN (SELECT l.name FROM agentmask.lost_rule l WHERE entry ? 'denied' OR entry #> '{columns,id}' ? 'mask')
      AND has_column_privilege('bot', c.oid, attnum, 'SELECT') <> (name ~ '^s.[.]t' AND attname = 'id')";

/// Each column of an allowed table that is not waiting for a decision, and each denial.
const DECISIONS: &str = "
    SELECT concat_ws(' ', table_name, column_name, mask, options) FROM agentmask.rules
    WHERE (table_name::text, column_name) NOT IN (SELECT table_name, column_name FROM agentmask.unreviewed)
    UNION ALL SELECT key FROM jsonb_each(agentmask.export_policy() -> 'tables') WHERE value ? 'denied' ORDER BY 1";

fn step(dice: &Dice, admin: &mut Session) -> String {
    let existing = admin.run(
        "SELECT oid::regclass::text FROM pg_class WHERE relkind = 'r' AND oid::regclass::text ~ '^(s.|other)[.]' ORDER BY 1",
    );
    let (schema, name, column) = (dice.pick(SCHEMAS), dice.pick(TABLES), dice.pick(COLUMNS));
    let Some(table) = dice.any(existing.lines()).filter(|_| dice.chance(75)) else {
        return format!("CREATE TABLE {schema}.{name} ({} text)", dice.some(1..=3, COLUMNS).join(" text, "));
    };
    match dice.below(11) {
        0 | 1 => format!("ALTER TABLE {table} RENAME TO {name}"),
        2 => format!("ALTER TABLE {table} SET SCHEMA {schema}"),
        3 => format!("ALTER SCHEMA {schema} RENAME TO {}", dice.pick(SCHEMAS)),
        4 | 5 => format!("ALTER TABLE {table} ADD {column} text"),
        6 => format!("ALTER TABLE {table} RENAME {column} TO {}", dice.pick(COLUMNS)),
        7 => format!("ALTER TABLE {table} DROP {column}"),
        8 => format!("DROP TABLE {table}"),
        9 => format!("SELECT agentmask.allow_table('{table}')"),
        _ => format!("SELECT agentmask.deny_table('{table}')"),
    }
}

#[test]
fn patterns_hold_and_decisions_stand_through_any_migrations() {
    let server = Server::start();
    let mut admin = server.admin();
    for seed in seeds(6) {
        let dice = Dice::new(seed);
        let mut script = format!("PROPERTY_SEED={seed}:");
        admin.run(START);
        for _ in 0..30 {
            let sql = step(&dice, &mut admin);
            match admin.attempt(&sql) {
                Ok(_) => script += &format!("\n{sql};"),
                Err(failure) => assert!(
                    failure.message.ends_with("does not exist") || failure.message.contains("already exists"),
                    "{script}\n{sql}\n{failure:?}"
                ),
            }
            assert_eq!(admin.run(OFF_PATTERN), "", "{script}");
        }
        let decided = admin.run(DECISIONS);
        assert_eq!(
            admin.run("SELECT * FROM agentmask.diff_policy(agentmask.export_policy_text())"),
            "",
            "{script}"
        );
        admin.run("SELECT agentmask.import_policy(agentmask.export_policy_text())");
        assert_eq!(admin.run(DECISIONS), decided, "{script}");

        admin.run("SELECT agentmask.protect(nspname) FROM pg_namespace WHERE nspname ~ '^(s.|other)$'");
        let after = admin.run(DECISIONS);
        assert!(
            decided.lines().all(|line| after.lines().any(|kept| kept == line)),
            "{script}\n{decided}\n\n{after}"
        );
        assert_eq!(admin.run("SELECT * FROM agentmask.unreviewed WHERE held_back IS NULL"), "", "{script}");
    }
}
