//! Around the planner: the gates, the rewrite, and the review of the finished plan.

use super::calls;
use super::frames::{self, Activity, Depth, Trust};
use super::notes::{self, Notes};
use crate::advise::risk::Risk;
use crate::advise::shape::Shape;
use crate::advise::validate::Report;
use crate::error::Result;
use crate::guard::function::{self, Class};
use crate::guard::{self, review};
use crate::pg::guc::Override;
use crate::pg::plan::Plan;
use crate::pg::query::Query;
use crate::pg::{Oid, build, message, process, text};
use crate::policy::{Access, Agent, FunctionRule, Policy, Relation};
use crate::rewrite::lineage::{self, Read};
use crate::rewrite::output::OutputMasks;
use crate::rewrite::planner::Protected;
use crate::rewrite::redirect::{Purpose, Redirect, redirect};
use crate::rewrite::survey::{Source, Survey, Zone};
use crate::{audit, rewrite};
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Planning {
    pub protected: Protected,
    agent: Rc<Agent>,
    notes: Notes,
    /// What functions read while the planner folded them into constants. The plan holds their
    /// results each time that it runs.
    folded: RefCell<Vec<Read>>,
    /// Every table that the rewrite saw.
    surveyed: Vec<Rc<Relation>>,
    output_masks: Option<OutputMasks>,
    /// For the agent's own statement, when a setting or `validate` wants it reviewed.
    review: Option<Review>,
}

struct Review {
    shape: Shape,
    sql: String,
    report: Option<Rc<RefCell<Report>>>,
}

#[derive(Clone, Copy)]
pub struct Ticket {
    pub depth: Depth,
    pub may_be_parallel: bool,
}

pub fn current() -> Option<Rc<Planning>> {
    frames::top(
        |frame| if let Activity::Planning(planning) = &frame.activity { planning.clone() } else { None },
    )
}

/// For a query that runs while others are being planned.
pub fn note_folded(reads: &[Read]) {
    frames::each(|activity| {
        if let Activity::Planning(Some(planning)) = activity {
            lineage::merge(&mut planning.folded.borrow_mut(), reads);
        }
    });
}

/// `source` is the string that the query was parsed from.
pub fn before(query: Query, source: text::Source) -> Result<Option<Ticket>> {
    let Some(agent) = super::agent() else { return Ok(None) };
    let (policy, trust, report) = (&agent.policy, frames::trust(), frames::report());
    let own = report.is_some() || frames::at_client_level();
    let depth = frames::enter(Activity::Planning(None), &agent);
    frames::change_top(|frame| {
        frame.read_only = Some(Override::read_only());
        frame.span = source.is_clients_message().then(|| query.span());
    });
    agent.check_standing()?;

    // Inside a SECURITY DEFINER function, its owner's privileges apply already.
    let owner = |trust: Trust| trust.owner.filter(|_| process::current_user() == process::roles().set_role);
    let survey = Survey::of(
        query,
        trust.map_or(Zone::Statement, |trust| Zone::Trusted { owner: owner(trust) }),
        policy,
    )?;
    let (notes, compared) = take_notes(&survey, trust, policy);
    if own && report.is_none() {
        // If it gets no further, the audit still says what it reached for.
        audit::note_reads(frames::statement().as_deref(), &notes.reads);
    }
    if !query.only_reads() {
        return Err(guard::read_only());
    }
    let by_agent = own && !notes.catalog_only;
    let mut review = None;
    if report.is_some() || (by_agent && policy.settings.reviews_statements()) {
        let source = source.bytes();
        let shape = if by_agent { Shape::of(&survey, source)? } else { Shape::default() };
        report
            .iter()
            .for_each(|report| report.borrow_mut().add_query(&shape, &notes.reads, &policy.settings));
        review = Some(Review { shape, sql: audit::excerpt(source, query.span(), true), report });
    }
    check(&survey, by_agent, review.as_ref(), policy)?;

    for (zone, source, relation) in survey.relations() {
        let is_condition = zone.is_row_security() || trust.is_some_and(|trust| trust.gated);
        let owner = zone.owner().filter(|_| !(is_condition && agent_may_select(source, relation)));
        owner.into_iter().for_each(|owner| source.entry.check_as(owner));
    }
    redirect_calls(&survey, trust.is_some(), policy)?;
    // EXPLAIN and `validate` show each mask as a call, with its cost, and limits must judge that plan.
    let is_judged = review.is_some() || policy.settings.max_cost.is_some();
    let may_wait = depth.is_outermost() && source.is_clients_message() && !is_judged;
    let output_masks = trust.is_none().then(|| rewrite::mask(&survey, may_wait, policy)).flatten();
    if let Some(report) = review.as_ref().and_then(|review| review.report.as_ref()) {
        Report::add_rewritten(report, &survey, policy)?;
    }
    if is_judged {
        let costs = Override::server_costs();
        frames::change_top(|frame| frame.overrides.extend(costs));
    }
    if !own {
        calls::note_plan(trust);
    }

    let tables = notes.ruled.iter().filter(|relation| !relation.is_view()).cloned().collect();
    let guarding = survey.guarding.clone();
    let protected = Protected { policy: Rc::clone(policy), tables, compared, guarding };
    let surveyed = survey.relations().map(|(.., relation)| Rc::clone(relation)).collect();
    let planning = Rc::new(Planning {
        protected,
        agent: Rc::clone(&agent),
        notes,
        folded: RefCell::default(),
        surveyed,
        output_masks,
        review,
    });
    frames::change_top(|frame| frame.activity = Activity::Planning(Some(planning)));
    // A worker would not know that it is inside trusted code.
    Ok(Some(Ticket { depth, may_be_parallel: trust.is_none() }))
}

