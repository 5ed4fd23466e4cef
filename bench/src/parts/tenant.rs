//! A row filter, against the same condition written by hand.

use crate::measure::interleave;
use crate::report::{count, section, table};
use crate::server::{Dataset, Server};
use crate::session::{Session, same_rows};
use crate::size::Size;
use anyhow::{Result, ensure};

/// As orders_policy.sql has it.
const TENANT: u64 = 7;
const TENANTS: u64 = 100;

struct Reader {
    session: Session,
    /// What it adds to each WHERE.
    condition: String,
}

impl Reader {
    fn query(&self, id: Option<u64>) -> String {
        let test = id.map_or("true".into(), |id| format!("id = {id}"));
        format!("SELECT * FROM orders WHERE {test}{}", self.condition)
    }

    /// The mean milliseconds of a lookup of each id, or of a scan for each `None`. Each must give `rows` rows.
    fn mean_ms(&mut self, server: &Server, ids: &[Option<u64>], rows: u64) -> Result<f64> {
        let mut total = 0.0;
        for &id in ids {
            let (got, ms) = self.session.timed_rows(&self.query(id))?;
            ensure!(got.len() as u64 == rows, "{} gave {} rows", self.query(id), got.len());
            total += ms;
        }
        server.flush_audit()?;
        Ok(total / ids.len() as f64)
    }
}

pub fn run(size: &Size) -> Result<()> {
    let own_rows = size.people / TENANTS;
    section(
        "Tenant filter",
        &format!(
            "One client reads a table of {} rows, with one tokenised column and an index on its tenant, of which \
             {} are the client's. One agent has the filter `tenant = claim('tenant')::int`; the other has none, \
             and adds `AND tenant = {TENANT}`.",
            count(size.people),
            count(own_rows)
        ),
    );
    let data =
        Dataset::load(|server| server.bulk_load(sql!("orders"), &[("rows", size.people.to_string())]))?;
    let server = data.native(&[sql!("orders_policy")], &[])?;
    let mut readers = [
        Reader { session: server.login("quiet_bot")?, condition: format!(" AND tenant = {TENANT}") },
        Reader { session: server.login("bot")?, condition: String::new() },
    ];
    let mut results = Vec::new();
    for reader in &mut readers {
        results.push(reader.session.rows(&format!("{} ORDER BY id", reader.query(None)))?);
    }
    same_rows(&results[1], &results[0])?;

    let lookups: Vec<_> =
        (0..size.index_lookups).map(|n| Some(n * 7919 % own_rows * TENANTS + TENANT)).collect();
    let scans = vec![None; size.index_lookups as usize / 50];
    let mut lines = Vec::new();
    for (name, ids, rows) in [("Lookup by key", lookups, 1), ("Scan of the tenant's rows", scans, own_rows)] {
        let mut measure = |reader: &mut Reader| reader.mean_ms(&server, &ids, rows);
        interleave(1, &mut readers, &mut measure)?;
        let times = interleave(size.rounds, &mut readers, &mut measure)?;
        let filtered = &mut readers[1];
        lines.push([
            name.into(),
            filtered.session.plan(&filtered.query(ids[0]))?.methods(),
            format!("{:.3}", times[0].median()),
            format!("{:.3}", times[1].median()),
            times[1].over(&times[0]).with_range(),
        ]);
    }
    server.check_audit("bot", readers[1].session.statements)?;
    table(["Query", "Plan under the filter", "ms by hand", "ms under the filter", "Times by hand"], lines);
    Ok(())
}
