//! The function gate. It looks twice: at the calls written in a query, and again when the
//! executor prepares any call, which catches inlined bodies, domain checks and the like.

use super::builtins;
use crate::error::{Error, Result};
use crate::pg::catalog::{self, Function, Language};
use crate::pg::{Local, Oid};
use crate::policy::{self, FunctionRule, Functions, Policy};
use crate::rewrite::redirect::Purpose;
use crate::rewrite::survey::{Call, Zone};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::cell::{Cell, RefCell};

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    /// Has no side effects.
    Safe,
    /// A user's SQL or PL/pgSQL, inside which masks and gates stay in force.
    User,
    /// `validate` and `log_event`.
    ForAgents,
    Describe,
    /// Safe once `agentmask._call` stands in for it.
    Redirected(Purpose),
    /// Safe behind the system views, which the rewrite filters.
    InSystemViews,
    /// Ours, for plans and indexes. SQL must not name it.
    Plumbing,
    /// Ours, for administrators. No rule allows it.
    Administration,
    /// Refused unless allowed, because it ...
    Unsafe(&'static str),
}

#[derive(Clone, Copy)]
pub struct Verdict {
    pub class: Class,
    pub owner: Oid,
    /// It has a body that may run queries, and must be called rather than inlined.
    pub runs_queries: bool,
}

static VERDICTS: Local<RefCell<FxHashMap<Oid, Verdict>>> =
    Local::ref_cell(FxHashMap::with_hasher(FxBuildHasher));
static JUDGED_AT: Local<Cell<u64>> = Local::cell(0);

pub fn verdict(oid: Oid, policy: &Policy) -> Verdict {
    if JUDGED_AT.replace(policy::function_changes()) != policy::function_changes() {
        VERDICTS.borrow_mut().clear();
    }
    if let Some(&verdict) = VERDICTS.borrow().get(&oid) {
        return verdict;
    }
    let Some(function) = catalog::function(oid) else {
        return Verdict { class: Class::Unsafe("does not exist"), owner: Oid::INVALID, runs_queries: false };
    };
    let runs_queries = match function.language {
        // What Postgres inlines as an expression reads no table. A set-returning body would be
        // inlined after the rewrite, and escape it.
        Language::Sql => function.returns_set || !(function.immutable || catalog::is_builtin(oid)),
        Language::Other(_) => true,
        _ => false,
    };
    let verdict = Verdict { class: classify(oid, &function, policy), owner: function.owner, runs_queries };
    VERDICTS.borrow_mut().insert(oid, verdict);
    verdict
}

fn classify(oid: Oid, function: &Function, policy: &Policy) -> Class {
    let takes_internal = function.arguments.contains(&pgrx::pg_sys::INTERNALOID);
    match &function.language {
        _ if function.schema == policy.install.schema => match function.name.as_str() {
            "describe" => Class::Describe,
            "validate" | "log_event" => Class::ForAgents,
            _ if takes_internal || oid == policy.install.token_index_key => Class::Plumbing,
            _ => Class::Administration,
        },
        // SQL cannot call these; they are parts of aggregates. An aggregate is judged by its parts.
        _ if takes_internal || function.is_aggregate => Class::Safe,
        _ if catalog::is_builtin(oid) => builtins::classify(function),
        Language::Sql => Class::User,
        Language::Other(name) if name == "plpgsql" => Class::User,
        Language::Other(_) => Class::Unsafe("is written in a language other than SQL and PL/pgSQL"),
        // Another name for a built-in function, whatever it declares about itself.
        Language::Internal(original) => {
            match original.and_then(catalog::function).map(|original| builtins::classify(&original)) {
                Some(Class::Safe) => Class::Safe,
                _ => Class::Unsafe("is another name for a function that is not safe"),
            }
        }
        Language::C { .. } if !catalog::in_extension(oid) => {
            Class::Unsafe("is written in C and belongs to no extension")
        }
        Language::C { library } => builtins::classify_extension(function, library),
    }
}

pub fn refuse(function: Oid, why: &str) -> Result<()> {
    Err(Error::refused(
        "function",
        format!("agents cannot call {}, which {why}", catalog::signature(function)),
        "Write the query without it, or ask an administrator about agentmask.allow_function().",
    ))
}

fn check(function: Oid, class: Class, policy: &Policy) -> Result<()> {
    if policy.has(function, FunctionRule::Deny) {
        return refuse(function, "this policy denies");
    }
    match class {
        Class::Administration => Err(Error::refused(
            "function",
            format!("agents cannot call {}, which is for administrators", catalog::signature(function)),
            "Agents can call agentmask.describe(), agentmask.validate() and agentmask.log_event().",
        )),
        Class::Unsafe(why) if !is_listed(function, policy) => refuse(function, why),
        _ => Ok(()),
    }
}

/// The gate for row-security conditions and what they call. `deny_function` is about the
/// agent's own use, and does not break them.
pub fn check_class(function: Oid, class: Class, policy: &Policy) -> Result<()> {
    match class {
        Class::Safe | Class::User | Class::Redirected(Purpose::TablePrivilege | Purpose::ColumnPrivilege) => {
            Ok(())
        }
        Class::Unsafe(_) if is_listed(function, policy) => Ok(()),
        _ => refuse(function, "is not safe in a row-security condition"),
    }
}

fn is_listed(function: Oid, policy: &Policy) -> bool {
    policy.has(function, FunctionRule::Allow) || policy.has(function, FunctionRule::Trust)
}

/// A call in a masked zone. `written_by_agent`: in the agent's own statement, and that is not a
/// driver's look at the catalogs.
pub fn check_written(call: &Call, written_by_agent: bool, policy: &Policy) -> Result<()> {
    let class = verdict(call.function, policy).class;
    check(call.function, class, policy)?;
    let needs_listing = policy.settings.functions == Functions::Allowlist
        && written_by_agent
        && call.zone == Zone::Statement
        && call.named;
    match class {
        Class::Plumbing => refuse(call.function, "is for agentmask's own plans"),
        Class::ForAgents | Class::Describe => Ok(()),
        // Checked again when it runs, for a name that is not a constant.
        Class::Redirected(Purpose::SetConfig) if !needs_listing || is_listed(call.function, policy) => {
            let arguments = call.expr.children();
            let [name, value] =
                [0, 1].map(|index| arguments.get(index).and_then(|argument| argument.literal()));
            name.map_or(Ok(()), |name| super::statement::check_setting(&name, value.as_deref()))
        }
        _ if is_listed(call.function, policy) => Ok(()),
        Class::InSystemViews if call.zone != Zone::SystemView => {
            refuse(call.function, "shows other sessions' statements")
        }
        _ if needs_listing => refuse(call.function, "is not on this policy's allowlist"),
        _ => Ok(()),
    }
}

/// A call that is about to run outside trusted code. A redirected one does not come here.
/// `unplanned`: it is among EXECUTE's arguments, which `check_written` has not seen.
pub fn check_executed(function: Oid, unplanned: bool, policy: &Policy) -> Result<()> {
    match verdict(function, policy).class {
        Class::Plumbing if unplanned => refuse(function, "is for agentmask's own plans"),
        Class::Redirected(Purpose::SetConfig | Purpose::SequenceValue | Purpose::SequenceData) => {
            refuse(function, "can be called only from a query")
        }
        class => check(function, class, policy),
    }
}
