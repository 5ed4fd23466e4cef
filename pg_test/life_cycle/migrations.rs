//! Rules and grants follow their objects through users' DDL.

use super::{ANN, ann, migrating};
use crate::support::{Server, token};

#[test]
fn rules_follow_columns_and_not_their_names() {
    let (server, mut app, mut agent) = migrating();
    app.run("ALTER TABLE staff RENAME dept TO x; ALTER TABLE staff RENAME pay TO dept; ALTER TABLE staff RENAME x TO pay");
    agent.expect("SELECT pay, dept FROM staff WHERE id = 1", "1|0");
    app.run("ALTER TABLE staff DROP pay; ALTER TABLE staff ADD pay int DEFAULT 77");
    agent.expect(ANN, &format!("1|{}|0|0", ann()));
    server.admin().expect("SELECT col FROM agentmask.column_rule WHERE NOT implied", "id");
    assert_eq!(app.notices(), [""; 0]);
}

#[test]
fn rules_follow_tables_and_not_their_names() {
    let (server, mut app, mut agent) = migrating();
    app.run("ALTER TABLE staff RENAME TO people; ALTER TABLE secrets RENAME TO staff");
    assert_eq!(agent.fails("SELECT id FROM staff").code, "42501");
    app.run("CREATE SCHEMA hr; GRANT USAGE ON SCHEMA hr TO bot; ALTER TABLE people SET SCHEMA hr; ALTER SCHEMA hr RENAME TO h");
    agent.expect("SELECT * FROM h.people WHERE id = 1", &format!("1|1|{}|0", ann()));
    app.run("DROP TABLE h.people; CREATE TABLE h.people AS SELECT 1 AS id; GRANT SELECT ON h.people TO bot");
    assert_eq!(agent.fails("SELECT id FROM h.people").code, "42501");
    server.admin().expect("SELECT count(*) FROM agentmask.table_rule; TABLE agentmask.column_grant", "0");
}

#[test]
fn a_mask_that_stops_fitting_becomes_redact() {
    let (server, mut app, mut agent) = migrating();
    app.run("CREATE FUNCTION initial(text) RETURNS text IMMUTABLE RETURN left($1, 1)");
    server.admin().run(
        r#"SELECT agentmask.mask_column('staff', 'pay', 'bucket', '{"width": 1000}');
           SELECT agentmask.mask_column('staff', 'mail', 'function', '{"function": "initial"}')"#,
    );
    app.run("ALTER TABLE staff ALTER pay TYPE bigint, ALTER dept TYPE text");
    agent.expect(ANN, "1|1|a|9000");
    app.run("ALTER TABLE staff ALTER pay TYPE text; DROP FUNCTION initial");
    app.run("CREATE FUNCTION initial(text) RETURNS text IMMUTABLE RETURN $1");
    agent.expect(ANN, "1|1|[REDACTED]|[REDACTED]");
}

#[test]
fn the_export_stays_importable_after_migrations() {
    let (server, mut app, mut agent) = migrating();
    app.run(
        "CREATE FUNCTION halve(int) RETURNS int IMMUTABLE RETURN $1 / 2; CREATE FUNCTION f() RETURNS int RETURN 1;
         CREATE VIEW v AS SELECT 1 AS one",
    );
    server.admin().run(
        r#"SELECT agentmask.mask_column('staff', 'pay', 'function', '{"function": "halve"}');
           SELECT agentmask.trust('f'), agentmask.trust('v'), agentmask.allow_table('v', '{one}')"#,
    );
    app.run("ALTER TABLE staff ALTER pay TYPE text; DROP FUNCTION f; DROP VIEW v");
    agent.expect("SELECT pay FROM staff WHERE id = 1", "[REDACTED]");
    server.admin().run("SELECT agentmask.import_policy(agentmask.export_policy_text())");
    agent.expect("SELECT pay FROM staff WHERE id = 1", "[REDACTED]");
}

