//! The two background workers. The launcher is connected to no database, and runs one loader
//! at a time in whichever has work. A loader stays two seconds at most, which is less than DROP
//! DATABASE and CREATE DATABASE ... TEMPLATE wait for other connections.

use super::loader::{self, Unloaded};
use super::progress;
use super::segments::{self, Home};
use super::spool::{self, Settled, Slot, with_slot, with_state};
use super::tail;
use crate::error::{Error, Result};
use crate::pg::process::{self, Timestamp};
use crate::pg::worker::{self, Latch, transaction, wait_on_latch};
use crate::pg::{Oid, catalog, forward, message};
use crate::policy::{self, Install};
use std::rc::Rc;

const SECOND: Timestamp = 1_000_000;
const POLL_MS: i64 = 200;

pub fn register() {
    worker::register("agentmask launcher", "agentmask_launcher");
}

/// The database or the extension has been dropped, and its audit table with it.
fn forget(home: Home) {
    with_state(|state| state.slots.iter_mut().for_each(|slot| _ = slot.take_if(|slot| slot.home == home)));
    let _ = std::fs::remove_dir_all(home.directory());
}

/// The slots that have work for a loader.
fn due(except: Option<Home>) -> Vec<usize> {
    let now = process::now();
    with_state(|state| {
        state
            .in_use()
            .filter(|(_, slot)| slot.has_work() && slot.not_before <= now && Some(slot.home) != except)
            .map(|(index, _)| index)
            .collect()
    })
}

pub fn launcher() -> Result<()> {
    worker::connect(Oid::INVALID, &[]);
    with_state(|state| state.launcher = Latch::own());
    let (mut standby, mut swept, mut warned) = (None, 0, 0);
    loop {
        // At the start and on promotion, every spool on disk may hold something.
        if standby.replace(process::in_recovery()) != standby {
            segments::homes().into_iter().for_each(|home| _ = spool::request_load(home));
        }
        let due = due(None);
        if !due.is_empty() || process::now() - swept > 10 * SECOND {
            let homes: Vec<Home> = with_state(|state| state.in_use().map(|(_, slot)| slot.home).collect());
            let databases = if homes.is_empty() { Vec::new() } else { transaction(catalog::databases) };
            homes.into_iter().filter(|home| !databases.contains(&home.database.into())).for_each(forget);
            swept = process::now();
        }
        for index in &due {
            // If the loader fails, this is when it is tried again.
            let present = with_state(|state| {
                state.slots[*index].as_mut().map(|slot| slot.not_before = process::now() + SECOND).is_some()
            });
            if present
                && !worker::run("agentmask loader", "agentmask_loader", *index)
                && process::now() - warned > 60 * SECOND
            {
                message::log(
                    "no background worker slot is free to load the audit; raise max_worker_processes",
                );
                warned = process::now();
            }
        }
        wait_on_latch(if due.is_empty() { POLL_MS } else { 0 });
    }
}

pub fn loader(index: usize) -> Result<()> {
    let Some(home) = with_state(|state| state.slots[index].map(|slot| slot.home)) else { return Ok(()) };
    // These override whatever the database's owner has set with ALTER DATABASE.
    let settings = [
        (c"role", c"none"),
        (c"search_path", c"pg_catalog, pg_temp"),
        (c"lock_timeout", c"1s"),
        (c"statement_timeout", c"0"),
        (c"default_transaction_read_only", c"off"),
        (c"default_transaction_isolation", c"read committed"),
        (c"synchronous_commit", c"local"),
        (c"jit", c"off"),
    ];
    worker::connect(home.database.into(), &settings);
    with_state(|state| state.worker = Latch::own());
    let leave_at = process::now() + 2 * SECOND;
    let mut idle = 0;
    while process::now() < leave_at && idle < 3 {
        let Some(settled) = with_slot(home, Slot::look) else { break };
        let settled = settled.map_err(|error| loader::unreadable(&error))?;
        let has_work = settled.slot.has_work();
        idle = if has_work { 0 } else { idle + 1 };
        if has_work && !pass(settled, leave_at)? {
            return Ok(());
        }
        if !due(Some(home)).is_empty() {
            break;
        }
        wait_on_latch(POLL_MS);
    }
    if let Some(install) = transaction(|| find_install(home)) {
        start_new_segment(home);
        tidy(&install, home);
    }
    Ok(())
}

/// `None` if it has been dropped, or is being created or dropped right now.
fn find_install(home: Home) -> Option<Rc<Install>> {
    if !catalog::try_lock(home.table.into()) {
        return None;
    }
    if catalog::class(home.table.into()).is_none() {
        forget(home);
    }
    policy::install().filter(|install| spool::home_of(install) == home && install.damage().is_none())
}

