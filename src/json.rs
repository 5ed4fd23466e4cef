//! Parses users' JSON. serde_json gives a meaning of its own to keys such as `$serde_json::private::Number`, and would
//! fail on them or make another value. So it gets each `$` with a `-` behind it, which is taken out again afterwards.

use serde_json::{Map, Result, Value};

const ESCAPED_DOLLAR: &str = "\\u0024";

pub fn parse(text: &str) -> Result<Value> {
    match with_dashes(text) {
        Some(text) => serde_json::from_str(&text).map(without_dashes),
        None => serde_json::from_str(text),
    }
}

pub fn parse_object(text: &str) -> Result<Map<String, Value>> {
    match with_dashes(text) {
        Some(text) => serde_json::from_str(&text).map(members_without_dashes),
        None => serde_json::from_str(text),
    }
}

/// `None` if the text has no `$`.
fn with_dashes(text: &str) -> Option<String> {
    if !text.contains('$') && !text.contains(ESCAPED_DOLLAR) {
        return None;
    }
    // Between escaped backslashes, every other backslash starts an escape.
    let parts = text.split("\\\\").map(|part| part.replace('$', "$-").replace(ESCAPED_DOLLAR, "$-"));
    Some(parts.collect::<Vec<_>>().join("\\\\"))
}

/// The parser has limited the depth, and with it this recursion.
fn without_dashes(value: Value) -> Value {
    match value {
        Value::String(text) => text.replace("$-", "$").into(),
        Value::Array(items) => items.into_iter().map(without_dashes).collect(),
        Value::Object(members) => members_without_dashes(members).into(),
        other => other,
    }
}

fn members_without_dashes(members: Map<String, Value>) -> Map<String, Value> {
    members.into_iter().map(|(key, value)| (key.replace("$-", "$"), without_dashes(value))).collect()
}
