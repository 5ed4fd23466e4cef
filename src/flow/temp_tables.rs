//! Setting `temp_tables`. A table is filled once, by a query that is masked and judged as any other. It keeps what
//! is known of its placeholders, and the scope that it was made in.

use super::frames;
use crate::audit;
use crate::error::{Error, Result};
use crate::guard;
use crate::pg::guc::{self, Override};
use crate::pg::temp_table::{self, Command};
use crate::pg::utility::Statement;
use crate::policy::temp_tables::{self, Scope, TempTable};
use crate::policy::{self, Agent, Relation};
use std::cell::{Cell, RefCell};
use std::ffi::CString;
use std::rc::Rc;

/// The size is measured whenever this many more blocks have been written.
const BLOCKS_BETWEEN_CHECKS: i64 = 16;

/// What the frame of an allowed statement holds.
#[derive(Clone)]
pub enum Work {
    Fill(Rc<Filling>),
    /// A DROP, or a CREATE of a table that exists.
    Other,
}

pub struct Filling {
    name: String,
    agent: Rc<Agent>,
    scope: Scope,
    pub placeholders: RefCell<Vec<Option<Vec<u8>>>>,
    measured_at: Cell<i64>,
}

fn scope(agent: &Agent) -> Scope {
    let claims = audit::claims().as_deref().unwrap_or_default().to_owned();
    let names = agent.policy.settings.pinned_settings.iter().flat_map(|name| CString::new(name.as_str()));
    Scope::new(agent, names.map(|name| guc::get(&name)).chain([claims]).collect())
}

/// Whether the client's statement makes or drops a temporary table, and may. Its frame is the top one.
pub fn before(statement: Statement, agent: &Rc<Agent>) -> Result<bool> {
    let work = match guard::temp_tables::check(statement, &agent.policy)? {
        None => return Ok(false),
        Some(Command::Create { name, .. }) if temp_table::named(&name).is_none() => {
            Work::Fill(Rc::new(Filling {
                name,
                agent: Rc::clone(agent),
                scope: scope(agent),
                placeholders: RefCell::default(),
                measured_at: Cell::new(temp_table::blocks_written()),
            }))
        }
        Some(_) => Work::Other,
    };
    frames::change_top(|frame| {
        frame.temp_table = Some(work);
        frame.overrides.push(Override::temp_buffers_within(agent.policy.settings.work_mem_kb));
    });
    Ok(true)
}

/// Whether the top frame is that of such a statement. It fires no event trigger, whose code the gates would refuse.
pub fn is_at_work() -> bool {
    frames::top(|frame| Some(frame.temp_table.is_some())).unwrap_or(false)
}

/// The table that the top frame's query fills.
pub fn filling() -> Option<Rc<Filling>> {
    frames::with_all(|frames| match frames {
        [frames::Frame { temp_table: Some(Work::Fill(filling)), .. }, _] => Some(Rc::clone(filling)),
        _ => None,
    })
}

impl Filling {
    /// Runs before each row.
    pub fn check_size(&self) -> Result<()> {
        if temp_table::blocks_written() - self.measured_at.get() < BLOCKS_BETWEEN_CHECKS {
            return Ok(());
        }
        self.measured_at.set(temp_table::blocks_written());
        guard::temp_tables::check_size(
            temp_table::named(&self.name).map_or(0, temp_table::size),
            &self.agent.policy,
        )
    }
}

/// Runs after a utility statement, and makes a table that it has filled readable.
pub fn after() -> Result<()> {
    let Some(Work::Fill(filling)) = frames::top(|frame| frame.temp_table.clone()) else { return Ok(()) };
    let Some(oid) = temp_table::named(&filling.name) else { return Ok(()) };
    let size = temp_table::size(oid);
    guard::temp_tables::check_size(size, &filling.agent.policy)?;
    temp_tables::add(TempTable {
        oid,
        size,
        scope: filling.scope.clone(),
        placeholders: filling.placeholders.take(),
    });
    Ok(())
}

/// Refuses a temporary table that may hold what the agent could not read now.
pub fn check_scope(table: &Relation) -> Result<()> {
    let (made, agent) = (table.temp_table.as_ref(), policy::current_agent());
    if made.zip(agent).is_some_and(|(made, agent)| made.scope == scope(&agent)) {
        return Ok(());
    }
    Err(Error::refused(
        "temp_tables",
        format!(
            "the policy, key, role or claims have changed since the temporary table {} was made",
            table.name
        ),
        "DROP it, and make it again.",
    ))
}
