//! Dump and restore, users' migrations, and DROP EXTENSION.

use crate::support::{Server, Session, token};

const EXPORT: &str = "SELECT agentmask.export_policy_text()";
const ANN: &str = "SELECT * FROM staff ORDER BY 1 LIMIT 1";

fn ann() -> String {
    token("TOK", "ann@corp.test")
}

/// A dump renumbers columns: `hidden` will get the number that `shown` has here.
fn worth_dumping() -> Server {
    let server = Server::with_staff();
    server.admin().run(
        r#"CREATE ROLE ops LOGIN; CREATE ROLE temp; CREATE SCHEMA "Crm";
           CREATE TABLE "Crm".t (gone int, old text, hidden text, n int);
           INSERT INTO "Crm".t VALUES (0, 'open', 'closed', 47);
           CREATE TABLE events (id int, who text) PARTITION BY LIST (id);
           CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1);
           CREATE TABLE events_2 PARTITION OF events FOR VALUES IN (2);
           INSERT INTO events VALUES (1, 'ann'), (2, 'bob');
           CREATE VIEW payroll AS SELECT sum(pay) AS total FROM staff;
           CREATE FUNCTION halve(int) RETURNS int IMMUTABLE RETURN $1 / 2;
           SELECT agentmask.add_admin('ops'), agentmask.create_policy('empty');
           SELECT agentmask.add_agent('temp', policy => 'empty'), agentmask.add_agent('bot', '2999-01-01');
           SELECT agentmask.allow_table('"Crm".t', '{gone,old}');
           SELECT agentmask.mask_column('"Crm".t', 'n', 'function', '{"function": "halve"}');
           SELECT agentmask.allow_table('events', '{id}'), agentmask.deny_table('events_2');
           SELECT agentmask.trust('payroll'), agentmask.allow_table('payroll', '{total}');
           SELECT agentmask.deny_function('md5(text)'), agentmask.configure('{"max_rows": 50}');
           SELECT agentmask.index_tokens('staff', 'mail');
           ALTER TABLE "Crm".t DROP gone; ALTER TABLE "Crm".t RENAME old TO shown; DROP ROLE temp"#,
    );
    server.agent().run("SELECT 'before the dump' FROM staff");
    server.admin().run(
        "SELECT agentmask.flush_audit(); SELECT agentmask.prune_audit(at) FROM agentmask.audit WHERE seq = 2",
    );
    server.admin().run("SELECT agentmask.flush_audit()");
    server
}

