//! The workers keep up, and keep out of the way.

use crate::support::{Server, eventually};

const INSTALL: &str = "CREATE EXTENSION agentmask; SELECT agentmask.add_agent('bot')";
const COUNT: &str = "SELECT count(*) FROM agentmask.audit WHERE role = 'bot'";

#[test]
fn many_databases_share_two_worker_slots() {
    let server = Server::start_with("max_worker_processes = 2\nmax_logical_replication_workers = 0");
    let names: Vec<String> = (0..6).map(|n| format!("db{n}")).collect();
    for name in &names {
        server.admin().run(&format!("CREATE DATABASE {name}"));
        server.login_to("postgres", name).run(INSTALL);
    }
    server
        .admin()
        .run("ALTER DATABASE db0 SET default_transaction_read_only = on; ALTER DATABASE db0 SET role = bot");
    names.iter().for_each(|name| _ = server.login_to("bot", name).run("SELECT 1; SELECT 2"));
    for name in &names {
        let mut config = server.config("postgres", name);
        config.options("-c role=none");
        let mut admin = crate::support::Session::open(config).unwrap();
        eventually("rows, without a flush", || admin.run(COUNT) == "2");
    }
}

#[test]
fn databases_and_the_extension_can_be_copied_and_dropped_under_a_busy_worker() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run("CREATE DATABASE first");
    server.login_to("postgres", "first").run(INSTALL);
    let stir = |database| {
        server.login_to("bot", database).run("SELECT 1");
        server.login_to("postgres", database).run("SELECT agentmask.flush_audit()");
        server.login_to("bot", database).run("SELECT 2");
    };
    stir("first");
    admin.run("CREATE DATABASE second TEMPLATE first");
    stir("first");
    admin.run("DROP DATABASE first");
    stir("second");

    let mut second = server.login_to("postgres", "second");
    second.run("DROP EXTENSION agentmask");
    second.run(INSTALL);
    assert_eq!(second.audit("seq, outcome", "true"), "1|admin");
    server.login_to("bot", "second").run("SELECT 3");
    server.restart_with("");
    assert_eq!(server.login_to("postgres", "second").audit("statement", "role = 'bot'"), "SELECT 3");
    eventually("only the two live spools", || {
        server.data().join("agentmask").read_dir().unwrap().count() == 2
    });
}

#[test]
fn a_long_spool_is_loaded_and_removed() {
    let server = Server::start();
    let holder = super::hold_worker(&server);
    let mut bot = server.agent();
    (0..200).for_each(|n| _ = bot.run(&format!("SELECT {n} -- {}", "x".repeat(50_000))));
    assert!(super::spool(&server).read_dir().unwrap().count() >= 3);
    drop(holder);
    let mut admin = server.admin();
    assert_eq!(
        admin.audit("split_part(statement, ' ', 2)", "role = 'bot'"),
        (0..200).map(|n| n.to_string()).collect::<Vec<_>>().join("\n")
    );
    admin.expect("SELECT agentmask.status() -> 'audit_backlog_bytes'", "0");
    eventually("one segment left", || super::spool(&server).read_dir().unwrap().count() == 1);
}

#[test]
fn open_cursors_are_stored_once_and_maintenance_holds_nothing_up() {
    let server = Server::start();
    let (mut admin, mut reader, mut analyst) = (server.admin(), server.agent(), server.admin());
    reader.run("DECLARE c CURSOR WITH HOLD FOR SELECT 1");
    admin.run("SELECT agentmask.flush_audit()");
    let stored = admin.run("SELECT xmin FROM agentmask.audit_running");
    analyst.run("BEGIN; ANALYZE");
    reader.run("SELECT 2");
    assert_eq!(admin.audit("statement", "role = 'bot'"), "SELECT 2");
    admin.expect("SELECT xmin FROM agentmask.audit_running", &stored);
    reader.run("CLOSE c");
    admin.run("SELECT agentmask.flush_audit()");
    admin.expect("SELECT count(*) FROM agentmask.audit_running", "0");
}

#[test]
fn a_prepared_transactions_calls_are_loaded_when_it_commits() {
    let server = Server::start_with("max_prepared_transactions = 1");
    let mut admin = server.admin();
    admin.run("BEGIN; SELECT agentmask.create_policy('late'); PREPARE TRANSACTION 't'");
    admin.run("SELECT agentmask.flush_audit()");
    admin.run("COMMIT PREPARED 't'");
    eventually("the row, without a flush", || {
        admin.run("SELECT count(*) FROM agentmask.audit WHERE policy = 'late'") == "1"
    });
}
