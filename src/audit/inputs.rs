//! What decides a statement's answer besides its text: bound parameters, and the session's claims.

use super::text;
use crate::pg::Local;
use crate::pg::parameters::Parameters;
use std::cell::RefCell;
use std::rc::Rc;

const LONGEST_PARAMETER: usize = 8 << 10;

pub type Bound = Vec<Option<String>>;

static CLAIMS: Local<RefCell<Option<Rc<str>>>> = Local::ref_cell(None);

/// Sets the claims in force in this session, a JSON object. Each statement that has not run yet records them.
pub fn note_claims(claims: Option<&str>) {
    if CLAIMS.borrow().as_deref() != claims {
        CLAIMS.replace(claims.map(Rc::from));
    }
}

pub fn claims() -> Option<Rc<str>> {
    CLAIMS.try_borrow().ok()?.clone()
}

/// The values bound to `statement`, unless they must be left out. Together they get as much room as its text.
pub fn bound(parameters: Parameters, statement: &[u8]) -> Option<Bound> {
    if text::has_secret(statement) {
        return None;
    }
    let (mut values, mut room, mut has_secret) = (Vec::new(), text::LONGEST_STATEMENT, false);
    parameters.each_as_text(|value| {
        let limit = room.min(LONGEST_PARAMETER);
        room -= value.map_or(0, |value| value.len().min(limit));
        // One parameter may name the function or the setting that another is the secret for.
        has_secret |= value.is_some_and(text::has_secret);
        values.push(value.map(|value| text::cut(value, limit)));
    });
    (!values.is_empty() && !has_secret).then_some(values)
}
