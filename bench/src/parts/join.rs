//! Estimates, plans and times of joins and a GROUP BY on tokens.

use crate::measure::interleave;
use crate::report::{count, section, table};
use crate::server::{Dataset, OWNER};
use crate::size::Size;
use anyhow::{Context, Result};

const QUERIES: [(&str, &str); 3] = [
    ("Join", sql!("events_join")),
    ("Join, 100 people", sql!("events_filtered_join")),
    ("GROUP BY", sql!("events_group")),
];

pub fn run(size: &Size) -> Result<()> {
    let people = size.events / 5;
    section(
        "Join and GROUP BY on tokens",
        &format!(
            "{} events of {} people, joined and grouped on a tokenised email that has no index. Plain uses the \
             real emails. The time is that of the query with its rows summed on the server.",
            count(size.events),
            count(people)
        ),
    );
    let data = Dataset::load(|server| {
        server.script(OWNER, sql!("people"), &[("rows", people.to_string())])?;
        server.script(OWNER, sql!("events"), &[("rows", size.events.to_string())])
    })?;
    let (plain, native) = (data.plain()?, data.native(&[sql!("people_policy"), sql!("events_policy")], &[])?);
    let mut sessions = [plain.login("bot")?, native.login("bot")?];

    let mut rows = Vec::new();
    for (name, query) in QUERIES {
        let summed = format!("SELECT count(*), sum(id::bigint * n) FROM ({query}) result");
        let expected = sessions[0].rows(&summed)?;
        let actual = expected.concat().split_once('|').context("no count")?.0.parse()?;
        sessions[1].expect(&summed, &expected)?;
        let times = interleave(size.rounds, &mut sessions, |session| session.expect(&summed, &expected))?;
        for ((server, session), time) in ["Plain", "agentmask"].into_iter().zip(&mut sessions).zip(&times) {
            rows.push([
                name.into(),
                server.into(),
                count(session.plan(query)?.estimated_rows()?),
                count(actual),
                session.plan(&summed)?.methods(),
                format!("{:.1}", time.median()),
                time.over(&times[0]).with_range(),
            ]);
        }
    }
    native.check_audit("bot", sessions[1].statements)?;
    table(["Query", "Server", "Estimated rows", "Actual rows", "Plan", "ms", "Times plain"], rows);
    Ok(())
}
