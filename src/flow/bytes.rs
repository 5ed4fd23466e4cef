//! Limits on the bytes that reach the client: in rows, in errors and notices, and by way of settings.

use crate::audit::Statement;
use crate::error::{Error, Result};
use crate::guard::quota::{self, Unit};
use crate::pg::process::{self, Timestamp};
use crate::pg::{Local, wire};
use crate::policy::{self, Agent};
use std::cell::Cell;
use std::rc::Rc;

pub const LIMIT: wire::Limit = wire::Limit { admit_row, admit_text, censor: super::errors::censor };

/// An error keeps this much text whatever the limits, so that the agent can correct its statement.
const LEAST_ERROR: u64 = 1024;

/// A message from the client, and the text of errors and notices that has been sent in answer.
static TEXT_SENT: Local<Cell<(Timestamp, u64)>> = Local::cell((0, 0));

fn limited_agent() -> Option<Rc<Agent>> {
    policy::known_agent().filter(|agent| agent.policy.settings.limits_bytes())
}

fn admit_row(length: usize) -> Result<()> {
    let Some(agent) = limited_agent() else { return Ok(()) };
    Statement::sending().map_or(Ok(()), |statement| take(&agent, &statement, length as u64))
}

/// What a statement stores in a setting counts as sent. SHOW, the catalogs and the server's own reports
/// could all give it back, and no limit holds for those.
pub fn admit_setting(statement: &Statement, length: usize) -> Result<()> {
    if let Some(agent) = limited_agent() {
        take(&agent, statement, length as u64)?;
        statement.stored_bytes.set(statement.stored_bytes.get() + length as u64);
    }
    Ok(())
}

fn take(agent: &Agent, statement: &Statement, length: u64) -> Result<()> {
    if !statement.limited.get() {
        return Ok(());
    }
    let (settings, used) = (&agent.policy.settings, statement.bytes.get() + statement.stored_bytes.get());
    if let Some(limit) = settings.max_bytes.filter(|&limit| used + length > limit) {
        return Err(Error::limit(
            "max_bytes",
            format!("the result has more than {limit} bytes"),
            "Select fewer columns or a part of long ones, add LIMIT, or aggregate to counts and sums.",
        ));
    }
    match settings.max_bytes_per_hour {
        // A ping's one row is free.
        Some(_) if statement.is_ping.get() && used == 0 => Ok(()),
        Some(limit) => quota::take_many(agent, Unit::Bytes, length, limit),
        None => Ok(()),
    }
}

/// Refuses to start a statement once the quota is used up, because its error would still carry some text.
pub fn check_quota_is_left(agent: &Agent) -> Result<()> {
    match agent.policy.settings.max_bytes_per_hour {
        Some(limit) if quota::remaining(agent, Unit::Bytes, limit) == 0 => {
            quota::take(agent, Unit::Bytes, limit)
        }
        _ => Ok(()),
    }
}

fn admit_text(length: usize, is_error: bool) -> usize {
    if !is_error && super::writes::errors::is_running() {
        return 0;
    }
    let Some(agent) = limited_agent().filter(|_| length > 0) else { return length };
    let (settings, message) = (&agent.policy.settings, process::message_start());
    let (answered, sent) = TEXT_SENT.get();
    let sent = if answered == message { sent } else { 0 };
    let least = if is_error { LEAST_ERROR.min(length as u64) } else { 0 };

    let mut room = length as u64;
    if let Some(limit) = settings.max_bytes {
        room = room.min(limit.saturating_sub(sent)).max(least);
    }
    if let Some(limit) = settings.max_bytes_per_hour {
        room = quota::take_up_to(&agent, Unit::Bytes, room, limit).max(least);
    }
    TEXT_SENT.set((message, sent + room));
    room as usize
}
