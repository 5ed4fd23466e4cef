//! The parts of the benchmark. Each starts its own servers, so each can run alone.

mod audit;
mod connect;
mod growth;
mod index;
mod join;
mod keys;
mod load;
mod long_session;
mod masks;
mod migrations;
mod tenant;
mod throughput;
mod tpch;
mod tpch_source;
mod writes;

use crate::size::Size;
use anyhow::{Context, Result};

type Part = (&'static str, fn(&Size) -> Result<()>);

const ALL: [Part; 16] = [
    ("lookup", throughput::lookup),
    ("prepared", throughput::prepared),
    ("scan", throughput::scan),
    ("tpch", tpch::run),
    ("join", join::run),
    ("index", index::run),
    ("keys", keys::run),
    ("masks", masks::run),
    ("tenant", tenant::run),
    ("writes", writes::run),
    ("migrations", migrations::run),
    ("growth", growth::run),
    ("session", long_session::run),
    ("connect", connect::run),
    ("load", load::run),
    ("audit", audit::run),
];

/// The parts in a list with commas between, or all of them for an empty list.
pub fn choose(names: &str) -> Result<Vec<Part>> {
    if names.is_empty() {
        return Ok(ALL.to_vec());
    }
    let find = |name: &str| {
        let part = ALL.into_iter().find(|part| part.0 == name.trim());
        part.with_context(|| format!("no part is named {name:?}; there are {}", ALL.map(|p| p.0).join(", ")))
    };
    names.split(',').map(find).collect()
}
