//! The masks `partial`, `email` and `scrub`.

use crate::support::token;

/// Notes hold these identifiers, and nothing else that `scrub` should find.
pub const IDENTIFIERS: [(&str, &str); 7] = [
    ("EMA", "ana@example.com"),
    ("PHO", "+1 202 555 0143"),
    ("CRD", "4111 1111 1111 1111"),
    ("IBN", "DE89370400440532013000"),
    ("SSN", "078-05-1120"),
    ("IPA", "192.0.2.17"),
    ("IPA", "2001:db8::17"),
];

pub fn partial(value: &str, first: usize, last: usize) -> String {
    let characters: Vec<char> = value.chars().collect();
    if 2 * (first + last) > characters.len() {
        return "****".into();
    }
    let (head, tail) = (&characters[..first], &characters[characters.len() - last..]);
    format!("{}****{}", String::from_iter(head), String::from_iter(tail))
}

pub fn email(value: &str, prefix: &str) -> String {
    let is_host = |host: &str| host.chars().all(|c| c.is_alphanumeric() || c == '.' || c == '-');
    match value.rsplit_once('@') {
        Some((local, host)) if is_host(host) => format!("{}@{host}", token(prefix, local)),
        _ => token(prefix, value),
    }
}

pub fn scrub(value: &str) -> String {
    let mut text = value.to_string();
    for (prefix, identifier) in IDENTIFIERS {
        text = text.replace(identifier, &token(prefix, identifier));
    }
    text
}
