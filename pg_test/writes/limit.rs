//! `max_changed_rows`.

use super::{HISTORY, STATUSES, contents, desk};

#[test]
fn it_counts_the_whole_transaction_and_past_it_nothing_changes() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(r#"SELECT agentmask.configure('{"max_changed_rows": 2}')"#);
    let before = contents(&mut admin);
    let one = |id: u32| format!("UPDATE tickets SET status = 'closed' WHERE id = {id}");
    for sql in [
        "UPDATE tickets SET status = 'closed'".into(),
        "DELETE FROM tickets WHERE id = 1".into(),
        format!("WITH a AS ({}), b AS ({}) {}", one(1), one(2), one(3)),
        format!("BEGIN; {}; SAVEPOINT a; {}; RELEASE a; {}", one(1), one(2), one(3)),
        format!("BEGIN; {}; SAVEPOINT a; {}; ROLLBACK TO a; {}", one(1), one(2), one(3)),
    ] {
        bot.fails_under(&sql, "54000", "max_changed_rows");
        bot.run("ROLLBACK");
    }
    bot.fails_under(
        &format!("BEGIN; {}; SAVEPOINT a; DELETE FROM tickets", one(3)),
        "54000",
        "max_changed_rows",
    );
    bot.fails_under("ROLLBACK TO a; COMMIT", "54000", "max_changed_rows");
    assert_eq!(contents(&mut admin), before);
    admin.expect("SELECT count(*) FROM agentmask.changes", "0");

    bot.run(&format!("{}; {}", one(1), one(2)));
    bot.run(&one(3));
    admin.expect(STATUSES, "closed,closed,closed");
}

#[test]
fn triggers_rows_count_even_if_they_are_deferred_or_catch_the_error() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(HISTORY);
    admin.run(r#"SELECT agentmask.configure('{"max_changed_rows": 3}')"#);
    bot.fails_under("UPDATE tickets SET note = 'x' WHERE id < 3", "54000", "max_changed_rows");
    admin.run(
        "CREATE FUNCTION flood() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO history (old_mail) VALUES ('a'), ('b'); RETURN NULL; EXCEPTION WHEN OTHERS THEN RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER flood AFTER UPDATE ON tickets INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION flood()",
    );
    bot.fails_under("UPDATE tickets SET note = 'x' WHERE id = 1", "54000", "max_changed_rows");
    admin.expect("SELECT count(note), (SELECT count(*) FROM history) FROM tickets", "0|0");
}

#[test]
fn returning_is_never_cut_short() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(r#"SELECT agentmask.configure('{"max_rows": 1, "on_max_rows": "truncate"}')"#);
    bot.fails_under("UPDATE tickets SET status = 'closed' RETURNING id", "54000", "max_rows");
    admin.expect(STATUSES, "open,open,open");
}

#[test]
fn a_suspended_agent_cannot_commit() {
    let (_server, mut admin, mut bot) = desk();
    bot.run("BEGIN; DELETE FROM tickets WHERE id = 3");
    admin.run("SELECT agentmask.suspend_agent('bot')");
    bot.refused("COMMIT", "suspended");
    admin.expect(STATUSES, "open,open,open");
}
