//! A busy stream's newest bytes, on their way to its segment.
//!
//! Two system calls for each statement would slow short queries, and queue them on one file. So under
//! load, records are copied into a small mapped file, which is emptied into the segment when it is
//! full or someone wants to read. Later versions must go on reading it: the stream position of its
//! first byte and the number of bytes, as little-endian `u64`, and then those bytes, veiled.

use super::segments::{Home, Segment};
use crate::pg::mapped::Mapped;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

pub const CAPACITY: usize = 32 << 10;
const HEADER: usize = 16;
const POSITION: usize = 0;
const LENGTH: usize = 1;

/// A base backup leaves it out, as it could not copy it whole.
const PREFIX: &str = "pgsql_tmp.tail.";

fn path(home: Home, stream: &str) -> PathBuf {
    home.directory().join(format!("{PREFIX}{stream}"))
}

/// After a power cut, the file can hold pages from an earlier filling. Under another veil their
/// records fail the checksum, and so are not loaded twice. Veiling again lifts it.
fn veil(bytes: &mut [u8], position: u64, offset: usize) {
    let pattern = position.rotate_right(offset as u32 % 8 * 8).to_le_bytes();
    let (words, rest) = bytes.as_chunks_mut::<8>();
    for word in words {
        *word = (u64::from_ne_bytes(*word) ^ u64::from_ne_bytes(pattern)).to_ne_bytes();
    }
    rest.iter_mut().zip(pattern).for_each(|(byte, pattern)| *byte ^= pattern);
}

pub struct Tail(Mapped);

impl Tail {
    pub fn create(home: Home, stream: &str) -> io::Result<()> {
        // An old one may still be mapped somewhere, so it is never cut short.
        remove(home, stream);
        File::create_new(path(home, stream))?
            .write_all_at(&vec![0; HEADER + CAPACITY], 0)
            .inspect_err(|_| remove(home, stream))
    }

    pub fn open(home: Home, stream: &str) -> io::Result<Tail> {
        let file = File::options().read(true).write(true).open(path(home, stream))?;
        Mapped::new(&file, HEADER + CAPACITY).map(Tail)
    }

    /// Adds to the `held` bytes that follow `position`. False if the file has been cut short.
    #[must_use]
    pub fn push(&mut self, position: u64, held: usize, frames: &[u8]) -> bool {
        self.0.write(|mut file| {
            if held == 0 {
                file.publish(LENGTH, 0);
                file.publish(POSITION, position);
            }
            let room = file.bytes(HEADER + held, frames.len());
            room.copy_from_slice(frames);
            veil(room, position, held);
            file.publish(LENGTH, (held + frames.len()) as u64);
        })
    }
}

pub fn remove(home: Home, stream: &str) {
    let _ = fs::remove_file(path(home, stream));
}

/// Its position and its bytes. `None` if it is gone, or its header is not one.
pub fn read(home: Home, stream: &str) -> io::Result<Option<(u64, Vec<u8>)>> {
    let file = match File::open(path(home, stream)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut bytes = Vec::with_capacity(HEADER + CAPACITY + 1);
    file.take((HEADER + CAPACITY) as u64).read_to_end(&mut bytes)?;
    let Some(&[position, length]) = bytes.as_chunks::<8>().0.first_chunk() else { return Ok(None) };
    let position = u64::from_le_bytes(position);
    bytes.drain(..HEADER);
    bytes.truncate(u64::from_le_bytes(length) as usize);
    veil(&mut bytes, position, 0);
    Ok((position < 1 << 60).then_some((position, bytes)))
}

pub fn exists(home: Home, stream: &str) -> bool {
    path(home, stream).exists()
}

/// Makes segments of the tails that a crash has left. Returns those for which there was no room.
pub fn recover(home: Home, live: &str) -> io::Result<Vec<Segment>> {
    let mut left = Vec::new();
    for stream in home.streams_named(PREFIX).filter(|stream| stream != live) {
        if let Some((position, bytes)) = read(home, &stream)? {
            let end = position + bytes.len() as u64;
            if !home.segments().iter().any(|segment| segment.stream == stream && segment.end >= end)
                && home.write_at(&stream, position, position, &bytes).is_err()
            {
                left.push(Segment::holding(&stream, position, bytes));
                continue;
            }
        }
        remove(home, &stream);
    }
    Ok(left)
}