fn restores(dump_flags: &[&str], restore: &[&str]) {
    let source = worth_dumping();
    let dump = source.home().join("dump").display().to_string();
    source.tool("pg_dump", &[dump_flags, &["-f", &dump]].concat());

    let target = Server::bare("shared_preload_libraries = 'agentmask'");
    target.admin().run("CREATE ROLE shifts_oids; CREATE ROLE ops LOGIN; CREATE ROLE bot LOGIN");
    target.tool(restore[0], &[&restore[1..], &[&dump]].concat());

    let (mut old, mut new) = (source.admin(), target.admin());
    let last = old.run("SELECT max(seq) FROM agentmask.audit");
    for sql in [
        &format!("SELECT * FROM agentmask.audit WHERE seq <= {last} ORDER BY seq"),
        "TABLE agentmask.agents",
        "SELECT * FROM agentmask.policy ORDER BY 1",
        EXPORT,
    ] {
        new.expect(sql, &old.run(sql));
    }
    let mut agent = target.agent();
    agent.expect(r#"TABLE "Crm".t"#, &format!("open|{}|23", token("TOK", "closed")));
    agent.expect("TABLE events_1; TABLE payroll", &format!("1|{}\n21600", token("TOK", "ann")));
    agent.expect(&format!("SET enable_seqscan = off; SELECT id FROM staff WHERE mail = '{}'", ann()), "1");
    for sql in ["TABLE secrets", "TABLE events_2", "SELECT md5('a')"] {
        assert_eq!(agent.fails(sql).code, "42501");
    }
    assert_eq!(new.audit("count(*) OVER ()", "statement ~ 'before the dump|TABLE secrets'"), "2\n2");
    target.login("ops").expect("SELECT ok FROM agentmask.verify_audit()", "t");

    new.run("SELECT agentmask.remove_agent('bot')");
    new.expect("SELECT count(*) FROM information_schema.column_privileges WHERE grantee = 'bot'", "0");
    new.expect("SELECT has_schema_privilege('bot', 'Crm', 'USAGE')", "f");
}

#[test]
fn a_plain_dump_keeps_policy_key_and_audit() {
    restores(&[], &["psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-f"]);
}

#[test]
fn so_does_a_dump_of_inserts() {
    restores(&["--column-inserts"], &["psql", "-Xq1", "-v", "ON_ERROR_STOP=1", "-f"]);
}

#[test]
fn so_does_a_serial_restore() {
    restores(&["-Fc"], &["pg_restore", "--exit-on-error", "-d", "postgres"]);
}

#[test]
fn so_does_a_parallel_restore() {
    restores(&["-Fd", "-j2"], &["pg_restore", "--exit-on-error", "-j4", "-d", "postgres"]);
}

/// Whether a parallel restore meets a bad order is chance. This one always does.
#[test]
fn the_order_in_which_tables_are_loaded_does_not_matter() {
    let server = worth_dumping();
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    let contents = server.tool("pg_restore", &["-l", "dump"]);
    let mut backwards = contents.lines().rev().filter(|line| line.contains("TABLE DATA"));
    let list = contents
        .lines()
        .map(|line| if line.contains("TABLE DATA") { backwards.next().unwrap() } else { line });
    std::fs::write(server.home().join("list"), list.collect::<Vec<_>>().join("\n")).unwrap();
    server.admin().run("CREATE DATABASE copy");
    server.tool("pg_restore", &["--exit-on-error", "-L", "list", "-d", "copy", "dump"]);
    server.login_to("postgres", "copy").expect(EXPORT, &server.admin().run(EXPORT));
    server.login_to("bot", "copy").expect(ANN, &format!("1|1|{}|0", ann()));
}

#[test]
fn a_dropped_policy_leaves_no_rule_for_the_next_of_its_name() {
    let server = worth_dumping();
    let mut admin = server.admin();
    let empty = admin.run("SELECT agentmask.export_policy('empty')");
    admin.run(
        "SELECT agentmask.import_policy(agentmask.export_policy_text(), 'empty');
         SELECT agentmask.drop_policy('empty'); SELECT agentmask.create_policy('empty')",
    );
    admin.expect("SELECT agentmask.export_policy('empty')", &empty);
    admin.expect("SELECT count(*) FROM agentmask.column_rule WHERE policy = 'empty'", "0");
}

#[test]
fn a_view_that_is_restored_late_does_not_take_the_policy_with_it() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE MATERIALIZED VIEW late AS SELECT id, pay FROM staff GROUP BY id;
         CREATE MATERIALIZED VIEW later AS TABLE late;
         CREATE VIEW stub AS TABLE late; CREATE MATERIALIZED VIEW early AS TABLE stub WITH NO DATA;
         SELECT agentmask.allow_table(t, '{id}') FROM unnest('{late,later,stub,early}'::regclass[]) t",
    );
    admin.run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &[]));
    let allowed = "SELECT DISTINCT table_name::text FROM agentmask.rules ORDER BY 1";
    server.login_to("postgres", "copy").expect(allowed, "early\nstaff\nstub");
    let mut agent = server.login_to("bot", "copy");
    agent.expect(ANN, &format!("1|1|{}|0", ann()));
    assert_eq!(agent.fails("SELECT pay FROM late").code, "42501");
}

