//! The statement gate, and plans that outlive their policy.

use super::{ann, both_ways};
use crate::support::Failure;

#[test]
fn reads_by_other_statements_are_masked() {
    both_ways("", |_, _, bot| {
        let query = "SELECT mail FROM staff WHERE id = 1";
        bot.expect(
            &format!("BEGIN; DECLARE c SCROLL CURSOR FOR {query}; FETCH c; FETCH FIRST c; COMMIT"),
            &[ann(), ann()].join("\n"),
        );
        bot.run(&format!("DECLARE h CURSOR WITH HOLD FOR {query}; PREPARE p AS {query}"));
        bot.expect("FETCH h", &ann());
        bot.expect("EXECUTE p", &ann());
        assert_eq!(bot.copy_out(&format!("COPY ({query}) TO STDOUT")), Ok(format!("{}\n", ann())));
        assert!(
            bot.copy_out("COPY staff TO STDOUT (FORMAT csv)")
                .unwrap()
                .starts_with(&format!("1,1,{},0\n", ann()))
        );
        assert!(bot.run("EXPLAIN (ANALYZE, VERBOSE) EXECUTE p").contains("agentmask._mask(mail"));
    });
}

#[test]
fn everything_else_is_refused() {
    let setup = "GRANT ALL ON staff TO bot; GRANT ALL ON SCHEMA public TO bot; CREATE PROCEDURE p() LANGUAGE sql AS ''";
    both_ways(setup, |_, admin, bot| {
        let refusals = [
            ("read_only", "INSERT INTO staff (id) VALUES (9)"),
            ("read_only", "COMMIT; DELETE FROM staff"),
            ("read_only", "BEGIN READ WRITE; UPDATE staff SET dept = 0 RETURNING mail"),
            ("read_only", "MERGE INTO staff USING (SELECT 1) s ON true WHEN MATCHED THEN DELETE"),
            ("read_only", "WITH d AS (DELETE FROM staff RETURNING *) TABLE d"),
            ("read_only", "EXPLAIN ANALYZE DELETE FROM staff"),
            ("read_only", "PREPARE w AS DELETE FROM staff"),
            ("read_only", "COPY (DELETE FROM staff RETURNING mail) TO STDOUT"),
            ("read_only", "SET transaction_read_only = off"),
            ("read_only", "SET default_transaction_read_only TO 0"),
            ("read_only", "BEGIN; SET TRANSACTION READ WRITE"),
            ("read_only", "SELECT set_config('Transaction_Read_Only', 'false', false)"),
            ("row_lock", "SELECT id FROM staff FOR UPDATE"),
            ("row_lock", "SELECT (SELECT id FROM staff LIMIT 1 FOR KEY SHARE)"),
            ("setting", "SET log_min_messages = panic"),
            ("setting", "SET agentmask.audit_sync = off"),
            ("statement", "CREATE TEMP TABLE t AS TABLE staff"),
            ("statement", "SELECT * INTO t FROM staff"),
            ("statement", "EXPLAIN ANALYZE CREATE TABLE t AS TABLE staff"),
            ("statement", "EXPLAIN ANALYZE SELECT * INTO t FROM staff"),
            ("statement", "CREATE FUNCTION pg_temp.f() RETURNS int LANGUAGE sql AS 'SELECT 1'"),
            ("statement", "DO 'BEGIN END'"),
            ("statement", "CALL p()"),
            ("statement", "COPY staff FROM STDIN"),
            ("statement", "COPY staff TO PROGRAM 'true'"),
            ("statement", "COPY staff TO '/dev/null'"),
            ("statement", "TRUNCATE staff"),
            ("statement", "BEGIN; LOCK staff"),
            ("statement", "BEGIN; PREPARE TRANSACTION 'x'"),
            ("statement", "ALTER ROLE bot SET work_mem = '1TB'"),
            ("statement", "ANALYZE staff"),
            ("statement", "LISTEN x"),
            ("statement", "NOTIFY x"),
            ("statement", "LOAD 'plpgsql'"),
            ("statement", "DROP EXTENSION agentmask"),
        ];
        for (rule, sql) in refusals {
            bot.refused(sql, rule);
            bot.run("ROLLBACK");
        }
        admin.expect("SELECT count(*), sum(dept) FROM staff", "4|4");
        assert_eq!(admin.audit("rule", "outcome = 'denied'"), refusals.map(|(rule, _)| rule).join("\n"));
    });
}

