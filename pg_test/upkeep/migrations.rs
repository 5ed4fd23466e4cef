//! Patterns in the native edition's event trigger, during another role's migrations.

use super::{EXPORT, Edition, ID_VISIBLE};
use crate::support::{Session, eventually};

/// The pattern `app*.t*`, and a session of the role `app`, which is no administrator.
fn migrating() -> (Edition, Session) {
    let mut edition = Edition::native();
    edition.admin.run(
        r#"CREATE ROLE app LOGIN; GRANT CREATE ON DATABASE postgres TO app; CREATE SCHEMA app AUTHORIZATION app;
           SELECT agentmask.allow_pattern('app*.t*',
               '{"id": {"visible": true}, "day": {"mask": "redact", "options": {"value": "01/02/2000"}}}')"#,
    );
    let app = edition.server.login("app");
    (edition, app)
}

#[test]
fn every_way_of_getting_a_matching_name_is_covered() {
    let (mut edition, mut app) = migrating();
    let mut agent = edition.server.agent();
    for (table, ddl) in [
        ("app.t1", "CREATE TABLE t1 (n int); ALTER TABLE t1 ADD id int; INSERT INTO t1 VALUES (5, 1)"),
        ("app.t2", "BEGIN; SAVEPOINT s; SELECT 5 AS n, 1 AS id INTO t2; RELEASE s; COMMIT"),
        ("app.t3", "CREATE VIEW t3 AS SELECT n FROM t1; CREATE OR REPLACE VIEW t3 AS TABLE t1"),
        ("app.t4", "CREATE MATERIALIZED VIEW t4 AS TABLE t1"),
        ("app.t5", "CREATE TABLE x AS TABLE t1; COMMIT; ALTER TABLE x RENAME TO t5"),
        ("app.t6", "CREATE SCHEMA x; CREATE TABLE x.t6 AS TABLE t1; COMMIT; ALTER TABLE x.t6 SET SCHEMA app"),
        ("app2.t", "CREATE TABLE x.t AS TABLE t1; COMMIT; ALTER SCHEMA x RENAME TO app2"),
        (
            "app.t7",
            "CREATE TABLE t7 AS SELECT 5 AS id, 1 AS k; COMMIT; ALTER TABLE t7 RENAME id TO n; ALTER TABLE t7 RENAME k TO id",
        ),
        (
            "app3.t9",
            "CREATE SCHEMA app3; CREATE TABLE t9 AS TABLE t1; COMMIT; ALTER TABLE t9 SET SCHEMA app3",
        ),
        ("app.t4", "CREATE UNIQUE INDEX ON t4 (id); REFRESH MATERIALIZED VIEW CONCURRENTLY t4"),
        ("app.t8", "DO 'BEGIN CREATE TABLE t8 AS TABLE t1; END'"),
    ] {
        for statement in ddl.split("; COMMIT; ") {
            app.run(statement);
        }
        agent.expect(&format!("TABLE {table}"), "0|1");
    }
    app.run("SET DateStyle = 'SQL, DMY'; SET standard_conforming_strings = off; ALTER TABLE t2 ADD day date");
    agent.expect("SELECT day FROM app.t2", "2000-01-02");
    assert_eq!(app.notices(), [""; 0]);
    edition.admin.expect("SELECT count(*) FROM agentmask.doctor() WHERE code ~ 'grant|pattern'", "0");
    let record = edition.admin.audit("role, statement", "outcome = 'admin' AND tables = '{app.t4}'");
    assert_eq!(record, "app|agentmask.allow_pattern('app*.t*', 'app.t4')");

    app.run("ALTER TABLE t5 RENAME TO x; ALTER SCHEMA app2 RENAME TO y");
    for table in ["app.x", "y.t"] {
        assert_eq!(agent.fails(&format!("SELECT id FROM {table}")).code, "42501");
        edition.admin.expect(&format!("SELECT has_any_column_privilege('bot', '{table}', 'SELECT')"), "f");
    }
}

