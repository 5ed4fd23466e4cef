//! Appending to the spool, and what backends and workers share about it.
//!
//! A record is safe from any crash of the server once `write` has returned: it is in the
//! kernel's hands. Writers share a lock and append at once. Whoever takes it alone finds no write
//! half done, and so learns a position that is safe to read up to.

use super::segments::Home;
use crate::error::{Error, Result};
use crate::pg::Local;
use crate::pg::process::{self, Timestamp};
use crate::pg::shared::Shared;
use crate::pg::worker::Bell;
use crate::policy::Install;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};

const SEGMENT: u64 = 4 << 20;
const SLOTS: usize = 1024;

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
    stream: u64,
    on_standby: bool,
    /// Where the segment being written starts, where the next record goes, and how far the table has come.
    pub segment: u64,
    pub written: u64,
    pub loaded: u64,
    /// Bytes of earlier streams that are not in the table.
    pub older: u64,
    /// Requests for a complete load, and how many of them a worker has met.
    pub wanted: u64,
    pub served: u64,
    pub not_before: Timestamp,
    pub loaded_rows: u64,
    pub refused: u64,
    pub damaged: u64,
}

impl Slot {
    pub fn stream(&self) -> String {
        format!("{}{:016x}", if self.on_standby { 's' } else { 'p' }, self.stream)
    }

    pub fn backlog(&self) -> u64 {
        self.older + self.written.saturating_sub(self.loaded)
    }

    pub fn has_work(&self) -> bool {
        self.wanted > self.served || self.backlog() > 0
    }
}

pub struct State {
    pub slots: [Option<Slot>; SLOTS],
    /// What has been appended to each slot's stream since its `written` was brought up to date.
    appended: [AtomicU64; SLOTS],
    /// No slot from here on has been used.
    used: usize,
    pub launcher: Bell,
    pub worker: Bell,
}

pub static STATE: Shared<State> = Shared::new(c"agentmask spool");

/// Has the state to itself, up to date.
pub fn with_state<R>(work: impl FnOnce(&mut State) -> R) -> R {
    STATE.with(|state| {
        for (slot, appended) in state.slots[..state.used].iter_mut().zip(&mut state.appended) {
            if let (Some(slot), appended @ 1..) = (slot, std::mem::take(appended.get_mut())) {
                // If something else has added to the file, our records have moved along with it.
                slot.written = (slot.written + appended).max(slot.home.end_of(&slot.stream(), slot.segment));
            }
        }
        work(state)
    })
}

impl State {
    pub fn new() -> State {
        let appended = [const { AtomicU64::new(0) }; SLOTS];
        State { slots: [None; SLOTS], appended, used: 0, launcher: Bell::default(), worker: Bell::default() }
    }

    pub fn in_use(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots[..self.used].iter().enumerate().filter_map(|(index, slot)| Some((index, slot.as_ref()?)))
    }

    fn find(&self, home: Home) -> Option<(usize, &Slot)> {
        self.in_use().find(|(_, slot)| slot.home == home)
    }

    /// The slot of an install, made on first use.
    pub fn slot(&mut self, home: Home) -> Option<&mut Slot> {
        if let Some((index, _)) = self.find(home) {
            return self.slots[index].as_mut();
        }
        let index = self.slots.iter().position(Option::is_none)?;
        self.used = self.used.max(index + 1);
        // What earlier streams left counts against the limit until a worker has looked.
        let older = home.segments().iter().map(|segment| segment.end - segment.start).sum();
        let slot = Slot {
            home,
            stream: process::random()?,
            on_standby: process::in_recovery(),
            older,
            wanted: 1,
            ..Slot::default()
        };
        Some(self.slots[index].insert(slot))
    }
}

pub fn home_of(install: &Install) -> Home {
    Home { database: process::database().to_u32(), table: install.audit_log.oid.to_u32() }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// New work, which the backlog limit turns away.
    Refusable,
    Needed,
    /// The end of a statement that has run. It is kept until it can be written.
    Owed,
}

struct Writer {
    /// The stream and the segment's start.
    segment: (u64, u64),
    file: File,
    name_is_durable: bool,
}

static WRITER: Local<RefCell<Option<Writer>>> = Local::ref_cell(None);
/// Frames that are owed, and to which spool.
type Debt = (Home, Vec<u8>);
static DEBT: Local<RefCell<Option<Debt>>> = Local::ref_cell(None);

