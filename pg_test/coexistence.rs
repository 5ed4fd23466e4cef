//! Other extensions that hook the planner and executor, loaded before agentmask and after it.

use crate::support::{KEY, Server, hex, token};

/// Runs `check` on a server for each load order, after an agent has been through its paces there.
fn in_both_orders(libraries: &[&str], settings: &str, check: impl Fn(&Server)) {
    let server = Server::with_staff();
    // auto_explain is no extension, but it ships with pg_stat_statements.
    let extension = |library| if library == "auto_explain" { "pg_stat_statements" } else { library };
    if !libraries.iter().all(|&library| server.has_extension(extension(library))) {
        return;
    }
    let others = libraries.join(",");
    for order in [format!("agentmask,{others}"), format!("{others},agentmask")] {
        let server = Server::with_staff();
        server.restart_with(&format!("shared_preload_libraries = '{order}'\n{settings}"));
        for library in libraries.iter().filter(|&&library| library != "auto_explain") {
            server.admin().run(&format!("CREATE EXTENSION {library}"));
        }
        println!("shared_preload_libraries = {order}");
        exercise(&server);
        check(&server);
    }
}

fn exercise(server: &Server) {
    let (mut bot, ann) = (server.agent(), token("TOK", "ann@corp.test"));
    bot.expect("SELECT mail, pay FROM staff WHERE id = 1", &format!("{ann}|0"));
    bot.refused("SELECT body FROM secrets", "table_not_allowed");
    let bound = bot.client.query_one("SELECT id FROM staff WHERE mail = $1", &[&ann]).unwrap();
    assert_eq!(bound.get::<_, i32>(0), 1);
    bot.expect("BEGIN; DECLARE c CURSOR FOR SELECT pay FROM staff; FETCH 1 c; FETCH 2 c; COMMIT", "0\n0\n0");
    assert!(bot.copy_out("COPY staff TO STDOUT").unwrap().starts_with(&format!("1\t1\t{ann}\t0\n")));
    bot.run("BEGIN; LOCK staff IN ACCESS SHARE MODE; COMMIT");
    bot.refused("DELETE FROM staff", "read_only");
    bot.expect("SELECT count(*) FROM agentmask.describe()", "4");
    drop(bot);

    let mut admin = server.admin();
    admin.expect("SELECT mail FROM staff WHERE id = 1", "ann@corp.test");
    assert_eq!(
        admin.audit("outcome, rule, rows", "role = 'bot' AND statement ~ 'FROM (staff|secrets)|COPY'"),
        "masked|∅|1\ndenied|table_not_allowed|0\nmasked|∅|1\nmasked|∅|3\nmasked|∅|4\ndenied|read_only|0"
    );
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

fn check_statements(server: &Server) {
    server.admin().expect(
        "SELECT calls, rows FROM pg_stat_statements
         WHERE userid = 'bot'::regrole AND query = 'SELECT mail, pay FROM staff WHERE id = $1'",
        "1|1",
    );
    // It holds the statements of other roles.
    server.admin().run("GRANT pg_read_all_stats TO bot");
    assert_eq!(server.agent().fails("SELECT query FROM pg_stat_statements").code, "42501");
}

/// The other extension sends its lines to the log, and to a client that asks for them.
fn check_reports(server: &Server, report: &str) {
    let mut bot = server.agent();
    bot.run("SET client_min_messages = log");
    bot.run("SELECT mail, pay FROM staff WHERE id = 1");
    bot.run("SELECT * FROM agentmask.describe()");
    for lines in [bot.notices().join("\n"), server.log()] {
        assert!(lines.contains(report), "{lines}");
        for secret in ["ann@corp.test", str::from_utf8(KEY).unwrap(), &hex(KEY)] {
            assert!(!lines.contains(secret), "{lines}");
        }
    }
}

const EXPLAIN: &str = "auto_explain.log_min_duration = 0\nauto_explain.log_analyze = on
    auto_explain.log_verbose = on\nauto_explain.log_nested_statements = on";
const EXPLAINED: &str = "Query Text: SELECT mail, pay FROM staff WHERE id = 1";
const AUDIT: &str = "pgaudit.log = 'all'\npgaudit.log_relation = on\npgaudit.log_client = on";
const AUDITED: &str = "READ,SELECT,TABLE,public.staff,\"SELECT mail, pay FROM staff WHERE id = 1\"";
const TRACK: &str = "pg_stat_statements.track = all\npg_stat_statements.track_planning = on";

#[test]
fn with_pg_stat_statements() {
    in_both_orders(&["pg_stat_statements"], TRACK, check_statements);
}

#[test]
fn with_auto_explain() {
    in_both_orders(&["auto_explain"], EXPLAIN, |server| check_reports(server, EXPLAINED));
}

#[test]
fn with_pgaudit() {
    in_both_orders(&["pgaudit"], AUDIT, |server| check_reports(server, AUDITED));
}

#[test]
fn with_all_three() {
    let settings = [TRACK, EXPLAIN, AUDIT].join("\n");
    in_both_orders(&["pg_stat_statements", "auto_explain", "pgaudit"], &settings, |server| {
        check_statements(server);
        check_reports(server, EXPLAINED);
        check_reports(server, AUDITED);
    });
}
