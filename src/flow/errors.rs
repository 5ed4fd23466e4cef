//! An error has reached the top of an agent's session. No catalog can be read now.

use super::{claims, frames, held, writes};
use crate::audit::{self, Failure, Statement};
use crate::error::Error;
use crate::guard::{self, ceilings, pinned, suspension};
use crate::pg::message::EmittedError;
use crate::pg::process;
use crate::policy;

/// The text of an agent's error or notice without the identity tokens that it quotes. `None` if it needs no change.
pub fn censor(text: &[u8]) -> Option<Vec<u8>> {
    (audit::holds_token(text) && policy::known_agent().is_some())
        .then(|| audit::without_tokens(text).into_owned())
}

pub fn on_error(mut error: EmittedError) {
    let running = frames::statement();
    let agent = running.as_ref().map(|statement| statement.agent().clone()).or_else(policy::known_agent);
    let Some(agent) = agent.filter(|_| !process::is_parallel_worker()) else { return };
    ceilings::on_error(&agent);
    writes::errors::withhold_values(&mut error);
    if let Some(ours) = suspension::explain(&error.sqlstate(), &agent) {
        error.explain(&ours);
    }
    let sqlstate = error.sqlstate();
    if frames::is_empty() && !error.ends_session() {
        claims::enter(&agent);
    }
    if process::message_text().is_some_and(audit::holds_token) {
        error.hide_statement();
        // A context may quote only the end of a token, by which `censor` could not know it.
        error.drop_context();
    }
    let pinned = pinned::explain(&sqlstate, || error.message(), &agent.policy);
    if let Some(ours) = pinned.or_else(|| ceilings::explain(&sqlstate, &agent)) {
        error.explain(&ours);
    } else if sqlstate == Error::REFUSED && error.comes_from("aclchk.c") {
        error.advise("privilege", guard::SEE_DESCRIBE);
    } else if sqlstate == "55000" && error.comes_from("portalmem.c") && held::any() {
        error.advise("held_cursor", "Read a cursor WITH HOLD with a FETCH statement of its own.");
    }
    let failure = Failure {
        sqlstate: error.sqlstate(),
        rule: error.rule(),
        ends_session: error.ends_session(),
        position: error.position(),
    };
    let mut failed: Vec<_> = running.into_iter().chain(Statement::awaiting_outcome(&failure)).collect();
    if failed.is_empty() {
        let unstarted = audit::failed_text(&failure, frames::span(), &agent);
        failed.extend(unstarted.map(|words| Statement::new(&agent, words)));
    }
    failed.iter().for_each(|statement| statement.fail(&failure));
}
