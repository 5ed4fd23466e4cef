//! Which backends are at work for an agent. Each has an entry in shared memory, which it fills without a lock.

use super::process::{self, Timestamp};
use super::{Local, Oid};
use pgrx::pg_sys;
use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU32};

/// Each has a cache line of its own, because it is written for every statement.
#[repr(C, align(64))]
struct Entry {
    /// When the client's message arrived. 0 while the backend is not at work for an agent.
    since: AtomicI64,
    canceled_at: AtomicI64,
    pid: AtomicI32,
    database: AtomicU32,
    role: AtomicU32,
}

/// In the order of the server's own array of processes.
static ENTRIES: Local<Cell<&[Entry]>> = Local::cell(&[]);

fn count() -> usize {
    // SAFETY: reads a global, which is set before shared memory is requested.
    unsafe { pg_sys::MaxBackends as usize }
}

/// # Safety
/// Call it from `shmem_request_hook`.
pub unsafe fn request() {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::RequestAddinShmemSpace(count() * size_of::<Entry>()) }
}

/// # Safety
/// Call it from `shmem_startup_hook`.
pub unsafe fn start() {
    // SAFETY: only the postmaster runs now. The memory starts on a cache line, and zeroes are valid entries.
    unsafe {
        let (size, mut found) = (count() * size_of::<Entry>(), false);
        let entries =
            pg_sys::ShmemInitStruct(c"agentmask running".as_ptr(), size, &mut found).cast::<Entry>();
        if !found {
            entries.write_bytes(0, count());
        }
        ENTRIES.set(std::slice::from_raw_parts(entries, count()));
    }
}

fn own_entry() -> Option<&'static Entry> {
    // SAFETY: MyProc is NULL or an element of that array.
    let index =
        unsafe { std::ptr::from_ref(pg_sys::MyProc.as_ref()?).offset_from((*pg_sys::ProcGlobal).allProcs) };
    ENTRIES.get().get(index as usize)
}

/// Says which agent's role this session has taken.
pub fn note_role(role: Oid) {
    if let Some(entry) = own_entry().filter(|_| !process::is_parallel_worker()) {
        entry.database.store(process::database().to_u32(), Relaxed);
        entry.role.store(role.to_u32(), Relaxed);
        entry.pid.store(process::pid(), Release);
    }
}

/// This backend counts as at work until this is dropped.
pub struct AtWork(&'static Entry);

impl AtWork {
    pub fn begin() -> Option<AtWork> {
        let entry = own_entry()?;
        entry.since.store(process::message_start(), Release);
        Some(AtWork(entry))
    }
}

impl Drop for AtWork {
    fn drop(&mut self) {
        self.0.since.store(0, Release);
    }
}

/// Whether `Backend::cancel` has been called since the client's current message arrived.
pub fn was_canceled() -> bool {
    own_entry().is_some_and(|entry| entry.canceled_at.load(Acquire) >= process::message_start())
}

/// Another backend's work, as it was a moment ago.
#[derive(PartialEq)]
pub struct Backend {
    index: usize,
    pid: i32,
    since: Timestamp,
    pub database: Oid,
    pub role: Oid,
}

/// The backends that have been at work on one message since before `time`.
pub fn since_before(time: Timestamp) -> impl Iterator<Item = Backend> {
    (0..ENTRIES.get().len()).filter_map(Backend::at).filter(move |backend| backend.since < time)
}

impl Backend {
    fn at(index: usize) -> Option<Backend> {
        let entry = &ENTRIES.get()[index];
        let pid = Some(entry.pid.load(Acquire)).filter(|&pid| pid != 0)?;
        // SAFETY: the server's array is at least as long as ours. These are single words, which their process may change.
        let (live_pid, login_role, is_waiting, wait_start) = unsafe {
            let process = (*pg_sys::ProcGlobal).allProcs.add(index);
            (
                (&raw const (*process).pid).read_volatile(),
                (&raw const (*process).roleId).read_volatile(),
                !(&raw const (*process).waitLock).read_volatile().is_null(),
                (&raw const (*process).waitStart.value).read_volatile() as Timestamp,
            )
        };
        let (database, role) = (entry.database.load(Relaxed).into(), entry.role.load(Relaxed).into());
        let since = match entry.since.load(Acquire) {
            // The parser waits for locks before any hook runs. A role that was only borrowed may be gone by then.
            0 if is_waiting && login_role == role => wait_start,
            since => since,
        };
        // The entry outlasts its process.
        (since != 0 && live_pid == pid).then_some(Backend { index, pid, since, database, role })
    }

    /// As `pg_cancel_backend`, unless the backend has moved on.
    pub fn cancel(&self) {
        if Backend::at(self.index).as_ref() == Some(self) {
            ENTRIES.get()[self.index].canceled_at.store(process::now(), Release);
            // SAFETY: the process is a backend of this server, which takes this signal as a cancel.
            unsafe { libc::kill(self.pid, libc::SIGINT) };
        }
    }
}
