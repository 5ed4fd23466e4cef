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
        let bits = bits_for(number);
        let mut result = self.feistel(number, bits);
        while bits_for(result) != bits {
            result = self.feistel(result, bits);
        }
        result
    }

    fn feistel(&self, number: i64, bits: u8) -> i64 {
        let half = bits / 2;
        let mask = (1u64 << half) - 1;
        let (mut left, mut right) = ((number as u64 >> half) & mask, number as u64 & mask);
        for round in 0..ROUNDS {
            // The input has a fixed length, so a secret prefix is enough to key the hash.
            let hash = Sha256::new()
                .chain_update(self.key)
                .chain_update([bits, round])
                .chain_update((right as u32).to_be_bytes())
                .finalize();
            let noise = u32::from_be_bytes(*hash.first_chunk().expect("32 bytes"));
            (left, right) = (right, (left ^ u64::from(noise)) & mask);
        }
        let spare = 64 - bits;
        (((left << half | right) << spare) as i64) >> spare
    }
}
