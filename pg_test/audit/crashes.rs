//! Crashes, damage and a full spool.

use super::{block, hold_worker, spool};
use crate::support::{Server, Session, eventually};
use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

fn kill(pid: &str) {
    assert!(Command::new("sh").args(["-c", &format!("kill -9 {pid}")]).status().unwrap().success());
}

fn wait_for_recovery(server: &Server, crashes: usize) {
    eventually("recovery", || server.log().matches("ready to accept connections").count() > crashes);
}

#[test]
fn under_load_every_answered_statement_is_recorded_exactly_once() {
    let server = Server::with_staff();
    let mut answered = Vec::new();
    for (round, victim) in
        ["client backend", "agentmask loader", "agentmask launcher", "immediate stop"].into_iter().enumerate()
    {
        let mut admin = server.admin();
        let clients: Vec<_> = (0..3)
            .map(|client| {
                let mut bot = server.agent();
                std::thread::spawn(move || {
                    let statements =
                        (0..1_000_000).map(|n| format!("SELECT mail, '{round} {client} {n}' FROM staff"));
                    statements.take_while(|sql| bot.attempt(sql).is_ok()).collect::<Vec<_>>()
                })
            })
            .collect();
        eventually("load", || {
            admin.run(&format!(
                "SELECT count(*) > 200 FROM agentmask.audit WHERE statement LIKE '%''{round} %'"
            )) == "t"
        });
        if victim == "immediate stop" {
            server.stop("immediate");
            server.launch();
        } else {
            let find = format!(
                "SELECT min(pid) FROM pg_stat_activity WHERE backend_type = '{victim}' AND (usename = 'bot' OR backend_type <> 'client backend')"
            );
            let mut pid = String::new();
            eventually("a process to kill", || {
                pid = admin.run(&find);
                pid != "∅"
            });
            kill(&pid);
        }
        clients.into_iter().for_each(|client| answered.extend(client.join().unwrap()));
        wait_for_recovery(&server, round + 1);
    }

    let mut admin = server.admin();
    let mut recorded = BTreeMap::new();
    for row in admin.audit("statement, outcome", "role = 'bot'").lines() {
        let (statement, outcome) = row.split_once('|').unwrap();
        assert_eq!(recorded.insert(statement.to_owned(), outcome.to_owned()), None, "twice: {statement}");
    }
    for statement in &answered {
        assert_eq!(recorded.remove(statement).as_deref(), Some("masked"), "{statement}");
    }
    // At most the one statement of each client that the crash kept from being answered.
    assert!(recorded.len() <= 12, "{recorded:?}");
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

#[test]
fn unfinished_statements_are_interrupted() {
    let server = Server::with_staff();
    let mut reader = server.agent();
    reader.run("BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT mail FROM staff; COMMIT; FETCH c");
    let (_holder, pid, waiting) = block(&server, "SELECT wait()");
    // Their beginnings are loaded, and the files that held them are gone.
    server.admin().run("SELECT agentmask.flush_audit()");
    eventually("an empty spool", || {
        spool(&server)
            .read_dir()
            .unwrap()
            .all(|file| file.unwrap().metadata().is_ok_and(|file| file.len() == 0))
    });
    kill(&pid);
    waiting.join().unwrap();
    wait_for_recovery(&server, 1);
    let mut admin = server.admin();
    let rows = "SELECT left(statement, 13), masked_columns, rows FROM agentmask.audit WHERE outcome = 'interrupted' ORDER BY seq";
    eventually("the rows, unasked", || !admin.run(rows).is_empty());
    admin.expect(rows, "DECLARE c CUR|{public.staff.mail}|∅\nSELECT wait()|{}|∅");
}

#[test]
fn damage_is_set_aside_and_the_records_around_it_are_kept() {
    let server = Server::start();
    let _holder = hold_worker(&server);
    let mut bot = server.agent();
    (1..=4).for_each(|n| _ = bot.run(&format!("SELECT 'record {n}'")));
    server.stop("immediate");
    let file = spool(&server).read_dir().unwrap().map(|file| file.unwrap().path()).max().unwrap();
    let mut bytes = fs::read(&file).unwrap();
    let second = bytes.windows(8).position(|window| window == b"record 2").unwrap();
    bytes[second] ^= 1;
    bytes.truncate(bytes.len() - 3);
    fs::write(&file, bytes).unwrap();
    server.launch();

    let mut admin = server.admin();
    assert_eq!(
        admin.audit("statement, outcome", "role = 'bot'"),
        "SELECT 'record 1'|allowed\nSELECT 'record 3'|allowed\nSELECT 'record 4'|interrupted"
    );
    assert_eq!(admin.audit("outcome", "rule = 'spool_damaged'"), "event\nevent");
    admin.expect("SELECT agentmask.status() -> 'audit_damaged', (agentmask.verify_audit()).ok", "2|t");
    let kept: Vec<Vec<u8>> = spool(&server)
        .join("damaged")
        .read_dir()
        .unwrap()
        .map(|file| fs::read(file.unwrap().path()).unwrap())
        .collect();
    assert!(kept.concat().windows(7).any(|window| window == b"ecord 2"));
    assert!(server.log().contains("damaged bytes of spool stream"));
}

#[test]
fn a_deleted_spool_file_is_reported_and_writing_goes_on() {
    let server = Server::start();
    let (holder, mut bot) = (hold_worker(&server), server.agent());
    bot.run("SELECT 'lost'");
    fs::remove_dir_all(spool(&server)).unwrap();
    drop(holder);
    let mut admin = server.admin();
    assert!(admin.audit("statement", "rule = 'spool_damaged'").contains("missing"));
    bot.run("SELECT 'kept'");
    assert_eq!(admin.audit("statement", "role = 'bot'"), "SELECT 'kept'");
}

fn carries_on(admin: &mut Session) {
    admin.run("UPDATE staff SET dept = 5; SELECT agentmask.show_column('staff', 'pay')");
}

#[test]
fn past_the_backlog_limit_agents_are_refused_and_others_carry_on() {
    let server = Server::start_with("agentmask.audit_backlog_limit = 16kB");
    server.admin().run(crate::support::STAFF);
    server.admin().run("CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RAISE '%', (SELECT max(id) FROM staff); END$$");
    let (holder, mut bot, mut admin) = (hold_worker(&server), server.agent(), server.admin());
    let answered = (0..1000).take_while(|_| bot.attempt("SELECT mail FROM staff").is_ok()).count();
    assert!(bot.fails_under("SELECT 1", "54000", "audit_unavailable").message.contains("backlog"));
    bot.fails_under("SELECT folded()", "54000", "audit_unavailable");
    admin.expect("SELECT (agentmask.status() -> 'audit_backlog_bytes')::int BETWEEN 16384 AND 17000", "t");
    admin.expect("SELECT count(*) FROM agentmask.audit_pending", &answered.to_string());
    carries_on(&mut admin);
    drop(holder);
    assert_eq!(admin.audit("outcome", "role = 'bot'").lines().count(), answered);
    bot.expect("SELECT 1", "1");
}

#[test]
fn on_a_full_disk_agents_are_refused_and_others_carry_on() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    bot.run("BEGIN; DECLARE c CURSOR FOR TABLE staff; FETCH 2 c");
    admin.run("SELECT agentmask.flush_audit()");
    let files = || spool(&server).read_dir().unwrap().map(|file| file.unwrap().path()).collect::<Vec<_>>();
    eventually("an empty spool", || {
        files().iter().all(|file| file.metadata().is_ok_and(|file| file.len() == 0))
    });
    // Every write to this device fails as on a full disk.
    let segment = files().remove(0);
    fs::remove_file(&segment).unwrap();
    std::os::unix::fs::symlink("/dev/full", &segment).unwrap();

    assert!(bot.fails_under("TABLE staff", "54000", "audit_unavailable").message.contains("No space left"));
    bot.run("ROLLBACK");
    carries_on(&mut admin);
    admin.expect("SELECT (agentmask.status() -> 'audit_failed_writes')::int > 0", "t");
    assert!(admin.run("SELECT agentmask.health()").contains("spool_unwritable: "));

    fs::remove_file(&segment).unwrap();
    bot.expect("SELECT 1", "1");
    assert_eq!(admin.audit("left(statement, 8), rows", "role = 'bot'"), "BEGIN|0\nDECLARE |2\nSELECT 1|1");
}

