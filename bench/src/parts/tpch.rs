//! TPC-H as an agent, against plain PostgreSQL on the twin.

use super::tpch_source::{has_ties, load, query};
use crate::measure::interleave;
use crate::report::{count, note, section, table};
use crate::server::OWNER;
use crate::session::{Session, same_rows};
use crate::size::Size;
use anyhow::{Context, Result};

fn result(session: &mut Session, number: usize, sql: &str) -> Result<(Vec<String>, f64)> {
    let (mut rows, ms) = session.timed_rows(sql)?;
    if has_ties(number) {
        rows.sort();
    }
    Ok((rows, ms))
}

pub fn run(size: &Size) -> Result<()> {
    section(
        "TPC-H",
        &format!(
            "The 22 queries at scale {}, without row limits. Customers' and suppliers' names, addresses and \
             phones are tokenised. Plain runs on the twin, a copy that stores the tokens, because a filter on \
             a tokenised column selects other rows than on real values: query 22 selects none. Every result \
             is compared with the twin's. These are not official TPC-H results.",
            size.tpch_scale
        ),
    );
    let data = load(size.tpch_scale)?;
    let (twin, native) = (data.plain()?, data.native(&[sql!("tpch_policy")], &[])?);
    twin.script(OWNER, sql!("tpch_twin"), &[])?;
    twin.settle()?;
    let mut sessions = [twin.login("bot")?, native.login("bot")?];

    let (mut rows, mut ratios, mut parallel) = (Vec::new(), Vec::new(), Vec::new());
    for number in 1..=22 {
        let sql = query(number, size.tpch_scale)?;
        let (expected, _) = result(&mut sessions[0], number, &sql)?;
        let checked = |session: &mut Session| {
            let (got, ms) = result(session, number, &sql)?;
            same_rows(&got, &expected).with_context(|| format!("query {number} differs from the twin's"))?;
            Ok(ms)
        };
        // The twin has had its run to warm up.
        checked(&mut sessions[1])?;
        let times = interleave(size.rounds, &mut sessions, checked)?;
        let ratio = times[1].over(&times[0]);
        let plans = [sessions[0].plan(&sql)?.is_parallel(), sessions[1].plan(&sql)?.is_parallel()];
        let parallel_on = match plans {
            [true, true] => "both",
            [true, false] => "**plain only**",
            [false, true] => "agentmask only",
            [false, false] => "neither",
        };
        rows.push([
            number.to_string(),
            count(expected.len() as u64),
            format!("{:.1}", times[0].median()),
            format!("{:.1}", times[1].median()),
            ratio.with_range(),
            parallel_on.into(),
        ]);
        ratios.push((ratio.median(), number));
        if plans[0] {
            parallel.push(plans[1]);
        }
    }
    native.check_audit("bot", sessions[1].statements)?;

    table(["Query", "Rows", "Plain ms", "agentmask ms", "Times plain", "Parallel plan"], rows);
    let mean = (ratios.iter().map(|(ratio, _)| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    let (worst, number) = ratios.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).context("no query ran")?;
    note(&format!(
        "Geometric mean {mean:.2} times plain; the worst is query {number} at {worst:.2}. All results equal \
         the twin's. Of {} parallel plans, {} stay parallel.",
        parallel.len(),
        parallel.iter().filter(|&&kept| kept).count()
    ));
    Ok(())
}
