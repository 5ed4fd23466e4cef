//! Hearing of each row that a running plan changes.
//!
//! Postgres has no hook for that, and a real trigger would be on the table for every role. So the executor's own copy
//! of a table's triggers gains an AFTER ROW trigger that is in no catalog. Its WHEN condition is ours. The executor
//! tests that as soon as a row is stored, with the old and the new version, and it is always false, so the trigger is
//! never queued or looked up.
#![allow(unsafe_op_in_unsafe_fn)]

use super::boundary::guard;
use super::brackets::Started;
use super::call::Call;
use super::{Oid, compat, list, text, value};
use crate::error::Result;
use pgrx::pg_sys::{self, Datum, ExprState, ResultRelInfo, TupleTableSlot};
use std::ffi::{CStr, c_char};

/// No trigger in a catalog has an empty name.
const NAME: &CStr = c"";

pub trait Listener {
    fn row_changed(row: ChangedRow) -> Result<()>;
}

/// Valid while the listener runs.
#[derive(Clone, Copy)]
pub struct ChangedRow {
    table: pg_sys::Relation,
    before: *mut TupleTableSlot,
    after: *mut TupleTableSlot,
}

/// A stored column's value as its type prints it, in the server's encoding and the current memory context.
pub struct Printed {
    pub number: i16,
    pub name: &'static [u8],
    pub text: Option<&'static [u8]>,
}

impl Started {
    /// Has `L` hear of the rows that change in the tables which the executor has opened so far. It opens a partition
    /// only when it routes a row there, so call this again before such a row is stored.
    pub fn listen<L: Listener>(self) {
        // SAFETY: the plan has started, and both lists hold the tables that it writes.
        unsafe {
            let state = &*(*self.0).estate;
            let tables = [state.es_opened_result_relations, state.es_tuple_routing_result_relations];
            let memory = pg_sys::MemoryContextSwitchTo(state.es_query_cxt);
            for table in tables.into_iter().flat_map(|tables| list::items::<ResultRelInfo>(tables)) {
                // A row that moves between partitions is reported for both of them, and would be for their parent too.
                let holds_rows =
                    (*(*(*table).ri_RelationDesc).rd_rel).relkind as u8 == pg_sys::RELKIND_RELATION;
                if holds_rows && !has_listener(&*table) {
                    add_listener::<L>(&mut *table);
                }
            }
            pg_sys::MemoryContextSwitchTo(memory);
        }
    }
}

unsafe fn has_listener(table: &ResultRelInfo) -> bool {
    let Some(all) = table.ri_TrigDesc.as_ref().filter(|all| all.numtriggers > 0) else { return false };
    text::bytes((*all.triggers.add(all.numtriggers as usize - 1)).tgname) == NAME.to_bytes()
}

/// A copy of an array with a zeroed element more.
unsafe fn lengthened<T>(array: *mut T, length: usize) -> *mut T {
    let longer = pg_sys::palloc0((length + 1) * size_of::<T>()).cast::<T>();
    if length > 0 {
        longer.copy_from_nonoverlapping(array, length);
    }
    longer
}

/// The arrays that go with the triggers are those that InitResultRelInfo makes. The others keep their places.
unsafe fn add_listener<L: Listener>(table: &mut ResultRelInfo) {
    if table.ri_TrigDesc.is_null() {
        table.ri_TrigDesc = pg_sys::palloc0(size_of::<pg_sys::TriggerDesc>()).cast();
    }
    let all = &mut *table.ri_TrigDesc;
    let count = all.numtriggers as usize;
    all.triggers = lengthened(all.triggers, count);
    table.ri_TrigFunctions = lengthened(table.ri_TrigFunctions, count);
    table.ri_TrigWhenExprs = lengthened(table.ri_TrigWhenExprs, count);
    if !table.ri_TrigInstrument.is_null() {
        table.ri_TrigInstrument = lengthened(table.ri_TrigInstrument, count);
    }

    let events = pg_sys::TRIGGER_TYPE_INSERT | pg_sys::TRIGGER_TYPE_UPDATE | pg_sys::TRIGGER_TYPE_DELETE;
    let trigger = &mut *all.triggers.add(count);
    (trigger.tgname, trigger.tgqual) = (NAME.as_ptr().cast_mut(), NAME.as_ptr().cast_mut());
    trigger.tgtype = (pg_sys::TRIGGER_TYPE_ROW | events) as i16;
    trigger.tgenabled = pg_sys::TRIGGER_FIRES_ALWAYS as c_char;
    let condition = list::node!(ExprState, T_ExprState);
    condition.flags = pg_sys::EEO_FLAG_IS_QUAL as u8;
    condition.evalfunc = Some(tell::<L>);
    condition.evalfunc_private = table.ri_RelationDesc.cast();
    *table.ri_TrigWhenExprs.add(count) = condition;
    all.numtriggers += 1;
    (all.trig_insert_after_row, all.trig_update_after_row, all.trig_delete_after_row) = (true, true, true);
}

