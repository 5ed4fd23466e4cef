//! What backends and workers share about the spool. All writing happens under its lock, so whoever
//! holds that finds no record half written, and learns a position that is safe to read up to.

use super::segments::{self, Home, Segment};
use super::tail;
use crate::pg::Local;
use crate::pg::process::{self, Timestamp};
use crate::pg::shared::Shared;
use crate::pg::worker::Latch;
use crate::policy::Install;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use std::cell::Cell;
use std::io;

pub const SLOTS: usize = 1024;
/// A stream that is given this much between two looks of the worker gets a tail.
pub const BUSY: u64 = 64 << 10;

static BACKLOG_LIMIT_KB: GucSetting<i32> = GucSetting::<i32>::new(1 << 20);
static SYNC: GucSetting<bool> = GucSetting::<bool>::new(false);

pub fn define_settings() {
    let limit = c"Agents are refused while more of a database's audit than this waits in the spool.";
    GucRegistry::define_int_guc(
        c"agentmask.audit_backlog_limit",
        limit,
        c"",
        &BACKLOG_LIMIT_KB,
        16,
        i32::MAX,
        GucContext::Sighup,
        GucFlags::UNIT_KB,
    );
    let sync = c"Flushes each audit record to disk before the statement goes on.";
    GucRegistry::define_bool_guc(
        c"agentmask.audit_sync",
        sync,
        c"",
        &SYNC,
        GucContext::Sighup,
        GucFlags::empty(),
    );
}

/// One database's spool, since the server started.
#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub home: Home,
    pub stream_number: u64,
    pub on_standby: bool,
    /// Where the segment being written starts, where it ends, and how far the table has come.
    pub segment: u64,
    pub written: u64,
    pub loaded: u64,
    /// The position at which the tail was made, if there is one, and the bytes that wait in it.
    pub tail: Option<u64>,
    pub in_tail: u64,
    /// Bytes appended since the worker last looked.
    pub recent: u64,
    /// No earlier stream has a tail left.
    recovered: bool,
    /// Bytes of earlier streams that are not in the table.
    pub older: u64,
    /// Requests for a complete load, and how many of them a worker has met.
    pub wanted: u64,
    pub served: u64,
    pub not_before: Timestamp,
    /// The loader that has this database now.
    pub loader: Option<Latch>,
    /// When a loader last got on, or work came after there had been none.
    pub moved_at: Timestamp,
    /// When a loader should next look for rows that are past the retention, if there is one.
    pub prune_at: Option<Timestamp>,
    /// The latest write failed.
    pub is_unwritable: bool,
    pub loaded_rows: u64,
    pub refused: u64,
    pub damaged: u64,
}

impl Slot {
    pub fn stream(&self) -> String {
        format!("{}{:016x}", if self.on_standby { 's' } else { 'p' }, self.stream_number)
    }

    pub fn backlog(&self) -> u64 {
        self.older + (self.written + self.in_tail).saturating_sub(self.loaded)
    }

    /// Whether records, or rows of the inbox, wait for a loader.
    pub fn is_behind(&self) -> bool {
        self.wanted > self.served || self.backlog() > 0
    }

    pub fn has_work(&self) -> bool {
        self.is_behind() || self.tail.is_some() || self.should_prune()
    }

    pub fn should_prune(&self) -> bool {
        self.prune_at.is_some_and(|time| time <= process::now())
    }

    pub fn before_new_work(&mut self) {
        if !self.is_behind() {
            self.moved_at = process::now();
        }
    }

    /// Moves what the tail holds into the segment.
    pub fn drain(&mut self) -> io::Result<()> {
        let (home, stream) = (self.home, self.stream());
        let end = home.end_of(&stream, self.segment);
        if self.in_tail == 0 {
            // If something else has added to the file, our records have moved along with it.
            self.written = self.written.max(end);
            return Ok(());
        }
        // Where a file has gone from under us, the stream gets a gap, which the worker reports.
        match tail::read(home, &stream)? {
            Some((position, bytes)) if (position, bytes.len() as u64) == (self.written, self.in_tail) => {
                self.segment = if end < position { position } else { self.segment };
                home.write_at(&stream, self.segment, position, &bytes)?;
            }
            _ => (self.segment, self.tail) = (self.written + self.in_tail, None),
        }
        self.written += std::mem::take(&mut self.in_tail);
        Ok(())
    }

    /// Before the spool is read: puts every record into a segment, as far as the disk allows.
    pub fn settle(&mut self) -> io::Result<Settled> {
        let live = self.stream();
        let mut tails = if self.recovered { Vec::new() } else { tail::recover(self.home, &live)? };
        self.recovered = tails.is_empty();
        if let Err(error) = self.drain() {
            let (position, bytes) = tail::read(self.home, &live)?.ok_or(error)?;
            tails.push(Segment::holding(&live, position, bytes));
        }
        Ok(Settled { slot: *self, tails })
    }

