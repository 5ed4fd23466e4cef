//! How names lead to the masked views, and what the views say of themselves.

use super::{denied, findings, with_staff};
use crate::support::token;

const MAIL: &str = "SELECT mail FROM staff WHERE id = 1";

#[test]
fn set_role_finds_the_views_of_that_role() {
    let (server, mut owner) = with_staff();
    owner.run(
        r#"CREATE ROLE "Pay roll"; SELECT agentmask.create_policy('pay'); SELECT agentmask.add_agent('"Pay roll"', policy => 'pay');
           SELECT agentmask.allow_table('staff', '{mail,id}', 'pay'); CREATE ROLE pool LOGIN NOINHERIT IN ROLE bot, "Pay roll""#,
    );
    let (mut pool, ann) = (server.login("pool"), token("TOK", "ann@corp.test"));
    pool.expect(&format!("SET ROLE bot; PREPARE q AS {MAIL}; EXECUTE q"), &ann);
    pool.expect("SELECT count(*) FROM agentmask.describe('staff')", "4");
    pool.expect(r#"SET ROLE "Pay roll"; EXECUTE q"#, "ann@corp.test");
    denied(&mut pool, "TABLE bot.staff");
    owner.run(r#"SELECT agentmask.add_agent('"Pay roll"')"#);
    pool.expect("EXECUTE q", &ann);
    denied(&mut pool, "RESET ROLE; EXECUTE q");
    assert_eq!(owner.notices(), [""; 0]);
    owner.rejects("SELECT agentmask.allow_table('bot.staff')", "belongs to agentmask");

    owner.run(r#"ALTER ROLE "Pay roll" RENAME TO clerk; SELECT agentmask.refresh()"#);
    pool.expect(&format!("SET ROLE clerk; {MAIL}"), &ann);
    owner.run("SELECT agentmask.remove_agent('clerk'); DROP ROLE clerk");
    owner.expect(
        "SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_|agentmask|information)' ORDER BY 1",
        "bot\npublic",
    );
}

#[test]
fn a_schema_that_has_the_agents_name_already_is_left_alone() {
    let (server, mut owner) = with_staff();
    owner.run(
        "CREATE ROLE hr LOGIN; CREATE SCHEMA hr; CREATE TABLE hr.staff (); SELECT agentmask.add_agent('hr')",
    );
    server.login("hr").expect(MAIL, &token("TOK", "ann@corp.test"));
    assert_eq!(findings(&mut owner, "schema_taken"), "hr");
    owner.expect("SELECT agentmask.remove_agent('hr'); SELECT count(*) FROM hr.staff", "\n0");
}

#[test]
fn an_installers_own_path_does_not_replace_the_servers() {
    let server = super::host();
    server.restart_with("search_path = '\"$user\", public, extensions'");
    server.admin().run("ALTER ROLE owner SET search_path = public");
    let mut owner = super::install(&server, "postgres");
    owner.run(crate::support::STAFF);
    server.agent().expect(
        &format!("SHOW search_path; {MAIL}"),
        &format!("\"$user\", public, extensions\n{}", token("TOK", "ann@corp.test")),
    );
    assert_eq!(findings(&mut owner, "search_path"), "");
}

#[test]
fn comments_carry_over() {
    let (server, mut owner) = with_staff();
    owner.run(
        "COMMENT ON TABLE secrets IS 'it''s kept'; COMMENT ON COLUMN secrets.body IS 'the text'; SELECT agentmask.allow_table('secrets')",
    );
    let comments =
        "SELECT obj_description(v), col_description(v, 2) FROM unnest('{secrets,bot.secrets}'::regclass[]) v";
    let mut agent = server.agent();
    agent.expect(comments, "it's kept|the text\nit's kept|the text");
    agent.run("BEGIN; TABLE secrets");
    owner.run("SET lock_timeout = 1; COMMENT ON TABLE secrets IS NULL; SELECT agentmask.refresh()");
    agent.expect(comments, "∅|the text\n∅|the text");
}

#[test]
fn agents_schemas_stay_within_the_lock_table() {
    let (server, _) = with_staff();
    server.restart_with("max_locks_per_transaction = 10\nmax_connections = 8");
    let mut owner = server.login("owner");
    owner.run("CREATE ROLE late LOGIN; CREATE ROLE pooled; CREATE ROLE pool IN ROLE pooled");
    owner.run("SELECT agentmask.add_agent('late'), agentmask.add_agent('pooled')");
    assert_eq!(findings(&mut owner, "schema_missing"), "");
    for n in 0..6 {
        owner.run(&format!("CREATE TABLE t{n} (); SELECT agentmask.allow_table('t{n}')"));
    }
    assert_eq!(findings(&mut owner, "schema_missing"), "late");
    server.login("late").expect(MAIL, &token("TOK", "ann@corp.test"));
}

#[test]
fn what_a_view_cannot_do_has_another_way() {
    let (server, _) = with_staff();
    let (mut agent, ann) = (server.agent(), token("TOK", "ann@corp.test"));
    assert_eq!(agent.copy_out("COPY staff TO STDOUT").unwrap_err().code, "42809");
    assert!(
        agent.copy_out("COPY (TABLE staff) TO STDOUT").unwrap().starts_with(&format!("1\t1\t{ann}\t0\n"))
    );
    assert_eq!(agent.fails(&format!("{MAIL} GROUP BY id")).code, "42803");
    agent.expect(&format!("{MAIL} GROUP BY id, mail"), &ann);
    assert_eq!(server.psql("bot", "postgres", r"\dv"), "agentmask:default|staff|view|owner\n");
}
