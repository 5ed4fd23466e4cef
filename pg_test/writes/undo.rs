//! `undo`.

use super::{HISTORY, UNDO_LAST, contents, desk};
use crate::support::Session;

/// Makes a write, which must change something, and undoes it.
#[track_caller]
fn round_trip(admin: &mut Session, bot: &mut Session, write: &str, rows: &str) {
    let before = contents(admin);
    bot.run(write);
    assert_ne!(contents(admin), before, "{write}");
    admin.expect(UNDO_LAST, rows);
    assert_eq!(contents(admin), before, "{write}");
}

#[test]
fn it_puts_back_cascades_and_what_triggers_did() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(HISTORY);
    admin.run(
        "ALTER TABLE tickets ADD parent int REFERENCES tickets ON DELETE CASCADE ON UPDATE CASCADE;
         UPDATE tickets SET parent = CASE id WHEN 1 THEN 2 WHEN 2 THEN 1 END;
         CREATE TABLE watchers (ticket int REFERENCES tickets ON DELETE SET NULL ON UPDATE CASCADE); INSERT INTO watchers VALUES (3), (3);
         SELECT agentmask.allow_writes('tickets', '{insert,update,delete}', '{id,status,note}');",
    );
    round_trip(&mut admin, &mut bot, "DELETE FROM tickets WHERE id = 1", "7");
    round_trip(&mut admin, &mut bot, "UPDATE tickets SET id = 30 WHERE id = 3", "4");
    round_trip(
        &mut admin,
        &mut bot,
        "DELETE FROM tickets WHERE id = 3; INSERT INTO tickets (id) VALUES (3); UPDATE tickets SET note = 'x' WHERE id = 3",
        "7",
    );
    admin.refused("SELECT agentmask.undo(1)", "already_undone");
}

