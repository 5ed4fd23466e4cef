//! `doctor`: each finding appears, and its fix makes it go.

use crate::support::{Server, Session};

const FINDINGS: &str = "SELECT DISTINCT code, object FROM agentmask.doctor() ORDER BY 1, 2";

fn healthy() -> (Server, Session) {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "REVOKE CONNECT ON DATABASE template1 FROM PUBLIC; REVOKE TEMPORARY ON DATABASE postgres FROM PUBLIC;
         CREATE ROLE team; CREATE ROLE wider ROLE team",
    );
    admin.expect(FINDINGS, "");
    (server, admin)
}

/// After `harm`, doctor reports exactly `findings`; after their fixes, nothing.
#[track_caller]
fn heals(admin: &mut Session, harm: &str, findings: &str) {
    admin.run(&format!("BEGIN; {harm}"));
    assert_eq!(admin.run(FINDINGS), findings, "{harm}");
    let fixes = admin.run("SELECT fix FROM agentmask.doctor()");
    admin.run(&fixes);
    assert_eq!(admin.run(FINDINGS), "", "{harm}\n{fixes}");
    admin.run("ROLLBACK");
}

#[test]
fn grants_that_take_the_second_wall_down() {
    let (_server, mut admin) = healthy();
    for (harm, findings) in [
        ("GRANT SELECT ON staff TO bot", "table_grant|public.staff"),
        ("GRANT SELECT (id, mail) ON staff TO bot", "table_grant|public.staff"),
        ("GRANT SELECT (id) ON secrets TO PUBLIC", "table_grant|public.secrets"),
        ("GRANT SELECT ON agentmask.token_key TO bot", "table_grant|agentmask.token_key"),
        ("GRANT SELECT ON staff TO wider; GRANT team TO bot", "table_grant|public.staff"),
        (
            "ALTER ROLE bot NOINHERIT; GRANT SELECT ON staff TO team; GRANT team TO bot",
            "table_grant|public.staff",
        ),
        ("CREATE ROLE heir IN ROLE bot; GRANT SELECT ON staff TO heir", "table_grant|public.staff"),
        (
            "GRANT SELECT ON staff TO team WITH GRANT OPTION; SET ROLE team; GRANT SELECT ON staff TO bot; RESET ROLE",
            "table_grant|public.staff",
        ),
        (
            "CREATE TABLE interns () INHERITS (staff); SELECT agentmask.allow_table('interns', '{id}');
             GRANT SELECT (dept) ON staff TO PUBLIC",
            "table_grant|public.staff",
        ),
        ("GRANT pg_read_all_data TO bot", "reads_all_data|bot"),
        ("GRANT pg_write_all_data TO bot", "write_grant|bot"),
        ("GRANT DELETE, UPDATE (pay) ON staff TO bot", "write_grant|public.staff"),
        ("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO bot", "default_grant|postgres"),
        (
            "ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO PUBLIC",
            "default_grant|postgres",
        ),
        ("REVOKE SELECT ON staff FROM bot", "missing_grant|public.staff"),
        ("CREATE FUNCTION f() RETURNS int SECURITY DEFINER RETURN 1", "definer_function|public.f()"),
        (
            r#"CREATE TABLE "a'%s""" (x int); GRANT SELECT ON "a'%s""" TO bot"#,
            r#"table_grant|public."a'%s""""#,
        ),
    ] {
        heals(&mut admin, harm, findings);
    }
    admin.run(
        "GRANT SELECT (id) ON staff TO PUBLIC; GRANT SELECT ON secrets TO team; CREATE ROLE heir IN ROLE bot",
    );
    admin.expect(FINDINGS, "");
}

#[test]
fn a_granted_view_counts_by_what_it_reads() {
    let (_server, mut admin) = healthy();
    admin.run("CREATE VIEW inside AS SELECT id, mail FROM staff");
    for query in [
        "SELECT mail FROM staff",
        "SELECT id FROM staff WHERE pay > 9000",
        "SELECT id, to_jsonb(s) FROM staff s",
        "SELECT count(*) FROM secrets",
        "SELECT mail FROM inside",
    ] {
        heals(
            &mut admin,
            &format!("CREATE VIEW v AS {query}; GRANT SELECT ON v TO bot"),
            "view_grant|public.v",
        );
    }
    admin.run(
        "CREATE VIEW shown AS SELECT dept, count(*) FROM staff GROUP BY 1;
         CREATE VIEW invoker WITH (security_invoker) AS TABLE staff;
         CREATE VIEW total AS SELECT sum(pay) AS total, min(pay) AS lowest FROM staff;
         SELECT agentmask.trust('total'), agentmask.allow_table('total', '{total}');
         GRANT SELECT ON shown, invoker TO bot",
    );
    admin.expect(FINDINGS, "");
    heals(&mut admin, "GRANT SELECT ON total TO bot", "view_grant|public.total");
    heals(&mut admin, "SELECT agentmask.deny_table('shown')", "view_grant|public.shown");
}

