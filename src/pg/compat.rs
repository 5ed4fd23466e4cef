//! Every difference between PostgreSQL 15, 16, 17 and 18, except one hook's signature.
//!
//! Each function is safe to call with valid pointers to the types that it names.
#![allow(unsafe_op_in_unsafe_fn)]

use super::list;
use pgrx::pg_sys::{self, *};
use std::ffi::CStr;
use std::ptr::null_mut;

/// The privileges that a range-table entry requires. They moved out of the entry in 16.
#[cfg(feature = "pg15")]
pub type Permissions = RangeTblEntry;
#[cfg(not(feature = "pg15"))]
pub type Permissions = RTEPermissionInfo;

/// The view that a subquery entry was expanded from.
pub unsafe fn view_of(rte: &RangeTblEntry) -> Option<Oid> {
    #[cfg(feature = "pg15")]
    let rte = &*list::nth::<RangeTblEntry>((*rte.subquery).rtable, 0)?;
    #[cfg(feature = "pg15")]
    let marked = rte.rtekind == RTEKind::RTE_RELATION;
    #[cfg(not(feature = "pg15"))]
    let marked = rte.relid != InvalidOid;
    (marked && rte.relkind as u8 == RELKIND_VIEW).then_some(rte.relid)
}

/// `rte` is a table or an expanded view of `query`.
pub unsafe fn permissions(query: *mut Query, rte: *mut RangeTblEntry) -> Option<*mut Permissions> {
    #[cfg(feature = "pg15")]
    {
        let _ = query;
        if (*rte).rtekind == RTEKind::RTE_SUBQUERY {
            list::nth((*(*rte).subquery).rtable, 0)
        } else {
            Some(rte)
        }
    }
    #[cfg(not(feature = "pg15"))]
    list::nth((*query).rteperminfos, ((*rte).perminfoindex as usize).checked_sub(1)?)
}

pub unsafe fn all_permissions<'a>(query: *mut Query) -> impl Iterator<Item = &'a Permissions> {
    #[cfg(feature = "pg15")]
    let all = (*query).rtable;
    #[cfg(not(feature = "pg15"))]
    let all = (*query).rteperminfos;
    list::items::<Permissions>(all).map(|permissions| &*permissions)
}

/// `moved`, the only entry of `inner`, was an entry of `outer`.
pub unsafe fn move_permissions(outer: *mut Query, inner: *mut Query, moved: *mut RangeTblEntry) {
    #[cfg(feature = "pg15")]
    let _ = (outer, inner, moved);
    #[cfg(not(feature = "pg15"))]
    if let Some(permissions) = permissions(outer, moved) {
        (*inner).rteperminfos = list::of([permissions]);
        (*moved).perminfoindex = 1;
    }
}

/// The expressions behind a grouping entry, which 18 added.
pub fn group_expressions(rte: &RangeTblEntry) -> Option<*mut List> {
    #[cfg(feature = "pg18")]
    if rte.rtekind == RTEKind::RTE_GROUP {
        return Some(rte.groupexprs);
    }
    let _ = rte;
    None
}

pub unsafe fn attribute<'a>(descriptor: TupleDesc, index: usize) -> &'a FormData_pg_attribute {
    #[cfg(not(feature = "pg18"))]
    let first = (*descriptor).attrs.as_ptr();
    #[cfg(feature = "pg18")]
    let first = (*descriptor)
        .compact_attrs
        .as_ptr()
        .add((*descriptor).natts as usize)
        .cast::<FormData_pg_attribute>();
    &*first.add(index)
}

pub unsafe fn find_setting(name: &CStr) -> *mut config_generic {
    #[cfg(feature = "pg15")]
    return (0..GetNumConfigOptions() as usize)
        .map(|i| *get_guc_variables().add(i))
        .find(|&setting| CStr::from_ptr((*setting).name).to_bytes().eq_ignore_ascii_case(name.to_bytes()))
        .unwrap_or(null_mut());
    #[cfg(not(feature = "pg15"))]
    find_option(name.as_ptr(), false, true, 0)
}

