//! Functions for the mask `function`, each written in SQL and again in Rust.

use super::Mask;

pub struct Function {
    pub name: &'static str,
    /// It is defined once for each of these.
    pub types: &'static [&'static str],
    /// A built-in function has none. The argument is named `v`.
    definition: Option<&'static str>,
    pub result: fn(Option<&str>) -> Option<String>,
}

impl PartialEq for Function {
    fn eq(&self, other: &Function) -> bool {
        self.name == other.name
    }
}

/// Without `standard_conforming_strings` it would replace the letter d, and keep the digits.
pub const NO_DIGITS: Function = Function {
    name: "no_digits",
    types: &["text", "varchar", "bpchar"],
    definition: Some(r"LANGUAGE plpgsql AS $$ BEGIN RETURN regexp_replace(v, '\d', '#', 'g'); END $$"),
    result: |value| Some(value?.replace(|c: char| c.is_ascii_digit(), "#")),
};

/// Its result needs padding in a `char(n)`.
pub const INITIAL: Function = Function {
    name: "initial",
    types: &["text", "bpchar"],
    definition: Some("LANGUAGE sql AS 'SELECT left(v, 1)'"),
    result: |value| Some(value?.chars().take(1).collect()),
};

pub const REVERSE: Function = Function {
    name: "reverse",
    types: &["text"],
    definition: None,
    result: |value| Some(value?.chars().rev().collect()),
};

/// It gives NULL a value, and `transform_null_equals` would change which.
pub const PARITY: Function = Function {
    name: "parity",
    types: &["smallint", "int", "bigint"],
    definition: Some(
        "LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN v = NULL THEN 3 ELSE coalesce(v & 1, 2) END; END'",
    ),
    result: |value| Some(value.map_or(2, |value| value.parse::<i64>().unwrap() & 1).to_string()),
};

/// Its result needs rounding to the column's scale.
pub const TENS: Function = Function {
    name: "tens",
    types: &["numeric"],
    definition: Some("LANGUAGE sql RETURN floor(v / 10) + 0.126"),
    result: |value| Some(format!("{}.13", (value?.parse::<f64>().unwrap() / 10.0).floor())),
};

/// It relies on the ISO `DateStyle` and on the time zone UTC.
pub const NEW_YEAR: Function = Function {
    name: "new_year",
    types: &["date", "timestamp", "timestamptz"],
    definition: Some("LANGUAGE plpgsql AS $$ BEGIN RETURN left(v::text, 4) || '-01-01'; END $$"),
    result: |value| Some(format!("{}-01-01 00:00:00+00", &value?[..4])),
};

/// Creates the functions that these masks name.
pub fn create(masks: &[Mask]) -> String {
    let mut sql = String::new();
    for mask in masks {
        let Mask::Function(Function { name, types, definition: Some(definition), .. }) = mask else {
            continue;
        };
        for type_ in *types {
            sql += &format!("CREATE FUNCTION {name}(v {type_}) RETURNS {type_} IMMUTABLE {definition};\n");
        }
    }
    sql
}
