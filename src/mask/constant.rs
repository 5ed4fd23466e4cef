//! `redact`: the constant that stands for every value of a type.

use crate::pg::value::Family;
use crate::pg::{Oid, catalog};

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
