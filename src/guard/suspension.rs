//! Cancels what a suspended agent is running. `Agent::check_may_act` refuses what follows.
//!
//! A running statement cannot look at the policy again, and on a standby no session commits the change. So while
//! a database has a statement that runs for long, a worker there does the looking.

use crate::error::{Error, Result};
use crate::pg::process::{self, Timestamp};
use crate::pg::running::{self, Backend};
use crate::pg::worker::{self, Started, transaction, wait_on_latch};
use crate::pg::{Oid, message};
use crate::policy::{self, Agent};
use rustc_hash::FxHashMap;

const SECOND: Timestamp = 1_000_000;
/// A shorter statement ends by itself before a worker could cancel it.
const LONG: Timestamp = SECOND / 4;
const POLL_MS: i64 = 100;

fn long_running() -> impl Iterator<Item = Backend> {
    running::since_before(process::now() - LONG)
}

/// The launcher's list of watchers, by database.
#[derive(Default)]
pub struct Watchers {
    started: FxHashMap<Oid, (Started, Timestamp)>,
    warned_at: Timestamp,
}

impl Watchers {
    /// The launcher calls this several times a second.
    pub fn start_where_needed(&mut self) {
        let now = process::now();
        // One that fails at once is not replaced at once.
        self.started.retain(|_, (watcher, at)| now - *at < SECOND || !watcher.has_ended());
        for Backend { database, .. } in long_running() {
            if self.started.contains_key(&database) {
                continue;
            }
            if let Some(watcher) =
                worker::start_with("agentmask watcher", "agentmask_watcher", database.to_u32() as usize)
            {
                self.started.insert(database, (watcher, now));
            } else if now - self.warned_at > 60 * SECOND {
                message::log(
                    "no background worker slot is free, so suspend_agent could not cancel a running statement; raise max_worker_processes",
                );
                self.warned_at = now;
            }
        }
    }
}

/// A watcher's life. It leaves a second after its database's last long statement, so DROP DATABASE can wait for it.
pub fn watch(database: Oid) -> Result<()> {
    worker::handle_signals();
    // These override whatever the database's owner has set with ALTER DATABASE.
    worker::connect(database, &[(c"role", c"none"), (c"default_transaction_isolation", c"read committed")]);
    let mut needed_at = process::now();
    while !worker::is_stopping() && process::now() - needed_at < SECOND {
        for backend in long_running().filter(|backend| backend.database == database) {
            needed_at = process::now();
            if transaction(|| policy::is_suspended(backend.role)) {
                backend.cancel();
            }
        }
        wait_on_latch(POLL_MS);
    }
    Ok(())
}

/// Our words for a cancel that a watcher sent.
pub fn explain(sqlstate: &str, agent: &Agent) -> Option<Error> {
    (sqlstate == Error::CANCELED && running::was_canceled()).then(|| policy::suspension(&agent.role))
}
