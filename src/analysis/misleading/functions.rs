//! The calls that leave a masked value usable. Any other needs the real value of each argument.

use super::checks::{Check, Test};
use super::expression::{are_given, collected};
use super::meaning::{Field, Hidden, Meaning, Shape};
use super::verdict::Need;
use super::walk::{Body, Search, Walk};
use crate::analysis::survey::Origin;
use crate::mask::TokenKind;
use crate::pg::form::Called;
use crate::pg::operand;

impl Walk<'_> {
    pub fn call(&mut self, scope: usize, call: &Called) -> Meaning {
        let body = (self.body_of)(call.function);
        let is_known = body == Body::Known && !call.names_arguments;
        if is_known && self.takes_domain(scope, call) {
            return Meaning::Real;
        }
        let arguments = self.meanings(scope, &call.arguments);
        if call.reads_rows {
            self.visit_aggregate(scope, call, &arguments);
        }
        if arguments.iter().any(|argument| argument.hidden().is_some()) {
            let name = call.name();
            let known = is_known.then(|| self.known_call(scope, call, &name, &arguments));
            if let Some(meaning) = known.flatten() {
                return meaning;
            }
            let action =
                if call.operator.is_some() { format!("operator {name} on") } else { format!("{name}() of") };
            for argument in &arguments {
                self.require(scope, argument, Need::Value, &action);
            }
        }
        match (body, &arguments[..]) {
            (Body::User { is_query }, _) => {
                let oid = call.function.to_u32();
                if !self.verdict.called.contains(&oid) {
                    self.verdict.called.push(oid);
                }
                Hidden::of_function(oid, None, is_query).into()
            }
            _ if are_given(&arguments, &call.arguments) && call.stands_alone() => {
                Meaning::Given([call.expr].into())
            }
            (Body::Known, [given @ Meaning::Given(_)]) if call.is_cast() => {
                self.cast(scope, given.clone(), call.arguments[0], call.expr)
            }
            (Body::Known, [given @ Meaning::Given(_)]) if call.name() == "unnest" => given.clone(),
            _ => Meaning::Real,
        }
    }

    fn visit_aggregate(&mut self, scope: usize, call: &Called, arguments: &[Meaning]) {
        if let Some(filter) = call.filter {
            let condition = self.meaning(scope, filter);
            self.require(scope, &condition, Need::Value, "a condition on");
        }
        for &key in &call.order {
            let meaning = self.meaning(scope, key);
            // Rows that tie on a bucket may come in any order, unless the bucket is all that is collected.
            let chooses_rows = !call.arguments.iter().any(|argument| argument.same_as(key));
            self.require(scope, &meaning, Need::Order { chooses_rows }, "an aggregate's ORDER BY");
        }
        for argument in arguments.iter().filter(|argument| call.distinct && argument.hidden().is_some()) {
            match call.name().as_str() {
                "count" => self.require(scope, argument, Need::Identity, "count(DISTINCT) of"),
                _ => self.require(scope, argument, Need::Groups, "DISTINCT on"),
            }
        }
    }

    /// `None` if the function is none of those that can work on a placeholder.
    fn known_call(
        &mut self,
        scope: usize,
        call: &Called,
        name: &str,
        arguments: &[Meaning],
    ) -> Option<Meaning> {
        let special = self.bucket_call(scope, call, name, arguments);
        if let Some(meaning) = special.or_else(|| self.json_call(scope, call, name, arguments)) {
            return Some(meaning);
        }
        if call.tests_equality() {
            let other = if call.over_array {
                self.element(scope, &arguments[1], "= ANY of")
            } else {
                arguments[1].clone()
            };
            self.compare(scope, call, [&arguments[0], &other]);
            return Some(Meaning::Real);
        }
        let action = format!("{name}() of");
        Some(match (name, arguments) {
            (_, [only]) if call.is_cast() || name == "date" => {
                self.cast(scope, only.clone(), call.arguments[0], call.expr)
            }
            // A row counts as long as it is there, whatever its columns hold.
            ("count", [Meaning::Hidden(row)]) if matches!(row.shape, Shape::Row(_)) => Meaning::Real,
            ("count" | "num_nulls" | "num_nonnulls", all) => {
                all.iter().for_each(|argument| self.require(scope, argument, Need::Nulls, &action));
                Meaning::Real
            }
            ("pg_typeof" | "pg_collation_for", _) => Meaning::Real,
            (
                "first_value" | "last_value" | "nth_value" | "any_value" | "lag" | "lead",
                [value, rest @ ..],
            ) => {
                if let Some(offset) = rest.first() {
                    self.require(scope, offset, Need::Value, &action);
                }
                Meaning::either(&[value.clone(), rest.get(1).cloned().unwrap_or(Meaning::Null)])
            }
            ("lower" | "upper" | "btrim" | "ltrim" | "rtrim", [Meaning::Hidden(token)]) => {
                folded(token, name)?
            }
            _ => self
                .array_call(scope, call, name, arguments)
                .or_else(|| self.text_call(scope, call, name, arguments))
                .or_else(|| document_call(call, name, arguments))?,
        })
    }

    /// Judges `=` and its kin. A real value may stand opposite a searchable column.
    fn compare(&mut self, scope: usize, call: &Called, sides: [&Meaning; 2]) {
        let action = self.placed(scope, "a comparison with");
        let is_searched = (0..2).any(|index| self.search(scope, call, index, sides[index], sides[1 - index]));
        if !is_searched {
            self.verdict.compare(sides[0], sides[1], &action);
        }
    }

    /// The argument must not depend on a setting, or it could be a token when it is counted and real afterwards.
    fn search(
        &mut self,
        scope: usize,
        call: &Called,
        index: usize,
        given: &Meaning,
        other: &Meaning,
    ) -> bool {
        let Meaning::Hidden(hidden) = other else { return false };
        let token = if let Shape::Array(element) = &hidden.shape { element } else { hidden };
        let (Shape::Token(kind), argument) = (&token.shape, call.arguments[index]) else { return false };
        let is_searchable = kind.search.is_some() && kind.has_own_form() && !token.has_default;
        if !(is_searchable
            && given.is_given_by(argument)
            && argument.is_immutable()
            && call.can_isolate(index))
        {
            return false;
        }
        // A comparison that ignores case would match real values that have other tokens.
        let is_exact =
            token.keeps_groups && (kind.fold || operand::compares_bytes(argument.type_().collation));
        let Some(otherwise) = token.finding("a search of").filter(|_| is_exact) else { return false };
        if self.searched.contains(&call.expr) {
            return true;
        }
        // A view's constants are its author's, and no guess of the agent's.
        if self.survey.scopes[scope].origin == Origin::Statement {
            let (test, operands) = (Test::IsToken(kind.clone()), self.verdict.operands(&[argument]));
            if operands.is_empty() {
                return false;
            }
            self.verdict.checks.push(Check { test, operands, otherwise, is_counted: true });
        }
        self.searched.insert(call.expr);
        self.searches.push(Search { operator: call.expr, index, argument, kind: kind.clone() });
        true
    }

    fn array_call(
        &mut self,
        scope: usize,
        call: &Called,
        name: &str,
        arguments: &[Meaning],
    ) -> Option<Meaning> {
        let is_array =
            |meaning: &Meaning| meaning.hidden().is_none_or(|hidden| matches!(hidden.shape, Shape::Array(_)));
        let is_real = |meaning: &Meaning| meaning.hidden().is_none();
        let action = format!("{name}() of");
        Some(match (name, arguments) {
            ("array_agg", [element]) if call.takes_array(0) => element.clone(),
            ("array_agg", [element]) => Meaning::array_of(element),
            ("unnest", [array]) if is_array(array) => self.element(scope, array, &action),
            (
                "cardinality"
                | "array_length"
                | "array_lower"
                | "array_upper"
                | "array_ndims"
                | "array_dims"
                | "generate_subscripts",
                [array, rest @ ..],
            ) if is_array(array) && rest.iter().all(is_real) => Meaning::Real,
            ("array_remove", [array, Meaning::Null]) if is_array(array) => {
                let element = self.element(scope, array, &action);
                self.require(scope, &element, Need::Nulls, &action);
                array.clone()
            }
            ("@>" | "<@" | "&&", [left, right])
                if call.takes_array(0) && is_array(left) && is_array(right) =>
            {
                self.compare(scope, call, [left, right]);
                Meaning::Real
            }
            ("array_position" | "array_positions", [array, value]) if is_array(array) => {
                let element = self.element(scope, array, &action);
                self.compare(scope, call, [&element, value]);
                Meaning::Real
            }
            ("||" | "array_cat" | "array_append" | "array_prepend", [_, _]) if call.expr.is_array() => {
                let mut elements = Vec::new();
                for (index, part) in arguments.iter().enumerate() {
                    elements.push(if call.takes_array(index) {
                        self.element(scope, part, &action)
                    } else {
                        part.clone()
                    });
                }
                Meaning::array_of(&Meaning::either(&elements))
            }
            _ => return None,
        })
    }

    fn text_call(
        &mut self,
        scope: usize,
        call: &Called,
        name: &str,
        arguments: &[Meaning],
    ) -> Option<Meaning> {
        let joins_text = matches!(name, "concat" | "concat_ws" | "format" | "string_agg" | "array_to_string")
            || matches!(name, "quote_literal" | "quote_nullable" | "quote_ident")
            || (name == "||" && call.gives().is_text());
        if !joins_text {
            return None;
        }
        for argument in arguments {
            self.require(scope, argument, Need::Text, "a text that is made from");
        }
        // Without a constant between them, 'ab' and 'c' make the same text as 'a' and 'bc', and their tokens do not.
        let separates = |part: &Meaning| match part {
            Meaning::Hidden(hidden) => hidden.shape == Shape::Text { is_separated: true },
            other => matches!(other, Meaning::Given(_)),
        };
        let is_separated = arguments.iter().any(separates);
        let parts: Vec<_> = arguments.iter().filter_map(Meaning::hidden).collect();
        let mut text = Hidden::holding(Shape::Text { is_separated }, parts.iter().copied());
        text.keeps_null = parts.iter().all(|part| part.keeps_null);
        text.keeps_groups &= is_separated && !call.reads_rows;
        Some(text.into())
    }
}

