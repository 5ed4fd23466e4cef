//! The manual's formulas for tokens.

use crate::property::columns::Kind;
use crate::support::{KEY, hex, token};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub fn fits(kind: Kind) -> bool {
    kind.is_text() || kind.is_integer() || matches!(kind.0, "uuid" | "bytea")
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
        _ if kind.is_integer() => permuted(prefix, value.parse().unwrap()).to_string(),
        _ => token(prefix, value),
    }
}

fn keyed_hash(prefix: &str, separator: u8, value: &[u8]) -> Vec<u8> {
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
