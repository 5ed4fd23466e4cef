//! Postgres's timeouts (`utils/timeout.h`, which pgrx does not bind).

use super::Local;
use super::process::{self, Timestamp};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

const STATEMENT_TIMEOUT: i32 = 3;
/// Any number from USER_TIMEOUT up asks for a free one.
const ANY_USER_TIMEOUT: i32 = 1000;

unsafe extern "C-unwind" {
    fn RegisterTimeout(id: i32, handler: extern "C" fn()) -> i32;
    safe fn enable_timeout_at(id: i32, at: Timestamp);
    safe fn disable_timeout(id: i32, keep_indicator: bool);
    safe fn get_timeout_active(id: i32) -> bool;
}

pub fn statement_timer_runs() -> bool {
    get_timeout_active(STATEMENT_TIMEOUT)
}

pub fn cancel_statement_at(at: Timestamp) {
    enable_timeout_at(STATEMENT_TIMEOUT, at);
}

pub fn stop_statement_timer() {
    disable_timeout(STATEMENT_TIMEOUT, true);
}

static WATCHDOG: Local<Cell<Option<i32>>> = Local::cell(None);
static BITTEN: AtomicBool = AtomicBool::new(false);

extern "C" fn bite() {
    BITTEN.store(true, Ordering::Relaxed);
    // SAFETY: both calls are allowed in a signal handler, and the port never changes. Closing the
    // socket frees a process that is sending an error, and heeds no signal meanwhile.
    unsafe {
        libc::kill(process::pid(), libc::SIGTERM);
        pgrx::pg_sys::libpq::be::MyProcPort.as_ref().map(|port| libc::shutdown(port.sock, libc::SHUT_RDWR));
    }
}

/// Ends the session at a time. Unlike a cancel, this also reaches a process that waits for its client.
pub fn end_session_at(at: Timestamp) {
    // SAFETY: `bite` is fit to run in a signal handler.
    let id = WATCHDOG
        .get()
        .unwrap_or_else(|| unsafe { pg_guard_ffi_boundary(|| RegisterTimeout(ANY_USER_TIMEOUT, bite)) });
    WATCHDOG.set(Some(id));
    enable_timeout_at(id, at);
}

pub fn spare_session() {
    if let Some(id) = WATCHDOG.get() {
        disable_timeout(id, false);
    }
}

pub fn ended_session() -> bool {
    BITTEN.load(Ordering::Relaxed)
}
