//! Around every statement that is not a plain query.

use super::execution::{self, Ticket};
use super::frames::{self, Activity};
use super::held;
use super::notes::Notes;
use crate::audit::{self, Statement};
use crate::error::Result;
use crate::guard;
use crate::pg::executor::{Destination, Portal};
use crate::pg::guc::Override;
use crate::pg::utility::{self, Kind, Prepared};
use crate::pg::{forward, process};
use crate::policy::{self, Agent};
use std::rc::Rc;

/// Also returns the statement to run instead, if there is one.
pub fn before(
    command: utility::Statement,
    destination: Destination,
) -> Result<Option<(Ticket, Option<utility::Statement>)>> {
    let Some(agent) = super::agent() else {
        if command.drops_extension("agentmask") && policy::install().is_some() {
            process::as_superuser(|| forward::run_sql("SELECT agentmask._before_drop()"));
        }
        if command.is_commit_prepared() {
            // It may hold administration calls.
            policy::install().inspect(|install| audit::spool::on_inbox_filled(install));
        }
        if held::any()
            && let Kind::Fetch { cursor } = command.kind()
        {
            Portal::named(&cursor).into_iter().for_each(Portal::unpark);
        }
        return Ok(None);
    };
    let (policy, kind) = (&agent.policy, command.kind());
    let cursor = if let Kind::Fetch { cursor } = &kind { Portal::named(cursor) } else { None };
    let depth = frames::enter(if cursor.is_some() { Activity::Fetching } else { Activity::Utility }, &agent);
    if let Some(portal) = Portal::active().filter(|_| depth.is_outermost() && !process::is_parallel_worker())
    {
        audit::note_progress(portal);
        let statement = cursor.and_then(Statement::of).or_else(|| Statement::of(portal));
        let statement = statement.unwrap_or_else(|| Statement::open(&agent, portal, prepared(command)));
        frames::change_top(|frame| frame.statement = Some(statement));
    }
    let statement = frames::statement();
    let mut ticket = Ticket { depth, rows: None };

    // Whatever else is wrong, a session can always end its transaction and give back a role.
    if matches!(&kind, Kind::EndTransaction { .. })
        || matches!(&kind, Kind::Set { name, .. } if name == "role" || name == "session_authorization")
    {
        return Ok(Some((ticket, None)));
    }
    agent.check_standing()?;
    guard::statement::check(command, policy)?;
    if let Some(cursor) = cursor {
        Notes::check(cursor.plan(), policy, frames::trust().is_some())?;
        if let Some(statement) = statement.clone().filter(|_| depth.is_outermost()) {
            adopt(&agent, &statement, cursor)?;
            ticket.rows =
                (destination != Destination::None).then(|| execution::watch_rows(&agent, statement));
        }
    }
    statement.map_or(Ok(()), |statement| statement.spool())?;
    cursor.into_iter().for_each(Portal::unpark);
    if matches!(kind, Kind::Execute { .. } | Kind::Explain { .. }) {
        // EXECUTE's arguments are evaluated outside the executor.
        frames::change_top(|frame| frame.read_only = Some(Override::read_only()));
    }

    let instead = match kind {
        Kind::CopyOut(None) => Some(command.copy_through_query()),
        Kind::Lock { .. } => Some(command.lock_some(|table| {
            let relation = policy.relation(table);
            guard::check_relation(&relation, false, policy).map(|()| relation.is_allowed())
        })?),
        _ => None,
    };
    Ok(Some((ticket, instead)))
}

fn prepared(command: utility::Statement) -> Option<Prepared> {
    match command.kind() {
        Kind::Execute { name, .. } => Prepared::named(&name),
        Kind::Explain { inner, .. } => prepared(inner),
        _ => None,
    }
}

/// A cursor that a function opened has no record of its own. Its first FETCH becomes that.
fn adopt(agent: &Rc<Agent>, statement: &Statement, cursor: Portal) -> Result<()> {
    if statement.is_cursor() || Statement::of(cursor).is_some() {
        return Ok(());
    }
    execution::admit_cursor(agent, statement, cursor)
}

pub fn after(command: utility::Statement, ticket: Option<Ticket>) {
    let Some(ticket) = ticket else { return super::after_other_statement() };
    super::settle();
    let statement = frames::statement().filter(|_| ticket.depth.is_outermost());
    match (command.kind(), statement) {
        (Kind::Declare { cursor, .. }, statement) => {
            if let Some(cursor) = Portal::named(&cursor) {
                held::watch(cursor);
                statement.inspect(|statement| statement.follow_cursor(cursor));
            }
        }
        (Kind::Fetch { .. }, _) => held::park_all(),
        (Kind::EndTransaction { commits: true }, Some(statement)) if process::can_read_catalogs() => {
            statement.follow_commit()
        }
        (_, statement) => statement.iter().for_each(|statement| statement.succeed()),
    }
    frames::leave(ticket.depth);
}
