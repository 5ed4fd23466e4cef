//! A record's statement text and context.

use super::{Failure, tokens};
use crate::lexer::{self, TokenKind};
use crate::pg::executor::Portal;
use crate::pg::guc::{Check, Checked};
use crate::pg::plan::Span;
use crate::pg::process::{self, Timestamp};
use crate::pg::{Local, text};
use crate::policy::Agent;
use serde_json::{Map, Value};
use std::cell::Cell;

pub const LONGEST_STATEMENT: usize = 64 << 10;
const LONGEST_CONTEXT: usize = 8 << 10;

static CONTEXT: Local<Checked> = Checked::new();

struct IsContext;

impl Check for IsContext {
    fn check(value: &str) -> Result<(), String> {
        match value.len() {
            0 => Ok(()),
            1..=LONGEST_CONTEXT => crate::json::parse_object(value)
                .map(drop)
                .map_err(|error| format!("agentmask.context must be a JSON object: {error}")),
            _ => Err(format!("agentmask.context must be at most {LONGEST_CONTEXT} bytes long")),
        }
    }
}

pub fn define_settings() {
    CONTEXT.define::<IsContext>(
        c"agentmask.context",
        c"A JSON object that is copied into this session's audit rows.",
    );
}

/// At most `limit` bytes, and a mark if there were more.
pub fn cut(bytes: &[u8], limit: usize) -> String {
    if bytes.len() <= limit {
        return text::from_server(bytes).into_owned();
    }
    let kept = text::from_server(&bytes[..limit]);
    format!("{} /* cut at {limit} bytes */", kept.trim_end_matches(char::REPLACEMENT_CHARACTER))
}

/// One statement of a string, with the comments around it.
pub fn slice(source: &[u8], span: Span) -> &[u8] {
    let end = span.end.unwrap_or(source.len()).min(source.len());
    let start = span.start.min(end);
    // PostgreSQL 18 leaves a statement's leading comment out of its span.
    let start = match source[..start].trim_ascii_end() {
        [] | [.., b';'] => start,
        _ => lexer::statements(source, process::backslash_escapes())
            .find(|found| found.end > start)
            .map_or(0, |found| found.start.min(start)),
    };
    let statement = source[start..end].trim_ascii();
    statement.strip_suffix(b";").unwrap_or(statement)
}

/// An administrator who is still under SET ROLE may pass these functions a key or a real value. An identity
/// token is as secret.
pub fn has_secret(statement: &[u8]) -> bool {
    let is_in_name = |(at, _): (usize, &u8)| {
        let around = |before: usize, word: &[u8]| {
            statement.get(at.wrapping_sub(before)..).is_some_and(|rest| {
                rest.get(..word.len()).is_some_and(|found| found.eq_ignore_ascii_case(word))
            })
        };
        around(3, b"set_key") || around(5, b"token_for")
    };
    statement.iter().enumerate().filter(|&(_, &byte)| byte == b'_').any(is_in_name)
        || tokens::names_identity(statement)
        || tokens::holds_token(statement)
}

pub fn stored_form(statement: &[u8], literals: bool) -> String {
    match literals && !has_secret(statement) {
        true => cut(statement, LONGEST_STATEMENT),
        false => cut(
            &lexer::without_literals(
                &tokens::without_tokens(statement),
                process::backslash_escapes(),
                LONGEST_STATEMENT,
            ),
            LONGEST_STATEMENT,
        ),
    }
}

pub fn excerpt(source: &[u8], span: Span, literals: bool) -> String {
    stored_form(slice(source, span), literals)
}

/// jsonb cannot hold U+0000, nor every number.
pub fn storable(value: Value) -> Value {
    let clean = |string: String| if string.contains('\0') { string.replace('\0', "?") } else { string };
    match value {
        Value::String(string) => clean(string).into(),
        Value::Number(number) if !fits_numeric(number.as_str()) => number.to_string().into(),
        Value::Array(items) => items.into_iter().map(storable).collect(),
        Value::Object(members) => {
            members.into_iter().map(|(key, value)| (clean(key), storable(value))).collect()
        }
        other => other,
    }
}

fn fits_numeric(number: &str) -> bool {
    const DIGITS: usize = 1000;
    let exponent = number.split_once(['e', 'E']).map_or(Ok(0), |(_, exponent)| exponent.parse::<isize>());
    number.len() <= DIGITS && exponent.is_ok_and(|exponent| exponent.unsigned_abs() <= DIGITS)
}

