//! Splits SQL into tokens, for text that has no parse tree or where none may be built.
//!
//! It accepts any bytes and raises no error, so it can run while a syntax error is reported.
//! It decides nothing about access.

use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum TokenKind {
    Space,
    Comment,
    Word,
    Literal,
    Symbol(u8),
}

pub struct Tokens<'a> {
    sql: &'a [u8],
    at: usize,
    /// standard_conforming_strings is off.
    backslashes: bool,
    /// The last literal took backslash escapes, as does one that continues it on the next line.
    continuing: bool,
}

pub fn tokens(sql: &[u8], backslashes: bool) -> Tokens<'_> {
    Tokens { sql, at: 0, backslashes, continuing: false }
}

fn in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte >= 0x80
}

impl Tokens<'_> {
    fn run(&self, from: usize, belongs: impl Fn(u8) -> bool) -> usize {
        from + self.sql[from..].iter().take_while(|&&byte| belongs(byte)).count()
    }

    fn quoted(&self, open: usize, backslashes: bool) -> usize {
        let quote = self.sql[open];
        let mut at = open + 1;
        while let Some(&byte) = self.sql.get(at) {
            if (byte == b'\\' && backslashes) || (byte == quote && self.sql.get(at + 1) == Some(&quote)) {
                at += 2;
            } else if byte == quote {
                return at + 1;
            } else {
                at += 1;
            }
        }
        self.sql.len()
    }

    fn block_comment(&self) -> usize {
        let (mut at, mut depth) = (self.at + 2, 1);
        while depth > 0 && at < self.sql.len() {
            match self.sql[at..] {
                [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
                [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
                _ => at += 1,
            }
        }
        at
    }

    fn dollar(&self) -> (TokenKind, usize) {
        let tag_end = self.run(self.at + 1, in_word);
        if self.sql.get(tag_end) != Some(&b'$') || self.sql[self.at + 1].is_ascii_digit() {
            return (TokenKind::Word, tag_end);
        }
        let (tag, body) = (&self.sql[self.at..=tag_end], tag_end + 1);
        let close = self.sql[body..].windows(tag.len()).position(|window| window[0] == b'$' && window == tag);
        (TokenKind::Literal, close.map_or(self.sql.len(), |close| body + close + tag.len()))
    }

    fn number(&self) -> usize {
        let end = self.run(self.at, |byte| in_word(byte) || byte == b'.');
        match self.sql[end - 1..] {
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => self.run(end + 1, |byte| byte.is_ascii_digit()),
            _ => end,
        }
    }
}

impl Iterator for Tokens<'_> {
    type Item = (TokenKind, Range<usize>);

    fn next(&mut self) -> Option<Self::Item> {
        let start = self.at;
        let mut escapes = false;
        let (kind, end) = match self.sql[start..] {
            [] => return None,
            [byte, ..] if byte.is_ascii_whitespace() => {
                (TokenKind::Space, self.run(start, |byte| byte.is_ascii_whitespace()))
            }
            [b'-', b'-', ..] => (TokenKind::Comment, self.run(start, |byte| byte != b'\n' && byte != b'\r')),
            [b'/', b'*', ..] => (TokenKind::Comment, self.block_comment()),
            [b'\'', ..] => {
                escapes = self.backslashes || self.continuing;
                (TokenKind::Literal, self.quoted(start, escapes))
            }
            [b'e' | b'E', b'\'', ..] => {
                escapes = true;
                (TokenKind::Literal, self.quoted(start + 1, true))
            }
            [b'b' | b'B' | b'x' | b'X' | b'n' | b'N', b'\'', ..] => {
                (TokenKind::Literal, self.quoted(start + 1, self.backslashes))
            }
            [b'u' | b'U', b'&', b'\'', ..] => (TokenKind::Literal, self.quoted(start + 2, false)),
            [b'"', ..] => (TokenKind::Word, self.quoted(start, false)),
            [b'$', ..] => self.dollar(),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (TokenKind::Literal, self.number()),
            [byte, ..] if in_word(byte) => {
                (TokenKind::Word, self.run(start, |byte| in_word(byte) || byte == b'$'))
            }
            [byte, ..] => (TokenKind::Symbol(byte), start + 1),
        };
        if !matches!(kind, TokenKind::Space | TokenKind::Comment) {
            self.continuing = escapes;
        }
        self.at = end;
        Some((kind, start..end))
    }
}

/// The statements of a string, with their comments and without their semicolons.
pub fn statements(sql: &[u8], backslashes: bool) -> impl Iterator<Item = Range<usize>> {
    let mut tokens = tokens(sql, backslashes);
    std::iter::from_fn(move || {
        let (mut start, mut empty) = (tokens.at, true);
        for (kind, range) in tokens.by_ref() {
            match kind {
                TokenKind::Symbol(b';') if empty => start = range.end,
                TokenKind::Symbol(b';') => return Some(start..range.start),
                TokenKind::Space | TokenKind::Comment => {}
                _ => empty = false,
            }
        }
        (!empty).then_some(start..sql.len())
    })
}

/// The text with `?` for each literal, and one space for each run of spaces and comments.
pub fn without_literals(sql: &[u8], backslashes: bool, limit: usize) -> Vec<u8> {
    let mut kept = Vec::new();
    for (kind, range) in tokens(sql, backslashes) {
        match kind {
            _ if kept.len() > limit => break,
            TokenKind::Space | TokenKind::Comment => {
                kept.extend(kept.last().filter(|&&last| last != b' ').map(|_| b' '))
            }
            TokenKind::Literal => kept.push(b'?'),
            _ => kept.extend_from_slice(&sql[range]),
        }
    }
    kept.truncate(kept.trim_ascii_end().len());
    kept
}

/// The deepest nesting of parentheses and brackets.
pub fn depth(sql: &[u8], backslashes: bool) -> usize {
    let depths = tokens(sql, backslashes).scan(0usize, |depth, (kind, _)| {
        match kind {
            TokenKind::Symbol(b'(' | b'[') => *depth += 1,
            TokenKind::Symbol(b')' | b']') => *depth = depth.saturating_sub(1),
            _ => {}
        }
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}
