//! Finds identity tokens in a statement's text, however it sets them.

use crate::policy::identity_token::is_header;
use std::borrow::Cow;

fn is_in_token(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_.".contains(byte)
}

fn is_token(word: &[u8]) -> bool {
    word.len() > 20 && word[0] == b'e' && word.split(|&byte| byte == b'.').next().is_some_and(is_header)
}

pub fn holds_token(statement: &[u8]) -> bool {
    statement.split(|byte| !is_in_token(byte)).any(is_token)
}

/// Whether it names `agentmask.identity` or `set_identity_key`. Whatever it gives them is secret, well formed or not.
pub fn names_identity(statement: &[u8]) -> bool {
    let has = |word: &[u8]| statement.windows(word.len()).any(|found| found.eq_ignore_ascii_case(word));
    has(b"identity") && (has(b"set_identity_key") || (has(b"agentmask") && has(b"set")))
}

/// Takes out the tokens that are no literals: those in a quoted name or a comment.
pub fn without_tokens(statement: &[u8]) -> Cow<'_, [u8]> {
    if !holds_token(statement) {
        return statement.into();
    }
    let words = statement.chunk_by(|left, right| is_in_token(left) == is_in_token(right));
    words.flat_map(|word| if is_token(word) { b"?" } else { word }).copied().collect()
}
