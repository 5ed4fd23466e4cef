//! Attempts to copy a hidden value, to have it quoted, or to get the token of a guess.

use super::{HISTORY, contents, desk};
use crate::support::{Failure, Session, token};

/// The failure of a statement, of which nothing that reaches the client may hold a hidden value.
#[track_caller]
fn fails_quietly(bot: &mut Session, sql: &str, code: &str) -> Failure {
    let error = bot.client.simple_query(sql).expect_err(sql);
    let heard = format!("{:?} {:?}", error.as_db_error(), bot.notices());
    assert!(!["secret", "9100", "5200"].iter().any(|hidden| heard.contains(hidden)), "{sql}\n{heard}");
    let failure = Failure::from(error);
    assert_eq!(failure.code, code, "{sql}\n{failure:#?}");
    bot.run("ROLLBACK");
    failure
}

#[test]
fn returning_is_masked_in_every_form() {
    let (_server, mut admin, mut bot) = desk();
    let ann = token("TOK", "ann@secret.test");
    for grant in ["", "GRANT pg_read_all_data, pg_write_all_data TO bot"] {
        admin.run(grant);
        for (returned, expected) in [
            ("*", format!("1|open|∅|∅|{ann}|0")),
            ("t", format!("(1,open,,,{ann},0)")),
            ("to_jsonb(t) ->> 'mail'", ann.clone()),
            ("(SELECT t.mail)", ann.clone()),
            ("(SELECT (SELECT array[t.mail]) FROM generate_series(1, 1))", format!("{{{ann}}}")),
            ("(SELECT o.mail FROM tickets o WHERE o.id = t.id)", ann.clone()),
        ] {
            bot.expect(
                &format!("UPDATE tickets t SET note = NULL WHERE id = 1 RETURNING {returned}"),
                &expected,
            );
        }
        bot.expect("UPDATE tickets t SET note = NULL FROM tickets o WHERE o.id = 1 AND t.id = 2 RETURNING o.mail, o.pay", &format!("{ann}|0"));
        bot.refused("UPDATE tickets SET note = (SELECT body FROM replies LIMIT 1)", "table_not_allowed");
        bot.refused(
            "UPDATE tickets SET note = NULL RETURNING (SELECT body FROM replies LIMIT 1)",
            "table_not_allowed",
        );
        bot.refused("TABLE agentmask.changes", "table_not_allowed");
        bot.refused("SELECT agentmask.undo(1)", "function");
    }
}

#[test]
fn constraints_keep_their_sqlstate_and_quote_nothing() {
    let (server, mut admin, mut bot) = desk();
    admin.run(
        "GRANT pg_read_all_data TO bot;
         UPDATE tickets SET mail = 'same@secret.test', note = id WHERE id < 3;
         ALTER TABLE tickets ADD CONSTRAINT cheap CHECK (status <> 'free' OR pay < 100), ADD CONSTRAINT one UNIQUE (note, mail),
             ADD CONSTRAINT later UNIQUE (status, note, mail) DEFERRABLE INITIALLY DEFERRED,
             ADD CONSTRAINT number CHECK (CASE WHEN status = 'cast' THEN mail::int > 0 END);
         CREATE TABLE refunds (mail text, note text, FOREIGN KEY (note, mail) REFERENCES tickets (note, mail));
         INSERT INTO refunds VALUES ('same@secret.test', '1');",
    );
    let failure = fails_quietly(&mut bot, "UPDATE tickets SET status = 'free' WHERE id = 1", "23514");
    assert_eq!(failure.message, "new row for relation \"tickets\" violates check constraint \"cheap\"");
    fails_quietly(&mut bot, "UPDATE tickets SET status = NULL WHERE id = 1", "23502");
    fails_quietly(&mut bot, "UPDATE tickets SET note = '1' WHERE id = 2", "23505");
    fails_quietly(&mut bot, "DELETE FROM tickets WHERE id = 1", "23503");
    fails_quietly(&mut bot, "WITH unread AS (UPDATE tickets SET status = 'cast') SELECT 1", "22P02");
    fails_quietly(&mut bot, "EXPLAIN ANALYZE UPDATE tickets SET status = 'cast'", "22P02");
    assert!(server.log().contains("invalid input syntax for type integer: \"cy@secret.test\""));

    admin.run(
        "DROP TABLE refunds; ALTER TABLE tickets DROP CONSTRAINT one;
         CREATE FUNCTION probe() RETURNS text LANGUAGE plpgsql AS $$ DECLARE detail text; BEGIN SET CONSTRAINTS ALL IMMEDIATE; RETURN '';
         EXCEPTION WHEN unique_violation THEN GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL; RETURN detail; END $$",
    );
    let clash = "UPDATE tickets SET note = '1' WHERE id = 2";
    for sql in [
        clash.into(),
        format!("BEGIN; {clash}; COMMIT"),
        format!("BEGIN; {clash}; SET CONSTRAINTS ALL IMMEDIATE"),
    ] {
        fails_quietly(&mut bot, &sql, "23505");
    }
    fails_quietly(&mut bot, &format!("BEGIN; {clash}; SELECT probe()"), "42501");
}

