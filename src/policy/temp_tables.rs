//! The temporary tables that this session has made as an agent. Nothing changes one after it is filled.

use super::Agent;
use super::cache::StoredKey;
use crate::pg::{Local, Oid, process, temp_table};
use std::cell::RefCell;
use std::rc::Rc;

/// All that decided what the agent was shown. A table can be read only while this is as it was.
#[derive(Clone, PartialEq)]
pub struct Scope {
    role: String,
    policy: (String, i64),
    key: Option<StoredKey>,
    /// The session's claims, and the values of its pinned settings.
    session: Vec<String>,
}

impl Scope {
    pub fn new(agent: &Agent, session: Vec<String>) -> Scope {
        let policy = (agent.policy.name.clone(), agent.policy.version);
        Scope { role: agent.role.clone(), policy, key: agent.key.clone(), session }
    }
}

pub struct TempTable {
    pub oid: Oid,
    pub size: u64,
    pub scope: Scope,
    /// For each column that holds placeholders, what `analysis::misleading` knows of them.
    pub placeholders: Vec<Option<Vec<u8>>>,
}

static TABLES: Local<RefCell<Vec<Rc<TempTable>>>> = Local::ref_cell(Vec::new());

pub fn add(table: TempTable) {
    TABLES.borrow_mut().retain(|known| known.oid != table.oid);
    TABLES.borrow_mut().push(Rc::new(table));
}

pub fn find(oid: Oid) -> Option<Rc<TempTable>> {
    let table = TABLES.borrow().iter().find(|table| table.oid == oid).cloned();
    table.filter(|_| temp_table::is_own(oid))
}

/// Forgets the tables that are gone. One that this transaction has dropped keeps its files, and may come back.
pub fn forget_dropped() {
    if !process::has_written() {
        let kept = TABLES.borrow().iter().filter(|table| temp_table::is_own(table.oid)).cloned().collect();
        TABLES.replace(kept);
    }
}

/// How many there are, and their bytes.
pub fn in_use() -> (usize, u64) {
    let tables = TABLES.borrow();
    (tables.len(), tables.iter().map(|table| table.size).sum())
}