#[test]
fn values_of_any_type_come_back_whatever_the_settings() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        r#"CREATE TYPE pair AS (a int, b text); CREATE DOMAIN short AS varchar(3);
           CREATE TABLE "Odd %s" (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int, f float8, j json, b jsonb, t timestamptz,
               i interval, a int[], y bytea, p pair, g point, r regclass, c char(4), s short, ok boolean, "it's" text,
               twice int GENERATED ALWAYS AS (id * 2) STORED);
           INSERT INTO "Odd %s" (f, j, b, t, i, a, y, p, g, r, c, s, ok, "it's")
           VALUES (0.1::float8 + 0.2, '{"a":  1, "a": 2}', 'null', '2001-02-03 04:05:06.7+01', '-1 day +2 hours', '[0:1]={1,NULL}', '\x00ff',
                   '(,)', '(1,2)', 'tickets', 'a', 'abc', true, (SELECT string_agg(md5(n::text), '''\') FROM generate_series(1, 500) n));
           SELECT agentmask.allow_table('"Odd %s"', '{id,n}'), agentmask.allow_writes('"Odd %s"', '{insert,update,delete}', '{n}');"#,
    );
    bot.run("SET DateStyle = 'German'; SET extra_float_digits = -5; SET IntervalStyle = sql_standard; SET TimeZone = 'Asia/Tokyo'; SET bytea_output = escape");
    admin.run("SET DateStyle = 'SQL, DMY'; SET array_nulls = off; SET standard_conforming_strings = off");
    for write in
        [r#"DELETE FROM "Odd %s""#, r#"UPDATE "Odd %s" SET n = 1"#, r#"INSERT INTO "Odd %s" (n) VALUES (1)"#]
    {
        round_trip(&mut admin, &mut bot, write, "1");
    }
}

#[test]
fn partitions_are_recorded_when_rows_are_routed_and_moved() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE TABLE events (id int, kind text, mail text, PRIMARY KEY (id, kind)) PARTITION BY LIST (kind);
         CREATE TABLE events_a PARTITION OF events FOR VALUES IN ('a');
         CREATE TABLE events_b (mail text, gone int, kind text NOT NULL, id int NOT NULL); ALTER TABLE events_b DROP gone;
         ALTER TABLE events ATTACH PARTITION events_b FOR VALUES IN ('b');
         CREATE TABLE marks (id int, kind text, FOREIGN KEY (id, kind) REFERENCES events ON UPDATE CASCADE ON DELETE CASCADE) PARTITION BY LIST (kind);
         CREATE TABLE marks_a PARTITION OF marks FOR VALUES IN ('a'); CREATE TABLE marks_b PARTITION OF marks FOR VALUES IN ('b');
         INSERT INTO events VALUES (1, 'a', 'one@secret.test'), (2, 'b', 'two@secret.test'); INSERT INTO marks VALUES (1, 'a');
         SELECT agentmask.allow_table('events', '{id,kind}'), agentmask.mask_column('events', 'mail', 'token'),
                agentmask.mask_column('events_b', 'mail', 'redact', '{\"value\": \"none\"}');
         SELECT agentmask.allow_writes('events', '{insert,update,delete}', '{id,kind}');",
    );
    round_trip(&mut admin, &mut bot, "INSERT INTO events (id, kind) VALUES (3, 'a'), (4, 'b')", "2");
    round_trip(
        &mut admin,
        &mut bot,
        "MERGE INTO events e USING (VALUES (1), (6)) s(id) ON e.id = s.id WHEN MATCHED THEN UPDATE SET id = 9 WHEN NOT MATCHED THEN INSERT (id, kind) VALUES (s.id, 'b')",
        "3",
    );
    bot.refused("UPDATE events SET kind = 'a' WHERE kind = 'b' RETURNING mail", "write");
    round_trip(
        &mut admin,
        &mut bot,
        "INSERT INTO events (id, kind) VALUES (2, 'b') ON CONFLICT (id, kind) DO UPDATE SET id = 5",
        "1",
    );
    round_trip(
        &mut admin,
        &mut bot,
        "MERGE INTO events e USING (VALUES (1), (7)) s(id) ON e.id = s.id WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (id, kind) VALUES (s.id, 'b')",
        "3",
    );
    bot.expect("INSERT INTO events (id, kind) VALUES (2, 'b') ON CONFLICT (id, kind) DO UPDATE SET id = 2 RETURNING mail", "none");
    bot.refused("DELETE FROM events_a", "read_only");
    admin.run("SELECT agentmask.mask_column('events_b', 'mail', 'token')");
    round_trip(&mut admin, &mut bot, "UPDATE events SET kind = 'b' WHERE kind = 'a'", "4");
    bot.run("INSERT INTO events (id, kind) VALUES (8, 'b')");
    admin.run("INSERT INTO marks VALUES (8, 'b')");
    admin.refused(UNDO_LAST, "changed_since");
}

#[test]
fn it_refuses_all_of_a_change_and_names_the_row_that_is_in_the_way() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE TABLE labels (name text PRIMARY KEY); INSERT INTO labels VALUES ('open'), ('closed');
         ALTER TABLE tickets ADD FOREIGN KEY (status) REFERENCES labels, ADD CONSTRAINT once UNIQUE (mail) DEFERRABLE",
    );
    for (write, since, named) in [
        (
            "UPDATE tickets SET note = 'x'",
            "UPDATE tickets SET pay = 1 WHERE id = 1",
            "row (id = 1) of public.tickets has been changed",
        ),
        (
            "UPDATE tickets SET note = 'y'",
            "DELETE FROM tickets WHERE id = 2",
            "row (id = 2) of public.tickets has been changed or deleted",
        ),
        (
            "INSERT INTO tickets (note) VALUES ('z')",
            "INSERT INTO replies VALUES (9, 4)",
            "row (id = 4) of public.tickets is now referred to",
        ),
        (
            "UPDATE tickets SET status = 'closed'",
            "DELETE FROM labels WHERE name = 'open'",
            "a row of public.labels that is gone",
        ),
        (
            "DELETE FROM tickets WHERE id = 3",
            "INSERT INTO tickets VALUES (3, 'closed')",
            "row (id = 3) of public.tickets no longer fits",
        ),
        (
            "DELETE FROM tickets WHERE id = 1",
            "UPDATE tickets SET mail = 'ann@secret.test' WHERE id = 3",
            "unique constraint once",
        ),
        ("DELETE FROM tickets WHERE id = 3", "ALTER TABLE tickets RENAME pay TO wage", "had column pay"),
        ("DELETE FROM tickets WHERE id = 4", "DROP TABLE replies", "a table that was dropped"),
    ] {
        bot.run(write);
        admin.run(since);
        let before = contents(&mut admin);
        let refusal = admin.refused(UNDO_LAST, "changed_since");
        assert!(refusal.message.contains(named), "{write}\n{refusal:#?}");
        assert_eq!(contents(&mut admin), before);
    }
    admin.fails_under(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {UNDO_LAST}"), "55000", "isolation");
}

#[test]
fn it_outlives_an_added_column_and_runs_a_tables_code_as_its_owner() {
    let (server, mut admin, mut bot) = desk();
    bot.run("DELETE FROM tickets WHERE id = 2; UPDATE tickets SET note = 'x' WHERE id = 3");
    admin.run(
        "CREATE ROLE keeper; CREATE ROLE ops LOGIN; CREATE ROLE clerk LOGIN; SELECT agentmask.add_admin('ops');
         ALTER TABLE tickets ADD size int NOT NULL DEFAULT 7, ADD restored_by text; ALTER TABLE tickets ALTER restored_by SET DEFAULT current_user;
         ALTER TABLE tickets OWNER TO keeper; ALTER TABLE tickets ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
         ALTER TABLE tickets RENAME TO cases",
    );
    assert_eq!(server.login("clerk").fails("SELECT agentmask.undo(1)").code, "42501");
    let mut ops = server.login("ops");
    ops.refused("SELECT agentmask._as_owner('replies'::regclass, 'SELECT 1')", "function");
    ops.expect(UNDO_LAST, "3");
    admin.expect(
        "SELECT id, note, mail, size, restored_by FROM cases WHERE id > 1 ORDER BY id",
        "2|∅|bob@secret.test|7|keeper\n3|∅|cy@secret.test|7|∅",
    );
    assert_eq!(
        admin.audit("role, statement, tables", "outcome = 'admin' AND change_id = 1"),
        "ops|agentmask.undo('1')|{public.cases,public.replies}"
    );
}

#[test]
fn a_trigger_that_would_fire_again_stops_it() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(HISTORY);
    bot.run("DELETE FROM tickets WHERE id = 3");
    admin.run("ALTER TABLE tickets ENABLE ALWAYS TRIGGER keep");
    assert!(admin.refused(UNDO_LAST, "unsupported").message.contains("keep"));
    admin.rejects("SELECT agentmask.allow_writes('tickets', '{delete}')", "would fire again");
    admin.run("ALTER TABLE tickets ENABLE TRIGGER keep");
    admin.expect(UNDO_LAST, "2");
}
