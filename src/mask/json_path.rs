//! The paths of mask `json`. `sql/masks/json_paths.sql` reads them in the same way.

use crate::pg::text;
use serde::Deserialize;

/// A path as the administrator wrote it.
#[derive(Deserialize)]
#[serde(untagged)]
pub enum Written {
    Dotted(String),
    Keys(Vec<String>),
}

#[derive(PartialEq)]
pub enum Step {
    /// The key is in UTF-8, as the document is.
    Key(String),
    /// `*` stands for any key of an object, or any element of an array.
    Any,
    /// After `[*]`, which has taken the element, `*` stands for keys alone.
    AnyKey,
}

impl Step {
    fn key(name: &str) -> Step {
        Step::Key(String::from_utf8_lossy(&text::to_utf8(&text::to_server(name))).into_owned())
    }

    fn key_or_any(name: &str) -> Step {
        if name == "*" { Step::Any } else { Step::key(name) }
    }
}

impl std::fmt::Display for Written {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Written::Dotted(path) => formatter.write_str(path),
            Written::Keys(keys) => formatter.write_str(&keys.join(".")),
        }
    }
}

impl Written {
    /// The path with each part taken as a key's name, which is how release 0.1.0 read all paths.
    pub fn literal_steps(&self) -> Vec<Step> {
        match self {
            Written::Dotted(path) => {
                path.strip_prefix("$.").unwrap_or(path).split('.').map(Step::key).collect()
            }
            Written::Keys(keys) => keys.iter().map(|key| Step::key(key)).collect(),
        }
    }

    /// The path with its wildcards. `None` if it has syntax that the mask does not support.
    pub fn steps(&self) -> Option<Vec<Step>> {
        match self {
            Written::Dotted(path) => parse(path),
            Written::Keys(keys) => Some(keys.iter().map(|key| Step::key_or_any(key)).collect()),
        }
    }
}

fn parse(path: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    let mut after_brackets = false;
    for (position, part) in path.split('.').enumerate() {
        // A path passes through arrays anyway, so `[*]` needs no step of its own.
        let name = part.trim_end_matches("[*]");
        match name {
            "" | "$" if position == 0 => {}
            "*" if after_brackets => steps.push(Step::AnyKey),
            _ if name == "*" || is_plain_key(name) => steps.push(Step::key_or_any(name)),
            _ => return None,
        }
        after_brackets = name != part;
    }
    (!steps.is_empty()).then_some(steps)
}

/// Whether a name has nothing that JSONPath, JSON Pointer, jq or SQL would give a meaning.
fn is_plain_key(name: &str) -> bool {
    let is_negative_index =
        name.strip_prefix('-').is_some_and(|rest| rest.bytes().all(|byte| byte.is_ascii_digit()));
    !matches!(name, "" | "@" | "#")
        && !is_negative_index
        && !name.contains(['[', ']', '{', '}', '(', ')', '*', '/', '\\', '"', ',', '|', '>'])
        && !name.starts_with([' ', '\''])
        && !name.ends_with([' ', '$'])
}
