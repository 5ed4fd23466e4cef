//! The library's SQL functions, which `sql/install/native_library.sql` declares.

use super::listings::Listing;
use super::{limits, readable, validate};
use crate::audit::{self, carry, spool, standby, worker};
use crate::error::{Error, Result};
use crate::flow;
use crate::mask::{ColumnMask, HashedAs, Mask, Permutation, Repeat, Repeats, TokenKind, Transform};
use crate::pg::array;
use crate::pg::call::{Call, Output};
use crate::pg::catalog;
use crate::pg::value::{Family, Value};
use crate::policy::{self, Agent, Install};
use std::cell::RefCell;
use std::rc::Rc;

fn require_agent(function: &str) -> Result<Rc<Agent>> {
    require_preload()?;
    policy::current_agent().ok_or_else(|| {
        Error::bad_argument(
            format!("agentmask.{function}() is for agents"),
            "Log in as an agent, or SET ROLE to one.",
        )
    })
}

fn require_preload() -> Result<Rc<Install>> {
    if !flow::hooks_are_installed() {
        let hint = "Add agentmask to shared_preload_libraries, and restart the server.";
        return Err(Error::unavailable(
            "not_preloaded",
            "agentmask is not loaded through shared_preload_libraries",
            hint,
        ));
    }
    policy::require_install()
}

pub fn enforcing(_: Call) -> Result<Output> {
    Ok(Output::boolean(flow::hooks_are_installed()))
}

#[inline]
pub fn mask(call: Call) -> Result<Output> {
    let (mask, repeats) = call.state(|| {
        let (spec, key) = (call.spec()?, flow::statement_key()?);
        let type_ = call.expression(0).expect("a call with a spec is in a plan").type_();
        let mask = ColumnMask::new(&key, &spec, type_)?;
        let repeats = mask.makes_text_tokens().then(|| RefCell::new(Repeats::new()));
        Ok((mask, repeats))
    })?;
    let Some(value) = call.value(0, mask.family) else { return Ok(Output::NULL) };
    let Some(mut repeats) = repeats.as_ref().map(RefCell::borrow_mut).filter(|repeats| !repeats.are_rare())
    else {
        return Ok(mask.apply(value).into());
    };
    let text = call.bytes(0).unwrap_or_default();
    Ok(match repeats.find(text) {
        Repeat::Known(token) => token,
        Repeat::WorthKeeping => {
            let token = call.keep(mask.apply(value));
            repeats.keep(text, token);
            token
        }
        Repeat::Unknown => mask.apply(value).into(),
    })
}

/// Turns a real value, or each in an array, into its token. A token stays as it is. The argument is the same
/// for a whole execution, so the result is kept.
pub fn search(call: Call) -> Result<Output> {
    if !flow::misleading::may_search() {
        return Ok(call.unchanged(0));
    }
    let kept = call.state(|| {
        let kind: TokenKind = serde_json::from_str(&call.spec()?).expect("the rewrite wrote it");
        let transform = flow::statement_key()?.transform(kind.search.as_deref().unwrap_or_default())?;
        let token = |value: Value| match kind.hashed_as {
            _ if kind.could_be_token(value) => value,
            HashedAs::Citext => transform.apply(value.as_citext()),
            _ => transform.apply(value),
        };
        let family = Family::of(call.argument_type(0));
        let value = call.value(0, family).expect("the function is strict");
        Ok(call.keep(if family == Family::Array { array::map(value, token) } else { token(value) }))
    })?;
    Ok(*kept)
}

/// The integer, or the array of them, whose token the argument is. It is only ever the key of an index scan.
pub fn untoken(call: Call) -> Result<Output> {
    let (family, permutation) = call.state(|| {
        let options = Mask::Computed(call.spec()?).token_options().expect("the planner wrote a token's spec");
        Ok((Family::of(call.argument_type(0)), Permutation::new(&*flow::statement_key()?, &options.prefix)))
    })?;
    let real = |token: Value| token.with_int(permutation.inverse(token.int()).into());
    let all = |tokens: Value| if *family == Family::Array { array::map(tokens, real) } else { real(tokens) };
    Ok(call.value(0, *family).map_or(Output::NULL, |tokens| all(tokens).into()))
}

pub fn constant(call: Call) -> Result<Output> {
    Ok(call.unchanged(0))
}

/// The transform that arguments 1 and 2 name, if it makes tokens of this family.
fn tokeniser(call: Call, family: Family) -> Result<Option<Rc<dyn Transform>>> {
    match Mask::computed(&call.text(1).unwrap_or_default(), &call.json(2).unwrap_or_default(), family) {
        Some(ref mask @ Mask::Computed(ref spec)) if mask.makes_tokens() => {
            policy::key()?.transform(spec).map(Some)
        }
        _ => Ok(None),
    }
}

pub fn apply_mask(call: Call) -> Result<Output> {
    let family = Family::of(call.argument_type(0));
    let transform = tokeniser(call, family)?.ok_or_else(|| {
        Error::bad_argument("that mask makes no tokens of this type", "Use token or email.")
    })?;
    Ok(call.value(0, family).map_or(Output::NULL, |value| transform.apply(value).into()))
}

/// The application's writes call this, so a column whose type no longer has indexed tokens gives 0.
pub fn token_index_key(call: Call) -> Result<Output> {
    let (family, key, transform) = call.state(|| {
        // A restore that brings another key waits for this lock, and then rebuilds the index.
        catalog::hold(policy::require_install()?.token_key.oid);
        let family = Family::of(call.argument_type(0));
        Ok((family, policy::key()?, tokeniser(call, family)?.filter(|_| family != Family::Array)))
    })?;
    let token =
        transform.as_ref().zip(call.value(0, *family)).map(|(transform, value)| transform.apply(value));
    Ok(Output::int(token.map_or(0, |token| key.index_entry(token))))
}

