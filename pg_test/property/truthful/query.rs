//! Analytics questions, written without regard to the masks.

use super::tables::{Column, Masked, TABLES, Tables, Type};
use crate::property::dice::Dice;

/// How a result column is compared with the owner's.
#[derive(Clone, Copy, PartialEq)]
pub enum Shown {
    Real,
    Token,
    /// Text that may hold tokens.
    Text,
    Placeholder,
}

pub struct Query {
    /// `⟦agent's¦owner's⟧` stands where the owner must round a value as its bucket does.
    text: String,
    pub shown: Vec<Shown>,
    /// It does more with a hidden column than select it.
    pub uses_hidden: bool,
}

struct Writer<'a> {
    dice: &'a Dice,
    tables: &'a Tables,
    uses_hidden: bool,
}

/// A FROM item's alias and the index of its table.
type Item = (&'static str, usize);

impl Query {
    pub fn generate(dice: &Dice, tables: &Tables) -> Query {
        let mut writer = Writer { dice, tables, uses_hidden: false };
        let (text, shown) = writer.select();
        Query { text, shown, uses_hidden: writer.uses_hidden }
    }

    pub fn sql(&self) -> String {
        self.choose(0)
    }

    pub fn owners_sql(&self) -> String {
        self.choose(1)
    }

    fn choose(&self, side: usize) -> String {
        self.text.split(['⟦', '⟧']).map(|part| part.split('¦').nth(side).unwrap_or(part)).collect()
    }
}

fn shown_as(column: &Column) -> Shown {
    match column.masked {
        Masked::Visible => Shown::Real,
        Masked::Token => Shown::Token,
        Masked::Bucket(_) | Masked::Placeholder => Shown::Placeholder,
    }
}

impl<'a> Writer<'a> {
    fn any_column(&self, (alias, table): Item, type_: Option<Type>) -> (String, &'a Column) {
        let column = self.dice.pick(
            self.tables.0[table].iter().filter(|column| type_.is_none_or(|type_| type_ == column.type_)),
        );
        (format!("{alias}.{}", column.name), column)
    }

    fn used_column(&mut self, item: Item, type_: Option<Type>) -> (String, &'a Column) {
        let (name, column) = self.any_column(item, type_);
        self.uses_hidden |= column.masked != Masked::Visible;
        (name, column)
    }

    fn source(&self, (alias, table): Item) -> String {
        let form = self.dice.pick([
            "#",
            "#",
            "#",
            "#_view",
            "#_rows()",
            "(SELECT * FROM # OFFSET 0)",
            "(WITH w AS MATERIALIZED (TABLE #) TABLE w)",
            "(SELECT * FROM # WHERE id < 10 UNION ALL SELECT * FROM # WHERE id >= 10)",
            "(SELECT (whole).* FROM # whole)",
        ]);
        format!("{} {alias}", form.replace('#', TABLES[table]))
    }

    /// A computation on a column, and the type of its result.
    fn computed(&mut self, item: Item) -> (String, Type) {
        let (name, column) = self.used_column(item, None);
        let (form, type_) = match column.type_ {
            Type::Text => self.dice.pick([
                ("length(#)", Type::Number),
                ("lower(#)", Type::Text),
                ("left(#, 2)", Type::Text),
            ]),
            Type::Address => self.dice.pick([
                ("split_part(#, '@', 2)", Type::Text),
                ("substring(# from '@(.*)')", Type::Text),
                ("split_part(#, '@', 1)", Type::Text),
            ]),
            Type::Number => (self.dice.pick(["# + 1", "# / 10", "abs(#)"]), Type::Number),
            Type::Date | Type::Moment => self.dice.pick([
                ("extract(year FROM #)::int", Type::Number),
                ("extract(month FROM #)::int", Type::Number),
                ("extract(dow FROM #)::int", Type::Number),
                ("extract(year FROM # AT TIME ZONE 'Asia/Tokyo')::int", Type::Number),
                ("date_trunc('quarter', #)::date", Type::Date),
                ("date_trunc('week', #)::date", Type::Date),
                ("to_char(#, 'YYYY-MM')", Type::Text),
            ]),
            Type::Json => {
                (self.dice.pick(["# ->> 'plan'", "# #>> '{pet,kind}'", "# -> 'pet' ->> 'name'"]), Type::Text)
            }
        };
        (format!("({})", form.replacen('#', &name, 1)), type_)
    }

    fn condition(&mut self, item: Item, depth: usize) -> String {
        let dice = self.dice;
        match dice.below(if depth == 0 { 7 } else { 10 }) {
            0 => format!("{} IS {}NULL", self.used_column(item, None).0, dice.pick(["", "NOT "])),
            1 => {
                let (value, type_) = self.computed(item);
                format!("{value} {} {}", dice.pick(["=", "<>", ">="]), type_.value(dice))
            }
            2..=6 => self.comparison(item),
            7 => format!(
                "({} {} {})",
                self.condition(item, depth - 1),
                dice.pick(["AND", "OR"]),
                self.condition(item, depth - 1)
            ),
            _ => {
                let inner = ("z", dice.below(2));
                let (outer, column) = self.used_column(item, None);
                let (other, source) = (self.used_column(inner, Some(column.type_)).0, self.source(inner));
                match dice.chance(50) {
                    true => format!("{outer} IN (SELECT {other} FROM {source} WHERE z.id < 5)"),
                    false => {
                        format!("NOT EXISTS (SELECT FROM {source} WHERE {other} = {outer} AND z.id < 5)")
                    }
                }
            }
        }
    }

    fn comparison(&mut self, item: Item) -> String {
        let ((name, column), dice) = (self.used_column(item, None), self.dice);
        let (one, other) = (column.type_.value(dice), column.type_.value(dice));
        // A number cannot be told from a token, so a constant beside an integer token is taken for one.
        let takes_constant = !(column.type_ == Type::Number && column.masked == Masked::Token);
        let mut forms = vec![
            format!("{name} {} {one}", dice.pick(["<", "<=", ">=", ">"])),
            format!("{name} BETWEEN {one} AND {other}"),
        ];
        if takes_constant {
            forms.extend([
                format!("{name} {} {one}", dice.pick(["=", "<>", "IS DISTINCT FROM"])),
                format!("{name} {}IN ({one}, {other})", dice.pick(["", "NOT "])),
                format!("coalesce({name}, {one}) = {other}"),
                format!("CASE {name} WHEN {one} THEN true ELSE false END"),
            ]);
        }
        match column.type_ {
            Type::Text => forms.push(format!("{name} LIKE 'R%'")),
            Type::Address => forms.extend(
                ["'%@corp.test'", "'%.edu'", "'%corp%'"].map(|pattern| format!("{name} LIKE {pattern}")),
            ),
            Type::Json => forms.extend(
                [r#"@> '{"plan": "Oslo"}'"#, r#"@> '{"phone": "Ro"}'"#, "? 'pet'"]
                    .map(|test| format!("{name} {test}")),
            ),
            _ => {}
        }
        dice.pick(forms)
    }

    /// A key of GROUP BY or DISTINCT.
    fn key(&mut self, item: Item) -> (String, Shown) {
        if self.dice.chance(30) {
            return (self.computed(item).0, Shown::Real);
        }
        let (name, column) = self.used_column(item, None);
        match column.masked {
            Masked::Bucket(rounded) => (format!("⟦{name}¦{}⟧", rounded.replace('#', &name)), Shown::Real),
            _ => (name, shown_as(column)),
        }
    }

    fn aggregate(&mut self, item: Item) -> (String, Shown) {
        match self.dice.below(8) {
            0 | 1 => ("count(*)".into(), Shown::Real),
            2 => (format!("count({})", self.used_column(item, None).0), Shown::Real),
            3 => (format!("count(DISTINCT {})", self.used_column(item, None).0), Shown::Real),
            4 => (format!("count(*) FILTER (WHERE {})", self.condition(item, 0)), Shown::Real),
            5 => (
                format!(
                    "{}({})",
                    self.dice.pick(["sum", "avg"]),
                    self.used_column(item, Some(Type::Number)).0
                ),
                Shown::Real,
            ),
            6 => {
                let (name, column) =
                    self.used_column(item, Some(self.dice.pick([Type::Text, Type::Number, Type::Date])));
                let shown =
                    if matches!(column.masked, Masked::Bucket(_)) { Shown::Placeholder } else { Shown::Real };
                (format!("{}({name})", self.dice.pick(["min", "max"])), shown)
            }
            _ => {
                let (name, column) = self.used_column(item, Some(Type::Text));
                let shown =
                    if column.masked == Masked::Placeholder { Shown::Placeholder } else { Shown::Text };
                (format!("string_agg({name}, ',' ORDER BY {}.id)", item.0), shown)
            }
        }
    }

    fn value(&mut self, item: Item) -> (String, Shown) {
        match self.dice.below(6) {
            0 => (self.computed(item).0, Shown::Real),
            1 => (format!("count(*) OVER (PARTITION BY {})", self.key(item).0), Shown::Real),
            _ => {
                let (name, column) = self.any_column(item, None);
                (name, shown_as(column))
            }
        }
    }

    fn select(&mut self) -> (String, Vec<Shown>) {
        let dice = self.dice;
        let (left, right) = (("x", dice.below(2)), ("y", dice.below(2)));
        if dice.chance(10) {
            let (one, column) = self.used_column(left, None);
            let other = self.used_column(right, Some(column.type_));
            // The union of two buckets is a set of buckets, and the owner's is not.
            if !matches!((column.masked, other.1.masked), (Masked::Bucket(_), Masked::Bucket(_))) {
                let (first, second) = (self.source(left), self.source(right));
                let operation = dice.pick(["UNION", "INTERSECT", "EXCEPT"]);
                let both = format!(
                    "SELECT {one} FROM {first} {operation} SELECT {} FROM {second} WHERE id < 5",
                    other.0
                );
                return (format!("SELECT count(*) FROM ({both}) u"), vec![Shown::Real]);
            }
        }
        let (mut from, mut items) = (self.source(left), vec![left]);
        if dice.chance(25) {
            let (one, column) = self.used_column(left, None);
            let other = self.used_column(right, Some(column.type_)).0;
            from += &format!(" {}JOIN {} ON {one} = {other}", dice.pick(["", "LEFT "]), self.source(right));
            items.push(right);
        }
        if dice.chance(55) {
            from += &format!(" WHERE {}", self.condition(*dice.pick(&items), 1));
        }
        let item = *dice.pick(&items);
        let (columns, rest) = match dice.below(6) {
            0 => (vec![self.aggregate(item)], String::new()),
            1 | 2 => (vec![self.key(item), self.aggregate(item)], " GROUP BY 1".into()),
            3 => {
                let (key, shown) = self.key(item);
                (vec![(format!("DISTINCT {key}"), shown)], String::new())
            }
            _ => {
                let columns = vec![("x.id".into(), Shown::Real), self.value(item), self.value(left)];
                // ORDER BY a token is allowed with a warning, and so is outside the promise.
                let (key, column) = self.any_column(left, None);
                let is_cut = items.len() == 1 && column.masked != Masked::Token && dice.chance(30);
                self.uses_hidden |= is_cut && column.masked != Masked::Visible;
                (columns, if is_cut { format!(" ORDER BY {key}, x.id LIMIT 5") } else { String::new() })
            }
        };
        let (list, shown): (Vec<String>, Vec<Shown>) = columns.into_iter().unzip();
        (format!("SELECT {} FROM {from}{rest}", list.join(", ")), shown)
    }
}