/// The value of `agentmask.context`.
pub fn context() -> Option<Value> {
    Some(CONTEXT.get())
        .filter(|json| !json.is_empty())
        .and_then(|json| crate::json::parse(&json).ok())
        .map(tokens::json_without_tokens)
        .map(storable)
}

/// The statement's sqlcommenter tags, and over them `agentmask.context`.
pub fn context_of(statement: &[u8]) -> Map<String, Value> {
    let mut merged = Map::new();
    if statement.starts_with(b"/*") || statement.ends_with(b"*/") {
        let comments = lexer::tokens(statement, process::backslash_escapes())
            .filter(|(kind, _)| *kind == TokenKind::Comment);
        let mut room = LONGEST_CONTEXT;
        for (_, comment) in comments {
            let Some(tags) =
                statement[comment.clone()].strip_prefix(b"/*").and_then(|body| body.strip_suffix(b"*/"))
            else {
                continue;
            };
            if let Some(left) = room.checked_sub(comment.len()) {
                room = left;
                merged.extend(tags.split(|&byte| byte == b',').filter_map(tag));
            }
        }
    }
    if let Some(Value::Object(set)) = context() {
        merged.extend(set);
    }
    merged
}

/// `key='value'`, both percent-encoded.
fn tag(pair: &[u8]) -> Option<(String, Value)> {
    let decode = |encoded: &[u8]| {
        text::from_server(&percent_encoding::percent_decode(encoded).collect::<Vec<u8>>()).replace("\\'", "'")
    };
    let (key, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
    let value = value[1..].trim_ascii().strip_prefix(b"'")?.strip_suffix(b"'")?;
    Some((decode(key.trim_ascii()), decode(value).into()))
}

/// The message in which a statement last started, and how much of its text that has used up.
static PROGRESS: Local<Cell<(Timestamp, usize)>> = Local::cell((0, 0));

pub fn note_progress(portal: Portal) {
    let (source, span) = portal.source();
    PROGRESS.set((process::message_start(), span.end.unwrap_or(source.len())));
}

pub type Described = (String, Map<String, Value>);

pub fn describe(statement: &[u8], literals: bool) -> Described {
    (stored_form(statement, literals), context_of(statement))
}

/// What is left of the client's message after the statements that have started, and whether any has.
fn unstarted() -> Option<(&'static [u8], bool)> {
    let message = process::message_text()?;
    match PROGRESS.get() {
        (start, used) if start == process::message_start() => Some((message.get(used..)?, true)),
        _ => Some((message, false)),
    }
}

fn first_of(text: &[u8]) -> Option<&[u8]> {
    Some(&text[lexer::statements(text, process::backslash_escapes()).next()?])
}

/// The statement that has no portal yet. Until the planner gives its `span`, it could be any that
/// has not started, as Bind may name one that a PREPARE in the middle of a string made.
pub fn early_text(span: Option<Span>, agent: &Agent) -> Option<Described> {
    let statement = match span {
        Some(span) => slice(process::message_text()?, span),
        None => {
            let (rest, _) = unstarted().filter(|(rest, _)| first_of(rest).is_some())?;
            slice(rest.strip_prefix(b";").unwrap_or(rest), Span::default())
        }
    };
    Some(describe(statement, agent.policy.audits_literals(true)))
}

/// The statement that failed before it could start. `None` if there was no such statement.
/// `span` is as for `early_text`.
pub fn failed_text(failure: &Failure, span: Option<Span>, agent: &Agent) -> Option<Described> {
    if process::message_text().is_none() {
        return (!failure.ends_session)
            .then(|| ("(a protocol message without valid SQL)".into(), context_of(b"")));
    }
    if span.is_some() {
        return early_text(span, agent);
    }
    let (rest, some_started) = unstarted()?;
    // The parser reads the whole string before anything runs, and can fail anywhere in it.
    let first =
        lexer::statements(rest, process::backslash_escapes()).next().map_or(rest, |first| &rest[..first.end]);
    let elsewhere = match failure.position {
        Some(position) => position > text::from_server(first).chars().count() + 1,
        None => failure.sqlstate.starts_with("22"),
    };
    let statement = match first_of(rest) {
        next if some_started => next?,
        next => next.filter(|_| !elsewhere).unwrap_or(rest),
    };
    Some(describe(slice(statement, Span::default()), agent.policy.audits_literals(true)))
}
