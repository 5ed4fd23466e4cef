//! `max_bytes` and `max_bytes_per_hour`, on every way out.

use super::configure;
use crate::support::{Failure, Server, Session};

const CUT: &str = "[cut at this agent's limit on bytes; ask for less]";

/// Each row of `t` is 1,006 bytes on the wire: the count of columns, a length, and 500 letters of two bytes.
fn with_long_rows(settings: &str) -> Server {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        "CREATE TABLE t AS SELECT repeat('é', 500) AS body FROM generate_series(1, 100);
         SELECT agentmask.allow_table('t', '{*}');
         CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql AS
             $$ DECLARE c refcursor := 'c'; BEGIN OPEN c FOR TABLE t; RETURN c; END $$;
         CREATE FUNCTION folded() RETURNS text IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN RETURN (SELECT string_agg(body, '') FROM t); END $$;
         CREATE FUNCTION tell() RETURNS int LANGUAGE plpgsql AS
             $$ DECLARE b text; BEGIN FOR b IN TABLE t LOOP RAISE NOTICE '%', b; END LOOP; RETURN 1; END $$;
         CREATE FUNCTION complain() RETURNS int LANGUAGE plpgsql AS
             $$ BEGIN RAISE 'no' USING DETAIL = folded(), HINT = folded(); END $$",
    );
    configure(&mut admin, settings);
    server
}

fn left(agent: &mut Session) -> String {
    agent.run("SELECT agentmask.limits() #> '{remaining,max_bytes_per_hour}'")
}

#[test]
fn a_large_result_in_few_rows_is_refused_with_advice() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE TABLE t AS SELECT repeat('x', 5000000) AS body; SELECT agentmask.allow_table('t', '{*}')",
    );
    configure(&mut admin, r#"{"max_rows": 3, "max_bytes": 100000}"#);
    let failure = bot.fails_under("SELECT body FROM t", "54000", "max_bytes");
    assert!(failure.message.contains("100000 bytes. Select fewer columns or a part"), "{failure:?}");
    bot.expect("SELECT left(body, 4) FROM t", "xxxx");
    assert_eq!(admin.audit("outcome, rule, bytes", "role = 'bot'"), "denied|max_bytes|0\nallowed|∅|10");
    bot.expect("SELECT agentmask.limits() -> 'max_bytes'", "100000");
    assert_eq!(admin.run("SELECT body FROM t").len(), 5_000_000);
}

