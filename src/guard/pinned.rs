//! The policy's `pinned_settings`. Each gets the value of the role, the database or the server, and is then
//! locked, so that Postgres refuses every change. A rollback can still undo that value, so it is checked
//! before each statement.

use crate::error::{Error, Result};
use crate::pg::guc::{self, Lasting};
use crate::pg::setting_lock::{self, Lock};
use crate::pg::{Local, catalog, process, settings, text};
use crate::policy::{Agent, Policy};
use std::cell::RefCell;
use std::ffi::CString;
use std::rc::Rc;

/// Functions need these for their own safety or speed, agentmask's among them. So they are not locked, and
/// a function's SET clause wins inside it.
const UNLOCKED: [&str; 2] = ["jit", "search_path"];

struct Pin {
    name: CString,
    wanted: String,
    /// How Postgres shows `wanted`, once it has been set.
    shown: Option<String>,
    /// What a session that has only borrowed the role gets back.
    replaced: Option<String>,
    lock: Option<Lock>,
}

struct Pinned {
    agent: Rc<Agent>,
    pins: Vec<Pin>,
    /// A library that defines a setting replaces the locked one.
    libraries: Option<usize>,
}

static PINNED: Local<RefCell<Option<Pinned>>> = Local::ref_cell(None);

pub fn check(name: &str, policy: &Policy) -> Result<()> {
    if !policy.settings.pinned_settings.iter().any(|pinned| pinned.eq_ignore_ascii_case(name)) {
        return Ok(());
    }
    Err(refusal(name))
}

fn refusal(name: &str) -> Error {
    Error::refused(
        "pinned_settings",
        format!("setting \"{name}\" is pinned by this agent's policy"),
        "Go on with the value that it has.",
    )
}

/// Our words for Postgres's refusal to change a locked setting.
pub fn explain(sqlstate: &str, message: impl FnOnce() -> String, policy: &Policy) -> Option<Error> {
    let message = (sqlstate == "55P02").then(message)?.to_ascii_lowercase();
    let mut words = message.split(|c: char| !(c.is_alphanumeric() || "._$".contains(c)));
    words.find_map(|word| check(word, policy).err())
}

impl Pinned {
    fn new(agent: &Rc<Agent>) -> Pinned {
        let pin = |given: &String| {
            let name =
                CString::new(text::to_server(given)).ok().filter(|name| setting_lock::can_change(name))?;
            let wanted = catalog::stored_setting(given, &[catalog::ALL_ROLES, agent.role_id])
                .unwrap_or_else(|| settings::configured_value(given));
            Some(Pin { name, wanted, shown: None, replaced: None, lock: None })
        };
        let pins = agent.policy.settings.pinned_settings.iter().filter_map(pin).collect();
        Pinned { agent: Rc::clone(agent), pins, libraries: None }
    }
}

/// Puts the pins in force. True if the settings that are locked may have changed.
pub fn apply(agent: &Rc<Agent>) -> bool {
    let is_current = PINNED.borrow().as_ref().is_some_and(|pinned| Rc::ptr_eq(&pinned.agent, agent));
    let released = !is_current && release();
    if agent.policy.settings.pinned_settings.is_empty() {
        return released;
    }
    // After an error below, the settings are unlocked and the next statement starts again.
    let mut pinned = PINNED.take().unwrap_or_else(|| Pinned::new(agent));
    let lasting = if agent.for_whole_session { Lasting::Session } else { Lasting::Transaction };
    // A parallel worker has its leader's values.
    for pin in pinned.pins.iter_mut().filter(|_| !process::is_parallel_worker()) {
        let now = guc::get(&pin.name);
        if pin.shown.as_ref() != Some(&now) {
            guc::set(&pin.name, &pin.wanted, lasting);
            pin.shown = Some(guc::get(&pin.name));
            pin.replaced = (!agent.for_whole_session).then_some(now);
        }
    }
    let libraries = Some(settings::libraries_loaded());
    let must_lock = std::mem::replace(&mut pinned.libraries, libraries) != libraries;
    if must_lock {
        let may_lock = |pin: &&mut Pin| !UNLOCKED.iter().any(|name| pin.name.as_bytes() == name.as_bytes());
        for pin in pinned.pins.iter_mut().filter(may_lock) {
            drop(pin.lock.take());
            pin.lock = Lock::take(&pin.name);
        }
    }
    PINNED.replace(Some(pinned));
    must_lock
}

/// Unlocks the settings of a session that is no longer an agent's. True if there were any.
#[inline]
pub fn release() -> bool {
    if PINNED.borrow().is_none() || !process::can_read_catalogs() {
        return false;
    }
    for pin in PINNED.take().into_iter().flat_map(|pinned| pinned.pins) {
        if let Some(replaced) = &pin.replaced
            && pin.shown == Some(guc::get(&pin.name))
        {
            guc::set(&pin.name, replaced, Lasting::Transaction);
        }
    }
    true
}
