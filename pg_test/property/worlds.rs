//! An agent cannot tell apart two databases that differ only in values under constant masks.
//!
//! The worlds follow one another in the same tables, so that even the OIDs in a plan agree.

use super::case::{Case, difference};
use super::planner::Planner;
use super::policy::Mask;
use super::twin::sorted;
use super::{Counterexample, Features, Setup, Tally, data, seeds};
use crate::support::Session;
use std::ops::Range;

const QUERIES: usize = 100;

const STATISTICS: [&str; 4] = [
    "SELECT * FROM pg_stats WHERE schemaname = 'public'",
    "SELECT * FROM pg_stats_ext",
    "SELECT * FROM pg_stats_ext_exprs",
    "SELECT relname, reltuples FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p')",
];

#[test]
fn an_agent_cannot_tell_two_worlds_apart() {
    check(&Setup::NATIVE, seeds(6)).unwrap().assert_mostly_rows("two worlds");
}

pub fn check(setup: &Setup, seeds: Range<u64>) -> Result<Tally, Counterexample> {
    let features = Features { any_order: true, masks: Mask::CONSTANT, ..setup.features };
    let mut tally = Tally::default();
    for seed in seeds {
        check_case(Case::new(&Setup { features, ..*setup }, seed), &mut tally)?;
    }
    Ok(tally)
}

/// A statement that is sent in both worlds.
struct Probe {
    planner: Planner,
    sql: String,
    /// The query itself, and not a question about it.
    counts: bool,
    /// Whether one world always gives its rows in one order.
    repeats_order: bool,
}

fn check_case(mut case: Case, tally: &mut Tally) -> Result<(), Counterexample> {
    let probes = probes(&case);
    assert_ne!(data::real(&case.schema, 0), data::real(&case.schema, 1));

    enter(&mut case, 0);
    let first: Vec<Vec<String>> = (case.agents.iter())
        .map(|role| {
            let mut agent = case.server.login(role);
            probes.iter().map(|probe| observe(&case, &mut agent, probe, &mut Tally::default())).collect()
        })
        .collect();

    enter(&mut case, 1);
    for (role, first) in case.agents.iter().zip(first) {
        let (mut agent, mut uncounted) = (case.server.login(role), Tally::default());
        for (probe, first) in probes.iter().zip(first) {
            let counted = if probe.counts && *role == "bot" { &mut *tally } else { &mut uncounted };
            let second = observe(&case, &mut agent, probe, counted);
            if first != second {
                let ([first, second], settings) =
                    (difference(&first, &second), probe.planner.settings(&case.server));
                let story = format!(
                    "{settings}\n{};\n\n{role} in world 0: {first}\n\nin world 1: {second}",
                    probe.sql
                );
                return Err(case.counterexample(story));
            }
        }
    }
    Ok(())
}

/// Indexes are built afresh, so that their size does not follow the order of insertion.
fn enter(case: &mut Case, world: u64) {
    case.prepare(&format!("TRUNCATE {};\n{}", case.tables(), data::real(&case.schema, world)));
    let stored = case.schema.tables.iter().filter(|table| !table.partitioned);
    case.prepare(&stored.map(|table| format!("REINDEX TABLE {};", table.name)).collect::<String>());
    case.analyze();
}

fn probes(case: &Case) -> Vec<Probe> {
    let statistics =
        |sql: &str| Probe { planner: Planner::Default, sql: sql.into(), counts: false, repeats_order: false };
    let mut probes = Vec::from(STATISTICS.map(statistics));
    // In 18, ANALYZE would also count buffers.
    let analyze = "EXPLAIN (ANALYZE, TIMING OFF, SUMMARY OFF, BUFFERS OFF) ";
    for number in 0..QUERIES {
        let planner = Planner::for_query(number, QUERIES);
        let racing = planner == Planner::ParallelWorkers;
        let sql = case.generator.statement().sql;
        // Workers race for rows, so what a query with them returns may differ within one world.
        let prefixes =
            if racing { &["EXPLAIN "][..] } else { &["", "EXPLAIN ", "EXPLAIN (VERBOSE) ", analyze] };
        for prefix in prefixes {
            probes.push(Probe {
                planner,
                sql: format!("{prefix}{sql}"),
                counts: prefix.is_empty(),
                repeats_order: true,
            });
        }
        if racing {
            let table = &case.generator.dice.pick(&case.schema.tables).name;
            let sql = format!("SELECT t, * FROM {table} t WHERE k <> {}", number % 3);
            probes.push(Probe { planner, sql, counts: false, repeats_order: false });
        }
    }
    probes
}

/// All that the agent learns.
fn observe(case: &Case, agent: &mut Session, probe: &Probe, tally: &mut Tally) -> String {
    agent.run(&probe.planner.settings(&case.server));
    let result = agent.attempt(&probe.sql);
    tally.add(&result);
    let outcome = match result {
        Ok(rows) if probe.repeats_order => rows,
        Ok(rows) => sorted(&rows),
        Err(failure) => format!("{failure:#?}"),
    };
    format!("{outcome}\n{}", agent.notices().join("\n"))
}
