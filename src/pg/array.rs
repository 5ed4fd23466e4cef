//! Arrays, masked element by element.

use super::boundary::check_for_interrupts;
use super::value::{Family, Value};
use super::{Oid, catalog};
use pgrx::pg_sys;

/// The elements' type, if this is an array or a domain over one. `int2vector` and `oidvector` do not count.
pub fn element_type(type_: Oid) -> Option<Oid> {
    let element = catalog::element_type(type_)?;
    // SAFETY: looks a type up.
    (unsafe { pg_sys::get_array_type(element) } == catalog::base_type(type_)).then_some(element)
}

/// An array with the same dimensions, bounds and NULLs. `change` must keep each element's type.
pub fn map(value: Value, change: impl Fn(Value) -> Value) -> Value {
    assert_eq!(value.family, Family::Array);
    // SAFETY: the datum is an array. Its header is followed by each dimension's length, and then by each
    // lower bound. `values` and `nulls` have `count` entries.
    unsafe {
        let array = pg_sys::pg_detoast_datum(value.datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let (element, dimensions) = ((*array).elemtype, (*array).ndim);
        let (mut length, mut by_value, mut align) = (0, false, 0);
        pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
        let length = length.into();
        let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        pg_sys::deconstruct_array(
            array,
            element,
            length,
            by_value,
            align,
            &mut values,
            &mut nulls,
            &mut count,
        );

        let family = Family::of(element);
        for index in (0..count as usize).filter(|&index| !*nulls.add(index)) {
            check_for_interrupts();
            *values.add(index) = change(Value { datum: *values.add(index), family }).datum;
        }
        let lengths = array.add(1).cast::<i32>();
        let bounds = lengths.add(dimensions as usize);
        let changed = pg_sys::construct_md_array(
            values, nulls, dimensions, lengths, bounds, element, length, by_value, align,
        );
        Value { datum: changed.into(), ..value }
    }
}
