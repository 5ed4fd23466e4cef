//! Time and memory. Postgres's own settings do the enforcing: the agent may lower them, and
//! whenever it raises one, by whatever means, that is put back before anything more runs.

use crate::error::Error;
use crate::pg::guc::{self, Bounded, Lasting};
use crate::pg::process::{self, Timestamp};
use crate::pg::{Local, timer};
use crate::policy::{Agent, Settings};
use std::cell::Cell;

const BOUNDED: [Bounded; 4] =
    [Bounded::StatementTimeout, Bounded::IdleTimeout, Bounded::WorkMem, Bounded::TempFileLimit];
const HASH_MEM_MULTIPLIER: f64 = 4.0;

/// A setting that we have lowered, and what the session had asked for.
#[derive(Clone, Copy)]
struct Lowered {
    to: i32,
    from: i32,
    lasting: Lasting,
}

static LOWERED: Local<Cell<[Option<Lowered>; 4]>> = Local::cell([None; 4]);
static IN_FORCE: Local<Cell<bool>> = Local::cell(false);
/// False when a rollback may have undone what `apply` set.
static APPLIED: Local<Cell<bool>> = Local::cell(false);
static WATCHED_SINCE: Local<Cell<Option<Timestamp>>> = Local::cell(None);
static DEADLINE: Local<Cell<Timestamp>> = Local::cell(0);

fn ceilings(settings: &Settings) -> [i32; 4] {
    [settings.timeout_ms, settings.idle_in_transaction_ms, settings.work_mem_kb, settings.temp_file_limit_kb]
}

/// Puts the limits in force. It runs when a session becomes an agent's, and after a setting may have changed.
pub fn apply(agent: &Agent) {
    // With these, trusted code would show the errors that it catches, or its variables in them.
    for name in [c"exit_on_error", c"plpgsql.print_strict_params"] {
        if !matches!(guc::get(name).as_str(), "" | "off") {
            guc::set(name, "off", lasting(agent));
        }
    }
    // With this, a trusted view or a row-security condition would miss rows that it looks for.
    if guc::get(c"gin_fuzzy_search_limit") != "0" {
        guc::set(c"gin_fuzzy_search_limit", "0", lasting(agent));
    }
    APPLIED.set(agent.for_whole_session);
    lower(agent);
}

pub fn on_abort() {
    APPLIED.set(false);
}

/// A session that has only borrowed the role gets its settings back with the transaction's end.
fn lasting(agent: &Agent) -> Lasting {
    if agent.for_whole_session { Lasting::Session } else { Lasting::Transaction }
}

fn lower(agent: &Agent) {
    let lasting = lasting(agent);
    let mut lowered = LOWERED.get();
    for ((setting, ceiling), lowered) in
        BOUNDED.into_iter().zip(ceilings(&agent.policy.settings)).zip(&mut lowered)
    {
        let now = setting.get();
        let wanted = lowered.filter(|lowered| lowered.to == now).map_or(now, |lowered| lowered.from);
        let allowed = if wanted == setting.unlimited() { ceiling } else { wanted.min(ceiling) };
        if allowed != now {
            setting.set(allowed, lasting);
        }
        *lowered = (allowed != wanted).then_some(Lowered { to: allowed, from: wanted, lasting });
    }
    LOWERED.set(lowered);
    IN_FORCE.set(true);
    if guc::hash_mem_multiplier() > HASH_MEM_MULTIPLIER {
        guc::set(c"hash_mem_multiplier", &HASH_MEM_MULTIPLIER.to_string(), lasting);
    }
    // The audit hears of an error only if the server's log does.
    if !guc::logs_errors() {
        guc::set(c"log_min_messages", "error", lasting);
    }
}

