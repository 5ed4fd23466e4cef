//! One row for each statement, and what it says.

use super::block;
use crate::support::{Server, Session, Wire, eventually};

const BOT: &str = "role = 'bot'";

#[test]
fn a_row_has_every_column() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let mut config = server.config("bot", "postgres");
    config.application_name("cursor");
    let mut bot = Session::open(config).unwrap();
    let pid: u32 =
        bot.run("SELECT pg_backend_pid() FROM staff WHERE mail IS NOT NULL LIMIT 1").parse().unwrap();
    let version = admin.run("SELECT version FROM agentmask.policy");
    let columns = "role, login_role, policy, policy_version, split_part(session_id, '.', 2), client_addr, application_name, outcome,
                   rule, sqlstate, tables, columns, masked_columns, rows, duration_ms > 0, context, length(hash), now() - at < '1 min'";
    assert_eq!(
        admin.audit(columns, BOT),
        format!(
            "bot|bot|default|{version}|{pid:x}|∅|cursor|masked|∅|∅|{{public.staff}}|{{public.staff.mail}}|{{public.staff.mail}}|1|t|∅|32|t"
        )
    );
}

#[test]
fn a_tcp_client_has_an_address() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let server = Server::start();
    server.restart_with(&format!("listen_addresses = '127.0.0.1'\nport = {port}"));
    let connect = |role| {
        Session::open(
            postgres::Config::new().host("127.0.0.1").port(port).user(role).dbname("postgres").clone(),
        )
        .unwrap()
    };
    connect("bot").run("SELECT 1");
    assert_eq!(connect("postgres").audit("client_addr, (agentmask.verify_audit()).ok", BOT), "127.0.0.1|t");
}

#[test]
fn every_outcome_gets_one_row() {
    let server = Server::with_staff();
    server.admin().run("CREATE VIEW ungranted AS SELECT 1");
    let mut bot = server.agent();
    let statements = [
        ("SELEC 1", "error|∅|42601|0|{}"),
        ("SELECT nope FROM staff", "error|∅|42703|0|{}"),
        ("SELECT 1 / (3 - id) FROM staff", "error|∅|22012|2|{public.staff}"),
        ("SELECT 1 / 0 FROM staff", "error|∅|22012|0|{public.staff}"),
        ("TABLE secrets", "denied|table_not_allowed|42501|0|{public.secrets}"),
        ("TABLE ungranted", "denied|privilege|42501|0|{}"),
        ("SHOW work_mem", "allowed|∅|∅|0|{}"),
        ("EXPLAIN SELECT id FROM staff", "allowed|∅|∅|0|{public.staff}"),
        ("BEGIN", "allowed|∅|∅|0|{}"),
        ("DELETE FROM staff", "denied|read_only|42501|0|{public.staff}"),
        ("SELECT 2", "error|∅|25P02|0|{}"),
        ("ROLLBACK", "allowed|∅|∅|0|{}"),
        ("FETCH nothing", "error|∅|34000|0|{}"),
    ];
    statements.iter().for_each(|(sql, _)| _ = bot.attempt(sql));
    bot.copy_out("COPY staff TO STDOUT").unwrap();
    assert!(bot.client.prepare("SELECT nix").is_err());
    assert!(bot.client.query("SELECT 1 / $1", &[&0]).is_err());
    bot.client.query("SELECT $1::int", &[&1]).unwrap();
    let mut expected = statements.map(|(sql, row)| format!("{sql}|{row}")).to_vec();
    expected.extend(
        [
            "COPY staff TO STDOUT|masked|∅|∅|4|{public.staff}",
            "SELECT nix|error|∅|42703|0|{}",
            "SELECT 1 / $1|error|∅|22012|0|{}",
            "SELECT $1::int|allowed|∅|∅|1|{}",
        ]
        .map(String::from),
    );
    assert_eq!(
        server.admin().audit("statement, outcome, rule, sqlstate, rows, tables", BOT),
        expected.join("\n")
    );
}

#[test]
fn errors_are_recorded_even_if_the_server_logs_none() {
    let server = Server::start_with("log_min_messages = panic");
    server.agent().fails("SELEC");
    assert_eq!(server.admin().audit("statement, sqlstate", BOT), "SELEC|42601");
}

#[test]
fn a_function_cannot_pose_as_a_refusal() {
    let server = Server::start();
    server.admin().run("CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS $$BEGIN RAISE 'x' USING ERRCODE = '54000', DETAIL = 'rule: max_rows'; END$$");
    server.agent().fails("SELECT f()");
    assert_eq!(server.admin().audit("outcome, rule", BOT), "error|∅");
}

