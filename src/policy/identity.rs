//! Whether this session is an agent's, and under which policy.

use super::cache::{self, Registration, Registry, StoredKey};
use super::{Claims, Policy};
use crate::error::{Error, Result};
use crate::pg::process::{self, Roles, Timestamp};
use crate::pg::{Local, Oid, catalog, running};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub struct Agent {
    pub policy: Rc<Policy>,
    /// The registered role. Its members share its quotas.
    pub registered: Oid,
    /// The session's role that is, or inherits from, the registered one.
    pub role: String,
    pub role_id: Oid,
    /// What `set_claims` has given that role.
    pub claims: Claims,
    pub login_role: String,
    pub key: Option<StoredKey>,
    /// False when a role that is not an agent has only done SET ROLE.
    pub for_whole_session: bool,
    expires_at: Option<Timestamp>,
    problem: Option<Error>,
}

impl Agent {
    /// An agent that may not act is refused. It never stops being an agent.
    pub fn check_may_act(&self) -> Result<()> {
        if let Some(problem) = &self.problem {
            return Err(problem.clone());
        }
        if self.expires_at.is_some_and(|expiry| expiry <= process::now()) {
            let message = format!("agent \"{}\" has expired", self.role);
            return Err(Error::refused(
                "expired",
                message,
                "Stop, and ask an administrator to renew it with agentmask.add_agent().",
            ));
        }
        Ok(())
    }
}

/// The roles and the count of changes for which `AGENT` holds.
static RESOLVED: Local<Cell<Option<(Roles, u64)>>> = Local::cell(None);
static AGENT: Local<RefCell<Option<Rc<Agent>>>> = Local::ref_cell(None);
static SWITCHED_IN_TRANSACTION: Local<Cell<bool>> = Local::cell(false);

/// The answer now. Where catalogs cannot be read, as in a failed transaction, the last one.
#[inline]
pub fn current_agent() -> Option<Rc<Agent>> {
    let now = (process::roles(), cache::changes());
    if RESOLVED.get() != Some(now) {
        if !process::can_read_catalogs() {
            return known_agent();
        }
        refresh(now);
    }
    AGENT.borrow().clone()
}

/// Drops the session's cached plans if it has become an agent's, or stopped being one, since the last answer.
///
/// No hook runs where a cached plan is chosen. But Postgres checks the search path there, and works it out
/// again after any change of roles, which calls this by way of `object_access_hook`.
pub fn notice_role_change() {
    if RESOLVED.get().is_some() {
        current_agent();
    }
}

/// Only an agent's plans depend on the policy. Any other session loses its plans if it becomes an agent's.
pub(super) fn on_policy_change() {
    if AGENT.try_borrow().is_ok_and(|agent| agent.is_none()) {
        process::recheck_search_path();
    } else {
        process::reset_plan_cache();
    }
}

/// The last answer, if it still fits the session's roles. Reads no catalog.
pub fn known_agent() -> Option<Rc<Agent>> {
    let agent = AGENT.try_borrow().ok()?.clone()?;
    let (resolved, roles) = (RESOLVED.get()?.0, process::roles());
    (resolved == roles || (agent.for_whole_session && resolved.session == roles.session)).then_some(agent)
}

#[cold]
fn refresh(now: (Roles, u64)) {
    let agent = resolve(now.0).map(Rc::new);
    if let Some(agent) = &agent {
        running::note_role(agent.role_id);
    }
    let old = AGENT.replace(agent.clone());
    RESOLVED.set(Some(now));
    if old.as_ref().map(|old| &old.policy.name) != agent.as_ref().map(|new| &new.policy.name) {
        process::reset_plan_cache();
        SWITCHED_IN_TRANSACTION.set(true);
    }
}

/// The end of a transaction may undo SET ROLE, and no hook runs before a cached plan is next used.
pub fn on_transaction_end(top_level: bool) {
    if SWITCHED_IN_TRANSACTION.get() {
        process::reset_plan_cache();
        SWITCHED_IN_TRANSACTION.set(!top_level);
    }
}

fn registrations(registry: &Registry, role: Oid) -> Rc<[Registration]> {
    if let Some(known) = registry.by_role.borrow().get(&role) {
        return Rc::clone(known);
    }
    let found: Rc<[Registration]> = match registry.agents.iter().find(|agent| agent.role == role) {
        Some(own) => [own.clone()].into(),
        None if catalog::is_superuser(role)
            || registry.admins.iter().any(|&admin| catalog::inherits(role, admin)) =>
        {
            [].into()
        }
        None => {
            let covers = |agent: &&Registration| {
                agent.role == Registration::EVERYONE || catalog::inherits(role, agent.role)
            };
            registry.agents.iter().filter(covers).cloned().collect()
        }
    };
    registry.by_role.borrow_mut().insert(role, Rc::clone(&found));
    found
}

/// Whether any registration that the role falls under is suspended.
pub fn is_suspended(role: Oid) -> bool {
    registrations(&cache::registry(), role).iter().any(|registration| registration.is_suspended)
}

pub fn suspension(role: &str) -> Error {
    Error::refused(
        "suspended",
        format!("agent \"{role}\" is suspended"),
        "Stop, and tell the user. Only an administrator can resume it, with agentmask.resume_agent().",
    )
}

fn resolve(roles: Roles) -> Option<Agent> {
    let registry = cache::registry();
    let install = registry.install.as_ref().filter(|_| !registry.agents.is_empty())?;
    // In this order, so that nothing an agent sets can change its policy.
    let (role, found) = [roles.login, roles.session, roles.set_role]
        .into_iter()
        .map(|role| (role, registrations(&registry, role)))
        .find(|(_, found)| !found.is_empty())?;
    let name = catalog::role_name(role);
    let policy = match found.iter().find(|other| other.policy != found[0].policy) {
        None => registry.policy(install, &found[0].policy),
        Some(other) => Err(Error::refused(
            "policy_conflict",
            format!(
                "role \"{name}\" inherits two policies, \"{}\" and \"{}\"",
                found[0].policy, other.policy
            ),
            "Ask an administrator to register this role itself with agentmask.add_agent().",
        )),
    };
    Some(Agent {
        claims: policy.as_ref().map(|policy| policy.claims_of(role)).unwrap_or_default(),
        problem: found
            .iter()
            .any(|registration| registration.is_suspended)
            .then(|| suspension(&name))
            .or_else(|| policy.as_ref().err().cloned()),
        policy: policy.unwrap_or_else(|_| Rc::new(Policy::placeholder(install))),
        registered: found[0].role,
        role: name,
        role_id: role,
        login_role: catalog::role_name(roles.login),
        key: registry.key(),
        for_whole_session: role == roles.login,
        expires_at: found.iter().filter_map(|registration| registration.expires_at).min(),
    })
}
