//! Reading a row filter's condition. It is stored as text with every name in full, together with the numbers
//! of the relations and columns that it names, so that it never passes to others that take their names.

use crate::error::{Error, Result};
use crate::mask::{FIXED_SETTINGS, INPUT_SETTINGS};
use crate::pg::condition::{self, Parts};
use crate::pg::expr::{Expr, Kind};
use crate::pg::value::Family;
use crate::pg::{Oid, catalog, guc, process};
use crate::policy::StoredFilter;
use std::ffi::CStr;

/// The search path on which a stored condition is read and written.
pub const STORED_PATH: &str = "pg_catalog, pg_temp";

const SYNTAX_SETTINGS: [(&CStr, &str); 5] = [
    (c"standard_conforming_strings", "on"),
    (c"transform_null_equals", "off"),
    (c"quote_all_identifiers", "off"),
    (c"row_security", "on"),
    (c"client_min_messages", "error"),
];

/// Built-in functions that are not marked leakproof, although none of their errors quotes an argument.
const DISCREET: &str = "
    array_length arraycontained arraycontains arrayoverlap btrim cardinality enum_eq enum_ne int4 int8 int48
    jsonb_contains jsonb_exists jsonb_extract_path_text jsonb_object_field jsonb_object_field_text left lower
    numeric numeric_eq numeric_ge numeric_gt numeric_le numeric_lt numeric_ne split_part text textcat texticlike
    textlike textnlike upper";

/// Runs `work` under the settings that give a condition's text one meaning in every session.
pub fn with_settings<R>(search_path: &str, work: impl FnOnce() -> R) -> R {
    guc::with(&[FIXED_SETTINGS, INPUT_SETTINGS, SYNTAX_SETTINGS].concat(), || {
        guc::with(&[(c"search_path", search_path)], work)
    })
}

/// A condition as it was written, before any view is expanded.
pub struct Analysed {
    pub tree: Expr,
    pub parts: Parts,
    /// Each is a relation's OID, or 0 for the filtered table, and in the low 16 bits a column's number.
    pub uses: Vec<i64>,
}

/// The name by which a condition knows its table.
pub fn alias(table: Oid) -> String {
    catalog::class(table).map(|class| class.name).unwrap_or_default()
}

fn is_own(used: i64) -> bool {
    used >> 16 == 0
}

fn unfit(problem: &str) -> Error {
    Error::bad_argument(problem, "Write one boolean expression, as after WHERE.")
}

/// Whether reading a literal of this type can run a domain's check, which the domain's owner may change.
fn may_run_code(type_: Oid) -> bool {
    let element = catalog::element_type(type_).unwrap_or(type_);
    !catalog::is_builtin(type_) && !catalog::type_info(element).is_some_and(|info| b"be".contains(&info.kind))
}

impl Analysed {
    /// Reads the condition of `filtered` over the columns of `table`, which is that or a relative.
    /// The current user must be allowed to name what it names. Postgres's own errors are raised.
    pub fn new(text: &str, filtered: Oid, table: Oid) -> Result<Analysed> {
        let tree = condition::analyse(text, table, &alias(filtered))
            .ok_or_else(|| unfit("it is not a single expression"))?;
        let parts = Parts::of(tree);
        if parts.queries.iter().any(|query| query.locks_rows() || !query.only_reads()) {
            return Err(unfit("it locks or changes rows"));
        }
        if parts
            .nodes
            .iter()
            .any(|&node| matches!(node.kind(), Kind::Constant) && may_run_code(node.type_().oid))
        {
            return Err(unfit("it has a literal of a row or range type, or of an array of a domain"));
        }
        let own = condition::own_columns(tree).into_iter().map(|column| (Oid::INVALID, column));
        let number =
            |(relation, column): (Oid, i16)| i64::from(relation.to_u32()) << 16 | i64::from(column as u16);
        let mut uses: Vec<i64> = own.chain(parts.reads()).map(number).collect();
        uses.sort_unstable();
        uses.dedup();
        Ok(Analysed { tree, parts, uses })
    }

    /// The same for a stored filter, which must still name what it named. Call it inside `as_author`.
    pub fn stored(filter: &StoredFilter, table: Oid) -> Result<Analysed> {
        let replaced = || unfit("something that it names was dropped or replaced");
        let uses = filter.uses.as_ref().ok_or_else(replaced)?;
        let analysed = Analysed::new(&filter.condition, filter.table, table)?;
        // A relative has the same columns under other numbers.
        let is_same = if table == filter.table {
            analysed.uses == *uses
        } else {
            let columns = catalog::attributes(filter.table);
            let is_dropped = |used: i64| {
                let index = usize::try_from(used as i16 - 1).ok();
                index.is_some_and(|index| columns.get(index).is_none_or(|column| column.dropped))
            };
            let elsewhere = |uses: &[i64]| Vec::from_iter(uses.iter().copied().filter(|&used| !is_own(used)));
            elsewhere(uses) == elsewhere(&analysed.uses)
                && !uses.iter().any(|&used| is_own(used) && is_dropped(used))
        };
        if !is_same {
            return Err(replaced());
        }
        if analysed.reads_relations() && author_of(filter).is_none() {
            return Err(unfit("the role that gave it, with whose rights it reads other tables, was dropped"));
        }
        Ok(analysed)
    }

    pub fn reads_relations(&self) -> bool {
        !self.uses.iter().copied().all(is_own)
    }

    pub fn functions(&self) -> impl Iterator<Item = Oid> {
        let called =
            |node: &Expr| if let Kind::Call { function, .. } = node.kind() { Some(function) } else { None };
        self.parts.nodes.iter().filter_map(called)
    }

    /// Whether it can fail with an error that quotes a value of some row. A view's body is not known here.
    pub fn may_quote_rows(&self) -> bool {
        let is_discreet = |function: Oid| {
            let is_listed = |name: &str| DISCREET.split_ascii_whitespace().any(|known| known == name);
            condition::is_leakproof(function)
                || (catalog::is_builtin(function)
                    && catalog::function(function).is_some_and(|own| is_listed(&own.name)))
        };
        let may_quote = |node: Expr| match node.kind() {
            Kind::Call { function, .. } => !is_discreet(function),
            _ if node.cast_through_text().is_some() => Family::of(node.type_().oid) != Family::Text,
            _ => node.is_checked_conversion(),
        };
        let takes_rows =
            |node: Expr| node.nodes().any(|part| matches!(part.kind(), Kind::Var(_) | Kind::Subquery(_)));
        let mut entries = self.parts.queries.iter().flat_map(|query| query.entries());
        entries.any(|entry| entry.unexpanded_view().is_some())
            || self.parts.nodes.iter().any(|&node| may_quote(node) && takes_rows(node))
    }
}

fn author_of(filter: &StoredFilter) -> Option<Oid> {
    Some(filter.author).filter(|&author| !catalog::role_name(author).is_empty())
}

/// Whose rights a filter has. One whose author is gone lends none.
pub fn lender(filter: &StoredFilter) -> Oid {
    author_of(filter).unwrap_or(process::roles().set_role)
}

/// Runs `work` with the rights and the settings under which a stored filter is read.
pub fn as_author<R>(filter: &StoredFilter, work: impl FnOnce() -> R) -> R {
    process::as_role(lender(filter), || with_settings(STORED_PATH, work))
}
