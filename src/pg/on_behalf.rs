//! Work that does not go by the current user's privileges.

use super::{Oid, text};
use pgrx::pg_sys;
use std::ptr::null_mut;

/// The next value of a sequence, whoever the current user is.
pub fn next_value(sequence: Oid) -> i64 {
    unsafe extern "C-unwind" {
        fn nextval_internal(sequence: Oid, check_privileges: bool) -> i64;
    }
    // SAFETY: it raises an error for anything but a sequence.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| nextval_internal(sequence, false)) }
}

/// Runs a command as `role`, under the restrictions that Postgres has for work on another's table, and past row
/// security that is forced on it. Returns the first value of the result.
pub fn run_restricted(role: Oid, command: &[u8]) -> Option<Vec<u8>> {
    const CONTEXT: u32 = pg_sys::SECURITY_LOCAL_USERID_CHANGE
        | pg_sys::SECURITY_RESTRICTED_OPERATION
        | pg_sys::SECURITY_NOFORCE_RLS;
    // SAFETY: the sequence of RefreshMatViewByOid around a use of SPI. After an error, the abort undoes all of it.
    unsafe {
        let (mut user, mut context) = (Oid::INVALID, 0);
        pg_sys::GetUserIdAndSecContext(&mut user, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | CONTEXT as i32);
        let level = pg_sys::NewGUCNestLevel();
        pg_sys::SPI_connect();
        assert!(pg_sys::SPI_execute(pg_sys::pnstrdup(command.as_ptr().cast(), command.len()), false, 0) > 0);
        let first = match pg_sys::SPI_tuptable.as_ref() {
            Some(rows) if rows.numvals > 0 => pg_sys::SPI_getvalue(*rows.vals, rows.tupdesc, 1),
            _ => null_mut(),
        };
        let result = (!first.is_null()).then(|| text::bytes(first).to_vec());
        pg_sys::SPI_finish();
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}
