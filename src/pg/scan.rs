//! Reading tables directly, the way Postgres reads its catalogs.
//!
//! A scan sees the latest committed rows and this transaction's own, whatever the isolation
//! level. It checks no privileges, runs no hooks and does not start the transaction's snapshot.

use super::{Oid, compat, text, value};
use pgrx::pg_sys::{self, Datum};

const ACCESS_SHARE: i32 = pg_sys::AccessShareLock as i32;

/// A column number, and the value that it must equal.
#[derive(Clone, Copy)]
pub enum Key<'a> {
    Oid(i16, Oid),
    Text(i16, &'a str),
}

pub struct Row {
    tuple: pg_sys::HeapTuple,
    descriptor: pg_sys::TupleDesc,
}

impl Row {
    fn datum(&self, column: i16) -> Option<Datum> {
        let mut null = false;
        // SAFETY: the row is the scan's current one, and the column number is checked.
        unsafe {
            assert!((1..=(*self.descriptor).natts).contains(&column.into()), "no column {column}");
            let datum = pg_sys::heap_getattr(self.tuple, column.into(), self.descriptor, &mut null);
            (!null).then_some(datum)
        }
    }

    fn typed(&self, column: i16, types: &[Oid]) -> Option<Datum> {
        let datum = self.datum(column)?;
        // SAFETY: `datum` checked the column number.
        let actual = unsafe { compat::attribute(self.descriptor, column as usize - 1) }.atttypid;
        assert!(types.contains(&actual), "column {column} has an unexpected type");
        Some(datum)
    }

    /// A column that is passed by value: an integer, a timestamp, a boolean or a "char".
    pub fn int(&self, column: i16) -> Option<i64> {
        self.datum(column).map(|datum| datum.value() as i64)
    }

    pub fn flag(&self, column: i16) -> bool {
        self.int(column).is_some_and(|value| value != 0)
    }

    pub fn oid(&self, column: i16) -> Oid {
        Oid::from(self.int(column).unwrap_or(0) as u32)
    }

    pub fn bytes(&self, column: i16) -> Option<&[u8]> {
        // SAFETY: these types are varlenas.
        self.typed(column, &[pg_sys::TEXTOID, pg_sys::BYTEAOID]).map(|datum| unsafe { value::varlena(datum) })
    }

    pub fn text(&self, column: i16) -> Option<String> {
        self.bytes(column).map(|bytes| text::from_server(bytes).into_owned())
    }

    pub fn json(&self, column: i16) -> Option<String> {
        // SAFETY: the type is checked.
        let bytes = unsafe { value::jsonb_text(self.typed(column, &[pg_sys::JSONBOID])?) };
        Some(text::from_server(bytes).into_owned())
    }

    pub(super) fn expression(&self, column: i16) -> Option<super::expr::Expr> {
        let datum = self.typed(column, &[pg_sys::PG_NODE_TREEOID])?;
        // SAFETY: the type is checked, and callers name a column that holds an expression.
        unsafe { super::expr::Expr::new(pg_sys::stringToNode(pg_sys::text_to_cstring(datum.cast_mut_ptr()))) }
    }

    pub fn texts(&self, column: i16) -> Vec<String> {
        // SAFETY: the type is checked.
        self.typed(column, &[pg_sys::TEXTARRAYOID])
            .map(|datum| unsafe { value::texts(datum) })
            .unwrap_or_default()
    }

    pub(super) fn int2_array(&self, column: i16) -> Vec<i16> {
        // SAFETY: the type is checked.
        let elements =
            self.typed(column, &[pg_sys::INT2ARRAYOID]).map(|datum| unsafe { value::elements(datum) });
        elements.into_iter().flatten().flatten().map(|datum| datum.value() as i16).collect()
    }

    pub fn int8_array(&self, column: i16) -> Option<Vec<i64>> {
        // SAFETY: the type is checked.
        let elements = unsafe { value::elements(self.typed(column, &[pg_sys::INT8ARRAYOID])?) };
        Some(elements.into_iter().flatten().map(|datum| datum.value() as i64).collect())
    }

    /// # Safety
    /// The table is the catalog whose rows are `T`.
    pub(super) unsafe fn form<T>(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { &*pg_sys::GETSTRUCT(self.tuple).cast() }
    }
}

/// Visits the rows that match all keys. With an index, the keys are its leading columns.
/// A table that is missing, or has just been dropped, has no rows.
pub fn scan(table: Oid, index: Option<Oid>, keys: &[Key], mut visit: impl FnMut(&Row)) {
    if table == Oid::INVALID {
        return;
    }
    let index = index.filter(|&index| index != Oid::INVALID);
    // SAFETY: the calls follow genam.c's protocol. After an error, the abort releases all three.
    unsafe {
        // The check for a dropped table reads pg_class, which a process without a database cannot.
        let open =
            if super::catalog::is_builtin(table) { pg_sys::relation_open } else { pg_sys::try_relation_open };
        let relation = open(table, ACCESS_SHARE);
        if relation.is_null() {
            return;
        }
        let mut scan_keys = vec![pg_sys::ScanKeyData::default(); keys.len()];
        for (target, key) in scan_keys.iter_mut().zip(keys) {
            let (column, equal, argument) = match *key {
                Key::Oid(column, oid) => (column, pg_sys::F_OIDEQ, oid.into()),
                Key::Text(column, string) => (column, pg_sys::F_TEXTEQ, value::text_datum(string)),
            };
            pg_sys::ScanKeyInit(target, column, pg_sys::BTEqualStrategyNumber as u16, equal.into(), argument);
        }
        let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(table));
        let (index, indexed) = (index.unwrap_or(Oid::INVALID), index.is_some());
        let scan = pg_sys::systable_beginscan(
            relation,
            index,
            indexed,
            snapshot,
            keys.len() as i32,
            scan_keys.as_mut_ptr(),
        );
        loop {
            let tuple = pg_sys::systable_getnext(scan);
            if tuple.is_null() {
                break;
            }
            visit(&Row { tuple, descriptor: (*relation).rd_att });
        }
        pg_sys::systable_endscan(scan);
        pg_sys::UnregisterSnapshot(snapshot);
        pg_sys::relation_close(relation, ACCESS_SHARE);
    }
}
