//! The words of a finding. They quote no constant of the query's, which may be personal.

use super::verdict::Finding;
use crate::error::Error;
use crate::mask::{Effect, Grain, HashedAs, JsonPlace, TokenKind};

/// How an action begins if a view's definition takes it.
pub const IN_VIEW: &str = "in view ";
const AVOID_VIEW: &str = "The view's own definition does this, so query its tables instead.";
const OTHERWISE: &str =
    "If the question needs more, use visible columns or tell the user that this data is hidden.";

impl Finding {
    pub fn to_error(&self) -> Error {
        match self {
            Finding::Misleading { action, column, effect } => {
                let (mask, mut advice) = explain(effect);
                if action.starts_with(IN_VIEW) {
                    advice = format!("{AVOID_VIEW} As for the column: {advice}");
                }
                let message =
                    format!("{action} {column} gives a misleading answer: the column is masked with {mask}");
                Error::refused("misleading", message, format!("{advice} {OTHERWISE}"))
            }
            Finding::TokenOrder { column } => Error::refused(
                "token_order",
                format!("{column} is masked with tokens, so its order is stable but arbitrary"),
                "Use it for paging, and do not present it as alphabetical, first or last.",
            ),
            Finding::TooComplex => Error::refused(
                "misleading",
                "this query is too complex to tell whether its masked columns give a misleading answer",
                "Split it into simpler queries.",
            ),
        }
    }
}

/// How the column is masked, and what can be asked of it.
fn explain(effect: &Effect) -> (String, String) {
    const SELECT: &str = "You can only select it: do not filter, join, group, sort or compute on it.";
    const SELECT_OR_COUNT: &str = "You can only select it, count() it and test it with IS NULL.";
    let (mask, advice) = match effect {
        Effect::Null => ("null, so it is NULL in every row", SELECT),
        Effect::Redact { keep_null: false } => {
            ("redact, so every row holds the same placeholder, NULLs too", SELECT)
        }
        Effect::Redact { keep_null: true } => {
            ("redact, so every value but NULL is the same placeholder", SELECT_OR_COUNT)
        }
        Effect::Partial => ("partial, so most of its characters are replaced", SELECT_OR_COUNT),
        Effect::Scrub => ("scrub, so parts of its text are replaced", SELECT_OR_COUNT),
        Effect::Function => ("function, so it holds an administrator's substitute for each value", SELECT),
        Effect::Tokens(kind) => return explain_tokens(kind),
        Effect::Bucket(grain) => return explain_bucket(grain),
        Effect::Json(spec) => {
            let (kept, tokenised) = JsonPlace::root(spec).listed_paths();
            let advice = format!(
                "You can select it, and use -> and ->> on its kept paths ({kept}) and, as tokens, on its tokenised ones ({tokenised})."
            );
            return ("json, so all but some of its paths are dropped".into(), advice);
        }
    };
    (mask.into(), advice.into())
}

fn explain_tokens(kind: &TokenKind) -> (String, String) {
    let mask = match kind.hashed_as {
        _ if kind.is_email => {
            format!("email, so the part before the @ is a token ({}_ and 16 hex digits)", kind.prefix)
        }
        HashedAs::Text | HashedAs::Citext => {
            format!("token, so each value is replaced by {}_ and 16 hex digits", kind.prefix)
        }
        _ => "token, so each value is replaced by an unrelated one".into(),
    };
    let mut advice = String::from(
        "You can select it, count it, GROUP BY it, test it with IS NULL, join it to a column with the same tokens, \
         and compare it by = or IN with a token from an earlier result",
    );
    advice += if kind.search.is_some() {
        " or with a whole real value, written as a constant or parameter. For that, put no function or cast around \
         the column, and for an array write value = ANY (column)."
    } else {
        "."
    };
    if kind.is_email {
        advice += " Its domain is real: use split_part(column, '@', 2) or LIKE '%@domain'.";
    }
    (mask, advice)
}

fn explain_bucket(grain: &Grain) -> (String, String) {
    let Some(unit) = &grain.unit else {
        let width = grain.width.as_deref().unwrap_or_default();
        return (
            format!("bucket, so each value is rounded down to a multiple of {width}"),
            format!(
                "You can select it, GROUP BY it, count it, and compare it by >= or < with a multiple of {width}."
            ),
        );
    };
    let mask = format!("bucket, so each value is rounded down to its {unit}");
    if !grain.has_edges {
        return (mask, "You can only select it, GROUP BY it, count it and test it with IS NULL.".into());
    }
    let mut advice = format!(
        "You can select it, GROUP BY it, count it, use date_trunc or extract by {unit} or a larger unit, and compare \
         it by >= or < with the start of a {unit}."
    );
    if let Some(zone) = &grain.zone {
        advice += &format!(" It is rounded in time zone {zone}, so write column AT TIME ZONE '{zone}'.");
    }
    (mask, advice)
}
