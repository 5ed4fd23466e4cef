//! What EXPLAIN ANALYZE has counted in a plan that has run, before it is printed.

use super::{Oid, compat};
use pgrx::pg_sys::{self, NodeTag, PlanState};
use std::ffi::c_void;
use std::ptr::null_mut;

/// A node of a plan that will not run again.
#[derive(Clone, Copy)]
pub struct Counted(*mut PlanState);

impl Counted {
    /// # Safety
    /// `node` is valid.
    pub unsafe fn new(node: *mut PlanState) -> Counted {
        Counted(node)
    }

    fn tag(self) -> NodeTag {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).type_ }
    }

    /// Its inputs, and the plans of the subqueries that it lists.
    pub fn children(self) -> Vec<Counted> {
        unsafe extern "C-unwind" fn collect(node: *mut PlanState, children: *mut c_void) -> bool {
            // SAFETY: `children` is the vector below.
            unsafe { (*children.cast::<Vec<Counted>>()).push(Counted(node)) };
            false
        }
        let mut children = Vec::new();
        // SAFETY: the handle is valid.
        unsafe { pg_sys::planstate_tree_walker(self.0, Some(collect), (&raw mut children).cast()) };
        children
    }

    /// The table that it scans.
    pub fn table(self) -> Option<Oid> {
        use NodeTag::*;
        let scans = [
            T_SeqScanState,
            T_SampleScanState,
            T_IndexScanState,
            T_IndexOnlyScanState,
            T_BitmapHeapScanState,
            T_TidScanState,
            T_TidRangeScanState,
            T_ForeignScanState,
            T_CustomScanState,
        ];
        scans.contains(&self.tag()).then_some(())?;
        // SAFETY: each of those begins with a ScanState, whose relation is NULL or open.
        unsafe { (*self.0.cast::<pg_sys::ScanState>()).ss_currentRelation.as_ref() }.map(|table| table.rd_id)
    }

    /// Whether it gives a bitmap to the scan above it.
    pub fn makes_bitmap(self) -> bool {
        matches!(
            self.tag(),
            NodeTag::T_BitmapIndexScanState | NodeTag::T_BitmapAndState | NodeTag::T_BitmapOrState
        )
    }

    pub fn forget_buffers(self) {
        // SAFETY: the handle is valid, and its counts are NULL or valid. The workers' are a second copy.
        unsafe {
            (*self.0).worker_instrument = null_mut();
            if let Some(counts) = (*self.0).instrument.as_mut() {
                (counts.bufusage, counts.walusage) = Default::default();
            }
        }
    }

    /// Leaves out the subqueries that run at most once. The executor ends them by a list of its own.
    pub fn forget_init_plans(self) {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).initPlan = null_mut() }
    }

    /// Forgets all that a scan has counted but the rows that it gave, and leaves out its subqueries.
    pub fn keep_only_rows(self) {
        // SAFETY: the handle is valid, and the cast follows the tag.
        unsafe {
            (*self.0).subPlan = null_mut();
            if let Some(counts) = (*self.0).instrument.as_mut() {
                (counts.nfiltered1, counts.nfiltered2, counts.ntuples2) = (0.0, 0.0, 0.0);
            }
            compat::forget_scan_counts(self.0);
        }
    }

    pub fn take_counts_of(self, other: Counted) {
        // SAFETY: the handles are valid, and their counts NULL or valid.
        unsafe {
            if let Some((own, others)) = (*self.0).instrument.as_mut().zip((*other.0).instrument.as_ref()) {
                *own = *others;
            }
        }
    }
}
