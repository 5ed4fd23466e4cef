//! What PL/pgSQL keeps of a function for the rest of the session.

use super::{Oid, compat};
use pgrx::pg_sys;

/// One place that calls a function, as `fmgr_hook` gives it.
#[derive(Clone, Copy, PartialEq)]
pub struct CallSite(*mut pg_sys::FmgrInfo);

/// A compiled function. PL/pgSQL never frees this header, because call sites may still point at it.
#[derive(Clone, Copy, PartialEq)]
pub struct Compiled(*mut pg_sys::PLpgSQL_function);

/// Where the rows of a function's query go.
pub enum Receiver {
    Result,
    Variables,
    Nothing,
}

impl CallSite {
    /// # Safety
    /// `info` is the argument of `fmgr_hook`. Once the function has returned, the handle may only be compared.
    pub unsafe fn new(info: *mut pg_sys::FmgrInfo) -> CallSite {
        CallSite(info)
    }

    pub fn function(self) -> Oid {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).fn_oid }
    }

    /// The function must be in PL/pgSQL, whose handler keeps its compiled form here.
    pub fn compiled(self) -> Option<Compiled> {
        // SAFETY: the handle is valid.
        let compiled = unsafe { (*self.0).fn_extra };
        (!compiled.is_null()).then(|| Compiled(compiled.cast()))
    }

    /// For the statement that is running. The function must be in PL/pgSQL, and must not have returned.
    pub fn receiver(self) -> Receiver {
        use pg_sys::PLpgSQL_stmt_type::*;
        // SAFETY: while the function runs, its state and its current statement are valid or NULL.
        let statement = unsafe {
            let state = self.compiled().and_then(|compiled| (*compiled.0).cur_estate.as_ref());
            state.and_then(|state| state.err_stmt.as_ref())
        };
        match statement.map(|statement| statement.cmd_type) {
            Some(PLPGSQL_STMT_RETURN | PLPGSQL_STMT_RETURN_NEXT | PLPGSQL_STMT_RETURN_QUERY) => {
                Receiver::Result
            }
            Some(PLPGSQL_STMT_PERFORM) => Receiver::Nothing,
            _ => Receiver::Variables,
        }
    }
}

impl Compiled {
    /// Makes it look older than the function's definition, so that the next call compiles that again.
    pub fn discard(self) {
        // SAFETY: the header stays valid, and no row was written by the invalid transaction.
        unsafe { *compat::compiled_from(self.0) = pg_sys::InvalidTransactionId }
    }
}
