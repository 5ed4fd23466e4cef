//! TPC-H's data and queries, from the tpchgen crate.

use crate::server::{Dataset, OWNER};
use crate::session::Session;
use anyhow::{Context, Result};
use std::fmt::Display;
use std::io::Write;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};

fn copy(owner: &mut Session, table: &str, rows: impl IntoIterator<Item = impl Display>) -> Result<()> {
    let mut writer = owner.client.copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|')"))?;
    for row in rows {
        let line = row.to_string();
        writeln!(writer, "{}", line.strip_suffix('|').unwrap_or(&line))?;
    }
    writer.finish()?;
    Ok(())
}

pub fn load(scale: f64) -> Result<Dataset> {
    Dataset::load(|server| {
        server.script(OWNER, sql!("tpch_tables"), &[])?;
        let owner = &mut server.login(OWNER)?;
        copy(owner, "region", RegionGenerator::new(scale, 1, 1))?;
        copy(owner, "nation", NationGenerator::new(scale, 1, 1))?;
        copy(owner, "part", PartGenerator::new(scale, 1, 1))?;
        copy(owner, "supplier", SupplierGenerator::new(scale, 1, 1))?;
        copy(owner, "partsupp", PartSuppGenerator::new(scale, 1, 1))?;
        copy(owner, "customer", CustomerGenerator::new(scale, 1, 1))?;
        copy(owner, "orders", OrderGenerator::new(scale, 1, 1))?;
        copy(owner, "lineitem", LineItemGenerator::new(scale, 1, 1))?;
        server.script(OWNER, sql!("tpch_keys"), &[])
    })
}

/// The values that the specification validates each query with, for `:1`, `:2` and so on.
const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,0.0001 / :scale",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

/// A query as one statement that PostgreSQL accepts.
pub fn query(number: usize, scale: f64) -> Result<String> {
    let mut text = tpchgen::q_and_a::queries::query(number.try_into()?).context("no such query")?.to_string();
    let values: Vec<&str> = PARAMETERS[number - 1].split(',').collect();
    // Backwards, so that :1 does not take the start of :10.
    for (index, value) in values.iter().enumerate().rev() {
        text = text.replace(&format!(":{}", index + 1), value);
    }
    text =
        text.replace(":scale", &scale.to_string()).replace("day (3)", "day").replace("revenue:s", "revenue");
    // An agent cannot create the view of query 15, so it becomes a WITH query.
    if let Some(rest) = text.trim_start().strip_prefix("create view") {
        let (name, rest) = rest.split_once(") as").context("the view has no body")?;
        let (body, rest) = rest.split_once(';').context("the view has no end")?;
        let (select, _drop) = rest.split_once(';').context("the query has no end")?;
        text = format!("with {name}) as ({body}) {select}");
    }
    Ok(text)
}

/// Whether ORDER BY leaves the order of some rows open.
pub fn has_ties(number: usize) -> bool {
    matches!(number, 3 | 5 | 10 | 11 | 18)
}
