//! A keyed permutation of a range of any size, for the tokens of numerics and addresses.
//!
//! A number is split into a high and a low part. Each round adds a hash of one part to the other, which
//! can be undone, so no two numbers get the same result.

use super::key::{Key, Keyed};

const ROUNDS: u8 = 10;

pub struct Shuffle(Keyed);

/// The numbers below `high * low`. Neither is more than 2^64.
pub struct Range {
    /// Ranges with different names are shuffled independently.
    pub name: String,
    pub high: u128,
    pub low: u128,
}

impl Range {
    /// The numbers with this many digits in this base, leading zeros included.
    pub fn new(name: String, base: u128, digits: u32) -> Range {
        Range { name, high: base.pow(digits / 2), low: base.pow(digits - digits / 2) }
    }
}

impl Shuffle {
    pub fn new(key: &Key, prefix: &str) -> Shuffle {
        Shuffle(key.for_purpose(prefix, 3))
    }

    /// Permutes the part of the range that `belongs` accepts, by shuffling until the result is in it.
    /// That ends because `number` itself belongs.
    pub fn within(&self, range: &Range, number: u128, belongs: impl Fn(u128) -> bool) -> u128 {
        assert!(belongs(number));
        let mut result = self.once(range, number);
        while !belongs(result) {
            result = self.once(range, result);
        }
        result
    }

    pub fn once(&self, range: &Range, number: u128) -> u128 {
        let noise = |round: u8, part: u128| {
            let [first, second, ..] = self.0.words(format!("{}:{round}:{part}", range.name).as_bytes());
            u128::from(first) << 32 | u128::from(second)
        };
        let (mut high, mut low) = (number / range.low, number % range.low);
        for round in 0..ROUNDS {
            if round % 2 == 0 {
                high = (high + noise(round, low)) % range.high;
            } else {
                low = (low + noise(round, high)) % range.low;
            }
        }
        high * range.low + low
    }
}