/// Whether the agent's own grants cover this read. Row security then needs none of its owner's.
fn agent_may_select(source: &Source, relation: &Relation) -> bool {
    let is_granted = |number: i16| {
        relation.column(number).is_some_and(|column| !column.dropped && !column.is_hidden(true))
    };
    let selected = source.entry.selected_columns();
    relation.access == Access::Granted
        && relation.denied_child.is_none()
        && selected.iter().all(|&number| is_granted(number) || (number == 0 && !source.is_hidden(0)))
        && (1..=relation.columns.len() as i16).any(is_granted)
}

/// Also returns the masked columns that the query compares.
fn take_notes(survey: &Survey, trust: Option<Trust>, policy: &Policy) -> (Notes, Vec<Read>) {
    let mut notes =
        Notes { trusted: trust.is_some(), reads: Vec::with_capacity(lineage::TYPICAL), ..Notes::default() };
    let (mut catalogs, mut others) = (false, false);
    for (zone, _, relation) in survey.relations().filter(|(zone, ..)| !zone.is_row_security()) {
        *(if relation.access == Access::Catalog { &mut catalogs } else { &mut others }) = true;
        if zone.is_masked() {
            notes.ruled.push(Rc::clone(relation));
        }
        if !relation.is_view() || relation.access == Access::Outside {
            notes.reads.push(Read { relation: Rc::clone(relation), column: 0, masked: false });
        }
    }
    notes.ruled.sort_by_key(|relation| relation.oid.to_u32());
    notes.ruled.dedup_by_key(|relation| relation.oid);

    let classes = || survey.calls.iter().map(|call| (call, function::verdict(call.function, policy).class));
    let brings_data = |function, class| match class {
        Class::User | Class::Unsafe(_) => true,
        _ => class == Class::Safe && !crate::pg::catalog::is_builtin(function),
    };
    notes.catalog_only = !others
        && (catalogs || classes().any(|(_, class)| class == Class::Describe))
        && !classes().any(|(call, class)| brings_data(call.function, class));

    let (output, mut compared) = (lineage::of_output(survey, 0), lineage::of_clauses(survey));
    notes.reads.extend(output.iter().chain(&compared).cloned());
    notes.reads.sort_by_key(Read::id);
    notes.reads.dedup_by_key(|read| read.id());
    notes.shown = output.into_iter().filter(|read| read.masked).collect();
    compared.retain(|read| read.masked);
    (notes, compared)
}

fn check(survey: &Survey, by_agent: bool, review: Option<&Review>, policy: &Policy) -> Result<()> {
    guard::check_only_reads(survey)?;
    guard::check_names(survey, by_agent, policy)?;
    if by_agent {
        guard::check_predicates(survey, policy)?;
    }
    review.map_or(Ok(()), |review| review::check_joins(&review.shape, &policy.settings))
}

