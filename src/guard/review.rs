//! Settings that judge a statement by its shape and estimates, before it runs.

use crate::analysis::risk::Risk;
use crate::analysis::shape::{Finding, Shape};
use crate::error::{Error, Result};
use crate::pg::boundary::catch;
use crate::pg::{Oid, catalog, forward};
use crate::policy::{self, Action, Settings};

pub fn check_joins(shape: &Shape, settings: &Settings) -> Result<()> {
    match settings.max_joins {
        Some(limit) if shape.joins > limit => Err(Error::limit(
            "max_joins",
            format!("the query has {} joins, and the limit is {limit}", shape.joins),
            "Join fewer tables, or split the question into several queries.",
        )),
        _ => Ok(()),
    }
}

pub fn check_cost(cost: f64, settings: &Settings) -> Result<()> {
    match settings.max_cost {
        Some(limit) if cost > limit => Err(Error::limit(
            "max_cost",
            format!("the query's estimated cost is {cost:.2}, and the limit is {limit}"),
            "Filter on an indexed, visible column, or add LIMIT. EXPLAIN shows where the cost is.",
        )),
        _ => Ok(()),
    }
}

/// Refuses, or returns the findings to warn of.
pub fn check_findings<'a>(
    findings: &'a [Finding],
    risk: &Risk,
    settings: &Settings,
) -> Result<Vec<&'a Finding>> {
    let under = |action| findings.iter().filter(move |finding| settings.action(finding.rule) == action);
    if let Some(finding) = under(Action::Refuse).next() {
        return Err(finding.to_error());
    }
    if settings.refuse_risk_at.is_some_and(|level| risk.level >= level) {
        let factors: Vec<&str> = risk.factors.iter().map(|factor| factor.factor).collect();
        return Err(Error::refused(
            "refuse_risk_at",
            format!(
                "the query's risk score is {} ({}): {}",
                risk.score,
                format!("{:?}", risk.level).to_lowercase(),
                if factors.is_empty() {
                    "this policy refuses every level".into()
                } else {
                    factors.join(", ")
                }
            ),
            "agentmask.validate() explains each factor; remove the largest.",
        ));
    }
    Ok(under(Action::Warn).collect())
}

fn broken(signature: &str, how: &str) -> Error {
    Error::refused(
        "custom_rules",
        format!("custom rule {signature} {how}, so the query is refused"),
        "Tell an administrator.",
    )
}

pub fn find_custom(signature: &str) -> Result<Oid> {
    let fits = |&oid: &_| {
        catalog::function(oid).is_some_and(|rule| {
            rule.arguments == [pgrx::pg_sys::JSONBOID]
                && rule.result == pgrx::pg_sys::TEXTOID
                && !rule.returns_set
        })
    };
    policy::find_function(signature).filter(fits).ok_or_else(|| broken(signature, "does not exist"))
}

/// Runs a rule that `find_custom` found. The caller has made it trusted.
pub fn check_custom(rule: Oid, signature: &str, facts: &str) -> Result<()> {
    match catch(|| forward::json_to_text(rule, facts)) {
        Ok(None) => Ok(()),
        Ok(Some(reason)) => Err(Error::refused(
            "custom_rules",
            reason,
            format!("Change the query so that it meets rule {signature}."),
        )
        .verbatim()),
        Err(caught) if caught.code == Error::CANCELED => Err(Error::canceled()),
        // Its message may quote real values.
        Err(caught) => Err(broken(signature, &format!("failed with SQLSTATE {}", caught.code))),
    }
}
