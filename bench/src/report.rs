//! The report, in Markdown.

use crate::server::program;
use crate::size::{Size, is_quick};
use anyhow::{Context, Result};
use std::fs::read_to_string;

pub fn section(title: &str, method: &str) {
    println!("\n## {title}\n\n{method}");
}

pub fn note(text: &str) {
    println!("\n{text}");
}

pub fn table<const N: usize>(columns: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    println!("\n| {} |\n{}|", columns.join(" | "), "|---".repeat(N));
    for row in rows {
        println!("| {} |", row.join(" | "));
    }
}

/// A whole number with commas between its thousands.
pub fn count(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

pub fn kilobytes(number: u64) -> String {
    format!("{} kB", count(number))
}

/// The value of a `name: value` line, as files under /proc have them.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|f| f.1.trim())
}

pub fn header(size: &Size) -> Result<()> {
    let cpu = read_to_string("/proc/cpuinfo")?;
    let features = field(&cpu, "flags").or(field(&cpu, "Features")).unwrap_or_default();
    let has_sha = features.split(' ').any(|feature| matches!(feature, "sha_ni" | "sha2"));
    let processor = format!(
        "{}, {} cores, {} SHA instructions",
        field(&cpu, "model name").unwrap_or(std::env::consts::ARCH),
        std::thread::available_parallelism()?,
        if has_sha { "with" } else { "without" }
    );
    let memory = read_to_string("/proc/meminfo")?;
    let memory = field(&memory, "MemTotal").context("/proc/meminfo has no MemTotal")?;
    let memory = memory.trim_end_matches(" kB").parse::<f64>()? / 1024.0 / 1024.0;
    let postgres = String::from_utf8(program("pg_config")?.arg("--version").output()?.stdout)?;

    println!("# agentmask benchmark");
    if is_quick()? {
        note("**A quick run: these sizes show that each part works, and their figures mean nothing.**");
    }
    let facts = [
        ("Processor", processor),
        ("Memory", format!("{memory:.0} GB")),
        ("Kernel", format!("Linux {}", read_to_string("/proc/sys/kernel/osrelease")?.trim())),
        ("Server", format!("{}, default settings, Unix socket", postgres.trim())),
        (
            "agentmask",
            format!("{}, {}, audit on", env!("CARGO_PKG_VERSION"), std::env::var("AGENTMASK_BUILD")?),
        ),
        ("Rounds", size.rounds.to_string()),
    ];
    table(["Setup", ""], facts.map(|(name, value)| [name.to_string(), value]));
    note(
        "Plain is a second server without the library, started from a copy of the same data directory. \
         A figure is the median of interleaved rounds. Ratios are taken within each round, and the lowest \
         and highest stand in brackets.",
    );
    Ok(())
}