/// TriggerEnabled gives a WHEN condition OLD as its inner row and NEW as its outer one.
unsafe extern "C-unwind" fn tell<L: Listener>(
    condition: *mut ExprState,
    context: *mut pg_sys::ExprContext,
    is_null: *mut bool,
) -> Datum {
    let (before, after) = ((*context).ecxt_innertuple, (*context).ecxt_outertuple);
    guard(|| L::row_changed(ChangedRow { table: (*condition).evalfunc_private.cast(), before, after }));
    *is_null = false;
    false.into()
}

impl ChangedRow {
    pub fn table(self) -> Oid {
        // SAFETY: the table is open.
        unsafe { (*self.table).rd_id }
    }

    /// Each stored column, and its index.
    fn columns(self) -> impl Iterator<Item = (usize, &'static pg_sys::FormData_pg_attribute)> {
        // SAFETY: the table is open and locked, and the index stays below its number of columns.
        let all = unsafe {
            let descriptor = (*self.table).rd_att;
            (0..(*descriptor).natts as usize).map(move |index| (index, compat::attribute(descriptor, index)))
        };
        all.filter(|(_, column)| !column.attisdropped && column.attgenerated as u8 != b'v')
    }

    pub fn column_types(self) -> impl Iterator<Item = Oid> {
        self.columns().map(|(_, column)| column.atttypid)
    }

    /// The row before the change and after it.
    pub fn versions(self) -> [Option<Vec<Printed>>; 2] {
        // SAFETY: each slot is NULL, or holds a row of the table.
        [self.before, self.after].map(|slot| unsafe {
            let count = (*(*self.table).rd_att).natts;
            if i32::from(slot.as_ref()?.tts_nvalid) < count {
                pg_sys::slot_getsomeattrs_int(slot, count);
            }
            let printed = |(index, column): (usize, &pg_sys::FormData_pg_attribute)| Printed {
                number: column.attnum,
                name: text::bytes(column.attname.data.as_ptr()),
                text: (!*(*slot).tts_isnull.add(index))
                    .then(|| print(*(*slot).tts_values.add(index), column.atttypid)),
            };
            Some(self.columns().map(printed).collect())
        })
    }
}

unsafe fn print(value: Datum, type_: Oid) -> &'static [u8] {
    let mut function = Oid::INVALID;
    pg_sys::getTypeOutputInfo(type_, &mut function, &mut false);
    text::bytes(pg_sys::OidOutputFunctionCall(function, value))
}

impl Call {
    /// An argument as its type prints it.
    pub fn printed(self, index: usize) -> Option<&'static [u8]> {
        // SAFETY: the value is of the type that the call's expression gives.
        self.datum(index).map(|value| unsafe { print(value, self.argument_type(index)) })
    }
}

/// A jsonb object from the columns' names to strings or null.
pub fn as_json(row: &[Printed]) -> super::insert::Parsed {
    let array = |texts: &mut dyn Iterator<Item = Option<&[u8]>>| {
        let (mut values, mut nulls): (Vec<Datum>, Vec<bool>) =
            texts.map(|text| (text.map_or(Datum::null(), value::varlena_datum), text.is_none())).unzip();
        let (values, nulls, mut length) = (values.as_mut_ptr(), nulls.as_mut_ptr(), row.len() as i32);
        // SAFETY: one dimension of text elements, with a null flag for each.
        let array = unsafe {
            pg_sys::construct_md_array(
                values,
                nulls,
                1,
                &mut length,
                &mut 1,
                pg_sys::TEXTOID,
                -1,
                false,
                b'i' as c_char,
            )
        };
        Datum::from(array)
    };
    let names = array(&mut row.iter().map(|column| Some(column.name)));
    let values = array(&mut row.iter().map(|column| column.text));
    // SAFETY: the function takes two text arrays, and gives a jsonb.
    unsafe {
        super::insert::Parsed::unprinted(
            value::call(pg_sys::F_JSONB_OBJECT__TEXT__TEXT, &[names, values]),
            pg_sys::JSONBOID,
        )
    }
}
