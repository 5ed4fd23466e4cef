//! Migrations where the host lets the installer create event triggers.

use super::{denied, findings, with_staff};
use crate::support::{Server, Session, eventually, token};

/// Hosts lift the check for a superuser around CREATE EVENT TRIGGER. This leaves the same catalog behind.
pub fn allow_event_triggers(server: &Server, owner: &mut Session) {
    let name = owner.run("SELECT current_user");
    server.admin().run(&format!("ALTER ROLE {name} SUPERUSER"));
    owner.run("SELECT agentmask.refresh()");
    server.admin().run(&format!("ALTER ROLE {name} NOSUPERUSER"));
    owner.expect("SELECT agentmask.status() -> 'follows_migrations'", "true");
}

fn following() -> (Server, Session) {
    let (server, mut owner) = with_staff();
    owner.expect("SELECT agentmask.status() -> 'follows_migrations'", "false");
    allow_event_triggers(&server, &mut owner);
    (server, owner)
}

#[track_caller]
fn nothing_is_stale(owner: &mut Session) {
    assert_eq!(findings(owner, "stale_view"), "");
    owner.expect("SELECT count(*) FROM agentmask.changed_table", "0");
}

#[test]
fn a_migration_tool_needs_to_know_nothing() {
    let (server, mut owner) = following();
    owner.run(
        r#"CREATE VIEW depts AS SELECT DISTINCT id, dept FROM staff; SELECT agentmask.allow_table('depts', '{*}');
           SELECT agentmask.allow_table('secrets'), agentmask.mask_column('staff', 'pay', 'bucket', '{"width": 1000}');
           CREATE ROLE deploy LOGIN; GRANT CREATE ON SCHEMA public TO deploy; GRANT deploy TO owner;
           ALTER TABLE staff OWNER TO deploy; ALTER TABLE secrets OWNER TO deploy; ALTER VIEW depts OWNER TO deploy"#,
    );
    let (mut tool, mut agent) = (server.login("deploy"), server.agent());
    let secret = token("TOK", "secret");
    for (migration, read, rows) in [
        (
            "ALTER TABLE staff ADD note text DEFAULT 'secret'",
            "SELECT DISTINCT note FROM staff",
            secret.as_str(),
        ),
        (
            r#"ALTER TABLE "public"."staff" DROP COLUMN "mail""#,
            "TABLE staff LIMIT 1",
            &format!("1|1|9000|{secret}"),
        ),
        ("alter table STAFF alter pay type text", "SELECT pay FROM staff LIMIT 1", "[REDACTED]"),
        (
            "BEGIN; SET CONSTRAINTS ALL IMMEDIATE; ALTER TABLE staff DROP pay; ALTER TABLE staff RENAME note TO pay; COMMIT",
            "SELECT pay FROM staff LIMIT 1",
            &secret,
        ),
        (
            "DO $$ BEGIN EXECUTE format('ALTER TABLE %I DROP pay', 'sta' || 'ff'); END $$",
            "TABLE staff LIMIT 1",
            "1|1",
        ),
        ("COMMENT ON COLUMN staff.id IS 'badge'", "SELECT col_description('staff'::regclass, 1)", "badge"),
        (
            "CREATE OR REPLACE VIEW depts AS SELECT id, dept FROM staff WHERE id > 2",
            "SELECT count(*) FROM depts",
            "2",
        ),
        (
            "CREATE POLICY third ON staff USING (id = 3); ALTER TABLE staff ENABLE ROW LEVEL SECURITY",
            "TABLE staff; TABLE depts",
            "3|2\n3|2",
        ),
        (
            "DROP VIEW depts; ALTER TABLE staff ALTER dept TYPE bigint",
            "SELECT pg_typeof(dept) FROM staff",
            "bigint",
        ),
        ("ALTER TABLE staff RENAME TO crew; DROP TABLE secrets", "TABLE crew", "3|2"),
    ] {
        tool.run(migration);
        agent.expect(read, rows);
        nothing_is_stale(&mut owner);
    }
    owner.expect("SELECT DISTINCT table_name FROM agentmask.rules", "crew");

    // A new table with an old name starts outside the policy.
    tool.run("DROP TABLE crew; CREATE TABLE crew AS SELECT 1 AS id");
    denied(&mut agent, "TABLE crew");
    assert_eq!(tool.notices(), [""; 0]);
}

