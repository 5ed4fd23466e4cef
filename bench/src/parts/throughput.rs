//! The lookup by key and the scan, under each way of masking.

use crate::measure::{Samples, interleave, timed};
use crate::people::{self, Entrant, Expected, Shows};
use crate::pgbench::Work;
use crate::report::{count, note, section, table};
use crate::server::{SUPERUSER, Server};
use crate::size::Size;
use anyhow::{Context, Result};

struct Contender<'a> {
    name: String,
    server: &'a Server,
    role: &'static str,
    shows: Shows,
    statements: u64,
    /// Statements a second in each round, if the wait for the audit worker counts too.
    until_audited: Samples,
}

impl<'a> Contender<'a> {
    fn new(entrant: &'a Entrant, role: &'static str, remark: &str) -> Contender<'a> {
        Contender {
            name: format!("{}{remark}", entrant.name),
            server: &entrant.server,
            role,
            shows: if role == "app" { Shows::RealValues } else { entrant.shows },
            statements: 0,
            until_audited: Samples(Vec::new()),
        }
    }

    fn is_audited(&self) -> bool {
        self.server.has_audit() && self.role != "app"
    }

    fn run(&mut self, work: &Work) -> Result<f64> {
        let mut admin = self.is_audited().then(|| self.server.login(SUPERUSER)).transpose()?;
        let outcome = work.run(self.server, self.role)?;
        self.statements += outcome.statements;
        if let Some(admin) = &mut admin {
            let (_, waited) = timed(|| admin.rows("SELECT agentmask.flush_audit()"))?;
            let statements = outcome.statements as f64;
            self.until_audited.0.push(statements / (statements / outcome.per_second + waited / 1000.0));
        }
        Ok(outcome.per_second)
    }
}

/// Statements a second for each contender, of which the first is plain.
fn race(size: &Size, work: &Work, contenders: &mut [Contender]) -> Result<Vec<Samples>> {
    let expected = Expected::from(contenders[0].server)?;
    for each in contenders.iter_mut() {
        each.statements = expected
            .check(each.server, each.role, each.shows)
            .with_context(|| format!("wrong result from {}", each.name))?;
    }
    let rates = interleave(size.rounds, contenders, |each| each.run(work))?;
    for each in contenders.iter().filter(|each| each.server.has_audit()) {
        each.server.check_audit(each.role, if each.is_audited() { each.statements } else { 0 })?;
    }
    Ok(rates)
}

pub fn lookup(size: &Size) -> Result<()> {
    section(
        "Lookup by key",
        &format!(
            "pgbench with 4 clients and the simple protocol, {} s a round. The table has {} rows: an integer \
             key, one visible and three tokenised text columns.",
            size.lookup_seconds,
            count(size.people)
        ),
    );
    race_lookups(size, &Work::lookups(size.people, size.lookup_seconds))
}

pub fn prepared(size: &Size) -> Result<()> {
    section("Prepared lookup by key", "The same lookups, through a prepared statement.");
    race_lookups(size, &Work::lookups(size.people, size.lookup_seconds).prepared())
}

fn race_lookups(size: &Size, work: &Work) -> Result<()> {
    let entrants = people::entrants(&people::load(size.people)?)?;
    let mut contenders: Vec<_> = entrants.iter().map(|each| Contender::new(each, "bot", "")).collect();
    contenders.insert(2, Contender::new(&entrants[1], "quiet_bot", ", `notices` false"));
    contenders.push(Contender::new(&entrants[1], "app", ", not an agent"));
    let rates = race(size, work, &mut contenders)?;
    table(
        ["Server and role", "Lookups a second", "Share of plain", "Share until audited"],
        contenders.iter().zip(&rates).map(|(each, rate)| {
            [
                each.name.clone(),
                count(rate.median() as u64),
                rate.over(&rates[0]).with_range(),
                if each.is_audited() {
                    each.until_audited.over(&rates[0]).with_range()
                } else {
                    String::new()
                },
            ]
        }),
    );
    note(
        "The last column adds the wait, after each round, until its last record is in the audit table. \
         pgbench prints every NOTICE, here to /dev/null.",
    );
    Ok(())
}

pub fn scan(size: &Size) -> Result<()> {
    section("Scan", &format!("`SELECT *` of {} rows to one pgbench client.", count(size.people)));
    let entrants = people::entrants(&people::load(size.people)?)?;
    let mut contenders: Vec<_> = entrants.iter().map(|each| Contender::new(each, "bot", "")).collect();
    let rates = race(size, &Work::scans(size.people, size.scans), &mut contenders)?;
    table(
        ["Server", "ms a scan", "Share of plain"],
        contenders.iter().zip(&rates).map(|(each, rate)| {
            [each.name.clone(), format!("{:.1}", 1000.0 / rate.median()), rate.over(&rates[0]).with_range()]
        }),
    );
    Ok(())
}
