//! The masked forms of a column's first few values, for a column that has only a few.

use rustc_hash::FxHashMap;

/// A lookup by key ends before this many values, and stores nothing.
const FIRST_TO_KEEP: u64 = 16;
const MOST_KEPT: usize = 128;
const LONGEST: usize = 40;
/// Looking values up ends once the misses outnumber the hits by this much.
const PATIENCE: u64 = 1000;

/// Nothing is ever replaced, so a result that was given out stays valid.
pub struct Repeats<T> {
    kept: FxHashMap<Box<[u8]>, T>,
    hits: u64,
    misses: u64,
}

pub enum Repeat<T> {
    Known(T),
    WorthKeeping,
    Unknown,
}

impl<T: Copy> Repeats<T> {
    pub fn new() -> Repeats<T> {
        Repeats { kept: FxHashMap::default(), hits: 0, misses: 0 }
    }

    pub fn are_rare(&self) -> bool {
        self.misses > self.hits + PATIENCE
    }

    #[inline]
    pub fn find(&mut self, value: &[u8]) -> Repeat<T> {
        let is_short = value.len() <= LONGEST;
        if is_short && let Some(&known) = self.kept.get(value) {
            self.hits += 1;
            return Repeat::Known(known);
        }
        self.misses += 1;
        let has_room = is_short && self.kept.len() < MOST_KEPT;
        if has_room && self.misses >= FIRST_TO_KEEP { Repeat::WorthKeeping } else { Repeat::Unknown }
    }

    pub fn keep(&mut self, value: &[u8], masked: T) {
        self.kept.insert(value.into(), masked);
    }
}