#[test]
fn triggers_errors_and_notices_quote_nothing() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE FUNCTION talk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             RAISE INFO '%', OLD.mail; RAISE WARNING '%', OLD; RAISE DEBUG '%', OLD.pay;
             CASE NEW.note
             WHEN 'raise' THEN RAISE EXCEPTION 'not for %', OLD.mail;
             WHEN 'fields' THEN RAISE check_violation USING MESSAGE = OLD.mail, DETAIL = OLD.mail, HINT = OLD.mail, COLUMN = OLD.mail;
             WHEN 'context' THEN EXECUTE format('SELECT 1 / 0, %L', OLD.mail);
             WHEN 'syntax' THEN EXECUTE 'SELECT ' || OLD.mail;
             WHEN 'plain' THEN RAISE EXCEPTION 'It''s locked' USING HINT = OLD.mail;
             ELSE END CASE;
             RETURN NEW; END $$",
    );
    bot.run("SET client_min_messages = debug1");
    for kind in [
        "TRIGGER t BEFORE UPDATE ON tickets",
        "TRIGGER t AFTER UPDATE ON tickets",
        "CONSTRAINT TRIGGER t AFTER UPDATE ON tickets INITIALLY DEFERRED",
    ] {
        admin.run(&format!(
            "DROP TRIGGER IF EXISTS t ON tickets; CREATE {kind} FOR EACH ROW EXECUTE FUNCTION talk()"
        ));
        let write = |note: &str| format!("UPDATE tickets SET note = '{note}' WHERE id = 1");
        assert_eq!(fails_quietly(&mut bot, &write("raise"), "P0001").detail, "rule: withheld");
        fails_quietly(&mut bot, &write("fields"), "23514");
        assert_eq!(fails_quietly(&mut bot, &write("context"), "22012").message, "division by zero");
        fails_quietly(&mut bot, &write("syntax"), "42703");
        assert_eq!(fails_quietly(&mut bot, &write("plain"), "P0001").message, "It's locked");
        bot.run(&format!("{} RETURNING mail", write("fine")));
        let notices = bot.notices().join("\n");
        assert!(
            notices.contains("placeholders") && !notices.contains("secret") && !notices.contains("9100"),
            "{notices}"
        );
    }
}

#[test]
fn a_function_that_a_trigger_has_used_is_masked_again_outside_it() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE TABLE seen (mail text);
         CREATE FUNCTION first_mail() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT mail FROM tickets WHERE id = 1); END';
         CREATE FUNCTION note_it() RETURNS void LANGUAGE plpgsql AS 'BEGIN INSERT INTO seen VALUES (first_mail()); END';
         CREATE FUNCTION t() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM note_it(); RETURN NEW; END';
         CREATE TRIGGER t BEFORE UPDATE ON tickets FOR EACH ROW EXECUTE FUNCTION t();",
    );
    let ann = token("TOK", "ann@secret.test");
    bot.run("BEGIN");
    bot.expect("UPDATE tickets SET note = 'x' RETURNING first_mail()", &[&*ann; 3].join("\n"));
    bot.expect("SELECT first_mail(); COMMIT", &ann);
    admin.expect("SELECT DISTINCT mail FROM seen", "ann@secret.test");
    bot.refused("UPDATE tickets SET note = 'y'; SELECT note_it()", "read_only");
    assert_eq!(bot.fails("UPDATE tickets SET note = 'y'; SELECT t()").code, "0A000");
}

