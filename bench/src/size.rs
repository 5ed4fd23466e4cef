//! How much work each part does.

use anyhow::{Context, Result, bail};
use std::num::NonZeroUsize;

pub struct Size {
    pub rounds: usize,
    pub people: u64,
    pub lookup_seconds: u64,
    pub scans: u64,
    pub tpch_scale: f64,
    pub events: u64,
    pub index_lookups: u64,
    pub statements: u64,
    pub tables: u64,
    pub partitions: u64,
    pub load_seconds: u64,
    pub audit_rows: u64,
}

const FULL: Size = Size {
    rounds: 5,
    people: 200_000,
    lookup_seconds: 2,
    scans: 2,
    tpch_scale: 0.1,
    events: 1_000_000,
    index_lookups: 5_000,
    statements: 1_000_000,
    tables: 5_000,
    partitions: 1_000,
    load_seconds: 60,
    audit_rows: 10_000_000,
};

const QUICK: Size = Size {
    rounds: 1,
    people: 2_000,
    lookup_seconds: 1,
    scans: 1,
    tpch_scale: 0.01,
    events: 10_000,
    index_lookups: 100,
    statements: 2_000,
    tables: 50,
    partitions: 10,
    load_seconds: 2,
    audit_rows: 30_000,
};

pub fn is_quick() -> Result<bool> {
    match std::env::var("QUICK").unwrap_or_default().as_str() {
        "" | "0" => Ok(false),
        "1" => Ok(true),
        other => bail!("QUICK is {other:?}; it must be 0 or 1"),
    }
}

impl Size {
    pub fn from_environment() -> Result<Size> {
        let mut size = if is_quick()? { QUICK } else { FULL };
        let rounds = std::env::var("ROUNDS").unwrap_or_default();
        if !rounds.is_empty() {
            size.rounds = rounds.parse::<NonZeroUsize>().context("ROUNDS must be a positive number")?.get();
        }
        Ok(size)
    }
}
