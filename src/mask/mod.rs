//! Masks: what an agent sees in place of a hidden value.

mod bucket;
mod column;
mod constant;
mod email;
mod json;
mod json_path;
mod key;
mod partial;
mod permutation;
mod scrub;
mod token;

pub use column::{ColumnMask, RowMask};
pub use constant::natural_constant;
pub use key::Key;

use crate::error::{Error, Result};
use crate::pg::Oid;
use crate::pg::value::{Family, Value};
use serde::de::DeserializeOwned;

/// A column's mask, ready for the rewrite.
#[derive(Clone, PartialEq, Hash)]
pub enum Mask {
    Null,
    /// With the administrator's own constant, if there is one.
    Redact(Option<String>),
    Function(Oid),
    /// One of `KINDS`: its name, a space, and its options as JSON. It holds no secret.
    Computed(String),
}

/// Computes masked values. It sees no NULL, and its errors must not quote the value.
pub trait Transform {
    fn apply(&self, value: Value) -> Value;

    /// If all that it does to text is to make one of these.
    fn text_tokens(&self) -> Option<&token::Tokens> {
        None
    }
}

struct Kind {
    name: &'static str,
    fits: fn(Family) -> bool,
    /// From the options as JSON.
    build: fn(&str, &Key) -> Result<Box<dyn Transform>>,
}

const KINDS: [Kind; 6] = [token::KIND, partial::KIND, email::KIND, bucket::KIND, json::KIND, scrub::KIND];

fn kind(name: &str) -> Option<&'static Kind> {
    KINDS.iter().find(|kind| kind.name == name)
}

fn options<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        Error::bad_argument(
            format!("a mask has bad options: {error}"),
            "Set it again with agentmask.mask_column().",
        )
    })
}

impl Mask {
    /// `None` if there is no such kind for this family.
    pub fn computed(name: &str, options: &str, family: Family) -> Option<Mask> {
        kind(name).filter(|kind| (kind.fits)(family)).map(|_| Mask::Computed(format!("{name} {options}")))
    }

    /// What `auto` means.
    pub fn auto(family: Family, is_key: impl FnOnce() -> bool) -> Mask {
        let tokenise = !family.is_integer() || is_key();
        Mask::computed("token", "{}", family).filter(|_| tokenise).unwrap_or(Mask::Redact(None))
    }

    pub fn name(&self) -> &str {
        match self {
            Mask::Null => "null",
            Mask::Redact(_) => "redact",
            Mask::Function(_) => "function",
            Mask::Computed(spec) => spec.split(' ').next().unwrap_or_default(),
        }
    }

    pub fn is_constant(&self) -> bool {
        matches!(self, Mask::Null | Mask::Redact(_))
    }

    /// Whether masked values repeat just where the real ones do.
    pub fn keeps_equality(&self) -> bool {
        matches!(self.name(), "token" | "email")
    }
}

fn build(spec: &str, key: &Key) -> Result<Box<dyn Transform>> {
    let (name, options) = spec.split_once(' ').unwrap_or((spec, "{}"));
    let kind = kind(name).ok_or_else(|| {
        Error::bad_argument(format!("mask \"{name}\" does not exist"), "See agentmask.rules.")
    })?;
    (kind.build)(options, key)
}
