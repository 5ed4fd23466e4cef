//! Postgres's `List`.

use pgrx::pg_sys::{self, List};
use std::ptr::null_mut;

/// # Safety
/// `list` is NIL or a list of pointers to `T` that is not lengthened during the iteration.
pub unsafe fn items<T>(list: *const List) -> impl DoubleEndedIterator<Item = *mut T> + ExactSizeIterator {
    // SAFETY: the caller's promise; `i` stays below the length.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        (0..length).map(move |i| (*(*list).elements.add(i)).ptr_value.cast())
    }
}

/// # Safety
/// `list` is NIL or a list of pointers.
pub unsafe fn nth<T>(list: *const List, index: usize) -> Option<*mut T> {
    // SAFETY: the caller's promise, and the index is checked.
    unsafe {
        let list = list.as_ref().filter(|list| index < list.length as usize)?;
        Some((*list.elements.add(index)).ptr_value.cast())
    }
}

/// # Safety
/// `list` is NIL or a list of OIDs.
pub unsafe fn oids(list: *const List) -> Vec<pg_sys::Oid> {
    // SAFETY: the caller's promise; `i` stays below the length.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        (0..length).map(|i| (*(*list).elements.add(i)).oid_value).collect()
    }
}

pub fn of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: NIL is a list of pointers.
    unsafe { extend(null_mut(), items) }
}

/// # Safety
/// `list` is NIL or a list of pointers.
pub unsafe fn extend<T>(list: *mut List, items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: the caller's promise. While the list has room, this is all that lappend would do.
    items.into_iter().fold(list, |list, item| unsafe {
        match list.as_mut().filter(|list| list.length < list.max_length) {
            Some(roomy) => {
                (*roomy.elements.add(roomy.length as usize)).ptr_value = item.cast();
                roomy.length += 1;
                list
            }
            None => pg_sys::lappend(list, item.cast()),
        }
    })
}

/// Allocates a zeroed node of a type, with its tag set. Use it inside `unsafe`.
macro_rules! node {
    ($type:ident, $tag:ident) => {{
        let node = pgrx::pg_sys::palloc0(size_of::<pgrx::pg_sys::$type>());
        (*node.cast::<pgrx::pg_sys::Node>()).type_ = pgrx::pg_sys::NodeTag::$tag;
        &mut *node.cast::<pgrx::pg_sys::$type>()
    }};
}
pub(super) use node;