#[test]
fn trust_does_not_pass_to_another_function_with_the_name() {
    let (server, mut app, mut agent) = migrating();
    let create = |name| format!("CREATE FUNCTION {name}() RETURNS int RETURN (SELECT max(pay) FROM staff)");
    app.run(&format!("{}; {}", create("f"), create("g")));
    server.admin().run("SELECT agentmask.trust('f')");
    agent.expect("SELECT f(), g()", "9100|0");
    app.run("ALTER FUNCTION f RENAME TO h; ALTER FUNCTION g RENAME TO f");
    agent.expect("SELECT f(), h()", "0|9100");
    app.run(&format!("DROP FUNCTION h; {}", create("h")));
    agent.expect("SELECT h()", "0");
}

#[test]
fn a_denied_function_stays_denied_under_any_name() {
    let (server, _, mut agent) = migrating();
    let mut admin = server.admin();
    admin.run(
        "CREATE SCHEMA a; GRANT USAGE ON SCHEMA a TO bot; CREATE TABLE t (); CREATE TYPE e AS ENUM ();
         CREATE FUNCTION f(t, e) RETURNS int RETURN 1; SELECT agentmask.deny_function('f(t, e)')",
    );
    for (change, name) in [
        ("ALTER FUNCTION f RENAME TO g", "g"),
        ("ALTER TABLE t RENAME TO u", "g"),
        ("ALTER TYPE e RENAME TO d", "g"),
        ("ALTER FUNCTION g SET SCHEMA a", "a.g"),
        ("ALTER SCHEMA a RENAME TO b", "b.g"),
    ] {
        admin.run(change);
        agent.refused(&format!("SELECT {name}(NULL, NULL)"), "function");
    }
}

#[test]
fn partitions_can_be_attached_and_detached() {
    let (server, mut app, mut agent) = migrating();
    app.run("CREATE TABLE log (id int, who text) PARTITION BY LIST (id)");
    server.admin().run("SELECT agentmask.allow_table('log', '{id}')");
    app.run(
        "CREATE TABLE log_1 (who text, id int); INSERT INTO log_1 VALUES ('ann', 1);
         ALTER TABLE log ATTACH PARTITION log_1 FOR VALUES IN (1)",
    );
    agent.expect(
        "TABLE log; SELECT id, who FROM log_1",
        &vec![format!("1|{}", token("TOK", "ann")); 2].join("\n"),
    );
    app.run("ALTER TABLE log DETACH PARTITION log_1");
    assert_eq!(agent.fails("TABLE log_1").code, "42501");
}

#[test]
fn a_parents_grants_follow_a_child_that_hides_more() {
    const GRANTED: &str = "SELECT has_column_privilege('bot', 'log', 'id', 'SELECT')";
    let (server, mut app, mut agent) = migrating();
    let mut admin = server.admin();
    app.run("CREATE TABLE log (id int); INSERT INTO log VALUES (1)");
    admin.run("SELECT agentmask.allow_table('log', '{id}')");
    for leave in ["ALTER TABLE child NO INHERIT log; ALTER TABLE child RENAME TO gone", "DROP TABLE child"] {
        app.run("CREATE TABLE child (id int)");
        admin.run("SELECT agentmask.allow_table('child')");
        app.run("ALTER TABLE child INHERIT log");
        admin.expect(GRANTED, "f");
        app.run(leave);
        admin.expect(GRANTED, "t");
        agent.expect("TABLE log", "1");
    }
}

#[test]
fn a_role_can_be_renamed_and_dropped() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run("ALTER ROLE bot RENAME TO robot");
    server.login("robot").expect(ANN, &format!("1|1|{}|0", ann()));
    admin.run("DROP OWNED BY robot; DROP ROLE robot; CREATE ROLE robot LOGIN");
    admin.expect("TABLE agentmask.agents; SELECT code FROM agentmask.doctor() WHERE severity <> 'info'", "");
    assert_eq!(server.login("robot").fails("SELECT id FROM staff").code, "42501");
    admin.run("ALTER TABLE staff DROP dept; SELECT agentmask.add_agent('robot')");
    server.login("robot").expect(ANN, &format!("1|{}|0", ann()));
    admin.run("SELECT agentmask.remove_agent('robot'); DROP ROLE robot");
}
