//! From a stream's bytes to rows in the table, exactly once.

use super::chain;
use super::progress::{self, Progress};
use super::record::{self, Begin, End, Entry, Id, Outcome};
use super::row::{Row, assemble};
use super::segments::{Home, Segment};
use super::spool::{Settled, Slot};
use crate::error::Error;
use crate::pg::{forward, message, process};
use crate::policy::Install;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::io;

/// Whole frames of a stream. `export_spool` carries these, so their format is fixed.
#[derive(Serialize, Deserialize)]
pub struct Chunk {
    pub stream: String,
    pub start: u64,
    pub bytes: Vec<u8>,
    /// The stream ends here: what has not ended never will.
    pub last: bool,
}

/// No segment that we write is this long, so a longer file has been added to. It is read in pieces.
const LONGEST_CHUNK: u64 = 16 << 20;

/// Reads what the table lacks of a server's spool, a segment at a time.
pub struct Unloaded {
    slot: Slot,
    segments: VecDeque<Segment>,
    progress: FxHashMap<String, Progress>,
}

impl Unloaded {
    /// The spool is settled before the files are listed, so they hold all that was written by then.
    pub fn new(Settled { slot, tails }: Settled, progress: FxHashMap<String, Progress>) -> Unloaded {
        let (live, mut segments) = (slot.stream(), slot.home.segments());
        segments.retain(|segment| segment.stream != live || segment.start < slot.written);
        // An empty segment at the end of the stream being written shows up any gap before it.
        segments.push(Segment::holding(&live, slot.written, Vec::new()));
        segments.extend(tails);
        // A primary's stream can have no files left here, as after a failover.
        for (stream, known) in
            progress.iter().filter(|(stream, known)| stream.starts_with('p') && known.has_running)
        {
            if !segments.iter().any(|segment| segment.stream == *stream) {
                segments.push(Segment::holding(stream, known.position, Vec::new()));
            }
        }
        segments
            .sort_by_cached_key(|segment| (segment.stream == live, segment.stream.clone(), segment.start));
        Unloaded { slot, segments: segments.into(), progress }
    }
}

impl Iterator for Unloaded {
    type Item = io::Result<Chunk>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let segment = self.segments.pop_front()?;
            let live = segment.stream == self.slot.stream();
            let following =
                self.segments.front().filter(|next| next.stream == segment.stream).map(|next| next.start);
            let known = self.progress.entry(segment.stream.clone()).or_default();
            let (start, last) = (segment.start.max(known.position), !live && following.is_none());
            let end = segment.end.min(following.unwrap_or(u64::MAX)).max(start);
            if end - start > LONGEST_CHUNK {
                let piece = self.slot.home.read(&segment, start, start + LONGEST_CHUNK).map(|mut bytes| {
                    bytes.truncate(record::whole_frames(&bytes));
                    known.position = start + bytes.len() as u64;
                    let stream = segment.stream.clone();
                    self.segments.push_front(segment);
                    Chunk { stream, start, bytes, last: false }
                });
                return Some(piece);
            }
            if end > known.position || (last && known.has_running) {
                // Whether statements are still running is not known until this chunk is loaded.
                *known = Progress { position: end, has_running: true };
                let bytes =
                    if end > start { self.slot.home.read(&segment, start, end) } else { Ok(Vec::new()) };
                return Some(bytes.map(|bytes| Chunk { stream: segment.stream, start, bytes, last }));
            }
        }
    }
}

pub fn unreadable(error: &io::Error) -> Error {
    Error::new(
        "58030",
        "audit_unavailable",
        format!("the audit spool cannot be read: {error}"),
        "Check the data directory.",
    )
}

pub struct Loaded {
    pub rows: u64,
    pub damaged: u64,
    pub position: u64,
}

/// Loads a chunk in the caller's transaction.
pub fn load(install: &Install, home: Home, chunk: &Chunk) -> Loaded {
    forward::run_sql("LOCK agentmask._chain_lock IN EXCLUSIVE MODE");
    let known = progress::of_streams(install).remove(&chunk.stream).unwrap_or_default();
    let start = chunk.start.max(known.position);
    let bytes = chunk.bytes.get((start - chunk.start) as usize..).unwrap_or_default();
    let position = start + bytes.len() as u64;

    let (entries, damaged) = record::decode(bytes);
    let mut reports = Vec::new();
    if start > known.position {
        reports.push(format!(
            "{} bytes of spool stream {} are missing at {}",
            start - known.position,
            chunk.stream,
            known.position
        ));
    }
    for range in damaged {
        let (at, length) = (start + range.start as u64, range.len());
        let kept = match home.set_aside(&chunk.stream, at, &bytes[range]) {
            Ok(()) => format!("were set aside in {}", home.directory().join("damaged").display()),
            Err(error) => format!("could not be set aside: {error}"),
        };
        reports.push(format!("{length} damaged bytes of spool stream {} at {at} {kept}", chunk.stream));
    }

    let named: FxHashSet<Id> = entries.iter().filter(|_| known.has_running).map(Entry::id).collect();
    let concerned = |id: Id| chunk.last || named.contains(&id) || named.contains(&Id { serial: 0, ..id });
    let (taken, earlier) = progress::running(install, &chunk.stream, concerned);
    let (mut rows, mut running) = assemble(record::decode(&earlier).0.into_iter().chain(entries));
    if chunk.last {
        rows.append(&mut running);
    }
    for report in &reports {
        message::log(report);
        let end = End { outcome: Outcome::Event, rule: Some("spool_damaged"), ..End::default() };
        rows.push(Row {
            begin: Begin {
                at: process::now(),
                role: "agentmask",
                login_role: "agentmask",
                statement: report,
                ..Begin::default()
            },
            end,
            ..Row::default()
        });
    }
    chain::append(install, &rows);
    progress::save(&chunk.stream, position, &taken, running);
    Loaded { rows: rows.len() as u64, damaged: reports.len() as u64, position }
}
