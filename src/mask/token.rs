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
    pub(super) keyed: Keyed,
    /// The prefix, its underscore, and room for the digits.
    blank: Vec<u8>,
}

/// Eight hex digits, without a table or a branch.
#[inline(always)]
fn hex(word: u32) -> [u8; 8] {
    const EACH: u64 = u64::MAX / 0xff;
    let mut digits = u64::from(word);
    digits = (digits | digits << 16) & 0x0000_ffff_0000_ffff;
    digits = (digits | digits << 8) & 0x00ff_00ff_00ff_00ff;
    digits = (digits | digits << 4) & (0x0f * EACH);
    let letters = (digits + 6 * EACH) >> 4 & EACH;
    (digits + u64::from(b'0') * EACH + letters * u64::from(b'a' - b'9' - 1)).to_be_bytes()
}

/// Ends a token with the start of a hash.
#[inline(always)]
pub(super) fn write_digits(hash: [u32; 8], token: &mut [u8]) {
    let digits = token.last_chunk_mut::<DIGITS>().expect("room for the digits");
    digits[..8].copy_from_slice(&hex(hash[0]));
    digits[8..].copy_from_slice(&hex(hash[1]));
}

impl Tokens {
    pub fn new(key: &Key, prefix: &str) -> Result<Tokens> {
        if prefix.len() > LONGEST_PREFIX || !prefix.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::bad_argument(
                "a token's prefix is not valid",
                "Use 1 to 32 letters, digits, _ or -.",
            ));
        }
        Ok(Tokens {
            keyed: key.for_purpose(prefix, 0),
            blank: format!("{prefix}_{:DIGITS$}", "").into_bytes(),
        })
    }

    pub(super) fn blank(&self) -> &[u8] {
        &self.blank
    }

    #[inline]
    fn write(&self, utf8: &[u8], token: &mut [u8]) {
        token.copy_from_slice(&self.blank);
        write_digits(self.keyed.words(utf8), token);
    }

    pub fn of(&self, utf8: &[u8]) -> Vec<u8> {
        let mut token = self.blank.clone();
        write_digits(self.keyed.words(utf8), &mut token);
        token
    }
}

struct Token {
    tokens: Tokens,
    permutation: Permutation,
}

impl Transform for Token {
    fn text_tokens(&self) -> Option<&Tokens> {
        Some(&self.tokens)
    }

    fn apply(&self, value: Value) -> Value {
        match value.family() {
            family if family.is_text() => value.with_ascii(self.tokens.blank.len(), |token| {
                self.tokens.write(&value.comparable_text(), token)
            }),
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
