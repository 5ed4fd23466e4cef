//! Each form of write works, or is refused with the reason.

use super::{HISTORY, STATUSES, contents, desk};
use crate::support::{Server, token};

#[test]
fn read_only_is_the_default_whatever_has_been_granted() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("GRANT pg_write_all_data, pg_read_all_data TO bot; CREATE TABLE other (id int PRIMARY KEY)");
    bot.refused("UPDATE staff SET dept = 9", "read_only");
    admin.run(
        "SELECT agentmask.allow_table('other', '{id}'), agentmask.allow_writes('other', '{insert}', '{id}')",
    );
    bot.run("INSERT INTO other VALUES (1)");
    assert!(bot.refused("UPDATE staff SET dept = 9", "read_only").message.contains("public.staff"));
    bot.refused("DELETE FROM secrets", "table_not_allowed");
    bot.refused("DELETE FROM agentmask.change_log", "table_not_allowed");
    bot.refused("WITH w AS (DELETE FROM staff) INSERT INTO other VALUES (2)", "read_only");
    bot.refused("UPDATE pg_class SET relname = relname", "read_only");
    bot.refused("DELETE FROM other", "write");
    bot.refused("INSERT INTO other VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 2", "write");
    bot.refused("INSERT INTO other SELECT id + 10 FROM staff FOR UPDATE", "row_lock");
    for sql in ["TRUNCATE other", "COPY other FROM STDIN", "ALTER TABLE other ADD x int", "LOCK other"] {
        bot.refused(sql, "statement");
    }
    bot.run("PREPARE p AS INSERT INTO other VALUES (5); EXPLAIN EXECUTE p");
    admin.run("SELECT agentmask.deny_writes('other')");
    bot.refused("EXECUTE p", "read_only");
    admin.expect("TABLE other", "1");
}

#[test]
fn insert_update_and_delete() {
    let (_server, mut admin, mut bot) = desk();
    let ann = token("TOK", "ann@secret.test");
    bot.expect(
        "UPDATE tickets SET status = 'closed' WHERE id = 1 RETURNING id, status, mail, pay",
        &format!("1|closed|{ann}|0"),
    );
    bot.expect(&format!("UPDATE tickets SET note = 'found' WHERE mail = '{ann}' RETURNING id"), "1");
    bot.expect("INSERT INTO tickets (note) VALUES ('a') RETURNING id, status, mail", "4|open|∅");
    bot.expect(
        "INSERT INTO tickets (status, note) VALUES (DEFAULT, 'b'), ('new', 'c') RETURNING id, status",
        "5|open\n6|new",
    );
    bot.expect(
        "INSERT INTO tickets (note) SELECT count(DISTINCT mail)::text FROM tickets RETURNING note",
        "3",
    );
    bot.run("UPDATE tickets t SET (status, note) = (SELECT 'pair', max(o.id)::text FROM tickets o WHERE o.mail = t.mail) WHERE id = 2");
    bot.expect(
        "DELETE FROM tickets t USING tickets o WHERE o.id = t.id + 1 AND o.id > 5 RETURNING t.id",
        "5\n6",
    );
    assert_eq!(
        bot.client.execute("UPDATE tickets SET status = $1 WHERE id = $2", &[&"bound", &3]).unwrap(),
        1
    );
    bot.run("PREPARE p(int) AS UPDATE tickets SET note = 'prepared' WHERE id = $1");
    for _ in 0..7 {
        bot.run("EXECUTE p(4)");
    }
    assert!(bot.run("EXPLAIN ANALYZE DELETE FROM tickets WHERE id = 7").contains("Delete on tickets"));
    bot.run("EXPLAIN DELETE FROM tickets");
    assert_eq!(
        bot.copy_out("COPY (UPDATE tickets SET note = note WHERE id = 1 RETURNING mail) TO STDOUT")
            .unwrap()
            .trim(),
        ann
    );
    admin.expect(
        "SELECT id, status, note, mail FROM tickets ORDER BY id",
        "1|closed|found|ann@secret.test\n2|pair|2|bob@secret.test\n3|bound|∅|cy@secret.test\n4|open|prepared|∅",
    );

    assert!(
        bot.refused("UPDATE tickets SET priority = 1", "write").message.contains("public.tickets.priority")
    );
    bot.refused("INSERT INTO tickets (id) VALUES (99)", "write");
    bot.refused("UPDATE tickets SET note = nextval('tickets_id_seq')::text", "function");
    bot.run("BEGIN; DECLARE c CURSOR FOR SELECT id FROM tickets; FETCH c");
    bot.refused("DELETE FROM tickets WHERE CURRENT OF c", "write");
}

