//! What this process remembers of the policy tables, and when it forgets.
//!
//! Invalidation callbacks can fire in the middle of anything, a load included. So they only
//! count and queue, and readers compare the counts.

use super::{Install, Policy};
use crate::error::Result;
use crate::mask::Key;
use crate::pg::process::{self, Timestamp};
use crate::pg::scan::scan;
use crate::pg::{Local, Oid, catalog};
use rustc_hash::FxHashMap;
use sha2::{Digest, Sha256};
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

/// Which change to a table means that the registry is out of date.
#[derive(Clone, Copy, PartialEq)]
enum Watching {
    /// There is no schema agentmask.
    Nothing,
    /// The extension may be half created, or is damaged.
    Anything,
    Tables([Oid; 9]),
}

static WATCHING: Local<Cell<Watching>> = Local::cell(Watching::Nothing);
static CHANGES: Local<Cell<u64>> = Local::cell(0);
static RELATION_CHANGES: Local<Cell<u64>> = Local::cell(0);
static FUNCTION_CHANGES: Local<Cell<u64>> = Local::cell(0);
static CHANGED_RELATIONS: Local<RefCell<Vec<Oid>>> = Local::ref_cell(Vec::new());
static REGISTRY: Local<RefCell<Option<Rc<Registry>>>> = Local::ref_cell(None);

#[derive(Clone)]
pub struct Registration {
    pub role: Oid,
    pub policy: String,
    pub expires_at: Option<Timestamp>,
    pub is_suspended: bool,
}

/// The key, and what tells it from another.
#[derive(Clone)]
pub struct StoredKey {
    pub key: Rc<Key>,
    digest: [u8; 32],
}

impl StoredKey {
    fn new(bytes: &[u8]) -> StoredKey {
        StoredKey { key: Rc::new(Key::new(bytes)), digest: Sha256::digest(bytes).into() }
    }
}

impl PartialEq for StoredKey {
    fn eq(&self, other: &StoredKey) -> bool {
        self.digest == other.digest
    }
}

impl Registration {
    pub const EVERYONE: Oid = Oid::INVALID;
}

#[derive(Default)]
pub struct Registry {
    changes: u64,
    pub install: Option<Rc<Install>>,
    pub agents: Vec<Registration>,
    pub admins: Vec<Oid>,
    /// For each role seen, the registrations that it falls under.
    pub by_role: RefCell<FxHashMap<Oid, Rc<[Registration]>>>,
    policies: RefCell<Vec<Rc<Policy>>>,
    key: OnceCell<Option<StoredKey>>,
}

pub fn changes() -> u64 {
    CHANGES.get()
}

pub fn relation_changes() -> u64 {
    RELATION_CHANGES.get()
}

pub fn function_changes() -> u64 {
    FUNCTION_CHANGES.get()
}

fn forget_registry() {
    CHANGES.set(CHANGES.get() + 1);
}

/// `Oid::INVALID` stands for every table.
pub fn on_relation_change(relation: Oid) {
    const QUEUED: usize = 256;
    RELATION_CHANGES.set(RELATION_CHANGES.get() + 1);
    match WATCHING.get() {
        Watching::Nothing => {}
        Watching::Tables(tables) if !tables.contains(&relation) && relation != Oid::INVALID => {
            let mut queue = CHANGED_RELATIONS.borrow_mut();
            if queue.len() == QUEUED {
                *queue = vec![Oid::INVALID];
            }
            queue.push(relation);
        }
        _ => {
            forget_registry();
            super::identity::on_policy_change();
        }
    }
}

pub fn on_role_change() {
    forget_registry();
    process::recheck_search_path();
}

pub fn on_schema_change() {
    match WATCHING.get() {
        // Cached names hold the schema's.
        Watching::Tables(_) => *CHANGED_RELATIONS.borrow_mut() = vec![Oid::INVALID],
        _ => forget_registry(),
    }
}

pub fn on_function_change() {
    FUNCTION_CHANGES.set(FUNCTION_CHANGES.get() + 1);
    if WATCHING.get() == Watching::Anything {
        forget_registry();
    }
}

pub fn apply_relation_changes() {
    if CHANGED_RELATIONS.borrow().is_empty() {
        return;
    }
    let changed = CHANGED_RELATIONS.take();
    let everything = changed.contains(&Oid::INVALID);
    for registry in REGISTRY.borrow().iter() {
        for policy in registry.policies.borrow().iter() {
            policy
                .relations
                .borrow_mut()
                .retain(|_, relation| !everything && !changed.iter().any(|&oid| relation.depends_on(oid)));
        }
    }
}

pub fn registry() -> Rc<Registry> {
    if let Some(registry) = REGISTRY.borrow().as_ref().filter(|registry| registry.changes == CHANGES.get()) {
        return Rc::clone(registry);
    }
    let registry = Rc::new(Registry::load());
    REGISTRY.replace(Some(Rc::clone(&registry)));
    registry
}

impl Registry {
    fn load() -> Registry {
        let mut registry = Registry { changes: CHANGES.get(), ..Registry::default() };
        // Changes count from here on, also those that arrive during the search.
        WATCHING.set(Watching::Anything);
        let Some(install) = Install::find() else {
            if catalog::schema("agentmask").is_none() {
                WATCHING.set(Watching::Nothing);
            }
            return registry;
        };
        if install.damage().is_none() {
            WATCHING.set(Watching::Tables(install.policy_tables()));
        }
        // Release 0.1.0 lacks the column.
        let suspended = catalog::column_number(install.agent.oid, "suspended");
        scan(install.agent.oid, None, &[], |row| {
            registry.agents.push(Registration {
                role: row.oid(1),
                policy: row.text(2).unwrap_or_default(),
                expires_at: row.int(3),
                is_suspended: suspended.is_some_and(|column| row.flag(column)),
            });
        });
        if install.agent.oid == Oid::INVALID {
            // Nothing tells who the agents are, so every role counts as one but superusers and administrators.
            registry.agents.push(Registration {
                role: Registration::EVERYONE,
                policy: String::new(),
                expires_at: None,
                is_suspended: false,
            });
        }
        if !registry.agents.is_empty() {
            scan(install.admin.oid, None, &[], |row| registry.admins.push(row.oid(1)));
        }
        registry.install = Some(Rc::new(install));
        registry
    }

    pub fn policy(&self, install: &Rc<Install>, name: &str) -> Result<Rc<Policy>> {
        if let Some(policy) = self.policies.borrow().iter().find(|policy| policy.name == name) {
            return Ok(Rc::clone(policy));
        }
        if let Some(damage) = install.damage() {
            return Err(damage);
        }
        let policy = Rc::new(Policy::load(install, name)?);
        self.policies.borrow_mut().push(Rc::clone(&policy));
        Ok(policy)
    }

    pub fn key(&self) -> Option<StoredKey> {
        let load = || {
            let mut key = None;
            scan(self.install.as_ref()?.token_key.oid, None, &[], |row| {
                key = row.bytes(2).map(StoredKey::new)
            });
            key
        };
        self.key.get_or_init(load).clone()
    }
}
