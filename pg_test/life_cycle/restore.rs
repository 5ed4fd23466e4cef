//! pg_dump and pg_restore.

use super::{ANN, EXPORT, ann, migrating};
use crate::support::{Server, token};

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

/// A parallel restore adds a table's constraints as soon as that table is loaded.
#[test]
fn nor_does_altering_tables_while_the_policy_is_half_loaded() {
    const GRANTS: &str = "SELECT tbl::text, col FROM agentmask.column_grant ORDER BY 1, 2";
    let server = worth_dumping();
    let mut admin = server.admin();
    admin.run("ALTER TABLE events ADD PRIMARY KEY (id)");
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    let contents = server.tool("pg_restore", &["-l", "dump"]);
    for late in ["column_grant", "agent", "column_rule", "table_rule", "policy", "trusted_view"] {
        let (last, first): (Vec<_>, Vec<_>) =
            contents.lines().partition(|line| line.contains(&format!("TABLE DATA agentmask {late} ")));
        assert_eq!(last.len(), 1);
        std::fs::write(server.home().join("list"), [first, last].concat().join("\n")).unwrap();
        admin.run(&format!("CREATE DATABASE {late}"));
        server.tool("pg_restore", &["--exit-on-error", "-L", "list", "-d", late, "dump"]);
        assert_eq!(server.login_to("postgres", late).run(GRANTS), admin.run(GRANTS), "{late}");
    }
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

#[test]
fn an_owner_dumps_without_agentmasks_rows_or_as_an_administrator() {
    let (server, _, _) = migrating();
    let refused = server.program("pg_dump").args(["-U", "app"]).output().unwrap();
    let complaint = String::from_utf8_lossy(&refused.stderr);
    assert!(!refused.status.success() && complaint.contains("change_id"), "{complaint}");

    let dump = server.tool("pg_dump", &["-U", "app", "--exclude-table-data=agentmask.*"]);
    assert!(dump.contains("ann@corp.test") && !dump.contains("COPY agentmask."));

    server.admin().run("SELECT agentmask.add_admin('app')");
    server.admin().run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &["-U", "app"]));
    server.login_to("bot", "copy").expect(ANN, &format!("1|1|{}|0", ann()));
}

#[test]
fn rules_of_the_first_release_that_are_no_longer_valid_survive_the_update() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    let mut admin = server.admin();
    admin.run(
        r#"CREATE EXTENSION agentmask VERSION '0.1.0'; CREATE ROLE bot LOGIN; SET DateStyle = DMY;
           CREATE TABLE t AS SELECT '{"a": [{"b": "secret"}]}'::jsonb AS j, current_date AS d;
           SELECT agentmask.add_agent('bot'), agentmask.allow_table('t'),
                  agentmask.mask_column('t', 'j', 'json', '{"keep": ["a"], "token": ["a[0].b"]}'),
                  agentmask.mask_column('t', 'd', 'redact', '{"value": "31/12/2000"}'); RESET DateStyle"#,
    );
    server.agent().expect("SELECT j FROM t", "{}");
    admin.run("ALTER EXTENSION agentmask UPDATE");
    admin.run("ALTER TABLE t ADD n int; SELECT agentmask.import_policy(agentmask.export_policy_text())");
    server.agent().expect("SELECT j, d FROM t", "{}|2000-12-31");
    admin.expect("SELECT object FROM agentmask.doctor() WHERE code = 'invalid_rule'", "public.t.j");
}
