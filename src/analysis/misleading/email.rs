//! The ways to ask about the domain of an address, which mask `email` leaves real.

use super::checks::Test;
use super::meaning::{Hidden, Meaning, Shape};
use super::walk::Walk;
use crate::pg::expr::Expr;
use crate::pg::form::{Called, Form};
use crate::pg::operand::Operand;
use crate::pg::value::Value;
use std::rc::Rc;

/// The ways to write "all up to the @".
const LOCAL_PARTS: [&str; 6] = [".*@", "^.*@", ".+@", "^.+@", "^[^@]*@", "^[^@]+@"];

impl Walk<'_> {
    /// Whether the call looks only at the domain of a column under `email`. If so, it has been judged.
    pub fn takes_domain(&mut self, scope: usize, call: &Called) -> bool {
        let [subject, first, rest @ ..] = &call.arguments[..] else { return false };
        let Some(address) = self.address(scope, *subject) else { return false };
        let is_text = |expr: &Expr, wanted: &[&str]| {
            expr.text_constant().is_some_and(|text| wanted.contains(&text.as_str()))
        };
        let is_regex = match (call.name().as_str(), rest) {
            ("split_part", [field]) => {
                return is_text(first, &["@"]) && matches!(field.integer(), Some(2 | -1));
            }
            ("regexp_replace", [with]) => return is_text(first, &LOCAL_PARTS) && is_text(with, &[""]),
            ("substring" | "substr", []) if begins_at_sign(*first, *subject) => return true,
            ("~~" | "~~*" | "!~~" | "!~~*", []) => false,
            (
                "~" | "~*" | "!~" | "!~*" | "substring" | "regexp_like" | "regexp_match" | "regexp_substr",
                [],
            ) => true,
            _ => return false,
        };
        let Meaning::Given(patterns) = self.meaning(scope, *first) else { return false };
        let action = self.placed(scope, "a pattern that looks before the @ of");
        for &pattern in patterns.iter() {
            self.verdict.check(Test::MatchesDomain { is_regex }, Operand::of(pattern), &address, &action);
        }
        true
    }

    /// The masked address that an expression is, perhaps in another case or trimmed.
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

pub fn matches_domain(pattern: Value, is_regex: bool) -> bool {
    if !pattern.family().is_text() {
        return false;
    }
    let pattern = pattern.text();
    if is_regex {
        let rest = pattern.strip_prefix(b".*").unwrap_or(&pattern);
        return rest.strip_prefix(b"@").is_some_and(stays_after_sign);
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
