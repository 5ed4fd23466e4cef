//! `scrub`: replaces what looks like an identifier in free text with its token. Best effort.

use super::token::Tokens;
use super::{Kind, Transform};
use crate::error::Result;
use crate::pg::boundary::check_for_interrupts;
use crate::pg::value::{Family, Value};
use regex::bytes::{Regex, RegexBuilder};
use std::net::IpAddr;

pub const KIND: Kind = Kind {
    name: "scrub",
    fits: Family::is_text,
    build: |_, key| {
        let finder = |&(prefix, may_match, pattern, confirm): &Pattern| {
            let regex = RegexBuilder::new(pattern).unicode(false).build().expect("a valid pattern");
            Ok(Finder { may_match, regex, confirm, tokens: Tokens::new(key, prefix)? })
        };
        Ok(Box::new(Scrub(PATTERNS.iter().map(finder).collect::<Result<_>>()?)))
    },
};

/// The token's prefix, what a text must hold to be searched at all, the pattern, and a check of each match.
type Pattern = (&'static str, fn(&Counts) -> bool, &'static str, fn(&[u8]) -> bool);

/// Counting these is much quicker than searching for each pattern.
struct Counts {
    digits: usize,
    ats: usize,
    dots: usize,
    colons: usize,
}

impl Counts {
    fn of(text: &[u8]) -> Counts {
        let count = |wanted: u8| text.iter().filter(|&&byte| byte == wanted).count();
        Counts { digits: digits(text), ats: count(b'@'), dots: count(b'.'), colons: count(b':') }
    }
}

/// Each runs on what the earlier ones left. A token is one word, so no later pattern matches in it.
const PATTERNS: [Pattern; 7] = [
    ("EMA", |text| text.ats > 0, r"[\w.%+'\x80-\xff-]+@[\w\x80-\xff-]+(?:\.[\w\x80-\xff-]+)+", |_| true),
    (
        "IBN",
        |text| text.digits >= 8,
        r"\b[A-Z]{2}\d\d(?: ?[A-Z\d]{4}){2,7}(?: ?[A-Z\d]{1,3})?\b",
        |found| digits(found) >= 8,
    ),
    ("IPA", |text| text.dots >= 3, r"\b\d{1,3}(?:\.\d{1,3}){3}\b", is_address),
    (
        "IPA",
        |text| text.colons >= 2,
        r"(?:\b[[:xdigit:]]{1,4}|\B:)(?::[[:xdigit:]]{0,4}){1,7}[[:xdigit:]]\b",
        |found| digits(found) > 0 && is_address(found),
    ),
    (
        "CRD",
        |text| text.digits >= 12,
        r"\b(?:\d{13,19}|\d{4}[ -]\d{4,6}[ -]\d{4,5}(?:[ -]\d{1,4})?)\b",
        passes_luhn,
    ),
    ("SSN", |text| text.digits >= 9, r"\b\d{3}[- ]\d\d[- ]\d{4}\b", |_| true),
    (
        "PHO",
        |text| text.digits >= 7,
        r"(?:\+\d{1,3}[ .-]?(?:\(\d{1,4}\)[ .-]?)?|\(\d{2,5}\)[ .-]?|\b)\d+(?:[ .-]\d+){0,6}\b",
        is_phone,
    ),
];

fn digits(found: &[u8]) -> usize {
    found.iter().filter(|byte| byte.is_ascii_digit()).count()
}

fn is_address(found: &[u8]) -> bool {
    std::str::from_utf8(found).is_ok_and(|text| text.parse::<IpAddr>().is_ok())
}

fn passes_luhn(found: &[u8]) -> bool {
    let digits = found.iter().rev().filter(|byte| byte.is_ascii_digit()).map(|byte| u32::from(byte - b'0'));
    digits
        .enumerate()
        .map(|(place, digit)| if place % 2 == 0 { digit } else { digit * 2 / 10 + digit * 2 % 10 })
        .sum::<u32>()
        % 10
        == 0
}

/// Seven digits with separators, or nine without, unless they are a date or a decimal number.
fn is_phone(found: &[u8]) -> bool {
    let groups: Vec<usize> = found.split(|byte| !byte.is_ascii_digit()).map(<[u8]>::len).collect();
    match groups[..] {
        [run] => run >= 9,
        [4, 2, 2] | [4, 2, 2, 2] | [2, 2, 4] => false,
        [whole, _] if found[whole] == b'.' => false,
        _ => digits(found) >= 7,
    }
}

struct Finder {
    may_match: fn(&Counts) -> bool,
    regex: Regex,
    confirm: fn(&[u8]) -> bool,
    tokens: Tokens,
}

struct Scrub(Vec<Finder>);

impl Transform for Scrub {
    fn apply(&self, value: Value) -> Value {
        let mut text = value.text();
        let counts = Counts::of(&text);
        for finder in self.0.iter().filter(|finder| (finder.may_match)(&counts)) {
            check_for_interrupts();
            let (mut scrubbed, mut copied) = (Vec::new(), 0);
            for found in finder.regex.find_iter(&text) {
                check_for_interrupts();
                if (finder.confirm)(found.as_bytes()) {
                    scrubbed.extend_from_slice(&text[copied..found.start()]);
                    scrubbed.extend_from_slice(&finder.tokens.of(found.as_bytes()));
                    copied = found.end();
                }
            }
            if copied > 0 {
                scrubbed.extend_from_slice(&text[copied..]);
                text = scrubbed.into();
            }
        }
        value.with_text(&text)
    }
}
