//! Rounding down the types whose arithmetic is Postgres's own. Nothing here depends on a
//! session's settings: with TimeZone, an agent could move the edges of a bucket.

use super::value::{Family, Value, boxed, call, text_datum};
use pgrx::pg_sys::{self, Datum};

const DAY: i64 = 86_400_000_000;
/// The days, counted from 2000, of the years 4600 BC to 294000: those that truncate without overflow.
const DAYS: std::ops::RangeInclusive<i64> = -2_410_000..=106_650_000;

/// `width` is a positive decimal number.
pub fn floor_numeric(value: Value, width: &str) -> Value {
    assert_eq!(value.family, Family::Numeric);
    // SAFETY: each function gets numerics. NaN and the infinities pass through them unchanged.
    let datum = unsafe {
        let width = super::numeric::datum(width);
        let toward_zero =
            call(pg_sys::F_NUMERIC_MUL, &[call(pg_sys::F_NUMERIC_DIV_TRUNC, &[value.datum, width]), width]);
        if call(pg_sys::F_NUMERIC_GT, &[toward_zero, value.datum]).value() != 0 {
            call(pg_sys::F_NUMERIC_SUB, &[toward_zero, width])
        } else {
            toward_zero
        }
    };
    Value { datum, ..value }
}

fn truncate_timestamp(microseconds: i64, unit: &str) -> i64 {
    let safe = microseconds.clamp(DAYS.start() * DAY, DAYS.end() * DAY);
    // SAFETY: date_trunc(text, timestamp).
    unsafe { call(pg_sys::F_DATE_TRUNC_TEXT_TIMESTAMP, &[text_datum(unit), safe.into()]) }.value() as i64
}

/// As `date_trunc` of a `timestamptz` in a zone. The zone's name must not be an abbreviation, because a
/// session chooses what those mean.
pub fn truncate_in_zone(value: Value, unit: &str, zone: &str) -> Value {
    assert_eq!(value.family, Family::Timestamp);
    if value.int() == i64::MIN || value.int() == i64::MAX {
        return value;
    }
    let safe = value.int().clamp(DAYS.start() * DAY, DAYS.end() * DAY);
    let arguments = [text_datum(unit), safe.into(), text_datum(zone)];
    // SAFETY: date_trunc(text, timestamptz, text).
    Value { datum: unsafe { call(pg_sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT, &arguments) }, ..value }
}

/// As `date_trunc`, in UTC.
pub fn truncate(value: Value, unit: &str) -> Value {
    let time_of_day = |time: i64| Datum::from(truncate_timestamp(time, unit));
    let datum = match value.family {
        Family::Date if [i32::MIN, i32::MAX].contains(&(value.int() as i32)) => value.datum,
        Family::Date => {
            let day = value.int().clamp(*DAYS.start(), *DAYS.end());
            (truncate_timestamp(day * DAY, unit).div_euclid(DAY) as i32).into()
        }
        Family::Timestamp if value.int() == i64::MIN || value.int() == i64::MAX => value.datum,
        Family::Timestamp | Family::Time => time_of_day(value.int()),
        Family::TimeTz => {
            // SAFETY: the family says how the datum is stored.
            let time = unsafe { *value.datum.cast_mut_ptr::<pg_sys::TimeTzADT>() };
            let utc = (time.time + i64::from(time.zone) * 1_000_000).rem_euclid(DAY);
            boxed(pg_sys::TimeTzADT { time: truncate_timestamp(utc, unit), zone: 0 })
        }
        // SAFETY: date_trunc(text, interval).
        Family::Interval => unsafe {
            call(pg_sys::F_DATE_TRUNC_TEXT_INTERVAL, &[text_datum(unit), value.datum])
        },
        family => panic!("{family:?} is not a date or time"),
    };
    Value { datum, ..value }
}
