//! Background workers, and waiting.

use super::Oid;
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys;
use std::time::Duration;

fn describe(name: &str, function: &str) -> BackgroundWorkerBuilder {
    BackgroundWorkerBuilder::new(name)
        .set_library("agentmask")
        .set_function(function)
        .enable_spi_access()
        .set_start_time(BgWorkerStartTime::ConsistentState)
}

/// Registers a worker that runs as long as the server does.
pub fn register(name: &str, function: &str) {
    describe(name, function).set_restart_time(Some(Duration::from_secs(1))).load();
}

/// Runs a worker to its end. False if no slot was free.
pub fn run(name: &str, function: &str, argument: usize) -> bool {
    let worker =
        describe(name, function).set_argument(Some(argument.into())).set_notify_pid(super::process::pid());
    let mut worker = pg_sys::BackgroundWorker::from(&worker);
    let mut handle = std::ptr::null_mut();
    // SAFETY: the handle is used only if the registration made one.
    unsafe {
        let started = pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle);
        if started {
            if pg_sys::WaitForBackgroundWorkerShutdown(handle)
                == pg_sys::BgwHandleStatus::BGWH_POSTMASTER_DIED
            {
                pg_sys::proc_exit(1);
            }
            pg_sys::pfree(handle.cast());
        }
        started
    }
}

/// Starts a worker's life as the bootstrap superuser, in a database or in none.
pub fn connect(database: Oid, settings: &[(&std::ffi::CStr, &std::ffi::CStr)]) {
    // SAFETY: called once, at the start of a worker. Its default SIGTERM handler is replaced by
    // the one that waits for a safe point.
    unsafe {
        unsafe extern "C" {
            fn die(signal: i32);
        }
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = die as *const () as usize;
        action.sa_flags = libc::SA_RESTART;
        libc::sigaction(libc::SIGTERM, &action, std::ptr::null_mut());
        pg_sys::BackgroundWorkerUnblockSignals();
        for (name, value) in settings {
            pg_sys::SetConfigOption(
                name.as_ptr(),
                value.as_ptr(),
                pg_sys::GucContext::PGC_SUSET,
                pg_sys::GucSource::PGC_S_OVERRIDE,
            );
        }
        pg_sys::BackgroundWorkerInitializeConnectionByOid(
            database,
            Oid::INVALID,
            pg_sys::BGWORKER_BYPASS_ALLOWCONN,
        );
    }
}

/// An error ends the worker, and with it the transaction.
pub fn transaction<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: a connected worker, outside any transaction.
    unsafe {
        let memory = pg_sys::CurrentMemoryContext;
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = work();
        pg_sys::PopActiveSnapshot();
        pg_sys::CommitTransactionCommand();
        pg_sys::CurrentMemoryContext = memory;
        result
    }
}

/// Sleeps until woken or for a time. Interrupts are honoured.
pub fn wait_on_latch(milliseconds: i64) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: this process's own latch.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, milliseconds, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    super::boundary::check_for_interrupts();
}

/// Wakes a process from `wait_on_latch`. After that process has gone it wakes another, or none, harmlessly.
#[derive(Clone, Copy, Default)]
pub struct Latch(usize);

impl Latch {
    pub fn own() -> Latch {
        // SAFETY: reads a global. A connected process's latch is in shared memory.
        Latch(unsafe { pg_sys::MyLatch } as usize)
    }

    pub fn set(self) {
        if self.0 != 0 {
            // SAFETY: latches in shared memory stay where they are, at one address for everyone.
            unsafe { pg_sys::SetLatch(self.0 as *mut pg_sys::Latch) }
        }
    }
}
