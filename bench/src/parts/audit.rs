//! Reading and pruning a large audit table.

use crate::measure::Samples;
use crate::report::{count, section, table};
use crate::server::{Dataset, SUPERUSER};
use crate::size::Size;
use anyhow::{Result, ensure};

/// When the synthetic rows end. audit_rows.sql spreads them over `HOURS`, and `AGENTS` take turns.
const END: &str = "2020-01-31 00:00+00";
const HOURS: u64 = 720;
const AGENTS: u64 = 20;

/// How many of the rows lie in the first, or the last, so many hours.
fn rows_within(hours: u64, rows: u64) -> u64 {
    (rows * hours + HOURS / 2) / HOURS
}

pub fn run(size: &Size) -> Result<()> {
    section(
        "A large audit table",
        &format!(
            "{} synthetic rows of {AGENTS} agents over 30 days. Plain PostgreSQL has no counterpart. Each \
             round of pruning removes one more day.",
            count(size.audit_rows)
        ),
    );
    let native = Dataset::load(|_| Ok(()))?.native(&[], &[])?;
    native.bulk_load(sql!("audit_rows"), &[("rows", size.audit_rows.to_string()), ("end", END.into())])?;
    let mut admin = native.login(SUPERUSER)?;

    let last_hour = sql!("audit_last_hour").replace(":'end'", &format!("'{END}'"));
    let recent = rows_within(1, size.audit_rows).div_ceil(AGENTS);
    let mut reading = Samples(Vec::new());
    for _ in 0..size.rounds {
        let (rows, ms) = admin.timed_rows(&last_hour)?;
        ensure!(rows.len() as u64 == recent, "the last hour has {} rows, not {recent}", rows.len());
        reading.0.push(ms);
    }

    let (mut pruning, mut pruned) = (Samples(Vec::new()), 0);
    for hours in (24..HOURS).step_by(24).take(size.rounds) {
        let before = format!("timestamptz '{END}' - interval '{} hours'", HOURS - hours);
        let due = rows_within(hours, size.audit_rows) - pruned;
        pruning.0.push(admin.expect(&format!("SELECT agentmask.prune_audit({before})"), &[due.to_string()])?);
        pruned += due;
    }
    let left = admin.number("SELECT count(*) FROM agentmask.audit WHERE outcome <> 'admin'")?;
    ensure!(left == size.audit_rows - pruned, "{left} rows are left after pruning {pruned}");

    table(
        ["Work", "Rows", "ms"],
        [
            ["The last hour of one agent".into(), count(recent), reading.with_range()],
            [
                "`prune_audit` of one day".into(),
                count(rows_within(24, size.audit_rows)),
                pruning.with_range(),
            ],
        ],
    );
    Ok(())
}
