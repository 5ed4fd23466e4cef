//! Inserting rows into our own tables, with no privilege check and no trigger: one, or many at once as COPY does.

use super::text::{self, Storable};
use super::{Oid, compat, value};
use pgrx::pg_sys::{self, Datum};
use std::ptr::null_mut;

const BATCH: usize = 500;

pub enum Field<'a> {
    Null,
    Bool(bool),
    Int(i64),
    Table(Oid),
    Timestamp(i64),
    Float(f64),
    Bytes(&'a [u8]),
    Uuid(&'a [u8; 16]),
    Text(&'a Storable<'a>),
    Parsed(&'a Parsed),
}

/// A value that is made once for many rows. It lasts as long as the current memory context.
pub struct Parsed {
    datum: Datum,
    type_: Oid,
    /// The value cast to text, or for an array to JSON, in UTF-8.
    pub printed: String,
}

impl Parsed {
    /// # Safety
    /// The value is of the type.
    pub(super) unsafe fn unprinted(datum: Datum, type_: Oid) -> Parsed {
        Parsed { datum, type_, printed: String::new() }
    }

    pub fn inet(address: std::net::IpAddr) -> Parsed {
        // SAFETY: an input function, and then the cast of its result.
        unsafe {
            let datum = value::call(pg_sys::F_INET_IN, &[text::to_c(&address.to_string()).into()]);
            let printed = String::from_utf8_lossy(value::varlena(value::call(pg_sys::F_TEXT_INET, &[datum])))
                .into_owned();
            Parsed { datum, type_: pg_sys::INETOID, printed }
        }
    }

    pub fn texts<'a>(strings: impl Iterator<Item = Option<&'a str>>) -> Parsed {
        let strings: Vec<Option<Storable>> = strings.map(|string| string.map(Storable::new)).collect();
        let utf8: Vec<_> = strings.iter().map(|string| string.as_ref().map(|string| &string.utf8)).collect();
        let mut nulls: Vec<bool> = strings.iter().map(Option::is_none).collect();
        let mut elements: Vec<Datum> = strings
            .iter()
            .map(|string| {
                string.as_ref().map_or(Datum::null(), |string| value::varlena_datum(&string.server))
            })
            .collect();
        // SAFETY: one dimension of text elements, with a null flag for each.
        let array = unsafe {
            pg_sys::construct_md_array(
                elements.as_mut_ptr(),
                nulls.as_mut_ptr(),
                1,
                &mut (strings.len() as i32),
                &mut 1,
                pg_sys::TEXTOID,
                -1,
                false,
                b'i' as std::ffi::c_char,
            )
        };
        let printed = serde_json::to_string(&utf8).expect("strings serialise");
        Parsed { datum: array.into(), type_: pg_sys::TEXTARRAYOID, printed }
    }

    pub fn jsonb(json: &Storable) -> Parsed {
        let datum = value::jsonb_datum(&text::from_server(&json.server));
        // SAFETY: the datum is a jsonb.
        let printed =
            String::from_utf8_lossy(&text::to_utf8(unsafe { value::jsonb_text(datum) })).into_owned();
        Parsed { datum, type_: pg_sys::JSONBOID, printed }
    }
}

impl Field<'_> {
    fn datum(&self) -> Option<(Datum, Oid)> {
        Some(match *self {
            Field::Null => return None,
            Field::Bool(truth) => (truth.into(), pg_sys::BOOLOID),
            Field::Table(table) => (table.into(), pg_sys::REGCLASSOID),
            Field::Int(number) => (number.into(), pg_sys::INT8OID),
            Field::Timestamp(time) => (time.into(), pg_sys::TIMESTAMPTZOID),
            Field::Float(number) => (number.to_bits().into(), pg_sys::FLOAT8OID),
            Field::Bytes(bytes) => (value::varlena_datum(bytes), pg_sys::BYTEAOID),
            Field::Uuid(bytes) => (bytes.as_ptr().into(), pg_sys::UUIDOID),
            Field::Text(string) => (value::varlena_datum(&string.server), pg_sys::TEXTOID),
            Field::Parsed(parsed) => (parsed.datum, parsed.type_),
        })
    }
}

/// The table's indexes must have no expression or predicate. Further columns are NULL. No trigger fires, so it stores
/// nothing and gives false if the table has an AFTER INSERT one, as while pg_repack copies it.
#[must_use]
pub fn one(table: Oid, fields: &[Field]) -> bool {
    // SAFETY: each field is checked against its column's type. The lock is kept.
    unsafe {
        let table = pg_sys::table_open(table, pg_sys::RowExclusiveLock as i32);
        if (*table).trigdesc.as_ref().is_some_and(|triggers| triggers.trig_insert_after_row) {
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            return false;
        }
        let (descriptor, is_heap) = ((*table).rd_att, (*(*table).rd_rel).relam == pg_sys::HEAP_TABLE_AM_OID);
        let columns = (*descriptor).natts as usize;
        assert!(is_heap && fields.len() <= columns, "the table has been altered");
        let (mut values, mut nulls) = (vec![Datum::null(); columns], vec![true; columns]);
        for (index, field) in fields.iter().enumerate() {
            if let Some((datum, type_)) = field.datum() {
                assert_eq!(
                    type_,
                    compat::attribute(descriptor, index).atttypid,
                    "a column has changed its type"
                );
                (values[index], nulls[index]) = (datum, false);
            }
        }
        pg_sys::CatalogTupleInsert(
            table,
            pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr()),
        );
        pg_sys::table_close(table, pg_sys::NoLock as i32);
    }
    true
}

