//! The manual's formulas for the tokens that are shuffles.

use super::tokens::keyed_hash;
use std::net::Ipv4Addr;

fn shuffled(prefix: &str, name: &str, base: u64, digits: u32, number: u64) -> u64 {
    let sizes = [base.pow(digits / 2), base.pow(digits.div_ceil(2))];
    let mut parts = [number / sizes[1], number % sizes[1]];
    for round in 0..10 {
        let (own, other) = (round % 2, parts[1 - round % 2]);
        let hash = keyed_hash(prefix, 3, format!("{name}:{round}:{other}").as_bytes());
        let noise = u64::from_be_bytes(hash[..8].try_into().unwrap());
        parts[own] = (parts[own] + noise % sizes[own]) % sizes[own];
    }
    parts[0] * sizes[1] + parts[1]
}

/// For a number beyond the integers, in a numeric that is too narrow for all bigints.
pub fn of_bigint(prefix: &str, value: &str) -> String {
    let (sign, digits) = value.strip_prefix('-').map_or(('+', value), |digits| ('-', digits));
    let mut size = digits.parse().unwrap();
    loop {
        size = shuffled(prefix, &format!("{sign}{}", digits.len()), 10, digits.len() as u32, size);
        let number: i64 = format!("{sign}{size}").parse().unwrap();
        if size.to_string().len() == digits.len() && i32::try_from(number).is_err() {
            return number.to_string();
        }
    }
}

/// For an IPv4 network, or a single address.
pub fn of_network(prefix: &str, value: &str) -> String {
    let (address, length) = value.split_once('/').unwrap_or((value, "32"));
    let (address, length): (Ipv4Addr, u32) = (address.parse().unwrap(), length.parse().unwrap());
    let network = u64::from(address.to_bits() >> (32 - length));
    let token = shuffled(prefix, &format!("net32/{length}"), 2, length, network) as u32;
    format!("{}/{length}", Ipv4Addr::from_bits(token << (32 - length)))
}

pub fn of_mac_address(prefix: &str, value: &str) -> String {
    let number = u64::from_str_radix(&value.replace(':', ""), 16).unwrap();
    format!("{:012x}", shuffled(prefix, "mac", 2, 48, number))
}