    /// As `settle`, for the worker. It also takes away a tail that has become idle.
    pub fn look(&mut self) -> io::Result<Settled> {
        let settled = self.settle()?;
        if std::mem::take(&mut self.recent) < BUSY && self.in_tail == 0 && self.tail.take().is_some() {
            tail::remove(self.home, &self.stream());
        }
        Ok(Settled { slot: *self, ..settled })
    }
}

/// A spool that is ready to be read.
pub struct Settled {
    pub slot: Slot,
    /// The tails that could not be emptied. Reading must go on when the disk is full, to make room.
    pub tails: Vec<Segment>,
}

pub struct State {
    pub slots: [Option<Slot>; SLOTS],
    /// No slot from here on has been used.
    used: usize,
    pub launcher: Latch,
    /// A loader that waits to be given a database.
    pub spare: Option<Latch>,
    /// The launcher has been unable to start a loader for a while.
    pub lacks_worker_slot: bool,
    /// When this state was made.
    pub since: Timestamp,
    /// The processes that may write the end of a statement when they exit.
    pub sessions: usize,
}

pub static STATE: Shared<State> = Shared::new(c"agentmask spool");

pub fn with_state<R>(work: impl FnOnce(&mut State) -> R) -> R {
    STATE.with(work)
}

/// `None` if there is no slot to be had.
pub fn with_slot<R>(home: Home, work: impl FnOnce(&mut Slot) -> R) -> Option<R> {
    with_state(|state| state.slot(home).map(work))
}

impl State {
    pub fn new() -> State {
        State {
            slots: [None; SLOTS],
            used: 0,
            launcher: Latch::default(),
            spare: None,
            lacks_worker_slot: false,
            since: process::now(),
            sessions: 0,
        }
    }

    pub fn in_use(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.slots[..self.used].iter_mut().flatten()
    }

    /// The slots that have work, and may be given a loader now.
    pub fn due(&mut self) -> impl Iterator<Item = &mut Slot> {
        let now = process::now();
        self.in_use().filter(move |slot| slot.loader.is_none() && slot.not_before <= now && slot.has_work())
    }

    /// How many loaders have a database.
    pub fn busy_loaders(&mut self) -> usize {
        self.in_use().filter(|slot| slot.loader.is_some()).count()
    }

    /// The slot of an install, made on first use.
    fn slot(&mut self, home: Home) -> Option<&mut Slot> {
        let found = self.slots[..self.used]
            .iter()
            .position(|slot| slot.as_ref().is_some_and(|slot| slot.home == home));
        if let Some(index) = found {
            return self.slots[index].as_mut();
        }
        let index = self.slots.iter().position(Option::is_none)?;
        self.used = self.used.max(index + 1);
        // What earlier streams left counts against the limit until a worker has looked.
        let older = home.segments().iter().map(|segment| segment.end - segment.start).sum();
        let slot = Slot {
            home,
            stream_number: process::random()?,
            on_standby: process::in_recovery(),
            older,
            wanted: 1,
            moved_at: process::now(),
            ..Slot::default()
        };
        Some(self.slots[index].insert(slot))
    }
}

pub fn home_of(install: &Install) -> Home {
    Home { database: process::database().to_u32(), table: install.audit_log.oid.to_u32() }
}

pub fn is_synchronous() -> bool {
    SYNC.get()
}

pub fn backlog_limit() -> u64 {
    BACKLOG_LIMIT_KB.get() as u64 * 1024
}

/// Asks for a complete load. Returns the number that `served` will reach when it is done.
pub fn request_load(home: Home) -> Option<u64> {
    with_slot(home, |slot| {
        slot.before_new_work();
        (slot.wanted, slot.not_before) = (slot.wanted + 1, slot.not_before.min(process::now()));
        slot.wanted
    })
}

/// The database or the extension has been dropped, and its audit table with it.
pub fn forget(home: Home) {
    with_state(|state| state.slots.iter_mut().for_each(|slot| _ = slot.take_if(|slot| slot.home == home)));
    let _ = std::fs::remove_dir_all(home.directory());
}

/// A base backup leaves tails out, so they are emptied when its connection starts.
pub fn before_backup() {
    segments::homes().into_iter().for_each(|home| _ = with_slot(home, Slot::settle));
}

static INBOX_FILLED: Local<Cell<Option<Home>>> = Local::cell(None);

pub fn on_inbox_filled(install: &Install) {
    let home = home_of(install);
    // After a crash, the directory is what brings a worker to this database.
    let _ = std::fs::create_dir_all(home.directory());
    INBOX_FILLED.set(Some(home));
}

pub fn on_transaction_end(committed: bool) {
    INBOX_FILLED.take().filter(|_| committed).and_then(request_load);
}
