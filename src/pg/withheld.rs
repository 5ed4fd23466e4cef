//! Replaces the words of errors as they are raised, before an exception block or the log can have them.

use super::message::{self, errdetail_internal, errhint, errmsg_internal};
use pgrx::pg_sys;
use std::ffi::{c_char, c_int, c_void};

unsafe extern "C-unwind" {
    fn geterrcode() -> c_int;
    // These are without pgrx's wrappers, which would turn the error into a panic.
    fn CopyErrorData() -> *mut pg_sys::ErrorData;
    fn FreeErrorData(error: *mut pg_sys::ErrorData);
    fn FlushErrorState();
    fn ThrowErrorData(error: *mut pg_sys::ErrorData);
    fn MemoryContextStrdup(context: pg_sys::MemoryContext, string: *const c_char) -> *mut c_char;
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
        unsafe {
            self.0.previous = (&raw mut pg_sys::error_context_stack).replace(&raw mut self.0);
            self.0.arg = self.0.previous.cast();
        }
    }

    /// # Safety
    /// It follows `begin`, in the same frame.
    pub unsafe fn end(&mut self) {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::error_context_stack = self.0.previous }
    }
}

unsafe extern "C-unwind" fn reword(outer_contexts: *mut c_void) {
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
        clear_other_fields(outer_contexts.cast());
    }
}

/// A callback can only add to an error's context, which may quote a row whatever the state is. So an error that has
/// one, or any other field of free text, is raised again without.
///
/// # Safety
/// The caller is an error context callback that owns nothing, and `outer_contexts` are those after it.
unsafe fn clear_other_fields(outer_contexts: *mut pg_sys::ErrorContextCallback) {
    // SAFETY: the copy is outside ErrorContext, so it outlives the flush. A plan runs only in a transaction.
    unsafe {
        let memory = (&raw mut pg_sys::CurrentMemoryContext).replace(pg_sys::CurTransactionContext);
        let error = &mut *CopyErrorData();
        pg_sys::CurrentMemoryContext = memory;
        let fields = [
            &mut error.context,
            &mut error.internalquery,
            &mut error.detail_log,
            &mut error.schema_name,
            &mut error.table_name,
            &mut error.column_name,
            &mut error.datatype_name,
            &mut error.constraint_name,
        ];
        if error.elevel < pg_sys::PGERROR as c_int || fields.iter().all(|field| field.is_null()) {
            return FreeErrorData(error);
        }
        for field in fields {
            *field = std::ptr::null_mut();
        }
        error.internalpos = 0;
        // Postgres takes these two for constants, and an exception block may use them after its rollback.
        for name in [&mut error.filename, &mut error.funcname] {
            if !name.is_null() {
                *name = MemoryContextStrdup(pg_sys::TopTransactionContext, *name);
            }
        }
        pg_sys::error_context_stack = outer_contexts;
        FlushErrorState();
        ThrowErrorData(error);
    }
}
