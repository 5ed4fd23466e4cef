//! An agent's result equals a plain role's on a copy that stores the masked values.

use super::case::{Case, difference};
use super::planner::Planner;
use super::{Counterexample, Setup, Tally, data, ddl, seeds};
use crate::support::Failure;
use std::ops::Range;

const QUERIES: usize = 250;

#[test]
fn an_agent_reads_what_the_masked_copy_holds() {
    check(&Setup::NATIVE, seeds(8)).unwrap().assert_mostly_rows("twin");
}

pub fn check(setup: &Setup, seeds: Range<u64>) -> Result<Tally, Counterexample> {
    let mut tally = Tally::default();
    for seed in seeds {
        check_case(Case::new(setup, seed), &mut tally)?;
    }
    Ok(tally)
}

fn check_case(mut case: Case, tally: &mut Tally) -> Result<(), Counterexample> {
    case.prepare(&format!(
        "CREATE SCHEMA twin; SET search_path = twin;\n{}\n{}{}",
        ddl::twin(&case.schema),
        data::masked(&case.schema),
        case.objects.twin_ddl
    ));
    case.analyze();
    case.prepare(
        "RESET search_path; CREATE ROLE plain LOGIN; ALTER ROLE plain SET search_path = twin;
         GRANT USAGE ON SCHEMA twin TO plain; GRANT SELECT ON ALL TABLES IN SCHEMA twin TO plain;",
    );
    let mut plain = case.server.login("plain");
    let mut agents: Vec<_> = case.agents.iter().map(|&role| (role, case.server.login(role))).collect();

    for number in 0..QUERIES {
        let settings = Planner::for_query(number, QUERIES).settings(&case.server);
        let query = case.generator.statement();
        let result = plain.attempt(&query.sql);
        tally.add(&result);
        // A fault of Postgres's own leaves nothing to compare with.
        if result.as_ref().is_err_and(|failure| failure.code == "XX000") {
            continue;
        }
        // Only the casts that are meant to fail may, so that no kind of query goes untested unseen.
        if let Some(failure) = result.as_ref().err().filter(|failure| failure.code != "22P02") {
            return Err(case.counterexample(format!("{};\n\nthe twin: {failure:#?}", query.sql)));
        }
        let expected = comparable(result, query.ordered);
        for (role, agent) in &mut agents {
            agent.run(&settings);
            let got = comparable(agent.attempt(&query.sql), query.ordered);
            if got != expected {
                let [expected, got] = difference(&expected, &got);
                let story = format!("{settings}\n{};\n\nthe twin: {expected}\n\n{role}: {got}", query.sql);
                return Err(case.counterexample(story));
            }
        }
    }
    Ok(())
}

fn comparable(result: Result<String, Failure>, ordered: bool) -> String {
    match result {
        Ok(rows) if ordered => rows,
        Ok(rows) => sorted(&rows),
        Err(failure) => format!("ERROR {}: {}\n{}", failure.code, failure.message, failure.detail),
    }
}

pub fn sorted(rows: &str) -> String {
    let mut rows: Vec<&str> = rows.split('\n').collect();
    rows.sort_unstable();
    rows.join("\n")
}
