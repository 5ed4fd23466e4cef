//! Reads in the audit table, through `set_audit_link`.

use super::{denied, findings, with_staff};
use crate::support::{Server, Session, eventually, token};

/// dblink serves a role that is no superuser only where the server asks for a password.
pub fn ask_for_password(server: &Server, database_and_role: &str) {
    let file = server.data().join("pg_hba.conf");
    let rules = std::fs::read_to_string(&file).unwrap();
    std::fs::write(file, format!("local {database_and_role} scram-sha-256\n{rules}")).unwrap();
    let loaded = || server.admin().run("SELECT pg_conf_load_time()");
    let before = loaded();
    server.tool("pg_ctl", &["reload"]);
    eventually("the reload", || loaded() != before);
}

/// Makes the role `scribe`, which needs its password, and the server `loopback` that logs in as it.
pub fn prepare_link(server: &Server, owner: &mut Session, database: &str) {
    ask_for_password(server, "all scribe");
    let name = owner.run("SELECT current_user");
    server.login_to("postgres", database).run(&format!(
        "CREATE EXTENSION IF NOT EXISTS dblink; GRANT USAGE ON FOREIGN DATA WRAPPER dblink_fdw TO {name}"
    ));
    owner.run(&format!(
        "CREATE ROLE scribe LOGIN PASSWORD 'ink';
         CREATE SERVER loopback FOREIGN DATA WRAPPER dblink_fdw OPTIONS (host '{}', dbname '{database}');
         CREATE USER MAPPING FOR CURRENT_USER SERVER loopback OPTIONS (user 'scribe', password 'ink')",
        server.home().display()
    ));
}

fn linked() -> Option<(Server, Session)> {
    let (server, mut owner) = with_staff();
    if !server.has_extension("dblink") {
        return None;
    }
    prepare_link(&server, &mut owner, "postgres");
    owner.run("SELECT agentmask.set_audit_link('loopback')");
    Some((server, owner))
}

const READS: &str = "SELECT statement FROM agentmask.audit WHERE role = 'bot' ORDER BY seq";

#[test]
fn a_read_is_chained_before_its_rows_and_survives_a_rollback() {
    let Some((server, mut owner)) = linked() else { return };
    let mut agent = server.agent();
    agent.run(r#"SET application_name = 'desk'; SET agentmask.context = '{"chat": 7}'; BEGIN READ ONLY"#);
    let query = r"SELECT mail, 'it''s \' FROM staff WHERE id = 1";
    assert!(agent.run(query).starts_with(&token("TOK", "ann@corp.test")));
    owner.expect(
        "SELECT statement, outcome, tables, application_name, context, policy FROM agentmask.audit WHERE role = 'bot'",
        &format!(r#"{query}|masked|{{public.staff}}|desk|{{"chat": 7}}|default"#),
    );
    agent.run("SELECT agentmask.log_event('undone', '1')");
    agent.run("ROLLBACK; PREPARE q AS SELECT count(*) FROM staff");
    agent.run("SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0; SET standard_conforming_strings = off");
    for _ in 0..2 {
        agent.expect("EXECUTE q", "4");
    }
    agent.run("BEGIN");
    agent.run("DECLARE c CURSOR FOR SELECT id FROM staff");
    agent.expect("FETCH 1 FROM C", "1");
    agent.run("COMMIT");
    let executed = "EXECUTE q -- ROLLBACK; PREPARE q AS SELECT count(*) FROM staff";
    let fetched = "FETCH 1 FROM C -- DECLARE c CURSOR FOR SELECT id FROM staff";
    owner.expect(READS, &format!("{query}\nundone\n{executed}\n{executed}\n{fetched}"));
    owner.expect("SELECT ok FROM agentmask.verify_audit()", "t");

    // No read goes round the views, and nobody else writes at the far end.
    denied(&mut agent, "SELECT id FROM public.staff");
    denied(&mut agent, "SELECT agentmask._receive_row('{}', NULL)");
    owner.expect("SELECT * FROM agentmask.doctor() WHERE severity = 'error' OR code ~ 'view|logged'", "");

    owner.run("SELECT agentmask.set_audit_link(NULL)");
    agent.expect("SELECT count(*) FROM staff JOIN public.staff t USING (id)", "4");
    assert_eq!(owner.run(READS).lines().count(), 5);
    owner.run("DROP ROLE scribe");
}

#[test]
fn reads_are_refused_while_the_link_is_down() {
    let Some((server, mut owner)) = linked() else { return };
    let mut agent = server.agent();
    for (damage, repair) in [
        ("ALTER ROLE scribe PASSWORD 'dry'", "ALTER ROLE scribe PASSWORD 'ink'"),
        ("ALTER SERVER loopback RENAME TO other", "ALTER SERVER other RENAME TO loopback"),
    ] {
        owner.run(damage);
        let failure = agent.fails_under("TABLE staff", "54000", "audit_unavailable");
        assert!(failure.message.contains("public.staff") && !format!("{failure:?}").contains("scribe"));
        assert_eq!(findings(&mut owner, "audit_link"), "loopback");
        owner.run(repair);
        agent.run("TABLE staff");
    }

    // The link of a restored copy leads to the original, which does not take its rows.
    server.admin().run("CREATE DATABASE copy OWNER owner");
    server.psql("postgres", "copy", &server.tool("pg_dump", &[]));
    server.login_to("bot", "copy").fails_under("TABLE staff", "54000", "audit_unavailable");
    assert_eq!(owner.run(READS).lines().count(), 2);
}

#[test]
fn an_agents_own_connection_or_old_snapshot_does_not_keep_a_read_out() {
    let Some((server, mut owner)) = linked() else { return };
    owner.run("ALTER ROLE bot PASSWORD 'own'");
    ask_for_password(&server, "template1 bot");
    let mut agent = server.agent();
    agent.run(&format!(
        "SELECT dblink_connect('loopback', 'host={} dbname=template1 user=bot password=own')",
        server.home().display()
    ));
    agent.expect("SELECT count(*) FROM staff", "4");
    agent.expect("SELECT dblink_get_connections()", "∅");
    assert!(agent.fails("SELECT dblink_connect('loopback')").message.contains("user mapping not found"));
    owner.expect(READS, "SELECT count(*) FROM staff");

    owner.run("SELECT agentmask.set_audit_link(NULL)");
    agent.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    owner.run("SELECT agentmask.set_audit_link('loopback')");
    agent.fails_under("TABLE staff", "54000", "audit_unavailable");
}

#[test]
fn a_server_that_cannot_serve_is_refused() {
    let Some((server, mut owner)) = linked() else { return };
    owner.rejects("SELECT agentmask.set_audit_link('missing')", "server missing does not exist");
    owner.rejects(
        "ALTER SERVER loopback OPTIONS (SET dbname 'template1'); SELECT agentmask.set_audit_link('loopback')",
        "another database",
    );
    owner.rejects("GRANT scribe TO bot; SELECT agentmask.set_audit_link('loopback')", "agent bot");
    denied(&mut server.agent(), "SELECT agentmask.set_audit_link(NULL)");
    owner.expect("SELECT agentmask.status() ->> 'audit_link'", "loopback");
}
