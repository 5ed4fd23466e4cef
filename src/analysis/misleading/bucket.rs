//! The questions that a rounded value answers as the real one would.

use super::checks::Test;
use super::expression::keeps_value;
use super::meaning::{Hidden, Meaning, Shape};
use super::walk::Walk;
use crate::error::Result;
use crate::mask::Grain;
use crate::pg::build::{self, Type};
use crate::pg::expr::Expr;
use crate::pg::form::Called;
use crate::pg::operand;
use crate::pg::value::{Family, Value};
use crate::pg::{Oid, catalog, guc};
use crate::policy;
use pgrx::pg_sys::{DATEOID, TIMESTAMPOID, TIMESTAMPTZOID};
use std::rc::Rc;

/// Each of these units is made of whole units of those before it.
const NESTED: [&str; 7] = ["second", "minute", "hour", "day", "month", "quarter", "year"];

/// The patterns of `to_char` with the unit that each shows. Of two that begin alike, the longer is first.
const PATTERNS: [(&str, &str); 20] = [
    ("FM", "millennium"),
    ("CC", "century"),
    ("YYYY", "year"),
    ("YY", "year"),
    ("Q", "quarter"),
    ("MONTH", "month"),
    ("MON", "month"),
    ("MM", "month"),
    ("IYYY", "week"),
    ("IW", "week"),
    ("ID", "day"),
    ("DAY", "day"),
    ("DY", "day"),
    ("D", "day"),
    ("WW", "day"),
    ("HH24", "hour"),
    ("HH12", "hour"),
    ("HH", "hour"),
    ("MI", "minute"),
    ("SS", "second"),
];

const UTC: [&str; 8] = ["UTC", "UCT", "GMT", "GMT0", "Universal", "Zulu", "Greenwich", "UTC0"];

/// Whether each bucket of unit `grain` lies inside one of unit `wanted`.
fn lies_within(grain: &str, wanted: &str) -> bool {
    let rank = |unit: &str| NESTED.iter().position(|&known| known == unit);
    let least_whole = match wanted {
        _ if wanted == grain || (wanted, grain) == ("millennium", "century") => return true,
        "week" => "day",
        "decade" | "century" | "millennium" => "year",
        other => other,
    };
    rank(grain).zip(rank(least_whole)).is_some_and(|(grain, wanted)| grain <= wanted)
}

/// The unit that a field of `extract`, or a unit of `date_trunc`, depends on.
fn unit_of(field: &str, is_extracted: bool) -> Option<String> {
    let field = field.to_lowercase();
    Some(match field.strip_suffix('s').unwrap_or(&field) {
        // The seconds come with their fraction.
        "second" if is_extracted => return None,
        "dow" | "isodow" | "doy" => "day".into(),
        "isoyear" => "week".into(),
        unit => unit.into(),
    })
}

fn format_fits(format: &str, grain: &str) -> bool {
    let format = format.to_uppercase();
    // Text in double quotes is printed as it is.
    format.split('"').step_by(2).all(|mut rest| {
        while !rest.is_empty() {
            match PATTERNS.iter().find(|(pattern, _)| rest.starts_with(pattern)) {
                Some((pattern, unit)) if *pattern == "FM" || lies_within(grain, unit) => {
                    rest = &rest[pattern.len()..]
                }
                None if rest.starts_with(|next: char| next.is_ascii_digit() || " -/.,:_".contains(next)) => {
                    rest = &rest[1..]
                }
                _ => return false,
            }
        }
        true
    })
}

fn is_same_zone(one: &str, other: &str) -> bool {
    let is_utc =
        |zone: &str| UTC.iter().any(|name| name.eq_ignore_ascii_case(zone.trim_start_matches("Etc/")));
    one.eq_ignore_ascii_case(other) || (is_utc(one) && is_utc(other))
}

pub fn is_session_zone(zone: Value) -> bool {
    is_same_zone(&String::from_utf8_lossy(&zone.text()), &guc::get(c"TimeZone"))
}

pub fn is_edge(spec: &str, value: Value, next: bool) -> Result<bool> {
    let value = if next { value.with_int(i128::from(value.int()) + 1) } else { value };
    Ok(policy::key()?.transform(spec)?.apply(value).equals(value))
}

fn bucket(meaning: &Meaning) -> Option<(&Rc<Hidden>, &Grain)> {
    let hidden = meaning.hidden()?;
    if let Shape::Bucket(grain) = &hidden.shape { Some((hidden, grain)) } else { None }
}

fn in_local_time(hidden: &Hidden, grain: &Grain) -> Meaning {
    hidden.with_shape(Shape::Bucket(Grain { zone: None, ..grain.clone() })).into()
}

