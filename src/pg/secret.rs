//! A string setting of ours that any user may set, and that nobody can read back.

use super::{Local, compat, text};
use pgrx::pg_sys::{self, GucStackState};
use std::cell::Cell;
use std::ffi::{CStr, c_char};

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
                None,
                Some(show),
            );
        }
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