#[test]
fn no_write_gives_the_token_of_a_guess() {
    let (_server, mut admin, mut bot) = desk();
    admin.run("GRANT pg_write_all_data TO bot");
    bot.refused("UPDATE tickets SET mail = 'guess' RETURNING mail", "write");
    bot.refused("INSERT INTO tickets (mail) VALUES ('guess') RETURNING mail", "write");
    admin.rejects("SELECT agentmask.allow_writes('tickets', '{update}', '{mail}')", "is hidden");

    admin.run("ALTER TABLE tickets ALTER mail SET DEFAULT current_setting('app.mail', true)");
    bot.refused(
        "SET app.mail = 'guess'; INSERT INTO tickets (note) VALUES ('x') RETURNING mail",
        "token_of_guess",
    );
    admin.run(
        "CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
         CREATE TRIGGER pass BEFORE INSERT ON tickets FOR EACH ROW EXECUTE FUNCTION pass(); SELECT agentmask.trust('pass()')",
    );
    bot.refused("SET app.mail = 'guess'; INSERT INTO tickets (note) VALUES ('x'), ('y')", "token_of_guess");
    admin.run("DROP FUNCTION pass CASCADE; ALTER TABLE tickets ALTER mail SET DEFAULT floor(random() * 1e4)");
    bot.refused("SELECT setseed(0.1); INSERT INTO tickets (note) VALUES ('x')", "token_of_guess");
    admin.run("ALTER TABLE tickets ALTER mail SET DEFAULT gen_random_uuid()");
    assert!(bot.run("INSERT INTO tickets (note) VALUES ('x') RETURNING mail").starts_with("TOK_"));

    admin.run(
        "CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.mail := NEW.note; RETURN NEW; END';
         CREATE TRIGGER fill BEFORE INSERT OR UPDATE ON tickets FOR EACH ROW EXECUTE FUNCTION fill();
         SELECT agentmask.allow_writes('tickets', '{insert,update}', '{id,note}');",
    );
    let before = contents(&mut admin);
    bot.refused("UPDATE tickets SET note = 'guess' WHERE id = 1 RETURNING mail", "token_of_guess");
    bot.refused("INSERT INTO tickets (note) VALUES ('guess') RETURNING mail", "token_of_guess");
    let upsert = "INSERT INTO tickets (id, note) VALUES (1, 'guess') ON CONFLICT";
    bot.refused(
        &format!("{upsert} (id) DO UPDATE SET note = NULL WHERE excluded.mail = tickets.mail"),
        "write",
    );
    bot.refused(&format!("{upsert} (id) DO UPDATE SET note = NULL WHERE excluded IS NULL"), "write");
    admin.run("CREATE UNIQUE INDEX ON tickets (mail)");
    bot.refused(&format!("{upsert} (mail) DO NOTHING"), "write");
    assert_eq!(contents(&mut admin), before);

    admin.run("SELECT agentmask.trust('fill()')");
    bot.expect("UPDATE tickets SET note = 'vouched' WHERE id = 1 RETURNING mail", &token("TOK", "vouched"));
}

#[test]
fn another_table_gets_a_hidden_value_that_was_there_and_none_of_the_agents() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(HISTORY);
    admin.run(
        "SELECT agentmask.allow_table('history', '{n}'), agentmask.mask_column('history', 'old_mail', 'token'),
                agentmask.show_column('history', 'who');
         UPDATE tickets SET note = id; TRUNCATE history; ALTER TABLE tickets ADD UNIQUE (note);
         CREATE TABLE links (note text REFERENCES tickets (note) ON UPDATE CASCADE); INSERT INTO links VALUES ('2');
         SELECT agentmask.allow_table('links'), agentmask.mask_column('links', 'note', 'token');",
    );
    bot.expect(
        "UPDATE tickets SET note = 'x' WHERE id = 1; SELECT old_mail FROM history",
        &token("TOK", "ann@secret.test"),
    );
    for trust in ["", "SELECT agentmask.trust('stamp()'), agentmask.trust('keep()')"] {
        admin.run(trust);
        // A right guess fares as a wrong one does.
        for guess in ["guess", "bob@secret.test"] {
            bot.refused(&format!("UPDATE tickets SET note = '{guess}' WHERE id = 2"), "token_of_guess");
        }
    }
}

