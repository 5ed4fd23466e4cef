//! Function calls: the gate at run time, trusted code, and the calls that the rewrite redirected.

use super::frames::{self, Activity, Trust};
use super::search_path;
use crate::analysis::purpose::Purpose;
use crate::error::{Error, Result};
use crate::guard::function::{self, Safety};
use crate::guard::statement::check_setting;
use crate::pg::boundary::catch;
use crate::pg::call::{Call, Output};
use crate::pg::catalog::Language;
use crate::pg::forward::{self, Callee, PREFIX};
use crate::pg::guc::{self, Override};
use crate::pg::{Local, Oid, catalog, process};
use crate::policy::{self, Access, FunctionRule, Policy};
use crate::rewrite::redirect::{self, Redirect};
use pgrx::pg_sys::{NAMEOID, OIDOID};
use std::cell::RefCell;

/// The executor is about to prepare a call, or a client has asked for one by the fast path.
pub fn before_call(function: Oid) -> Result<()> {
    let Some(agent) = policy::current_agent() else { return Ok(()) };
    if frames::is_empty() && process::message_text().is_none() && process::is_client_backend() {
        return Err(Error::refused(
            "function",
            "agents cannot use the fast-path protocol",
            "Call the function in a SELECT.",
        ));
    }
    let policy = &agent.policy;
    match frames::trust() {
        None => function::check_executed(function, !frames::is_empty() && frames::at_client_level(), policy),
        Some(Trust { gated: true, .. }) => {
            function::check_in_row_security(function, function::info(function, policy).safety, policy)
        }
        Some(_) => Ok(()),
    }
}

/// Whether calls of a function must come through `enter_function`. That also stops inlining.
pub fn must_see(function: Oid) -> bool {
    policy::known_agent().filter(|_| process::can_read_catalogs()).is_some_and(|agent| {
        agent.policy.has(function, FunctionRule::Trust)
            || function::info(function, &agent.policy).runs_queries
    })
}

pub fn enter_function(function: Oid, site: usize) {
    let Some(agent) = policy::known_agent().filter(|_| process::can_read_catalogs()) else { return };
    let known = function::info(function, &agent.policy);
    let is_trusted = agent.policy.has(function, FunctionRule::Trust);
    let trust = match known.safety {
        Safety::Describe => Some(Trust { owner: None, gated: false }),
        _ if is_trusted => Some(Trust { owner: Some(known.owner), gated: false }),
        _ => frames::trust(),
    };
    let path = is_trusted.then(|| search_path::for_function(function)).flatten();
    let settings = path.as_deref().map(search_path::pin);
    frames::push(Activity::Function(site));
    frames::change_top(|frame| frame.settings = settings);
    set_trust(trust);
}

pub fn leave_function(site: usize) {
    if let Some(settings) = frames::leave_function(site) {
        settings.close();
    }
}

/// Each kind of trust under which functions have made plans since those were last dropped.
static PLANNED: Local<RefCell<Vec<Option<Trust>>>> = Local::ref_cell(Vec::new());

pub fn note_plan(trust: Option<Trust>) {
    if !PLANNED.borrow().contains(&trust) {
        PLANNED.borrow_mut().push(trust);
    }
}

fn set_trust(trust: Option<Trust>) {
    let gained = trust.is_some() && frames::trust().is_none();
    frames::change_top(|frame| {
        frame.trust = trust;
        // debug_print_plan and its like would show the real values that this code handles.
        frame.overrides.extend(gained.then(Override::client_hears_no_debugging));
    });
    // One function can be called both inside and outside trusted code, and has one plan cache.
    if PLANNED.borrow().iter().any(|&planned| planned != trust) {
        process::reset_plan_cache();
        PLANNED.borrow_mut().clear();
    }
}

fn trusted<R>(trust: Trust, work: impl FnOnce() -> R) -> R {
    let depth = frames::push(Activity::Function(0));
    set_trust(Some(trust));
    let result = work();
    frames::leave(depth);
    result
}

/// Who an administrator's function runs as: its owner, so that it gains nothing from a SECURITY
/// DEFINER function that happens to read its column. One in C has no rights to gain.
pub fn runner_of(function: Oid) -> Oid {
    match catalog::function(function) {
        Some(catalog::Function { language: Language::Sql | Language::Other(_), owner, .. })
            if !catalog::is_builtin(function) =>
        {
            owner
        }
        _ => process::roles().set_role,
    }
}

