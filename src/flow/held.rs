//! Cursors WITH HOLD, once their rows are in a store.
//!
//! The protocol's Execute message can name such a cursor, and Postgres would send its rows
//! without calling any hook. So it is parked, and can run only inside FETCH and MOVE.

use crate::pg::Local;
use crate::pg::executor::Portal;
use std::cell::RefCell;

static HELD: Local<RefCell<Vec<Portal>>> = Local::ref_cell(Vec::new());

/// Keeps track of a cursor that an agent's session has just declared, if it is one WITH HOLD.
pub fn watch(cursor: Portal) {
    if cursor.is_holdable() {
        HELD.borrow_mut().push(cursor);
        cursor.when_dropped(|dropped| HELD.borrow_mut().retain(|&cursor| cursor != dropped));
    }
}

pub fn park_all() {
    HELD.borrow().iter().for_each(|cursor| cursor.park());
}

#[inline]
pub fn any() -> bool {
    !HELD.borrow().is_empty()
}