impl Walk<'_> {
    /// `None` if the call is not one of those that a bucket can answer.
    pub fn bucket_call(
        &mut self,
        scope: usize,
        call: &Called,
        name: &str,
        arguments: &[Meaning],
    ) -> Option<Meaning> {
        let index = arguments.iter().position(|argument| bucket(argument).is_some())?;
        let (hidden, grain) = bucket(&arguments[index])?;
        let text = |index: usize| call.arguments.get(index)?.text_constant();
        let is_own_zone = |index| Some(is_same_zone(&text(index)?, grain.zone.as_ref()?));
        let fits = match (name, index, arguments.len()) {
            ("min" | "max", 0, 1) => return Some(arguments[0].clone()),
            ("<" | "<=" | "=" | "<>" | ">=" | ">", _, 2) => {
                return self.require_edges(scope, call, name, index, arguments);
            }
            ("timezone", 1, 2) if is_own_zone(0)? => return Some(in_local_time(hidden, grain)),
            ("date_trunc", 1, 3) if is_own_zone(2)? => {
                return lies_within(grain.unit.as_ref()?, &unit_of(&text(0)?, false)?)
                    .then_some(Meaning::Real);
            }
            ("date_trunc" | "extract" | "date_part", 1, 2) => {
                lies_within(grain.unit.as_ref()?, &unit_of(&text(0)?, name != "date_trunc")?)
            }
            ("to_char", 0, 2) => format_fits(&text(1)?, grain.unit.as_ref()?),
            _ => false,
        };
        fits.then(|| {
            self.require_session_zone(scope, hidden, grain);
            Meaning::Real
        })
    }

    /// A `timestamptz` is read in the session's time zone, which must be the one that it was rounded in.
    fn require_session_zone(&mut self, scope: usize, hidden: &Hidden, grain: &Grain) {
        let depends_on_zone = grain.unit.as_deref().is_none_or(|unit| !lies_within(unit, "minute"));
        if let Some(zone) = grain.zone.as_ref().filter(|_| depends_on_zone) {
            let action = self.placed(scope, "reading the date or time, in the session's time zone, of");
            self.verdict.check(Test::IsSessionZone, &[build::text(zone)], hidden, &action);
        }
    }

    /// A bound separates the same rows on both sides of the mask if it is the first value of a bucket.
    fn require_edges(
        &mut self,
        scope: usize,
        call: &Called,
        name: &str,
        index: usize,
        arguments: &[Meaning],
    ) -> Option<Meaning> {
        let ((hidden, grain), Meaning::Given(bounds)) = (bucket(&arguments[index])?, &arguments[1 - index])
        else {
            return None;
        };
        let column = catalog::base_type(call.arguments[index].type_().oid);
        // `x > c` is `x >= c + 1`, where values are whole.
        let nexts: &[bool] = match (name, index) {
            ("=" | "<>", _) => &[false, true],
            (">=" | "<", 0) | ("<=" | ">", 1) => &[false],
            _ => &[true],
        };
        let mut edges = Vec::new();
        for &bound in bounds.iter() {
            let (bound, is_whole) = comparable(bound, column, grain)?;
            if nexts.contains(&true) && !is_whole {
                return None;
            }
            edges.push(bound);
        }
        let action = self.placed(scope, &format!("operator {name} with a bound inside a bucket, on"));
        for &next in nexts {
            self.verdict.check(Test::IsEdge { spec: grain.spec.clone(), next }, &edges, hidden, &action);
        }
        Some(Meaning::Real)
    }

    pub fn cast_bucket(
        &mut self,
        scope: usize,
        hidden: &Rc<Hidden>,
        grain: &Grain,
        from: Type,
        to: Type,
    ) -> Option<Meaning> {
        let (old, new) = (catalog::base_type(from.oid), catalog::base_type(to.oid));
        if ![old, new].iter().all(|type_| [DATEOID, TIMESTAMPOID, TIMESTAMPTZOID].contains(type_)) {
            let (old, new) = (Family::of(old), Family::of(new));
            let is_wider = keeps_value(old, new) || (old, new) == (Family::Float4, Family::Float8);
            return is_wider.then(|| Meaning::Hidden(Rc::clone(hidden)));
        }
        self.require_session_zone(scope, hidden, grain);
        if new == DATEOID && lies_within(grain.unit.as_ref()?, "day") {
            return Some(Meaning::Real);
        }
        Some(in_local_time(hidden, grain))
    }
}

/// The bound as a value that the mask can round, and whether it and the column both have only whole values.
fn comparable(bound: Expr, column: Oid, grain: &Grain) -> Option<(Expr, bool)> {
    let own = catalog::base_type(bound.type_().oid);
    let (family, bounds) = (Family::of(column), Family::of(catalog::element_type(own).unwrap_or(own)));
    match family {
        _ if family.is_integer() && bounds.is_integer() => Some((bound, true)),
        Family::Date if bounds == Family::Date => Some((bound, true)),
        Family::Date | Family::Timestamp => {
            let type_ = if grain.zone.is_some() { TIMESTAMPTZOID } else { TIMESTAMPOID };
            Some((operand::cast(bound, type_)?, false))
        }
        Family::Float4 | Family::Float8 if matches!(bounds, Family::Float4 | Family::Float8) => {
            Some((bound, false))
        }
        Family::Numeric | Family::Money | Family::Time if bounds == family => Some((bound, false)),
        _ => None,
    }
}
