//! Measures agentmask against plain PostgreSQL. Run it through `make bench`.
//!
//! The report goes to standard output. A wrong result or a lost audit row fails the run;
//! a slow figure does not.

/// The text of a file under bench/sql.
macro_rules! sql {
    ($name:literal) => {
        include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/sql/", $name, ".sql"))
    };
}

mod measure;
mod parts;
mod people;
mod pgbench;
mod report;
mod server;
mod session;
mod size;

use anyhow::{Result, ensure};
use size::Size;
use std::process::ExitCode;
use std::time::Instant;

fn main() -> ExitCode {
    if let Err(error) = run() {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn run() -> Result<()> {
    let size = Size::from_environment()?;
    let chosen = parts::choose(&std::env::var("ONLY").unwrap_or_default())?;
    report::header(&size)?;
    let mut failed = Vec::new();
    for (name, part) in chosen {
        let start = Instant::now();
        if let Err(error) = part(&size) {
            println!("\n**Part `{name}` failed.**\n\n```\n{error:#}\n```");
            failed.push(name);
        }
        eprintln!("==> {name} took {:.0} s", start.elapsed().as_secs_f64());
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}
