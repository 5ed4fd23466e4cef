//! Shared memory.

use pgrx::{PGRXSharedMemory, PgLwLock};
use std::ffi::CStr;

#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: our two shared types hold no pointers to a process's own memory.
unsafe impl<T> PGRXSharedMemory for Plain<T> {}

/// A value that all processes share, behind one lock. It is reset when the server restarts.
pub struct Shared<T>(PgLwLock<Plain<T>>);

impl<T> Shared<T> {
    pub const fn new(name: &'static CStr) -> Shared<T> {
        // SAFETY: each of ours has a name of its own.
        Shared(unsafe { PgLwLock::new(name) })
    }

    /// # Safety
    /// Call it from `shmem_request_hook`.
    pub unsafe fn request(&'static self) {
        // SAFETY: the caller's promise.
        unsafe { pgrx::PgSharedMemoryInitialization::on_shmem_request(&self.0) }
    }

    /// # Safety
    /// Call it from `shmem_startup_hook`.
    pub unsafe fn start(&'static self, value: T) {
        // SAFETY: the caller's promise.
        unsafe { pgrx::PgSharedMemoryInitialization::on_shmem_startup(&self.0, Plain(value)) }
    }

    /// `work` must raise no Postgres error: the audit takes this lock while it handles one.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut self.0.exclusive().0)
    }
}
