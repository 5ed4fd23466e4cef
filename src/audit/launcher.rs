//! The background worker that gives databases to loaders. It is connected to none itself.
//!
//! Postgres starts no worker once it is shutting down, and a worker cannot change its database. So the
//! launcher keeps one loader in reserve, unconnected, and a stop finds that one ready as well as those at work.

use super::segments::{self, Home};
use super::spool::{self, State, with_state};
use crate::error::Result;
use crate::pg::process::{self, Timestamp};
use crate::pg::worker::{self, Latch, Started, transaction, wait_on_latch};
use crate::pg::{Oid, catalog, message};

pub const SECOND: Timestamp = 1_000_000;
pub const POLL_MS: i64 = 200;
/// How long the workers may hold up a stop. pg_ctl waits for 60 seconds.
pub const TIME_TO_STOP: Timestamp = 20 * SECOND;

pub fn register() {
    // pg_upgrade notes the old server's next transaction before it starts that server, so nothing may write there.
    if !process::is_being_upgraded() {
        worker::register("agentmask launcher", "agentmask_launcher");
    }
}

/// With the launcher, they take at most half of the server's worker slots, or else two.
fn most_loaders() -> usize {
    (process::worker_slots() / 2).saturating_sub(1).max(1)
}

#[derive(Default)]
struct Launcher {
    /// The loader that has been started, until it reports as the spare.
    starting: Option<Started>,
    was_standby: Option<bool>,
    swept_at: Timestamp,
    had_loader_at: Timestamp,
    warned_at: Timestamp,
}

/// `also` is work that is not the audit's, and is done at each round.
pub fn run(mut also: impl FnMut()) -> Result<()> {
    worker::handle_signals();
    worker::connect(Oid::INVALID, &[]);
    with_state(|state| state.launcher = Latch::own());
    let mut launcher = Launcher::default();
    while !worker::is_stopping() {
        worker::follow_reload();
        launcher.look_for_spools();
        launcher.forget_dropped_databases();
        with_state(|state| launcher.employ_spare(state));
        launcher.start_spare();
        also();
        wait_on_latch(POLL_MS);
    }
    report_what_is_left();
    Ok(())
}

impl Launcher {
    /// At the start and on promotion, every spool on disk may hold something.
    fn look_for_spools(&mut self) {
        if self.was_standby.replace(process::in_recovery()) != self.was_standby {
            segments::homes().into_iter().for_each(|home| _ = spool::request_load(home));
        }
    }

    fn forget_dropped_databases(&mut self) {
        if with_state(|state| state.due().next().is_none()) && process::now() - self.swept_at < 10 * SECOND {
            return;
        }
        let homes: Vec<Home> = with_state(|state| state.in_use().map(|slot| slot.home).collect());
        let databases = if homes.is_empty() { Vec::new() } else { transaction(catalog::databases) };
        homes.into_iter().filter(|home| !databases.contains(&home.database.into())).for_each(spool::forget);
        self.swept_at = process::now();
    }

    /// Gives the spare to the database that has waited longest.
    fn employ_spare(&mut self, state: &mut State) {
        let Some(spare) = state.spare else { return };
        self.starting = None;
        if let Some(slot) = state.due().min_by_key(|slot| slot.not_before) {
            // If the loader fails, this is when it is tried again.
            (slot.loader, slot.not_before) = (Some(spare), process::now() + SECOND);
            state.spare = None;
            spare.set();
        }
    }

    fn start_spare(&mut self) {
        self.starting.take_if(|started| started.has_ended());
        let (has_spare, busy) = with_state(|state| (state.spare.is_some(), state.busy_loaders()));
        if !has_spare && self.starting.is_none() && busy < most_loaders() {
            self.starting = worker::start("agentmask loader", "agentmask_loader");
        }
        let now = process::now();
        if has_spare || busy > 0 || self.starting.is_some() {
            self.had_loader_at = now;
        }
        // A loader that has just left holds its slot for a moment.
        let lacks_slot = now - self.had_loader_at > 2 * SECOND;
        with_state(|state| state.lacks_worker_slot = lacks_slot);
        if lacks_slot && now - self.warned_at > 60 * SECOND {
            message::log("no background worker slot is free to load the audit; raise max_worker_processes");
            self.warned_at = now;
        }
    }
}

fn report_what_is_left() {
    let deadline = process::now() + TIME_TO_STOP;
    while with_state(|state| state.spare.is_some() || state.busy_loaders() > 0) && process::now() < deadline {
        wait_on_latch(10);
    }
    let backlogs: Vec<(Home, u64)> =
        with_state(|state| state.in_use().map(|slot| (slot.home, slot.backlog())).collect());
    for (home, bytes) in backlogs.into_iter().filter(|&(_, bytes)| bytes > 0) {
        let directory = home.directory();
        message::log(&format!(
            "{bytes} bytes of audit records are not in the table, and stay in {}",
            directory.display()
        ));
    }
}