#[test]
fn partitions_follow_their_parent() {
    let (mut edition, mut app) = migrating();
    app.run(
        "CREATE TABLE t (id int) PARTITION BY LIST (id); CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
         CREATE TABLE t2 AS SELECT 2 AS id; INSERT INTO t VALUES (1)",
    );
    app.run("ALTER TABLE t ATTACH PARTITION t2 FOR VALUES IN (2)");
    edition.server.agent().expect("TABLE app.t1; TABLE app.t2", "1\n2");
    edition.admin.run("SELECT agentmask.deny_table('app.t')");
    edition.is_closed("app.t1");
    edition.is_closed("app.t2");
}

#[test]
fn a_migration_neither_waits_for_an_administrator_nor_fails() {
    let (mut edition, mut app) = migrating();
    app.run("SET statement_timeout = '20s'; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    edition.admin.run("SELECT agentmask.allow_pattern('app*.t*', '{}')");
    app.run("CREATE TABLE t1 (id int); COMMIT");
    edition.admin.run(&format!("BEGIN; SELECT agentmask.allow_pattern('app*.t*', {ID_VISIBLE})"));
    app.run("CREATE TABLE t2 (id int)");
    edition.admin.run("ROLLBACK");
    edition.is_closed("app.t1");
    assert_eq!(edition.findings(), "pattern_not_applied|app.t1\npattern_not_applied|app.t2");
    edition.apply_fix("pattern_not_applied");
    assert_eq!([edition.rules("app.t2"), edition.findings()], ["id:redact", ""]);
}

#[test]
fn dropping_a_pattern_waits_for_a_migration_that_uses_it() {
    let (mut edition, mut app) = migrating();
    app.run("BEGIN; CREATE TABLE t (id int)");
    let mut other = edition.server.admin();
    let dropping = std::thread::spawn(move || other.run("SELECT agentmask.drop_pattern('app*.t*')"));
    eventually("the call waits", || {
        edition.admin.run("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1"
    });
    app.run("COMMIT");
    dropping.join().unwrap();
    edition.is_closed("app.t");
}

#[test]
fn a_later_function_does_not_inherit_a_patterns_mask() {
    let (mut edition, mut app) = migrating();
    app.run("CREATE FUNCTION half(int) RETURNS int IMMUTABLE RETURN $1 / 2");
    edition.admin.run(
        r#"SELECT agentmask.allow_pattern('app.u*', '{"n": {"mask": "function", "options": {"function": "half"}}}')"#,
    );
    app.run("CREATE TABLE u1 AS SELECT 8 AS n");
    edition.server.agent().expect("TABLE app.u1", "4");
    app.run("DROP TABLE u1; DROP FUNCTION half; CREATE FUNCTION half(int) RETURNS int IMMUTABLE RETURN $1");
    app.run("CREATE TABLE u2 AS SELECT 8 AS n");
    edition.server.agent().expect("TABLE app.u2", "0");
}

/// A parallel restore adds a table's constraints as soon as that table is loaded.
#[test]
fn a_restore_may_alter_tables_while_the_policy_is_half_loaded() {
    let (mut edition, mut app) = migrating();
    app.run("CREATE TABLE t1 (id int PRIMARY KEY); CREATE TABLE t2 (id int PRIMARY KEY REFERENCES t1)");
    edition.admin.run("SELECT agentmask.deny_table('app.t2')");
    let state =
        format!("{EXPORT}; SELECT table_name::text, column_name, mask FROM agentmask.rules ORDER BY 1, 2");
    let server = &edition.server;
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    let contents = server.tool("pg_restore", &["-l", "dump"]);
    for late in ["table_rule", "column_rule", "pattern_rule"] {
        let (last, first): (Vec<_>, Vec<_>) =
            contents.lines().partition(|line| line.contains(&format!("TABLE DATA agentmask {late} ")));
        std::fs::write(server.home().join("list"), [first, last].concat().join("\n")).unwrap();
        edition.admin.run(&format!("CREATE DATABASE {late}"));
        server.tool("pg_restore", &["--exit-on-error", "-L", "list", "-d", late, "dump"]);
        server.login_to("postgres", late).expect(&state, &edition.admin.run(&state));
    }
}
