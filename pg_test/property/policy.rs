//! Rules for tables, and what each mask gives, worked out here from the manual and not by the extension.

use super::columns::{Column, GROUP, ID, Kind, list, quote};
use super::dice::Dice;
use crate::support::token;
use serde_json::json;
use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq)]
pub enum Mask {
    /// Hidden by default, with no call of `mask_column`.
    Auto,
    Token(&'static str),
    Redact,
    /// `redact` with the column's `n`th value as its option.
    RedactTo(usize),
    Null,
    Bucket(usize),
}

impl Mask {
    /// Those of the tokens in `ALL`.
    pub const PREFIXES: [&str; 3] = ["TOK", "EMA", "KEY"];

    pub const ALL: &[Mask] = &[
        Mask::Auto,
        Mask::Auto,
        Mask::Token("EMA"),
        Mask::Token("KEY"),
        Mask::Redact,
        Mask::RedactTo(2),
        Mask::Null,
        Mask::Bucket(3),
    ];

    /// Those that tell nothing of the value.
    pub const CONSTANT: &[Mask] = &[Mask::Redact, Mask::Redact, Mask::RedactTo(2), Mask::Null];

    pub fn fits(self, column: Column) -> bool {
        match self {
            // Only text tokens have a formula that `apply` knows.
            Mask::Auto => ![ID, GROUP].contains(&column) && !matches!(column.type_, "uuid" | "bytea"),
            Mask::Token(_) => column.kind.is_text(),
            Mask::Bucket(_) => column.kind == Kind::INT,
            Mask::Redact | Mask::RedactTo(_) | Mask::Null => true,
        }
    }

    pub fn is_constant(self, kind: Kind) -> bool {
        match self {
            Mask::Auto => !kind.is_text(),
            Mask::Token(_) | Mask::Bucket(_) => false,
            Mask::Redact | Mask::RedactTo(_) | Mask::Null => true,
        }
    }

    pub fn apply(self, kind: Kind, value: Option<String>) -> Option<String> {
        match self {
            Mask::Auto if kind.is_text() => Mask::Token("TOK").apply(kind, value),
            Mask::Auto | Mask::Redact => kind.redacted().map(String::from),
            Mask::Token(prefix) => value.map(|value| token(prefix, &value)),
            Mask::RedactTo(n) => Some(kind.value(n)),
            Mask::Null => None,
            Mask::Bucket(width) => {
                value.map(|value| (value.parse::<usize>().unwrap() / width * width).to_string())
            }
        }
    }

    /// The arguments of `mask_column` after the column.
    fn arguments(self, kind: Kind) -> Option<String> {
        let (name, options) = match self {
            Mask::Auto => return None,
            Mask::Token(prefix) => ("token", json!({ "prefix": prefix })),
            Mask::Redact => ("redact", json!({})),
            Mask::RedactTo(n) => ("redact", json!({ "value": kind.value(n) })),
            Mask::Null => ("null", json!({})),
            Mask::Bucket(width) => ("bucket", json!({ "width": width })),
        };
        Some(format!("'{name}', {}", quote(&options.to_string())))
    }
}

/// The masks of a table's hidden columns.
#[derive(Clone, Default)]
pub struct Rule(BTreeMap<&'static str, Mask>);

impl Rule {
    pub fn generate(dice: &Dice, columns: &[Column], masks: &[Mask]) -> Rule {
        let mut rule = Rule::default();
        for &column in columns {
            if dice.chance(if [ID, GROUP].contains(&column) { 10 } else { 60 }) {
                rule.hide(dice, column, masks);
            }
        }
        rule
    }

    pub fn hide(&mut self, dice: &Dice, column: Column, masks: &[Mask]) {
        self.set(column, Some(*dice.pick(masks.iter().filter(|mask| mask.fits(column)))));
    }

    pub fn set(&mut self, column: Column, mask: Option<Mask>) {
        match mask {
            Some(mask) => self.0.insert(column.name, mask),
            None => self.0.remove(column.name),
        };
    }

    pub fn mask(&self, column: Column) -> Option<Mask> {
        self.0.get(column.name).copied()
    }

    pub fn hides(&self, column: Column) -> bool {
        self.mask(column).is_some()
    }

    pub fn sql(&self, table: &str, columns: &[Column]) -> String {
        let table = quote(&format!("public.{table}"));
        let visible =
            list(columns.iter().filter(|&&column| !self.hides(column)).map(|column| quote(column.name)));
        let mut sql = format!("SELECT agentmask.allow_table({table}, ARRAY[{visible}]::text[]);\n");
        for &column in columns {
            if let Some(arguments) = self.mask(column).and_then(|mask| mask.arguments(column.kind)) {
                sql +=
                    &format!("SELECT agentmask.mask_column({table}, {}, {arguments});\n", quote(column.name));
            }
        }
        sql
    }
}