/// Opens the segment to write to, which is a new one if the last is full.
fn open_writer(home: Home) -> Result<Writer> {
    with_state(|state| {
        let slot = state
            .slot(home)
            .ok_or_else(|| unavailable(format_args!("{SLOTS} databases are being audited already")))?;
        let start = if slot.written - slot.segment >= SEGMENT { slot.written } else { slot.segment };
        let file = home.open(&slot.stream(), start).map_err(unwritable)?;
        if slot.on_standby {
            home.own(&slot.stream()).map_err(unwritable)?;
        }
        slot.segment = start;
        Ok(Writer { segment: (slot.stream, start), file, name_is_durable: false })
    })
}

/// `None` if the writer's segment is not the one to write to any more.
fn write(writer: &mut Writer, home: Home, frames: &[u8], urgency: Urgency) -> Option<Result<()>> {
    STATE.read(|state| {
        let (index, slot) = state.find(home)?;
        let appended = state.appended[index].load(Ordering::Relaxed);
        if writer.segment != (slot.stream, slot.segment) || slot.written + appended - slot.segment >= SEGMENT
        {
            return None;
        }
        if urgency == Urgency::Refusable && slot.backlog() + appended >= backlog_limit() {
            return Some(Err(unavailable("the audit's backlog is past agentmask.audit_backlog_limit")));
        }
        // One call, or another process's record could land inside this one.
        Some(writer.file.write(frames).map_err(unwritable).and_then(|length| {
            state.appended[index].fetch_add(length as u64, Ordering::Relaxed);
            if length == frames.len() { Ok(()) } else { Err(unwritable(io::ErrorKind::StorageFull.into())) }
        }))
    })
}

fn unwritable(error: io::Error) -> Error {
    unavailable(format_args!("the audit spool cannot be written: {error}"))
}

fn unavailable(why: impl std::fmt::Display) -> Error {
    Error::limit(
        "audit_unavailable",
        format!("this statement cannot be audited: {why}"),
        "Retry later, and tell an administrator to look at agentmask.status().",
    )
}

fn append_to(home: Home, frames: &[u8], urgency: Urgency) -> Result<()> {
    let mut writer = WRITER.try_borrow_mut().map_err(unavailable)?;
    let written = loop {
        if let Some(written) = writer.as_mut().and_then(|writer| write(writer, home, frames, urgency)) {
            break written;
        }
        match open_writer(home) {
            Ok(opened) => *writer = Some(opened),
            Err(error) => break Err(error),
        }
    };
    if written.is_err() {
        // Whoever mends the spool may replace the file.
        *writer = None;
        with_state(|state| state.slot(home).map(|slot| slot.refused += 1));
        return written;
    }
    match writer.as_mut().filter(|_| SYNC.get()) {
        Some(writer) => {
            let synced = writer
                .file
                .sync_data()
                .and_then(|()| if writer.name_is_durable { Ok(()) } else { home.sync() });
            writer.name_is_durable = synced.is_ok();
            synced.map_err(|error| unavailable(format_args!("the audit spool cannot be flushed: {error}")))
        }
        None => Ok(()),
    }
}

pub fn append(install: &Install, frames: &[u8], urgency: Urgency) -> Result<()> {
    pay_debts();
    let home = home_of(install);
    append_to(home, frames, urgency).inspect_err(|_| {
        if let (Urgency::Owed, Ok(mut debt)) = (urgency, DEBT.try_borrow_mut()) {
            debt.get_or_insert((home, Vec::new())).1.extend_from_slice(frames);
        }
    })
}

pub fn pay_debts() {
    if let Ok(mut debt) = DEBT.try_borrow_mut() {
        debt.take_if(|(home, frames)| append_to(*home, frames, Urgency::Needed).is_ok());
    }
}

pub fn backlog_limit() -> u64 {
    BACKLOG_LIMIT_KB.get() as u64 * 1024
}

/// Asks for a complete load. Returns the number that `served` will reach when it is done.
pub fn request_load(home: Home) -> Option<u64> {
    with_state(|state| {
        let slot = state.slot(home)?;
        (slot.wanted, slot.not_before) = (slot.wanted + 1, 0);
        Some(slot.wanted)
    })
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
