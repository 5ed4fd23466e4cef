//! `health`, `activity`, and the files under monitoring/.

use super::{LOADER, NO_LOADER, hold_worker};
use crate::portable::{denied, host, script};
use crate::support::{ROOT, Server, Session, eventually};
use std::collections::BTreeSet;
use std::fs;
use std::process::{Command, Output};

const QUERIES: &str = include_str!("../../monitoring/queries.yaml");
const ALERTS: &str = include_str!("../../monitoring/alerts.yaml");
const HEALTH: &str = "SELECT agentmask.health()";

fn monitor(server: &Server) -> Session {
    server.admin().run("CREATE ROLE monitor LOGIN IN ROLE pg_monitor");
    server.login("monitor")
}

/// Each query of the exporter's file: its name, its SQL and the columns that it declares.
fn exporter_queries() -> Vec<(&'static str, &'static str, Vec<&'static str>)> {
    let entries = QUERIES.split("\n\n").filter(|entry| !entry.starts_with('#'));
    let parse = |entry: &'static str| {
        let (name, rest) = entry.split_once(":\n  query: |")?;
        let (sql, metrics) = rest.split_once("  metrics:\n")?;
        let columns = metrics.lines().map(|line| Some(line.strip_prefix("    - ")?.split_once(':')?.0));
        Some((name, sql, columns.collect::<Option<_>>()?))
    };
    entries.map(|entry| parse(entry).unwrap()).collect()
}

/// The codes that the exporter would report.
fn problems(monitor: &mut Session) -> String {
    let (_, sql, _) = exporter_queries().into_iter().find(|(name, ..)| *name == "agentmask_problem").unwrap();
    let codes = monitor.run(&format!("SELECT code FROM ({sql}) problem ORDER BY 1"));
    codes.lines().for_each(|code| assert!(ALERTS.contains(code), "{code} has no alert"));
    codes
}

fn fix(admin: &mut Session, code: &str) -> String {
    admin.run(&format!("SELECT fix FROM agentmask.doctor() WHERE code = '{code}'"))
}

#[test]
fn a_monitor_sees_health_and_totals_and_no_more() {
    let server = Server::with_staff();
    let (mut admin, mut monitor, mut bot) = (server.admin(), monitor(&server), server.agent());
    admin.run("CREATE ROLE member LOGIN IN ROLE bot; CREATE ROLE idle; CREATE ROLE app LOGIN; SELECT agentmask.add_agent('idle')");
    bot.run("SELECT id FROM staff");
    bot.fails("TABLE secrets");
    admin.run("SELECT agentmask.flush_audit()");
    bot.fails("SELECT 1 / 0");
    server.login("member").run("SELECT 1");
    admin.run("SELECT agentmask.flush_audit()");
    monitor.expect(HEALTH, "ok");
    monitor.expect(
        "SELECT role, statements, refusals, errors, rows, bytes, last_used_at <= now() FROM agentmask.activity ORDER BY 1",
        "bot|3|1|1|4|28|t\nidle|0|0|0|0|0|∅\nmember|1|0|0|1|7|t",
    );
    for sql in
        ["TABLE agentmask.audit", "TABLE agentmask.audit_totals", "SELECT agentmask._health_findings()"]
    {
        denied(&mut monitor, sql);
    }
    admin.run("GRANT pg_monitor TO bot");
    for sql in [HEALTH, "TABLE agentmask.activity"] {
        denied(&mut server.login("app"), sql);
        assert_eq!(bot.fails(sql).code, "42501");
    }

    admin.run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &[]));
    server
        .login_to("monitor", "copy")
        .expect("SELECT agentmask.health(), count(*) FROM agentmask.activity", "ok|2");
}

#[test]
fn a_missing_worker_slot_and_a_missing_library_are_named() {
    let server = Server::start();
    drop(monitor(&server));
    // In the second case the launcher of logical replication has the slot that a loader needs.
    for settings in [NO_LOADER, "max_worker_processes = 2\nmax_logical_replication_workers = 1"] {
        server.restart_with(settings);
        let mut monitor = server.login("monitor");
        eventually("the finding", || problems(&mut monitor) == "no_worker_slot");
        assert!(monitor.run(HEALTH).contains("Fix: ALTER SYSTEM SET max_worker_processes = 8"));
    }
    let mut admin = server.admin();
    let fix = fix(&mut admin, "no_worker_slot");
    admin.run(&fix);
    server.restart_with("");
    server.login("monitor").expect(HEALTH, "ok");
    server.restart_with(&format!("{LOADER}\nshared_preload_libraries = ''"));
    assert_eq!(problems(&mut server.login("monitor")), "library_not_loaded");
}

