//! A connection that speaks the simple protocol, and counts its statements for the audit check.

use crate::measure::timed;
use crate::report::field;
use anyhow::{Context, Result, bail, ensure};
use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use serde_json::Value;

pub struct Session {
    pub client: Client,
    pub statements: u64,
}

impl Session {
    pub fn open(config: &Config) -> Result<Session> {
        Ok(Session { client: config.connect(NoTls)?, statements: 0 })
    }

    /// Each row as a line with `|` between its values, and the milliseconds until the last arrived.
    pub fn timed_rows(&mut self, sql: &str) -> Result<(Vec<String>, f64)> {
        self.statements += 1;
        let (messages, ms) = timed(|| self.client.simple_query(sql).with_context(|| sql.to_string()))?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or("∅")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        });
        Ok((rows.collect(), ms))
    }

    pub fn rows(&mut self, sql: &str) -> Result<Vec<String>> {
        Ok(self.timed_rows(sql)?.0)
    }

    pub fn number(&mut self, sql: &str) -> Result<u64> {
        self.rows(sql)?.concat().parse().with_context(|| format!("not a number: {sql}"))
    }

    /// The milliseconds of a query that must give these rows.
    pub fn expect(&mut self, sql: &str, expected: &[String]) -> Result<f64> {
        let (rows, ms) = self.timed_rows(sql)?;
        same_rows(&rows, expected).with_context(|| format!("wrong result of {sql}"))?;
        Ok(ms)
    }

    pub fn plan(&mut self, sql: &str) -> Result<Plan> {
        let text = self.rows(&format!("EXPLAIN (FORMAT JSON) {sql}"))?.concat();
        Ok(Plan(serde_json::from_str::<Value>(&text)?[0]["Plan"].take()))
    }

    pub fn backend(&mut self) -> Result<Backend> {
        Ok(Backend(self.number("SELECT pg_backend_pid()")?))
    }
}

pub fn same_rows(got: &[String], expected: &[String]) -> Result<()> {
    if let Some((got, expected)) = got.iter().zip(expected).find(|(got, expected)| got != expected) {
        bail!("expected {expected}, got {got}");
    }
    ensure!(got.len() == expected.len(), "expected {} rows, got {}", expected.len(), got.len());
    Ok(())
}

pub struct Backend(u64);

impl Backend {
    /// Resident memory that is neither shared buffers nor a mapped file. Unlike Postgres's own
    /// accounting, it includes Rust's heap.
    pub fn private_kilobytes(&self) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0))?;
        Ok(field(&status, "RssAnon").context("the backend has gone")?.trim_end_matches(" kB").parse()?)
    }
}

pub struct Plan(Value);

impl Plan {
    /// Every node, each before its inputs.
    fn nodes(&self) -> Vec<&Value> {
        let mut nodes = vec![&self.0];
        let mut next = 0;
        while let Some(&node) = nodes.get(next) {
            nodes.extend(node["Plans"].as_array().into_iter().flatten());
            next += 1;
        }
        nodes
    }

    pub fn estimated_rows(&self) -> Result<u64> {
        self.0["Plan Rows"].as_u64().context("the plan has no estimate")
    }

    pub fn is_parallel(&self) -> bool {
        self.nodes().iter().any(|node| node["Workers Planned"].is_number())
    }

    /// The nodes that join, group or use an index.
    pub fn methods(&self) -> String {
        let names = self.nodes().into_iter().filter_map(|node| {
            match (node["Node Type"].as_str()?, node["Strategy"].as_str()) {
                ("Aggregate", Some("Hashed")) => Some("HashAggregate"),
                ("Aggregate", Some("Sorted")) => Some("GroupAggregate"),
                (kind, _) => ["Join", "Loop", "Index"].iter().any(|word| kind.contains(word)).then_some(kind),
            }
        });
        let mut names: Vec<&str> = names.collect();
        names.dedup();
        if names.is_empty() {
            names.push("Seq Scan");
        }
        if self.is_parallel() {
            names.push("parallel");
        }
        names.join(", ")
    }
}
