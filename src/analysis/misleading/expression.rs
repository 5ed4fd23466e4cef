//! The meaning of each kind of expression other than a call.

use super::meaning::{Field, Hidden, Meaning, Shape};
use super::verdict::{Finding, Need};
use super::walk::Walk;
use crate::mask::{HashedAs, TokenKind};
use crate::pg::boundary::{check_for_interrupts, stack_is_too_deep};
use crate::pg::build::Type;
use crate::pg::expr::Expr;
use crate::pg::form::{Form, Sublink};
use crate::pg::query::Query;
use crate::pg::value::Family;
use crate::pg::{catalog, operand};
use std::rc::Rc;

impl Walk<'_> {
    /// The walk recurses, and gives up where the stack would overflow.
    pub fn is_too_deep(&mut self) -> bool {
        check_for_interrupts();
        let is_too_deep = stack_is_too_deep();
        if is_too_deep {
            self.verdict.add(Finding::TooComplex);
        }
        is_too_deep
    }

    pub fn meanings(&mut self, scope: usize, all: &[Expr]) -> Vec<Meaning> {
        all.iter().map(|&expr| self.meaning(scope, expr)).collect()
    }

    /// Also judges the uses inside the expression.
    pub fn meaning(&mut self, scope: usize, expr: Expr) -> Meaning {
        if self.is_too_deep() {
            return Meaning::Real;
        }
        match expr.form() {
            Form::Var(var) => match self.survey.resolve(scope, var) {
                Some((home, index)) => self.input(home, index, var.column()),
                None => Meaning::Real,
            },
            Form::Given if expr.is_null() => Meaning::Null,
            Form::Given => Meaning::Given([expr].into()),
            Form::SubqueryColumn(number) => match self.sublinks.last() {
                Some(&body) => self.output(body, number),
                None => Meaning::Real,
            },
            Form::CaseSubject => self.case_subjects.last().cloned().unwrap_or(Meaning::Real),
            Form::Cast(input) => {
                let meaning = self.meaning(scope, input);
                self.cast(scope, meaning, input, expr)
            }
            Form::Call(call) => self.call(scope, &call),
            Form::NullIf(call) => {
                let both = self.meanings(scope, &call.arguments);
                if are_given(&both, &call.arguments) && call.stands_alone() {
                    return Meaning::Given([expr].into());
                }
                let action = self.placed(scope, "NULLIF with");
                self.verdict.compare(&both[0], &both[1], &action);
                if both[0].hidden().is_some() { both[0].clone() } else { Meaning::Real }
            }
            Form::NullTest(input) => {
                let meaning = self.meaning(scope, input);
                self.require(scope, &meaning, Need::Nulls, "a test for NULL of");
                Meaning::Real
            }
            Form::Case { subject, conditions, results } => self.case(scope, subject, &conditions, &results),
            Form::Coalesce(inputs) => {
                let all = self.meanings(scope, &inputs);
                if are_given(&all, &inputs) {
                    return Meaning::Given([expr].into());
                }
                for tested in &all[..all.len() - 1] {
                    self.require(scope, tested, Need::Nulls, "COALESCE of");
                }
                Meaning::either(&all)
            }
            Form::Array(elements) => self.array(scope, expr, &elements),
            Form::Row(fields) => {
                let all = self.meanings(scope, &fields);
                Meaning::row_of(
                    all.iter()
                        .zip(1..)
                        .map(|(field, number)| Field::new(format!("f{number}"), field))
                        .collect(),
                )
            }
            Form::Field(row, number) => match self.meaning(scope, row) {
                Meaning::Hidden(row) => field(&row, number).into(),
                _ => Meaning::Real,
            },
            Form::Subscript(container, indexes) => self.subscript(scope, container, &indexes),
            Form::Sublink { kind, body } => self.sublink(scope, kind, body),
            Form::JsonConstructor(inputs) => collected(&self.meanings(scope, &inputs)),
            Form::Grouping => Meaning::Real,
            Form::Other => {
                for input in self.meanings(scope, &expr.children()) {
                    self.require(scope, &input, Need::Value, "computing with");
                }
                Meaning::Real
            }
        }
    }

    fn case(
        &mut self,
        scope: usize,
        subject: Option<Expr>,
        conditions: &[Expr],
        results: &[Expr],
    ) -> Meaning {
        let subject = subject.map_or(Meaning::Real, |subject| self.meaning(scope, subject));
        self.case_subjects.push(subject);
        for condition in self.meanings(scope, conditions) {
            self.require(scope, &condition, Need::Value, "a condition on");
        }
        self.case_subjects.pop();
        match Meaning::either(&self.meanings(scope, results)) {
            // Which of the constants it is depends on the row, but each can be tested beforehand.
            meaning @ (Meaning::Hidden(_) | Meaning::Given(_)) => meaning,
            _ => Meaning::Real,
        }
    }

    fn array(&mut self, scope: usize, array: Expr, elements: &[Expr]) -> Meaning {
        let all = self.meanings(scope, elements);
        if are_given(&all, elements) {
            return Meaning::Given([array].into());
        }
        match Meaning::either(&all) {
            Meaning::Hidden(inner) if elements[0].is_array() => Meaning::Hidden(inner),
            Meaning::Null => Meaning::Real,
            element => Meaning::array_of(&element),
        }
    }

    fn subscript(&mut self, scope: usize, container: Expr, indexes: &[Expr]) -> Meaning {
        let (mut whole, keys) = (self.meaning(scope, container), self.meanings(scope, indexes));
        if Family::of(container.type_().oid).is_json() {
            for (key, &expr) in keys.iter().zip(indexes) {
                whole = self.json_member(scope, &whole, key, expr, false);
            }
            return whole;
        }
        for key in &keys {
            self.require(scope, key, Need::Value, "a subscript that comes from");
        }
        self.element(scope, &whole, "a subscript of")
    }

    /// Any one element of an array.
    pub fn element(&mut self, scope: usize, array: &Meaning, action: &str) -> Meaning {
        match array {
            Meaning::Hidden(hidden) => match &hidden.shape {
                Shape::Array(element) => Meaning::Hidden(Rc::clone(element)),
                _ => {
                    self.require(scope, array, Need::Value, action);
                    Meaning::Real
                }
            },
            other => other.clone(),
        }
    }

    fn sublink(&mut self, scope: usize, kind: Sublink, body: Query) -> Meaning {
        let Some(body) = self.survey.scope_of(body) else { return Meaning::Real };
        self.visit(body, matches!(kind, Sublink::Value));
        match kind {
            Sublink::Exists => Meaning::Real,
            Sublink::Value => self.output(body, 1),
            Sublink::Array => Meaning::array_of(&self.output(body, 1)),
            Sublink::Test(test) => {
                self.sublinks.push(body);
                self.meaning(scope, test);
                self.sublinks.pop();
                Meaning::Real
            }
        }
    }

    /// The meaning of `result`, which is `input` as another type or under another collation.
    pub fn cast(&mut self, scope: usize, meaning: Meaning, input: Expr, result: Expr) -> Meaning {
        let (from, to) = (input.type_(), result.type_());
        match &meaning {
            Meaning::Hidden(hidden) => match self.cast_hidden(scope, hidden, from, to) {
                Some(cast) => cast,
                None => {
                    self.require(scope, &meaning, Need::Value, "a cast of");
                    Meaning::Real
                }
            },
            Meaning::Given(_) if meaning.is_given_by(input) => Meaning::Given([result].into()),
            Meaning::Given(_) if !keeps_value(Family::of(from.oid), Family::of(to.oid)) => Meaning::Real,
            _ => meaning,
        }
    }

    fn cast_hidden(&mut self, scope: usize, hidden: &Rc<Hidden>, from: Type, to: Type) -> Option<Meaning> {
        let (old, new) = (Family::of(from.oid), Family::of(to.oid));
        let is_same = catalog::base_type(from.oid) == catalog::base_type(to.oid);
        let elements = catalog::element_type(from.oid).zip(catalog::element_type(to.oid));
        Some(match (&hidden.shape, elements) {
            // The cast cuts or rounds each element.
            (_, Some(_)) if to.modifier >= 0 && to.modifier != from.modifier => return None,
            (Shape::Token(kind), _) => cast_token(hidden, kind, from, to)?.into(),
            _ if is_same => Meaning::Hidden(Rc::clone(hidden)),
            (Shape::Array(element), Some((old, new))) => {
                let (from, to) = (Type { oid: old, ..from }, Type { oid: new, ..to });
                Meaning::array_of(&self.cast_hidden(scope, element, from, to)?)
            }
            (Shape::Bucket(grain), _) if !new.is_text() => {
                self.cast_bucket(scope, hidden, grain, from, to)?
            }
            (Shape::Returned { .. }, _) if new.is_text() || keeps_value(old, new) => {
                Meaning::Hidden(Rc::clone(hidden))
            }
            _ if keeps_value(old, new) && !(old.is_text() && new == Family::Citext) => {
                Meaning::Hidden(Rc::clone(hidden))
            }
            _ if new.is_text() || (old == Family::Other && new == Family::Other) => hidden.unshaped().into(),
            _ => return None,
        })
    }
}