#[test]
fn roles_that_can_do_too_much() {
    let (_server, mut admin) = healthy();
    admin.run("CREATE DATABASE other");
    admin.run("REVOKE CONNECT ON DATABASE other FROM PUBLIC");
    for (harm, findings) in [
        ("ALTER TABLE staff OWNER TO bot", "owns_table|public.staff"),
        ("ALTER TABLE secrets OWNER TO wider; GRANT team TO bot", "owns_table|public.secrets"),
        ("GRANT CREATE ON SCHEMA public TO PUBLIC", "can_create|public"),
        ("CREATE SCHEMA mine AUTHORIZATION bot", "can_create|mine"),
        (
            "GRANT CREATE, TEMP ON DATABASE postgres TO bot",
            "can_create|postgres\ncan_create_temporary|postgres",
        ),
        (
            "ALTER DATABASE postgres OWNER TO bot",
            "can_create|postgres\ncan_create|public\ncan_create_temporary|postgres",
        ),
        ("GRANT CONNECT ON DATABASE other TO PUBLIC", "other_database|other"),
        ("ALTER ROLE bot SUPERUSER", "too_powerful|bot"),
        ("ALTER ROLE bot REPLICATION", "too_powerful|bot"),
        ("GRANT pg_read_server_files TO wider; GRANT team TO bot", "too_powerful|bot"),
        (
            "SELECT agentmask.create_policy('p'), agentmask.add_agent('wider', policy => 'p');
             CREATE ROLE mixed IN ROLE bot, team",
            "two_policies|mixed",
        ),
        (
            "CREATE FUNCTION f(int) RETURNS int LANGUAGE sql AS 'SELECT 1'; SELECT agentmask.trust('f')",
            "trusted_search_path|public.f(integer)",
        ),
    ] {
        heals(&mut admin, harm, findings);
    }
}

#[test]
fn columns_that_give_hidden_values_away() {
    let (_server, mut admin) = healthy();
    let allow = |columns: &str| format!("SELECT agentmask.allow_table('t', '{{{columns}}}')");
    let statuses =
        "CREATE TABLE t AS SELECT n::text AS code, (n % 3)::text AS status FROM generate_series(1, 200) n";
    for (harm, visible, findings) in [
        ("CREATE TABLE t (id int, email text)", "id,email", "visible_personal|public.t.email"),
        (
            "CREATE TABLE t (a int, b int, x int GENERATED ALWAYS AS (a + 1) STORED,
                             y int GENERATED ALWAYS AS (b + 1) STORED)",
            "b,x,y",
            "visible_generated|public.t.x",
        ),
        ("CREATE TABLE t (ref varchar REFERENCES staff (mail))", "ref", "visible_foreign_key|public.t.ref"),
        ("CREATE TABLE t (ref int REFERENCES staff)", "", "visible_foreign_key|public.staff.id"),
        ("CREATE TABLE t (a int, b int) PARTITION BY RANGE (a, b)", "a", "hidden_partition_key|public.t.b"),
        ("CREATE TABLE t (a int, b int) PARTITION BY LIST ((b % 2))", "a", "hidden_partition_key|public.t.b"),
        (
            "CREATE TABLE t (id int PRIMARY KEY, b uuid UNIQUE); CLUSTER t USING t_b_key",
            "id",
            "hidden_cluster_key|public.t.b",
        ),
        (
            "CREATE TABLE t (b int); CREATE INDEX i ON t (abs(b)); CLUSTER t USING i",
            "",
            "hidden_cluster_key|public.t.b",
        ),
        (statuses, "", "few_distinct_values|public.t.status"),
        (&format!("{statuses}; ANALYZE t"), "", "few_distinct_values|public.t.status"),
    ] {
        heals(&mut admin, &format!("{harm}; {}", allow(visible)), findings);
    }
}