pub fn token_probe(call: Call) -> Result<Output> {
    call.spec()?;
    flow::check_key_is_unchanged()?;
    let (key, type_) = (policy::key()?, call.argument_type(0));
    Ok(match catalog::element_type(type_) {
        Some(element) => {
            Output::ints(call.values(0, Family::of(element)).into_iter().map(|token| key.index_entry(token)))
        }
        None => {
            call.value(0, Family::of(type_)).map_or(Output::NULL, |token| Output::int(key.index_entry(token)))
        }
    })
}

/// An agent sees the statistics of visible columns, unless row security or a filter keeps rows from it. It sees
/// none that were gathered over children, because one that hid the column may have left since.
pub fn statistics_visible(call: Call) -> Result<Output> {
    let visible = |agent: Rc<Agent>| {
        let table = Some(agent.policy.relation(call.oid(0)?)).filter(|table| {
            table.is_allowed()
                && table.denied_child.is_none()
                && !table.is_filtered()
                && call.int(2) == Some(0)
        })?;
        Some(!table.column(call.int(1)? as i16)?.is_hidden(true) && !catalog::row_security_applies(table.oid))
    };
    Ok(Output::boolean(policy::current_agent().and_then(visible).unwrap_or(false)))
}

/// Whether a relation is a table with filtered rows, or an index of one.
pub fn counts_filtered(call: Call) -> Result<Output> {
    let relation = call.oid(0).filter(|&oid| !catalog::is_builtin(oid));
    let is_filtered = policy::current_agent().zip(relation).is_some_and(|(agent, oid)| {
        agent.policy.relation(catalog::table_of_index(oid).unwrap_or(oid)).is_filtered()
    });
    Ok(Output::boolean(is_filtered))
}

pub fn listed(call: Call) -> Result<Output> {
    let listing = call.state(|| Ok(Listing::new()))?;
    listing.includes(call.oid(0).unwrap_or_default()).map(Output::boolean)
}

pub fn limits(_: Call) -> Result<Output> {
    let agent = policy::current_agent().filter(|_| flow::hooks_are_installed());
    Ok(agent.map_or(Output::NULL, |agent| Output::json(&limits::in_force(&agent))))
}

pub fn validate(call: Call) -> Result<Output> {
    let agent = require_agent("validate")?;
    Ok(Output::json(&validate::validate(&call.text(0).unwrap_or_default(), &agent.policy)?))
}

pub fn log_event(call: Call) -> Result<Output> {
    const LONGEST_KIND: usize = 200;
    let agent = require_agent("log_event")?;
    let kind = call.text(0).filter(|kind| (1..=LONGEST_KIND).contains(&kind.len()));
    let kind = kind.ok_or_else(|| {
        Error::bad_argument(
            format!("an event's kind must be 1 to {LONGEST_KIND} bytes long"),
            "For example 'feedback'.",
        )
    })?;
    audit::log_event(&agent, &kind, call.json(1)).map(|()| Output::void())
}

pub fn readable(call: Call) -> Result<Output> {
    Ok(Output::json(&call.oid(0).map(readable::columns).transpose()?))
}

pub fn token_origin(call: Call) -> Result<Output> {
    let policy = policy::named(&call.text(0).unwrap_or_default())?;
    let (view, column) = (call.oid(1).unwrap_or_default(), call.int(2).unwrap_or_default() as i16);
    let origin = readable::origin(view, column, &policy)?;
    Ok(origin.map_or(Output::NULL, |read| {
        Output::ints([read.relation.oid.to_u32().into(), read.column.into()].into_iter())
    }))
}

pub fn context(_: Call) -> Result<Output> {
    Ok(audit::context().map_or(Output::NULL, |context| Output::json(&context)))
}

pub fn spool_admin(call: Call) -> Result<Output> {
    let (statement, policy, table, column) =
        (call.text(0).unwrap_or_default(), call.text(1), call.text(3), call.text(4));
    audit::log_admin(
        &*require_preload()?,
        &statement,
        policy.as_deref().zip(call.int(2)),
        table.as_deref(),
        column.as_deref(),
    )?;
    Ok(Output::void())
}

pub fn spool_status(_: Call) -> Result<Output> {
    Ok(Output::json(
        &require_preload().map_or_else(|_| serde_json::json!({}), |install| worker::status(&install)),
    ))
}

pub fn spool_rows(call: Call) -> Result<Output> {
    let install = require_preload()?;
    call.return_json_rows(|emit| standby::each_pending(&install, |row| emit(&row)))
}

pub fn spool_export(call: Call) -> Result<Output> {
    let after = if call.argument_count() > 0 { call.int(0) } else { None };
    Ok(Output::bytes(&carry::export(&*require_preload()?, after)?))
}

pub fn spool_import(call: Call) -> Result<Output> {
    Ok(Output::int(carry::import(&*require_preload()?, call.bytes(0).unwrap_or_default())? as i64))
}

pub fn spool_flush(_: Call) -> Result<Output> {
    worker::flush(&*require_preload()?).map(|()| Output::void())
}

pub fn policy_changed(_: Call) -> Result<Output> {
    catalog::announce_change(policy::require_install()?.policy.oid);
    Ok(Output::no_row())
}

pub fn inbox_filled(_: Call) -> Result<Output> {
    if let Ok(install) = require_preload() {
        spool::on_inbox_filled(&install);
    }
    Ok(Output::no_row())
}