pub unsafe fn all_settings() -> Vec<*mut config_generic> {
    #[cfg(feature = "pg15")]
    let (first, count) = (get_guc_variables(), GetNumConfigOptions());
    #[cfg(not(feature = "pg15"))]
    let (first, count) = {
        let mut count = 0;
        (get_guc_variables(&mut count), count)
    };
    std::slice::from_raw_parts(first, count as usize).to_vec()
}

/// The transaction that wrote the definition from which a PL/pgSQL function was compiled.
pub unsafe fn compiled_from(function: *mut PLpgSQL_function) -> *mut TransactionId {
    #[cfg(not(feature = "pg18"))]
    return &raw mut (*function).fn_xmin;
    #[cfg(feature = "pg18")]
    return &raw mut (*function).cfunc.fn_xmin;
}

/// Whether a node is one of SQL/JSON's, which convert values to and from text. They came in 16 and 17.
pub fn is_json_conversion(tag: NodeTag) -> bool {
    #[cfg(not(feature = "pg15"))]
    if tag == NodeTag::T_JsonConstructorExpr {
        return true;
    }
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    if tag == NodeTag::T_JsonExpr {
        return true;
    }
    let _ = tag;
    false
}

pub unsafe fn restriction(root: *mut PlannerInfo, clause: *mut Expr) -> *mut RestrictInfo {
    #[cfg(feature = "pg15")]
    return make_restrictinfo(root, clause, true, false, false, 0, null_mut(), null_mut(), null_mut());
    #[cfg(not(feature = "pg15"))]
    make_restrictinfo(root, clause, true, false, false, false, 0, null_mut(), null_mut(), null_mut())
}

pub unsafe fn index_row(table: *mut ResultRelInfo, slot: *mut TupleTableSlot, state: *mut EState) {
    #[cfg(feature = "pg15")]
    pg_sys::ExecInsertIndexTuples(table, slot, state, false, false, null_mut(), null_mut());
    #[cfg(not(feature = "pg15"))]
    pg_sys::ExecInsertIndexTuples(table, slot, state, false, false, null_mut(), null_mut(), false);
}

/// What JSON_OBJECT and its like collect. They came in 16.
pub unsafe fn json_inputs(node: *mut Node) -> Option<Vec<*mut Node>> {
    #[cfg(not(feature = "pg15"))]
    match (*node).type_ {
        NodeTag::T_JsonValueExpr => return Some(vec![(*node.cast::<JsonValueExpr>()).raw_expr.cast()]),
        NodeTag::T_JsonConstructorExpr => {
            let constructor = &*node.cast::<JsonConstructorExpr>();
            return Some(list::items(constructor.args).chain([constructor.func.cast()]).collect());
        }
        _ => {}
    }
    let _ = node;
    None
}

/// Forgets the pages that a bitmap scan has read, and from 18 how often an index was searched.
pub unsafe fn forget_scan_counts(node: *mut PlanState) {
    if (*node).type_ == NodeTag::T_BitmapHeapScanState {
        let scan = &mut *node.cast::<BitmapHeapScanState>();
        #[cfg(not(feature = "pg18"))]
        {
            (scan.exact_pages, scan.lossy_pages) = (0, 0);
        }
        #[cfg(feature = "pg18")]
        {
            (scan.stats, scan.sinstrument) = (Default::default(), null_mut());
        }
    }
    #[cfg(feature = "pg18")]
    match (*node).type_ {
        NodeTag::T_IndexScanState => {
            let scan = &mut *node.cast::<IndexScanState>();
            (scan.iss_Instrument, scan.iss_SharedInfo) = (Default::default(), null_mut());
        }
        NodeTag::T_IndexOnlyScanState => {
            let scan = &mut *node.cast::<IndexOnlyScanState>();
            (scan.ioss_Instrument, scan.ioss_SharedInfo) = (Default::default(), null_mut());
        }
        NodeTag::T_BitmapIndexScanState => {
            let scan = &mut *node.cast::<BitmapIndexScanState>();
            (scan.biss_Instrument, scan.biss_SharedInfo) = (Default::default(), null_mut());
        }
        _ => {}
    }
}

/// The ON of a MERGE. Before 17 it is where a WHERE would be.
pub fn merge_condition(query: &Query) -> *mut Node {
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    return query.mergeJoinCondition;
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    {
        let _ = query;
        null_mut()
    }
}