/// Under option `fold`, a token already stands for the trimmed value in lower case.
fn folded(token: &Hidden, function: &str) -> Option<Meaning> {
    let Shape::Token(kind @ TokenKind { fold: true, .. }) = &token.shape else { return None };
    let prefix = match function {
        "lower" => kind.prefix.to_lowercase(),
        // The digits change too, which a prefix that no mask can have tells apart.
        "upper" => format!("{} in upper case", kind.prefix.to_uppercase()),
        _ => return Some(token.clone().into()),
    };
    Some(token.with_shape(Shape::Token(TokenKind { prefix, search: None, ..kind.clone() })).into())
}

/// The functions that collect values into JSON.
fn document_call(call: &Called, name: &str, arguments: &[Meaning]) -> Option<Meaning> {
    let stem = name.strip_prefix("jsonb_").or_else(|| name.strip_prefix("json_")).unwrap_or(name);
    Some(match (stem, arguments) {
        ("to_json" | "to_jsonb" | "row_to_json" | "array_to_json", [Meaning::Hidden(value), ..]) => {
            match value.shape {
                Shape::Row(_) | Shape::Json(_) => arguments[0].clone(),
                _ => value.unshaped().into(),
            }
        }
        ("build_object", pairs) if stem != name => {
            let keys = call.arguments.iter().step_by(2).map(|key| key.text_constant());
            match keys.collect::<Option<Vec<String>>>() {
                Some(keys) => {
                    let values = pairs.iter().skip(1).step_by(2);
                    Meaning::row_of(
                        keys.into_iter().zip(values).map(|(key, value)| Field::new(key, value)).collect(),
                    )
                }
                None => collected(arguments),
            }
        }
        ("object_agg", [key, _]) if stem != name && key.hidden().is_none_or(|key| key.keeps_groups) => {
            collected(arguments)
        }
        ("agg" | "agg_strict" | "build_array", _) if stem != name => collected(arguments),
        ("pretty" | "strip_nulls", [Meaning::Hidden(value), ..]) if stem != name => value.unshaped().into(),
        ("||" | "-", [_, other]) if call.gives().is_json() && (name == "||" || other.hidden().is_none()) => {
            let mut whole = Hidden::clone(collected(arguments).hidden()?);
            whole.keeps_null = arguments.iter().filter_map(Meaning::hidden).all(|part| part.keeps_null);
            whole.into()
        }
        _ => return None,
    })
}