#[test]
fn a_stalled_loader_and_its_backlog_are_named() {
    let server = Server::start_with("agentmask.audit_backlog_limit = 64kB");
    let (mut admin, mut monitor, _holder) = (server.admin(), monitor(&server), hold_worker(&server));
    server.agent().run(&format!("SELECT '{}'", "x".repeat(10_000)));
    eventually("both findings", || problems(&mut monitor) == "audit_backlog\nloader_stalled");
    let fix = fix(&mut admin, "loader_stalled");
    admin.expect(&fix, "t");
    admin.run("SELECT agentmask.flush_audit()");
    monitor.expect(HEALTH, "ok");
}

#[test]
fn the_exporters_queries_give_the_metrics_that_the_alerts_use_in_both_editions() {
    let (native, portable) = (Server::start(), host());
    portable.psql("owner", "postgres", &script("agentmask-portable.sql"));
    portable.login("owner").run("SELECT agentmask.add_agent('bot')");
    let mut metrics = BTreeSet::new();
    for server in [&native, &portable] {
        let mut monitor = monitor(server);
        for (name, sql, columns) in exporter_queries() {
            let statement = monitor.client.prepare(sql).unwrap();
            assert_eq!(statement.columns().iter().map(|column| column.name()).collect::<Vec<_>>(), columns);
            assert_eq!(monitor.run(sql).lines().count(), usize::from(name != "agentmask_problem"), "{name}");
            metrics.extend(columns.iter().map(|column| format!("{name}_{column}")));
        }
    }
    let words = ALERTS.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words
        .filter(|word| word.starts_with("agentmask_"))
        .for_each(|word| assert!(metrics.contains(word), "{word}"));
    let page = include_str!("../../docs/operations.md");
    for alert in ALERTS.lines().filter_map(|line| line.split_once("- alert: ")) {
        assert!(page.contains(alert.1), "{alert:?}");
    }

    portable.login("owner").run("SELECT agentmask.begin_migration()");
    assert_eq!(problems(&mut portable.login("monitor")), "migration_open");
}

fn ship(server: &Server, command: &[&str]) -> Output {
    let path = format!("{}:/usr/bin:/bin", server.tool("pg_config", &["--bindir"]).trim());
    let mut script = Command::new(format!("{ROOT}/monitoring/ship-audit"));
    script
        .env_clear()
        .env("PATH", path)
        .env("PGHOST", server.home())
        .env("PGUSER", "shipper")
        .env("PGDATABASE", "postgres");
    script.arg(server.home().join("position")).args(command).output().unwrap()
}

#[test]
fn shipping_resumes_where_it_stopped_and_says_when_it_cannot() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("CREATE ROLE shipper LOGIN; GRANT SELECT ON agentmask.audit TO shipper");
    let shipped = |admin: &mut Session| {
        admin.run("SELECT agentmask.flush_audit()");
        let output = ship(&server, &["cat"]);
        let lines = String::from_utf8(output.stdout).unwrap();
        let rows: Vec<serde_json::Value> =
            lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        (rows, String::from_utf8(output.stderr).unwrap())
    };
    bot.run(&"SELECT 1;".repeat(5100));
    let (rows, _) = shipped(&mut admin);
    assert!(rows.iter().map(|row| row["seq"].as_u64().unwrap()).eq(1..=5102));
    assert_eq!(shipped(&mut admin), (vec![], String::new()));

    let odd = "SELECT 'é\n\"\\'";
    bot.run(odd);
    admin.run("SELECT agentmask.flush_audit()");
    assert!(!ship(&server, &["false"]).status.success());
    let (rows, _) = shipped(&mut admin);
    assert_eq!(
        (rows.len(), rows[0]["statement"].as_str(), rows[0]["login_role"].as_str()),
        (1, Some(odd), Some("bot"))
    );

    bot.run("SELECT 'never shipped'");
    admin.run("SELECT agentmask.flush_audit()");
    admin.run("SELECT agentmask.prune_audit('infinity')");
    let (rows, warning) = shipped(&mut admin);
    assert!(rows.len() == 1 && warning.contains("rows after 5103 were pruned"), "{warning}");

    for (position, problem) in [("5105 abcd", "row 5105 is not the one"), ("1; DROP", "does not hold")] {
        fs::write(server.home().join("position"), position).unwrap();
        assert!(shipped(&mut admin).1.contains(problem));
    }
}
