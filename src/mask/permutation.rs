//! Integer tokens: a keyed permutation that gives the same answer in every integer type.
//!
//! For that it maps each of three sets onto itself: the smallints, the other integers and the
//! other bigints. Each is a Feistel network on 16, 32 or 64 bits, repeated while the result
//! falls into a smaller set.

use super::Key;
use super::key::SHA256_START;
use sha2::block_api::compress256;
use std::cell::{Cell, OnceCell};

const ROUNDS: u8 = 10;

/// Tabulating the rounds costs as many hashes as about 65,000 tokens do. It is done after this many.
const TABULATE_AFTER: u32 = 20_000;
const HALF_OF_INTEGER: usize = 1 << 16;

pub struct Permutation {
    /// The key, and SHA-256's padding for a message of the key and six more bytes.
    block: [u8; 64],
    /// How many 32-bit rounds have been hashed.
    hashed: Cell<u32>,
    /// The noise of each 32-bit round for each half, 1.3 MB in all.
    table: OnceCell<Vec<u16>>,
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
        const LENGTH: usize = 38;
        let mut block = [0; 64];
        block[..32].copy_from_slice(&key.for_purpose(prefix, 1).hash(b""));
        block[LENGTH] = 0x80;
        block[62..].copy_from_slice(&(LENGTH as u16 * 8).to_be_bytes());
        Permutation { block, hashed: Cell::new(0), table: OnceCell::new() }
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
    #[inline]
    fn noise(&self, half: u64, bits: u8, round: u8) -> u64 {
        if bits != 32 {
            return self.hash(half, bits, round);
        }
        if self.hashed.get() < TABULATE_AFTER * u32::from(ROUNDS) {
            self.hashed.set(self.hashed.get() + 1);
            return self.hash(half, bits, round);
        }
        let of_round =
            |round| (0..HALF_OF_INTEGER as u64).map(move |half| self.hash(half, bits, round) as u16);
        let table = self.table.get_or_init(|| (0..ROUNDS).flat_map(of_round).collect());
        table[usize::from(round) * HALF_OF_INTEGER + half as usize].into()
    }

    /// The input has a fixed length, so a secret prefix is enough to key the hash.
    fn hash(&self, half: u64, bits: u8, round: u8) -> u64 {
        let (mut block, mut state) = (self.block, SHA256_START);
        block[32..34].copy_from_slice(&[bits, round]);
        block[34..38].copy_from_slice(&(half as u32).to_be_bytes());
        compress256(&mut state, &[block]);
        u64::from(state[0]) & ((1 << (bits / 2)) - 1)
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