#[test]
fn synchronous_mode_flushes_before_it_answers() {
    let server = Server::start_with("agentmask.audit_sync = on");
    let (mut admin, mut bot) = (server.admin(), server.agent());
    bot.expect("SELECT 1", "1");
    assert_eq!(admin.audit("statement", "role = 'bot'"), "SELECT 1");
    let files = || spool(&server).read_dir().unwrap().map(|file| file.unwrap().path()).collect::<Vec<_>>();
    eventually("an empty spool", || {
        files().iter().all(|file| file.metadata().is_ok_and(|file| file.len() == 0))
    });
    // This device takes any write, and refuses to flush.
    let segment = files().remove(0);
    fs::remove_file(&segment).unwrap();
    std::os::unix::fs::symlink("/dev/null", &segment).unwrap();
    assert!(bot.fails_under("SELECT 2", "54000", "audit_unavailable").message.contains("cannot be flushed"));
}

#[test]
fn a_statement_that_was_being_planned_is_interrupted() {
    let server = Server::with_staff();
    let (mut holder, mut watcher, mut bot) = (server.admin(), server.admin(), server.agent());
    holder.run(r#"SELECT agentmask.configure('{"audit_parameters": true}')"#);
    // The parser locks the table, and only the planner its indexes.
    holder.run("BEGIN; REINDEX INDEX staff_pkey");
    let waiting =
        std::thread::spawn(move || bot.client.query("SELECT mail FROM staff WHERE id = $1", &[&2]).is_err());
    eventually("the planner waits", || watcher.run("SELECT count(*) FROM pg_locks WHERE NOT granted") == "1");
    server.stop("immediate");
    assert!(waiting.join().unwrap());
    server.launch();
    assert_eq!(
        server.admin().audit("statement, outcome, masked_columns, parameters", "role = 'bot'"),
        "SELECT mail FROM staff WHERE id = $1|interrupted|{public.staff.mail}|{2}"
    );
}
