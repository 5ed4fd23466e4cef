//! The audit's backlog under sustained load.

use crate::people;
use crate::pgbench::Work;
use crate::report::{count, section, table};
use crate::server::SUPERUSER;
use crate::size::Size;
use anyhow::{Result, anyhow};
use std::thread;
use std::time::Duration;

pub fn run(size: &Size) -> Result<()> {
    section(
        "Audit under full load",
        &format!(
            "The agent's lookup for {} s without a pause. `audit_backlog_bytes` is read from `status()` ten \
             times a second. A backlog that grew without bound would peak higher in each quarter.",
            size.load_seconds
        ),
    );
    let native = people::native(&people::load(size.people)?)?;
    let mut admin = native.login(SUPERUSER)?;
    let mut backlog = Vec::new();
    let outcome = thread::scope(|scope| {
        let load = scope.spawn(|| Work::lookups(size.people, size.load_seconds).run(&native, "bot"));
        while !load.is_finished() {
            backlog.push(admin.number("SELECT agentmask.status() ->> 'audit_backlog_bytes'")?);
            thread::sleep(Duration::from_millis(100));
        }
        load.join().map_err(|_| anyhow!("the load panicked"))?
    })?;
    let (_, drained) = admin.timed_rows("SELECT agentmask.flush_audit()")?;
    let audited = native.check_audit("bot", outcome.statements)?;

    let peak = |readings: &[u64]| count(readings.iter().copied().max().unwrap_or_default());
    let quarters: Vec<String> = backlog.chunks(backlog.len().div_ceil(4).max(1)).map(peak).collect();
    let limit = admin.number("SELECT agentmask.status() ->> 'audit_backlog_limit_bytes'")?;
    let figures = [
        ("Statements", count(outcome.statements)),
        ("Audit rows", count(audited)),
        ("Statements a second", count(outcome.per_second as u64)),
        ("Peak backlog, bytes", peak(&backlog)),
        ("Peak in each quarter, bytes", quarters.join(" / ")),
        ("Limit at which agents are refused, bytes", count(limit)),
        ("Wait for the last row afterwards, ms", format!("{drained:.0}")),
    ];
    table(["Figure", "Value"], figures.map(|(name, value)| [name.into(), value]));
    Ok(())
}
