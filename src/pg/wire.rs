//! The messages that go to the client. Every row passes here, whether it comes from the executor, a
//! cursor's store or COPY.

use super::{Local, boundary};
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};

type Put = unsafe extern "C-unwind" fn(kind: c_char, body: *const c_char, length: usize) -> c_int;

/// `PQcommMethods`, which the bindings lack. It is the same from 15 to 18.
#[repr(C)]
#[derive(Clone, Copy)]
struct Methods {
    before_put: [*const c_void; 4],
    put: Put,
    put_without_blocking: *const c_void,
}

unsafe extern "C" {
    static mut PqCommMethods: *const Methods;
}

const DATA_ROW: u8 = b'D';
const COPY_DATA: u8 = b'd';

/// The method that ours stands in for, and whom to tell.
type Watch = (Put, fn(usize));
static WATCH: Local<Cell<Option<Watch>>> = Local::cell(None);

/// From now on, `sent` hears the length of each row that has gone to the client. Later calls change nothing.
pub fn watch_rows(sent: fn(usize)) {
    if WATCH.get().is_some() {
        return;
    }
    // SAFETY: the global always points to a complete table, and the copy is never freed.
    unsafe {
        let methods = *PqCommMethods;
        WATCH.set(Some((methods.put, sent)));
        PqCommMethods = Box::leak(Box::new(Methods { put, ..methods }));
    }
}

unsafe extern "C-unwind" fn put(kind: c_char, body: *const c_char, length: usize) -> c_int {
    let Some((next, sent)) = WATCH.get() else { return libc::EOF };
    // SAFETY: the arguments are Postgres's own, and this frame owns nothing.
    unsafe {
        let status = next(kind, body, length);
        if matches!(kind as u8, DATA_ROW | COPY_DATA) {
            boundary::guard(|| {
                sent(length);
                Ok(())
            });
        }
        status
    }
}
