//! An UPDATE of one row, with its change record and audit row.

use crate::measure::interleave;
use crate::people;
use crate::pgbench::Work;
use crate::report::{count, section, table};
use crate::server::{OWNER, SUPERUSER};
use crate::size::Size;
use anyhow::{Result, ensure};

pub fn run(size: &Size) -> Result<()> {
    section(
        "Writes",
        "pgbench with 4 clients updates one visible column of one row in each transaction, in the lookup's table.",
    );
    let data = people::load(size.people)?;
    let (plain, native) = (data.plain()?, people::native(&data)?);
    plain.script(OWNER, "GRANT UPDATE ON people TO bot", &[])?;
    native.script(SUPERUSER, "SELECT agentmask.allow_writes('people', '{update}', '{plan}')", &[])?;
    let work = Work::updates(size.people, size.lookup_seconds);
    let mut contenders = [(&plain, 0), (&native, 0)];
    let mut lines = Vec::new();
    for waits in ["on", "off"] {
        for (server, _) in contenders {
            server.script(SUPERUSER, &format!("ALTER ROLE bot SET synchronous_commit = {waits}"), &[])?;
        }
        let rates = interleave(size.rounds, &mut contenders, |(server, statements)| {
            let outcome = work.run(server, "bot")?;
            *statements += outcome.statements;
            server.flush_audit()?;
            Ok(outcome.per_second)
        })?;
        lines.push([waits.into(), count(rates[0].median() as u64), rates[1].over(&rates[0]).with_range()]);
    }
    let statements = native.check_audit("bot", contenders[1].1)?;
    let recorded = native.login(SUPERUSER)?.number("SELECT count(*) FROM agentmask.changes")?;
    ensure!(recorded == statements, "{statements} updates left {recorded} changes");
    table(["`synchronous_commit`", "Updates a second on plain", "Share of plain"], lines);
    Ok(())
}
