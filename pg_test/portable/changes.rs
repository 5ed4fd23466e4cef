//! Migrations, changes made without one, and restores.

use super::{denied, findings, host, install, with_staff};
use crate::support::{Server, Session, token};

#[test]
fn a_migration_is_closed_to_agents() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    let change = "ALTER TABLE staff DROP dept, ADD dept text DEFAULT 'secret', ALTER pay TYPE text; DROP TABLE secrets";
    owner.run(r#"SELECT agentmask.allow_table('secrets'), agentmask.mask_column('staff', 'pay', 'bucket', '{"width": 10}')"#);
    assert_eq!(owner.fails(change).code, "2BP01");

    owner.run("SELECT agentmask.begin_migration(); SELECT agentmask.begin_migration()");
    owner.run(change);
    owner.run(
        "SELECT agentmask.show_column('staff', 'mail'), agentmask.add_agent('bot'), agentmask.refresh()",
    );
    denied(&mut agent, "SELECT count(*) FROM staff");
    agent.expect("SELECT * FROM agentmask.describe()", "");
    assert_eq!(findings(&mut owner, "migration_open"), "agentmask");

    owner.run("SELECT agentmask.end_migration()");
    agent.expect(
        "SELECT * FROM staff WHERE id = 1",
        &format!("1|ann@corp.test|[REDACTED]|{}", token("TOK", "secret")),
    );
    agent.expect("SELECT max(id) FROM public.staff", "4");
    assert_eq!(findings(&mut owner, "stale_view"), "");
}

const SWAP: &str = "ALTER TABLE staff RENAME dept TO x; ALTER TABLE staff RENAME pay TO dept; ALTER TABLE staff RENAME x TO pay";

#[test]
fn swapping_names_reveals_nothing() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    owner.run(SWAP);
    agent.expect("SELECT dept, pay FROM staff WHERE id = 1", "1|0");
    assert_eq!(findings(&mut owner, "stale_view"), "public.staff");
    // New grants are made by name, so they must not use the stored one.
    owner.run("CREATE ROLE second LOGIN; SELECT agentmask.add_agent('second')");
    denied(&mut server.login("second"), "SELECT dept FROM public.staff");
    agent.expect("SELECT dept, pay FROM staff WHERE id = 1", "0|1");

    owner.run(
        "ALTER TABLE staff RENAME TO x; ALTER TABLE secrets RENAME TO staff; ALTER TABLE x RENAME TO secrets",
    );
    agent.expect("SELECT count(*) FROM staff", "4");
    owner.run("SELECT agentmask.refresh()");
    denied(&mut agent, "SELECT count(*) FROM staff");
    agent.expect("SELECT count(*) FROM secrets", "4");
}

#[test]
fn a_new_column_is_absent_and_then_hidden() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    owner.run("ALTER TABLE staff ADD note text DEFAULT 'secret'");
    assert_eq!(agent.fails("SELECT note FROM staff").code, "42703");
    owner.run("SELECT agentmask.refresh()");
    agent.expect("SELECT DISTINCT note FROM staff", &token("TOK", "secret"));
    owner.run("ALTER TABLE staff DROP dept CASCADE, ADD dept int DEFAULT 7");
    denied(&mut agent, "SELECT dept FROM staff");
    assert_eq!(findings(&mut owner, "stale_view"), "public.staff");
    owner.run("SELECT agentmask.refresh()");
    agent.expect("SELECT DISTINCT dept FROM staff", "0");
}

#[test]
fn row_security_that_comes_later_closes_the_view_until_a_refresh() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    agent.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    owner.run("ALTER TABLE staff ENABLE ROW LEVEL SECURITY; CREATE POLICY one ON staff USING (id = 1)");
    agent.refused("SELECT count(*) FROM staff", "table_closed");
    agent.expect("ROLLBACK; SELECT id FROM public.staff", "1");
    assert_eq!(findings(&mut owner, "stale_view"), "public.staff");
    owner.run("SELECT agentmask.refresh()");
    agent.expect("SELECT count(mail) FROM staff", "1");
    owner.run("ALTER TABLE staff DISABLE ROW LEVEL SECURITY; SELECT agentmask.refresh()");
    agent.expect("SELECT count(*) FROM staff", "4");
}

