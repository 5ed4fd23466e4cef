//! The manual's formulas for tokens.

use super::shuffle;
use crate::property::columns::Kind;
use crate::support::{KEY, hex, token};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

#[derive(Clone, Copy, PartialEq)]
pub struct TextOptions {
    pub fold: bool,
    pub keep_empty: bool,
    pub read_as: Option<&'static str>,
}

impl TextOptions {
    pub const NONE: TextOptions = TextOptions { fold: false, keep_empty: false, read_as: None };

    pub fn json(self) -> Value {
        let mut options = json!({ "fold": self.fold, "keep_empty": self.keep_empty });
        if let Some(type_) = self.read_as {
            options["as"] = type_.into();
        }
        options
    }

    /// No value has a capital outside ASCII, where locales differ.
    pub fn apply(self, value: &str, mask: impl Fn(&str) -> String) -> String {
        let text = if self.fold { value.trim().to_ascii_lowercase() } else { value.into() };
        if self.keep_empty && text.is_empty() { text } else { mask(&text) }
    }

    pub fn token(self, prefix: &str, text: &str) -> String {
        let is_integer = text.parse().is_ok_and(|number: i64| number.to_string() == text);
        match self.read_as {
            Some("integer") if is_integer => of(Kind::WIDE, prefix, text),
            Some("uuid") if text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) => {
                let digits = of(Kind("uuid"), prefix, text);
                [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
            }
            _ => token(prefix, text),
        }
    }
}

pub fn fits(kind: Kind) -> bool {
    kind.is_text()
        || kind.is_integer()
        || matches!(kind.0, "uuid" | "bytea" | "numeric(12)" | "inet" | "cidr" | "macaddr" | "text[]")
}

pub fn of(kind: Kind, prefix: &str, value: &str) -> String {
    let of_bytes = |digits: &str| keyed_hash(prefix, 0, &unhex(digits))[..16].to_vec();
    match kind.0 {
        "bytea" => format!("\\x{}", hex(&of_bytes(&value[2..]))),
        "uuid" => {
            let mut bytes = of_bytes(&value.replace('-', ""));
            bytes[6] = bytes[6] & 0x0f | 0x80;
            bytes[8] = bytes[8] & 0x3f | 0x80;
            hex(&bytes)
        }
        "numeric(12)" => match value.parse::<i32>() {
            Ok(number) => permuted(prefix, number.into()).to_string(),
            Err(_) => shuffle::of_bigint(prefix, value),
        },
        "inet" | "cidr" => shuffle::of_network(prefix, value),
        "macaddr" => shuffle::of_mac_address(prefix, value),
        "text[]" => {
            let elements = value.split(['{', ',', '}']).filter(|element| !element.is_empty());
            format!("{{{}}}", Vec::from_iter(elements.map(|element| token(prefix, element))).join(","))
        }
        _ if kind.is_integer() => permuted(prefix, value.parse().unwrap()).to_string(),
        _ => token(prefix, value),
    }
}

pub fn keyed_hash(prefix: &str, separator: u8, value: &[u8]) -> Vec<u8> {
    let mut mac = Hmac::<Sha256>::new_from_slice(KEY).unwrap();
    mac.update(&[prefix.as_bytes(), &[separator], value].concat());
    mac.finalize().into_bytes().to_vec()
}

fn unhex(digits: &str) -> Vec<u8> {
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// The width of the smallest integer type that holds the number.
fn bits_of(number: i64) -> u8 {
    if i16::try_from(number).is_ok() {
        16
    } else if i32::try_from(number).is_ok() {
        32
    } else {
        64
    }
}

fn permuted(prefix: &str, mut number: i64) -> i64 {
    let (key, bits) = (keyed_hash(prefix, 1, &[]), bits_of(number));
    let half = bits / 2;
    let low_bits = u32::MAX >> (32 - half);
    loop {
        let (mut left, mut right) = ((number >> half) as u32 & low_bits, number as u32 & low_bits);
        for round in 0..10 {
            let digest = Sha256::digest([&key[..], &[bits, round], &right.to_be_bytes()].concat());
            let mixed = u32::from_be_bytes(digest[..4].try_into().unwrap()) & low_bits;
            (left, right) = (right, left ^ mixed);
        }
        // The two shifts extend the sign.
        number = (i64::from(left) << half | i64::from(right)) << (64 - bits) >> (64 - bits);
        if bits_of(number) == bits {
            return number;
        }
    }
}