#[test]
fn a_dump_restores_over_its_own_database() {
    let server = worth_dumping();
    let policy = server.admin().run(EXPORT);
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    server.tool("pg_restore", &["--exit-on-error", "--clean", "--if-exists", "-d", "postgres", "dump"]);
    server.admin().expect(EXPORT, &policy);
    server.agent().expect(ANN, &format!("1|1|{}|0", ann()));
    server.admin().run("SELECT agentmask.flush_audit()");
    server.admin().expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

/// A server whose tables belong to `app`, a role that knows nothing of agentmask.
fn migrating() -> (Server, Session, Session) {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE ROLE app LOGIN; GRANT CREATE ON DATABASE postgres TO app; GRANT CREATE ON SCHEMA public TO app;
         ALTER TABLE staff OWNER TO app; ALTER TABLE secrets OWNER TO app",
    );
    let (app, mut agent) = (server.login("app"), server.agent());
    agent.expect(ANN, &format!("1|1|{}|0", ann()));
    (server, app, agent)
}

#[test]
fn rules_follow_columns_and_not_their_names() {
    let (server, mut app, mut agent) = migrating();
    app.run("ALTER TABLE staff RENAME dept TO x; ALTER TABLE staff RENAME pay TO dept; ALTER TABLE staff RENAME x TO pay");
    agent.expect("SELECT pay, dept FROM staff WHERE id = 1", "1|0");
    app.run("ALTER TABLE staff DROP pay; ALTER TABLE staff ADD pay int DEFAULT 77");
    agent.expect(ANN, &format!("1|{}|0|0", ann()));
    server.admin().expect("SELECT col FROM agentmask.column_rule", "id");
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

#[test]
fn drop_extension_leaves_hidden_columns_unreadable() {
    let server = Server::with_staff();
    let (mut admin, mut agent) = (server.admin(), server.agent());
    agent.run("PREPARE all_of_it AS TABLE staff; EXECUTE all_of_it");
    admin.run("DROP EXTENSION agentmask");
    agent.expect("SELECT dept FROM staff WHERE id = 3", "2");
    for sql in ["SELECT mail FROM staff", "EXECUTE all_of_it", "TABLE secrets"] {
        assert_eq!(agent.fails(sql).code, "42501");
    }
    admin.run("ALTER TABLE staff DROP pay; CREATE EXTENSION agentmask");
}

#[test]
fn drop_extension_is_refused_while_privileges_would_reveal() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    for (harm, cause) in [
        ("GRANT SELECT ON staff TO bot", "hidden columns of public.staff: mail, pay"),
        ("GRANT SELECT ON secrets TO PUBLIC", "public.secrets, which is outside"),
        ("CREATE VIEW v AS SELECT pay FROM staff; GRANT SELECT ON v TO bot", "public.staff: pay"),
        ("GRANT pg_read_all_data TO bot", "every table"),
        ("ALTER TABLE staff OWNER TO bot", "owns public.staff"),
        ("ALTER ROLE bot SUPERUSER", "is a superuser"),
    ] {
        admin.run(harm);
        let failure = admin.refused("DROP EXTENSION IF EXISTS agentmask CASCADE", "would_expose");
        assert!(failure.message.contains(cause), "{failure:?}");
        admin.run(failure.hint.split_once("run: ").unwrap().1);
        admin.run("BEGIN; DROP EXTENSION agentmask; ROLLBACK");
    }
    server.agent().expect(ANN, &format!("1|1|{}|0", ann()));
}

#[test]
fn dropping_the_schema_is_no_way_round() {
    let server = Server::with_staff();
    server.admin().run("GRANT SELECT ON staff TO bot");
    server.admin().fails("DROP SCHEMA agentmask CASCADE");
    server.agent().expect(ANN, &format!("1|1|{}|0", ann()));
}

#[test]
fn an_owner_dumps_without_agentmasks_rows_or_as_an_administrator() {
    let (server, _, _) = migrating();
    let refused = server.program("pg_dump").args(["-U", "app"]).output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("permission denied for table"));

    let dump = server.tool("pg_dump", &["-U", "app", "--exclude-table-data=agentmask.*"]);
    assert!(dump.contains("ann@corp.test") && !dump.contains("COPY agentmask."));

    server.admin().run("SELECT agentmask.add_admin('app')");
    server.admin().run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &["-U", "app"]));
    server.login_to("bot", "copy").expect(ANN, &format!("1|1|{}|0", ann()));
}