/// Indexes are kept up, and AFTER triggers for each row fire: pg_repack relies on one. Other triggers and CHECK
/// constraints are not run. After an error, the abort releases what `finish` would have.
pub struct Inserter {
    table: pg_sys::Relation,
    result: *mut pg_sys::ResultRelInfo,
    state: *mut pg_sys::EState,
    bulk: pg_sys::BulkInsertState,
    memory: pg_sys::MemoryContext,
    slots: Vec<*mut pg_sys::TupleTableSlot>,
    used: usize,
}

impl Inserter {
    pub fn open(table: Oid) -> Inserter {
        // SAFETY: the set-up of CopyFrom, for a table that is checked to be a heap.
        unsafe {
            let table = pg_sys::table_open(table, pg_sys::RowExclusiveLock as i32);
            assert_eq!(
                (*(*table).rd_rel).relam,
                pg_sys::HEAP_TABLE_AM_OID,
                "the table must use the heap access method"
            );
            let result = super::list::node!(ResultRelInfo, T_ResultRelInfo);
            pg_sys::InitResultRelInfo(result, table, 0, null_mut(), 0);
            pg_sys::ExecOpenIndices(result, false);
            pg_sys::AfterTriggerBeginQuery();
            let memory = pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"agentmask rows".as_ptr(),
                0,
                1 << 16,
                1 << 23,
            );
            Inserter {
                table,
                result,
                state: pg_sys::CreateExecutorState(),
                bulk: pg_sys::GetBulkInsertState(),
                memory,
                slots: Vec::new(),
                used: 0,
            }
        }
    }

    pub fn push(&mut self, fields: &[Field]) {
        // SAFETY: each field is checked against its column's type; the values live in `memory`
        // until the batch is written.
        unsafe {
            let descriptor = (*self.table).rd_att;
            let columns = (*descriptor).natts as usize;
            assert!(fields.len() <= columns, "the table has lost columns");
            if self.used == self.slots.len() {
                self.slots
                    .push(pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsHeapTuple));
            }
            let slot = self.slots[self.used];
            let memory = pg_sys::MemoryContextSwitchTo(self.memory);
            for index in 0..columns {
                let field = fields.get(index).and_then(Field::datum);
                if let Some((datum, type_)) = field {
                    assert_eq!(
                        type_,
                        compat::attribute(descriptor, index).atttypid,
                        "a column has changed its type"
                    );
                    *(*slot).tts_values.add(index) = datum;
                }
                *(*slot).tts_isnull.add(index) = field.is_none();
            }
            let tuple = pg_sys::heap_form_tuple(descriptor, (*slot).tts_values, (*slot).tts_isnull);
            pg_sys::CurrentMemoryContext = memory;
            // The slot is told that it owns the tuple, or it would copy it.
            pg_sys::ExecStoreHeapTuple(tuple, slot, true);
        }
        self.used += 1;
        if self.used == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        // SAFETY: the first `used` slots hold rows.
        unsafe {
            let memory = pg_sys::MemoryContextSwitchTo(self.memory);
            pg_sys::heap_multi_insert(
                self.table,
                self.slots.as_mut_ptr(),
                self.used as i32,
                pg_sys::GetCurrentCommandId(true),
                0,
                self.bulk,
            );
            pg_sys::MemoryContextSwitchTo(memory);
            for &slot in &self.slots[..self.used] {
                compat::index_row(self.result, slot, self.state);
                pg_sys::ExecARInsertTriggers(self.state, self.result, slot, null_mut(), null_mut());
                if let Some(clear) = (*(*slot).tts_ops).clear {
                    clear(slot);
                }
            }
            pg_sys::MemoryContextReset(self.memory);
        }
        self.used = 0;
        super::boundary::check_for_interrupts();
    }

    pub fn finish(mut self) {
        self.flush();
        // SAFETY: releases what `open` and `push` made. The lock is kept.
        unsafe {
            self.slots.iter().for_each(|&slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
            pg_sys::FreeBulkInsertState(self.bulk);
            pg_sys::ExecCloseIndices(self.result);
            pg_sys::AfterTriggerEndQuery(self.state);
            pg_sys::ExecResetTupleTable((*self.state).es_tupleTable, false);
            pg_sys::ExecCloseResultRelations(self.state);
            pg_sys::FreeExecutorState(self.state);
            pg_sys::MemoryContextDelete(self.memory);
            pg_sys::table_close(self.table, pg_sys::NoLock as i32);
            pg_sys::CommandCounterIncrement();
        }
    }
}
