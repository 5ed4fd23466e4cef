//! The gates and limits. Each check returns the error that the agent will read.

mod builtins;
pub mod ceilings;
pub mod function;
pub mod pinned;
pub mod quota;
pub mod review;
pub mod setting_kinds;
pub mod statement;
pub mod suspension;
pub mod temp_tables;
pub mod write;

use crate::analysis::lineage;
use crate::analysis::survey::Survey;
use crate::error::{Error, Result};
use crate::policy::{Access, Policy, Predicates, Relation};

pub const SEE_DESCRIBE: &str = "SELECT * FROM agentmask.describe_tables() lists the tables that you may read, \
     and agentmask.describe() with a table's name lists its columns.";

pub fn read_only() -> Error {
    Error::refused(
        "read_only",
        "agents cannot change data",
        "Use SELECT. If something must change, tell a person.",
    )
}

fn check_no_row_locks(survey: &Survey) -> Result<()> {
    if survey.scopes.iter().any(|scope| scope.query.locks_rows()) {
        return Err(Error::refused("row_lock", "agents cannot lock rows", "Remove FOR UPDATE or FOR SHARE."));
    }
    Ok(())
}

/// Refuses row locks, and writes that a rule has turned into a SELECT. It holds in trusted code too.
pub fn check_only_reads(survey: &Survey, policy: &Policy) -> Result<()> {
    check_no_row_locks(survey)?;
    match survey.scopes.iter().find_map(|scope| scope.query.written_relations().next()) {
        None => Ok(()),
        Some(relation) if policy.relation(relation).name == "pg_catalog.pg_settings" => Err(Error::refused(
            "read_only",
            "agents cannot update pg_settings; use SET or set_config() instead",
            "For example SET TimeZone = 'UTC'.",
        )),
        Some(_) => Err(read_only()),
    }
}

pub fn check_relation(relation: &Relation, with_children: bool, policy: &Policy) -> Result<()> {
    match (relation.access, relation.denied_child) {
        (Access::Outside, _) => Err(Error::refused(
            "table_not_allowed",
            format!("{} is outside this agent's policy", relation.name),
            SEE_DESCRIBE,
        )),
        (Access::Catalog, _) if !policy.settings.catalog => Err(Error::refused(
            "catalog",
            format!("this agent cannot read system catalogs such as {}", relation.name),
            SEE_DESCRIBE,
        )),
        (_, Some(child)) if with_children => Err(Error::refused(
            "table_not_allowed",
            format!(
                "{} holds the rows of {}, which is outside this agent's policy",
                relation.name,
                policy.relation(child).name
            ),
            "Read the parent with ONLY, or its other partitions or children by name.",
        )),
        _ => Ok(()),
    }
}

/// The gates on what a query names. `by_agent` is as for `function::check_written`.
pub fn check_names(survey: &Survey, by_agent: bool, policy: &Policy) -> Result<()> {
    temp_tables::check_readers(survey)?;
    let mut masked = survey.relations().filter(|(origin, ..)| origin.is_masked());
    masked.try_for_each(|(_, source, relation)| check_relation(relation, source.with_children, policy))?;
    let mut calls = survey.calls.iter().filter(|call| call.origin.is_masked());
    calls.try_for_each(|call| function::check_written(call, by_agent, policy))
}

pub fn check_predicates(survey: &Survey, policy: &Policy) -> Result<()> {
    if policy.settings.hidden_in_predicates == Predicates::Mask {
        return Ok(());
    }
    let reads = lineage::of_written_predicates(survey);
    match reads.iter().find(|read| read.has_placeholders() && read.relation.access != Access::Catalog) {
        None => Ok(()),
        Some(read) => Err(Error::refused(
            "hidden_in_predicates",
            format!("hidden column {} cannot filter, join, group or sort", read.name()),
            "Use a visible column there: one whose mask is NULL in agentmask.describe().",
        )),
    }
}
