//! The free text in an error or notice, as it goes to the client.

use super::message::ORIGIN;
use pgrx::pg_sys;

/// Message, detail, hint, context and internal query. The other fields hold codes and names.
const TEXT: &[u8] = b"MDHWq";
/// In one of our own reports, only these can quote a value.
const TEXT_OF_OURS: &[u8] = b"Wq";
const FILE: u8 = b'F';
const CUT: &[u8] = b" [cut at this agent's limit on bytes; ask for less]";

/// The body of an ErrorResponse or NoticeResponse: each field is a letter and a C string.
pub struct Report<'a> {
    fields: Vec<(u8, &'a [u8])>,
    text: &'static [u8],
}

impl<'a> Report<'a> {
    pub fn new(body: &'a [u8]) -> Report<'a> {
        let fields = body.split(|&byte| byte == 0).filter_map(<[u8]>::split_first);
        let fields: Vec<_> = fields.map(|(&letter, value)| (letter, value)).collect();
        let is_ours = fields.contains(&(FILE, ORIGIN.to_bytes()));
        Report { fields, text: if is_ours { TEXT_OF_OURS } else { TEXT } }
    }

    pub fn text_length(&self) -> usize {
        self.fields
            .iter()
            .filter(|(letter, _)| self.text.contains(letter))
            .map(|(_, value)| value.len())
            .sum()
    }

    /// The body with its first `room` bytes of text. The main message comes first.
    pub fn cut_to(&self, mut room: usize) -> Vec<u8> {
        let mut body = Vec::new();
        for &(letter, value) in &self.fields {
            let parts: [&[u8]; 2] = if !self.text.contains(&letter) {
                [value, b""]
            } else if value.len() <= room {
                room -= value.len();
                [value, b""]
            } else if room > 0 {
                [whole_characters(value, std::mem::take(&mut room)), CUT]
            } else {
                continue;
            };
            body.push(letter);
            body.extend(parts.concat());
            body.push(0);
        }
        body.push(0);
        body
    }
}

/// The longest start of `text`, in the client's encoding, that fits. `text` is longer than `room`.
fn whole_characters(text: &[u8], room: usize) -> &[u8] {
    let room = room.min(i32::MAX as usize) as i32;
    // SAFETY: it reads no further than the byte after `room`, and a C string's terminator follows `text`.
    let length = unsafe {
        pg_sys::pg_encoding_mbcliplen(pg_sys::pg_get_client_encoding(), text.as_ptr().cast(), room, room)
    };
    &text[..length as usize]
}