#[test]
fn on_conflict_merge_and_writing_ctes() {
    let (server, mut admin, mut bot) = desk();
    admin.run("SELECT agentmask.allow_writes('tickets', '{insert,update,delete}', '{id,status,note}')");
    let (ann, bob) = (token("TOK", "ann@secret.test"), token("TOK", "bob@secret.test"));
    bot.expect(
        &format!(
            "INSERT INTO tickets (id, note) VALUES (1, 'x'), (2, 'y'), (9, 'z') ON CONFLICT (id)
             DO UPDATE SET note = excluded.note WHERE tickets.mail = '{ann}' RETURNING id, mail"
        ),
        &format!("1|{ann}\n9|∅"),
    );
    bot.expect("INSERT INTO tickets (id) VALUES (1), (DEFAULT) ON CONFLICT DO NOTHING RETURNING id", "4");
    bot.run(&format!(
        "MERGE INTO tickets t USING (SELECT id, mail FROM tickets UNION ALL SELECT 20, NULL) s ON s.mail = t.mail
         WHEN MATCHED AND t.mail = '{bob}' THEN DELETE
         WHEN MATCHED THEN UPDATE SET status = 'merged'
         WHEN NOT MATCHED AND s.id = 20 THEN INSERT (id) VALUES (s.id)"
    ));
    bot.expect(
        "WITH gone AS (DELETE FROM tickets WHERE id IN (3, 4) RETURNING id, mail),
              unread AS (UPDATE tickets SET status = 'cte' WHERE id = 9)
         SELECT id, mail FROM gone ORDER BY id",
        &format!("3|{}\n4|∅", token("TOK", "cy@secret.test")),
    );
    admin.expect("SELECT id, status, note FROM tickets ORDER BY id", "1|merged|x\n9|cte|z\n20|open|∅");
    admin.expect(
        "SELECT string_agg(n::text, ',' ORDER BY change_id) FROM (SELECT change_id, count(*) FROM agentmask.changes GROUP BY 1) c(change_id, n)",
        "2,1,5,3",
    );
    if server.version() >= 17 {
        bot.expect(
            &format!("MERGE INTO tickets t USING (VALUES (1)) s(id) ON t.mail = '{ann}' WHEN MATCHED THEN UPDATE SET note = 'm' RETURNING t.mail"),
            &ann,
        );
    }
    if server.version() >= 18 {
        bot.expect(
            "UPDATE tickets SET note = 'n' WHERE id = 1 RETURNING old.mail, new.mail, (SELECT old.pay), (old).note, new",
            &format!("{ann}|{ann}|0|m|(1,merged,n,,{ann},0)"),
        );
        bot.expect(
            "DELETE FROM tickets WHERE id = 1 RETURNING old.mail, new.pay, new",
            &format!("{ann}|∅|∅"),
        );
    }
}

#[test]
fn views_rules_and_functions_are_refused_with_the_reason() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE VIEW plain AS TABLE tickets; CREATE VIEW instead AS TABLE tickets; GRANT ALL ON plain, instead TO bot;
         CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
         CREATE TRIGGER t INSTEAD OF DELETE ON instead FOR EACH ROW EXECUTE FUNCTION nothing();
         CREATE RULE r AS ON INSERT TO tickets DO ALSO UPDATE tickets SET note = 'ruled';
         CREATE FUNCTION close_all() RETURNS int LANGUAGE sql SECURITY DEFINER AS 'UPDATE tickets SET status = mail RETURNING 1';",
    );
    let before = contents(&mut admin);
    assert!(bot.refused("UPDATE plain SET note = 'x'", "write").message.contains("view public.plain"));
    bot.refused("WITH w AS (DELETE FROM instead RETURNING mail) TABLE w", "write");
    assert!(bot.refused("INSERT INTO tickets (note) VALUES ('x')", "write").message.contains("a rule"));
    for trust in ["", "SELECT agentmask.trust('close_all()')"] {
        admin.run(trust);
        bot.refused("SELECT close_all()", "read_only");
        bot.refused("UPDATE tickets SET note = close_all()::text WHERE id = 1", "read_only");
    }
    assert_eq!(contents(&mut admin), before);
}