#[test]
fn only_administrators_get_findings() {
    let (server, mut admin) = healthy();
    admin.run(
        "CREATE ROLE ops LOGIN; CREATE ROLE app LOGIN; SELECT agentmask.add_admin('ops');
         CREATE SCHEMA closed; CREATE TABLE closed.t AS SELECT 'a' AS x; GRANT SELECT ON closed.t TO ops;
         SELECT agentmask.allow_table('closed.t'); GRANT SELECT ON staff TO bot",
    );
    server.login("ops").expect(FINDINGS, "table_grant|public.staff");
    assert_eq!(server.login("app").fails(FINDINGS).code, "42501");
    assert_eq!(server.agent().fails(FINDINGS).code, "42501");
}

#[test]
fn a_server_without_the_library() {
    let (server, _) = healthy();
    server.restart_with("shared_preload_libraries = 'plpgsql'");
    let mut admin = server.admin();
    admin.expect(FINDINGS, "library_not_loaded|shared_preload_libraries");
    let fix = admin.run("SELECT fix FROM agentmask.doctor() WHERE severity = 'error'");
    admin.run(&fix);
    server.restart_with("");
    server.admin().expect(FINDINGS, "");
    server.admin().expect("SHOW shared_preload_libraries", "plpgsql, agentmask");
}

#[test]
fn an_audit_backlog() {
    let (server, mut admin) = healthy();
    let mut blocker = server.admin();
    blocker.run("BEGIN; LOCK agentmask.audit_log IN SHARE MODE");
    let mut agent = server.agent();
    for _ in 0..600 {
        agent.run(&format!("SELECT id FROM staff /* {} */", "x".repeat(4000)));
    }
    assert!(admin.run(FINDINGS).starts_with("audit_backlog|agentmask.audit"));
    let fix = admin.run("SELECT fix FROM agentmask.doctor() WHERE code = 'audit_backlog'");
    blocker.run("ROLLBACK");
    admin.run(&fix);
    admin.expect(FINDINGS, "");
}

#[test]
fn a_damaged_spool() {
    let (server, mut admin) = healthy();
    server.agent().run("SELECT id FROM staff");
    admin.run("SELECT agentmask.flush_audit()");
    server.stop("fast");
    let spool = std::fs::read_dir(server.data().join("agentmask")).unwrap().next().unwrap().unwrap().path();
    std::fs::write(spool.join(format!("p{0}.{0}", "0".repeat(16))), [0xAB; 200]).unwrap();
    server.launch();
    server.admin().run("SELECT agentmask.flush_audit()");
    server.restart_with("");

    let mut admin = server.admin();
    heals(&mut admin, "", "audit_damaged|agentmask.audit");
    admin.rejects("SELECT agentmask.acknowledge_damage(1)", "does not report damage");
    let fix = admin.run("SELECT fix FROM agentmask.doctor()");
    admin.run(&fix);
    admin.run("SELECT agentmask.flush_audit()");
    admin.expect(FINDINGS, "");
}

#[test]
fn row_security_that_uses_a_hidden_column() {
    let (_server, mut admin) = healthy();
    admin.run(
        "ALTER TABLE staff ENABLE ROW LEVEL SECURITY; ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
         CREATE POLICY shown ON staff USING (dept = 1); CREATE POLICY writes ON staff FOR UPDATE USING (pay > 0);
         CREATE POLICY outside ON secrets USING (body IN (SELECT mail FROM staff))",
    );
    admin.expect(FINDINGS, "");
    admin.run(r#"SELECT agentmask.configure('{"pinned_settings": ["app.u"]}')"#);
    let mail = "hidden_in_row_security|public.staff.mail";
    heals(&mut admin, "CREATE POLICY p ON staff USING (mail = current_setting('app.u', true))", mail);
    heals(
        &mut admin,
        "CREATE POLICY p ON staff USING (staff::text ~ current_setting('app.u', true))",
        &format!("{mail}\nhidden_in_row_security|public.staff.pay"),
    );
}

#[test]
fn tokens_in_a_view_that_reads_a_setting() {
    let (_server, mut admin) = healthy();
    admin.run(
        "CREATE VIEW below AS SELECT current_setting('app.u', true) AS x;
         CREATE FUNCTION who() RETURNS text STABLE RETURN current_setting('app.u', true);
         CREATE VIEW plain AS SELECT mail AS x FROM staff;
         SELECT agentmask.allow_table('plain'), agentmask.allow_table('below', '{x}')",
    );
    admin.expect(FINDINGS, "");
    for query in ["current_setting('app.u', true)", "x FROM below", "who()", "setting FROM pg_settings"] {
        let harm = format!("CREATE VIEW v (x) AS SELECT {query}; SELECT agentmask.allow_table('v')");
        heals(&mut admin, &harm, "token_of_setting|public.v.x");
    }
}
