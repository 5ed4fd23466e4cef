//! What a plan remembers of the policy that it was made under, and of what it reads.

use crate::analysis::lineage::{self, Read, TYPICAL};
use crate::analysis::survey::Survey;
use crate::error::{Error, Result};
use crate::guard::function::{self, Safety};
use crate::pg::plan::Plan;
use crate::pg::{Oid, catalog, process};
use crate::policy::{Access, Policy, Relation};
use std::rc::Rc;

const POLICY: u8 = 0;
const FLAGS: u8 = 1;
/// The notes after it, up to the next one, are about this relation.
const RELATION: u8 = 2;
const RULE: u8 = 3;
const READ: u8 = 4;
const SHOWN: u8 = 5;
/// A function that the plan calls. The note after it has the fingerprint of its rules.
const FUNCTION: u8 = 6;
const FUNCTION_RULES: u8 = 7;

const TRUSTED: u32 = 1;
const CATALOG_ONLY: u32 = 2;
const PING: u32 = 1 << 8;
const MASKED: u32 = 1 << 16;

#[derive(Default)]
pub struct PlanStamp {
    pub trusted: bool,
    /// A look at the schema, such as drivers take.
    pub catalog_only: bool,
    /// It reads no relation and calls no function.
    pub is_ping: bool,
    /// The relations whose rules shaped the plan.
    pub ruled: Vec<Rc<Relation>>,
    /// The functions whose rules let it through. `Oid::INVALID` stands for those in a body that may be inlined.
    functions: Vec<Oid>,
    pub reads: Vec<Read>,
    /// The masked columns that reach the result.
    pub shown: Vec<Read>,
}

impl PlanStamp {
    /// `compared` is what the query's clauses draw on.
    pub fn of(survey: &Survey, compared: &[Read], trusted: bool, policy: &Policy) -> PlanStamp {
        let (mut ruled, mut reads) = (Vec::new(), Vec::with_capacity(TYPICAL));
        for (origin, _, relation) in survey.relations().filter(|(origin, ..)| !origin.is_row_security()) {
            if origin.is_masked() {
                ruled.push(Rc::clone(relation));
            }
            if !relation.is_view() || relation.access == Access::Outside {
                reads.push(Read { relation: Rc::clone(relation), column: 0, masked: false });
            }
        }
        ruled.sort_by_key(|relation| relation.oid.to_u32());
        ruled.dedup_by_key(|relation| relation.oid);

        let mut functions: Vec<Oid> = survey.calls.iter().map(|call| call.function).collect();
        let may_be_inlined = |&function: &Oid| {
            let info = function::info(function, policy);
            info.safety == Safety::User && !info.runs_queries
        };
        if functions.iter().any(may_be_inlined) {
            functions.push(Oid::INVALID);
        }
        functions.sort_by_key(|function| function.to_u32());
        functions.dedup();

        let mut shown = lineage::of_output(survey, 0);
        reads.extend(shown.iter().chain(compared).cloned());
        reads.sort_by_key(Read::id);
        reads.dedup_by_key(|read| read.id());
        shown.retain(Read::has_placeholders);
        PlanStamp {
            trusted,
            catalog_only: reads_only_catalogs(survey, policy),
            is_ping: survey.calls.is_empty()
                && survey.relations().next().is_none()
                && super::temp_tables::filling().is_none(),
            ruled,
            functions,
            reads,
            shown,
        }
    }

    pub fn write(&self, plan: Plan, also_read: &[Read], policy: &Policy) {
        let mut notes = Vec::with_capacity(32);
        notes.push((POLICY, policy.fingerprint));
        let flags = u32::from(self.trusted) * TRUSTED + u32::from(self.catalog_only) * CATALOG_ONLY;
        notes.push((FLAGS, flags + u32::from(self.is_ping) * PING));
        for &function in &self.functions {
            notes.extend([
                (FUNCTION, function.to_u32()),
                (FUNCTION_RULES, policy.function_fingerprint(function)),
            ]);
        }
        let rules = self.ruled.iter().map(|relation| (relation.oid, RULE, relation.fingerprint));
        let column = |tag| {
            move |read: &Read| {
                (read.relation.oid, tag, u32::from(read.column as u16) + u32::from(read.masked) * MASKED)
            }
        };
        let mut current = None;
        for (relation, tag, value) in rules
            .chain(self.reads.iter().chain(also_read).map(column(READ)))
            .chain(self.shown.iter().map(column(SHOWN)))
        {
            if current.replace(relation) != Some(relation) {
                notes.push((RELATION, relation.to_u32()));
            }
            notes.push((tag, value));
        }
        plan.add_notes(&notes);
    }

    /// Refuses a plan that was not made for an agent, or not as the rules now stand.
    pub fn check(plan: Option<Plan>, policy: &Policy, trusted: bool) -> Result<()> {
        let (mut ours, mut subject) = (false, Oid::INVALID);
        let mut temp_tables = Vec::new();
        let current = plan.into_iter().flat_map(Plan::notes).all(|(tag, value)| match tag {
            POLICY => value == policy.fingerprint,
            FLAGS => {
                ours = true;
                (value & TRUSTED != 0) == trusted
            }
            RELATION | FUNCTION => {
                subject = value.into();
                true
            }
            RULE => {
                let relation = policy.relation(subject);
                if relation.temp_table.is_some() {
                    temp_tables.push(Rc::clone(&relation));
                }
                value == relation.fingerprint
            }
            FUNCTION_RULES => value == policy.function_fingerprint(subject),
            _ => true,
        });
        temp_tables.iter().try_for_each(|table| super::temp_tables::check_scope(table))?;
        if ours && current { Ok(()) } else { Err(stale()) }
    }

    /// Reads a stamp back, less what only `check` needs.
    pub fn read(plan: Plan, policy: &Policy) -> PlanStamp {
        let mut notes = PlanStamp {
            reads: Vec::with_capacity(TYPICAL),
            shown: Vec::with_capacity(TYPICAL),
            ..PlanStamp::default()
        };
        let mut relation = None;
        for (tag, value) in plan.notes() {
            let read = relation.clone().map(|relation| Read {
                relation,
                column: value as u16 as i16,
                masked: value & MASKED != 0,
            });
            match tag {
                FLAGS => {
                    (notes.trusted, notes.catalog_only) = (value & TRUSTED != 0, value & CATALOG_ONLY != 0);
                    notes.is_ping = value & PING != 0;
                }
                RELATION => relation = Some(policy.relation(value.into())),
                READ => notes.reads.extend(read),
                SHOWN => notes.shown.extend(read),
                _ => {}
            }
        }
        notes
    }
}

/// Whether the query reads catalogs or `describe`, and neither another relation nor a function that could bring data.
fn reads_only_catalogs(survey: &Survey, policy: &Policy) -> bool {
    let mut looks_at_schema = false;
    for (_, _, relation) in survey.relations().filter(|(origin, ..)| !origin.is_row_security()) {
        if relation.access != Access::Catalog {
            return false;
        }
        looks_at_schema = true;
    }
    for call in &survey.calls {
        match function::info(call.function, policy).safety {
            Safety::User | Safety::Unsafe(_) => return false,
            Safety::Safe if !catalog::is_builtin(call.function) => return false,
            Safety::Describe => looks_at_schema = true,
            _ => {}
        }
    }
    looks_at_schema
}

/// The refusal of a stale plan. It also drops the cached plans, so that the retry works.
pub fn stale() -> Error {
    process::reset_plan_cache();
    Error::refused(
        "stale_plan",
        "this plan or cursor was not made under the agent's current policy",
        "Run the statement, or declare the cursor, again.",
    )
}