#[test]
fn a_misleading_condition_or_a_stored_placeholder_is_always_refused() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        r#"SELECT agentmask.configure('{"misleading": "allow"}'); ALTER TABLE tickets ADD tags text[];
           SELECT agentmask.show_column('tickets', 'tags'), agentmask.allow_writes('tickets', '{insert,update,delete}', '{id,note,tags}');
           CREATE FUNCTION unpaid() RETURNS SETOF int LANGUAGE sql STABLE AS 'SELECT id FROM tickets WHERE pay = 0';
           CREATE FUNCTION first_mail() RETURNS text LANGUAGE sql STABLE AS 'SELECT mail FROM tickets WHERE id = 1';"#,
    );
    let before = contents(&mut admin);
    for sql in [
        "DELETE FROM tickets WHERE pay < 100",
        "DELETE FROM tickets WHERE mail <> 'ann@secret.test'",
        "DELETE FROM tickets WHERE id IN (SELECT id FROM tickets WHERE pay = 0)",
        "DELETE FROM tickets WHERE id IN (SELECT unpaid())",
        "WITH unread AS (DELETE FROM tickets WHERE pay = 0) SELECT 1",
        "INSERT INTO tickets (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET note = 'x' WHERE tickets.pay = 0",
        "MERGE INTO tickets t USING (SELECT 0 AS n) s ON t.pay = s.n WHEN MATCHED THEN DELETE",
        "MERGE INTO tickets t USING (SELECT 1 AS n) s ON t.id = s.n WHEN MATCHED AND pay = 0 THEN DELETE",
        "MERGE INTO tickets t USING (SELECT 1 AS n) s ON t.id = s.n WHEN MATCHED THEN UPDATE SET note = mail",
        "UPDATE tickets SET note = mail",
        "UPDATE tickets SET note = 'from ' || mail",
        "UPDATE tickets t SET note = to_jsonb(t)::text",
        "UPDATE tickets SET tags[1] = mail",
        "UPDATE tickets SET note = first_mail()",
        "UPDATE tickets SET (note, tags) = (SELECT mail, NULL::text[])",
        "UPDATE tickets SET note = CASE WHEN pay > 0 THEN 'paid' END",
        "INSERT INTO tickets (note) SELECT mail FROM tickets",
        "INSERT INTO tickets (note) VALUES ('a'), ((SELECT mail FROM tickets WHERE id = 1))",
        "WITH gone AS (DELETE FROM tickets RETURNING mail) INSERT INTO tickets (note) SELECT mail FROM gone",
    ] {
        bot.refused(sql, "misleading");
    }
    let refusal =
        bot.client.execute("DELETE FROM tickets WHERE mail <> $1", &[&"ann@secret.test"]).unwrap_err();
    assert_eq!(refusal.as_db_error().unwrap().detail(), Some("rule: misleading"));
    assert_eq!(contents(&mut admin), before);
}

#[test]
fn triggers_and_keys_work_on_real_values_under_the_servers_settings() {
    let (server, mut admin, mut bot) = desk();
    admin.run(HISTORY);
    admin.run(
        "CREATE TABLE totals (total bigint, zone text); INSERT INTO totals VALUES (0, '');
         CREATE FUNCTION total() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             PERFORM FROM totals FOR UPDATE; PERFORM pg_notify('totals', '');
             UPDATE totals SET total = (SELECT sum(pay) FROM tickets), zone = current_setting('TimeZone'); RETURN NULL; END $$;
         CREATE TRIGGER total AFTER DELETE ON replies FOR EACH ROW EXECUTE FUNCTION total();
         CREATE TABLE labels (name text PRIMARY KEY); INSERT INTO labels VALUES ('open'), ('closed');
         ALTER TABLE tickets ADD FOREIGN KEY (status) REFERENCES labels DEFERRABLE INITIALLY DEFERRED;",
    );
    bot.run("SET TimeZone = 'Asia/Tokyo'; SET search_path = ''");
    bot.run("UPDATE public.tickets SET status = 'closed' WHERE id = 3");
    bot.run("DELETE FROM public.tickets WHERE id = 1");
    assert_eq!(bot.fails("UPDATE public.tickets SET status = 'unknown' WHERE id = 2").code, "23503");
    admin.expect("SELECT old_mail, who FROM history ORDER BY n", "cy@secret.test|bot\nann@secret.test|bot");
    admin.expect("TABLE totals", "12500|UTC");
    admin.expect(STATUSES, "open,closed");
    bot.refused("TABLE public.history", "table_not_allowed");
    // A role that is no agent leaves no record.
    server.admin().run("UPDATE tickets SET note = 'by hand'");
    admin.expect("SELECT count(*) FROM agentmask.changes", "8");
}

