//! Administration in the table, and reads in the server log.

use super::{findings, with_staff};

#[test]
fn administration_is_chained_when_it_commits() {
    let (server, mut owner) = with_staff();
    owner.run("BEGIN; SELECT agentmask.allow_table('secrets'); ROLLBACK");
    owner.run(r#"SET agentmask.context = '{"ticket": 7}'; SELECT agentmask.token_for('staff', 'mail', 'real@value')"#);
    owner.expect(
        "SELECT split_part(statement, '(', 1), role, context FROM agentmask.audit ORDER BY seq",
        "agentmask.set_key|owner|∅\nagentmask.add_agent|owner|∅\nagentmask.allow_table|owner|∅\n\
         agentmask.token_for|owner|{\"ticket\": 7}",
    );
    assert!(!server.log().contains("real@value"));

    owner.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT agentmask.create_policy('a')");
    server.login("owner").run("SELECT agentmask.rotate_key()");
    owner.expect("COMMIT; SELECT agentmask.status() ->> 'audit_backlog_rows'", "1");
    owner.run("SELECT agentmask.flush_audit()");
    owner.expect("SELECT ok, checked FROM agentmask.verify_audit()", "t|6");
}

#[test]
fn a_read_reaches_the_server_log_through_a_rollback() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    agent.run(r"SET agentmask.context = E'not\njson'; BEGIN READ ONLY");
    let query = "SELECT (SELECT mail FROM staff WHERE id = n) FROM generate_series(1, 3) n";
    agent.run(query);
    agent.run("ROLLBACK");
    let log = server.log();
    let line = r#"LOG:  agentmask read: {"agent": "bot", "table": "public.staff", "policy": "default", "context": {"text": "not\njson"}"#;
    assert_eq!(log.matches(line).count(), 1, "{log}");
    assert!(log.contains(&format!("STATEMENT:  {query}")), "{log}");

    assert_eq!(findings(&mut owner, "statements_not_logged"), "bot");
    server.admin().run(&owner.run("SELECT fix FROM agentmask.doctor() WHERE code = 'statements_not_logged'"));
    assert_eq!(findings(&mut owner, "statements_not_logged"), "");
    server.agent().run("SELECT id FROM public.staff");
    assert!(server.log().contains("statement: SELECT id FROM public.staff"));
}

#[test]
fn an_event_goes_to_the_log_and_if_it_commits_to_the_table() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    agent.run("BEGIN READ ONLY; SELECT agentmask.log_event('undone', NULL); ROLLBACK");
    agent.run("SELECT agentmask.log_event('kept', '[1]')");
    agent.rejects("SELECT agentmask.log_event('', '1')", "kind");
    owner.rejects("SELECT agentmask.log_event('a', '1')", "for agents");
    assert!(server.log().contains(r#"agentmask event: {"kind": "undone""#));
    assert_eq!(owner.audit("role, statement, context -> 'payload'", "outcome = 'event'"), "bot|kept|[1]");
}

#[test]
fn a_call_during_a_restore_is_chained_after_the_dumps_rows() {
    let (server, mut owner) = with_staff();
    let dumped = "SELECT * FROM agentmask.audit WHERE seq <= 3 ORDER BY seq";
    server.admin().run("CREATE DATABASE copy OWNER owner");
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    server.tool("pg_restore", &["-e", "--section=pre-data", "-d", "copy", "dump"]);
    let mut copy = server.login_to("postgres", "copy");
    copy.run("SELECT agentmask.suggest(); SELECT agentmask.flush_audit()");
    server.tool("pg_restore", &["-e", "--section=data", "--section=post-data", "-d", "copy", "dump"]);
    assert_eq!(copy.audit("seq", "statement ~ 'suggest'"), "4");
    copy.expect(dumped, &owner.run(dumped));
    copy.expect("SELECT ok, checked FROM agentmask.verify_audit()", "t|4");
}

#[test]
fn a_read_only_suggestion_goes_to_the_server_log() {
    let (server, mut owner) = with_staff();
    owner.expect("BEGIN READ ONLY; SELECT count(*) FROM agentmask.suggest(); COMMIT", "6");
    assert!(
        server
            .log()
            .contains(r#"agentmask admin: {"role": "owner", "statement": "agentmask.suggest('public')""#)
    );
}

#[test]
fn a_context_is_json_exactly_when_the_server_takes_it() {
    let (_server, mut owner) = with_staff();
    for text in [
        r#" {"a": [1, -2.5e3, true, null, {}], "s\"v": "\u00e9\ud83d\ude00\n", "": []} "#,
        r#""text""#,
        "12",
        "s",
        "v",
        "[v]",
        "01",
        "1 2",
        "[1,]",
        r#"{1: 2}"#,
        r#"{"a": 1"#,
        r#""a" "b""#,
        r#""\u0000""#,
        r#""\ud83d""#,
        r#""\x""#,
        "\"a\nb\"",
        "tru e",
        "1e999999",
    ] {
        let valid = if owner.attempt(&format!("SELECT '{text}'::jsonb")).is_ok() { "t" } else { "f" };
        owner.expect(&format!("SELECT agentmask._is_json('{text}')"), valid);
    }
}

#[test]
fn the_quick_and_the_full_check_write_the_same_line() {
    let (server, mut owner) = with_staff();
    server.agent().run("TABLE staff");
    owner.run("CREATE TABLE interns () INHERITS (staff)");
    server.agent().run("TABLE staff");
    let line = r#"agentmask read: {"agent": "bot", "table": "public.staff", "policy": "default", "context": null, "login_role": "bot"}"#;
    assert_eq!(server.log().matches(line).count(), 2, "{}", server.log());
}
