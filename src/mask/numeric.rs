//! Tokens for whole numerics. A token fits the column's precision, and no two values share one.
//!
//! An integer's token can be as long as the longest value of its type. So a numeric gets that token where
//! its column can hold the whole type. Otherwise it gets another number of its own length, which is the same
//! in every column that is too narrow.

use super::key::Keyed;
use super::permutation::Permutation;
use super::shuffle::{Range, Shuffle};
use crate::pg::numeric::precision_and_scale;

/// The digits that hold every smallint, integer and bigint.
const SMALLINT: u32 = 5;
const INTEGER: u32 = 10;
pub const BIGINT: u32 = 19;

/// Longer numbers are hashed.
const LONGEST_SHUFFLED: u32 = 38;

/// The least precision with the same tokens as this type modifier. `None` if the scale is not zero.
pub fn token_precision(modifier: i32) -> Option<u32> {
    match precision_and_scale(modifier) {
        None | Some((BIGINT.., 0)) => Some(BIGINT),
        Some((INTEGER.., 0)) => Some(INTEGER),
        Some((SMALLINT.., 0)) => Some(SMALLINT),
        Some((precision, 0)) => Some(precision),
        Some(_) => None,
    }
}

/// The digits that hold the smallest integer type that holds this number.
fn digits_of_type(number: i128) -> u32 {
    match number {
        _ if i16::try_from(number).is_ok() => SMALLINT,
        _ if i32::try_from(number).is_ok() => INTEGER,
        _ if i64::try_from(number).is_ok() => BIGINT,
        _ => u32::MAX,
    }
}

pub struct NumericTokens<'a> {
    /// As `token_precision` gives it.
    pub precision: u32,
    pub permutation: &'a Permutation,
    pub shuffle: &'a Shuffle,
    pub keyed: &'a Keyed,
}

impl NumericTokens<'_> {
    /// `decimal` is as `Value::decimal` gives it.
    pub fn of(&self, decimal: &str) -> String {
        let longest = 10u128.pow(LONGEST_SHUFFLED);
        match decimal.parse::<i128>() {
            Ok(number) if number.unsigned_abs() < longest => self.of_whole(number).to_string(),
            _ if matches!(decimal, "NaN" | "Infinity" | "-Infinity") => decimal.into(),
            // Only a column with room for 39 digits holds such a value, and no shuffled number has that many.
            _ => {
                let hash = *self.keyed.hash(decimal.as_bytes()).first_chunk().expect("32 bytes");
                (longest + u128::from_be_bytes(hash) % longest).to_string()
            }
        }
    }

    fn of_whole(&self, number: i128) -> i128 {
        if digits_of_type(number) <= self.precision {
            return self.permutation.of(number as i64).into();
        }
        // In the narrowest columns all numbers count as equally long, or too few would be left to choose from.
        let shortest = if self.precision < SMALLINT { self.precision } else { 1 };
        let digits = |size: u128| (size.checked_ilog10().unwrap_or(0) + 1).max(shortest);
        let signed = |size: u128| if number < 0 { -(size as i128) } else { size as i128 };
        let kind = |size: u128| (digits(size), digits_of_type(signed(size)), signed(size) < 0);

        let size = number.unsigned_abs();
        let name = format!("{}{}", if number < 0 { '-' } else { '+' }, digits(size));
        // A single digit cannot be split in two.
        let range = Range::new(name, 10, digits(size).max(2));
        signed(self.shuffle.within(&range, size, |other| kind(other) == kind(size)))
    }
}
