//! The spool's files: `agentmask/<database>_<audit table>/<stream>.<position>` in the data directory.
//!
//! A stream is all that one server wrote for one database between two starts. It is named `p`
//! or `s`, for primary or standby, and 16 random digits. Positions count its bytes from 0, and a
//! segment is named after its first. A copy of the files therefore means the same on any server.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

const ROOT: &str = "agentmask";

/// One install of the extension. A dropped and recreated one has another audit table.
#[derive(Clone, Copy, PartialEq, Default)]
pub struct Home {
    pub database: u32,
    pub table: u32,
}

pub struct Segment {
    pub stream: String,
    pub start: u64,
    pub end: u64,
    /// The bytes of a tail, which has no file of a segment's name.
    pub held: Option<Vec<u8>>,
}

impl Segment {
    pub fn holding(stream: &str, start: u64, bytes: Vec<u8>) -> Segment {
        Segment { stream: stream.into(), start, end: start + bytes.len() as u64, held: Some(bytes) }
    }
}

fn names(directory: PathBuf) -> impl Iterator<Item = (String, fs::DirEntry)> {
    fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry)))
}

pub fn homes() -> Vec<Home> {
    let parse = |(name, _): (String, _)| {
        let (database, table) = name.split_once('_')?;
        Some(Home { database: database.parse().ok()?, table: table.parse().ok()? })
    };
    names(ROOT.into()).filter_map(parse).collect()
}

pub fn is_stream_name(name: &str) -> bool {
    name.len() == 17
        && name.starts_with(['p', 's'])
        && name.bytes().skip(1).all(|byte| byte.is_ascii_hexdigit())
}

impl Home {
    pub fn directory(self) -> PathBuf {
        format!("{ROOT}/{}_{}", self.database, self.table).into()
    }

    fn path(self, stream: &str, start: u64) -> PathBuf {
        self.directory().join(format!("{stream}.{start:016x}"))
    }

    /// By stream, then by position.
    pub fn segments(self) -> Vec<Segment> {
        let parse = |(name, entry): (String, fs::DirEntry)| {
            let (stream, start) = name.split_once('.').filter(|(stream, _)| is_stream_name(stream))?;
            let start = u64::from_str_radix(start, 16).ok()?;
            Some(Segment {
                stream: stream.into(),
                start,
                end: start.checked_add(entry.metadata().ok()?.len())?,
                held: None,
            })
        };
        let mut segments: Vec<Segment> = names(self.directory()).filter_map(parse).collect();
        segments.sort_by(|a, b| (&a.stream, a.start).cmp(&(&b.stream, b.start)));
        segments
    }

    /// Opens a segment for appending, and creates it if need be.
    pub fn open(self, stream: &str, start: u64) -> io::Result<File> {
        let open = || File::options().append(true).create(true).open(self.path(stream, start));
        open().or_else(|_| fs::create_dir_all(self.directory()).and_then(|()| open()))
    }

    /// Puts bytes at their position in a segment, so that it does no harm to try again.
    pub fn write_at(self, stream: &str, start: u64, position: u64, bytes: &[u8]) -> io::Result<()> {
        let file = File::options().write(true).create(true).truncate(false).open(self.path(stream, start))?;
        file.write_all_at(bytes, position - start)
    }

    /// The streams that have a file of their name after `prefix`.
    pub fn streams_named(self, prefix: &str) -> impl Iterator<Item = String> {
        names(self.directory())
            .filter_map(move |(name, _)| name.strip_prefix(prefix).map(String::from))
            .filter(|stream| is_stream_name(stream))
    }

    pub fn end_of(self, stream: &str, start: u64) -> u64 {
        start + fs::metadata(self.path(stream, start)).map_or(0, |file| file.len())
    }

    /// Makes the names of its files survive a power cut.
    pub fn sync(self) -> io::Result<()> {
        [self.directory(), ROOT.into(), ".".into()]
            .iter()
            .try_for_each(|directory| File::open(directory)?.sync_all())
    }

    pub fn read(self, segment: &Segment, from: u64, to: u64) -> io::Result<Vec<u8>> {
        if let Some(held) = &segment.held {
            return Ok(held[(from - segment.start) as usize..(to - segment.start) as usize].to_vec());
        }
        let mut bytes = vec![0; (to - from) as usize];
        File::open(self.path(&segment.stream, segment.start))?
            .read_exact_at(&mut bytes, from - segment.start)?;
        Ok(bytes)
    }

    pub fn remove(self, segment: &Segment) -> io::Result<()> {
        fs::remove_file(self.path(&segment.stream, segment.start))
    }

    /// Base backups leave out files named like this, so only the stream's writer has it.
    fn owner_mark(self, stream: &str) -> PathBuf {
        self.directory().join(format!("pgsql_tmp.{stream}"))
    }

    pub fn own(self, stream: &str) -> io::Result<()> {
        File::create(self.owner_mark(stream)).map(drop)
    }

    pub fn owns(self, stream: &str) -> bool {
        self.owner_mark(stream).exists()
    }

    pub fn disown(self, stream: &str) {
        let _ = fs::remove_file(self.owner_mark(stream));
    }

    /// Keeps unreadable bytes for someone to look at.
    pub fn set_aside(self, stream: &str, position: u64, bytes: &[u8]) -> io::Result<()> {
        let directory = self.directory().join("damaged");
        fs::create_dir_all(&directory)?;
        fs::write(directory.join(format!("{stream}.{position:016x}")), bytes)
    }
}
