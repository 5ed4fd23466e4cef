//! Crossing from Postgres into Rust and back.
//!
//! pgrx turns a Postgres error into a panic and back, and loses its context, position and
//! constraint name on the way. So hooks run their own work inside `guard`, but call the next
//! hook outside it, from a frame that owns nothing: other people's errors pass untouched.

use super::{message, text};
use crate::error::{Error, Result};
use pgrx::pg_sys::{self, panic::CaughtError};
use std::panic::AssertUnwindSafe;

/// Runs Rust code for a C caller. An `Err` or a panic becomes a Postgres error.
///
/// # Safety
/// The calling frames, up to Postgres's, own nothing with a destructor: an error jumps over them.
#[inline]
pub unsafe fn guard<R: Copy>(work: impl FnOnce() -> Result<R>) -> R {
    // SAFETY: the caller's promise. By the time of the jump, the error has moved into
    // Postgres's memory and `work` has dropped all that it owned.
    unsafe {
        match pg_sys::panic::pgrx_extern_c_guard(|| work().map_err(|error| message::Raw::new(&error))) {
            Ok(value) => value,
            Err(raw) => raw.raise(),
        }
    }
}

/// With RUST_BACKTRACE set, pgrx would append a backtrace to the DETAIL of every Postgres error
/// that passes through Rust. Only real panics should get one.
pub fn quiet_passing_errors() {
    let pgrx_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<CaughtError>() {
            pgrx_hook(panic);
        }
    }));
}

/// A Postgres error that `attempt` or `catch` stopped.
pub struct Caught {
    pub code: String,
    pub message: String,
    pub rule: Option<String>,
    pub hint: Option<String>,
}

impl From<Error> for Caught {
    fn from(error: Error) -> Caught {
        Caught {
            code: error.code.into(),
            message: error.message,
            rule: Some(error.rule.into()),
            hint: Some(error.hint),
        }
    }
}

/// Stops any error. The transaction is then fit only to fail, or to roll back a subtransaction.
pub fn catch<R>(work: impl FnOnce() -> R) -> std::result::Result<R, Caught> {
    pgrx::PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
        .catch_others(|caught| {
            let (CaughtError::PostgresError(report)
            | CaughtError::ErrorReport(report)
            | CaughtError::RustPanic { ereport: report, .. }) = &caught;
            let own = |string: &str| text::from_server(string.as_bytes()).into_owned();
            Err(Caught {
                code: message::sqlstate(report.sql_error_code() as i32),
                message: own(report.message()),
                rule: report.detail().and_then(|detail| message::rule_in(report.file(), detail)).map(own),
                hint: report.hint().map(own),
            })
        })
        .execute()
}

/// A parallel query cannot start the subtransaction of `attempt`.
pub fn may_attempt() -> bool {
    // SAFETY: reads the transaction's state.
    !unsafe { pg_sys::IsInParallelMode() }
}

/// Runs `work` in a subtransaction that is always rolled back, so that its errors and locks
/// do not outlast it. A cancel is passed on.
pub fn attempt<R>(work: impl FnOnce() -> Result<R>) -> Result<std::result::Result<R, Caught>> {
    // SAFETY: this is the sequence that PL/pgSQL uses for an exception block.
    let outcome = unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        let outcome = catch(work);
        pg_sys::RollbackAndReleaseCurrentSubTransaction();
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        outcome
    };
    match outcome {
        Err(caught) if caught.code == Error::CANCELED => Err(Error::canceled()),
        outcome => Ok(outcome.and_then(|result| result.map_err(Caught::from))),
    }
}

/// As `attempt`, for a caller that returns no errors. A cancel unwinds, as it does from any call into Postgres.
pub fn attempt_or_cancel<R>(work: impl FnOnce() -> R) -> std::result::Result<R, Caught> {
    attempt(|| Ok(work())).unwrap_or_else(|canceled| {
        pgrx::ereport!(ERROR, pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED, canceled.message);
    })
}

#[inline]
pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

pub fn stack_is_too_deep() -> bool {
    // SAFETY: it only compares addresses.
    unsafe { pg_sys::stack_is_too_deep() }
}
