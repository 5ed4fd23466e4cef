//! Finding a row by its token.

use crate::measure::{Samples, interleave};
use crate::people::{self, Expected};
use crate::report::{count, section, table};
use crate::server::{OWNER, SUPERUSER, Server};
use crate::session::Session;
use crate::size::Size;
use anyhow::{Context, Result};
use std::slice;

/// Looks up rows spread over the table by their email, as this session sees it.
struct Finder<'a> {
    server: &'a Server,
    session: Session,
    table: &'a [String],
}

impl Finder<'_> {
    fn query(row: &str) -> Result<String> {
        Ok(format!("SELECT * FROM people WHERE email = '{}'", row.split('|').nth(2).context("no email")?))
    }

    fn mean_ms(&mut self, lookups: u64) -> Result<f64> {
        let mut total = 0.0;
        for lookup in 0..lookups as usize {
            let row = &self.table[lookup * 7919 % self.table.len()];
            total += self.session.expect(&Self::query(row)?, slice::from_ref(row))?;
        }
        self.server.flush_audit()?;
        Ok(total / lookups as f64)
    }

    fn line(&mut self, name: &str, time: &Samples, plain: &Samples) -> Result<[String; 4]> {
        let plan = self.session.plan(&Self::query(&self.table[0])?)?;
        Ok([name.into(), plan.methods(), format!("{:.3}", time.median()), time.over(plain).with_range()])
    }
}

pub fn run(size: &Size) -> Result<()> {
    section(
        "Lookup by token",
        &format!(
            "`WHERE email = '…'` on {} rows, from one client, {} different values a round. Plain has a B-tree \
             on the real emails.",
            count(size.people),
            count(size.index_lookups)
        ),
    );
    let data = people::load(size.people)?;
    let (plain, indexed, unindexed) = (data.plain()?, people::native(&data)?, people::native(&data)?);
    plain.script(OWNER, "CREATE INDEX ON people (email)", &[])?;
    indexed.script(SUPERUSER, "SELECT agentmask.index_tokens('people', 'email')", &[])?;
    indexed.settle()?;
    let expected = Expected::from(&plain)?;

    let mut finders = Vec::new();
    for (server, table, lookups) in [
        (&plain, &expected.real, size.index_lookups),
        (&indexed, &expected.masked, size.index_lookups),
        (&unindexed, &expected.masked, 3),
    ] {
        let mut finder = Finder { server, session: server.login("bot")?, table };
        finder.mean_ms(lookups)?;
        finders.push((finder, lookups));
    }
    let times = interleave(size.rounds, &mut finders, |(finder, lookups)| finder.mean_ms(*lookups))?;

    let mut rows = Vec::new();
    let names = ["Plain", "agentmask with `index_tokens`", "agentmask without (3 values a round)"];
    for ((name, (finder, _)), time) in names.into_iter().zip(&mut finders).zip(&times) {
        rows.push(finder.line(name, time, &times[0])?);
        if finder.server.has_audit() {
            finder.server.check_audit("bot", finder.session.statements)?;
        }
    }
    table(["Server", "Plan", "ms a lookup", "Times plain"], rows);
    Ok(())
}
