//! A string setting of ours that any user may set, and that nobody can read back.

use super::{Local, compat, process, text};
use pgrx::pg_sys::{self, GucStackState};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};

/// Takes the place of the first byte of a value that a rollback has brought back over another.
pub const ROLLED_BACK: u8 = 1;

/// The setting, if the latest transaction or subtransaction to end was rolled back.
static AFTER_ROLLBACK: Local<Cell<Option<&'static Secret>>> = Local::cell(None);

/// Postgres calls this before each change. The mark is in the value itself, so it stays with it on the setting's stack.
unsafe extern "C-unwind" fn mark_if_rolled_back(new: *const c_char, _: *mut c_void) {
    // A SET runs in a transaction that is in progress, and a rollback does not.
    let Some(secret) = AFTER_ROLLBACK.get().filter(|_| !process::can_read_catalogs()) else { return };
    // SAFETY: the new value is NULL or a C string that Postgres has allocated for this setting alone.
    unsafe {
        if !text::bytes(new).is_empty() && secret.with(|current| current != text::bytes(new)) {
            new.cast_mut().write(ROLLED_BACK as c_char);
        }
    }
}

pub struct Secret {
    name: &'static CStr,
    value: Cell<*mut c_char>,
}

impl Secret {
    pub const fn new(name: &'static CStr) -> Local<Secret> {
        Local(Secret { name, value: Cell::new(std::ptr::null_mut()) })
    }

    /// It takes any value, because the error of a SET would put the statement in the server's log.
    pub fn define(&'static self, description: &'static CStr) {
        unsafe extern "C-unwind" fn show() -> *const c_char {
            c"(hidden)".as_ptr()
        }
        let flags = pg_sys::GUC_NO_SHOW_ALL | pg_sys::GUC_NOT_IN_SAMPLE | pg_sys::GUC_DISALLOW_IN_FILE;
        // SAFETY: the strings and the variable are static.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                self.name.as_ptr(),
                description.as_ptr(),
                std::ptr::null(),
                self.value.as_ptr(),
                c"".as_ptr(),
                pg_sys::GucContext::PGC_USERSET,
                flags as i32,
                None,
                Some(mark_if_rolled_back),
                Some(show),
            );
        }
    }

    /// Runs as a transaction ends or a subtransaction fails, before Postgres restores settings.
    pub fn on_transaction_end(&'static self, committed: bool) {
        AFTER_ROLLBACK.set((!committed).then_some(self));
    }

    pub fn with<R>(&self, read: impl FnOnce(&[u8]) -> R) -> R {
        // SAFETY: NULL, or a C string that Postgres keeps until the setting changes.
        read(unsafe { text::bytes(self.value.get()) })
    }

    /// Whether its value ends with the transaction, as that of SET LOCAL does.
    pub fn is_local(&self) -> bool {
        // SAFETY: the result is NULL or a setting, whose stack is NULL or valid.
        let change = unsafe { compat::find_setting(self.name).as_ref().and_then(|own| own.stack.as_ref()) };
        change.is_some_and(|change| change.state != GucStackState::GUC_SET)
    }
}