/// Gives a session that is no longer an agent's the settings that it had asked for.
#[inline]
pub fn release() {
    if IN_FORCE.get() && process::can_read_catalogs() {
        IN_FORCE.set(false);
        APPLIED.set(false);
        stop_watching();
        for (setting, lowered) in BOUNDED.into_iter().zip(LOWERED.take()) {
            if let Some(lowered) = lowered
                && lowered.to == setting.get()
            {
                setting.set(lowered.from, lowered.lasting);
            }
        }
    }
}

/// A statement timer that we started, and stop when dropped.
pub struct Timer;

impl Drop for Timer {
    fn drop(&mut self) {
        timer::stop_statement_timer();
    }
}

/// Called as the server starts work for the client.
pub fn enter(agent: &Agent) -> Option<Timer> {
    let before = Bounded::StatementTimeout.get();
    if APPLIED.get() {
        lower(agent)
    } else {
        apply(agent)
    }
    let (now, timeout) = (process::now(), Bounded::StatementTimeout.get());
    DEADLINE.set(now + i64::from(timeout) * 1000);

    watch(agent, now);

    // Postgres starts its timer before any hook runs, and has none while COMMIT fills a held cursor.
    (timeout != before || !timer::statement_timer_runs()).then(|| {
        timer::cancel_statement_at(DEADLINE.get());
        Timer
    })
}

/// Timeouts miss a client that stops reading, or stops in the middle of a pipeline. Its session
/// ends once it has been silent for both limits together.
fn watch(agent: &Agent, now: Timestamp) {
    const SLACK: i64 = 500_000;
    if WATCHED_SINCE.get().is_none_or(|since| now - since > SLACK / 2) {
        let settings = &agent.policy.settings;
        timer::end_session_at(
            now + (i64::from(settings.timeout_ms) + i64::from(settings.idle_in_transaction_ms)) * 1000
                + SLACK,
        );
        WATCHED_SINCE.set(Some(now));
    }
}

/// Postgres has stopped every timer, and will send the error before it lets go of any lock.
pub fn on_error(agent: &Agent) {
    if process::in_transaction() {
        WATCHED_SINCE.take();
        watch(agent, process::now());
    }
}

pub fn stop_watching() {
    if WATCHED_SINCE.take().is_some() {
        timer::spare_session();
    }
}

/// An exception block may have caught the timeout, which fires only once.
pub fn on_caught_error() {
    if !timer::statement_timer_runs() {
        timer::cancel_statement_at(DEADLINE.get());
    }
}

/// Our words for an error that one of these limits made Postgres raise.
pub fn explain(sqlstate: &str, agent: &Agent) -> Option<Error> {
    // A function's SET clause may be hiding the value that the timer was started with.
    let ceiling = agent.policy.settings.timeout_ms;
    let timeout = Some(Bounded::StatementTimeout.get())
        .filter(|timeout| (1..ceiling).contains(timeout))
        .unwrap_or(ceiling);
    let idle = |code| {
        let message = "terminating connection because the agent left a transaction open";
        Error::new(
            code,
            "idle_in_transaction_ms",
            message,
            "Reconnect, and end each transaction with COMMIT or ROLLBACK.",
        )
    };
    match sqlstate {
        Error::CANCELED if process::now() - process::message_start() >= i64::from(timeout) * 1000 => {
            Some(Error::new(
                Error::CANCELED,
                "timeout_ms",
                "canceling statement due to statement timeout",
                format!(
                    "A statement may run for {timeout} ms. Filter on an indexed, visible column, or add LIMIT."
                ),
            ))
        }
        "25P03" => Some(idle("25P03")),
        "57P01" if timer::ended_session() => Some(idle("57P01")),
        "53400" => Some(Error::new(
            "53400",
            "temp_file_limit_kb",
            format!(
                "temporary files exceed the limit of {} kB",
                agent.policy.settings.temp_file_limit_kb.min(Bounded::TempFileLimit.get())
            ),
            "Sort, join or group fewer rows or narrower columns.",
        )),
        _ => None,
    }
}
