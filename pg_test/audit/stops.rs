//! A clean stop loads the spool first.

use super::{LOADER, NO_LOADER, block, catch_up};
use crate::support::{Server, eventually};

const ROWS: &str = "SELECT statement, outcome FROM agentmask.audit WHERE role = 'bot' ORDER BY seq";

fn wait_until_only_the_spare_is_left(server: &Server) {
    let (mut admin, mut calm) = (server.admin(), 0);
    eventually("the loaders leave", || {
        let is_calm =
            admin.run("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'agentmask loader'") == "0";
        calm = if is_calm { calm + 1 } else { 0 };
        calm > 10
    });
}

#[test]
fn a_switchover_and_a_rewind_strand_nothing() {
    let primary = Server::start_with("wal_log_hints = on\nwal_keep_size = 64MB");
    primary.admin().run(crate::support::STAFF);
    let standby = primary.base_backup(&["-R"]);
    standby.launch();
    catch_up(&primary, &standby);
    let (mut reader, mut bot) = (primary.agent(), primary.agent());
    let (_holder, _, waiting) = block(&primary, "SELECT wait()");
    reader.run("DECLARE c CURSOR WITH HOLD FOR SELECT 1");
    wait_until_only_the_spare_is_left(&primary);
    bot.run("SELECT 'last'");
    primary.stop("fast");
    waiting.join().unwrap();

    standby.tool("pg_ctl", &["promote", "-w"]);
    standby.admin().expect(
        "SELECT statement, outcome, sqlstate FROM agentmask.audit WHERE role = 'bot' ORDER BY at",
        "SELECT wait()|interrupted|57P01\nDECLARE c CURSOR WITH HOLD FOR SELECT 1|allowed|∅\nSELECT 'last'|allowed|∅",
    );
    assert!(!primary.log().contains("are not in the table"));

    // Rewound, the old primary follows the new one, and has each row once.
    standby.admin().run("CHECKPOINT");
    let source = format!("--source-server=host={} user=postgres", standby.home().display());
    primary.tool("pg_rewind", &["-R", "-N", &source, "-D", primary.data().to_str().unwrap()]);
    primary.launch();
    catch_up(&standby, &primary);
    primary.admin().expect("SELECT count(*) FROM agentmask.audit WHERE role = 'bot'", "3");
}

#[test]
fn several_databases_are_loaded_at_a_smart_stop() {
    let server = Server::start();
    let names = ["postgres", "second", "third"];
    for name in &names[1..] {
        server.admin().run(&format!("CREATE DATABASE {name}"));
        server
            .login_to("postgres", name)
            .run("CREATE EXTENSION agentmask; SELECT agentmask.add_agent('bot')");
    }
    wait_until_only_the_spare_is_left(&server);
    let mut bots = names.map(|name| server.login_to("bot", name));
    let mut admin = server.admin();
    eventually("a loader in each", || {
        bots.iter_mut().for_each(|bot| _ = bot.run("SELECT 1"));
        admin.run("SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'agentmask loader'") == "3"
    });
    bots.iter_mut().for_each(|bot| _ = bot.run("SELECT 'last'"));
    drop((bots, admin));
    server.stop("smart");
    std::fs::remove_dir_all(server.data().join("agentmask")).unwrap();
    server.launch();
    for name in names {
        assert!(server.login_to("postgres", name).run(ROWS).ends_with("SELECT 'last'|allowed"), "{name}");
    }
}

#[test]
fn what_cannot_be_loaded_is_logged_and_waits_for_the_next_start() {
    let server = Server::start();
    server.restart_with(NO_LOADER);
    server.agent().run("SELECT 'left'");
    server.restart_with(LOADER);
    assert!(server.log().contains("bytes of audit records are not in the table, and stay in agentmask/"));
    assert_eq!(server.admin().audit("statement", "role = 'bot'"), "SELECT 'left'");
}

#[test]
fn workers_that_are_terminated_come_back() {
    let server = Server::start_with("max_worker_processes = 2\nmax_logical_replication_workers = 0");
    let (mut admin, mut bot) = (server.admin(), server.agent());
    for worker in ["launcher", "loader", "launcher"] {
        let end = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'agentmask {worker}'"
        );
        eventually("a worker to end", || !bot.run("SELECT 1").is_empty() && admin.run(&end) == "t");
        bot.run("SELECT 'after'");
    }
    assert_eq!(admin.audit("1", "statement ~ 'after'"), "1\n1\n1");
}
