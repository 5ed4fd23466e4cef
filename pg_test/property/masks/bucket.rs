//! The mask `bucket`.

use crate::property::columns::Kind;

/// The units go from fine to coarse.
const UNITS: [&str; 10] =
    ["second", "minute", "hour", "day", "week", "month", "quarter", "year", "decade", "century"];

/// It is five hours behind UTC all year.
pub const ZONE: &str = "Etc/GMT+5";

pub fn width_fits(kind: Kind, width: f64) -> bool {
    matches!(kind.0, "numeric(8,2)" | "float8" | "float4" | "money")
        || (kind.is_integer() && width.fract() == 0.0)
}

pub fn unit_fits(kind: Kind, unit: &str) -> bool {
    match kind.0 {
        "timestamp" | "timestamptz" => true,
        "date" => !UNITS[..3].contains(&unit),
        "time" => UNITS[..3].contains(&unit),
        "interval" => unit != "week",
        _ => false,
    }
}

pub fn to_width(kind: Kind, value: &str, width: f64) -> String {
    if kind.is_integer() {
        let number: i64 = value.parse().unwrap();
        return (number - number.rem_euclid(width as i64)).to_string();
    }
    // The values and widths are multiples of a quarter, or far from a bucket's edge.
    let number: f64 = value.replace(['$', ','], "").parse().unwrap();
    ((number / width).floor() * width).to_string()
}

pub fn to_unit(kind: Kind, value: &str, unit: &str) -> String {
    let clock = value.split(' ').find(|word| word.contains(':')).unwrap_or("00:00:00");
    let clock = match unit {
        "second" => clock[..8].to_string(),
        "minute" => format!("{}:00", &clock[..5]),
        "hour" => format!("{}:00:00", &clock[..2]),
        _ => "00:00:00".to_string(),
    };
    match kind.0 {
        "time" => clock,
        // The intervals have days and no months.
        "interval" => match value.split_once(" day") {
            Some((days, _)) if UNITS[..4].contains(&unit) => format!("{days} days {clock}"),
            _ => clock,
        },
        "date" => first_day(value, unit),
        _ => format!("{} {clock}+00", first_day(value, unit)),
    }
}

pub fn to_unit_in_zone(value: &str, unit: &str) -> String {
    let is_early = &value[11..13] < "05";
    let (year, month, day) = match date_of(value) {
        [year, month, day] if !is_early => (year, month, day),
        [year, 1, 1] => (year - 1, 12, 31),
        [year, month, 1] => (year, month - 1, month_lengths(year)[month as usize - 2]),
        [year, month, day] => (year, month, day - 1),
    };
    format!("{} 05:00:00+00", first_day(&format!("{year}-{month:02}-{day:02}"), unit))
}

fn date_of(value: &str) -> [u32; 3] {
    [0..4, 5..7, 8..10].map(|digits| value[digits].parse().unwrap())
}

fn leap_years(until: u32) -> u32 {
    until / 4 - until / 100 + until / 400
}

fn month_lengths(year: u32) -> [u32; 12] {
    let february = 28 + leap_years(year) - leap_years(year - 1);
    [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
}

fn first_day(value: &str, unit: &str) -> String {
    let [year, month, day] = date_of(value);
    let (year, month, day) = match unit {
        "week" => monday(year, month, day),
        "month" => (year, month, 1),
        "quarter" => (year, month - (month - 1) % 3, 1),
        "year" => (year, 1, 1),
        "decade" => (year - year % 10, 1, 1),
        "century" => (year - (year - 1) % 100, 1, 1),
        _ => (year, month, day),
    };
    format!("{year}-{month:02}-{day:02}")
}

fn monday(year: u32, month: u32, day: u32) -> (u32, u32, u32) {
    let lengths = month_lengths(year);
    let earlier_months = &lengths[..month as usize - 1];
    // The first day of year 1 was a Monday.
    let weekday =
        ((year - 1) * 365 + leap_years(year - 1) + earlier_months.iter().sum::<u32>() + day - 1) % 7;
    match earlier_months.last() {
        _ if day > weekday => (year, month, day - weekday),
        Some(length) => (year, month - 1, length + day - weekday),
        None => (year - 1, 12, 31 + day - weekday),
    }
}
