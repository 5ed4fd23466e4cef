//! Offering the planner an index for a condition that the query implies, but does not hold.

use super::expr::Expr;
use super::paths::{Index, Scan};
use super::{compat, list};
use pgrx::pg_sys;
use std::ffi::c_void;
use std::ptr::null_mut;

/// A join condition that a nested loop could test at a scan.
#[derive(Clone, Copy)]
pub struct JoinCondition(*mut pg_sys::RestrictInfo);

impl JoinCondition {
    pub fn expr(self) -> Expr {
        // SAFETY: the handle is valid, and a restriction has a clause.
        unsafe { Expr::new((*self.0).clause) }.expect("a clause")
    }
}

/// A copy of a comparison, with other operands.
pub fn with_operands(comparison: Expr, operands: [Expr; 2]) -> Expr {
    assert!(comparison.comparison().is_some());
    let operands = list::of(operands.map(Expr::ptr::<pg_sys::Node>));
    // SAFETY: the handle is valid, and a comparison is one of these two nodes.
    unsafe {
        let copy = Expr::new(pg_sys::copyObjectImpl(comparison.ptr())).expect("a copy");
        match copy.tag() {
            pg_sys::NodeTag::T_OpExpr => (*copy.ptr::<pg_sys::OpExpr>()).args = operands,
            _ => (*copy.ptr::<pg_sys::ScalarArrayOpExpr>()).args = operands,
        }
        copy
    }
}

impl Scan {
    /// Whether any table at this query level has a row-security condition or a row filter.
    pub fn is_beside_row_security(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { (*self.root).qual_security_level > 0 }
    }

    /// The join conditions that could be moved to this scan. Of the equalities that the planner derives, it
    /// gives those about an expression for which `is_wanted` holds.
    pub fn join_conditions(self, is_wanted: &dyn Fn(Expr) -> bool) -> Vec<JoinCondition> {
        #[pgrx::pg_guard]
        unsafe extern "C-unwind" fn matches(
            _root: *mut pg_sys::PlannerInfo,
            _rel: *mut pg_sys::RelOptInfo,
            _class: *mut pg_sys::EquivalenceClass,
            member: *mut pg_sys::EquivalenceMember,
            is_wanted: *mut c_void,
        ) -> bool {
            // SAFETY: the planner passes a member, and the argument below.
            unsafe { Expr::new((*member).em_expr).is_some_and(*is_wanted.cast::<&dyn Fn(Expr) -> bool>()) }
        }
        // SAFETY: the handle is valid, and both lists hold restrictions. The callback's argument outlives the call.
        unsafe {
            let rel = &*self.rel;
            let mut found: Vec<_> = list::items::<pg_sys::RestrictInfo>(rel.joininfo)
                .filter(|&info| pg_sys::join_clause_is_movable_to(info, self.rel))
                .collect();
            if rel.has_eclass_joins {
                let argument = (&raw const is_wanted).cast_mut().cast();
                let prohibited = rel.lateral_referencers;
                let derived = pg_sys::generate_implied_equalities_for_column(
                    self.root,
                    self.rel,
                    Some(matches),
                    argument,
                    prohibited,
                );
                found.extend(list::items::<pg_sys::RestrictInfo>(derived));
            }
            found.into_iter().map(JoinCondition).collect()
        }
    }

    /// Adds the paths on which a nested loop looks `implied` up in `index`. It must name the same tables as
    /// `condition`, which is still checked on each row, and which alone decides the estimates.
    pub fn add_probing_paths(self, index: Index, condition: JoinCondition, implied: Expr) {
        // SAFETY: the handles are valid, and the three fields are put back.
        unsafe {
            if pg_sys::is_dummy_rel(self.rel) {
                return;
            }
            let restriction = compat::restriction(self.root, implied.ptr());
            if !pg_sys::bms_equal((*restriction).clause_relids, (*condition.0).clause_relids) {
                return;
            }
            // The planner remembers the conditions and the row count of a scan for each set of outer tables.
            let others = pg_sys::bms_difference((*restriction).clause_relids, (*self.rel).relids);
            pg_sys::get_baserel_parampathinfo(
                self.root,
                self.rel,
                pg_sys::bms_union(others, (*self.rel).lateral_relids),
            );

            (*index.0).indrestrictinfo = null_mut();
            let indexes = std::mem::replace(&mut (*self.rel).indexlist, list::of([index.0]));
            let conditions = std::mem::replace(&mut (*self.rel).joininfo, list::of([restriction]));
            let has_equalities = std::mem::replace(&mut (*self.rel).has_eclass_joins, false);
            pg_sys::create_index_paths(self.root, self.rel);
            ((*self.rel).indexlist, (*self.rel).joininfo) = (indexes, conditions);
            (*self.rel).has_eclass_joins = has_equalities;
        }
    }
}
