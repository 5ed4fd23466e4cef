//! `bucket`: rounds a number down to a width, and a date or time to a unit.

use super::{Kind, Transform};
use crate::pg::rounding;
use crate::pg::value::{Family, Value};
use serde::Deserialize;
use serde_json::value::RawValue;

pub const KIND: Kind = Kind {
    name: "bucket",
    fits: |family| {
        use Family::*;
        family.is_integer()
            || matches!(
                family,
                Numeric | Float4 | Float8 | Money | Date | Timestamp | Time | TimeTz | Interval
            )
    },
    build: |options, _| {
        let BucketOptions { width, unit, zone } = super::options(options)?;
        let exact = width.map(|width| width.get().to_owned()).unwrap_or_default();
        Ok(Box::new(Bucket { width: exact.parse().unwrap_or(f64::NAN), exact, unit, zone }))
    },
};

#[derive(Deserialize)]
pub struct BucketOptions {
    /// A JSON number, as the administrator wrote it.
    pub width: Option<Box<RawValue>>,
    /// Empty for a number.
    #[serde(default)]
    pub unit: String,
    /// `None` is UTC.
    pub zone: Option<String>,
}

struct Bucket {
    width: f64,
    /// The width as the administrator wrote it.
    exact: String,
    unit: String,
    zone: Option<String>,
}

impl Bucket {
    fn floor(&self, value: Value, scale: f64) -> Value {
        assert!(self.width > 0.0, "mask bucket needs a width for a number");
        let (number, width) = (i128::from(value.int()), ((self.width * scale).round() as i128).max(1));
        value.with_int(number - number.rem_euclid(width))
    }
}

impl Transform for Bucket {
    fn apply(&self, value: Value) -> Value {
        match value.family() {
            family if family.is_integer() => self.floor(value, 1.0),
            // In hundredths whatever lc_monetary says, since an agent can set that.
            Family::Money => self.floor(value, 100.0),
            Family::Numeric => rounding::floor_numeric(value, &self.exact),
            // Adding zero turns -0 into 0.
            Family::Float4 | Family::Float8 => {
                value.with_float((value.float() / self.width).floor() * self.width + 0.0)
            }
            family => match self.zone.as_deref() {
                Some(zone) if family == Family::Timestamp && zone != "UTC" => {
                    rounding::truncate_in_zone(value, &self.unit, zone)
                }
                _ => rounding::truncate(value, &self.unit),
            },
        }
    }
}