/// Runs a mask function or a custom rule. It sees real values, the client hears none of its
/// messages, and the agent's settings do not steer it.
pub fn as_administrators_code<R>(runner: Oid, work: impl FnOnce() -> Result<R>) -> Result<R> {
    const SETTINGS: [(&std::ffi::CStr, &str); 6] = [
        (c"search_path", "pg_catalog, public, pg_temp"),
        (c"TimeZone", "UTC"),
        (c"DateStyle", "ISO, MDY"),
        (c"IntervalStyle", "postgres"),
        (c"extra_float_digits", "1"),
        (c"bytea_output", "hex"),
    ];
    trusted(Trust { owner: None, gated: false }, || {
        guc::with(&SETTINGS, || {
            let _silent = Override::client_hears_nothing();
            process::as_role(runner, work)
        })
    })
}

/// `agentmask._call`.
pub fn redirected(call: Call) -> Result<Output> {
    let (Redirect { purpose, owner, .. }, runner, path, callee) = call.state(|| {
        let target = redirect::parse(&call.spec()?).expect("the rewrite's own spec");
        // The executor has checked EXECUTE on the wrapper only.
        if target.purpose != Purpose::Mask {
            forward::require_execute(target.function)?;
        }
        let (runner, callee) = (runner_of(target.function), Callee::new(call, target.function));
        let path = search_path::for_function(target.function);
        Ok((target, runner, path, callee))
    })?;
    let invoke = || callee.invoke(call);
    match (purpose, policy::current_agent()) {
        (Purpose::Mask, _) => as_administrators_code(*runner, || catch(invoke).map_err(mask_failed)),
        // A cursor can outlive SET ROLE.
        (_, None) => Ok(invoke()),
        (Purpose::Trusted | Purpose::RowSecurity, _) => {
            let settings = path.as_deref().map(search_path::pin);
            let result = trusted(Trust { owner: *owner, gated: *purpose == Purpose::RowSecurity }, invoke);
            if let Some(settings) = settings {
                settings.close();
            }
            Ok(result)
        }
        (Purpose::SetConfig, _) => {
            check_setting(&call.text(PREFIX).unwrap_or_default(), call.text(PREFIX + 1).as_deref())?;
            let result = invoke();
            super::apply_session_limits();
            Ok(result)
        }
        (Purpose::TablePrivilege, Some(agent)) => Ok(privilege(call, invoke(), 2, &agent.policy)),
        (Purpose::ColumnPrivilege, Some(agent)) => Ok(privilege(call, invoke(), 3, &agent.policy)),
        (Purpose::SequenceValue | Purpose::SequenceData, Some(agent)) => {
            let sequence = call
                .oid(PREFIX)
                .map(|oid| agent.policy.relation(oid))
                .filter(|sequence| sequence.is_allowed());
            Ok(
                match sequence
                    .map(|sequence| sequence.column(1).is_some_and(|last_value| last_value.mask.is_none()))
                {
                    Some(true) => process::as_superuser(invoke),
                    Some(false) if *purpose == Purpose::SequenceData => callee.record(1, true),
                    _ => Output::NULL,
                },
            )
        }
    }
}

fn mask_failed(caught: crate::pg::boundary::Caught) -> Error {
    if caught.code == Error::CANCELED {
        return Error::canceled();
    }
    Error::new(
        "38000",
        "mask_function",
        "a column's mask function failed",
        "Leave that column out, and tell an administrator.",
    )
}

/// Corrects `has_*_privilege([role,] table, [column,] privileges)` for the agent itself, which may
/// SELECT what its policy allows and do nothing else. The table is `from_end` places from the end.
fn privilege(call: Call, granted: Output, from_end: usize, policy: &Policy) -> Output {
    let table_at = call.argument_count() - from_end;
    let role = match call.argument_type(PREFIX) {
        _ if table_at == PREFIX => Some(process::current_user()),
        NAMEOID => forward::role_named(call, PREFIX),
        _ => call.oid(PREFIX),
    };
    let Some(is_granted) = granted.is_true().filter(|_| role == Some(process::current_user())) else {
        return granted;
    };
    let table = match call.argument_type(table_at) {
        OIDOID => call.oid(table_at),
        _ => call.text(table_at).map(|name| forward::table_named(&name)),
    };
    let Some(table) = table.filter(|&table| !catalog::is_builtin(table)) else { return granted };
    let privileges = call.text(call.argument_count() - 1).unwrap_or_default();
    let asks_to_select =
        privileges.split(',').any(|privilege| privilege.trim().eq_ignore_ascii_case("select"));
    let relation = policy.relation(table);
    Output::boolean(
        asks_to_select && (relation.is_allowed() || (relation.access == Access::Transparent && is_granted)),
    )
}
