//! Setting `misleading`. A query is judged once, before it is rewritten, and the verdict is kept in its plan.
//! Each execution completes the verdict with its parameters, and then refuses or warns.
//!
//! A function's query is judged by itself. What its caller needs of its result comes down the frames.

use super::frames::{self, Activity, Frame, Writing};
use super::report::Report;
use super::stamp::PlanStamp;
use crate::analysis::lineage::Read;
use crate::analysis::misleading::{self, Body, Demand, Finding, Need, Search, Verdict};
use crate::analysis::survey::Survey;
use crate::audit::{self, Statement};
use crate::error::Result;
use crate::guard::function::{self, Safety};
use crate::guard::quota::{self, Unit};
use crate::mask::Mask;
use crate::pg::executor::{Destination, Portal};
use crate::pg::expr::Kind;
use crate::pg::parameters::Parameters;
use crate::pg::plan::Plan;
use crate::pg::plpgsql::{CallSite, Receiver};
use crate::pg::{Local, Oid, catalog, message, process};
use crate::policy::{Agent, FunctionRule, Misleading, Policy};
use std::cell::RefCell;
use std::rc::Rc;

/// The tag of the plan's notes that hold the verdict.
const VERDICT: u8 = 8;
const MOST_WARNINGS: usize = 20;

/// What the client's statement has warned of. A function can run its query for each row.
static WARNED: Local<RefCell<Vec<Finding>>> = Local::ref_cell(Vec::new());

/// The users' functions that a running query calls, and what it needs of their results.
pub struct Calls {
    functions: Vec<u32>,
    demands: Vec<Demand>,
}

/// `compared` is what the query's clauses draw on.
pub fn judge(
    survey: &Survey,
    stamp: &PlanStamp,
    compared: &[Read],
    is_own: bool,
    policy: &Policy,
) -> (Verdict, Vec<Search>) {
    let body_of = |oid| body_of(oid, policy);
    let filling = super::temp_tables::filling();
    let is_answer = is_own && filling.is_none();
    let only_selects = || {
        let mut targets = survey.scopes[0].query.targets();
        is_answer
            && survey.scopes.len() == 1
            && !compared.iter().any(Read::has_placeholders)
            && targets.all(|target| matches!(target.expr.kind(), Kind::Var(_)))
    };
    // A function may search with its arguments, and `validate` takes a whole query as text.
    let (mut calls_users, mut takes_text) = (false, false);
    for call in survey.calls.iter().filter(|call| !catalog::is_builtin(call.function)) {
        let safety = function::info(call.function, policy).safety;
        calls_users |= safety == Safety::User;
        takes_text |= matches!(safety, Safety::User | Safety::ForAgents);
    }
    let is_plain = !calls_users && (!stamp.reads.iter().any(Read::has_placeholders) || only_selects());
    let (mut verdict, searches) = if is_plain || stamp.trusted || stamp.catalog_only {
        Default::default()
    } else {
        misleading::judge(survey, !is_answer, &body_of)
    };
    if let Some(filling) = filling {
        filling.placeholders.replace(verdict.keep_result());
    }
    // A temporary table's column has no mask of its own, and may keep a searchable column's tokens.
    let is_searchable =
        |read: &Read| read.has_placeholders() && read.mask().map_or(!read.masked, Mask::is_searchable);
    let misuses_searchable = verdict.may_mislead() && stamp.reads.iter().any(is_searchable);
    verdict.may_quote_search =
        policy.has_searchable_column && (takes_text || misuses_searchable || !searches.is_empty());
    (verdict, searches)
}

/// Whether the statement's text or parameters may hold a real value of a searchable column.
pub fn may_quote_search(portal: Portal, agent: &Agent) -> bool {
    agent.policy.has_searchable_column && portal.plan().is_none_or(|plan| read(plan).may_quote_search)
}

fn body_of(oid: Oid, policy: &Policy) -> Body {
    let info = function::info(oid, policy);
    match info.safety {
        _ if policy.has(oid, FunctionRule::Trust) => Body::Trusted,
        Safety::User => {
            let returns_query = |function: catalog::Function| function.returns_set || !function.is_plpgsql();
            Body::User { is_query: info.runs_queries && catalog::function(oid).is_some_and(returns_query) }
        }
        _ => Body::Known,
    }
}

pub fn write(verdict: &Verdict, plan: Plan) {
    if !verdict.is_empty() {
        plan.keep(VERDICT, verdict);
    }
}

fn read(plan: Plan) -> Verdict {
    plan.kept(VERDICT).unwrap_or_default()
}

/// Tells the functions that the top frame's query calls what it needs of them.
pub fn announce_calls(verdict: &Verdict, parameters: Parameters) {
    if verdict.called.is_empty() {
        return;
    }
    let mut demands = verdict.demands.clone();
    demands.iter_mut().for_each(|demand| demand.bind(parameters));
    let calls = Rc::new(Calls { functions: verdict.called.clone(), demands });
    frames::change_top(|frame| frame.calls = Some(calls));
}

/// A plan that is about to start.
pub struct Start<'a> {
    pub parameters: Parameters,
    pub explain_only: bool,
    /// It is the client's own, and not a function's.
    pub is_own: bool,
    /// The report to fill in, if it is only being validated.
    pub report: Option<&'a RefCell<Report>>,
}

