//! What a write's record says of its changes. Its end waits until the transaction's is known.

use super::record::{Changes, Entry, Id};
use super::writer::{self, Urgency};
use crate::pg::{Local, process};
use crate::policy::Install;
use std::cell::RefCell;
use std::rc::Rc;

/// A statement's changes, and the subtransaction that they stand or fall with.
#[derive(Clone, Copy)]
pub struct Written {
    changes: Changes,
    subtransaction: u32,
}

/// A statement that has changed rows and succeeded, in a transaction that is still open.
struct Waiting {
    id: Id,
    install: Rc<Install>,
    written: Written,
    end: Vec<u8>,
}

/// Each has changed a row, so `max_changed_rows` bounds their number.
static WAITING: Local<RefCell<Vec<Waiting>>> = Local::ref_cell(Vec::new());

impl Written {
    pub fn nothing_yet() -> Written {
        Written { changes: Changes::default(), subtransaction: process::subtransaction() }
    }

    pub fn with_row(mut self, change_id: i64) -> Written {
        (self.changes.change_id, self.changes.rows) = (Some(change_id), self.changes.rows + 1);
        self
    }

    fn is_undecided(self) -> bool {
        self.changes.rows > 0 && self.changes.committed.is_none()
    }

    /// Subtransactions are numbered as they begin, so those from `first` on end with it.
    pub fn settled(mut self, first: u32, committed: bool) -> Written {
        if self.is_undecided() && self.subtransaction >= first {
            self.changes.committed = Some(committed);
        }
        self
    }

    /// Appends the changes, and the statement's `end` unless that must wait. Their id is then on record before the commit.
    pub fn append_with_end(self, id: Id, install: &Rc<Install>, end: &Entry, frames: &mut Vec<u8>) {
        Entry::Changes(id, self.changes).append_to(frames);
        match WAITING.try_borrow_mut() {
            Ok(mut waiting) if self.is_undecided() => {
                let mut held = Vec::new();
                end.append_to(&mut held);
                waiting.push(Waiting { id, install: Rc::clone(install), written: self, end: held });
            }
            _ => end.append_to(frames),
        }
    }
}

/// A deferred trigger has changed a row during the commit. That counts for the transaction's last write.
pub fn note_deferred_change(change_id: i64) {
    if let Some(last) = WAITING.borrow_mut().last_mut() {
        last.written = last.written.with_row(change_id);
    }
}

/// Ends the records that waited for subtransaction `first` or a later one.
pub fn settle(first: u32, committed: bool) {
    let Ok(mut all) = WAITING.try_borrow_mut() else { return };
    for waiting in all.extract_if(.., |waiting| waiting.written.subtransaction >= first) {
        let mut frames = Vec::with_capacity(128);
        Entry::Changes(waiting.id, waiting.written.settled(first, committed).changes).append_to(&mut frames);
        frames.extend(waiting.end);
        // An end that cannot be written is retried.
        let _ = writer::append(&waiting.install, &frames, Urgency::Retried);
    }
}
