//! The columns that tables are made of. A name has one type everywhere, so USING and NATURAL work.

use super::masks::text::IDENTIFIERS;

/// Values of one kind can be compared and combined, and equal ones print alike.
#[derive(Clone, Copy, PartialEq)]
pub struct Kind(pub &'static str);

impl Kind {
    pub const INT: Kind = Kind("bigint");
    pub const TEXT: Kind = Kind("text");
    pub const BOOL: Kind = Kind("boolean");
    pub const JSON: Kind = Kind("jsonb");
    pub const CHAR: Kind = Kind("char(36)");
    /// This is free text with an identifier in it.
    pub const NOTE: Kind = Kind("varchar");
    /// These integers are of every size, so queries do no arithmetic on them.
    pub const WIDE: Kind = Kind("int8");

    pub fn literal(self, value: &str) -> String {
        format!("{}::{}", quote(value), self.0)
    }

    /// The `n`th value that a column of this kind holds. They take equal room.
    pub fn value(self, n: usize) -> String {
        let day = format!("{}-{}", 1950 + n / 4 * 3, ["03-14", "03-15", "08-01", "12-31"][n % 4]);
        let clock = format!("{}:{:02}:26.{}5", ["02", "23"][n % 2], n / 4 % 60, n % 4);
        match self.0 {
            "int8" => (n as i64 * [1, -100_003, 10_000_000_019][n % 3]).to_string(),
            "varchar" => format!("née{n:03}, {:x<30}", format!("{}, ", IDENTIFIERS[n % IDENTIFIERS.len()].1)),
            "bigint" => n.to_string(),
            "text" => {
                let (name, host) =
                    [("ann", "é\\'.test"), ("Bob", "café.org"), ("cy ", "é.co, Al"), ("é@b", "x-y.test")]
                        [n % 4];
                format!("{name}{n:03}@{host}")
            }
            // The options of `token` each treat some of these apart.
            "char(36)" => match n % 4 {
                0 if n == 0 => String::new(),
                0 => Kind("uuid").value(n),
                1 => Kind::WIDE.value(n),
                2 => format!("code{n:03}"),
                _ => format!(" CODE{:03}", n - 1),
            },
            "numeric(12)" => format!("{}{:04}", ["100000", "-500000", "70000000"][n % 3], n + 1),
            "cidr" => format!("10.{}.{}.0/24", n / 200, n % 200),
            "macaddr" => format!("08:00:2b:00:{:02x}:{:02x}", n / 256, n % 256),
            "boolean" => (n % 2 == 1).to_string(),
            "numeric(8,2)" | "money" => format!("{}.25", n + 1),
            "float8" | "float4" => format!("{}.5", n as i64 - 3),
            "date" => day,
            "timestamp" | "timestamptz" => format!("{day} {clock}+00"),
            "time" => clock,
            "interval" => format!("{} days {clock}", n / 8),
            "uuid" => format!("{n:08}-0000-4000-8000-000000000001"),
            "bytea" => format!("\\x{n:04x}"),
            "jsonb" => serde_json::json!({
                "who": format!("w{n:03}"),
                "a.b": n.is_multiple_of(2),
                "café": { "plan": format!("p{}", n % 2), "tél": format!("t{}", n % 3) },
                "pets": [{ "kind": "cat", "name": format!("n{}", n % 4) }, { "kind": "dog", "name": "Rex" }],
            })
            .to_string(),
            "text[]" => format!("{{t{n:03},u{:03}}}", n / 2),
            "inet" => format!("10.0.{}.{}", n / 200, n % 200),
            "int4range" => format!("[{n},{})", n + 3),
            "mood" => ["sad", "fine", "glad"][n % 3].into(),
            "pair" => format!("({n},p{n:03})"),
            other => unreachable!("no values of {other}"),
        }
    }

    /// What the manual says that `redact` gives.
    pub fn redacted(self) -> Option<&'static str> {
        Some(match self.0 {
            "text" | "varchar" | "char(36)" => "[REDACTED]",
            "bigint" | "int8" | "numeric(8,2)" | "float8" | "float4" | "money" | "interval" => "0",
            "time" => "00:00:00",
            "boolean" => "false",
            "date" => "1900-01-01",
            "timestamp" | "timestamptz" => "1900-01-01 00:00:00+00",
            "uuid" => "00000000-0000-0000-0000-000000000000",
            "bytea" => "\\x",
            "jsonb" | "text[]" => "{}",
            "numeric(12)" => "0",
            "inet" | "cidr" => "0.0.0.0",
            "macaddr" => "00:00:00:00:00:00",
            "int4range" => "empty",
            _ => return None,
        })
    }

    pub fn is_text(self) -> bool {
        [Kind::TEXT, Kind::CHAR, Kind::NOTE].contains(&self)
    }

    pub fn is_integer(self) -> bool {
        self == Kind::INT || self == Kind::WIDE
    }

    pub fn has_many_values(self) -> bool {
        !matches!(self.0, "boolean" | "mood")
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Column {
    pub name: &'static str,
    pub type_: &'static str,
    pub kind: Kind,
}

impl Column {
    const fn new(name: &'static str, type_: &'static str, kind: Kind) -> Column {
        Column { name, type_, kind }
    }

    const fn plain(name: &'static str, type_: &'static str) -> Column {
        Column::new(name, type_, Kind(type_))
    }

    /// Its type without a domain or a length.
    pub fn base_type(self) -> &'static str {
        match self.type_ {
            "address" => "text",
            "counted" => "int",
            "char(36)" => "bpchar",
            other => other.split('(').next().unwrap(),
        }
    }

    /// A masked value is never cut to fit a `varchar(n)`, so the twin sets no limit.
    pub fn twin_type(self) -> &'static str {
        if self.base_type() == "varchar" { "varchar" } else { self.type_ }
    }

    pub fn quoted(self) -> String {
        format!("\"{}\"", self.name.replace('"', "\"\""))
    }
}

