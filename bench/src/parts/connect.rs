//! The first query of a new connection, under a large policy.

use crate::measure::{interleave, timed};
use crate::report::{count, section, table};
use crate::server::{Dataset, OWNER, SUPERUSER, Server};
use crate::size::Size;
use anyhow::Result;

/// A round is one connection, so many more of them fit.
const MORE_ROUNDS: usize = 6;

struct Case {
    name: String,
    count: u64,
    tables: &'static str,
    policy: &'static str,
    /// What each reads, and a condition that selects the row with id 1.
    queries: &'static [(&'static str, &'static str)],
}

/// The milliseconds from starting to connect until the first result.
fn first_query(server: &Server, sql: &str, expected: &[String]) -> Result<f64> {
    let (mut session, connecting) = timed(|| server.login("bot"))?;
    let querying = session.expect(sql, expected)?;
    drop(session);
    // Lets the backend exit and its record be loaded before the next one starts.
    std::thread::sleep(std::time::Duration::from_millis(20));
    Ok(connecting + querying)
}

fn measure(case: &Case, rounds: usize) -> Result<Vec<[String; 6]>> {
    let variables = [("count", case.count.to_string())];
    let data = Dataset::load(|server| server.script(OWNER, case.tables, &variables))?;
    let (plain, native) = (data.plain()?, data.native(&[case.policy], &variables)?);
    // Otherwise autovacuum would visit the catalogs and the policy in the middle of a round.
    for server in [&plain, &native] {
        server.script(SUPERUSER, "VACUUM ANALYZE", &[])?;
        server.settle()?;
    }
    let real = plain.login(OWNER)?.rows("SELECT id, email FROM t1 WHERE id = 1")?;
    let masked = plain.login(OWNER)?.rows("SELECT id, expected_token(email) FROM t1 WHERE id = 1")?;

    let mut lines = Vec::new();
    for (reads, condition) in case.queries {
        let sql = format!("SELECT * FROM t1 WHERE {condition}");
        let mut sides = [(&plain, &real), (&native, &masked)];
        let mut connect = |(server, row): &mut (&Server, &Vec<String>)| first_query(server, &sql, row);
        interleave(1, &mut sides, &mut connect)?;
        let times = interleave(rounds, &mut sides, &mut connect)?;
        lines.push([
            case.name.clone(),
            reads.to_string(),
            format!("{:.2}", times[0].median()),
            format!("{:.2}", times[1].median()),
            times[1].minus(&times[0]).with_range(),
            times[1].over(&times[0]).with_range(),
        ]);
    }
    native.check_audit("bot", (case.queries.len() * (rounds + 1)) as u64)?;
    Ok(lines)
}

pub fn run(size: &Size) -> Result<()> {
    let rounds = size.rounds * MORE_ROUNDS;
    section(
        "A new connection's first query",
        &format!("The time to connect and get the result of one `SELECT *`, over {rounds} rounds."),
    );
    let tables = Case {
        name: format!("{} tables", count(size.tables)),
        count: size.tables,
        tables: sql!("many_tables"),
        policy: sql!("many_tables_policy"),
        queries: &[("one table", "id = 1")],
    };
    let partitions = Case {
        name: format!("{} partitions", count(size.partitions)),
        count: size.partitions,
        tables: sql!("many_partitions"),
        policy: sql!("many_partitions_policy"),
        queries: &[("one partition, through the parent", "id = 1"), ("every partition", "id + 0 = 1")],
    };
    table(
        ["In the policy", "The query reads", "Plain ms", "agentmask ms", "Added ms", "Times plain"],
        [measure(&tables, rounds)?, measure(&partitions, rounds)?].concat(),
    );
    Ok(())
}
