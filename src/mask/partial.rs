//! `partial`: keeps the ends of a text. The stars between them do not tell its length.

use super::{Kind, Transform};
use crate::pg::value::{Family, Value};
use serde::Deserialize;

pub const KIND: Kind = Kind {
    name: "partial",
    fits: Family::is_text,
    build: |options, _| Ok(Box::new(super::options::<Partial>(options)?)),
};

const STARS: &[u8] = b"****";

#[derive(Deserialize)]
struct Partial {
    #[serde(default)]
    first: u16,
    #[serde(default)]
    last: u16,
    #[serde(default)]
    keep_empty: bool,
}

impl Transform for Partial {
    fn apply(&self, value: Value) -> Value {
        let (first, last) = (usize::from(self.first), usize::from(self.last));
        let text = value.text();
        if self.keep_empty && text.is_empty() {
            return value.with_text(b"");
        }
        let characters = || (0..text.len()).filter(|&at| text[at] & 0xc0 != 0x80);
        let needed = 2 * (first + last);
        if characters().take(needed).count() < needed {
            return value.with_text(STARS);
        }
        let head = characters().nth(first).unwrap_or(0);
        let tail = characters().rev().take(last).last().unwrap_or(text.len());
        value.with_text(&[&text[..head], STARS, &text[tail..]].concat())
    }
}
