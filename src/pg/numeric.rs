//! Values of type `numeric`, as decimal text.

use super::text;
use super::value::{Family, Value, call};
use pgrx::pg_sys::{self, Datum};

/// The precision and scale in a type modifier, if there is one.
pub fn precision_and_scale(modifier: i32) -> Option<(u32, i32)> {
    let packed = modifier.checked_sub(pg_sys::VARHDRSZ as i32).filter(|&packed| packed >= 0)?;
    // The scale is the low 11 bits, signed.
    Some((packed as u32 >> 16, packed << 21 >> 21))
}

/// `decimal` is a valid number.
pub(super) fn datum(decimal: &str) -> Datum {
    // SAFETY: an input function, given a C string.
    unsafe {
        pg_sys::OidInputFunctionCall(pg_sys::F_NUMERIC_IN.into(), text::to_c(decimal), pg_sys::NUMERICOID, -1)
    }
}

impl Value {
    /// The number without zeros at the end of its fraction, so that equal numbers have equal text.
    pub fn decimal(self) -> String {
        assert_eq!(self.family, Family::Numeric);
        // SAFETY: both functions take a numeric, and the second gives a C string.
        unsafe {
            let trimmed = call(pg_sys::F_TRIM_SCALE, &[self.datum]);
            text::from_c(call(pg_sys::F_NUMERIC_OUT, &[trimmed]).cast_mut_ptr()).into_owned()
        }
    }

    pub fn with_decimal(self, decimal: &str) -> Value {
        assert_eq!(self.family, Family::Numeric);
        Value { datum: datum(decimal), ..self }
    }
}