#[test]
fn prepared_statements_follow_the_policy() {
    both_ways(
        "CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT max(dept) FROM staff); END'",
        |_, admin, bot| {
            let query = bot.client.prepare("SELECT max(dept) FROM staff").unwrap();
            bot.run("PREPARE p AS SELECT max(dept) FROM staff; BEGIN");
            for _ in 0..7 {
                bot.expect("EXECUTE p; SELECT f()", "2\n2");
                bot.client.query(&query, &[]).unwrap();
            }
            admin.run("SELECT agentmask.allow_table('secrets')");
            assert_eq!(bot.client.query_one(&query, &[]).unwrap().get::<_, i32>(0), 2);
            admin.run("SELECT agentmask.mask_column('staff', 'dept')");
            bot.expect("EXECUTE p; SELECT f()", "0\n0");
            assert_eq!(bot.client.query_one(&query, &[]).unwrap().get::<_, i32>(0), 0);

            // Bind takes a cached plan before any hook can hear of a change.
            admin.run("SELECT agentmask.deny_table('staff')");
            let failure = Failure::from(bot.client.query(&query, &[]).unwrap_err());
            assert!(
                ["rule: stale_plan", "rule: table_not_allowed"].contains(&failure.detail.as_str()),
                "{failure:?}"
            );
        },
    );
}

#[test]
fn cursors_do_not_outlive_their_policy() {
    both_ways("", |_, admin, bot| {
        bot.run("DECLARE held CURSOR WITH HOLD FOR SELECT dept FROM staff");
        bot.run("BEGIN; DECLARE open CURSOR FOR SELECT dept FROM staff");
        admin.run("SELECT agentmask.allow_table('secrets')");
        bot.expect("FETCH held; FETCH open", "1\n1");
        admin.run("SELECT agentmask.mask_column('staff', 'dept')");
        bot.refused("FETCH open", "stale_plan");
        bot.refused("ROLLBACK; FETCH held", "stale_plan");

        admin.run("DECLARE real CURSOR WITH HOLD FOR SELECT mail FROM staff; PREPARE p AS SELECT pay FROM staff WHERE id = 1; EXECUTE p");
        admin.run("SET ROLE bot");
        admin.refused("FETCH real", "stale_plan");
        admin.expect("EXECUTE p", "0");
        admin.run("RESET ROLE");
        let mut transaction = admin.client.transaction().unwrap();
        let portal = transaction.bind("SELECT mail FROM staff", &[]).unwrap();
        transaction.batch_execute("SET LOCAL ROLE bot").unwrap();
        assert_eq!(
            Failure::from(transaction.query_portal(&portal, 1).unwrap_err()).detail,
            "rule: stale_plan"
        );
    });
}

#[test]
fn clients_ordinary_statements_work_or_say_what_to_use() {
    let setup = "CREATE RULE instead AS ON DELETE TO staff DO INSTEAD SELECT 1";
    both_ways(setup, |server, _, bot| {
        let update = "UPDATE pg_settings SET setting = 'UTC' WHERE name = 'TimeZone'";
        assert!(bot.refused(update, "read_only").message.contains("use SET"));
        bot.refused("DELETE FROM staff", "read_only");
        let snapshot = bot.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SET CONSTRAINTS ALL IMMEDIATE; SELECT pg_export_snapshot()");
        let import = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'; SELECT count(*) FROM staff"
        );
        server.agent().expect(&import, "4");
        bot.fails_under("SELECT pg_export_snapshot() FROM generate_series(1, 100)", "54000", "snapshots");
    });
}
