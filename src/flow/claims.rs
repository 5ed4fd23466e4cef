//! The claims in force: the role's own, over those of the token in `agentmask.identity`.
//!
//! Plans hold calls of `claim`, never its values, so they can be shared between people. What has begun to
//! run cannot: a statement or cursor is refused once the claims are no longer those that it began with.

use super::frames::{self, Activity};
use crate::audit;
use crate::error::{Error, Result};
use crate::pg::executor::Portal;
use crate::pg::secret::Secret;
use crate::pg::{Local, Oid, catalog, process};
use crate::policy::identity_token::{self, IdentityToken};
use crate::policy::{self, Agent, Claims, IdentityScope};
use serde_json::Value;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

static IDENTITY: Local<Secret> = Secret::new(c"agentmask.identity");

/// What one token gives one agent.
struct Identity {
    agent: Rc<Agent>,
    token: Vec<u8>,
    verified: Result<Option<IdentityToken>>,
    /// The role's claims, and a valid token's.
    claims: Claims,
    /// Those as JSON, and the role's alone.
    json: [Option<String>; 2],
}

/// An identity, and whether its token was good when it was checked. `None` if there is neither a token nor a
/// claim of the role's.
type Checked = Option<(Rc<Identity>, Result<()>)>;

/// The identity with which the running statement began.
static IN_FORCE: Local<RefCell<Checked>> = Local::ref_cell(None);
/// The identity with which each open portal began.
static PORTALS: Local<RefCell<Vec<(Portal, Checked)>>> = Local::ref_cell(Vec::new());

/// The planner has run an IMMUTABLE function in this statement, whose result its plan then holds.
static IS_FOLDING: Local<Cell<bool>> = Local::cell(false);

pub fn define_setting() {
    IDENTITY.define(c"A signed token with the claims of the person for whom an agent acts.");
}

/// Enough of the token to verify it, or to find it too long.
fn with_token<R>(read: impl FnOnce(&[u8]) -> R) -> R {
    IDENTITY.with(|token| read(&token[..token.len().min(identity_token::LONGEST + 1)]))
}

fn json(claims: &Claims) -> Option<String> {
    (!claims.is_empty()).then(|| audit::storable(Value::Object(claims.clone())).to_string())
}

impl Identity {
    fn new(agent: &Rc<Agent>) -> Identity {
        let token = with_token(<[u8]>::to_vec);
        let verified = match token.is_empty() {
            true => Ok(None),
            false => IdentityToken::verify(&token, agent.policy.identity_key.as_deref()).map(Some),
        };
        let mut claims = verified.iter().flatten().flat_map(|token| token.claims.clone()).collect::<Claims>();
        claims.extend(agent.claims.clone());
        let json = [json(&claims), json(&agent.claims)];
        Identity { agent: Rc::clone(agent), token, verified, claims, json }
    }

    fn check(&self) -> Result<()> {
        let Some(token) = self.verified.as_ref().map_err(Error::clone)? else { return Ok(()) };
        // The leader has judged the token for its workers.
        if process::is_parallel_worker() {
            return Ok(());
        }
        if self.agent.policy.settings.identity_scope == IdentityScope::Transaction && !IDENTITY.is_local() {
            return Err(identity_token::refusal("would outlast the transaction, which takes SET LOCAL here"));
        }
        token.check_time(process::now())
    }
}

fn in_force() -> Option<Rc<Identity>> {
    IN_FORCE.borrow().as_ref().map(|(identity, _)| Rc::clone(identity))
}

/// Runs as the server starts work for the client. It reads no catalog.
pub fn enter(agent: &Rc<Agent>) {
    IS_FOLDING.set(false);
    if agent.claims.is_empty() && IDENTITY.with(<[u8]>::is_empty) {
        if IN_FORCE.take().is_some() {
            audit::note_claims(None);
        }
        return;
    }
    let is_current =
        |known: &Rc<Identity>| Rc::ptr_eq(&known.agent, agent) && with_token(|now| known.token == now);
    let identity = in_force().filter(is_current).unwrap_or_else(|| Rc::new(Identity::new(agent)));
    let verdict = identity.check();
    audit::note_claims(identity.json[usize::from(verdict.is_err())].as_deref());
    IN_FORCE.replace(Some((identity, verdict)));
}

/// Refuses a bad token, and one that the running statement has itself replaced.
pub fn check() -> Result<()> {
    let in_force = IN_FORCE.borrow();
    let began_with = in_force.as_ref().map_or(&[][..], |(identity, _)| &identity.token);
    if with_token(|now| now != began_with) {
        return Err(Error::refused(
            "identity",
            "agentmask.identity was changed by the statement that reads under it",
            "Set it in a statement of its own.",
        ));
    }
    in_force.as_ref().map_or(Ok(()), |(_, verdict)| verdict.clone())
}

/// A user's function that calls `claim` may be declared IMMUTABLE all the same. A plan that holds its result must
/// serve only once.
pub fn before_planners_call(function: Oid) {
    if catalog::function(function).is_some_and(|function| function.immutable) {
        IS_FOLDING.set(true);
    }
}

/// `agentmask.claim`. A string is given as it is, and any other value as JSON.
pub fn value(name: &str) -> Result<Option<String>> {
    let Some(agent) = policy::current_agent() else { return Ok(None) };
    // A domain's check on a parameter runs before any hook.
    if frames::is_empty() {
        enter(&agent);
    }
    check()?;
    if IS_FOLDING.get() && frames::any(|activity| matches!(activity, Activity::Planning(_))) {
        process::reset_plan_cache();
    }
    Ok(match in_force().as_ref().and_then(|identity| identity.claims.get(name)) {
        None | Some(Value::Null) => None,
        Some(Value::String(text)) => Some(text.clone()),
        Some(other) => Some(other.to_string()),
    })
}

/// Notes the claims of a portal that is starting.
pub fn on_portal_start(portal: Portal) {
    if PORTALS.borrow().iter().all(|&(known, _)| known != portal) {
        PORTALS.borrow_mut().push((portal, IN_FORCE.borrow().clone()));
        portal.when_dropped(|dropped| PORTALS.borrow_mut().retain(|&(known, _)| known != dropped));
    }
}

/// Refuses to go on with a portal under other claims than it began with, or under a token that has expired since.
pub fn check_portal(portal: Portal) -> Result<()> {
    let (portals, now) = (PORTALS.borrow(), IN_FORCE.borrow());
    let Some((_, then)) = portals.iter().find(|&&(known, _)| known == portal) else { return Ok(()) };
    if claims_of(then) != claims_of(&now) {
        return Err(Error::refused(
            "identity",
            "this cursor was opened under other claims than those in force",
            "Declare it again.",
        ));
    }
    match (then, &*now) {
        (Some((_, Ok(()))), Some((_, verdict))) => verdict.clone(),
        _ => Ok(()),
    }
}

fn claims_of(checked: &Checked) -> Option<&str> {
    checked.as_ref()?.0.json[0].as_deref()
}
