//! `agentmask.validate`: takes SQL through the same gates, rewrite and review as a real
//! statement, stops before the first row, and reports instead of raising.

use super::dialect;
use super::risk::Risk;
use super::shape::{Finding, Shape};
use crate::audit::Lists;
use crate::error::{Error, Result};
use crate::flow::frames::{self, Activity};
use crate::pg::boundary::{Caught, attempt};
use crate::pg::parser::Source;
use crate::pg::plan::Span;
use crate::pg::utility::{Kind, Prepared, Statement};
use crate::pg::{Oid, process, text};
use crate::policy::{Action, Policy, Settings};
use crate::rewrite::lineage::Read;
use crate::rewrite::survey::Survey;
use crate::{guard, lexer};
use serde::Serialize;
use serde_json::{Value, json};
use std::cell::RefCell;
use std::rc::Rc;

const LONGEST: usize = 256 << 10;
const DEEPEST: usize = 200;
const MOST_STATEMENTS: usize = 100;

#[derive(Serialize, PartialEq)]
struct Reported {
    rule: String,
    severity: &'static str,
    message: String,
    fix: String,
}

pub struct Report {
    findings: Vec<Reported>,
    risk: Risk,
    reads: Vec<Read>,
    pub estimated_rows: Option<f64>,
    /// For the executor hook, about the query being rehearsed.
    pub would_run: bool,
    rewritten: Vec<String>,
}

impl Report {
    fn add(&mut self, rule: &str, severity: &'static str, message: String, fix: &str) {
        if !self.findings.iter().any(|known| known.rule == rule && known.message == message) {
            self.findings.push(Reported { rule: rule.into(), severity, message, fix: fix.into() });
        }
    }

    /// A finding is an error only once the guard has refused it, which `add_error` hears of.
    fn add_findings(&mut self, findings: &[Finding], settings: &Settings) {
        for finding in findings {
            let severity = match settings.action(finding.rule) {
                Action::Off => "info",
                Action::Warn => "warning",
                Action::Refuse => "error",
            };
            self.add(finding.rule, severity, finding.message.clone(), finding.fix);
        }
    }

    fn add_error(&mut self, error: Caught) {
        let rule = error.rule.as_deref().unwrap_or(match error.code.as_str() {
            "42601" => "syntax",
            "42501" => "privilege",
            "54001" => "too_complex",
            _ => "invalid",
        });
        let fix = if rule == "syntax" {
            "Correct the statement, in PostgreSQL's syntax."
        } else {
            guard::SEE_DESCRIBE
        };
        self.add(rule, "error", error.message, error.hint.as_deref().unwrap_or(fix));
    }

    pub fn add_query(&mut self, shape: &Shape, reads: &[Read], settings: &Settings) {
        self.add_findings(&shape.findings, settings);
        self.add_risk(&Risk::of(shape, 0.0, 0.0));
        self.reads.extend_from_slice(reads);
    }

    pub fn add_plan(&mut self, findings: &[Finding], risk: &Risk, rows: f64, settings: &Settings) {
        self.add_findings(findings, settings);
        self.add_risk(risk);
        self.estimated_rows = Some(rows);
    }

    fn add_risk(&mut self, risk: &Risk) {
        if risk.score >= self.risk.score {
            self.risk = risk.clone();
        }
    }

    /// The text shows the definitions of views, so it is for agents that may read the catalogs.
    pub fn add_rewritten(report: &RefCell<Report>, survey: &Survey, policy: &Policy) -> Result<()> {
        let may_see = policy.settings.catalog || !survey.relations().any(|(.., relation)| relation.is_view());
        if may_see && survey.scopes.iter().all(|scope| scope.query.joins_match_inputs()) {
            let rewritten = attempt(|| Ok(survey.scopes[0].query.deparse()))?;
            report.borrow_mut().rewritten.extend(rewritten);
        }
        Ok(())
    }
}

