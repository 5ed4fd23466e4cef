//! The triggers that an agent's write fires. They are their tables' own code, so they work on real values, may write,
//! and have their tables' owner's privileges on tables and sequences.

use super::tokens;
use crate::flow::frames::Trust;
use crate::pg::{Local, Oid, catalog};
use crate::policy;
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::cell::{Cell, RefCell};

struct TriggerFunction {
    /// The owner of the tables that it is on. `None` if they have several, since nothing says for which it is called.
    lender: Option<Oid>,
    /// In lower case.
    source: String,
}

static KNOWN: Local<RefCell<FxHashMap<Oid, TriggerFunction>>> =
    Local::ref_cell(FxHashMap::with_hasher(FxBuildHasher));
static KNOWN_AT: Local<Cell<(u64, u64)>> = Local::cell((0, 0));

/// Runs as the trigger's function starts.
pub fn enter(function: Oid, is_trusted: bool) -> Trust {
    tokens::note_trigger(is_trusted);
    let changes = (policy::relation_changes(), policy::function_changes());
    if KNOWN_AT.replace(changes) != changes {
        KNOWN.borrow_mut().clear();
    }
    if !KNOWN.borrow().contains_key(&function) {
        let tables = catalog::tables_with_trigger(function);
        let owners: Vec<Oid> =
            tables.into_iter().filter_map(catalog::class).map(|table| table.owner).collect();
        let lender = owners.first().copied().filter(|first| owners.iter().all(|owner| owner == first));
        let source = catalog::function_source(function).to_lowercase();
        KNOWN.borrow_mut().insert(function, TriggerFunction { lender, source });
    }
    Trust { owner: KNOWN.borrow()[&function].lender, gated: false }
}

/// Whether a trigger that has run raises these very words, with no value put into them.
pub(super) fn raises_as_written(message: &str) -> bool {
    let literal = message.to_lowercase().replace('\'', "''");
    let forms = [format!("raise exception '{literal}'"), format!("raise '{literal}'")];
    let has_it = |function: &TriggerFunction| forms.iter().any(|form| function.source.contains(form));
    KNOWN.try_borrow().is_ok_and(|known| known.values().any(has_it))
}