/// `in_trusted_code`: a call that is left as it is would run with that code's trust.
fn redirect_calls(survey: &Survey, in_trusted_code: bool, policy: &Policy) -> Result<()> {
    for call in survey.calls.iter().filter(|call| !in_trusted_code || call.zone.is_row_security()) {
        let class = function::verdict(call.function, policy).class;
        let purpose = match (call.zone, class) {
            (zone, Class::Redirected(purpose)) if zone.is_masked() => purpose,
            (zone, _) if zone.is_masked() => continue,
            (_, Class::Safe) if !policy.has(call.function, FunctionRule::Deny) => continue,
            (Zone::Trusted { .. }, _) => Purpose::Trusted,
            // A table's owner is no administrator, and its conditions get no function past the gate.
            _ => match function::check_class(call.function, class, policy) {
                Ok(()) => Purpose::RowSecurity,
                Err(refusal) if in_trusted_code => return Err(refusal),
                Err(_) => continue,
            },
        };
        // Aggregates stay as they are, and so does a call that the tree holds twice and that has
        // been redirected already.
        if !call.expr.can_redirect(call.function) {
            if in_trusted_code && class != Class::Safe && !call.expr.is_function_call() {
                return function::refuse(
                    call.function,
                    "row security inside trusted code cannot call in this way",
                );
            }
            continue;
        }
        call.in_from.into_iter().for_each(build::pin_result_columns);
        redirect(call.expr, Redirect { purpose, function: call.function, owner: call.zone.owner() }, policy);
    }
    Ok(())
}

pub fn after(ticket: Ticket, plan: Plan) -> Result<()> {
    let planning = current().expect("the frame that `before` pushed");
    if !planning.notes.trusted {
        check_all_surveyed(plan, &planning.surveyed)?;
    }
    planning.output_masks.iter().for_each(|masks| masks.add_to(plan));
    planning.notes.write(plan, &planning.folded.borrow(), &planning.agent.policy);
    planning.review.as_ref().map_or(Ok(()), |review| judge(&planning, review, plan))?;
    frames::leave(ticket.depth);
    Ok(())
}

/// A table that entered the plan behind the rewrite's back would be read unmasked.
fn check_all_surveyed(plan: Plan, surveyed: &[Rc<Relation>]) -> Result<()> {
    let seen: FxHashSet<Oid> = surveyed.iter().map(|relation| relation.oid).collect();
    let known = |table: Oid| {
        seen.contains(&table) || surveyed.iter().any(|relation| relation.descendants.contains(&table))
    };
    if plan.tables().all(known) { Ok(()) } else { Err(notes::stale()) }
}

fn judge(planning: &Planning, review: &Review, plan: Plan) -> Result<()> {
    let (agent, settings) = (&planning.agent, &planning.agent.policy.settings);
    let (rows, cost) = plan.estimate();
    if planning.notes.catalog_only {
        review.report.iter().for_each(|report| report.borrow_mut().estimated_rows = Some(rows));
        return Ok(());
    }
    let findings = review.shape.findings_at(cost);
    let risk = Risk::of(&review.shape, rows, cost);
    review.report.iter().for_each(|report| report.borrow_mut().add_plan(&findings, &risk, rows, settings));

    let warnings = review::check_findings(&findings, &risk, settings)?;
    if !settings.custom_rules.is_empty() {
        let lists = audit::Lists::of(&planning.notes.reads);
        let facts = serde_json::json!({
            "role": agent.role, "policy": agent.policy.name, "sql": review.sql, "context": audit::context(),
            "tables": lists.tables, "columns": lists.columns, "masked_columns": lists.masked_columns,
            "joins": review.shape.joins, "has_limit": review.shape.has_limit, "has_where": review.shape.has_where,
            "findings": findings.iter().map(|finding| finding.rule).collect::<Vec<_>>(),
            "estimated_rows": rows, "estimated_cost": cost, "risk_score": risk.score, "risk_level": risk.level,
        })
        .to_string();
        for rule in &settings.custom_rules {
            let function = review::find_custom(rule)?;
            calls::as_administrators_code(calls::runner_of(function), || {
                review::check_custom(function, rule, &facts)
            })?;
        }
    }
    for finding in warnings.iter().filter(|_| review.report.is_none()) {
        message::warn(&finding.to_error());
        audit::note_warning(frames::statement().as_deref(), finding.rule);
    }
    Ok(())
}
