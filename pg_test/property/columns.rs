//! The columns that tables are made of. A name has one type everywhere, so USING and NATURAL work.

/// Values of one kind can be compared and combined, and equal ones print alike.
#[derive(Clone, Copy, PartialEq)]
pub struct Kind(pub &'static str);

impl Kind {
    pub const INT: Kind = Kind("bigint");
    pub const TEXT: Kind = Kind("text");
    pub const BOOL: Kind = Kind("boolean");
    pub const JSON: Kind = Kind("jsonb");
    pub const CHAR: Kind = Kind("char(20)");

    pub fn literal(self, value: &str) -> String {
        format!("{}::{}", quote(value), self.0)
    }

    /// The `n`th value that a column of this kind holds. They take equal room.
    pub fn value(self, n: usize) -> String {
        match self.0 {
            "bigint" => n.to_string(),
            "text" => format!("{}{n:03}@é\\'.test", ["ann", "Bob", "cy "][n % 3]),
            "char(20)" => format!("code{n:03}"),
            "boolean" => (n % 2 == 1).to_string(),
            "numeric(8,2)" => format!("{}.25", n + 1),
            "float8" => format!("{n}.5"),
            "date" => format!("{}-03-14", 1950 + n),
            "timestamptz" => format!("{}-03-14 15:09:26+00", 1950 + n),
            "interval" => format!("{} days", n + 1),
            "uuid" => format!("{n:08}-0000-4000-8000-000000000001"),
            "bytea" => format!("\\x{n:04x}"),
            "jsonb" => format!(r#"{{"who": "w{n:03}"}}"#),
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
            "text" | "char(20)" => "[REDACTED]",
            "bigint" | "numeric(8,2)" | "float8" | "interval" => "0",
            "boolean" => "false",
            "date" => "1900-01-01",
            "timestamptz" => "1900-01-01 00:00:00+00",
            "uuid" => "00000000-0000-0000-0000-000000000000",
            "bytea" => "\\x",
            "jsonb" | "text[]" => "{}",
            "inet" => "0.0.0.0",
            "int4range" => "empty",
            _ => return None,
        })
    }

    pub fn is_text(self) -> bool {
        self == Kind::TEXT || self == Kind::CHAR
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
    Column::new("Full Name", "varchar(40)", Kind::TEXT),
    Column::new("contact", "address", Kind::TEXT),
    Column::new("pay", "int", Kind::INT),
    Column::new("2nd", "smallint", Kind::INT),
    Column::new("it's \"big\"", "bigint", Kind::INT),
    Column::new("age", "counted", Kind::INT),
];

pub const RARE: [Column; 15] = [
    Column::plain("code", "char(20)"),
    Column::plain("flag", "boolean"),
    Column::plain("price", "numeric(8,2)"),
    Column::plain("score", "float8"),
    Column::plain("born", "date"),
    Column::plain("seen", "timestamptz"),
    Column::plain("span", "interval"),
    Column::plain("uid", "uuid"),
    Column::plain("photo", "bytea"),
    Column::plain("doc", "jsonb"),
    Column::plain("tags", "text[]"),
    Column::plain("host", "inet"),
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

pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