#[test]
fn partitions_come_and_go_unless_they_have_another_rule() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    owner.run(
        "CREATE TABLE p (n int, v text) PARTITION BY LIST (n); SELECT agentmask.allow_table('p', '{*}');
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); INSERT INTO p VALUES (1, 'open');
         CREATE TABLE p2 AS SELECT 2 AS n, 'secret' AS v; SELECT agentmask.allow_table('p2', '{n}')",
    );
    agent.expect("TABLE p", "1|open");
    owner.run("DROP TABLE p1; ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (2)");
    agent.refused("TABLE p", "table_closed");
    assert_eq!(findings(&mut owner, "defeats_masks"), "public.p");
    owner.run("SELECT agentmask.refresh()");
    agent.expect("TABLE p", &format!("2|{}", token("TOK", "secret")));
    denied(&mut agent, "SELECT v FROM public.p");
    owner.run("SELECT agentmask.deny_table('p2')");
    agent.refused("TABLE p", "table_closed");
    denied(&mut agent, "SELECT n FROM public.p");
}

/// Dumps `postgres` as its owner, and restores it into `copy`.
pub fn restore(server: &Server) -> Session {
    server.admin().run("CREATE DATABASE copy OWNER owner");
    server.tool("pg_dump", &["-U", "owner", "-Fc", "-f", "dump"]);
    server.tool("pg_restore", &["-U", "owner", "-d", "copy", "-e", "-j", "2", "dump"]);
    server.login_to("owner", "copy")
}

/// The dump renumbers the columns, and two have swapped names: neither a rule's number nor its
/// name points to its column any more.
pub fn survives_a_restore(server: &Server, owner: &mut Session) {
    owner.run(
        r#"CREATE TABLE staff (gone int, dept int, pay int, mail text, key int, doc jsonb);
           INSERT INTO staff VALUES (0, 1, 9100, 'a@b.c', 5, '{"a": 1, "b": 2}'); ALTER TABLE staff DROP gone;
           SELECT agentmask.allow_table('staff', '{dept}');
           SELECT agentmask.mask_column('staff', 'mail', 'email'), agentmask.mask_column('staff', 'key', 'token'),
                  agentmask.mask_column('staff', 'doc', 'json', '{"keep": ["a"]}')"#,
    );
    owner.run(SWAP);
    let row = server.agent().run("TABLE staff");
    assert!(row.starts_with(&format!("1|0|{}@b.c|", token("TOK", "a"))), "{row}");

    let mut copy = restore(server);
    server.login_to("bot", "copy").expect("TABLE \"agentmask:default\".staff", &row);
    assert_eq!(findings(&mut copy, "restored"), "agentmask");
    let export = "SELECT agentmask.export_policy()";
    copy.expect(export, &owner.run(export));
    assert_eq!(findings(&mut copy, "restored"), "");
    let mut agent = server.login_to("bot", "copy");
    agent.expect("TABLE staff", &row);
    agent.expect("SELECT pay FROM public.staff", "1");
    denied(&mut agent, "SELECT dept FROM public.staff");
    copy.expect("SELECT ok, checked > 5 FROM agentmask.verify_audit()", "t|t");
    copy.run("SELECT agentmask.remove_agent('bot')");
    denied(&mut agent, "SELECT pay FROM public.staff");
}

#[test]
fn a_restore_keeps_each_rule_on_its_column() {
    let server = host();
    survives_a_restore(&server, &mut install(&server, "postgres"));
}

#[test]
fn a_restore_without_privileges_opens_nothing() {
    let (server, _) = with_staff();
    server.admin().run("CREATE DATABASE copy OWNER owner");
    server.psql("owner", "copy", &server.tool("pg_dump", &["-U", "owner", "--no-acl", "--no-owner"]));
    let mut agent = server.login_to("bot", "copy");
    denied(&mut agent, "SELECT id FROM staff");
    denied(&mut agent, "TABLE agentmask.token_key");

    server.login_to("owner", "copy").run("SELECT agentmask.refresh()");
    let mut agent = server.login_to("bot", "copy");
    agent.expect("SELECT mail FROM staff WHERE id = 1", &token("TOK", "ann@corp.test"));
    agent.expect("SELECT count(*) FROM agentmask.describe()", "4");
    denied(&mut agent, "SELECT agentmask._log_line('read', NULL, '{}')");
}

#[test]
fn a_dump_without_a_view_denies_its_table() {
    let (server, mut owner) = with_staff();
    owner.run("SELECT agentmask.begin_migration()");
    owner.run(SWAP);
    let mut copy = restore(&server);
    copy.run("SELECT agentmask.end_migration()");
    assert!(copy.notices()[0].contains("now denies staff"));
    denied(&mut server.login_to("bot", "copy"), "SELECT count(*) FROM staff");
}