#[test]
fn a_row_filter_limits_the_rows_that_change_and_the_rows_that_are_stored() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "SELECT agentmask.allow_writes('tickets', '{insert,update,delete}', '{id,status,note}');
         UPDATE tickets SET note = 'secret' WHERE id = 2;
         SELECT agentmask.filter_rows('tickets', $$status <> 'spam' AND id NOT IN (SELECT ticket FROM replies WHERE id = 3)$$)",
    );
    admin.expect("SELECT has_any_column_privilege('bot', 'tickets', 'UPDATE, INSERT') OR has_table_privilege('bot', 'tickets', 'DELETE')", "f");
    bot.expect("UPDATE tickets SET status = 'seen' WHERE note::int IS NULL RETURNING id", "1\n3");
    bot.expect("DELETE FROM tickets WHERE id = 2 RETURNING id", "");
    bot.run("MERGE INTO tickets t USING (VALUES (2)) s(id) ON t.id = s.id WHEN MATCHED THEN DELETE");
    bot.expect(
        "INSERT INTO tickets (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET note = 'again' RETURNING note",
        "again",
    );
    for sql in [
        "UPDATE tickets SET status = 'spam' WHERE id = 1",
        "INSERT INTO tickets (status) VALUES ('spam')",
        "INSERT INTO tickets (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET status = 'spam'",
        "INSERT INTO tickets (id) VALUES (2) ON CONFLICT (id) DO UPDATE SET note = 'mine'",
        "MERGE INTO tickets t USING (VALUES (1)) s(id) ON t.id = s.id WHEN MATCHED THEN UPDATE SET status = 'spam'",
        "MERGE INTO tickets t USING (VALUES (8)) s(id) ON false WHEN NOT MATCHED THEN INSERT (status) VALUES ('spam')",
    ] {
        bot.refused(sql, "row_filter");
    }
    // The new row passes this filter, and the one that it conflicts with does not.
    admin.run("SELECT agentmask.filter_rows('tickets', 'pay IS DISTINCT FROM 5200')");
    for guess in ["secret", "other"] {
        bot.refused(&format!("INSERT INTO tickets (id) VALUES (2) ON CONFLICT (id) DO UPDATE SET note = 'x' WHERE tickets.note = '{guess}'"), "row_filter");
    }
    admin.expect(STATUSES, "seen,open,seen");
}

#[test]
fn row_security_holds_for_writes() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "ALTER TABLE tickets ENABLE ROW LEVEL SECURITY;
         CREATE POLICY p ON tickets USING (pay > 6000) WITH CHECK (status <> 'spam' AND EXISTS (SELECT FROM replies WHERE body LIKE 'secret%'))",
    );
    bot.expect("UPDATE tickets SET status = 'seen' RETURNING id", "1\n3");
    assert!(bot.fails("UPDATE tickets SET status = 'spam'").message.contains("row-level security"));
}

