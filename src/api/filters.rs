//! What the administration of row filters asks of the library, and `agentmask.claim`.

use crate::error::{Error, Result};
use crate::flow::claims;
use crate::guard::function;
use crate::pg::boundary::attempt;
use crate::pg::call::{Call, Output};
use crate::pg::condition::{Saved, deparse};
use crate::pg::expr::Expr;
use crate::pg::renaming::Renaming;
use crate::pg::{Local, Oid, process, text};
use crate::policy::{self, StoredFilter};
use crate::rewrite::condition::{self, Analysed, STORED_PATH};
use serde_json::json;
use std::cell::RefCell;

/// The filters that the running command may rename a part of, each with its policy and its tree.
static BEFORE_RENAME: Local<RefCell<Vec<(String, StoredFilter, Saved)>>> = Local::ref_cell(Vec::new());

pub fn claim(call: Call) -> Result<Output> {
    let value = claims::value(&call.text(0).unwrap_or_default())?;
    Ok(value.map_or(Output::NULL, |value| Output::bytes(&text::to_server(&value))))
}

pub fn is_filtered(call: Call) -> Result<Output> {
    let table = call.oid(0).unwrap_or_default();
    Ok(Output::boolean(
        policy::current_agent().is_some_and(|agent| agent.policy.relation(table).is_filtered()),
    ))
}

fn stored_text(tree: Expr, table: Oid) -> String {
    condition::with_settings(STORED_PATH, || deparse(tree, table, &condition::alias(table)))
}

/// Reads a condition on a search path, as the session's role. Gives its stored form, or else the `problem`.
/// With a policy, its functions must pass that policy's gate.
pub fn read_condition(call: Call) -> Result<Output> {
    let (table, given) = (call.oid(0).unwrap_or_default(), call.text(1).unwrap_or_default());
    let (path, policy) = (call.text(2), call.text(3).map(|name| policy::named(&name)).transpose()?);
    let outcome = attempt(|| {
        let read = || Analysed::new(&given, table, table);
        let path = path.as_deref().unwrap_or(STORED_PATH);
        let analysed = process::as_role(process::roles().set_role, || condition::with_settings(path, read))?;
        if let Some(policy) = &policy {
            for called in analysed.functions() {
                function::check_in_row_security(called, function::info(called, policy).safety, policy)?;
            }
        }
        let functions: Vec<u32> = analysed.functions().map(Oid::to_u32).collect();
        Ok(
            json!({"condition": stored_text(analysed.tree, table), "uses": analysed.uses, "functions": functions}),
        )
    })?;
    Ok(Output::json(
        &outcome.unwrap_or_else(|caught| json!({"problem": caught.message, "code": caught.code})),
    ))
}

/// Why a stored filter closes its table or a relative, or NULL.
pub fn filter_problem(call: Call) -> Result<Output> {
    let policy = policy::named(&call.text(0).unwrap_or_default())?;
    let (filtered, table) = (call.oid(1).unwrap_or_default(), call.oid(2).unwrap_or_default());
    let relation = policy.relation(table);
    let Some(filter) = relation.filters.iter().find(|filter| filter.stored.table == filtered) else {
        return Ok(Output::NULL);
    };
    let outcome = attempt(|| {
        condition::as_author(&filter.stored, || Analysed::stored(&filter.stored, table).map(drop))
    })?;
    Ok(outcome.err().map_or(Output::NULL, |caught| Output::bytes(&text::to_server(&caught.message))))
}

/// An event trigger. It reads the filters that may hold a name which the command is about to change.
pub fn before_rename(call: Call) -> Result<Output> {
    BEFORE_RENAME.take();
    let name = match Renaming::of(call) {
        Renaming::Nothing => return Ok(Output::no_row()),
        // Quoting changes only the quotes and backslashes in a name.
        Renaming::Named(name) => name.split(['"', '\'', '\\']).next().unwrap_or_default().to_owned(),
        Renaming::Other => String::new(),
    };
    let mut noted = Vec::new();
    for (policy, filter) in
        policy::all_filters().into_iter().filter(|(_, filter)| filter.condition.contains(&name))
    {
        let read = || Ok::<_, Error>(Saved::new(Analysed::stored(&filter, filter.table)?.tree));
        // The rollback lets go of the locks, which the command would have to upgrade.
        if let Ok(tree) = attempt(|| condition::as_author(&filter, read))? {
            noted.push((policy, filter, tree));
        }
    }
    BEFORE_RENAME.replace(noted);
    Ok(Output::no_row())
}

/// The filters whose text the command has changed, with the old and the new.
pub fn renamed_filters(_: Call) -> Result<Output> {
    let mut renamed = Vec::new();
    for (policy, filter, tree) in BEFORE_RENAME.take() {
        if let Ok(new) = attempt(|| Ok(stored_text(tree.read(), filter.table)))?
            && new != filter.condition
        {
            renamed.push(
                json!({"policy": policy, "tbl": filter.table.to_u32(), "old": filter.condition, "new": new}),
            );
        }
    }
    Ok(if renamed.is_empty() { Output::NULL } else { Output::json(&renamed) })
}
