//! Appending to the spool. A record is safe from any crash of the server once `append` has
//! returned: it is in the kernel's hands, in a segment or in the tail.

use super::segments::Home;
use super::spool::{self, BUSY, SLOTS, Slot, with_slot};
use super::tail::{self, Tail};
use crate::error::{Error, Result};
use crate::pg::{Local, mapped};
use crate::policy::Install;
use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};

const SEGMENT: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// New work, which the backlog limit turns away.
    Refusable,
    Needed,
    /// The end of a statement that has run. It is kept until it can be written.
    Retried,
}

/// The files that this process has open, each with its stream and the position that names it.
#[derive(Default)]
struct Writer {
    segment: Option<((u64, u64), Segment)>,
    tail: Option<((u64, u64), Tail)>,
}

struct Segment {
    file: File,
    name_is_durable: bool,
    may_have_tail: bool,
}

static WRITER: Local<RefCell<Writer>> = Local::ref_cell(Writer { segment: None, tail: None });
/// Frames that could not be written and will be tried again, and their spool.
type Unwritten = (Home, Vec<u8>);
static UNWRITTEN: Local<RefCell<Option<Unwritten>>> = Local::ref_cell(None);

impl Writer {
    fn write(&mut self, slot: &mut Slot, frames: &[u8]) -> io::Result<()> {
        let fits = |held: u64| held as usize + frames.len() <= tail::CAPACITY;
        let may_wait = fits(0) && !spool::is_synchronous();
        if slot.tail.is_some() && !(may_wait && fits(slot.in_tail)) {
            slot.drain()?;
        }
        if slot.in_tail == 0 && slot.written - slot.segment >= SEGMENT {
            slot.drain()?;
            slot.segment = slot.written;
        }
        slot.recent += frames.len() as u64;
        if let Some(tail) = may_wait.then(|| self.tail(slot)).flatten() {
            if tail.push(slot.written, slot.in_tail as usize, frames) {
                slot.in_tail += frames.len() as u64;
                return Ok(());
            }
            // What the file has lost shows as a gap in the stream, which the worker reports.
            self.tail = None;
            slot.drain()?;
            slot.tail = None;
            tail::remove(slot.home, &slot.stream());
        }
        if slot.in_tail > 0 {
            slot.drain()?;
        }
        let segment = self.segment(slot)?;
        let length = segment.file.write(frames)?;
        slot.written += length as u64;
        if length < frames.len() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if may_wait && segment.may_have_tail && slot.tail.is_none() && slot.recent >= BUSY {
            let made = slot.drain().and_then(|()| Tail::create(slot.home, &slot.stream()));
            (slot.tail, segment.may_have_tail) = (made.is_ok().then_some(slot.written), made.is_ok());
        }
        Ok(())
    }

    fn tail(&mut self, slot: &Slot) -> Option<&mut Tail> {
        let name = slot.tail.map(|made_at| (slot.stream_number, made_at));
        if self.tail.as_ref().map(|(name, _)| *name) != name {
            self.tail = name.and_then(|name| Some((name, Tail::open(slot.home, &slot.stream()).ok()?)));
        }
        self.tail.as_mut().map(|(_, tail)| tail)
    }

    fn segment(&mut self, slot: &Slot) -> io::Result<&mut Segment> {
        let name = (slot.stream_number, slot.segment);
        let segment = match self.segment.take() {
            Some((open, segment)) if open == name => segment,
            _ => {
                let file = slot.home.open(&slot.stream(), slot.segment)?;
                if slot.on_standby {
                    slot.home.own(&slot.stream())?;
                }
                Segment { may_have_tail: mapped::is_safe_beside(&file), file, name_is_durable: false }
            }
        };
        Ok(&mut self.segment.insert((name, segment)).1)
    }

    fn flush(&mut self, home: Home) -> io::Result<()> {
        let Some((_, segment)) = &mut self.segment else { return Ok(()) };
        segment.file.sync_data()?;
        if !segment.name_is_durable {
            home.sync()?;
            segment.name_is_durable = true;
        }
        Ok(())
    }
}

fn unavailable(why: impl std::fmt::Display) -> Error {
    Error::limit(
        "audit_unavailable",
        format!("this statement cannot be audited: {why}"),
        "Retry later, and tell an administrator to look at agentmask.health().",
    )
}

fn append_to(home: Home, frames: &[u8], urgency: Urgency) -> Result<()> {
    let mut writer = WRITER.try_borrow_mut().map_err(unavailable)?;
    let written = with_slot(home, |slot| {
        let written = if urgency == Urgency::Refusable && slot.backlog() >= spool::backlog_limit() {
            Err(unavailable("the audit's backlog is past agentmask.audit_backlog_limit"))
        } else {
            slot.before_new_work();
            let written = writer.write(slot, frames);
            slot.is_unwritable = written.is_err();
            written.map_err(|error| unavailable(format_args!("the audit spool cannot be written: {error}")))
        };
        slot.refused += u64::from(written.is_err());
        written
    });
    written
        .unwrap_or_else(|| Err(unavailable(format_args!("{SLOTS} databases are being audited already"))))
        // Whoever mends the spool may replace its files.
        .inspect_err(|_| *writer = Writer::default())?;
    if spool::is_synchronous() {
        writer
            .flush(home)
            .map_err(|error| unavailable(format_args!("the audit spool cannot be flushed: {error}")))?;
    }
    Ok(())
}

pub fn append(install: &Install, frames: &[u8], urgency: Urgency) -> Result<()> {
    retry_unwritten();
    let home = spool::home_of(install);
    append_to(home, frames, urgency).inspect_err(|_| {
        if let (Urgency::Retried, Ok(mut unwritten)) = (urgency, UNWRITTEN.try_borrow_mut()) {
            unwritten.get_or_insert((home, Vec::new())).1.extend_from_slice(frames);
        }
    })
}

pub fn retry_unwritten() {
    if let Ok(mut unwritten) = UNWRITTEN.try_borrow_mut() {
        unwritten.take_if(|(home, frames)| append_to(*home, frames, Urgency::Needed).is_ok());
    }
}
