//! The mask `json`.

use crate::support::token;
use serde_json::{Map, Value, json};

/// Each path is a list of keys.
pub type Paths = &'static [&'static [&'static str]];

pub fn options(keep: Paths, tokenise: Paths) -> Value {
    let written = |path: &&[&str]| match path.iter().any(|key| key.contains('.')) {
        true => json!(path),
        false => json!(path.join(".")),
    };
    let mut options = json!({});
    for (name, paths) in [("keep", keep), ("token", tokenise)] {
        if !paths.is_empty() {
            options[name] = paths.iter().map(written).collect();
        }
    }
    options
}

pub fn apply(document: &str, keep: Paths, tokenise: Paths, prefix: &str) -> String {
    let document = serde_json::from_str(document).unwrap();
    masked(&document, &[], keep, tokenise, prefix).unwrap_or(json!({})).to_string()
}

/// Returns what is left of the value at `path`.
fn masked(value: &Value, path: &[&str], keep: Paths, tokenise: Paths, prefix: &str) -> Option<Value> {
    if tokenise.contains(&path) {
        return Some(token(prefix, value.as_str().expect("only strings are tokenised")).into());
    }
    let is_kept = keep.iter().any(|kept| path.starts_with(kept));
    let leads_on = keep.iter().chain(tokenise).any(|longer| longer.starts_with(path));
    match value {
        Value::Object(members) if is_kept || leads_on => {
            let mut left = Map::new();
            for (key, member) in members {
                if let Some(member) = masked(member, &[path, &[key]].concat(), keep, tokenise, prefix) {
                    left.insert(key.clone(), member);
                }
            }
            Some(left.into())
        }
        Value::Array(elements) if is_kept || leads_on => Some(
            elements.iter().filter_map(|element| masked(element, path, keep, tokenise, prefix)).collect(),
        ),
        _ => is_kept.then(|| value.clone()),
    }
}