pub fn validate(sql: &str, policy: &Policy) -> Result<Value> {
    let report = Rc::new(RefCell::new(Report {
        findings: Vec::new(),
        risk: Risk::NONE,
        reads: Vec::new(),
        estimated_rows: None,
        would_run: true,
        rewritten: Vec::new(),
    }));
    let (bytes, backslashes) = (text::to_server(sql), process::backslash_escapes());
    let count = || lexer::statements(&bytes, backslashes).count();
    let too_much = match () {
        () if bytes.len() > LONGEST => {
            Some(("too_large", format!("the text is longer than {LONGEST} bytes")))
        }
        () if count() > MOST_STATEMENTS => {
            Some(("too_large", format!("the text holds more than {MOST_STATEMENTS} statements")))
        }
        () if lexer::depth(&bytes, backslashes) > DEEPEST => {
            Some(("too_complex", format!("parentheses nest more than {DEEPEST} deep")))
        }
        () if count() == 0 => Some(("syntax", "the text holds no statement".into())),
        () => None,
    };
    let examined = too_much.is_none();
    match too_much {
        Some((rule, message)) => {
            report.borrow_mut().add(rule, "error", message, "Send one SELECT of ordinary size.")
        }
        None => examine(sql, &report, policy)?,
    }

    let mut report = report.borrow_mut();
    if examined && count() > 1 && report.findings.iter().all(|finding| finding.rule != "multiple_statements")
    {
        report.add_findings(&[Finding::multiple_statements()], &Settings::default());
    }
    let lists = Lists::of(&report.reads);
    Ok(json!({
        "valid": report.findings.iter().all(|finding| finding.severity != "error"),
        "findings": report.findings,
        "risk_score": report.risk.score,
        "risk_level": report.risk.level,
        "risk_factors": report.risk.factors,
        "tables": lists.tables,
        "masked_columns": lists.masked_columns,
        "estimated_rows": report.estimated_rows.map(|rows| rows as u64),
        "normalized_sql": examined.then(|| text::from_server(&lexer::without_literals(&bytes, backslashes, LONGEST)).into_owned()),
        "rewritten_sql": (!report.rewritten.is_empty()).then(|| report.rewritten.join(";\n")),
    }))
}

fn examine(sql: &str, report: &Rc<RefCell<Report>>, policy: &Policy) -> Result<()> {
    let outcome = attempt(|| {
        let source = Source::new(sql);
        source.parse().into_iter().try_for_each(|(statement, span)| {
            Rehearsal { source, span, report, policy, would_run: true }.statement(statement)
        })
    })?;
    let Err(error) = outcome else { return Ok(()) };
    let foreign = error.rule.is_none() && error.code.starts_with("42");
    report.borrow_mut().add_error(error);
    if let Some((dialect, fixed)) = dialect::translate(sql).filter(|_| foreign)
        && attempt(|| Ok(Source::new(&fixed).parse()))?.is_ok()
    {
        report.borrow_mut().add(
            "dialect",
            "error",
            format!("this is {dialect} syntax, and the server is PostgreSQL"),
            &fixed,
        );
    }
    Ok(())
}

/// One statement on its way to the first row.
#[derive(Clone, Copy)]
struct Rehearsal<'a> {
    source: Source,
    span: Span,
    report: &'a Rc<RefCell<Report>>,
    policy: &'a Policy,
    /// False under an EXPLAIN without ANALYZE.
    would_run: bool,
}

impl Rehearsal<'_> {
    fn statement(self, statement: Statement) -> Result<()> {
        guard::statement::check(statement, self.policy)?;
        match statement.kind() {
            Kind::Query => self.query(statement, Vec::new()),
            Kind::Explain { inner, analyze } => Rehearsal { would_run: analyze, ..self }.statement(inner),
            Kind::Declare { query: inner, .. } | Kind::CopyOut(Some(inner)) => self.statement(inner),
            Kind::CopyOut(None) => self.statement(statement.copy_through_query()),
            // PREPARE plans nothing, and so meets no other gate.
            Kind::Prepare(inner) => {
                self.source.analyse(inner, self.span, &mut statement.declared_types());
                Ok(())
            }
            Kind::Lock { .. } => statement
                .lock_some(|table| {
                    guard::check_relation(&self.policy.relation(table), false, self.policy).map(|()| true)
                })
                .map(drop),
            Kind::Execute { name, .. } => {
                let Some((source, prepared, span, types)) = Prepared::statement(&name) else { return Ok(()) };
                let wrong = || {
                    Error::new(
                        "42601",
                        "syntax",
                        format!("prepared statement \"{name}\" takes {} arguments", types.len()),
                        "Pass that many.",
                    )
                };
                self.query(statement.select_arguments(&types).ok_or_else(wrong)?, Vec::new())?;
                let prepared = if let Kind::Prepare(inner) = prepared.kind() { inner } else { prepared };
                guard::statement::check(prepared, self.policy)?;
                if matches!(prepared.kind(), Kind::Query) {
                    Rehearsal { source, span, ..self }.query(prepared, types)
                } else {
                    Ok(())
                }
            }
            _ => Ok(()),
        }
    }

    fn query(self, statement: Statement, mut types: Vec<Oid>) -> Result<()> {
        self.report.borrow_mut().would_run = self.would_run;
        for query in self.source.analyse(statement, self.span, &mut types) {
            if !query.only_reads() {
                return Err(guard::read_only());
            }
            let depth = frames::push(Activity::Validating(Rc::clone(self.report)));
            self.source.rehearse(self.source.plan(query), &types);
            frames::leave(depth);
        }
        Ok(())
    }
}