#[test]
fn cancel_and_termination_are_recorded() {
    let server = Server::with_staff();
    for (signal, sql) in
        [("cancel", "TABLE staff"), ("cancel", "SELECT wait()"), ("terminate", "SELECT wait() + 1")]
    {
        let (mut holder, pid, waiting) = block(&server, sql);
        holder.run(&format!("SELECT pg_{signal}_backend({pid})"));
        waiting.join().unwrap();
    }
    assert_eq!(
        server.admin().audit("statement, outcome, sqlstate", BOT),
        "TABLE staff|error|57014\nSELECT wait()|error|57014\nSELECT wait() + 1|interrupted|57P01"
    );
}

#[test]
fn each_statement_of_a_string_has_its_own_text() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    bot.run("/* a */ SELECT ';';\n SET x.y = $$;$$ ;; TABLE staff;");
    bot.fails("SELECT 1; SELECT E'\\';', nope; SELECT 3");
    bot.fails("TABLE secrets; SELECT 4");
    bot.fails("SELECT 5; SELEC 6");
    admin.fails("SELECT 7; SET ROLE bot; TABLE secrets; SELECT 8");
    assert_eq!(
        admin.audit("statement", BOT),
        "/* a */ SELECT ';'\nSET x.y = $$;$$\nTABLE staff\nSELECT 1\nSELECT E'\\';', nope\nTABLE secrets\nSELECT 5; SELEC 6\nTABLE secrets"
    );
}

#[test]
fn reads_are_named_through_views_and_functions() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE VIEW v AS TABLE staff; GRANT SELECT ON v TO bot; SELECT agentmask.allow_table('secrets', '{id}');
         CREATE FUNCTION f() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT body FROM secrets); END';
         CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT id FROM secrets'",
    );
    let mut bot = server.agent();
    bot.run("SELECT id FROM v WHERE dept = 1; SELECT count(*), f() FROM v; SELECT folded()");
    bot.run("PREPARE p AS SELECT folded(); EXECUTE p; EXECUTE p");
    assert_eq!(
        admin.audit("outcome, tables, columns", "role = 'bot' AND rows > 0"),
        "allowed|{public.staff}|{public.staff.dept,public.staff.id}\n\
         masked|{public.secrets,public.staff}|{public.secrets.body}"
            .to_owned()
            + &"\nallowed|{public.secrets}|{public.secrets.id}".repeat(3)
    );
}

#[test]
fn a_cursor_has_one_row_with_its_total() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "SELECT agentmask.allow_table('secrets');
         CREATE FUNCTION late(int) RETURNS text LANGUAGE plpgsql AS 'BEGIN IF $1 = 3 THEN RETURN (SELECT body FROM secrets); END IF; RETURN NULL; END'",
    );
    let mut bot = server.agent();
    bot.run("BEGIN; DECLARE c CURSOR FOR SELECT late(id) FROM staff; FETCH 1 c; FETCH 2 c; COMMIT");
    bot.run("DECLARE h SCROLL CURSOR WITH HOLD FOR SELECT id FROM staff");
    bot.run("FETCH ALL h; FETCH BACKWARD 2 h; MOVE FIRST h");
    bot.run("PREPARE p(int) AS SELECT pay FROM staff WHERE id > $1; EXECUTE p(1)");
    drop(bot);
    let rows = |admin: &mut Session| {
        admin.audit(
            "statement, rows, masked_columns",
            "role = 'bot' AND statement ~ '^(DECL|FETCH|MOVE|EXEC)'",
        )
    };
    eventually("the session's end", || rows(&mut admin).lines().count() >= 3);
    assert_eq!(
        rows(&mut admin),
        "DECLARE c CURSOR FOR SELECT late(id) FROM staff|3|{public.secrets.body}\n\
         EXECUTE p(1) -- PREPARE p(int) AS SELECT pay FROM staff WHERE id > $1|3|{public.staff.pay}\n\
         DECLARE h SCROLL CURSOR WITH HOLD FOR SELECT id FROM staff|6|{}"
    );
}

#[test]
fn open_cursors_are_bounded() {
    let server = Server::start();
    let mut bot = server.agent();
    bot.run(&format!(
        "BEGIN; {}",
        (0..1000).map(|n| format!("DECLARE c{n} CURSOR FOR SELECT 1;")).collect::<String>()
    ));
    bot.run("CLOSE c0; DECLARE c0 CURSOR FOR SELECT 1");
    bot.fails_under("DECLARE more CURSOR FOR SELECT 1", "54000", "open_cursors");
}

