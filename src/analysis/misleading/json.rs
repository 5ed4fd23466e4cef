//! Paths into a document under mask `json`, or into one that the query built from a row.

use super::checks::Test;
use super::meaning::{Hidden, Meaning, Shape};
use super::verdict::Need;
use super::walk::Walk;
use crate::mask::{Fate, JsonPlace, TokenKind};
use crate::pg::boundary::check_for_interrupts;
use crate::pg::expr::Expr;
use crate::pg::form::Called;
use crate::pg::parameters::Parameters;
use crate::pg::value::Value;

impl Walk<'_> {
    /// `None` if the call does not look into such a document.
    pub fn json_call(
        &mut self,
        scope: usize,
        call: &Called,
        name: &str,
        arguments: &[Meaning],
    ) -> Option<Meaning> {
        let document = arguments[0].hidden().filter(|_| call.takes_json(0))?;
        let stem = name.strip_prefix("jsonb_").or_else(|| name.strip_prefix("json_")).unwrap_or(name);
        if let ("->" | "->>" | "#>" | "#>>" | "extract_path" | "extract_path_text", [whole, key]) =
            (stem, arguments)
        {
            let as_text = stem.ends_with(">>") || stem.ends_with("_text");
            return Some(self.json_member(scope, whole, key, call.arguments[1], as_text));
        }
        let Shape::Json(place) = &document.shape else { return None };
        let has_elements =
            matches!(place.element().fate(), Fate::Tokenised | Fate::Partial) && !place.is_root();
        let test = match (stem, arguments.len()) {
            ("array_elements" | "array_elements_text", 1) => {
                return Some(self.json_value(scope, document, place.element(), stem.ends_with("_text")));
            }
            ("array_length", 1) if has_elements => return Some(Meaning::Real),
            ("?" | "?|" | "?&", 2) => Test::KeepsKey(place.clone()),
            ("@>", 2) => Test::KeepsDocument(place.clone()),
            _ => return None,
        };
        let Meaning::Given(operands) = &arguments[1] else { return None };
        let action = self.placed(scope, &format!("operator {name} with a path that is not kept, on"));
        self.verdict.check(test, operands, document, &action);
        Some(Meaning::Real)
    }

    /// What a key, an index or an array of them leads to.
    pub fn json_member(
        &mut self,
        scope: usize,
        whole: &Meaning,
        key: &Meaning,
        key_expr: Expr,
        as_text: bool,
    ) -> Meaning {
        self.require(scope, key, Need::Value, "a JSON key that comes from");
        let Meaning::Hidden(document) = whole else { return Meaning::Real };
        let operand = key.is_given_by(key_expr).then(|| self.verdict.operands(&[key_expr]).pop()).flatten();
        match (&document.shape, operand) {
            (Shape::Json(place), Some(operand)) if operand.has_parameters() => {
                let action = self.placed(scope, "a parameter that names a path that is not kept, on");
                let test = if key_expr.is_array() { Test::KeepsPath } else { Test::KeepsValue };
                self.verdict.check(test(place.clone()), &[key_expr], document, &action);
                return Meaning::Real;
            }
            (Shape::Json(place), Some(operand)) => {
                let end =
                    operand.try_values(Parameters::NONE, |keys| follow(place, keys, key_expr.is_array()));
                return end.map_or(Meaning::Real, |end| self.json_value(scope, document, end, as_text));
            }
            (Shape::Row(fields), _) => {
                let name = key_expr.text_constant();
                match fields
                    .iter()
                    .rfind(|field| Some(&field.name) == name.as_ref())
                    .map(|field| &field.hidden)
                {
                    Some(None) => return Meaning::Real,
                    Some(Some(field)) => return member_of_row(field, as_text).into(),
                    None => {}
                }
            }
            _ => {}
        }
        self.require(scope, whole, Need::Value, "a path into");
        Meaning::Real
    }

    fn json_value(&mut self, scope: usize, document: &Hidden, place: JsonPlace, as_text: bool) -> Meaning {
        match place.fate() {
            Fate::Kept => Meaning::Real,
            Fate::Dropped => {
                let action = self.placed(scope, "a path that is dropped from");
                self.verdict.fail(document, &action);
                Meaning::Real
            }
            Fate::Tokenised => {
                let shape = if as_text { Shape::Token(place.token_kind()) } else { Shape::Json(place) };
                Hidden { keeps_groups: true, ..document.with_shape(shape) }.into()
            }
            Fate::Partial => {
                document.with_shape(if as_text { Shape::Other } else { Shape::Json(place) }).into()
            }
        }
    }
}

/// A member of an object that the query built. Nothing in it can be searched, since it has lost its type.
fn member_of_row(member: &Hidden, as_text: bool) -> Hidden {
    match (&member.shape, as_text) {
        (Shape::Token(kind), true) => {
            member.with_shape(Shape::Token(TokenKind { search: None, ..kind.clone() }))
        }
        (Shape::Row(_) | Shape::Json(_), false) => member.clone(),
        _ => member.unshaped(),
    }
}

fn follow(start: &JsonPlace, keys: &[Value], in_path: bool) -> JsonPlace {
    keys.iter().fold(start.clone(), |place, &key| {
        check_for_interrupts();
        step(&place, key, in_path)
    })
}

/// In a path that is an array of text, a number means an element.
fn step(place: &JsonPlace, key: Value, in_path: bool) -> JsonPlace {
    if !key.family().is_text() {
        return place.element();
    }
    let key = String::from_utf8_lossy(&key.text()).into_owned();
    if in_path && key.parse::<i32>().is_ok() { place.element() } else { place.member(&key) }
}

pub fn keeps_key(place: &JsonPlace, key: Value) -> bool {
    // In an array, `?` looks for a string among the elements, which may be tokens.
    place.fate() == Fate::Partial && step(place, key, false).fate() != Fate::Dropped
}

pub fn keeps_value(place: &JsonPlace, key: Value) -> bool {
    step(place, key, false).fate() == Fate::Kept
}

pub fn keeps_path(place: &JsonPlace, keys: &[Value]) -> bool {
    follow(place, keys, true).fate() == Fate::Kept
}

pub fn keeps_document(place: &JsonPlace, document: Value) -> bool {
    // The parser limits the depth, and with it this recursion.
    fn keeps(place: &JsonPlace, value: &serde_json::Value) -> bool {
        match (place.fate(), value) {
            (Fate::Kept, _) => true,
            (Fate::Partial, serde_json::Value::Object(members)) => {
                members.iter().all(|(key, member)| keeps(&place.member(key), member))
            }
            (Fate::Partial, serde_json::Value::Array(elements)) => {
                elements.iter().all(|element| keeps(&place.element(), element))
            }
            _ => false,
        }
    }
    document.family().is_json()
        && serde_json::from_slice(&document.text()).is_ok_and(|value| keeps(place, &value))
}
