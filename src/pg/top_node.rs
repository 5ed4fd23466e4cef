//! A plan node of ours, above a finished plan, that changes some columns of each row.
//!
//! It is part of the plan, so it runs however and by whomever the plan is run. Its callbacks are
//! written as the hooks are: the plan below is called outside `guard`, from frames that own nothing.
#![allow(unsafe_op_in_unsafe_fn)]

use super::boundary::guard;
use super::build::Type;
use super::list::{self, node};
use super::plan::Plan;
use super::value::{Family, Value};
use super::{compat, text};
use crate::error::Result;
use pgrx::pg_sys::{self, CustomScanState, EState, NodeTag, PlanState, TupleTableSlot};
use std::borrow::Cow;
use std::ffi::{CStr, c_int};
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::slice;

/// What is done to each row.
pub trait Change: Sized {
    /// From the index, spec and type of each column that is to change.
    fn new<'a>(columns: impl Iterator<Item = (usize, Cow<'a, str>, Type)>) -> Result<Self>;
    fn apply(&mut self, row: &mut Row);
}

pub struct Row<'a> {
    values: &'a mut [pg_sys::Datum],
    nulls: &'a [bool],
}

impl Row<'_> {
    /// `family` must be that of the column's type.
    #[inline]
    pub fn get(&self, index: usize, family: Family) -> Option<Value> {
        (!self.nulls[index]).then(|| Value { datum: self.values[index], family })
    }

    /// The value must be of the column's type, and last until the next row.
    #[inline]
    pub fn set(&mut self, index: usize, value: Value) {
        self.values[index] = value.datum;
    }
}

unsafe extern "C-unwind" {
    fn ExecInitNode(plan: *mut pg_sys::Plan, state: *mut EState, flags: c_int) -> *mut PlanState;
    fn ExecEndNode(node: *mut PlanState);
    fn ExecReScan(node: *mut PlanState);
    fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, count: c_int);
    fn MemoryContextReset(memory: pg_sys::MemoryContext);
    fn ExecStoreVirtualTuple(slot: *mut TupleTableSlot) -> *mut TupleTableSlot;
    fn lappend(list: *mut pg_sys::List, target: *mut pg_sys::TargetEntry) -> *mut pg_sys::List;
    fn flatCopyTargetEntry(target: *mut pg_sys::TargetEntry) -> *mut pg_sys::TargetEntry;
    fn makeVarFromTargetEntry(source: c_int, target: *mut pg_sys::TargetEntry) -> *mut pg_sys::Var;
}

/// `specs` are the numbers of result columns, in order, and how to change each.
pub fn add<'a, C: Change>(plan: Plan, specs: impl Iterator<Item = (i16, &'a str)>) {
    // SAFETY: the handle is valid. The new node has the columns and estimates of the old top.
    unsafe {
        let below = &mut *(*plan.ptr()).planTree;
        let targets = || list::items::<pg_sys::TargetEntry>(below.targetlist);
        let mut specs = specs.peekable();
        let for_each_column = targets().map(|target| {
            let spec = specs.next_if(|&(number, _)| number == (*target).resno && !(*target).resjunk);
            spec.map_or(null_mut(), |(_, spec)| pg_sys::makeString(text::to_c(spec)))
        });
        let top = node!(CustomScan, T_CustomScan);
        (top.custom_private, top.methods) = (list::of(for_each_column), Callbacks::<C>::PLAN);
        assert!(specs.next().is_none(), "the plan lacks a column of its query");
        let targetlist = pg_sys::ffi::pg_guard_ffi_boundary(|| {
            targets().fold(null_mut(), |list, target| {
                let copy = flatCopyTargetEntry(target);
                (*copy).expr = makeVarFromTargetEntry(pg_sys::OUTER_VAR, target).cast();
                lappend(list, copy)
            })
        });
        top.scan.plan = pg_sys::Plan {
            type_: NodeTag::T_CustomScan,
            startup_cost: below.startup_cost,
            total_cost: below.total_cost,
            plan_rows: below.plan_rows,
            plan_width: below.plan_width,
            targetlist,
            lefttree: below,
            ..Default::default()
        };
        (*plan.ptr()).planTree = &raw mut top.scan.plan;
    }
}