/// Loads all that was written before the spool was settled. False if the loader should leave.
fn pass(settled: Settled, leave_at: Timestamp) -> Result<bool> {
    let (slot, home) = (settled.slot, settled.slot.home);
    let Some((install, progress)) = transaction(|| {
        find_install(home).map(|install| (Rc::clone(&install), progress::of_streams(&install)))
    }) else {
        return Ok(false);
    };
    if process::in_recovery() {
        // Nothing can be loaded here, but what the primary has imported can go.
        tidy(&install, home);
        with_slot(home, |now| (now.served, now.not_before) = (slot.wanted, process::now() + 2 * SECOND));
        return Ok(false);
    }
    let mut finished = true;
    for chunk in Unloaded::new(settled, progress) {
        let chunk = chunk.map_err(|error| loader::unreadable(&error))?;
        let loaded = transaction(|| loader::load(&install, home, &chunk));
        with_slot(home, |now| {
            (now.loaded_rows, now.damaged) = (now.loaded_rows + loaded.rows, now.damaged + loaded.damaged);
            if chunk.stream == now.stream() {
                now.loaded = loaded.position;
                // A file has gone from under the writers. They must open another.
                if loaded.damaged > 0 {
                    now.segment = now.written;
                }
            }
        });
        if process::now() > leave_at {
            finished = false;
            break;
        }
    }
    if finished && slot.wanted > slot.served {
        transaction(|| forward::run_sql("SELECT agentmask._drain_inbox()"));
    }
    tidy(&install, home);
    with_slot(home, |now| {
        now.served = if finished { slot.wanted } else { now.served };
        // Busy databases take turns, at a pace that is worth a new process each time.
        now.not_before =
            if now.wanted > now.served || !finished { 0 } else { process::now() + POLL_MS * 1000 };
    });
    Ok(finished)
}

/// Lets go of a segment that is wholly loaded, so that statements do not linger on disk. The
/// empty one marks the stream as this server's, in case it crashes with statements running.
fn start_new_segment(home: Home) {
    with_slot(home, |slot| {
        if slot.loaded >= slot.written
            && slot.written > slot.segment
            && home.open(&slot.stream(), slot.written).is_ok()
        {
            slot.segment = slot.written;
        }
    });
}

/// Removes the segments that the table holds, and recounts the backlog.
fn tidy(install: &Install, home: Home) {
    let progress = transaction(|| progress::of_streams(install));
    let Some(slot) = with_slot(home, |slot| *slot) else { return };
    let (live, segments, mut older) = (slot.stream(), home.segments(), 0);
    for (index, segment) in segments.iter().enumerate() {
        let known = progress.get(&segment.stream).copied().unwrap_or_default();
        let following = segments.get(index + 1).filter(|next| next.stream == segment.stream);
        let end = following.map_or(segment.end, |next| next.start.min(segment.end));
        let needed = if segment.stream == live {
            segment.start >= slot.segment
        } else {
            following.is_none() && known.has_running
        };
        if segment.stream != live {
            older += end.saturating_sub(segment.start.max(known.position));
        }
        if end <= known.position && !needed {
            let _ = home.remove(segment);
            if following.is_none() && segment.stream != live && !tail::exists(home, &segment.stream) {
                home.disown(&segment.stream);
            }
        }
    }
    with_slot(home, |slot| {
        (slot.older, slot.loaded) = (older, progress.get(&live).map_or(0, |known| known.position))
    });
}

/// Waits until the table holds every record made before now.
pub fn flush(install: &Install) -> Result<()> {
    const PATIENCE: Timestamp = 30 * SECOND;
    let home = spool::home_of(install);
    let stuck = || {
        Error::unavailable(
            "audit_unavailable",
            "the audit worker is making no progress",
            "Look in the server's log, and for locks on the audit table.",
        )
    };
    if process::in_recovery() {
        return Ok(());
    }
    let wanted = spool::request_load(home).ok_or_else(stuck)?;
    with_state(|state| [state.launcher, state.worker]).into_iter().for_each(Latch::set);
    let (mut loaded_rows, mut since) = (0, process::now());
    loop {
        let slot = with_slot(home, |slot| *slot).ok_or_else(stuck)?;
        if slot.served >= wanted {
            return Ok(());
        } else if std::mem::replace(&mut loaded_rows, slot.loaded_rows) != slot.loaded_rows {
            since = process::now();
        } else if process::now() - since > PATIENCE {
            return Err(stuck());
        }
        wait_on_latch(2);
    }
}

pub fn status(install: &Install) -> serde_json::Value {
    let slot = with_slot(spool::home_of(install), |slot| *slot).unwrap_or_default();
    serde_json::json!({
        "audit_backlog_bytes": slot.backlog(),
        "audit_backlog_limit_bytes": spool::backlog_limit(),
        "audit_spooled_bytes": slot.written + slot.in_tail,
        "audit_loaded_rows": slot.loaded_rows,
        "audit_failed_writes": slot.refused,
        "audit_damaged": slot.damaged,
    })
}
