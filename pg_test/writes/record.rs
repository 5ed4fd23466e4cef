//! The view `changes` and the audit: through rollbacks, concurrent writers, crashes, dumps and prunes.

use super::{HISTORY, UNDO_LAST, contents, desk};
use crate::support::{Server, eventually};
use std::process::Command;

#[test]
fn the_audit_has_the_rows_the_id_and_the_outcome() {
    let (_server, mut admin, mut bot) = desk();
    bot.run("UPDATE tickets SET note = 'a' WHERE id < 3");
    bot.run("BEGIN; DELETE FROM tickets WHERE id = 1 RETURNING mail; ROLLBACK");
    bot.run("BEGIN; INSERT INTO tickets (note) VALUES ('b'); SAVEPOINT s; DELETE FROM tickets WHERE id = 3; ROLLBACK TO s; COMMIT");
    bot.run("DELETE FROM tickets WHERE id = 99");
    bot.fails("UPDATE tickets SET status = nullif(id, 3)::text WHERE id IN (3, 1)");
    bot.client.query("UPDATE tickets SET note = $1 WHERE id = 3 RETURNING id", &[&"c"]).unwrap();
    admin.expect(UNDO_LAST, "1");
    assert_eq!(
        admin.audit(
            "left(statement, 6), outcome, rows, changed_rows, change_id, committed",
            "changed_rows IS NOT NULL"
        ),
        "UPDATE|allowed|0|2|1|t\nDELETE|masked|1|3|2|f\nDELETE|allowed|0|1|3|f\nINSERT|allowed|0|1|3|t\n\
         DELETE|allowed|0|0|∅|∅\nUPDATE|error|0|1|5|f\nUPDATE|allowed|1|1|6|t\nagentm|admin|∅|1|6|t"
    );
    assert_eq!(admin.audit("columns", "change_id = 1"), "{public.tickets.id,public.tickets.note}");
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    admin.run("UPDATE agentmask.audit_log SET committed = false WHERE change_id = 1");
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "f");
    admin.expect(
        "SELECT change_id, role, table_name, operation, before ->> 'mail', after ->> 'note', undone_at IS NULL
         FROM agentmask.changes ORDER BY change_id, step",
        "1|bot|tickets|update|ann@secret.test|a|t\n1|bot|tickets|update|bob@secret.test|a|t\n\
         3|bot|tickets|insert|∅|b|t\n6|bot|tickets|update|cy@secret.test|c|f",
    );
}

#[test]
fn a_deferred_triggers_rows_belong_to_the_write() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(HISTORY);
    admin.run("DROP TRIGGER keep ON tickets; CREATE CONSTRAINT TRIGGER keep AFTER UPDATE ON tickets INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION keep()");
    bot.run("UPDATE tickets SET note = 'a' WHERE id = 1");
    bot.client.execute("UPDATE tickets SET note = 'b' WHERE id = $1", &[&1]).unwrap();
    bot.run("BEGIN; UPDATE tickets SET note = 'c' WHERE id = 1; COMMIT");
    assert_eq!(
        admin.audit("left(statement, 6), changed_rows, committed", "role = 'bot'"),
        "UPDATE|2|t\nUPDATE|2|t\nBEGIN|∅|∅\nUPDATE|2|t\nCOMMIT|∅|∅"
    );
}

#[test]
fn a_writer_that_waited_records_the_row_that_it_replaced() {
    let (server, mut admin, mut first) = desk();
    first.run("BEGIN; UPDATE tickets SET note = 'first' WHERE id = 1");
    let mut second = server.agent();
    let waiting = std::thread::spawn(move || {
        second.run("UPDATE tickets SET note = note || ' second' WHERE id = 1 RETURNING note")
    });
    eventually("the wait", || admin.run("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1");
    first.run("COMMIT");
    assert_eq!(waiting.join().unwrap(), "first second");
    admin.expect("SELECT before ->> 'note' FROM agentmask.changes ORDER BY change_id", "∅\nfirst");
}

#[test]
fn after_concurrent_writers_and_a_kill_the_record_matches_the_table() {
    let (server, mut admin, mut open) = desk();
    admin.run("UPDATE tickets SET note = '0'");
    let before = contents(&mut admin);
    let pid = open.run("BEGIN; DELETE FROM tickets WHERE id = 3; SELECT pg_backend_pid()");
    let writers: Vec<_> = (0..3)
        .map(|_| {
            let mut bot = server.agent();
            let write = "UPDATE tickets SET note = (note::int + 1)::text WHERE id = 1";
            std::thread::spawn(move || (0..1_000_000).take_while(|_| bot.attempt(write).is_ok()).count())
        })
        .collect();
    eventually("load", || admin.run("SELECT count(*) > 60 FROM agentmask.changes") == "t");
    assert!(Command::new("sh").args(["-c", &format!("kill -9 {pid}")]).status().unwrap().success());
    let answered: usize = writers.into_iter().map(|writer| writer.join().unwrap()).sum();
    eventually("recovery", || server.log().matches("ready to accept connections").count() > 1);

    let mut admin = server.admin();
    let total: usize = admin.run("SELECT note FROM tickets WHERE id = 1").parse().unwrap();
    assert!(total >= answered);
    admin.expect("SELECT count(*) FROM agentmask.changes", &total.to_string());
    assert_eq!(
        admin.audit("outcome, changed_rows, committed", "statement LIKE 'DELETE%'"),
        "interrupted|1|∅"
    );
    admin.expect("SELECT count(*) FROM agentmask.changes WHERE change_id NOT IN (SELECT change_id FROM agentmask.audit WHERE change_id > 0)", "0");
    admin.run("SELECT agentmask.undo(change_id) FROM (SELECT change_id FROM agentmask.changes ORDER BY (after ->> 'note')::int DESC) c");
    assert_eq!(contents(&mut admin), before);
}

#[test]
fn rules_and_record_survive_a_dump() {
    let (server, mut admin, mut bot) = desk();
    admin.run("ALTER TABLE tickets DROP priority, DROP pay; ALTER TABLE tickets RENAME note TO remark");
    let before = contents(&mut admin);
    bot.run("DELETE FROM tickets WHERE id = 1");
    let copy = Server::bare("shared_preload_libraries = 'agentmask'");
    copy.admin().run("CREATE ROLE bot LOGIN");
    copy.psql("postgres", "postgres", &server.tool("pg_dump", &[]));
    let mut admin = copy.admin();
    copy.agent().run("UPDATE tickets SET remark = 'x' WHERE id = 2");
    admin.expect("SELECT agentmask.undo(2), agentmask.undo(1)", "1|3");
    assert_eq!(contents(&mut admin), before);
    admin.run("SELECT agentmask.deny_writes('tickets')");
    admin.expect("SELECT has_any_column_privilege('bot', 'tickets', 'UPDATE') OR has_table_privilege('bot', 'tickets', 'DELETE')", "f");
}

#[test]
fn the_record_is_pruned_with_the_audit() {
    let (_server, mut admin, mut bot) = desk();
    bot.run("DELETE FROM tickets WHERE id = 1");
    let between = admin.run("SELECT clock_timestamp()");
    bot.run("DELETE FROM tickets WHERE id = 3");
    admin.run(&format!("SELECT agentmask.flush_audit(); SELECT agentmask.prune_audit('{between}')"));
    admin.expect("SELECT change_id FROM agentmask.changes", "2");
    admin.rejects("SELECT agentmask.undo(1)", "is not in agentmask.changes");
    admin.run("SELECT agentmask.set_audit_retention('1 second')");
    eventually("the worker's prune", || admin.run("SELECT count(*) FROM agentmask.changes") == "0");
}
