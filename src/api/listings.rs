//! Which rows of pg_class an agent's listings have under `listings = policy`.

use super::readable;
use crate::error::Result;
use crate::pg::{Oid, catalog, guc};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

/// The answers for one scan of pg_class, which a nested loop may repeat many times.
pub struct Listing {
    is_for_dump: bool,
    readable: RefCell<FxHashMap<Oid, bool>>,
}

impl Listing {
    pub fn new() -> Listing {
        // pg_dump fails if the catalogs disagree, and would silently skip the rows of unlisted partitions. It
        // always works under these two settings, whereas its application name can be any.
        let is_for_dump = guc::get(c"synchronize_seqscans") == "off"
            && guc::get(c"transaction_isolation") != "read committed";
        Listing { is_for_dump, readable: RefCell::default() }
    }

    pub fn includes(&self, relation: Oid) -> Result<bool> {
        if self.is_for_dump || catalog::is_builtin(relation) {
            return Ok(true);
        }
        match kind(relation) {
            // Drivers look composite types up here.
            Some(b'c') => Ok(true),
            Some(b'i' | b'I') => {
                catalog::table_of_index(relation).map_or(Ok(false), |table| self.includes(table))
            }
            Some(_) => Ok(!self.is_covered_by_parent(relation)? && self.is_readable(relation)?),
            None => Ok(false),
        }
    }

    /// As in `describe`, a partition is left out unless it is the only way in.
    fn is_covered_by_parent(&self, relation: Oid) -> Result<bool> {
        match catalog::parents(relation)[..] {
            [parent] if kind(parent) == Some(b'p') => self.is_readable(parent),
            _ => Ok(false),
        }
    }

    fn is_readable(&self, relation: Oid) -> Result<bool> {
        if let Some(&known) = self.readable.borrow().get(&relation) {
            return Ok(known);
        }
        let is_readable = !readable::columns(relation)?.is_empty();
        self.readable.borrow_mut().insert(relation, is_readable);
        Ok(is_readable)
    }
}

fn kind(relation: Oid) -> Option<u8> {
    catalog::class(relation).map(|class| class.kind)
}
