//! What each mask gives, worked out here from the manual and not by the extension.
//!
//! A new option is a line in `Mask::ALL`. A new mask is also a variant, with an arm in `fits`,
//! `apply` and `call`. Values are text, as Postgres prints them under its default settings.

mod bucket;
pub mod functions;
mod json;
mod shuffle;
pub mod text;
mod tokens;

use super::columns::{Column, GROUP, ID, Kind};
use functions::Function;
use serde_json::{Value, json};
use tokens::TextOptions;

#[derive(Clone, Copy, PartialEq)]
pub enum Mask {
    /// The column is hidden by default, with no call of `mask_column`.
    Auto,
    /// The same holds for an integer primary key, which gets a token.
    AutoKey,
    Token(&'static str),
    /// This is `token` on text, with the default prefix.
    TokenWith(TextOptions),
    Redact,
    RedactKeepingNull,
    /// This is `redact` with the column's `n`th value as its option.
    RedactTo(usize),
    Null,
    Partial {
        first: usize,
        last: usize,
    },
    /// This is `partial` with `keep_empty`, and no character shown.
    PartialKeepingEmpty,
    Email(&'static str),
    EmailWith(TextOptions),
    Width(f64),
    Unit(&'static str),
    /// This is a unit of a day or more, in `bucket::ZONE`.
    UnitInZone(&'static str),
    Json {
        keep: json::Paths,
        token: json::Paths,
        prefix: &'static str,
    },
    Scrub,
    Function(&'static Function),
}

const DEFAULT_PREFIX: &str = "TOK";

impl Mask {
    /// Queries guess at tokens with these prefixes.
    pub const PREFIXES: [&str; 3] = [DEFAULT_PREFIX, "EMA", "KEY"];

    pub const ALL: &[Mask] = &[
        Mask::Auto,
        Mask::Token(DEFAULT_PREFIX),
        Mask::Token("EMA"),
        Mask::Token("KEY"),
        Mask::TokenWith(TextOptions { fold: true, ..TextOptions::NONE }),
        Mask::TokenWith(TextOptions { keep_empty: true, ..TextOptions::NONE }),
        Mask::TokenWith(TextOptions { read_as: Some("integer"), ..TextOptions::NONE }),
        Mask::TokenWith(TextOptions { read_as: Some("uuid"), fold: true, keep_empty: true }),
        Mask::Redact,
        Mask::RedactKeepingNull,
        Mask::RedactTo(2),
        Mask::Null,
        Mask::Partial { first: 1, last: 0 },
        Mask::Partial { first: 0, last: 4 },
        Mask::Partial { first: 3, last: 4 },
        Mask::Partial { first: 4, last: 4 },
        Mask::PartialKeepingEmpty,
        Mask::Email(DEFAULT_PREFIX),
        Mask::Email("EMA"),
        Mask::EmailWith(TextOptions { fold: true, ..TextOptions::NONE }),
        Mask::EmailWith(TextOptions { keep_empty: true, ..TextOptions::NONE }),
        Mask::Width(3.0),
        Mask::Width(10.0),
        Mask::Width(2.5),
        Mask::Unit("second"),
        Mask::Unit("minute"),
        Mask::Unit("hour"),
        Mask::Unit("day"),
        Mask::Unit("week"),
        Mask::Unit("month"),
        Mask::Unit("quarter"),
        Mask::Unit("year"),
        Mask::Unit("decade"),
        Mask::Unit("century"),
        Mask::UnitInZone("day"),
        Mask::UnitInZone("month"),
        Mask::UnitInZone("year"),
        Mask::Json { keep: &[&["pets", "kind"], &["a.b"]], token: &[], prefix: DEFAULT_PREFIX },
        Mask::Json { keep: &[&["café", "plan"]], token: &[&["who"]], prefix: DEFAULT_PREFIX },
        Mask::Json { keep: &[&["café"]], token: &[&["café", "tél"]], prefix: "KEY" },
        Mask::Json { keep: &[&["pets"]], token: &[&["pets", "name"]], prefix: "EMA" },
        Mask::Scrub,
        Mask::Function(&functions::NO_DIGITS),
        Mask::Function(&functions::INITIAL),
        Mask::Function(&functions::REVERSE),
        Mask::Function(&functions::PARITY),
        Mask::Function(&functions::TENS),
        Mask::Function(&functions::NEW_YEAR),
    ];

    pub fn fits(self, column: Column) -> bool {
        let kind = column.kind;
        // Only the identifiers that are planted in notes are known, so no mask may cut one up.
        let short_text = kind.is_text() && kind != Kind::NOTE;
        match self {
            // Whether these two are keys depends on their table.
            Mask::Auto => ![ID, GROUP].contains(&column),
            Mask::AutoKey => false,
            Mask::Token(_) => tokens::fits(kind),
            Mask::Redact | Mask::RedactTo(_) | Mask::Null => true,
            Mask::RedactKeepingNull => kind.redacted().is_some(),
            Mask::Partial { .. } | Mask::Email(_) => short_text,
            // Only this kind has empty values, numbers and uuids.
            Mask::TokenWith(options) | Mask::EmailWith(options) => {
                kind == Kind::CHAR || (short_text && options.fold)
            }
            Mask::PartialKeepingEmpty => kind == Kind::CHAR,
            Mask::UnitInZone(_) => kind.0 == "timestamptz",
            Mask::Width(width) => bucket::width_fits(kind, width),
            Mask::Unit(unit) => bucket::unit_fits(kind, unit),
            Mask::Json { .. } => kind == Kind::JSON,
            Mask::Scrub => kind == Kind::NOTE,
            Mask::Function(function) => kind != Kind::NOTE && function.types.contains(&column.base_type()),
        }
    }

    pub fn has_tokens(kind: Kind) -> bool {
        tokens::fits(kind)
    }

    /// Replaces `auto` by the mask that it stands for.
    pub fn resolved(self, kind: Kind) -> Mask {
        match self {
            Mask::Auto if !kind.is_text() && !matches!(kind.0, "uuid" | "bytea") => Mask::Redact,
            Mask::Auto | Mask::AutoKey => Mask::Token(DEFAULT_PREFIX),
            other => other,
        }
    }

    pub fn is_constant(self, kind: Kind) -> bool {
        matches!(self.resolved(kind), Mask::Redact | Mask::RedactTo(_) | Mask::Null)
    }

    /// Whether it is `token` or `email`, which keep different values apart unless they fold.
    pub fn is_token(self, kind: Kind) -> bool {
        matches!(
            self.resolved(kind),
            Mask::Token(_) | Mask::TokenWith(_) | Mask::Email(_) | Mask::EmailWith(_)
        )
    }

    /// Whether different values can look alike under it, though not all do.
    pub fn shows_part(self, kind: Kind) -> bool {
        let folds = matches!(self, Mask::TokenWith(options) | Mask::EmailWith(options) if options.fold);
        folds || (!self.is_constant(kind) && !self.is_token(kind))
    }

    pub fn apply(self, kind: Kind, value: Option<String>) -> Option<String> {
        let value = value.as_deref().map(|value| if kind == Kind::CHAR { value.trim_end() } else { value });
        match self {
            Mask::Auto | Mask::AutoKey => self.resolved(kind).apply(kind, value.map(String::from)),
            Mask::Token(prefix) => Some(tokens::of(kind, prefix, value?)),
            Mask::Redact => kind.redacted().map(String::from),
            Mask::TokenWith(options) => {
                Some(options.apply(value?, |text| options.token(DEFAULT_PREFIX, text)))
            }
            Mask::EmailWith(options) => Some(options.apply(value?, |text| text::email(text, DEFAULT_PREFIX))),
            Mask::PartialKeepingEmpty => Some(if value?.is_empty() { "" } else { "****" }.into()),
            Mask::RedactKeepingNull => value.and(kind.redacted()).map(String::from),
            Mask::UnitInZone(unit) => Some(bucket::to_unit_in_zone(value?, unit)),
            Mask::RedactTo(n) => Some(kind.value(n)),
            Mask::Null => None,
            Mask::Partial { first, last } => Some(text::partial(value?, first, last)),
            Mask::Email(prefix) => Some(text::email(value?, prefix)),
            Mask::Width(width) => Some(bucket::to_width(kind, value?, width)),
            Mask::Unit(unit) => Some(bucket::to_unit(kind, value?, unit)),
            Mask::Json { keep, token, prefix } => Some(json::apply(value?, keep, token, prefix)),
            Mask::Scrub => Some(text::scrub(value?)),
            Mask::Function(function) => (function.result)(value),
        }
    }

    /// The name and options that `mask_column` takes.
    pub fn call(self, column: Column) -> (&'static str, Value) {
        let with_prefix = |mut options: Value, prefix: &str| {
            if prefix != DEFAULT_PREFIX {
                options["prefix"] = prefix.into();
            }
            options
        };
        match self {
            Mask::Auto | Mask::AutoKey => ("auto", json!({})),
            Mask::Token(prefix) => ("token", with_prefix(json!({}), prefix)),
            Mask::Redact => ("redact", json!({})),
            Mask::RedactTo(n) => ("redact", json!({ "value": column.kind.value(n) })),
            Mask::TokenWith(options) => ("token", options.json()),
            Mask::EmailWith(options) => ("email", options.json()),
            Mask::PartialKeepingEmpty => ("partial", json!({ "keep_empty": true })),
            Mask::RedactKeepingNull => ("redact", json!({ "keep_null": true })),
            Mask::UnitInZone(unit) => ("bucket", json!({ "unit": unit, "zone": bucket::ZONE })),
            Mask::Null => ("null", json!({})),
            Mask::Partial { first, last } => ("partial", json!({ "first": first, "last": last })),
            Mask::Email(prefix) => ("email", with_prefix(json!({}), prefix)),
            Mask::Width(width) if width.fract() == 0.0 => ("bucket", json!({ "width": width as i64 })),
            Mask::Width(width) => ("bucket", json!({ "width": width })),
            Mask::Unit(unit) => ("bucket", json!({ "unit": unit })),
            Mask::Json { keep, token, prefix } => ("json", with_prefix(json::options(keep, token), prefix)),
            Mask::Scrub => ("scrub", json!({})),
            Mask::Function(function) => {
                ("function", json!({ "function": format!("{}({})", function.name, column.base_type()) }))
            }
        }
    }
}
