//! The hash chain.

use crate::support::Server;

const VERIFY: &str = "SELECT ok, checked, first_bad_seq FROM agentmask.verify_audit()";
const HEAD: &str = "SELECT head FROM agentmask.verify_audit()";

/// Ten rows: two of the set-up, and eight of the agent's.
fn audited() -> Server {
    let server = Server::start();
    let mut bot = server.agent();
    bot.run(r#"SET agentmask.context = '{"a": [1.50, "\n"]}'"#);
    (0..7).for_each(|n| _ = bot.run(&format!("SELECT {n}, '\"\\\t\u{1}\u{7f}é' FROM pg_class LIMIT 1")));
    server.admin().run("SELECT agentmask.flush_audit()");
    server
}

#[test]
fn tampering_with_any_column_or_row_is_found() {
    let server = audited();
    let mut admin = server.admin();
    admin.expect(VERIFY, "t|10|∅");
    let edits = [
        "at = at + '1 us'",
        "role = 'x'",
        "login_role = 'x'",
        "policy = NULL",
        "policy_version = 0",
        "session_id = ''",
        "client_addr = '::1'",
        "application_name = NULL",
        "statement = statement || ' '",
        "outcome = 'denied'",
        "rule = ''",
        "sqlstate = ''",
        "tables = '{}'",
        "columns = '{NULL}'",
        "masked_columns = '{a}'",
        "rows = 2",
        "duration_ms = duration_ms + 0.001",
        "context = NULL",
        "hash = ''",
        "bytes = NULL",
        "bytes = bytes + 1",
        "parameters = '{}'",
        "claims = '{}'",
    ];
    let mut tamper =
        |sql: &str, found: &str| admin.expect(&format!("BEGIN; {sql}; {VERIFY}; ROLLBACK"), found);
    for edit in edits {
        tamper(&format!("UPDATE agentmask.audit SET {edit} WHERE seq = 5"), "f|10|5");
    }
    tamper("UPDATE agentmask.audit SET rows = rows", "t|10|∅");
    tamper("UPDATE agentmask.audit SET bytes = 0 WHERE seq = 2", "f|10|2");
    tamper("UPDATE agentmask.audit_names SET login_role = 'x' WHERE tables <> '{}'", "f|10|4");
    tamper("DELETE FROM agentmask.audit_names WHERE tables <> '{}'", "f|10|4");
    tamper("DELETE FROM agentmask.audit WHERE seq = 5", "f|9|6");
    tamper("DELETE FROM agentmask.audit WHERE seq = 1", "f|9|2");
    tamper(
        "UPDATE agentmask.audit SET seq = -seq WHERE seq IN (4, 5); UPDATE agentmask.audit SET seq = 9 + seq WHERE seq < 0",
        "f|10|4",
    );

    let head = admin.run(HEAD);
    admin.expect("SELECT hash FROM agentmask.audit WHERE seq = 10", &head);
    admin.run("DELETE FROM agentmask.audit WHERE seq = 10");
    assert_ne!(admin.run(HEAD), head);
}

#[test]
fn pruning_keeps_the_chain_checkable() {
    let server = audited();
    let mut admin = server.admin();
    admin.expect("SELECT agentmask.prune_audit('2000-01-01')", "0");
    admin.expect("SELECT agentmask.prune_audit(at) FROM agentmask.audit WHERE seq = 6", "5");
    admin.run("SELECT agentmask.flush_audit()");
    admin.expect(VERIFY, "t|7|∅");
    admin.expect(&format!("BEGIN; DELETE FROM agentmask.audit WHERE seq = 6; {VERIFY}; ROLLBACK"), "f|6|7");
    admin.expect("SELECT tables FROM agentmask.audit_names", "{pg_catalog.pg_class}");
    admin.expect("SELECT agentmask.prune_audit('infinity')", "7");
    admin.expect("TABLE agentmask.audit_names", "");
    server.agent().run("SELECT 1");
    assert_eq!(admin.audit("seq, statement", "true"), "13|agentmask.prune_audit('infinity')\n14|SELECT 1");
    admin.expect(VERIFY, "t|2|∅");
}

#[test]
fn agents_can_neither_read_nor_write_it() {
    let server = audited();
    server.admin().run("GRANT pg_read_all_data, pg_write_all_data TO bot");
    let mut bot = server.agent();
    for table in ["audit", "audit_log", "audit_names", "audit_inbox", "audit_progress"] {
        bot.refused(&format!("TABLE agentmask.{table}"), "table_not_allowed");
        bot.refused(&format!("DELETE FROM agentmask.{table}"), "read_only");
    }
    bot.refused("TABLE agentmask.audit_pending", "function");
}
