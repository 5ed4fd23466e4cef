//! An application's migrations, run by a role that is not an agent.

use crate::measure::{interleave, timed};
use crate::report::{count, section, table};
use crate::server::{Dataset, OWNER, SUPERUSER, Server};
use crate::size::Size;
use anyhow::{Result, ensure};
use std::ops::Range;

/// Runs migrations for each of these tables, in a new session. Gives the milliseconds.
fn migrate(server: &Server, migrations: &[&str], tables: Range<u64>) -> Result<f64> {
    let mut session = server.login(OWNER)?;
    let all = || {
        for migration in migrations {
            for table in tables.clone() {
                session.rows(&migration.replace('#', &table.to_string()))?;
            }
        }
        Ok(())
    };
    Ok(timed(all)?.1)
}

pub fn run(size: &Size) -> Result<()> {
    section(
        "Migrations",
        "Each table is created with its indexes, and then gains and loses columns, constraints and indexes: 16 \
         commands in 7 transactions. With rules, `protect` runs once the tables exist, and is not timed.",
    );
    let migrations: Vec<&str> = sql!("migrations").lines().skip(1).collect();
    let data =
        Dataset::load(|server| server.script(OWNER, "CREATE TABLE accounts (id bigint PRIMARY KEY)", &[]))?;
    let mut lines = Vec::new();
    for tables in [size.tables / 500, size.tables / 50].map(|tables| tables.max(1)) {
        let servers = [data.plain()?, data.native(&[], &[])?, data.native(&[], &[])?];
        let mut contenders = [(&servers[0], false, 0), (&servers[1], false, 0), (&servers[2], true, 0)];
        let times = interleave(size.rounds, &mut contenders, |(server, has_rules, made)| {
            let numbers = *made..*made + tables;
            *made = numbers.end;
            let creation = migrate(server, &migrations[..1], numbers.clone())?;
            if *has_rules {
                server.script(SUPERUSER, "SELECT count(*) FROM agentmask.protect()", &[])?;
                server.flush_audit()?;
            }
            Ok(creation + migrate(server, &migrations[1..], numbers)?)
        })?;
        let followed = "SELECT count(*) FROM agentmask.column_rule WHERE col = 'content'";
        ensure!(
            servers[2].login(SUPERUSER)?.number(followed)? == contenders[2].2,
            "a rule missed its column's new name"
        );
        lines.push([
            count(tables),
            format!("{:.0}", times[0].median()),
            times[1].over(&times[0]).with_range(),
            times[2].over(&times[0]).with_range(),
        ]);
    }
    table(["Tables", "ms on plain", "Times plain, installed", "Times plain, with rules"], lines);
    Ok(())
}
