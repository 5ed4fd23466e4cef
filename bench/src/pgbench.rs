//! Runs pgbench.

use crate::server::Server;
use anyhow::{Context, Result, ensure};
use std::process::Stdio;

/// A script of one statement, and the rows of the table that it uses.
pub struct Work {
    script: &'static str,
    rows: u64,
    clients: u32,
    limit: String,
    protocol: &'static str,
}

pub struct Outcome {
    pub statements: u64,
    /// Without the time to connect.
    pub per_second: f64,
}

impl Work {
    pub fn lookups(rows: u64, seconds: u64) -> Work {
        let limit = format!("--time={seconds}");
        Work { script: sql!("lookup"), rows, clients: 4, limit, protocol: "simple" }
    }

    pub fn updates(rows: u64, seconds: u64) -> Work {
        Work { script: sql!("update"), ..Work::lookups(rows, seconds) }
    }

    pub fn scans(rows: u64, scans: u64) -> Work {
        let limit = format!("--transactions={scans}");
        Work { script: sql!("scan"), rows, clients: 1, limit, protocol: "simple" }
    }

    pub fn prepared(self) -> Work {
        Work { protocol: "prepared", ..self }
    }

    pub fn run(&self, server: &Server, role: &str) -> Result<Outcome> {
        let output = server
            .client("pgbench", role, self.script)?
            .args(["--no-vacuum", "--protocol", self.protocol, &self.limit])
            .arg(format!("--client={}", self.clients))
            .arg(format!("--jobs={}", self.clients.min(2)))
            .arg(format!("--define=rows={}", self.rows))
            // It prints every NOTICE there. Errors are in the server's log too.
            .stderr(Stdio::null())
            .output()?;
        ensure!(output.status.success(), "pgbench failed as {role}; {}", server.end_of_log());
        let summary = String::from_utf8(output.stdout)?;
        let after = |label: &str| {
            let rest = summary.lines().find_map(|line| line.strip_prefix(label));
            rest.and_then(|rest| rest.split([' ', '/']).next())
                .with_context(|| format!("pgbench did not print {label:?}:\n{summary}"))
        };
        Ok(Outcome {
            statements: after("number of transactions actually processed: ")?.parse()?,
            per_second: after("tps = ")?.parse()?,
        })
    }
}
