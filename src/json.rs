//! Parses users' JSON. Read straight into a `Value`, an object whose first key is one of serde_json's private
//! markers, such as `$serde_json::private::Number`, would be an error or become another value.

use serde::de::Error;
use serde_json::value::RawValue;
use serde_json::{Map, Result, Value};
use std::collections::BTreeMap;

/// As in serde_json's own parser.
const DEEPEST: usize = 127;

pub fn parse(text: &str) -> Result<Value> {
    value(text, DEEPEST)
}

pub fn parse_object(text: &str) -> Result<Map<String, Value>> {
    match may_have_marker(text) {
        true => members(text, DEEPEST - 1),
        false => serde_json::from_str(text),
    }
}

fn may_have_marker(text: &str) -> bool {
    text.contains('$') || text.contains("\\u0024")
}

fn value(text: &str, levels: usize) -> Result<Value> {
    // Only the whole text is left to serde_json, whose count of levels would start again in a part.
    if levels == DEEPEST && !may_have_marker(text) {
        return serde_json::from_str(text);
    }
    let below = || levels.checked_sub(1).ok_or_else(|| serde_json::Error::custom("recursion limit exceeded"));
    match text.trim_start().as_bytes().first() {
        Some(b'{') => members(text, below()?).map(Value::Object),
        Some(b'[') => {
            let (items, levels): (Vec<&RawValue>, _) = (serde_json::from_str(text)?, below()?);
            items.into_iter().map(|item| value(item.get(), levels)).collect()
        }
        _ => serde_json::from_str(text),
    }
}

fn members(text: &str, levels: usize) -> Result<Map<String, Value>> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(text)?;
    members.into_iter().map(|(key, member)| Ok((key, value(member.get(), levels)?))).collect()
}
