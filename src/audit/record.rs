//! The spool's format, which later versions must go on reading.
//!
//! A frame is `MAGIC`, the payload's length and its CRC-32 (both little-endian `u32`), and the
//! payload: an `Entry` in postcard's encoding. Fields and variants keep their order for ever;
//! a change is a new variant at the end.

use crate::analysis::lineage::Read;
use crate::pg::process::Timestamp;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Not valid UTF-8, so no statement's text can pose as a frame.
const MAGIC: [u8; 4] = [0xff, 0xc0, b'm', 1];
const HEADER: usize = 12;

#[derive(Serialize, Deserialize, Clone, Copy, PartialEq, Eq, Hash, Debug, Default)]
pub struct Id {
    pub pid: i32,
    /// From 1. A parallel worker writes 0, for its leader's latest statement.
    pub serial: u64,
}

#[derive(Serialize, Deserialize, Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Name<'a> {
    Table(&'a str),
    Column(&'a str),
    Masked(&'a str),
}

impl Name<'_> {
    pub fn of(read: &Read) -> Name<'_> {
        match read {
            Read { column: 0, .. } => Name::Table(read.name()),
            Read { masked: true, .. } => Name::Masked(read.name()),
            _ => Name::Column(read.name()),
        }
    }
}

#[derive(Serialize, Deserialize, Clone, PartialEq, Debug, Default)]
pub struct Begin<'a> {
    pub id: Id,
    pub at: Timestamp,
    pub role: &'a str,
    pub login_role: &'a str,
    pub policy: Option<(&'a str, i64)>,
    pub session_id: Option<&'a str>,
    pub client_addr: Option<&'a str>,
    pub application_name: Option<&'a str>,
    pub statement: &'a str,
    /// A JSON object.
    pub context: Option<&'a str>,
    pub names: Vec<Name<'a>>,
}

/// What release 0.2.0 added to a beginning.
#[derive(Serialize, Deserialize, Clone, PartialEq, Debug, Default)]
pub struct Inputs<'a> {
    #[serde(borrow)]
    pub parameters: Option<Vec<Option<&'a str>>>,
    /// A JSON object.
    pub claims: Option<&'a str>,
}

#[derive(Serialize, Deserialize, Clone, Copy, PartialEq, Debug, Default)]
pub enum Outcome {
    /// `allowed` or `masked`, by what it read.
    Succeeded,
    Denied,
    Error,
    #[default]
    Interrupted,
    Admin,
    Event,
}

#[derive(Serialize, Deserialize, Clone, Copy, PartialEq, Debug, Default)]
pub struct End<'a> {
    pub outcome: Outcome,
    pub rule: Option<&'a str>,
    pub sqlstate: Option<&'a str>,
    pub rows: Option<u64>,
    pub microseconds: Option<u64>,
}

/// What a write has done. One that changed no row has neither an id nor an outcome.
#[derive(Serialize, Deserialize, Clone, Copy, PartialEq, Debug, Default)]
pub struct Changes {
    pub rows: u64,
    pub change_id: Option<i64>,
    pub committed: Option<bool>,
}

#[derive(Serialize, Deserialize, PartialEq, Debug)]
pub enum Entry<'a> {
    Begin(#[serde(borrow)] Begin<'a>),
    /// What a running statement has gone on to read.
    Reads(Id, Vec<Name<'a>>),
    End(Id, End<'a>),
    BeginWithInputs(Begin<'a>, Inputs<'a>),
    /// An end, and the bytes of the rows that were sent.
    EndWithBytes(Id, End<'a>, u64),
    /// It replaces an earlier one.
    Changes(Id, Changes),
}

impl<'a> Entry<'a> {
    pub fn beginning(begin: Begin<'a>, inputs: Inputs<'a>) -> Entry<'a> {
        if inputs == Inputs::default() { Entry::Begin(begin) } else { Entry::BeginWithInputs(begin, inputs) }
    }

    pub fn id(&self) -> Id {
        match *self {
            Entry::Begin(Begin { id, .. }) | Entry::BeginWithInputs(Begin { id, .. }, _) => id,
            Entry::Reads(id, _) | Entry::End(id, _) | Entry::EndWithBytes(id, ..) | Entry::Changes(id, _) => {
                id
            }
        }
    }

    pub fn append_to(&self, frames: &mut Vec<u8>) {
        let start = frames.len();
        frames.extend_from_slice(&MAGIC);
        frames.resize(start + HEADER, 0);
        *frames = postcard::to_extend(self, std::mem::take(frames)).expect("an entry serialises");
        let (header, payload) = frames[start..].split_at_mut(HEADER);
        header[4..8].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[8..].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    }
}

fn frame(bytes: &[u8]) -> Option<(Entry<'_>, usize)> {
    let (length, rest) = bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let payload = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (crc32fast::hash(payload) == u32::from_le_bytes(*checksum)).then_some(())?;
    Some((postcard::from_bytes(payload).ok()?, HEADER + payload.len()))
}

/// The length of a part of `bytes` that cuts no frame in two, if any frame starts after the first byte.
pub fn whole_frames(bytes: &[u8]) -> usize {
    let last = bytes.windows(MAGIC.len()).rposition(|window| window == MAGIC);
    last.filter(|&start| start > 0).unwrap_or(bytes.len())
}

/// The entries, and the stretches between them that are not entries.
pub fn decode(bytes: &[u8]) -> (Vec<Entry<'_>>, Vec<Range<usize>>) {
    let (mut entries, mut damaged, mut at) = (Vec::new(), Vec::<Range<usize>>::new(), 0);
    while at < bytes.len() {
        if let Some((entry, length)) = frame(&bytes[at..]) {
            entries.push(entry);
            at += length;
            continue;
        }
        crate::pg::boundary::check_for_interrupts();
        let next = bytes[at + 1..]
            .windows(MAGIC.len())
            .position(|window| window == MAGIC)
            .map_or(bytes.len(), |skip| at + 1 + skip);
        match damaged.last_mut() {
            Some(last) if last.end == at => last.end = next,
            _ => damaged.push(at..next),
        }
        at = next;
    }
    (entries, damaged)
}
