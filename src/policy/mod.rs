//! Policies, who is under them, and this process's cache of both.

mod cache;
mod catalogs;
mod claims;
mod identity;
pub mod identity_token;
mod install;
mod relation;
mod row_filter;
mod settings;
mod table_rule;
pub mod temp_tables;
mod write_rule;

pub use cache::{on_function_change, on_relation_change, on_role_change, on_schema_change};
pub use claims::Claims;
pub use identity::{
    Agent, current_agent, is_suspended, known_agent, notice_role_change, on_transaction_end, suspension,
};
pub use install::Install;
pub use relation::{Access, Column, Relation};
pub use row_filter::{KeptFilter, RowFilter, StoredFilter, all_filters};
pub use settings::{
    Action, Functions, IdentityScope, Listings, Misleading, OnMaxRows, Predicates, RiskLevel, Settings,
};

use crate::error::{Error, Result};
use crate::mask::Key;
use crate::pg::scan::{self, scan};
use crate::pg::{Oid, catalog};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::rc::Rc;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FunctionRule {
    Allow,
    Deny,
    Trust,
}

pub struct Policy {
    pub name: String,
    pub version: i64,
    pub settings: Settings,
    pub install: Rc<Install>,
    /// Changes with anything, apart from the rules for tables and functions, that every plan relies on.
    pub fingerprint: u32,
    pub has_searchable_column: bool,
    functions: BTreeSet<(u32, FunctionRule)>,
    pub identity_key: Option<Vec<u8>>,
    /// The tables that have a row filter of their own.
    filtered: FxHashSet<Oid>,
    /// The tables that have a rule for writes.
    writable: FxHashSet<Oid>,
    /// Loaded as queries name them, so a new session costs the same whatever the policy's size.
    relations: RefCell<FxHashMap<Oid, Rc<Relation>>>,
}

impl Policy {
    /// A policy that cannot be read refuses everything, rather than falling back on defaults.
    fn load(install: &Rc<Install>, name: &str) -> Result<Policy> {
        let by_name = [scan::Key::Text(1, name)];
        let mut found = None;
        scan(install.policy.oid, Some(install.policy.index), &by_name, |row| {
            found = row.int(2).zip(row.json(3))
        });
        let (version, settings): (i64, Settings) = found
            .and_then(|(version, settings)| Some((version, serde_json::from_str(&settings).ok()?)))
            .ok_or_else(|| {
                Error::refused(
                    "policy",
                    format!("policy \"{name}\" cannot be read"),
                    "Ask an administrator to import it again.",
                )
            })?;

        let mut stored = Vec::new();
        scan(install.function_rule.oid, Some(install.function_rule.index), &by_name, |row| {
            stored.extend(row.text(2).zip(row.text(3)))
        });
        let functions: BTreeSet<_> = stored
            .iter()
            .filter_map(|(signature, rule)| {
                let rule = match rule.as_str() {
                    "allow" => FunctionRule::Allow,
                    "trust" => FunctionRule::Trust,
                    _ => FunctionRule::Deny,
                };
                Some((find_function(signature)?.to_u32(), rule))
            })
            .collect();

        let mut has_searchable_column = false;
        if let Some(index) = install.searchable_index {
            scan(install.column_rule.oid, Some(index), &by_name, |_| has_searchable_column = true);
        }

        let filtered = row_filter::filtered_tables(install, name);
        let fingerprint =
            fingerprint(&(name, filtered.is_empty(), settings.functions, settings.hidden_in_predicates));
        Ok(Policy {
            name: name.into(),
            version,
            settings,
            install: Rc::clone(install),
            fingerprint,
            has_searchable_column,
            functions,
            identity_key: claims::identity_key(install, name),
            filtered,
            writable: write_rule::writable_tables(install, name),
            relations: RefCell::default(),
        })
    }

    /// Stands in for a policy that cannot be had, so that refusals can still be audited.
    fn placeholder(install: &Rc<Install>) -> Policy {
        let (functions, relations) = Default::default();
        Policy {
            name: String::new(),
            version: 0,
            settings: Settings::default(),
            install: Rc::clone(install),
            fingerprint: 0,
            has_searchable_column: false,
            functions,
            identity_key: None,
            filtered: FxHashSet::default(),
            writable: FxHashSet::default(),
            relations,
        }
    }

    /// Whether the audit keeps a statement's constants and parameters. `may_search`: it is not known to hold no
    /// real value of a searchable column.
    pub fn audits_literals(&self, may_search: bool) -> bool {
        self.settings.audit_literals && !(may_search && self.has_searchable_column)
    }

    pub fn has(&self, function: Oid, rule: FunctionRule) -> bool {
        self.functions.contains(&(function.to_u32(), rule))
    }

    /// Changes with the rules for one function, or for any if it is `Oid::INVALID`.
    pub fn function_fingerprint(&self, function: Oid) -> u32 {
        if function == Oid::INVALID {
            return fingerprint(&self.functions);
        }
        fingerprint(
            &[FunctionRule::Allow, FunctionRule::Deny, FunctionRule::Trust]
                .map(|rule| self.has(function, rule)),
        )
    }

    pub fn relation(&self, oid: Oid) -> Rc<Relation> {
        cache::apply_relation_changes();
        if let Some(relation) = self.relations.borrow().get(&oid) {
            return Rc::clone(relation);
        }
        let changes = cache::relation_changes();
        let relation = Rc::new(Relation::load(self, oid));
        // What was read while something changed serves this once, and is not kept.
        if changes == cache::relation_changes() {
            self.relations.borrow_mut().insert(oid, Rc::clone(&relation));
        }
        relation
    }
}

fn fingerprint(parts: &impl std::hash::Hash) -> u32 {
    let hash = FxBuildHasher.hash_one(parts);
    (hash ^ hash >> 32) as u32
}

/// The function with a stored signature, `schema.name(types)`.
pub fn find_function(signature: &str) -> Option<Oid> {
    let (_, name) = crate::lexer::tokens(signature.as_bytes(), false).nth(2)?;
    let name = signature.get(name)?;
    let quoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
    let name = quoted.map_or_else(|| name.into(), |name| name.replace("\"\"", "\""));
    catalog::functions_named(&name).into_iter().find(|&function| catalog::signature(function) == signature)
}

/// This database's native install, if it has one.
pub fn install() -> Option<Rc<Install>> {
    cache::registry().install.clone()
}

pub fn named(name: &str) -> Result<Rc<Policy>> {
    cache::registry().policy(&require_install()?, name)
}

pub fn require_install() -> Result<Rc<Install>> {
    install().ok_or_else(|| {
        Error::unavailable(
            "not_installed",
            "agentmask is not installed in this database",
            "Run CREATE EXTENSION agentmask.",
        )
    })
}

pub fn key() -> Result<Rc<Key>> {
    cache::registry().key().map(|stored| stored.key).ok_or_else(|| {
        Error::unavailable("no_key", "agentmask has no key", "Restore the dump's table agentmask.token_key.")
    })
}

pub use cache::{function_changes, relation_changes};
