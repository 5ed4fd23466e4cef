//! Time and memory of the scan at ten times the rows.

use crate::measure::interleave;
use crate::people;
use crate::pgbench::Work;
use crate::report::{count, kilobytes, section, table};
use crate::server::Server;
use crate::size::Size;
use anyhow::{Result, ensure};
use postgres::fallible_iterator::FallibleIterator;

/// The most private memory that a new backend holds while it sends every row, and the
/// statements that it took to find out.
fn peak_kilobytes(server: &Server, rows: u64) -> Result<(u64, u64)> {
    let mut session = server.login("bot")?;
    // A plan past jit_above_cost loads LLVM, which takes a fixed 10 MB or so.
    session.rows("SET jit = off")?;
    let backend = session.backend()?;
    let (mut peak, mut received) = (0, 0);
    let mut stream = session.client.query_raw(sql!("scan"), std::iter::empty::<i32>())?;
    while let Some(row) = stream.next()? {
        let email: &str = row.try_get("email")?;
        ensure!(email.starts_with("TOK_") == server.has_audit(), "the scan gave the email {email}");
        if received % 1000 == 0 {
            peak = peak.max(backend.private_kilobytes()?);
        }
        received += 1;
    }
    ensure!(received == rows, "the scan gave {received} rows of {rows}");
    Ok((peak, session.statements + 1))
}

pub fn run(size: &Size) -> Result<()> {
    section(
        "Ten times the rows",
        "The scan at two sizes. Memory is the backend's peak private memory (RssAnon), read every 1,000 rows, with JIT off.",
    );
    let mut servers = Vec::new();
    for rows in [size.people, size.people * 10] {
        let data = people::load(rows)?;
        servers.extend([(data.plain()?, rows), (people::native(&data)?, rows)]);
    }
    let peaks =
        servers.iter().map(|(server, rows)| peak_kilobytes(server, *rows)).collect::<Result<Vec<_>>>()?;
    let times = interleave(size.rounds, &mut servers, |(server, rows)| {
        Ok(1000.0 / Work::scans(*rows, 1).run(server, "bot")?.per_second)
    })?;

    let mut lines = Vec::new();
    for (i, ((server, rows), (peak, statements))) in servers.iter().zip(peaks).enumerate() {
        if server.has_audit() {
            server.check_audit("bot", statements + size.rounds as u64)?;
        }
        let (plain, smaller) = (&times[i - i % 2], &times[i % 2]);
        lines.push([
            count(*rows),
            if server.has_audit() { "agentmask" } else { "Plain" }.into(),
            format!("{:.1}", times[i].median()),
            times[i].over(plain).with_range(),
            times[i].over(smaller).with_range(),
            kilobytes(peak),
        ]);
    }
    table(["Rows", "Server", "ms", "Times plain", "Times the smaller table", "Memory"], lines);
    Ok(())
}
