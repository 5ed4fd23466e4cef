//! A file that is written through memory. What is stored there is the kernel's at once, and
//! outlives the process as a `write` does.
//!
//! A store to a page that the file no longer has, or that the disk cannot back, raises SIGBUS. While `write`
//! runs, a handler answers that by putting plain memory in the file's place, and `write` reports it.

use super::Local;
use memmap2::MmapRaw;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize, compiler_fence};

pub struct Mapped(MmapRaw);

/// The address and length of the mapping that is being written. The handler sets the length to 0.
static START: AtomicUsize = AtomicUsize::new(0);
static LENGTH: AtomicUsize = AtomicUsize::new(0);
static PREVIOUS_HANDLER: Local<Cell<Option<libc::sigaction>>> = Local::cell(None);

/// Whether a block that has been written once is overwritten in place, so that a full disk cannot keep a
/// record from its file. XFS does not promise that, as a copy may share blocks.
pub fn is_safe_beside(file: &File) -> bool {
    // SAFETY: fstatfs fills the struct, for which zeroes are valid.
    let kind = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        (libc::fstatfs(file.as_raw_fd(), &mut system) == 0).then_some(system.f_type)
    };
    matches!(kind, Some(libc::EXT4_SUPER_MAGIC | libc::TMPFS_MAGIC))
}

unsafe extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let (start, length) = (START.load(SeqCst), LENGTH.load(SeqCst));
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the kernel passes `info`. The range is that of a live `Mapped`, which unmaps it later, and the
    // calls are plain system calls.
    unsafe {
        if (start..start + length).contains(&((*info).si_addr() as usize))
            && libc::mmap(start as *mut c_void, length, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0)
                != libc::MAP_FAILED
        {
            LENGTH.store(0, SeqCst);
        } else if let Some(previous) = PREVIOUS_HANDLER.take() {
            // It is not ours, so it takes the course that it would have taken.
            libc::sigaction(signal, &previous, std::ptr::null_mut());
            libc::raise(signal);
        }
    }
}

fn catch_bus_errors() -> io::Result<()> {
    if PREVIOUS_HANDLER.get().is_some() {
        return Ok(());
    }
    // SAFETY: zeroes are a valid action, and the handler has the signature that SA_SIGINFO asks for.
    unsafe {
        let (mut action, mut previous): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        if libc::sigaction(libc::SIGBUS, &action, &mut previous) != 0 {
            return Err(io::Error::last_os_error());
        }
        PREVIOUS_HANDLER.set(Some(previous));
    }
    Ok(())
}

/// A mapping's memory, while it is guarded.
pub struct Stores<'a>(&'a mut [u8]);

impl Mapped {
    pub fn new(file: &File, length: usize) -> io::Result<Mapped> {
        catch_bus_errors()?;
        let map = MmapRaw::map_raw(file)?;
        if map.len() == length { Ok(Mapped(map)) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    /// False if the file could not take the stores. The mapping is then of no more use.
    /// The caller holds the lock that all of the file's writers take.
    #[must_use]
    pub fn write(&mut self, store: impl FnOnce(Stores)) -> bool {
        START.store(self.0.as_ptr() as usize, Release);
        LENGTH.store(self.0.len(), Release);
        compiler_fence(SeqCst);
        // SAFETY: the mapping is this long, and the lock keeps other processes from it.
        store(Stores(unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr(), self.0.len()) }));
        LENGTH.swap(0, SeqCst) != 0
    }
}

impl Stores<'_> {
    pub fn bytes(&mut self, at: usize, length: usize) -> &mut [u8] {
        &mut self.0[at..][..length]
    }

    /// Whenever the process is killed, the word is whole, and in order with the stores around it.
    pub fn publish(&mut self, word: usize, value: u64) {
        // SAFETY: the word is inside the mapping, which starts on a page.
        unsafe { AtomicU64::from_ptr(self.bytes(word * 8, 8).as_mut_ptr().cast()) }
            .store(value.to_le(), Release);
        compiler_fence(SeqCst);
    }
}