/// Every table has these two: a unique number, and one below `GROUPS` to join and partition by.
pub const ID: Column = Column::new("id", "int", Kind::INT);
pub const GROUP: Column = Column::new("k", "int", Kind::INT);
pub const GROUPS: usize = 6;

pub const COMMON: [Column; 7] = [
    Column::new("mail", "text", Kind::TEXT),
    Column::new("Full Name", "varchar(16)", Kind::TEXT),
    Column::new("contact", "address", Kind::TEXT),
    Column::new("pay", "int", Kind::INT),
    Column::new("2nd", "smallint", Kind::INT),
    Column::new("it's \"big\"", "bigint", Kind::INT),
    Column::new("age", "counted", Kind::INT),
];

/// Each of these can have a mask, or a case of one, that no common column can.
pub const SPECIAL: [Column; 9] = [
    Column::plain("code", "char(36)"),
    Column::plain("price", "numeric(8,2)"),
    Column::plain("born", "date"),
    Column::plain("seen", "timestamptz"),
    Column::plain("uid", "uuid"),
    Column::plain("photo", "bytea"),
    Column::plain("doc", "jsonb"),
    Column::plain("note", "varchar"),
    Column::plain("serial", "int8"),
];

pub const RARE: [Column; 15] = [
    Column::plain("flag", "boolean"),
    Column::plain("score", "float8"),
    Column::plain("ratio", "float4"),
    Column::plain("fee", "money"),
    Column::plain("met", "timestamp"),
    Column::plain("wakes", "time"),
    Column::plain("span", "interval"),
    Column::plain("tags", "text[]"),
    Column::plain("host", "inet"),
    Column::plain("net", "cidr"),
    Column::plain("card", "macaddr"),
    Column::plain("account", "numeric(12)"),
    Column::plain("during", "int4range"),
    Column::plain("feels", "mood"),
    Column::plain("both", "pair"),
];

pub const TYPES: &str = "
    CREATE DOMAIN address AS text;
    CREATE DOMAIN counted AS int;
    CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
    CREATE TYPE pair AS (n int, label text);";

/// Real values pass these and masked ones do not, so the twin goes without.
pub const DOMAIN_CHECKS: &str = "
    ALTER DOMAIN address ADD CHECK (VALUE LIKE '%@%');
    ALTER DOMAIN counted ADD CHECK (VALUE >= 0);";

/// The literal means the same whatever `standard_conforming_strings` is.
pub fn quote(text: &str) -> String {
    let escape = if text.contains('\\') { "E" } else { "" };
    format!("{escape}'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
