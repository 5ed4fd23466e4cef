//! `suspend_agent` and `resume_agent`.

use crate::portable;
use crate::support::{Failure, Server, Session, eventually};
use std::thread::{JoinHandle, spawn};

const SUSPEND: &str = "SELECT agentmask.suspend_agent('bot')";
const RESUME: &str = "SELECT agentmask.resume_agent('bot')";
const COUNT: &str = "SELECT count(*) FROM staff";
const ENDLESS: &str = "SELECT count(*) FROM (SELECT generate_series(1, 1e12)) s";

/// `COUNT` waits while this session lasts, and uses no processor meanwhile.
fn hold(server: &Server) -> Session {
    let mut holder = server.admin();
    holder.run("BEGIN; LOCK staff");
    holder
}

/// Returns once the statement is running.
fn start(server: &Server, mut session: Session, sql: &'static str) -> JoinHandle<Result<String, Failure>> {
    let pid = session.run("SELECT pg_backend_pid()");
    let running = spawn(move || session.attempt(sql));
    let mut admin = server.admin();
    let is_running =
        format!("SELECT state = 'active' AND query ~ 'count' FROM pg_stat_activity WHERE pid = {pid}");
    eventually("the statement starts", || admin.run(&is_running) == "t");
    running
}

#[track_caller]
fn was_stopped(running: JoinHandle<Result<String, Failure>>) {
    let failure = running.join().unwrap().unwrap_err();
    assert_eq!((failure.code.as_str(), failure.detail.as_str()), ("42501", "rule: suspended"), "{failure:?}");
    assert!(failure.message.contains("is suspended. Stop, and tell the user"), "{failure:?}");
}

fn watchers(admin: &mut Session) -> String {
    admin.run("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'agentmask watcher'")
}

#[test]
fn refuses_what_follows_in_open_sessions_until_resumed() {
    let server = Server::with_staff();
    let (mut admin, mut bot, mut paging) = (server.admin(), server.agent(), server.agent());
    admin.run(
        "CREATE ROLE member LOGIN IN ROLE bot; CREATE ROLE other LOGIN; SELECT agentmask.add_agent('other')",
    );
    bot.run(&format!("PREPARE p AS {COUNT}; EXECUTE p"));
    paging.run("BEGIN ISOLATION LEVEL REPEATABLE READ; DECLARE c CURSOR FOR TABLE staff; FETCH 1 c");

    admin.run(&format!("{SUSPEND}; {SUSPEND}; SELECT agentmask.add_agent('bot')"));
    bot.refused("EXECUTE p", "suspended");
    paging.refused("FETCH 1 c", "suspended");
    paging.run("ROLLBACK");
    server.login("member").refused(COUNT, "suspended");
    server.login("other").expect(COUNT, "4");
    admin.expect("SELECT role, suspended FROM agentmask.agents ORDER BY 1", "bot|t\nother|f");
    let fix = admin.run("SELECT fix FROM agentmask.doctor() WHERE code = 'suspended'");

    admin.run(&format!("{fix} {RESUME}"));
    bot.expect("EXECUTE p", "4");
    assert_eq!(admin.audit("outcome", "statement ~ '(suspend|resume)_agent'"), ["admin"; 4].join("\n"));
    assert!(admin.rejects("SELECT agentmask.suspend_agent('member')", "member").hint.ends_with(": bot."));
    admin.rejects("SELECT agentmask.resume_agent(NULL)", "role");
    bot.refused(RESUME, "function");
}

#[test]
fn cancels_the_agents_statements_and_no_others_once_committed() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE ROLE member LOGIN IN ROLE bot; CREATE ROLE other LOGIN; SELECT agentmask.add_agent('other')",
    );
    let mut borrower = server.admin();
    borrower.run("SET ROLE bot");
    let holder = hold(&server);
    let stopped = [(server.agent(), COUNT), (server.login("member"), COUNT), (borrower, ENDLESS)]
        .map(|(session, sql)| start(&server, session, sql));
    let spared = [server.login("other"), server.admin()].map(|session| start(&server, session, COUNT));

    let mut suspender = server.admin();
    suspender.run(&format!("BEGIN; {SUSPEND}"));
    eventually("a watcher", || watchers(&mut admin) == "1");
    admin.run("SELECT pg_sleep(0.5)");
    assert!(!stopped.iter().any(JoinHandle::is_finished));
    suspender.run("COMMIT");
    stopped.into_iter().for_each(was_stopped);

    drop(holder);
    for running in spared {
        assert_eq!(running.join().unwrap(), Ok("4".into()));
    }
    assert_eq!(admin.audit("outcome", "rule = 'suspended'"), ["denied"; 3].join("\n"));
    eventually("the watcher leaves", || watchers(&mut admin) == "0");
}

#[test]
fn reaches_a_standby() {
    let primary = Server::with_staff();
    let standby = primary.base_backup(&["-R"]);
    standby.launch();
    let running = start(&standby, standby.agent(), ENDLESS);
    primary.admin().run(SUSPEND);
    was_stopped(running);
    standby.agent().refused(COUNT, "suspended");
    primary.admin().run(RESUME);
    eventually("replay", || standby.agent().attempt(COUNT).is_ok());
}

#[test]
fn outlives_a_dump() {
    let server = Server::with_staff();
    server.admin().run(SUSPEND);
    server.admin().run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &[]));
    server.login_to("bot", "copy").refused(COUNT, "suspended");
}

#[test]
fn the_portable_edition_closes_views_and_grants_and_stops_what_it_may() {
    let (server, mut owner) = portable::with_staff();
    let (mut bot, mut old_snapshot) = (server.agent(), server.agent());
    bot.expect("SELECT count(id) FROM public.staff", "4");
    old_snapshot.run(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {COUNT}"));
    let running = start(&server, server.agent(), ENDLESS);
    server.admin().run("CREATE ROLE pooler LOGIN NOINHERIT IN ROLE bot");
    let (mut pooled, mut unrelated) = (server.login("pooler"), server.login("pooler"));
    pooled.run(&format!("SET ROLE bot; BEGIN ISOLATION LEVEL REPEATABLE READ; {COUNT}"));
    unrelated.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");

    owner.notices();
    owner.run(SUSPEND);
    assert_eq!(owner.notices().iter().filter(|notice| notice.contains("may not stop it")).count(), 3);
    bot.refused(COUNT, "suspended");
    portable::denied(&mut bot, "SELECT id FROM public.staff");
    owner.expect(
        "SELECT code FROM agentmask.doctor() WHERE code IN ('suspended', 'missing_grant')",
        "suspended",
    );

    server.admin().run("GRANT pg_signal_backend, pg_read_all_stats TO owner");
    owner.run(SUSPEND);
    // The driver may notice the closed connection before the error.
    assert!(["57P01", ""].contains(&&*running.join().unwrap().unwrap_err().code));
    assert!(server.log().contains("terminating connection due to administrator command"));
    eventually("the old snapshots go", || {
        old_snapshot.attempt(COUNT).is_err() && pooled.attempt(COUNT).is_err()
    });
    unrelated.expect("SELECT 1", "1");

    owner.run(RESUME);
    bot.expect(&format!("{COUNT}; SELECT count(id) FROM public.staff"), "4\n4");
}
