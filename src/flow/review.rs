//! The review of an agent's own statement: rules, risk and custom rules. It begins before the planner
//! with the statement's shape, and ends after it, when the estimates are known. Warnings and custom rules are due
//! at each execution, so what they need is kept in the plan.

use super::report::Report;
use super::stamp::PlanStamp;
use super::trust;
use crate::analysis::risk::Risk;
use crate::analysis::shape::{Finding, RULES, Shape};
use crate::analysis::survey::Survey;
use crate::audit::{self, Statement};
use crate::error::{Error, Result};
use crate::guard::review;
use crate::pg::message;
use crate::pg::plan::Plan;
use crate::policy::{Agent, Policy};
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::rc::Rc;

/// The tag of the plan's notes that hold `Due`.
const DUE: u8 = 9;

#[derive(Serialize, Deserialize)]
struct Due {
    /// Each rule, message and fix.
    warnings: Vec<(String, String, String)>,
    /// The argument of a custom rule as JSON, less what the session can change. `None` if there is no such rule.
    facts: Option<String>,
}

pub struct Review {
    shape: Shape,
    sql: String,
    /// The report to fill in, if the statement is only being validated.
    report: Option<Rc<RefCell<Report>>>,
}

impl Review {
    /// `None` if neither a setting nor `validate` wants a review. A driver's look at the catalogs is not `by_agent`.
    pub fn begin(
        survey: &Survey,
        source: &[u8],
        stamp: &PlanStamp,
        by_agent: bool,
        report: Option<Rc<RefCell<Report>>>,
        policy: &Policy,
    ) -> Result<Option<Review>> {
        if report.is_none() && !(by_agent && policy.settings.reviews_statements()) {
            return Ok(None);
        }
        let shape = if by_agent { Shape::of(survey, source)? } else { Shape::default() };
        if let Some(report) = &report {
            report.borrow_mut().add_query(&shape, &stamp.reads, &policy.settings);
        }
        let sql = audit::excerpt(source, survey.scopes[0].query.span(), true);
        Ok(Some(Review { shape, sql, report }))
    }

    pub fn check_joins(&self, policy: &Policy) -> Result<()> {
        review::check_joins(&self.shape, &policy.settings)
    }

    pub fn note_rewritten(&self, survey: &Survey, policy: &Policy) -> Result<()> {
        match &self.report {
            Some(report) => Report::add_rewritten(report, survey, policy),
            None => Ok(()),
        }
    }

    pub fn finish(&self, plan: Plan, stamp: &PlanStamp, agent: &Agent) -> Result<()> {
        let (settings, (rows, cost)) = (&agent.policy.settings, plan.estimate());
        if stamp.catalog_only {
            if let Some(report) = &self.report {
                report.borrow_mut().estimated_rows = Some(rows);
            }
            return Ok(());
        }
        let findings = self.shape.findings_at(cost);
        let risk = Risk::of(&self.shape, rows, cost);
        if let Some(report) = &self.report {
            report.borrow_mut().add_plan(&findings, &risk, rows, settings);
            if plan.writes() {
                report.borrow_mut().add_changes(rows, settings);
            }
        }

        let warnings = review::check_findings(&findings, &risk, settings)?;
        let facts =
            (!settings.custom_rules.is_empty()).then(|| self.facts(plan, stamp, &findings, &risk, agent));
        if self.report.is_some() {
            return facts.map_or(Ok(()), |facts| run_custom_rules(&facts, agent));
        }
        if facts.is_some() || !warnings.is_empty() {
            let words =
                |finding: &Finding| (finding.rule.into(), finding.message.clone(), finding.fix.into());
            plan.keep(DUE, &Due { warnings: warnings.into_iter().map(words).collect(), facts });
        }
        Ok(())
    }

    fn facts(
        &self,
        plan: Plan,
        stamp: &PlanStamp,
        findings: &[Finding],
        risk: &Risk,
        agent: &Agent,
    ) -> String {
        let (lists, (rows, cost)) = (audit::Lists::of(&stamp.reads), plan.estimate());
        let facts = serde_json::json!({
            "policy": agent.policy.name, "sql": self.sql,
            "tables": lists.tables, "columns": lists.columns, "masked_columns": lists.masked_columns,
            "joins": self.shape.joins, "has_limit": self.shape.has_limit, "has_where": self.shape.has_where,
            "findings": findings.iter().map(|finding| finding.rule).collect::<Vec<_>>(),
            "estimated_rows": rows, "estimated_cost": cost, "risk_score": risk.score, "risk_level": risk.level,
        });
        facts.to_string()
    }
}

/// Runs the custom rules and gives the warnings of a plan that is about to start.
pub fn before_start(plan: Plan, agent: &Agent, statement: Option<&Statement>) -> Result<()> {
    let due = agent.policy.settings.reviews_statements().then(|| plan.kept::<Due>(DUE));
    let Some(Due { warnings, facts }) = due.flatten() else { return Ok(()) };
    if let Some(facts) = facts {
        run_custom_rules(&facts, agent)?;
    }
    for (rule, message, fix) in warnings {
        let rule = RULES.into_iter().find(|&known| known == rule).expect("a finding's rule");
        message::warn(&Error::refused(rule, message, fix));
        audit::note_warning(statement, rule);
    }
    Ok(())
}

fn run_custom_rules(facts: &str, agent: &Agent) -> Result<()> {
    let mut facts: serde_json::Value = serde_json::from_str(facts).expect("`facts` wrote it");
    facts["role"] = agent.role.as_str().into();
    facts["context"] = audit::context().into();
    let facts = facts.to_string();
    for rule in &agent.policy.settings.custom_rules {
        let function = review::find_custom(rule)?;
        trust::as_administrators_code(trust::runner_of(function), || {
            review::check_custom(function, rule, &facts)
        })?;
    }
    Ok(())
}