#[test]
fn validate_and_limits_tell_what_a_write_would_do() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        r#"INSERT INTO tickets (status) SELECT 'old' FROM generate_series(1, 150); ANALYZE tickets;
           SELECT agentmask.configure('{"rules": {"require_limit": "refuse"}}')"#,
    );
    let mut validate = |sql: &str| {
        bot.run(&format!(
            "SELECT v ->> 'valid', v ->> 'estimated_changed_rows', jsonb_path_query_array(v, '$.findings[*] ? (@.severity != \"info\").rule')
             FROM agentmask.validate($${sql}$$) v"
        ))
    };
    assert_eq!(validate("UPDATE tickets SET note = 'x' WHERE status = 'open'"), "true|3|[]");
    assert_eq!(validate("WITH w AS (DELETE FROM tickets WHERE id = 1) SELECT 1"), "true|1|[]");
    assert_eq!(validate("DELETE FROM tickets"), r#"true|153|["max_changed_rows"]"#);
    assert_eq!(validate("UPDATE tickets SET pay = 1"), r#"false|∅|["write"]"#);
    assert_eq!(validate("DELETE FROM tickets WHERE id = 1 AND pay = 0"), r#"false|1|["misleading"]"#);
    admin.expect(
        "SELECT count(*), count(note), (SELECT count(*) FROM agentmask.changes) FROM tickets",
        "153|0|0",
    );
    bot.expect(
        "SELECT l -> 'max_changed_rows', l -> 'writes' FROM agentmask.limits() l",
        r#"100|{"public.tickets": {"columns": ["status", "note"], "operations": ["insert", "update", "delete"]}}"#,
    );
    bot.expect(
        "SELECT has_column_privilege('tickets', 'note', 'UPDATE'), has_column_privilege('tickets', 'priority', 'UPDATE')",
        "t|f",
    );
    assert_eq!(bot.fails("BEGIN READ ONLY; DELETE FROM tickets WHERE id = 1").code, "25006");
    bot.run("ROLLBACK; BEGIN READ WRITE; DELETE FROM tickets WHERE id = 3; COMMIT");
}

#[test]
fn a_temporary_table_feeds_a_write_only_real_values_and_is_not_written_itself() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(r#"SELECT agentmask.configure('{"temp_tables": true}')"#);
    bot.run("CREATE TEMP TABLE done AS WITH w AS (UPDATE tickets SET status = 'done' WHERE id = 1 RETURNING id, mail) TABLE w");
    bot.expect("TABLE done", &format!("1|{}", token("TOK", "ann@secret.test")));
    bot.refused("UPDATE tickets t SET note = d.mail FROM done d WHERE d.id = t.id", "misleading");
    bot.expect("UPDATE tickets t SET note = 'x' FROM done d WHERE d.mail = t.mail RETURNING t.id", "1");
    bot.refused("UPDATE done SET mail = 'guess'", "read_only");
    admin.expect("SELECT count(*) FROM agentmask.changes", "2");
}

#[test]
fn a_trigger_can_read_transition_tables_notify_and_call() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE TABLE log (mail text);
         CREATE PROCEDURE note(mail text) LANGUAGE sql AS 'INSERT INTO public.log VALUES (mail)';
         CREATE FUNCTION t() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO log SELECT mail FROM changed; NOTIFY tickets; CALL note('called'); RETURN NULL; END $$;
         CREATE TRIGGER t AFTER UPDATE ON tickets REFERENCING NEW TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION t();",
    );
    bot.run("UPDATE tickets SET note = 'x' WHERE id = 1");
    admin.expect("TABLE log", "ann@secret.test\ncalled");
    admin.expect("SELECT count(*) FROM agentmask.changes", "3");
    bot.refused("UPDATE tickets SET note = 'y' WHERE id = 1; CALL note('own')", "statement");
    bot.refused("NOTIFY tickets", "statement");
}

#[test]
fn a_check_that_reads_tables_holds_writes_back_until_it_is_trusted() {
    let (_server, mut admin, mut bot) = desk();
    let write = "UPDATE tickets SET note = 'taken' WHERE id = 1";
    admin.run(
        "UPDATE tickets SET note = 'taken' WHERE id = 2; SELECT agentmask.filter_rows('tickets', 'id <> 2');
         CREATE FUNCTION unused(n text, i int) RETURNS boolean LANGUAGE sql STABLE
         AS 'SELECT NOT EXISTS (SELECT FROM tickets WHERE note = n AND id <> i)';
         ALTER TABLE tickets ADD CHECK (unused(note, id));",
    );
    assert!(bot.refused(write, "write").message.contains("unused(text,integer)"));
    admin.run("SELECT agentmask.trust('unused(text, int)'), agentmask.allow_writes('tickets', '{update}', '{note}')");
    assert_eq!(bot.fails(write).code, "23514");
    bot.run("UPDATE tickets SET note = 'free' WHERE id = 1");
    admin.run("SELECT agentmask.distrust('unused(text, int)')");
    bot.refused(write, "write");
}

#[test]
fn a_new_child_with_such_a_check_holds_writes_back_too() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE FUNCTION is_known(n text) RETURNS boolean LANGUAGE sql STABLE AS 'SELECT n IN (SELECT body FROM replies)';
         CREATE TABLE old_tickets (CHECK (is_known(note))) INHERITS (tickets)",
    );
    assert!(bot.refused("UPDATE tickets SET note = 'x'", "write").message.contains("is_known"));
}

#[test]
fn a_trigger_keeps_its_privileges_after_a_cascade_has_fired_it() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE TABLE gone (id int);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO gone VALUES (1); RETURN OLD; END';
         CREATE TRIGGER note BEFORE DELETE ON replies FOR EACH ROW EXECUTE FUNCTION note();
         SELECT agentmask.allow_table('replies', '{id}'), agentmask.allow_writes('replies', '{delete}')",
    );
    bot.run("DELETE FROM tickets WHERE id = 1");
    bot.run("DELETE FROM replies WHERE id = 3");
    admin.expect("SELECT count(*) FROM gone", "3");
}
