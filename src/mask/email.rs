//! `email`: a token for the local part, and the real domain.

use super::token::{TokenOptions, Tokens};
use super::{Kind, Transform};
use crate::pg::value::{Family, Value};

pub const KIND: Kind = Kind {
    name: "email",
    fits: Family::is_text,
    build: |options, key| {
        let options: TokenOptions = super::options(options)?;
        Ok(Box::new(Email { tokens: Tokens::new(key, &options.prefix)?, options }))
    },
};

struct Email {
    tokens: Tokens,
    options: TokenOptions,
}

impl Transform for Email {
    fn apply(&self, value: Value) -> Value {
        let text = self.options.text_of(&value);
        if self.options.keep_empty && text.is_empty() {
            return value.with_text(b"");
        }
        // What follows the last @ is kept only if it could be a host name: in "a@b.c, Ann Lee" it is not.
        let in_host = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | 0x80..);
        let at = text.iter().rposition(|&byte| byte == b'@').filter(|&at| text[at + 1..].iter().all(in_host));
        let (local, domain) = text.split_at(at.unwrap_or(text.len()));
        value.with_text(&[&self.tokens.of(local), domain].concat())
    }
}
