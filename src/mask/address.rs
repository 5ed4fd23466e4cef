//! Tokens for network addresses. Each is an address of the same kind, and no two addresses share one.

use super::shuffle::{Range, Shuffle};
use crate::pg::network::Address;

/// A network's token is a network, so it is valid as a `cidr` and the same as an `inet`.
pub fn token(shuffle: &Shuffle, address: Address) -> u128 {
    let Address { bits, prefix_length, number } = address;
    if prefix_length == 0 && number == 0 {
        // This is the only network of its size.
        return number;
    }
    let host_bits = bits - prefix_length;
    let is_host = |number: u128| number.trailing_zeros() < host_bits;
    if is_host(number) {
        shuffle.within(&Range::new(format!("host{bits}/{prefix_length}"), 2, bits), number, is_host)
    } else {
        let networks = Range::new(format!("net{bits}/{prefix_length}"), 2, prefix_length);
        shuffle.once(&networks, number >> host_bits) << host_bits
    }
}

pub fn mac_token(shuffle: &Shuffle, number: u128) -> u128 {
    shuffle.once(&Range::new("mac".into(), 2, 48), number)
}
