//! The review of an agent's own statement: rules, risk and custom rules. It begins before the planner
//! with the statement's shape, and ends after it, when the estimates are known.

use super::report::Report;
use super::stamp::PlanStamp;
use super::{frames, trust};
use crate::analysis::risk::Risk;
use crate::analysis::shape::{Finding, Shape};
use crate::analysis::survey::Survey;
use crate::audit;
use crate::error::Result;
use crate::guard::review;
use crate::pg::message;
use crate::pg::plan::Plan;
use crate::policy::{Agent, Policy};
use std::cell::RefCell;
use std::rc::Rc;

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
        if !settings.custom_rules.is_empty() {
            let facts = self.facts(plan, stamp, &findings, &risk, agent);
            for rule in &settings.custom_rules {
                let function = review::find_custom(rule)?;
                trust::as_administrators_code(trust::runner_of(function), || {
                    review::check_custom(function, rule, &facts)
                })?;
            }
        }
        if self.report.is_none() {
            for finding in warnings {
                message::warn(&finding.to_error());
                audit::note_warning(frames::statement().as_deref(), finding.rule);
            }
        }
        Ok(())
    }

    /// The argument of a custom rule, as JSON.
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
            "role": agent.role, "policy": agent.policy.name, "sql": self.sql, "context": audit::context(),
            "tables": lists.tables, "columns": lists.columns, "masked_columns": lists.masked_columns,
            "joins": self.shape.joins, "has_limit": self.shape.has_limit, "has_where": self.shape.has_where,
            "findings": findings.iter().map(|finding| finding.rule).collect::<Vec<_>>(),
            "estimated_rows": rows, "estimated_cost": cost, "risk_score": risk.score, "risk_level": risk.level,
        });
        facts.to_string()
    }
}