/// Refuses or warns before a plan starts, and counts its searches.
pub fn before_start(plan: Plan, start: Start, agent: &Agent, statement: Option<&Statement>) -> Result<()> {
    if start.is_own {
        WARNED.borrow_mut().clear();
    }
    let (mut verdict, settings) = (read(plan), &agent.policy.settings);
    if verdict.is_empty() {
        return Ok(());
    }
    let searches = verdict.run_checks(start.parameters)?;
    match start.report {
        Some(report) => report.borrow_mut().add_misleading(&verdict.findings, setting(agent)),
        None => refuse_or_warn(&verdict.findings, setting(agent), statement)?,
    }
    if !start.explain_only {
        quota::take_many(agent, Unit::Searches, searches, settings.max_searches_per_hour)?;
        frames::change_top(|frame| frame.may_search = true);
    }
    Ok(())
}

/// Judges what becomes of the result, if a function runs the plan.
pub fn before_run(
    plan: Plan,
    parameters: Parameters,
    destination: Destination,
    agent: &Agent,
    statement: Option<&Statement>,
) -> Result<()> {
    frames::change_top(|frame| frame.may_search = true);
    let mut verdict = read(plan);
    if let Some(caller) = Caller::find().filter(|_| frames::trust().is_none()) {
        verdict.forget_findings();
        caller.use_result(&mut verdict, destination);
        verdict.run_checks(parameters)?;
        refuse_or_warn(&verdict.findings, setting(agent), statement)?;
    }
    announce_calls(&verdict, parameters);
    Ok(())
}

/// The function that runs the top frame's query.
struct Caller {
    /// `None` if the planner is folding a call, which gives it no frame.
    function: Option<(Oid, CallSite)>,
    /// What the query that called the function needs. `None` if it was called from other code.
    calls: Option<Rc<Calls>>,
}

impl Caller {
    fn find() -> Option<Caller> {
        frames::with_all(|frames| {
            let mut below = frames.iter().rev().skip(1).filter(|frame| {
                matches!(
                    frame.activity,
                    Activity::Function { .. } | Activity::Planning(_) | Activity::Executing
                )
            });
            let nearest = below.next()?;
            Some(match nearest.activity {
                Activity::Function { function, site, .. } => Caller {
                    function: Some((function, site)),
                    calls: below.next().and_then(|query| query.calls.clone()),
                },
                _ => Caller { function: None, calls: None },
            })
        })
    }

    fn use_result(&self, verdict: &mut Verdict, destination: Destination) {
        let calls = self
            .calls
            .as_ref()
            .zip(self.function)
            .filter(|(calls, (oid, _))| calls.functions.contains(&oid.to_u32()));
        if !verdict.has_hidden_result() && calls.is_none_or(|(calls, _)| calls.demands.is_empty()) {
            return;
        }
        let receiver = match self.function {
            Some((oid, site)) if catalog::function(oid).is_some_and(|function| function.is_plpgsql()) => {
                site.receiver()
            }
            _ if destination == Destination::None => Receiver::Nothing,
            _ => Receiver::Result,
        };
        let name = || self.function.map_or_else(|| "a function".into(), |(oid, _)| catalog::signature(oid));
        match (receiver, calls) {
            (Receiver::Nothing, _) => {}
            (Receiver::Result, Some((calls, (oid, _)))) => {
                for demand in calls.demands.iter().filter(|demand| demand.function == oid.to_u32()) {
                    verdict.meet(demand);
                }
            }
            // A worker's plan has no notes. Its leader would not have started it if the query had needs.
            (Receiver::Result, None) if process::is_parallel_worker() => {}
            (Receiver::Result, None) => {
                verdict.require_of_result(&Need::Value, &format!("computing with what {} returns of", name()))
            }
            (Receiver::Variables, _) => verdict.require_of_result(
                &Need::Value,
                &format!("the code of {}, which fills a variable from", name()),
            ),
        }
    }
}

/// Whether the query must run without parallel workers, whose functions would not hear of its needs.
pub fn needs_leader(verdict: &Verdict, policy: &Policy) -> bool {
    let runs_queries = |demand: &Demand| function::info(demand.function.into(), policy).runs_queries;
    policy.settings.misleading == Misleading::Refuse && verdict.demands.iter().any(runs_queries)
}

/// A wrong answer can be asked for again, and a wrong write stays.
fn setting(agent: &Agent) -> Misleading {
    if frames::writing() == Writing::No { agent.policy.settings.misleading } else { Misleading::Refuse }
}

fn refuse_or_warn(findings: &[Finding], setting: Misleading, statement: Option<&Statement>) -> Result<()> {
    if let Some(finding) =
        findings.iter().find(|finding| setting == Misleading::Refuse && finding.is_misleading())
    {
        return Err(finding.to_error());
    }
    for finding in findings.iter().filter(|_| setting != Misleading::Allow) {
        if WARNED.borrow().len() >= MOST_WARNINGS || WARNED.borrow().contains(finding) {
            continue;
        }
        let warning = finding.to_error();
        message::warn(&warning);
        // The audit has room for one rule, and a wrong answer matters more than an order.
        if finding.is_misleading() || !WARNED.borrow().iter().any(Finding::is_misleading) {
            audit::note_warning(statement, warning.rule);
        }
        WARNED.borrow_mut().push(finding.clone());
    }
    Ok(())
}

/// Whether a real value may be turned into its token now. The planner and EXPLAIN would do it without counting.
/// A cursor that is rewound computes its index keys again, in no frame of its own.
pub fn may_search() -> bool {
    process::is_parallel_worker()
        || frames::with_all(|frames| {
            let is_query =
                |frame: &&Frame| matches!(frame.activity, Activity::Planning(_) | Activity::Executing);
            frames.iter().rfind(is_query).is_none_or(|frame| frame.may_search)
        })
}
