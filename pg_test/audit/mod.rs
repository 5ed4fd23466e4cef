//! The audit: what a row says, and that none is lost or doubled.

mod chain;
mod crashes;
mod failover;
mod inputs;
mod monitoring;
mod pings;
mod replicas;
mod restore;
mod retention;
mod rows;
mod size;
mod stops;
mod tail;
mod worker;

use crate::support::{Server, Session, eventually};
use std::path::PathBuf;

/// Keeps the worker from loading until the session ends or commits.
fn hold_worker(server: &Server) -> Session {
    let mut holder = server.admin();
    holder.run("SELECT agentmask.flush_audit(); BEGIN; LOCK agentmask._chain_lock IN EXCLUSIVE MODE");
    holder
}

const NO_LOADER: &str = "max_worker_processes = 1\nmax_logical_replication_workers = 0";
const LOADER: &str = "max_worker_processes = 8";

fn catch_up(primary: &Server, standby: &Server) {
    let position = primary.admin().run("SELECT pg_current_wal_flush_lsn()");
    let mut admin = standby.admin();
    eventually("replay", || admin.run(&format!("SELECT pg_last_wal_replay_lsn() >= '{position}'")) == "t");
}

/// The directory of the only spool.
fn spool(server: &Server) -> PathBuf {
    server.data().join("agentmask").read_dir().unwrap().next().unwrap().unwrap().path()
}

/// Starts a statement that waits for a lock, and returns its backend's pid and its outcome to come.
fn block(
    server: &Server,
    sql: &'static str,
) -> (Session, String, std::thread::JoinHandle<crate::support::Failure>) {
    let mut holder = server.admin();
    holder.run(
        "CREATE OR REPLACE FUNCTION wait() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM staff); END';
         COMMIT; BEGIN; LOCK staff",
    );
    let mut bot = server.agent();
    let waiting = std::thread::spawn(move || bot.fails(sql));
    let (mut watcher, mut pid) = (server.admin(), String::new());
    eventually("the statement waits", || {
        pid = watcher
            .run("SELECT pid FROM pg_stat_activity WHERE usename = 'bot' AND wait_event_type = 'Lock'");
        !pid.is_empty()
    });
    (holder, pid, waiting)
}