/// Whether every input is a constant or a parameter, or is computed from those where it stands.
pub fn are_given(meanings: &[Meaning], inputs: &[Expr]) -> bool {
    meanings.iter().zip(inputs).all(|(meaning, &input)| meaning.is_given_by(input) || input.is_null())
}

/// A document or a text that holds these values, and is good only for showing.
pub fn collected(parts: &[Meaning]) -> Meaning {
    let hidden: Vec<_> = parts.iter().filter_map(Meaning::hidden).collect();
    if hidden.is_empty() { Meaning::Real } else { Hidden::holding(Shape::Other, hidden).into() }
}

fn field(row: &Rc<Hidden>, number: i16) -> Option<Rc<Hidden>> {
    match &row.shape {
        Shape::Row(fields) => fields.get(usize::try_from(number).ok()?.checked_sub(1)?)?.hidden.clone(),
        _ => Some(row.part()),
    }
}

/// Whether a cast between these changes no value.
pub fn keeps_value(old: Family, new: Family) -> bool {
    (old.is_text() && new.is_text())
        || (old.is_json() && new.is_json())
        || (old.is_integer() && (new.is_integer() || matches!(new, Family::Numeric | Family::Float8)))
        || (old == new && !matches!(old, Family::Other | Family::Timestamp))
}

fn cast_token(hidden: &Hidden, kind: &TokenKind, from: Type, to: Type) -> Option<Hidden> {
    let (old, new) = (Family::of(from.oid), Family::of(to.oid));
    let fits = new.is_text()
        || old == new
        || match kind.hashed_as {
            HashedAs::Integer { .. } => new.is_integer() || new == Family::Numeric,
            HashedAs::Uuid => new == Family::Uuid,
            _ => false,
        };
    // Under a type or a collation that ignores case, real values would be equal whose tokens differ.
    let compares_alike = (old == Family::Citext) == (new == Family::Citext)
        && (from.collation == to.collation || operand::compares_bytes(to.collation));
    let search = kind.search.clone().filter(|_| keeps_value(old, new));
    fits.then(|| Hidden {
        keeps_groups: hidden.keeps_groups && (kind.fold || compares_alike),
        ..hidden.with_shape(Shape::Token(TokenKind { search, ..kind.clone() }))
    })
}