#[test]
fn a_migration_that_fails_or_touches_nothing_leaves_the_views_alone() {
    let (server, mut owner) = following();
    let mut agent = server.agent();
    owner.fails("ALTER TABLE staff DROP mail, DROP missing");
    owner.run("BEGIN; ALTER TABLE staff DROP mail; ROLLBACK");
    agent.expect("BEGIN; SELECT mail FROM staff WHERE id = 1", &token("TOK", "ann@corp.test"));

    // Neither waits for that reader. An agent cannot have a view dropped by naming its table.
    owner.run(
        "SET lock_timeout = 1000; ALTER TABLE secrets DROP body; CREATE TABLE other (); DROP TABLE other",
    );
    server
        .agent()
        .run("SET lock_timeout = 1000; CREATE TEMP TABLE work (staff int); ALTER TABLE work DROP staff");
    nothing_is_stale(&mut owner);
}

#[test]
fn a_cascade_a_partition_and_a_restore_are_followed() {
    let (server, mut owner) = following();
    owner.run(
        "CREATE TYPE mood AS ENUM ('ok'); ALTER TABLE staff ADD m mood;
         CREATE TABLE p (n int, v text) PARTITION BY LIST (n); SELECT agentmask.allow_table('p', '{*}');
         CREATE TABLE p2 AS SELECT 2 AS n, 'secret' AS v; SELECT agentmask.allow_table('p2', '{n}')",
    );
    let mut agent = server.agent();
    owner.run("DROP TYPE mood CASCADE; ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (2)");
    agent.expect("SELECT count(*) FROM staff; TABLE p", &format!("4\n2|{}", token("TOK", "secret")));
    denied(&mut agent, "SELECT v FROM public.p");
    owner.run("ALTER TABLE p DROP v");
    agent.expect("TABLE p; TABLE p2", "2\n2");
    nothing_is_stale(&mut owner);

    server.admin().run("ALTER ROLE owner SUPERUSER");
    let mut copy = super::changes::restore(&server);
    copy.run("SELECT agentmask.refresh(); ALTER TABLE staff DROP mail");
    server.login_to("bot", "copy").expect("TABLE staff LIMIT 1", "1|1|0");
    copy.run("SELECT agentmask.remove_agent('bot')");
    copy.run("DROP SCHEMA agentmask, \"agentmask:default\" CASCADE; ALTER TABLE staff DROP pay");
}

#[test]
fn a_pattern_covers_a_new_table_when_its_migration_commits() {
    let (server, mut owner) = following();
    owner.run(r#"SELECT agentmask.deny_table('staff'), agentmask.allow_pattern('tenant_*.people', '{"id": {"visible": true}}')"#);
    let mut agent = server.agent();
    owner.run(
        "CREATE SCHEMA tenant_1; CREATE TABLE tenant_1.people (id int, mail int); ALTER TABLE tenant_1.people ALTER mail TYPE text;
         INSERT INTO tenant_1.people VALUES (1, 'a')",
    );
    agent.expect("TABLE people", &format!("1|{}", token("TOK", "a")));
    owner.run("CREATE SCHEMA tenant_2 CREATE TABLE people (id int)");
    agent.expect(r#"SELECT count(*) FROM "tenant_1.people", "tenant_2.people""#, "0");
    owner.run("ALTER SCHEMA tenant_1 RENAME TO archive");
    agent.expect("SELECT count(*) FROM people", "0");
    denied(&mut agent, "SELECT id FROM archive.people");
    assert_eq!(
        owner.audit("tables", "statement ~ 'allow_pattern' AND tables <> '{}'"),
        "{tenant_1.people}\n{tenant_2.people}"
    );
    nothing_is_stale(&mut owner);
}

#[test]
fn a_reader_that_comes_during_a_migration_waits_and_gets_the_new_view() {
    let (server, mut owner) = following();
    let (mut agent, mut admin) = (server.agent(), server.admin());
    owner.run("BEGIN; ALTER TABLE staff ADD note text DEFAULT 'secret'");
    std::thread::scope(|scope| {
        scope.spawn(|| agent.expect("SELECT DISTINCT note FROM staff", &token("TOK", "secret")));
        eventually("the wait", || admin.run("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1");
        owner.run("COMMIT");
    });
    assert_eq!(owner.notices(), [""; 0]);
}
