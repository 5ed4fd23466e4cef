//! The ways to ask about the domain of an address, which mask `email` leaves real.

use super::checks::Test;
use super::meaning::{Hidden, Meaning, Shape};
use super::verdict::Need;
use super::walk::Walk;
use crate::pg::expr::Expr;
use crate::pg::form::{Called, Form};
use crate::pg::value::Value;
use serde::{Deserialize, Serialize};
use std::rc::Rc;

/// The ways to write "all up to the @".
const LOCAL_PARTS: [&str; 6] = [".*@", "^.*@", ".+@", "^.+@", "^[^@]*@", "^[^@]+@"];

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Pattern {
    Like,
    /// A regular expression that is only tested.
    Regex,
    /// One that gives the text of its group, or without a group, all that it matches.
    GivesGroup,
    /// One that gives all that it matches.
    GivesMatch,
}

impl Walk<'_> {
    /// Whether the call looks only at the domain of a column under `email`. If so, it has been judged.
    pub fn takes_domain(&mut self, scope: usize, call: &Called) -> bool {
        let [subject, first, rest @ ..] = &call.arguments[..] else { return false };
        let Some(address) = self.address(scope, *subject) else { return false };
        let is_text = |expr: &Expr, wanted: &[&str]| {
            expr.text_constant().is_some_and(|text| wanted.contains(&text.as_str()))
        };
        let pattern = match (call.name().as_str(), rest) {
            ("split_part", [field]) => {
                return is_text(first, &["@"]) && matches!(field.integer(), Some(2 | -1));
            }
            ("regexp_replace", [with]) => return is_text(first, &LOCAL_PARTS) && is_text(with, &[""]),
            ("substring" | "substr", []) if begins_at_sign(*first, *subject) => return true,
            ("~~" | "~~*" | "!~~" | "!~~*", []) => Pattern::Like,
            ("~" | "~*" | "!~" | "!~*" | "regexp_like", []) => Pattern::Regex,
            ("substring" | "regexp_match", []) => Pattern::GivesGroup,
            ("regexp_substr", []) => Pattern::GivesMatch,
            _ => return false,
        };
        match self.meaning(scope, *first) {
            Meaning::Given(patterns) => {
                let action = self.placed(scope, "a pattern that looks before the @ of");
                self.verdict.check(Test::MatchesDomain(pattern), &patterns, &address, &action);
            }
            Meaning::Null => {}
            other => {
                self.require(
                    scope,
                    &Meaning::Hidden(address),
                    Need::Value,
                    "a pattern that is no constant, on",
                );
                self.require(scope, &other, Need::Value, "a pattern that comes from");
            }
        }
        true
    }

    /// The masked address that an expression is, perhaps in another case, trimmed, or with a constant for NULL.
    fn address(&mut self, scope: usize, expr: Expr) -> Option<Rc<Hidden>> {
        let column = without_folding(expr);
        if !matches!(column.form(), Form::Var(_)) {
            return None;
        }
        let hidden = Rc::clone(self.meaning(scope, column).hidden()?);
        matches!(&hidden.shape, Shape::Token(kind) if kind.is_email).then_some(hidden)
    }
}

fn without_folding(mut expr: Expr) -> Expr {
    loop {
        expr = match expr.bare().form() {
            Form::Call(call)
                if call.arguments.len() == 1
                    && call.stands_alone()
                    && matches!(call.name().as_str(), "lower" | "upper" | "btrim" | "text") =>
            {
                call.arguments[0]
            }
            Form::Coalesce(inputs) if inputs[1..].iter().all(|input| input.text_constant().is_some()) => {
                inputs[0]
            }
            _ => return expr.bare(),
        };
    }
}

/// Whether `start` is the position of the @ in `subject`, or the one after it.
fn begins_at_sign(start: Expr, subject: Expr) -> bool {
    let Form::Call(mut call) = start.form() else { return false };
    if let ("+", &[position, one]) = (call.name().as_str(), &call.arguments[..]) {
        let (Form::Call(inner), Some(1)) = (position.form(), one.integer()) else { return false };
        call = inner;
    }
    let (true, &[text, sign]) = (call.stands_alone(), &call.arguments[..]) else { return false };
    matches!(call.name().as_str(), "position" | "strpos")
        && without_folding(text).same_as(without_folding(subject))
        && sign.text_constant().is_some_and(|sign| sign == "@")
}

pub fn matches_domain(pattern: Value, kind: Pattern) -> bool {
    if !pattern.family().is_text() {
        return false;
    }
    let pattern = pattern.text();
    if kind != Pattern::Like {
        let gives_no_local_part = |rest: &&[u8]| match kind {
            Pattern::GivesGroup => rest.starts_with(b"(") && !rest.starts_with(b"(?"),
            _ => kind == Pattern::Regex,
        };
        let after_local_part = LOCAL_PARTS.iter().find_map(|start| pattern.strip_prefix(start.as_bytes()));
        let rest = pattern.strip_prefix(b"@").or(after_local_part.filter(gives_no_local_part));
        return rest.is_some_and(stays_after_sign);
    }
    // A fixed ending cannot reach past the @.
    let is_ending = |rest: &[u8]| !rest.iter().any(|byte| b"%_@\\".contains(byte));
    pattern.strip_prefix(b"%").is_some_and(|rest| rest.starts_with(b"@") || is_ending(rest))
}

/// Whether the rest of a regular expression cannot match without the @ that it follows.
fn stays_after_sign(rest: &[u8]) -> bool {
    let (mut depth, mut is_escaped) = (0, false);
    for &byte in rest {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'(' => depth += 1,
            b')' => depth -= 1,
            b'|' if depth <= 0 => return false,
            _ => {}
        }
    }
    !rest.first().is_some_and(|byte| b"?*{".contains(byte))
}