#[repr(C)]
struct State<C> {
    node: CustomScanState,
    /// It lives as long as the query's memory.
    change: *mut C,
}

struct Callbacks<C>(PhantomData<C>);

const NAME: &CStr = c"agentmask";

impl<C: Change> Callbacks<C> {
    const PLAN: &pg_sys::CustomScanMethods =
        &pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(Self::create) };

    const RUN: &pg_sys::CustomExecMethods = &pg_sys::CustomExecMethods {
        CustomName: NAME.as_ptr(),
        BeginCustomScan: Some(Self::begin),
        ExecCustomScan: Some(Self::next),
        EndCustomScan: Some(Self::end),
        ReScanCustomScan: Some(Self::rewind),
        // SAFETY: the others are optional functions, and zero is none.
        ..unsafe { std::mem::zeroed() }
    };

    unsafe extern "C-unwind" fn create(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
        let state = &mut *guard(|| Ok(pg_sys::palloc0(size_of::<State<C>>()))).cast::<State<C>>();
        (state.node.ss.ps.type_, state.node.methods) = (NodeTag::T_CustomScanState, Self::RUN);
        std::ptr::from_mut(state).cast()
    }

    unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, state: *mut EState, flags: c_int) {
        let own = &raw mut (*node).ss.ps;
        let plan = &*(*own).plan.cast::<pg_sys::CustomScan>();
        (*own).lefttree = ExecInitNode(plan.scan.plan.lefttree, state, flags);
        (*node.cast::<State<C>>()).change = guard(|| {
            let specs = list::items::<pg_sys::String>(plan.custom_private).enumerate();
            let change = C::new(specs.filter_map(|(index, spec)| {
                let column = compat::attribute((*own).ps_ResultTupleDesc, index);
                let type_ =
                    Type { oid: column.atttypid, modifier: column.atttypmod, collation: column.attcollation };
                Some((index, text::from_c(spec.as_ref()?.sval), type_))
            }))?;
            Ok(pgrx::PgMemoryContexts::For((*state).es_query_cxt).leak_and_drop_on_delete(change))
        });
    }

    unsafe extern "C-unwind" fn next(node: *mut CustomScanState) -> *mut TupleTableSlot {
        let (own, change) = (&raw mut (*node).ss.ps, &mut *(*node.cast::<State<C>>()).change);
        let (below, result) = ((*own).lefttree, (*own).ps_ResultTupleSlot);
        if let Some(clear) = (*(*result).tts_ops).clear {
            clear(result);
        }
        let row = (*below).ExecProcNode.map_or(null_mut(), |next| next(below));
        if row.is_null() || u32::from((*row).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
            return result;
        }
        let columns = (*(*own).ps_ResultTupleDesc).natts;
        if c_int::from((*row).tts_nvalid) < columns {
            slot_getsomeattrs_int(row, columns);
        }
        let values = slice::from_raw_parts_mut((*result).tts_values, columns as usize);
        let nulls = slice::from_raw_parts_mut((*result).tts_isnull, columns as usize);
        values.copy_from_slice(slice::from_raw_parts((*row).tts_values, columns as usize));
        nulls.copy_from_slice(slice::from_raw_parts((*row).tts_isnull, columns as usize));

        let memory = (*(*own).ps_ExprContext).ecxt_per_tuple_memory;
        MemoryContextReset(memory);
        let outer_memory = (&raw mut pg_sys::CurrentMemoryContext).replace(memory);
        guard(|| {
            change.apply(&mut Row { values, nulls });
            Ok(())
        });
        pg_sys::CurrentMemoryContext = outer_memory;
        ExecStoreVirtualTuple(result)
    }

    unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
        ExecEndNode((*node).ss.ps.lefttree);
    }

    unsafe extern "C-unwind" fn rewind(node: *mut CustomScanState) {
        ExecReScan((*node).ss.ps.lefttree);
    }
}
