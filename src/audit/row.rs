//! An audit row, put together from the spool's entries.

use super::record::{Begin, Changes, End, Entry, Id, Inputs, Name, Outcome};
use super::{Lists, text};
use crate::pg::process::Timestamp;
use rustc_hash::FxHashMap;
use serde_json::Value;

/// A statement that has no end yet counts as interrupted.
#[derive(Default)]
pub struct Row<'a> {
    pub begin: Begin<'a>,
    pub inputs: Inputs<'a>,
    pub end: End<'a>,
    pub bytes: Option<u64>,
    pub changes: Option<Changes>,
}

impl<'a> Row<'a> {
    /// Appends the frames from which `assemble` makes this running statement again.
    pub fn append_beginning(self, frames: &mut Vec<u8>) {
        let id = self.begin.id;
        Entry::beginning(self.begin, self.inputs).append_to(frames);
        if let Some(changes) = self.changes {
            Entry::Changes(id, changes).append_to(frames);
        }
    }

    pub fn lists(&self) -> Lists<'a> {
        Lists::from_names(self.begin.names.iter().copied())
    }

    pub fn outcome(&self) -> &'static str {
        match self.end.outcome {
            Outcome::Succeeded if self.begin.names.iter().any(|name| matches!(name, Name::Masked(_))) => {
                "masked"
            }
            Outcome::Succeeded => "allowed",
            Outcome::Denied => "denied",
            Outcome::Error => "error",
            Outcome::Interrupted => "interrupted",
            Outcome::Admin => "admin",
            Outcome::Event => "event",
        }
    }

    /// Within the years 2000 to 2140, whatever an imported record says.
    pub fn at(&self) -> Timestamp {
        self.begin.at.clamp(0, 1 << 52)
    }

    pub fn microseconds(&self) -> Option<i64> {
        self.end.microseconds.map(|microseconds| microseconds.min(1 << 48) as i64)
    }

    pub fn ended_at(&self) -> Timestamp {
        self.at() + self.microseconds().unwrap_or(0)
    }

    pub fn context(&self) -> Option<Value> {
        self.begin.context.map(storable_json)
    }

    pub fn claims(&self) -> Option<Value> {
        self.inputs.claims.map(storable_json)
    }
}

fn storable_json(json: &str) -> Value {
    text::storable(crate::json::parse(json).unwrap_or_else(|_| serde_json::json!({"text": json})))
}

#[derive(Default)]
struct Assembly<'a> {
    finished: Vec<Row<'a>>,
    running: FxHashMap<Id, Row<'a>>,
}

impl<'a> Assembly<'a> {
    fn begin(&mut self, begin: Begin<'a>, inputs: Inputs<'a>) {
        // One that is there already is a dead process's, or this one written twice.
        let at = begin.at;
        let earlier = self.running.insert(begin.id, Row { begin, inputs, ..Row::default() });
        self.finished.extend(earlier.filter(|earlier| earlier.begin.at != at));
    }

    fn add_reads(&mut self, id: Id, names: Vec<Name<'a>>) {
        let of_process = self.running.keys().filter(|open| open.pid == id.pid);
        let id = match id.serial {
            0 => of_process.max_by_key(|open| open.serial).copied().unwrap_or(id),
            _ => id,
        };
        self.running.entry(id).and_modify(|row| row.begin.names.extend(names));
    }

    fn end(&mut self, id: Id, end: End<'a>, bytes: Option<u64>) {
        self.finished.extend(self.running.remove(&id).map(|row| Row { end, bytes, ..row }));
    }
}

/// Pairs beginnings with ends. Returns the finished rows, and those that are still running.
pub fn assemble<'a>(entries: impl Iterator<Item = Entry<'a>>) -> (Vec<Row<'a>>, Vec<Row<'a>>) {
    let mut assembly = Assembly::default();
    for entry in entries {
        match entry {
            Entry::Begin(begin) => assembly.begin(begin, Inputs::default()),
            Entry::BeginWithInputs(begin, inputs) => assembly.begin(begin, inputs),
            Entry::Reads(id, names) => assembly.add_reads(id, names),
            Entry::End(id, end) => assembly.end(id, end, None),
            Entry::EndWithBytes(id, end, bytes) => assembly.end(id, end, Some(bytes)),
            Entry::Changes(id, changes) => {
                _ = assembly.running.entry(id).and_modify(|row| row.changes = Some(changes))
            }
        }
    }
    let mut running: Vec<Row> = assembly.running.into_values().collect();
    running.sort_by_key(|Row { begin, .. }| (begin.at, begin.id.pid, begin.id.serial));
    (assembly.finished, running)
}