#[test]
fn max_bytes_holds_for_rows_copy_cursors_plans_and_settings() {
    let server = with_long_rows(r#"{"max_bytes": 3018}"#);
    let mut bot = server.agent();
    assert_eq!(bot.run("TABLE t LIMIT 3").lines().count(), 3);
    bot.run("PREPARE p AS TABLE t LIMIT 4; DECLARE held CURSOR WITH HOLD FOR TABLE t");
    for sql in [
        "TABLE t LIMIT 4",
        "SELECT json_agg(t) FROM t",
        "EXECUTE p",
        "BEGIN; DECLARE c CURSOR FOR TABLE t; FETCH 2 c; FETCH 2 c",
        "BEGIN; SELECT opened(); FETCH 2 c; FETCH 2 c",
        "FETCH 4 held",
        "FETCH 1 held",
        "EXPLAIN VERBOSE SELECT folded()",
        "SELECT set_config('a.b', folded(), false) IS NULL",
        "SELECT count(set_config('a.b' || n, body, false)) FROM (SELECT row_number() OVER () n, body FROM t) s",
    ] {
        bot.fails_under(sql, "54000", "max_bytes");
        bot.run("ROLLBACK");
    }
    for copy in ["COPY t TO STDOUT", "COPY (TABLE t) TO STDOUT CSV"] {
        assert_eq!(bot.copy_out(copy).unwrap_err().detail, "rule: max_bytes", "{copy}");
    }
    assert_eq!(bot.copy_out("COPY (TABLE t LIMIT 3) TO STDOUT").unwrap().len(), 3003);

    let mut transaction = bot.client.transaction().unwrap();
    let portal = transaction.bind("TABLE t", &[]).unwrap();
    assert_eq!(transaction.query_portal(&portal, 2).unwrap().len(), 2);
    assert_eq!(Failure::from(transaction.query_portal(&portal, 2).unwrap_err()).detail, "rule: max_bytes");
    drop((portal, transaction));

    // What drivers and the prompt ask is not limited.
    assert!(bot.run("SELECT * FROM pg_class; SHOW ALL").len() > 50_000);
    assert!(bot.run("EXPLAIN TABLE t").contains("Seq Scan"));
    let mut admin = server.admin();
    assert_eq!(admin.audit("outcome", "statement LIKE 'EXPLAIN%'"), "denied\nallowed");
    assert_eq!(admin.audit("statement", "bytes > 3018 AND tables::text ~ 'public'"), "");
}

#[test]
fn errors_and_notices_are_cut() {
    let server = with_long_rows(r#"{"max_bytes": 2501}"#);
    let mut bot = server.agent();
    let failure = bot.fails("SELECT string_agg(body, '')::int FROM t");
    assert_eq!(failure.code, "22P02");
    assert!(failure.message.starts_with("invalid input syntax") && failure.message.ends_with(CUT));
    assert!((2500..=2501).contains(&(failure.message.len() - CUT.len() - 1)), "{}", failure.message.len());

    let failure = bot.fails("SELECT complain()");
    assert_eq!((failure.message.as_str(), failure.hint.as_str()), ("no", ""));
    assert_eq!(failure.detail, format!("{} {CUT}", "é".repeat(1249)));

    for _ in 0..2 {
        bot.expect("SELECT tell()", "1");
        let notices = bot.notices();
        assert!(notices.len() == 3 && notices[2].ends_with(CUT), "{notices:?}");
    }

    // Under the smallest limit, an ordinary error and our own advice still arrive whole.
    configure(&mut server.admin(), r#"{"max_bytes": 1}"#);
    assert_eq!(bot.fails("SELECT nope FROM t").message, "column \"nope\" does not exist");
    assert!(bot.fails_under("TABLE t", "54000", "max_bytes").message.ends_with("counts and sums."));
    assert_eq!(server.admin().fails("SELECT complain()").detail.len(), 100_000);
}

#[test]
fn the_hourly_quota_counts_every_way_out_for_all_of_a_roles_connections() {
    let server = with_long_rows(r#"{"max_bytes_per_hour": 8000}"#);
    server.admin().run("CREATE ROLE member LOGIN IN ROLE bot");
    let (mut bot, mut member) = (server.agent(), server.login("member"));
    bot.run("TABLE t LIMIT 2");
    member.copy_out("COPY (TABLE t LIMIT 1) TO STDOUT").unwrap();
    member.run("BEGIN; DECLARE c CURSOR FOR TABLE t; FETCH 1 c; COMMIT");
    assert_eq!(left(&mut bot), (8000 - 3 * 1006 - 1001).to_string());

    let failure = bot.fails_under(
        "SELECT string_agg(body, '') FROM (TABLE t LIMIT 5) s",
        "54000",
        "max_bytes_per_hour",
    );
    assert!(failure.message.contains("Wait"), "{failure:?}");
    assert_eq!(left(&mut bot), "3981");
    assert!(bot.fails("SELECT folded()::int").message.len() < 4100);
    assert_eq!(left(&mut bot), "0");

    // No statement starts now, so none can fail with data in its message. Pings and the catalogs still work.
    member.fails_under("SELECT folded()::int", "54000", "max_bytes_per_hour");
    member.fails_under("SELECT body::int FROM t", "54000", "max_bytes_per_hour");
    bot.expect("SELECT 1", "1");
    bot.expect("SELECT table_name FROM agentmask.describe_tables()", "public.t");
}

#[test]
fn the_notice_of_masked_columns_is_never_cut_or_counted() {
    let server = Server::with_staff();
    configure(&mut server.admin(), r#"{"max_bytes": 7, "max_bytes_per_hour": 100}"#);
    let mut bot = server.agent();
    bot.expect("SELECT pay FROM staff WHERE id = 1", "0");
    assert!(bot.notices()[0].ends_with("public.staff.pay"));
    assert_eq!(left(&mut bot), "93");
}
