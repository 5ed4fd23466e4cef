//! A file that is written through memory. What is stored there is the kernel's at once, and
//! outlives the process as a `write` does.

use memmap2::MmapRaw;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering, compiler_fence};

pub struct Mapped(MmapRaw);

/// A store that finds the disk full kills the process. That cannot happen where a block that has
/// been written once is overwritten in place. XFS does not promise that, as a copy may share blocks.
pub fn is_safe_beside(file: &File) -> bool {
    // SAFETY: fstatfs fills the struct, for which zeroes are valid.
    let kind = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        (libc::fstatfs(file.as_raw_fd(), &mut system) == 0).then_some(system.f_type)
    };
    matches!(kind, Some(libc::EXT4_SUPER_MAGIC | libc::TMPFS_MAGIC))
}

impl Mapped {
    /// All `length` bytes must have been written, and nothing may shorten the file afterwards.
    pub fn new(file: &File, length: usize) -> io::Result<Mapped> {
        let map = MmapRaw::map_raw(file)?;
        if map.len() == length { Ok(Mapped(map)) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    /// The caller holds the lock that all of the file's writers take.
    pub fn bytes(&mut self, at: usize, length: usize) -> &mut [u8] {
        // SAFETY: the mapping is this long, and the lock keeps other processes from it.
        let all = unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr(), self.0.len()) };
        &mut all[at..][..length]
    }

    /// Whenever the process is killed, the word is whole, and in order with the stores around it.
    pub fn publish(&mut self, word: usize, value: u64) {
        // SAFETY: the word is inside the mapping, which starts on a page.
        unsafe { AtomicU64::from_ptr(self.bytes(word * 8, 8).as_mut_ptr().cast()) }
            .store(value.to_le(), Ordering::Release);
        compiler_fence(Ordering::SeqCst);
    }
}
