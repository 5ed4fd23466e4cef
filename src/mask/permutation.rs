//! Integer tokens: a keyed permutation that gives the same answer in every integer type.
//!
//! For that it maps each of three sets onto itself: the smallints, the other integers and the
//! other bigints. Each is a Feistel network on 16, 32 or 64 bits, repeated while the result
//! falls into a smaller set.

use super::Key;
use sha2::{Digest, Sha256};

const ROUNDS: u8 = 10;

pub struct Permutation {
    key: [u8; 32],
}

fn bits_for(number: i64) -> u8 {
    match (i16::try_from(number), i32::try_from(number)) {
        (Ok(_), _) => 16,
        (_, Ok(_)) => 32,
        _ => 64,
    }
}

impl Permutation {
    pub fn new(key: &Key, prefix: &str) -> Permutation {
        Permutation { key: key.for_purpose(prefix, 1).hash(b"") }
    }

    pub fn of(&self, number: i64) -> i64 {
        within_set(number, |(left, right), bits| {
            (0..ROUNDS)
                .fold((left, right), |(left, right), round| (right, left ^ self.noise(right, bits, round)))
        })
    }

    /// The number whose token this is.
    pub fn inverse(&self, token: i64) -> i64 {
        within_set(token, |(left, right), bits| {
            (0..ROUNDS)
                .rev()
                .fold((left, right), |(left, right), round| (right ^ self.noise(left, bits, round), left))
        })
    }

    /// A round's function, which gives half as many bits as the number has.
    fn noise(&self, half: u64, bits: u8, round: u8) -> u64 {
        // The input has a fixed length, so a secret prefix is enough to key the hash.
        let hash = Sha256::new()
            .chain_update(self.key)
            .chain_update([bits, round])
            .chain_update((half as u32).to_be_bytes())
            .finalize();
        u64::from(u32::from_be_bytes(*hash.first_chunk().expect("32 bytes"))) & ((1 << (bits / 2)) - 1)
    }
}

/// Passes the number's high and low halves through `network` until the result is in the number's own set.
fn within_set(number: i64, network: impl Fn((u64, u64), u8) -> (u64, u64)) -> i64 {
    let bits = bits_for(number);
    let (half, spare) = (bits / 2, 64 - bits);
    let mask = (1u64 << half) - 1;
    let mut result = number;
    loop {
        let (left, right) = network(((result as u64 >> half) & mask, result as u64 & mask), bits);
        result = (((left << half | right) << spare) as i64) >> spare;
        if bits_for(result) == bits {
            return result;
        }
    }
}
