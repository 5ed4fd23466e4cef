//! `redact`: the constant that stands for every value of a type.

use crate::pg::build::{self, Type};
use crate::pg::expr::Expr;
use crate::pg::value::Family;
use crate::pg::{Oid, boundary, catalog, guc};
use std::ffi::CStr;

/// The settings under which a mask's constant is read and its function runs, whatever the server's are.
pub const FIXED_SETTINGS: [(&CStr, &str); 5] = [
    (c"TimeZone", "UTC"),
    (c"DateStyle", "ISO, MDY"),
    (c"IntervalStyle", "postgres"),
    (c"extra_float_digits", "1"),
    (c"bytea_output", "hex"),
];

/// The other settings that an input function can depend on.
pub const INPUT_SETTINGS: [(&CStr, &str); 5] = [
    (c"lc_monetary", "C"),
    (c"timezone_abbreviations", "Default"),
    (c"array_nulls", "on"),
    (c"xmloption", "content"),
    (c"search_path", "pg_catalog, public, pg_temp"),
];

/// An administrator's constant, as a value of the type.
pub fn chosen_constant(type_: Type, chosen: &str) -> Expr {
    if Family::of(type_.oid).is_text() {
        return build::literal(type_, chosen);
    }
    guc::with(&[FIXED_SETTINGS, INPUT_SETTINGS].concat(), || build::literal(type_, chosen))
}

/// Release 0.1.0 stored a constant as it was typed, such as `31/12/2000`, and an enum's label can be renamed.
/// Where the test cannot be made, the query that needs the constant fails instead.
pub fn is_unreadable(type_: Type, chosen: &str) -> bool {
    if Family::of(type_.oid).is_text() || !boundary::may_attempt() {
        return false;
    }
    boundary::attempt_or_cancel(|| chosen_constant(type_, chosen)).is_err()
}

/// As input for the type. `None` where it has no natural constant.
pub fn natural_constant(type_: Oid) -> Option<&'static str> {
    use Family::*;
    Some(match Family::of(type_) {
        Text | Char | Name | Citext => "[REDACTED]",
        Int2 | Int4 | Int8 | Numeric | Float4 | Float8 | Money | Interval => "0",
        Date => "1900-01-01",
        Timestamp => "1900-01-01 00:00:00+00",
        Time | TimeTz => "00:00:00+00",
        Uuid => "00000000-0000-0000-0000-000000000000",
        Bytea => "\\x",
        Json | Jsonb => "{}",
        Inet => "0.0.0.0",
        MacAddress => "00:00:00:00:00:00",
        Array | Other => {
            let base = catalog::base_type(type_);
            let info = catalog::type_info(base)?;
            match (info.category, info.name.as_str()) {
                (b'A', name) if name.starts_with('_') => "{}",
                (b'R', _) if info.kind == b'r' => "empty",
                (b'R', _) if info.kind == b'm' => "{}",
                _ if !catalog::is_builtin(base) => return None,
                (_, "bool") => "false",
                (_, "macaddr8") => "00:00:00:00:00:00:00:00",
                _ => return None,
            }
        }
    })
}
