//! Background workers, and waiting.

use super::Oid;
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys;
use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering};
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

/// A worker that this process has started. Its start and its end set this process's latch.
pub struct Started(*mut pg_sys::BackgroundWorkerHandle);

/// `None` if no slot is free.
pub fn start(name: &str, function: &str) -> Option<Started> {
    start_with(name, function, 0)
}

pub fn start_with(name: &str, function: &str, argument: usize) -> Option<Started> {
    let mut worker = pg_sys::BackgroundWorker::from(
        &describe(name, function).set_argument(Some(argument.into())).set_notify_pid(super::process::pid()),
    );
    let mut handle = std::ptr::null_mut();
    // SAFETY: the handle is used only if the registration made one. Outside a transaction, it is made in
    // memory that lasts.
    unsafe { pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle) }.then(|| Started(handle))
}

impl Started {
    pub fn has_ended(&self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { pg_sys::GetBackgroundWorkerPid(self.0, &mut 0) == pg_sys::BgwHandleStatus::BGWH_STOPPED }
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        // SAFETY: the registration allocated it, and nothing else points to it.
        unsafe { pg_sys::pfree(self.0.cast()) }
    }
}

static IS_STOPPING: AtomicBool = AtomicBool::new(false);

/// The server is shutting down in good order, and waits for this worker to end.
pub fn is_stopping() -> bool {
    IS_STOPPING.load(Ordering::Relaxed)
}

unsafe extern "C" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
    fn SetLatch(latch: *mut pg_sys::Latch);
}

unsafe extern "C" fn on_terminate(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes `info`, and both calls are made for signal handlers.
    unsafe {
        let errno = *libc::__errno_location();
        if (*info).si_pid() == pg_sys::PostmasterPid {
            IS_STOPPING.store(true, Ordering::Relaxed);
            SetLatch(pg_sys::MyLatch);
        } else {
            die(signal);
        }
        *libc::__errno_location() = errno;
    }
}

unsafe extern "C" fn on_reload(signal: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: it is made for signal handlers. From 17 it leaves errno to its caller.
    unsafe {
        let errno = *libc::__errno_location();
        SignalHandlerForConfigReload(signal);
        *libc::__errno_location() = errno;
    }
}

/// A worker's first call. The postmaster's SIGTERM only sets `is_stopping`; anyone else's ends the worker at
/// the next safe point.
pub fn handle_signals() {
    for (signal, handler) in
        [(libc::SIGTERM, on_terminate as *const ()), (libc::SIGHUP, on_reload as *const ())]
    {
        // SAFETY: zeroes are a valid action, and the handlers have the signature that SA_SIGINFO asks for.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = handler as usize;
            action.sa_flags = libc::SA_RESTART | libc::SA_SIGINFO;
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
    // SAFETY: signals are blocked until a worker has its handlers.
    unsafe { pg_sys::BackgroundWorkerUnblockSignals() }
}

/// Reads the configuration files again if the server has been told to. Call it outside a transaction.
pub fn follow_reload() {
    // SAFETY: the flag is a `sig_atomic_t` that only the handler sets.
    unsafe {
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// Connects a worker as the bootstrap superuser, to a database or to none.
pub fn connect(database: Oid, settings: &[(&CStr, &CStr)]) {
    // SAFETY: called once in a worker's life.
    unsafe {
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
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Latch(usize);

impl Latch {
    pub fn own() -> Latch {
        // SAFETY: reads a global. A backend's or worker's latch is in shared memory.
        Latch(unsafe { pg_sys::MyLatch } as usize)
    }

    pub fn set(self) {
        if self.0 != 0 {
            // SAFETY: latches in shared memory stay where they are, at one address for everyone.
            unsafe { pg_sys::SetLatch(self.0 as *mut pg_sys::Latch) }
        }
    }
}
