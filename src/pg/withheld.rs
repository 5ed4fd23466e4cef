//! Replaces the words of errors as they are raised, before an exception block or the log can have them.

use super::message::{self, errdetail_internal, errhint, errmsg_internal};
use pgrx::pg_sys;
use std::ffi::{c_int, c_void};

unsafe extern "C-unwind" {
    fn geterrcode() -> c_int;
}

/// The states that quote no value: notices, division by zero, refusals, limits, cancels and the server's troubles.
const PLAIN: [&str; 12] = ["00", "01", "02", "08", "22012", "25", "40", "42501", "53", "54", "55", "57"];

/// An entry of Postgres's stack of error contexts. An error takes it off.
pub struct WithheldErrors(pg_sys::ErrorContextCallback);

impl WithheldErrors {
    pub fn new() -> WithheldErrors {
        WithheldErrors(pg_sys::ErrorContextCallback { callback: Some(reword), ..Default::default() })
    }

    /// # Safety
    /// It must not move until `end` has been called, or an error has left the caller's frame.
    pub unsafe fn begin(&mut self) {
        // SAFETY: the caller's promise.
        unsafe { self.0.previous = (&raw mut pg_sys::error_context_stack).replace(&raw mut self.0) }
    }

    /// # Safety
    /// It follows `begin`, in the same frame.
    pub unsafe fn end(&mut self) {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::error_context_stack = self.0.previous }
    }
}

unsafe extern "C-unwind" fn reword(_: *mut c_void) {
    let words = c"a value could not be computed, in this query or in a row filter; the message is withheld \
                  because it may quote a filtered row, so go by the SQLSTATE and check the query's casts and calls";
    // SAFETY: a callback may call these, and they copy their strings. Nothing is owned by then.
    unsafe {
        let is_plain = {
            let state = message::sqlstate(geterrcode());
            PLAIN.iter().any(|plain| state.starts_with(plain))
        };
        if !is_plain {
            errmsg_internal(c"%s".as_ptr(), words.as_ptr());
            errdetail_internal(c"%s".as_ptr(), c"rule: row_filter".as_ptr());
            errhint(
                c"%s".as_ptr(),
                c"If a plain SELECT fails in this way too, tell an administrator.".as_ptr(),
            );
        }
    }
}