#[test]
fn context_tags_and_events_are_kept() {
    let server = Server::start();
    let mut bot = server.agent();
    for bad in ["{", "[1]", &format!("{{\"a\": \"{}\"}}", "x".repeat(9000))] {
        bot.rejects(&format!("SET agentmask.context = '{bad}'"), "agentmask.context");
    }
    bot.run(r#"SET agentmask.context = '{"conversation": "c\u0000-1", "route": "set"}'"#);
    bot.run("SELECT 1 /*route='%2Fa',traceparent='00-ab-01',note='it%27s'*/;");
    bot.run(r#"BEGIN READ ONLY; SELECT agentmask.log_event('feedback', '{"stars": 5}'); ROLLBACK"#);
    bot.run("SELECT agentmask.log_event('big', jsonb_build_array(repeat('é', 20000)))");
    bot.rejects("SELECT agentmask.log_event('', '{}')", "kind");
    let mut admin = server.admin();
    admin.rejects("SELECT agentmask.log_event('a', '{}')", "for agents");
    assert_eq!(
        admin.audit("context", "statement LIKE 'SELECT 1%' OR statement = 'feedback'"),
        "{\"note\": \"it's\", \"route\": \"set\", \"traceparent\": \"00-ab-01\", \"conversation\": \"c?-1\"}\n\
         {\"kind\": \"feedback\", \"route\": \"set\", \"payload\": {\"stars\": 5}, \"conversation\": \"c?-1\"}"
    );
    assert_eq!(
        admin.audit(
            "outcome, context #>> '{payload,cut}', octet_length(context #>> '{payload,text}')",
            "statement = 'big'"
        ),
        "event|true|16384"
    );
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

#[test]
fn text_is_cut_with_a_mark_and_literals_can_be_left_out() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    bot.run(&format!("SELECT  '{}'", "é".repeat(100_000)));
    assert_eq!(
        admin.audit("octet_length(statement) < 65600, right(statement, 26)", BOT),
        "t|é /* cut at 65536 bytes */"
    );
    admin.run(r#"SELECT agentmask.configure('{"audit_literals": false}')"#);
    bot.run("SELECT 'ann', E'a\\'nn', $x$ann$x$, 1.5e-3 AS \"a1\" -- ann\n, U&'ann' /* ann /* ann */ ann */");
    bot.fails("SELEC 'ann', 'ann");
    bot.run("PREPARE p(text) AS SELECT $1, 'ann'; EXECUTE p('ann')");
    assert_eq!(
        admin.audit("statement", "role = 'bot' AND length(statement) < 1000"),
        "SELECT ?, ?, ?, ? AS \"a1\" , ?\nSELEC ?, ?\nPREPARE p(text) AS SELECT $1, ?\nEXECUTE p(?) -- PREPARE p(text) AS SELECT $1, ?"
    );
}

#[test]
fn administration_is_recorded_in_order_without_secrets() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let seen = admin.audit("max(seq) OVER ()", "true").lines().next().unwrap().to_owned();
    admin.run("SELECT agentmask.show_column('staff', 'pay')");
    server.agent().run("SELECT 1");
    admin.run("SELECT agentmask.set_key('needle needle needle')");
    admin.run(
        "BEGIN; SELECT agentmask.deny_table('secrets');
         SELECT agentmask.reveal('staff', 'mail', agentmask.token_for('staff', 'mail', 'ann@corp.test')); ROLLBACK",
    );
    assert_eq!(
        admin.audit("role, outcome, statement, columns", &format!("seq > {seen}")),
        "postgres|admin|agentmask.show_column('public.staff', 'pay')|{public.staff.pay}\n\
         bot|allowed|SELECT 1|{}\n\
         postgres|admin|agentmask.set_key()|{}\n\
         postgres|admin|agentmask.token_for('public.staff', 'mail')|{public.staff.mail}\n\
         postgres|admin|agentmask.reveal('public.staff', 'mail')|{public.staff.mail}"
    );
}

#[test]
fn an_outcome_is_written_only_once_it_is_known() {
    let server = Server::with_staff();
    server.agent().fails("BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT 1 / (id - 3) FROM staff; COMMIT");
    let mut wire = Wire::login(&server, "bot");
    for (sql, bind) in
        [("SELECT 'formats'", &b"\0\0\0\0\0\0\0\x02\0\0\0\0"[..]), ("SELECT 'never run'", &[0; 8])]
    {
        wire.send("P", format!("\0{sql}\0\0\0").as_bytes());
        wire.send("B", bind);
        wire.send("S", b"");
        wire.replies();
    }
    let mut bot = server.agent();
    let mut transaction = bot.client.transaction().unwrap();
    let portal = transaction.bind("SELECT 'too late'", &[]).unwrap();
    assert!(transaction.batch_execute("SELEC").is_err() && transaction.query_portal(&portal, 0).is_err());
    drop((portal, transaction));
    assert_eq!(
        server.admin().audit(
            "left(statement, 18), outcome, sqlstate",
            "role = 'bot' AND statement !~ '^(BEGIN|START|ROLLBACK)'"
        ),
        "DECLARE c CURSOR W|error|22012\nCOMMIT|error|22012\nSELECT 'formats'|error|08P01\nSELECT 'never run'|interrupted|∅\n\
         SELEC|error|42601\nSELECT 'too late'|error|25P02"
    );
}

#[test]
fn an_early_error_gets_the_text_that_caused_it() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    bot.fails("SELECT 1; SELECT 1::float(99)");
    bot.fails("SELECT 1 UNION SELECT 1, 2; SELECT 3");
    bot.run("SELECT 4; /*a='b;c'*/ SELECT 5");
    admin.fails("SELECT set_config('role', 'bot', true), 'mine'; SELECT nope");
    admin.fails("SET LOCAL ROLE bot; SELECT agentmask.SET_KEY('needle needle needle')");
    assert_eq!(
        admin.audit("statement, context", BOT),
        "SELECT 1; SELECT 1::float(99)|∅\nSELECT 1 UNION SELECT 1, 2|∅\nSELECT 4|∅\n/*a='b;c'*/ SELECT 5|{\"a\": \"b;c\"}\n\
         SELECT nope|∅\nSELECT agentmask.SET_KEY(?)|∅"
    );
}

#[test]
fn a_statement_that_reads_before_it_has_a_portal_keeps_its_own_text() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE FUNCTION folded(n int = 1) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT min(id) / n FROM staff); END';
         CREATE DOMAIN checked AS int CHECK (folded(VALUE) >= 0)",
    );
    let mut wire = Wire::login(&server, "bot");
    let mut send = |messages: &[(&str, &str)]| {
        messages.iter().for_each(|(tag, body)| wire.send(tag, body.as_bytes()));
        wire.replies()
    };
    for (name, query) in
        [("p", "SELECT folded(), mail FROM staff"), ("q", "SELECT folded(0)"), ("r", "TABLE secrets")]
    {
        send(&[("Q", &format!("SELECT 'decoy'; PREPARE {name} AS {query}\0"))]);
        send(&[("B", &format!("\0{name}\0\0\0\0\0\0\0")), ("E", "\0\0\0\0\0"), ("S", "")]);
    }
    send(&[("Q", "SET standard_conforming_strings = off; SELECT folded(), '\\', ';'\0")]);
    send(&[("Q", "SELECT '{1}'::checked[]; SELECT 2\0")]);
    let parse = ("P", "\0SELECT '{2}'::checked[]\0\0\0");
    send(&[parse, ("B", "\0\0\0\0\0\0\0\0"), ("E", "\0\0\0\0\0"), ("S", "")]);
    send(&[("Q", "BEGIN\0")]);
    send(&[parse, ("S", "")]);
    send(&[("Q", "TABLE secrets\0")]);
    assert_eq!(
        admin.audit("statement, outcome, tables", "role = 'bot' AND tables <> '{}'"),
        "PREPARE p AS SELECT folded(), mail FROM staff|masked|{public.staff}\n\
         PREPARE q AS SELECT folded(0)|error|{public.staff}\n\
         PREPARE r AS TABLE secrets|denied|{public.secrets}\n\
         SELECT folded(), '\\', ';'|allowed|{public.staff}\n\
         SELECT '{1}'::checked[]|allowed|{public.staff}\n\
         SELECT '{2}'::checked[]|allowed|{public.staff}\n\
         SELECT '{2}'::checked[]|allowed|{public.staff}\n\
         TABLE secrets|denied|{public.secrets}"
    );
}

#[test]
fn numbers_in_the_context_keep_their_digits() {
    let server = Server::start();
    server.agent().run(
        r#"SET agentmask.context = '{"a": 123456789012345678901234567890.10, "b": 1e9999999}'; SELECT 1"#,
    );
    assert_eq!(
        server.admin().audit("context -> 'a', jsonb_typeof(context -> 'b')", "rows = 1"),
        "123456789012345678901234567890.10|string"
    );
}
