//! Expressions. None can fail, so it does not matter which rows a plan evaluates them on.

use super::{Field, Generator, Scope};
use crate::property::columns::{GROUPS, Kind, list};
use crate::property::masks::Mask;

impl Generator {
    /// Mostly a bare column.
    pub(super) fn any(&self, scope: &Scope) -> Field {
        let field = self.dice.pick(&scope.fields);
        if self.dice.chance(60) {
            return field.clone();
        }
        let kind = self.dice.pick([field.kind, Kind::TEXT, Kind::TEXT, Kind::INT, Kind::BOOL, Kind::JSON]);
        Field { sql: self.computed(kind, scope), kind }
    }

    pub(super) fn of_kind(&self, kind: Kind, scope: &Scope) -> String {
        match self.dice.any(scope.fields.iter().filter(|field| field.kind == kind)) {
            Some(field) if self.dice.chance(80) => field.sql.clone(),
            _ if !scope.fields.is_empty() && self.dice.chance(30) => self.computed(kind, scope),
            _ => self.literal(kind),
        }
    }

    /// A guess at a real value, or at a masked one.
    pub(super) fn literal(&self, kind: Kind) -> String {
        let real = kind.value(self.dice.below(GROUPS));
        kind.literal(&match (self.dice.below(5), kind.redacted()) {
            (0, Some(redacted)) => redacted.into(),
            (1 | 2, _) if kind.is_text() => self.token_of(kind, real),
            (1, _) if Mask::has_tokens(kind) => self.token_of(kind, real),
            _ => real,
        })
    }

    fn token_of(&self, kind: Kind, real: String) -> String {
        let prefix = self.dice.pick(Mask::PREFIXES);
        let mask = if kind == Kind::TEXT && self.dice.chance(30) {
            Mask::Email(prefix)
        } else {
            Mask::Token(prefix)
        };
        mask.apply(kind, Some(real)).unwrap()
    }

    fn computed(&self, kind: Kind, scope: &Scope) -> String {
        let (dice, same) = (&self.dice, || self.of_kind(kind, scope));
        let (field, row) = (|| &dice.pick(&scope.fields).sql, || dice.pick(&scope.rows));
        let lookup = || dice.any(self.lookups.iter().filter(|lookup| scope.affords(lookup.rows * 8)));
        match (kind, dice.below(12)) {
            (_, 0 | 1) if self.may_nest(scope) => self.scalar(kind, scope),
            (_, 2) => format!("CASE WHEN {} THEN {} ELSE {} END", self.condition(scope), same(), same()),
            (Kind::BOOL, _) => self.condition(scope),
            (Kind::INT, 3 | 4) => format!("(({})::bigint + {})", same(), same()),
            (Kind::INT, 5) => format!("({} % 3)", same()),
            (Kind::INT, 6 | 7) => format!("length({}::text)", field()),
            (Kind::INT, 8) => match dice.any(scope.fields.iter().filter(|field| field.kind == kind)) {
                Some(Field { sql, .. }) => format!("CASE WHEN {sql} > 0 THEN 100 / {sql} END"),
                None => self.literal(kind),
            },
            (Kind::TEXT, 3 | 4) => format!("({}::text)", row()),
            (Kind::TEXT, 5) => format!("concat({}, '/', {})", field(), field()),
            (Kind::TEXT, 6) => format!("{}({})", dice.pick(["upper", "md5", "reverse"]), same()),
            (Kind::TEXT, 7) => format!("(ROW({}.*)::text)", row()),
            (Kind::TEXT, 8 | 9) => match lookup() {
                Some(lookup) => format!("{}({})", lookup.name, self.of_kind(Kind::INT, scope)),
                None => format!("({}::text)", field()),
            },
            (Kind::JSON, 3..9) => format!("to_jsonb({})", row()),
            (Kind::JSON, 9) => format!("to_jsonb({})", field()),
            _ => format!("{}({}, {})", dice.pick(["coalesce", "nullif", "greatest"]), same(), same()),
        }
    }

    /// Leans to conditions that many rows pass.
    pub(super) fn condition(&self, scope: &Scope) -> String {
        let (dice, Field { sql, kind }) = (&self.dice, self.dice.pick(&scope.fields));
        let operator = || dice.pick(["=", "<>", "<>", ">=", ">=", "<=", ">", "IS DISTINCT FROM"]);
        let test = match dice.below(20) {
            0..6 if self.may_nest(scope) => self.sublink(sql, *kind, scope),
            6 | 7 => format!("{} OR {}", self.condition(scope), self.condition(scope)),
            8 => format!("NOT {} OR {sql} IS NULL", self.condition(scope)),
            9 => format!("{sql} IS {}NULL", dice.pick(["", "NOT ", "NOT "])),
            10 => format!("{sql} IN ({})", list((0..5).map(|_| self.literal(*kind)))),
            11 => format!(
                "{sql}::text {}LIKE '{}'",
                dice.pick(["", "NOT "]),
                dice.pick(["a%", "%0%", "T%", "%@%"])
            ),
            12 => format!("{} IS {}", dice.pick(&scope.rows), dice.pick(["NOT NULL", "DISTINCT FROM NULL"])),
            13..16 => format!("{sql} {} {}", operator(), self.of_kind(*kind, scope)),
            _ => format!("{sql} {} {}", operator(), self.literal(*kind)),
        };
        if dice.chance(30) { format!("(({test}) IS NOT FALSE)") } else { format!("({test})") }
    }

    fn may_nest(&self, scope: &Scope) -> bool {
        scope.depth > 0 && scope.affords(6)
    }

    /// A subquery of one value.
    pub(super) fn scalar(&self, kind: Kind, scope: &Scope) -> String {
        if kind == Kind::INT && self.dice.chance(40) {
            return format!("(SELECT count(*) {})", self.rows_to_read(&scope.deeper()).2);
        }
        let query = self.select(&scope.deeper(), Some(&[kind])).sql;
        let order = if self.features.any_order && self.dice.chance(50) { "" } else { " ORDER BY 1" };
        if kind == Kind::TEXT && self.dice.chance(25) {
            return format!("(ARRAY({query}{order} LIMIT 4)::text)");
        }
        format!("({query}{order} LIMIT 1)")
    }

    fn sublink(&self, left: &str, kind: Kind, scope: &Scope) -> String {
        let (dice, scope) = (&self.dice, scope.deeper());
        if dice.chance(45) {
            return format!("{}EXISTS ({})", dice.pick(["", "", "NOT "]), self.query(&scope).sql);
        }
        let scope = if dice.chance(60) { scope.uncorrelated() } else { scope };
        let test = dice.pick(["IN", "IN", "NOT IN", ">= ANY", "<> ANY", ">= ALL"]);
        format!("{left} {test} ({})", self.select(&scope, Some(&[kind])).sql)
    }
}
