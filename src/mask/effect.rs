//! What a mask keeps of its column's values, for deciding which questions the column can still answer.

use super::token::ReadAs;
use super::{BucketOptions, Mask, TokenOptions, without_searchable};
use crate::pg::build::Type;
use crate::pg::catalog;
use crate::pg::value::{Family, Value};
use serde::{Deserialize, Serialize};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Effect {
    Null,
    Redact {
        keep_null: bool,
    },
    Tokens(TokenKind),
    Bucket(Grain),
    /// With the mask's spec.
    Json(String),
    Partial,
    Scrub,
    Function,
}

/// What decides the token of a value.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TokenKind {
    pub is_email: bool,
    pub prefix: String,
    pub fold: bool,
    pub keep_empty: bool,
    pub hashed_as: HashedAs,
    /// The mask's spec, if the column is searchable.
    pub search: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum HashedAs {
    Text,
    Citext,
    /// `digits` is the precision that holds every value of the type.
    Integer {
        digits: u32,
        is_numeric: bool,
    },
    Uuid,
    Bytes,
    Address,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Grain {
    pub spec: String,
    /// For a number.
    pub width: Option<String>,
    /// For a date or time.
    pub unit: Option<String>,
    /// For a `timestamptz`, the time zone in which it is rounded.
    pub zone: Option<String>,
    /// Each bucket is a range of values. An interval is cut field by field, and a `timetz` loses its zone.
    pub has_edges: bool,
}

const BIGINT: HashedAs = HashedAs::Integer { digits: 19, is_numeric: false };

impl Mask {
    pub fn effect(&self, type_: Type) -> Effect {
        let spec = match self {
            Mask::Null => return Effect::Null,
            Mask::Redact { keep_null, .. } => return Effect::Redact { keep_null: *keep_null },
            Mask::Function(_) => return Effect::Function,
            Mask::Computed(spec) => without_searchable(spec),
        };
        if let Some(options) = self.token_options() {
            return Effect::Tokens(TokenKind {
                is_email: self.name() == "email",
                hashed_as: hashed_as(&options, type_),
                prefix: options.prefix,
                fold: options.fold,
                keep_empty: options.keep_empty,
                search: self.is_searchable().then(|| spec.into()),
            });
        }
        if let Some(BucketOptions { width, unit, zone }) = self.bucket_options() {
            let has_zone = catalog::base_type(type_.oid) == pgrx::pg_sys::TIMESTAMPTZOID;
            return Effect::Bucket(Grain {
                spec: spec.into(),
                width: width.map(|width| width.get().into()),
                unit: (!unit.is_empty()).then_some(unit),
                zone: has_zone.then(|| zone.unwrap_or_else(|| "UTC".into())),
                has_edges: !matches!(Family::of(type_.oid), Family::Interval | Family::TimeTz),
            });
        }
        match self.name() {
            "json" => Effect::Json(spec.into()),
            "partial" => Effect::Partial,
            "scrub" => Effect::Scrub,
            _ => Effect::Function,
        }
    }
}

fn hashed_as(options: &TokenOptions, type_: Type) -> HashedAs {
    match (options.read_as, Family::of(catalog::element_type(type_.oid).unwrap_or(type_.oid))) {
        (Some(ReadAs::Integer), _) | (_, Family::Int8) => BIGINT,
        (Some(ReadAs::Uuid), _) | (_, Family::Uuid) => HashedAs::Uuid,
        (_, Family::Int2) => HashedAs::Integer { digits: 5, is_numeric: false },
        (_, Family::Int4) => HashedAs::Integer { digits: 10, is_numeric: false },
        (_, Family::Numeric) => {
            options.precision.map_or(BIGINT, |digits| HashedAs::Integer { digits, is_numeric: true })
        }
        (_, Family::Bytea) => HashedAs::Bytes,
        (_, Family::Citext) if !options.fold => HashedAs::Citext,
        (_, family) if family.is_text() => HashedAs::Text,
        _ => HashedAs::Address,
    }
}

impl HashedAs {
    /// A narrow numeric has an integer's token only for the integer types that it can hold whole.
    fn agrees_with(self, other: HashedAs) -> bool {
        match (self, other) {
            (
                HashedAs::Integer { digits, is_numeric },
                HashedAs::Integer { digits: others, is_numeric: other },
            ) => digits == others || !(if digits < others { is_numeric } else { other }),
            _ => self == other,
        }
    }
}

impl TokenKind {
    /// Whether a value has the same token under both.
    pub fn agrees_with(&self, other: &TokenKind) -> bool {
        (self.is_email, &self.prefix, self.fold, self.keep_empty)
            == (other.is_email, &other.prefix, other.fold, other.keep_empty)
            && self.hashed_as.agrees_with(other.hashed_as)
    }

    /// Whether a real value can be told from a token by its form. Any number or address could be a token.
    pub fn has_own_form(&self) -> bool {
        !matches!(self.hashed_as, HashedAs::Integer { .. } | HashedAs::Address)
    }

    /// Whether the value could be one of these tokens.
    pub fn could_be_token(&self, value: Value) -> bool {
        match value.family() {
            Family::Uuid => value.bytes()[6] >> 4 == 8 && value.bytes()[8] >> 6 == 2,
            Family::Bytea => value.bytes().len() == 16,
            family if family.is_text() => self.could_be_printed_token(&value.text(), family),
            _ => !self.has_own_form(),
        }
    }

    fn could_be_printed_token(&self, text: &[u8], family: Family) -> bool {
        let is_of_other_type = match self.hashed_as {
            HashedAs::Text | HashedAs::Citext => false,
            HashedAs::Integer { .. } => {
                let digits = text.strip_prefix(b"-").unwrap_or(text);
                !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
            }
            HashedAs::Uuid => text.len() == 36 && text[14] == b'8' && b"89ab".contains(&text[19]),
            HashedAs::Bytes => text.len() == 34 && text.starts_with(b"\\x"),
            HashedAs::Address => true,
        };
        is_of_other_type || (self.keep_empty && text.is_empty()) || self.is_text_token(text, family)
    }

    fn is_text_token(&self, text: &[u8], family: Family) -> bool {
        let Some((prefix, [b'_', rest @ ..])) = text.split_at_checked(self.prefix.len()) else {
            return false;
        };
        let Some((digits, domain)) = rest.split_at_checked(16) else { return false };
        let ours = self.prefix.as_bytes();
        (prefix == ours || (family == Family::Citext && prefix.eq_ignore_ascii_case(ours)))
            && digits.iter().all(u8::is_ascii_hexdigit)
            && (domain.is_empty() || (self.is_email && domain.starts_with(b"@")))
    }
}
