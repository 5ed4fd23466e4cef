//! Limits hold on every path, and the agent cannot lift them.

use super::{configure, with_big};
use crate::support::{Failure, Server, Session, Wire, eventually};

/// It would run for hours, and keeps nothing.
const ENDLESS: &str = "SELECT count(*) FROM (SELECT generate_series(1, 1e12::bigint)) s";

#[test]
fn the_timeout_cannot_be_lifted() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(&format!(
        "CREATE FUNCTION stubborn() RETURNS void LANGUAGE plpgsql SET statement_timeout = 0
         AS 'BEGIN LOOP BEGIN EXECUTE ''{ENDLESS}''; EXCEPTION WHEN query_canceled THEN END; END LOOP; END'"
    ));
    let mut bot = server.agent();
    bot.expect("SHOW statement_timeout", "30s");
    configure(&mut admin, r#"{"timeout_ms": 300}"#);
    let attempts = [
        ENDLESS.into(),
        format!("SET statement_timeout = 0; {ENDLESS}"),
        format!("RESET ALL; SET LOCAL statement_timeout = '1d'; {ENDLESS}"),
        format!("SELECT set_config('statement_timeout', '0', false); {ENDLESS}"),
        format!("DECLARE c CURSOR FOR {ENDLESS}; FETCH c"),
        format!("DECLARE h CURSOR WITH HOLD FOR {ENDLESS}"),
        format!("EXPLAIN ANALYZE {ENDLESS}"),
        "SELECT stubborn()".into(),
    ];
    for sql in &attempts {
        bot.fails_under(sql, "57014", "timeout_ms");
    }
    assert_eq!(Failure::from(bot.client.query(ENDLESS, &[]).unwrap_err()).detail, "rule: timeout_ms");
    assert_eq!(bot.copy_out(&format!("COPY ({ENDLESS}) TO STDOUT")).unwrap_err().detail, "rule: timeout_ms");
    admin.fails_under(&format!("SET LOCAL ROLE bot; {ENDLESS}"), "57014", "timeout_ms");

    // A lock is waited for while the statement is parsed, before any hook runs.
    admin.run("BEGIN; LOCK staff");
    let mut config = server.config("bot", "postgres");
    config.options("-c statement_timeout=0");
    Session::open(config).unwrap().fails_under("TABLE staff", "57014", "timeout_ms");
    admin.run("COMMIT");
    assert_eq!(admin.audit("outcome", "rule = 'timeout_ms'").lines().count(), attempts.len() + 4);

    configure(&mut admin, r#"{"timeout_ms": 20000}"#);
    bot.expect("SHOW statement_timeout", "20s");
    bot.expect("SET statement_timeout = '5s'; SHOW statement_timeout", "5s");
    bot.expect("BEGIN; SET LOCAL statement_timeout = 0; COMMIT; SHOW statement_timeout", "5s");
}

#[test]
fn an_idle_agent_lets_go_of_its_locks() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    configure(&mut admin, r#"{"idle_in_transaction_ms": 300, "timeout_ms": 1000}"#);
    let locks = "SELECT count(*) FROM pg_locks WHERE relation = 'staff'::regclass";
    for then in ["", "SAVEPOINT s; SELECT 1 / 0"] {
        let mut bot = server.agent();
        _ = bot.attempt(&format!("SET idle_in_transaction_session_timeout = 0; BEGIN; TABLE staff; {then}"));
        eventually("no lock", || admin.run(locks) == "0");
        assert!(bot.attempt("ROLLBACK").is_err());
    }

    // A client that sends no Sync, or reads no result or error, is not idle and cannot be cancelled.
    for sql in [
        "TABLE staff",
        "SELECT repeat('x', 2000000) FROM staff",
        "SELECT repeat(mail, 100000)::int FROM staff",
    ] {
        let mut wire = Wire::login(&server, "bot");
        wire.start(sql);
        eventually("the lock", || admin.run(locks) != "0");
        eventually("no lock", || admin.run(locks) == "0");
    }
    assert_eq!(
        admin.audit("outcome, rule", "statement LIKE '%2000000%'"),
        "interrupted|idle_in_transaction_ms"
    );
}

#[test]
fn memory_and_temporary_files_are_bounded() {
    let server = with_big();
    let mut bot = server.agent();
    bot.expect("SET work_mem = '100GB'; SET hash_mem_multiplier = 1000; SHOW work_mem; SHOW hash_mem_multiplier; SHOW temp_file_limit", "64MB\n4\n1GB");
    bot.expect("SELECT set_config('work_mem', '9GB', true), current_setting('work_mem')", "9GB|64MB");
    configure(&mut server.admin(), r#"{"work_mem_kb": 64, "temp_file_limit_kb": 100}"#);
    bot.fails_under("SELECT id FROM big ORDER BY md5(id::text) OFFSET 199999", "53400", "temp_file_limit_kb");
}

/// Each way of reading the four rows of `staff`, and how many came.
fn every_path(bot: &mut Session) -> Vec<Result<usize, Failure>> {
    let mut results = Vec::new();
    for sql in [
        "TABLE staff",
        "SELECT * FROM everyone()",
        "BEGIN; DECLARE c CURSOR FOR TABLE staff; FETCH 2 c; FETCH 1 c; FETCH 1 c; FETCH 1 c",
        "DECLARE h CURSOR WITH HOLD FOR TABLE staff; COMMIT; FETCH 2 h; FETCH ALL h",
        "PREPARE p AS TABLE staff; EXECUTE p",
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; TABLE staff",
    ] {
        results.push(bot.attempt(sql).map(|rows| rows.lines().count()));
        bot.run("ROLLBACK; SET client_min_messages = error");
        bot.run("CLOSE ALL; DEALLOCATE ALL");
    }
    results.push(bot.copy_out("COPY staff TO STDOUT").map(|rows| rows.lines().count()));
    let mut transaction = bot.client.transaction().unwrap();
    let portal = transaction.bind("TABLE staff", &[]).unwrap();
    results.push((0..3).map(|_| Ok(transaction.query_portal(&portal, 2)?.len())).sum());
    results
}

#[test]
fn max_rows_holds_on_every_path_and_never_cuts_silently() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("CREATE FUNCTION everyone() RETURNS SETOF staff LANGUAGE sql AS 'TABLE staff'");
    configure(&mut admin, r#"{"max_rows": 4, "notices": false}"#);
    assert!(every_path(&mut bot).iter().all(|rows| *rows == Ok(4)));

    configure(&mut admin, r#"{"max_rows": 3}"#);
    for failure in every_path(&mut bot).into_iter().map(Result::unwrap_err) {
        assert_eq!((failure.code.as_str(), failure.detail.as_str()), ("54000", "rule: max_rows"));
    }
    bot.expect("SELECT count(*) FROM everyone()", "4");
    assert!(bot.run("SELECT relname FROM pg_class").lines().count() > 100);
    assert_eq!(bot.run("SELECT * FROM agentmask.describe()").lines().count(), 4);
    bot.fails_under("SELECT everyone() FROM pg_class", "54000", "max_rows");

    configure(&mut admin, r#"{"on_max_rows": "truncate"}"#);
    bot.notices();
    assert_eq!(every_path(&mut bot), (0..8).map(|_| Ok(3)).collect::<Vec<_>>());
    assert_eq!(
        bot.notices(),
        vec![
            "WARNING: the result was cut after 3 rows; there are more. Add LIMIT 3 or a narrower WHERE, or aggregate in SQL. (rule: max_rows)";
            8
        ]
    );
    assert_eq!(admin.audit("rule, rows", "sqlstate = '01000'"), ["max_rows|3"; 8].join("\n"));
}

#[test]
fn executing_a_cursor_by_the_protocol_is_no_way_round() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run("CREATE FUNCTION opened() RETURNS void LANGUAGE plpgsql AS $$DECLARE c refcursor := 'c'; BEGIN OPEN c FOR TABLE staff; END$$");
    configure(&mut admin, r#"{"max_rows": 3}"#);
    for (open, rows, error) in [
        ("BEGIN; SELECT opened()", 3, "rule: max_rows"),
        ("DECLARE c CURSOR WITH HOLD FOR TABLE staff", 0, "rule: held_cursor"),
        ("DECLARE c CURSOR WITH HOLD FOR TABLE staff; COMMIT; FETCH c", 0, "rule: held_cursor"),
    ] {
        let mut wire = Wire::login(&server, "bot");
        wire.send("Q", format!("{open}\0").as_bytes());
        wire.replies();
        wire.send("E", b"c\0\0\0\0\0");
        wire.send("S", b"");
        let replies = wire.replies();
        assert!(replies.matches("D:").count() == rows && replies.contains(error), "{replies}");
    }
    assert_eq!(admin.audit("rows, tables", "rule = 'max_rows'"), "3|{public.staff}");
    admin.run("SET ROLE bot; DECLARE c CURSOR WITH HOLD FOR SELECT 1; COMMIT; RESET ROLE");
    admin.expect("FETCH c", "1");
}

#[test]
fn hourly_quotas_are_shared_by_a_roles_connections() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE ROLE member LOGIN IN ROLE bot; CREATE ROLE other LOGIN; SELECT agentmask.add_agent('other')",
    );
    configure(&mut admin, r#"{"max_queries_per_hour": 3}"#);
    server.agent().run("BEGIN; TABLE staff; SELECT count(*) FROM pg_class; COMMIT");
    server.agent().copy_out("COPY staff TO STDOUT").unwrap();
    server.login("member").run("SELECT now()");
    let failure = server.agent().fails_under("TABLE staff", "54000", "max_queries_per_hour");
    let seconds: u32 =
        failure.message.split(' ').find_map(|word| word.parse().ok().filter(|&n| n > 3)).unwrap();
    assert!((3000..=3601).contains(&seconds), "{failure:?}");
    server.login("other").run("TABLE staff");

    configure(&mut admin, r#"{"max_queries_per_hour": null, "max_rows_per_hour": 6}"#);
    server.agent().run("TABLE staff");
    server.agent().fails_under("TABLE staff", "54000", "max_rows_per_hour");
    assert_eq!(
        admin.audit("rule, rows", "outcome = 'denied'"),
        "max_queries_per_hour|0\nmax_rows_per_hour|2"
    );
}

#[test]
fn max_cost_ignores_the_agents_planner_settings() {
    let server = with_big();
    let mut admin = server.admin();
    admin.run("CREATE FUNCTION inside() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(name) FROM big); END'");
    admin.run("ALTER ROLE bot SET cpu_operator_cost = 0");
    configure(&mut admin, r#"{"max_cost": 3200}"#);
    let mut config = server.config("bot", "postgres");
    config.options("-c seq_page_cost=0 -c cpu_tuple_cost=0");
    let mut bot = Session::open(config).unwrap();
    bot.run("SET cpu_operator_cost = 0; SET random_page_cost = 0; SET cpu_index_tuple_cost = 0; SET parallel_setup_cost = 0");
    for sql in [
        "SELECT count(name) FROM big",
        "SELECT inside()",
        "DECLARE c CURSOR WITH HOLD FOR SELECT md5(name) FROM big",
        "COPY (SELECT md5(name) FROM big) TO STDOUT",
        "EXPLAIN ANALYZE SELECT md5(name) FROM big",
    ] {
        bot.fails_under(sql, "54000", "max_cost");
    }
    bot.expect("SELECT name FROM big WHERE id = 7; SHOW seq_page_cost", "n\n0");
    assert!(bot.run("EXPLAIN SELECT md5(name) FROM big").starts_with("Seq Scan"));
}

#[test]
fn max_joins_counts_the_agents_own() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("CREATE VIEW v AS SELECT id FROM staff JOIN staff b USING (id) JOIN staff c USING (id); GRANT SELECT ON v TO bot");
    configure(&mut admin, r#"{"max_joins": 1}"#);
    bot.expect("SELECT count(*) FROM v JOIN staff USING (id)", "4");
    bot.run("SELECT FROM pg_class, pg_am, pg_database LIMIT 1");
    for sql in [
        "SELECT FROM staff a, staff b JOIN staff c USING (id)",
        "WITH x AS (SELECT FROM staff a, staff b) SELECT FROM x, staff",
    ] {
        bot.fails_under(sql, "54000", "max_joins");
    }
}
