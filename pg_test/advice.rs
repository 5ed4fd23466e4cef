//! Many clients show a model only an error's main message, so that must say what to do.

use crate::portable;
use crate::support::{Server, Session};

#[track_caller]
fn advises(agent: &mut Session, sql: &str, rule: &str, advice: &str) {
    let failure = agent.fails(sql);
    assert_eq!(failure.detail, format!("rule: {rule}"), "{sql}");
    assert!(failure.hint.contains(advice), "{sql}\n{failure:#?}");
    assert_eq!(failure.message.matches(&failure.hint).count(), 1, "{sql}\n{failure:#?}");
}

#[test]
fn refusals_limits_and_postgres_own_denials_carry_their_advice_once() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        r#"CREATE VIEW ungranted AS SELECT id FROM staff;
           CREATE FUNCTION peek() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN count(*) FROM secrets; END';
           SELECT agentmask.configure('{"max_rows": 2, "max_joins": 1, "rules": {"cross_join": "refuse"}}')"#,
    );
    for (sql, rule, advice) in [
        ("TABLE secrets", "table_not_allowed", "describe_tables()"),
        ("SELECT peek()", "table_not_allowed", "describe_tables()"),
        ("TABLE ungranted", "privilege", "describe_tables()"),
        ("DELETE FROM staff", "read_only", "Use SELECT"),
        ("SELECT FROM staff FOR UPDATE", "row_lock", "Remove FOR UPDATE"),
        ("VACUUM", "statement", "Agents can use SELECT"),
        ("SELECT agentmask.status()", "function", "limits()"),
        ("SELECT agentmask.log_event('', '{}')", "bad_argument", "For example"),
        ("SELECT id FROM staff", "max_rows", "Add LIMIT 2"),
        ("SELECT FROM staff a JOIN staff b USING (id) JOIN staff c USING (id)", "max_joins", "Join fewer"),
        ("SELECT FROM staff a, staff b", "cross_join", " "),
    ] {
        advises(&mut bot, sql, rule, advice);
    }
    bot.run("SET statement_timeout = 200");
    advises(&mut bot, "SELECT count(*) FROM (SELECT generate_series(1, 1e12)) s", "timeout_ms", "200 ms");
}

#[test]
fn validate_keeps_the_message_and_the_fix_apart() {
    let server = Server::with_staff();
    server.admin().run(r#"SELECT agentmask.configure('{"rules": {"select_star": "refuse"}}')"#);
    let findings = |sql| {
        format!(
            "SELECT f ->> 'rule', strpos(f ->> 'message', f ->> 'fix') FROM jsonb_array_elements(
                 agentmask.validate('{sql}') -> 'findings') f WHERE f ->> 'severity' = 'error'"
        )
    };
    server.agent().expect(&findings("SELECT id FROM secrets"), "table_not_allowed|0");
    server.agent().expect(&findings("TABLE staff"), "select_star|0");
}

#[test]
fn the_portable_edition_advises_too() {
    let (server, mut owner) = portable::with_staff();
    let mut bot = server.agent();
    advises(&mut bot, "SELECT agentmask.validate('SELECT 1')", "unsupported", "EXPLAIN");
    advises(&mut bot, "SELECT agentmask.log_event('', '{}')", "bad_argument", "For example");
    owner.run("SELECT agentmask.add_agent('bot', '2000-01-01')");
    advises(&mut bot, "TABLE staff", "expired", "ask an administrator");
}