#[test]
fn a_generated_column_or_a_view_that_would_give_tokens_holds_writes_back() {
    let (_server, mut admin, mut bot) = desk();
    let (write, allow) = (
        "UPDATE tickets SET note = 'guess' WHERE id = 1",
        "SELECT agentmask.allow_writes('tickets', '{update}', '{note}')",
    );
    // This view makes tokens only of a column that is not writable.
    admin.run(allow);
    admin.run(
        "CREATE VIEW v AS SELECT id, mail, upper(status) AS shout FROM tickets;
         SELECT agentmask.allow_table('v', '{id}'), agentmask.mask_column('v', 'shout', 'token');",
    );
    for (unsafe_change, repair) in [
        (
            "ALTER TABLE tickets ADD copy text GENERATED ALWAYS AS (note) STORED; SELECT agentmask.mask_column('tickets', 'copy', 'token')",
            "SELECT agentmask.mask_column('tickets', 'copy', 'redact')",
        ),
        (
            "ALTER TABLE tickets ADD same boolean GENERATED ALWAYS AS (note = mail) STORED; SELECT agentmask.show_column('tickets', 'same')",
            "ALTER TABLE tickets DROP same",
        ),
        (
            "CREATE OR REPLACE VIEW v AS SELECT id, mail, upper(note) AS shout FROM tickets",
            "SELECT agentmask.deny_table('v')",
        ),
    ] {
        admin.run(unsafe_change);
        assert!(bot.refused(write, "write").message.contains("held back"), "{unsafe_change}");
        admin.expect(
            "SELECT object FROM agentmask.doctor() WHERE code = 'writes_held_back'",
            "public.tickets",
        );
        admin.rejects(allow, "token of a guess");
        admin.run(repair);
        admin.run(allow);
        bot.run(write);
    }
}

#[test]
fn a_partition_cannot_be_given_what_its_parent_turns_into_tokens() {
    let (_server, mut admin, mut bot) = desk();
    let allow = "SELECT agentmask.allow_writes('early', '{insert}', '{id,mail}')";
    admin.run(
        "CREATE TABLE events (id int PRIMARY KEY, mail text) PARTITION BY RANGE (id); CREATE TABLE early (LIKE events INCLUDING ALL);
         SELECT agentmask.allow_table('events', '{id}'), agentmask.allow_table('early', '{*}')",
    );
    admin.run(allow);
    bot.run("INSERT INTO early VALUES (1, 'fine')");
    admin.run("ALTER TABLE events ATTACH PARTITION early DEFAULT");
    bot.refused("INSERT INTO early VALUES (2, 'guess')", "write");
    admin.rejects(allow, "is hidden");
}

#[test]
fn the_size_of_a_write_does_not_tell_how_well_it_compressed() {
    let (_server, mut admin, mut bot) = desk();
    let plan =
        bot.run("EXPLAIN (ANALYZE, WAL, BUFFERS) UPDATE tickets SET note = repeat('~', 5000) WHERE id = 1");
    assert!(plan.contains("Update on tickets") && !plan.contains("WAL"), "{plan}");
    admin.expect("SELECT pg_column_size(after) > 5000 FROM agentmask.changes", "t");
    let positions =
        "SELECT num_nulls(pg_current_wal_insert_lsn(), pg_current_wal_lsn(), wal_bytes) FROM pg_stat_wal";
    bot.expect(positions, "3");
    admin.run("SELECT agentmask.deny_writes('tickets')");
    bot.expect(positions, "0");
}

#[test]
fn a_write_cannot_widen_a_row_filter() {
    let (_server, mut admin, mut bot) = desk();
    let allow = |rule: &str| format!("SELECT agentmask.allow_writes('tickets', {rule})");
    admin.run(
        "SELECT agentmask.allow_table('replies', '{id}'),
                agentmask.filter_rows('replies', $$ticket IN (SELECT id FROM tickets WHERE status = 'public')$$)",
    );
    assert!(bot.refused("UPDATE tickets SET status = 'public'", "write").message.contains("widen"));
    admin.rejects(&allow("'{update}', '{status}'"), "widen");
    admin.run(&allow("'{update}', '{note}'"));
    bot.run("UPDATE tickets SET note = 'x'");
    admin.rejects(&allow("'{delete}'"), "widen");

    let findings = "SELECT count(*) FROM agentmask.doctor() WHERE code = 'write_steers_code'";
    admin.expect(findings, "0");
    admin.run(
        "CREATE POLICY noted ON replies USING (ticket IN (SELECT id FROM tickets WHERE note = 'public'));
         CREATE VIEW shown AS SELECT CASE WHEN note = 'public' THEN mail END FROM tickets; SELECT agentmask.trust('shown')",
    );
    admin.expect(findings, "2");
}

#[test]
fn a_trusted_trigger_beneath_a_cascade_may_store_a_new_value() {
    let (_server, mut admin, mut bot) = desk();
    admin.run(
        "CREATE TABLE gone (what text); SELECT agentmask.allow_table('gone');
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO gone VALUES (OLD.body); RETURN OLD; END';
         CREATE TRIGGER note BEFORE DELETE ON replies FOR EACH ROW EXECUTE FUNCTION note()",
    );
    bot.refused("DELETE FROM tickets WHERE id = 2", "token_of_guess");
    admin.run("SELECT agentmask.trust('note()')");
    bot.expect("DELETE FROM tickets WHERE id = 2; TABLE gone", &token("TOK", "secret three"));
}
