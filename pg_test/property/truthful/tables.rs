//! Two tables with the same columns, each column under a random mask, and their rows.

use crate::property::dice::Dice;

pub const TABLES: [&str; 2] = ["a", "b"];
const ROWS: usize = 30;

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Text,
    Address,
    Number,
    Date,
    Moment,
    Json,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Masked {
    Visible,
    Token,
    /// With the real value rounded alike, as SQL in which `#` stands for it.
    Bucket(&'static str),
    Placeholder,
}

pub struct Column {
    pub name: &'static str,
    pub type_: Type,
    pub masked: Masked,
    /// The last two arguments of `mask_column`.
    rule: &'static str,
}

pub struct Tables(pub [Vec<Column>; 2]);

const COLUMNS: [(&str, Type); 8] = [
    ("city", Type::Text),
    ("name", Type::Text),
    ("mail", Type::Address),
    ("pay", Type::Number),
    ("code", Type::Number),
    ("born", Type::Date),
    ("seen", Type::Moment),
    ("doc", Type::Json),
];

const FOR_ANY_TYPE: [(Masked, &str); 3] = [
    (Masked::Placeholder, "'redact'"),
    (Masked::Placeholder, r#"'redact', '{"keep_null": true}'"#),
    (Masked::Placeholder, "'null'"),
];

impl Type {
    fn sql(self) -> &'static str {
        match self {
            Type::Text | Type::Address => "text",
            Type::Number => "int",
            Type::Date => "date",
            Type::Moment => "timestamptz",
            Type::Json => "jsonb",
        }
    }

    fn masks(self) -> &'static [(Masked, &'static str)] {
        match self {
            Type::Text => &[
                (Masked::Token, "'token'"),
                (Masked::Token, "'token'"),
                (Masked::Token, r#"'token', '{"prefix": "OTH"}'"#),
                (Masked::Token, r#"'token', '{"searchable": true}'"#),
                (Masked::Token, r#"'token', '{"keep_empty": true}'"#),
                (Masked::Placeholder, r#"'partial', '{"first": 1}'"#),
                (Masked::Placeholder, "'scrub'"),
            ],
            Type::Address => &[
                (Masked::Token, "'email'"),
                (Masked::Token, r#"'email', '{"searchable": true}'"#),
                (Masked::Token, "'token'"),
            ],
            Type::Number => &[
                (Masked::Token, "'token'"),
                (Masked::Bucket("floor(# / 10.0)::int * 10"), r#"'bucket', '{"width": 10}'"#),
            ],
            Type::Date => &[
                (Masked::Bucket("date_trunc('year', #)::date"), r#"'bucket', '{"unit": "year"}'"#),
                (Masked::Bucket("date_trunc('month', #)::date"), r#"'bucket', '{"unit": "month"}'"#),
                (Masked::Bucket("date_trunc('week', #)::date"), r#"'bucket', '{"unit": "week"}'"#),
            ],
            Type::Moment => &[
                (Masked::Bucket("date_trunc('day', #)"), r#"'bucket', '{"unit": "day"}'"#),
                (
                    Masked::Bucket("date_trunc('month', #, 'Asia/Tokyo')"),
                    r#"'bucket', '{"unit": "month", "zone": "Asia/Tokyo"}'"#,
                ),
            ],
            Type::Json => &[
                (Masked::Placeholder, r#"'json', '{"keep": ["plan"]}'"#),
                (Masked::Placeholder, r#"'json', '{"keep": ["plan", "pet.kind"], "token": ["phone"]}'"#),
            ],
        }
    }

    /// Few enough for values to repeat, and some of them on the edges of buckets.
    pub fn value(self, dice: &Dice) -> String {
        let day = || {
            format!(
                "{}-{}",
                dice.pick([2019, 2020]),
                dice.pick(["01-01", "01-06", "02-01", "06-15", "12-31"])
            )
        };
        let word = || dice.pick(["Oslo", "oslo", "Rome", "Ro", "me", "", "+1 202 555 0143"]);
        match self {
            Type::Text => format!("'{}'::text", word()),
            Type::Address => format!(
                "'{}@{}'::text",
                dice.pick(["ann", "bob", "corp"]),
                dice.pick(["corp.test", "uni.edu"])
            ),
            Type::Number => format!("({})", dice.pick([-10, -3, 0, 1, 9, 10, 15, 19, 20, 31])),
            Type::Date => format!("date '{}'", day()),
            Type::Moment => {
                format!("timestamptz '{} {}'", day(), dice.pick(["00:00", "00:00+09", "11:30", "23:59"]))
            }
            Type::Json => {
                let [plan, phone, kind, name] = [(); 4].map(|()| word());
                format!(
                    r#"jsonb '{{"plan": "{plan}", "phone": "{phone}", "pet": {{"kind": "{kind}", "name": "{name}"}}}}'"#
                )
            }
        }
    }
}

impl Tables {
    pub fn generate(dice: &Dice) -> Tables {
        let column = |(name, type_): (&'static str, Type)| {
            let &(masked, rule) = match dice.below(10) {
                0..4 => &(Masked::Visible, ""),
                4..9 => dice.pick(type_.masks()),
                _ => dice.pick(&FOR_ANY_TYPE),
            };
            Column { name, type_, masked, rule }
        };
        Tables(TABLES.map(|_| COLUMNS.into_iter().map(column).collect()))
    }

    pub fn token_columns(&self) -> Vec<(&str, &str)> {
        let all = TABLES
            .iter()
            .zip(&self.0)
            .flat_map(|(table, columns)| columns.iter().map(move |column| (*table, column)));
        all.filter(|(_, column)| column.masked == Masked::Token)
            .map(|(table, column)| (table, column.name))
            .collect()
    }

    /// Each table also comes as a view and as a function.
    pub fn script(&self) -> String {
        let mut script = String::new();
        for (table, columns) in TABLES.iter().zip(&self.0) {
            let list: Vec<String> =
                columns.iter().map(|column| format!("{} {}", column.name, column.type_.sql())).collect();
            script += &format!(
                "DROP TABLE IF EXISTS {table} CASCADE; CREATE TABLE {table} (id int PRIMARY KEY, {});
                 CREATE VIEW {table}_view AS TABLE {table}; GRANT SELECT ON {table}_view TO bot;
                 CREATE FUNCTION {table}_rows() RETURNS SETOF {table} STABLE LANGUAGE sql AS 'TABLE {table}';
                 SELECT agentmask.allow_table('{table}', '{{*}}');\n",
                list.join(", ")
            );
            for column in columns.iter().filter(|column| column.masked != Masked::Visible) {
                script += &format!(
                    "SELECT agentmask.mask_column('{table}', '{}', {});\n",
                    column.name, column.rule
                );
            }
        }
        script
    }

    /// Replaces all rows.
    pub fn rows(&self, dice: &Dice) -> String {
        let row = |id: usize| {
            let values =
                COLUMNS.map(|(_, type_)| if dice.chance(15) { "NULL".into() } else { type_.value(dice) });
            format!("({id}, {})", values.join(", "))
        };
        let rows = || (1..=ROWS).map(row).collect::<Vec<_>>().join(", ");
        TABLES.map(|table| format!("DELETE FROM {table}; INSERT INTO {table} VALUES {};", rows())).concat()
    }
}
