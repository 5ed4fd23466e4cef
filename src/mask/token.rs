//! `token`: a keyed hash of the value, of the value's type.

use super::key::Keyed;
use super::permutation::Permutation;
use super::{Key, Kind, Transform};
use crate::error::{Error, Result};
use crate::pg::value::{Family, Value};
use serde::Deserialize;

pub const KIND: Kind = Kind {
    name: "token",
    fits: |family| family.is_text() || family.is_integer() || matches!(family, Family::Uuid | Family::Bytea),
    build: |options, key| {
        let Prefix { prefix } = super::options(options)?;
        Ok(Box::new(Token {
            tokens: Tokens::new(key, &prefix)?,
            permutation: Permutation::new(key, &prefix),
        }))
    },
};

#[derive(Deserialize)]
pub struct Prefix {
    #[serde(default = "default_prefix")]
    pub prefix: String,
}

pub fn default_prefix() -> String {
    "TOK".into()
}

const LONGEST_PREFIX: usize = 32;
const DIGITS: usize = 16;

/// Makes text tokens with one prefix.
pub struct Tokens {
    keyed: Keyed,
    template: TextToken,
}

#[derive(Clone, Copy)]
pub struct TextToken {
    bytes: [u8; LONGEST_PREFIX + 1 + DIGITS],
    length: usize,
}

impl TextToken {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl Tokens {
    pub fn new(key: &Key, prefix: &str) -> Result<Tokens> {
        if prefix.len() > LONGEST_PREFIX || !prefix.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::bad_argument(
                "a token's prefix is not valid",
                "Use 1 to 32 letters, digits, _ or -.",
            ));
        }
        let mut template = TextToken { bytes: [b'_'; _], length: prefix.len() + 1 + DIGITS };
        template.bytes[..prefix.len()].copy_from_slice(prefix.as_bytes());
        Ok(Tokens { keyed: key.for_purpose(prefix, 0), template })
    }

    #[inline]
    pub fn of(&self, utf8: &[u8]) -> TextToken {
        let mut token = self.template;
        let digits = &mut token.bytes[token.length - DIGITS..token.length];
        for (pair, byte) in digits.chunks_exact_mut(2).zip(self.keyed.hash(utf8)) {
            pair.copy_from_slice(
                &[byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]),
            );
        }
        token
    }
}

struct Token {
    tokens: Tokens,
    permutation: Permutation,
}

impl Transform for Token {
    fn apply(&self, value: Value) -> Value {
        match value.family() {
            family if family.is_text() => {
                value.with_text(self.tokens.of(&value.comparable_text()).as_bytes())
            }
            family if family.is_integer() => value.with_int(self.permutation.of(value.int()).into()),
            family => {
                let mut bytes: [u8; 16] =
                    *self.tokens.keyed.hash(value.bytes()).first_chunk().expect("32 bytes");
                if family == Family::Uuid {
                    // Version 8, variant 1: a well-formed UUID for clients that check.
                    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x80, bytes[8] & 0x3f | 0x80);
                }
                value.with_bytes(bytes)
            }
        }
    }
}
