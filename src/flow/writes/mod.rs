//! An agent's writes as they run. Each changed row is counted, checked and recorded in the same transaction.
//!
//! `triggers` runs a table's own code on real values, `errors` keeps those out of what it raises, and `tokens` keeps
//! the agent's values out of columns that have tokens.

pub mod errors;
mod record;
pub mod tokens;
pub mod triggers;

use super::frames::{self, Writing};
use crate::audit;
use crate::error::{Error, Result};
use crate::guard;
use crate::pg::brackets::Started;
use crate::pg::changed_rows::{ChangedRow, Listener};
use crate::pg::plan::Plan;
use crate::pg::{Local, Oid, on_behalf, process};
use crate::policy::{self, Agent, Policy};
use crate::sabotage::without;
use std::cell::RefCell;
use std::rc::Rc;

/// A transaction in which an agent has begun to write.
#[derive(Clone)]
struct Transaction {
    /// That of its latest write.
    agent: Rc<Agent>,
    change_id: i64,
    /// Rows that a savepoint has taken back still count.
    rows: u64,
    is_past_limit: bool,
}

static TRANSACTION: Local<RefCell<Option<Transaction>>> = Local::ref_cell(None);

#[inline]
pub fn has_begun() -> bool {
    TRANSACTION.try_borrow().is_ok_and(|transaction| transaction.is_some())
}

/// Whether the plan may run here. A function's cached plan may have been made inside a trigger.
/// `is_own`: it is the client's statement, or one that it validates.
pub fn check_place(plan: Plan, is_own: bool, policy: &Policy) -> Result<()> {
    if (plan.writes() || plan.locks_rows()) && !is_own && !frames::in_trigger() {
        return Err(guard::write::in_function(policy));
    }
    Ok(())
}

/// Runs when the executor has started a plan that writes, and has checked privileges and the transaction's mode.
pub fn after_start(started: Started) -> Result<()> {
    if !frames::in_trigger() {
        begin_statement()?;
    }
    // A role that is no agent may have left a deferred check behind it.
    if has_begun() {
        started.listen::<Changes>();
    }
    Ok(())
}

fn begin_statement() -> Result<()> {
    let agent = policy::current_agent().ok_or_else(guard::read_only)?;
    let tables = agent.policy.install.writes.ok_or_else(guard::read_only)?;
    let transaction = match TRANSACTION.borrow().clone() {
        Some(open) if open.is_past_limit => return Err(open.past_limit()),
        Some(open) => Transaction { agent, ..open },
        // Taken before any trigger runs, for which it would otherwise be `lastval()`.
        None => Transaction {
            agent,
            change_id: on_behalf::next_value(tables.change_ids),
            rows: 0,
            is_past_limit: false,
        },
    };
    TRANSACTION.replace(Some(transaction));
    tokens::on_statement_start();
    if let Some(statement) = frames::statement() {
        statement.begin_writing();
    }
    Ok(())
}

/// Marks the top frame as that of a plan which writes, and gives it the transaction's own mode.
pub fn enter_plan() {
    frames::change_top(|frame| frame.writing = frame.writing.max(Writing::Yes));
    frames::lift_read_only();
}

/// The running plan is about to store a row in a partition.
pub fn listen_to_partitions() {
    frames::top(|frame| frame.started).expect("a write is running").listen::<Changes>();
}

pub fn outside_filter(table: Oid) -> Error {
    let name =
        policy::current_agent().map(|agent| agent.policy.relation(table).name.clone()).unwrap_or_default();
    Error::refused(
        "row_filter",
        format!("this write would add or change a row of {name} that is outside this agent's row filter"),
        "Write only rows that you could read, before the write and after it.",
    )
}

impl Transaction {
    fn past_limit(&self) -> Error {
        let limit = self.agent.policy.settings.max_changed_rows;
        Error::limit(
            "max_changed_rows",
            format!(
                "the transaction would change more than {limit} rows, with cascades and triggers, so it changes none"
            ),
            "Roll it back and check the WHERE clause. If that many rows must change, tell a person.",
        )
    }
}

/// Counts a row. Returns the transaction as it then stands.
fn count_row() -> Result<Transaction> {
    let mut transaction = TRANSACTION.borrow_mut();
    let transaction = transaction.as_mut().expect("a write has begun");
    transaction.rows += 1;
    transaction.is_past_limit |= transaction.rows > transaction.agent.policy.settings.max_changed_rows;
    if transaction.is_past_limit { Err(transaction.past_limit()) } else { Ok(transaction.clone()) }
}

struct Changes;

impl Listener for Changes {
    fn row_changed(row: ChangedRow) -> Result<()> {
        let transaction = count_row()?;
        let [before, after] = record::with_fixed_output(row.column_types(), || row.versions());
        let (before, after) = (before.as_deref(), after.as_deref());
        tokens::check(row.table(), before, after, &transaction.agent.policy)?;
        if !(without("cascades") && frames::in_trigger()) {
            record::insert(&transaction, row.table(), before, after)?;
        }
        match frames::statement() {
            Some(statement) => statement.note_change(transaction.change_id),
            None => audit::note_deferred_change(transaction.change_id),
        }
        Ok(())
    }
}

/// Deferred triggers have run by now. A savepoint or an exception block may have caught the limit's error.
pub fn before_commit() -> Result<()> {
    let Some(transaction) = TRANSACTION.borrow().clone() else { return Ok(()) };
    if transaction.is_past_limit {
        return Err(transaction.past_limit());
    }
    process::accept_invalidations();
    policy::current_agent().map_or(Ok(()), |agent| agent.check_may_act())
}

/// Only a role that has given the agent's back can get this far. The audit would never hear how the transaction ends.
pub fn before_prepare() -> Result<()> {
    if !has_begun() {
        return Ok(());
    }
    Err(Error::refused(
        "write",
        "a transaction in which an agent has written cannot be prepared",
        "Use COMMIT.",
    ))
}

/// A function could catch the error of a deferred constraint, and return what it quotes.
pub fn check_may_set_constraints() -> Result<()> {
    if has_begun() && !frames::at_client_level() && !frames::in_trigger() {
        return Err(Error::refused(
            "write",
            "a function cannot run SET CONSTRAINTS after an agent's write",
            "Send it as a statement of its own.",
        ));
    }
    Ok(())
}

pub fn on_transaction_end() {
    if TRANSACTION.try_borrow_mut().is_ok_and(|mut transaction| transaction.take().is_some()) {
        tokens::on_transaction_end();
    }
}
