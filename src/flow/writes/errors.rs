//! Errors and notices of a running write. Constraints, triggers and generated columns see whole rows and may quote them,
//! and an error does not say whose code raised it. So words are kept only if they are known to hold no value.

use super::triggers;
use crate::error::Error;
use crate::flow::frames::{self, Writing};
use crate::pg::message::EmittedError;
use crate::sabotage::without;

const CONSTRAINT_CLASS: &str = "23";
/// The states for which Postgres's own main message holds only names and sizes.
const ONLY_NAMES: [&str; 12] =
    [CONSTRAINT_CLASS, "21000", "22001", "25", "27000", "40", "42501", "44000", "53", "54", "55P03", "57"];

/// Whether a write or a trigger is running. The client then gets no notice that has text of another's.
pub fn is_running() -> bool {
    super::has_begun()
        && frames::any_frame(|frame| frame.started.is_some() || frame.writing == Writing::InTrigger)
        && !without("write_errors")
}

pub fn withhold_values(error: &mut EmittedError) {
    let sqlstate = error.sqlstate();
    // A deferred constraint fails under no frame.
    let is_deferred =
        super::has_begun() && sqlstate.starts_with(CONSTRAINT_CLASS) && !without("write_errors");
    if !is_running() && !is_deferred {
        return;
    }
    if error.rule().is_some() {
        return error.drop_context();
    }
    let is_harmless = match error.format().as_str() {
        // This is how RAISE and its like in other languages pass their message.
        "%s" | "" => triggers::raises_as_written(&error.message()),
        format => !format.contains('%') || ONLY_NAMES.iter().any(|state| sqlstate.starts_with(state)),
    };
    error.keep_only_message();
    if !is_harmless {
        error.reword(&Error::refused(
            "withheld",
            format!(
                "the write failed with SQLSTATE {sqlstate}, in its own expressions or in a trigger or constraint; the \
                 message is withheld because it may quote a hidden value"
            ),
            "Check the values and casts in the statement. An administrator can read the message in the server's log.",
        ));
    }
}
