//! `json`: keeps some paths, tokenises others and drops the rest.
//!
//! Only the objects along those paths are parsed, so a document's depth costs no stack.

use super::token::{Tokens, default_prefix};
use super::{Kind, Transform};
use crate::pg::boundary::check_for_interrupts;
use crate::pg::value::{Family, Value};
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

pub const KIND: Kind = Kind {
    name: "json",
    fits: Family::is_json,
    build: |options, key| {
        let Options { keep, token, prefix } = super::options(options)?;
        let mut root = Rule::default();
        keep.into_iter().for_each(|path| root.at(path).keep = true);
        token.into_iter().for_each(|path| root.at(path).token = true);
        Ok(Box::new(Json { root, tokens: Tokens::new(key, &prefix)? }))
    },
};

#[derive(Deserialize)]
struct Options {
    #[serde(default)]
    keep: Vec<Path>,
    #[serde(default)]
    token: Vec<Path>,
    #[serde(default = "default_prefix")]
    prefix: String,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Path {
    Dotted(String),
    Keys(Vec<String>),
}

#[derive(Default)]
struct Rule {
    keep: bool,
    token: bool,
    below: BTreeMap<String, Rule>,
}

impl Rule {
    fn at(&mut self, path: Path) -> &mut Rule {
        const DEEPEST: usize = 32;
        let keys = match path {
            Path::Dotted(path) => {
                path.strip_prefix("$.").unwrap_or(&path).split('.').map(String::from).collect()
            }
            Path::Keys(keys) => keys,
        };
        assert!(keys.len() <= DEEPEST, "a path of mask json is too deep");
        keys.into_iter().fold(self, |rule, key| rule.below.entry(key).or_default())
    }
}

struct Json {
    root: Rule,
    tokens: Tokens,
}

/// One value, and the rule for its place. The visitor gives its masked form.
#[derive(Clone, Copy)]
struct Place<'a> {
    json: &'a Json,
    rule: &'a Rule,
    /// Inside a kept path, where only what is tokenised changes.
    kept: bool,
    in_array: bool,
}

impl Place<'_> {
    /// `None` drops the value.
    fn mask(self, value: &str) -> Option<String> {
        check_for_interrupts();
        let mut parser = serde_json::Deserializer::from_str(value);
        let kept = self.kept || self.rule.keep;
        match value.as_bytes().first()? {
            b'n' if self.rule.token => Some(value.into()),
            b'[' if !self.in_array && (self.rule.token || !self.rule.below.is_empty()) => {
                parser.deserialize_seq(Place { kept, ..self }).ok()
            }
            _ if self.rule.token => {
                let text = serde_json::from_str::<String>(value).unwrap_or_else(|_| value.into());
                serde_json::to_string(&String::from_utf8_lossy(&self.json.tokens.of(text.as_bytes()))).ok()
            }
            _ if self.rule.below.is_empty() => kept.then(|| value.into()),
            b'{' => parser.deserialize_map(Place { kept, ..self }).ok(),
            // An array within an array may hold something that should be tokenised.
            b'[' => None,
            _ => kept.then(|| value.into()),
        }
    }
}

impl<'de> Visitor<'de> for Place<'_> {
    type Value = String;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object or array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<String, A::Error> {
        let mut masked = String::new();
        while let Some(element) = array.next_element::<&RawValue>()? {
            if let Some(element) = (Place { in_array: true, ..self }).mask(element.get()) {
                masked.extend([if masked.is_empty() { "" } else { ", " }, &element]);
            }
        }
        Ok(format!("[{masked}]"))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<String, A::Error> {
        let mut masked = String::new();
        while let Some(key) = object.next_key::<&RawValue>()? {
            let rule =
                serde_json::from_str::<String>(key.get()).ok().and_then(|key| self.rule.below.get(&key));
            let member = match rule {
                Some(rule) => {
                    Place { rule, in_array: false, ..self }.mask(object.next_value::<&RawValue>()?.get())
                }
                None if self.kept => Some(object.next_value::<&RawValue>()?.get().into()),
                None => object.next_value::<IgnoredAny>().map(|_| None)?,
            };
            if let Some(member) = member {
                masked.extend([if masked.is_empty() { "" } else { ", " }, key.get(), ": ", &member]);
            }
        }
        Ok(format!("{{{masked}}}"))
    }
}

impl Transform for Json {
    fn apply(&self, value: Value) -> Value {
        let text = value.text();
        let root = Place { json: self, rule: &self.root, kept: false, in_array: false };
        let masked = std::str::from_utf8(text.trim_ascii()).ok().and_then(|text| root.mask(text));
        value.with_text(masked.as_deref().unwrap_or("{}").as_bytes())
    }
}
