//! Lookups and joins through hidden keys, with no index but the tables' own.

use crate::measure::interleave;
use crate::report::{count, section, table};
use crate::server::{Dataset, OWNER, Server};
use crate::session::Session;
use crate::size::Size;
use anyhow::Result;

/// Each query, and the one that lists values for its `#` as a session sees them.
const QUERIES: [(&str, &str, &str); 4] = [
    ("Lookup by an integer key", "SELECT n FROM orders WHERE id = #", "SELECT id FROM orders"),
    (
        "Join to the parent",
        "SELECT c.n FROM orders o JOIN customers c ON c.id = o.customer WHERE o.n = #",
        "SELECT n FROM orders",
    ),
    (
        "Join to the children",
        "SELECT sum(o.n) FROM customers c JOIN orders o ON o.customer = c.id WHERE c.n = #",
        "SELECT n FROM customers",
    ),
    (
        "Join to the parent by a uuid",
        "SELECT c.n FROM orders o JOIN customers c USING (uid) WHERE o.n = #",
        "SELECT n FROM orders",
    ),
];

struct Asker<'a> {
    server: &'a Server,
    session: Session,
    queries: Vec<String>,
}

impl Asker<'_> {
    fn mean_ms(&mut self, expected: &[Vec<String>]) -> Result<f64> {
        let mut total = 0.0;
        for (query, rows) in self.queries.iter().zip(expected) {
            total += self.session.expect(query, rows)?;
        }
        self.server.flush_audit()?;
        Ok(total / expected.len() as f64)
    }
}

pub fn run(size: &Size) -> Result<()> {
    section(
        "Hidden keys",
        "One client asks for different rows. Each customer has five orders, and all keys are tokens.",
    );
    let mut lines = Vec::new();
    for rows in [size.events / 10, size.events] {
        let data = Dataset::load(|server| server.script(OWNER, sql!("keys"), &[("rows", rows.to_string())]))?;
        let (plain, native) = (data.plain()?, data.native(&[sql!("keys_policy")], &[])?);
        for (name, query, values) in QUERIES {
            let mut askers = Vec::new();
            for server in [&plain, &native] {
                let mut session = server.login("bot")?;
                let values = session.rows(&format!(
                    "{values} WHERE n % 97 = 0 ORDER BY n LIMIT {}",
                    size.index_lookups / 5
                ))?;
                let queries = values.iter().map(|value| query.replace('#', value)).collect();
                askers.push(Asker { server, session, queries });
            }
            let Asker { session, queries, .. } = &mut askers[0];
            let expected = queries.iter().map(|query| session.rows(query)).collect::<Result<Vec<_>>>()?;
            let times = interleave(size.rounds, &mut askers, |asker| asker.mean_ms(&expected))?;
            lines.push([
                name.into(),
                count(rows),
                format!("{:.3}", times[0].median()),
                times[1].over(&times[0]).with_range(),
            ]);
        }
    }
    table(["Query", "Orders", "ms on plain", "Times plain"], lines);
    Ok(())
}
