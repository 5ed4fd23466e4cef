//! An agent cannot tell apart two databases that differ only in values under constant masks.
//!
//! The worlds follow one another in the same tables, so that even the OIDs in a plan agree.

use super::case::{Case, difference};
use super::planner::Planner;
use super::policy::Mask;
use super::schema::LARGE;
use super::twin::sorted;
use super::{Counterexample, Features, Setup, Tally, data, seeds};
use crate::support::Failure;
use std::ops::Range;

const QUERIES: usize = 100;

const STATISTICS: [&str; 4] = [
    "SELECT * FROM pg_stats WHERE schemaname = 'public'",
    "SELECT * FROM pg_stats_ext",
    "SELECT * FROM pg_stats_ext_exprs",
    "SELECT relname, reltuples FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p')",
];

/// The generators and the planner settings must between them reach all of these.
const PLAN_NODES: [&str; 12] = [
    "Index Scan",
    "Index Only Scan",
    "Bitmap Index Scan",
    "Gather",
    "Append",
    "Full Join",
    "Semi Join",
    "SubPlan",
    "WindowAgg",
    "Group Key: ()",
    "Recursive Union",
    "Function Scan",
];

#[test]
fn an_agent_cannot_tell_two_worlds_apart() {
    let tally = check(&Setup::NATIVE, seeds(6)).unwrap();
    tally.assert_mostly_rows("two worlds");
    // One case by itself, as when a failure is repeated, is too few for that.
    assert!(tally.queries <= QUERIES || tally.plan_nodes == PLAN_NODES.into(), "{tally:?}");
}

pub fn check(setup: &Setup, seeds: Range<u64>) -> Result<Tally, Counterexample> {
    let features = Features { any_order: true, masks: Mask::CONSTANT, ..setup.features };
    let mut tally = Tally::default();
    for seed in seeds {
        let mut case = Case::new(&Setup { features, ..*setup }, seed);
        check_case(&mut case, &mut tally).map_err(|story| case.counterexample(story))?;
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

fn check_case(case: &mut Case, tally: &mut Tally) -> Result<(), String> {
    assert_ne!(data::real(&case.schema, 0), data::real(&case.schema, 1));
    let probes = probes(case);
    enter(case, 0);
    let first: Vec<_> =
        case.agents.iter().map(|role| observe(case, role, &probes)).collect::<Result<_, _>>()?;
    for (probe, (result, _)) in probes.iter().zip(&first[0]) {
        if probe.counts {
            tally.add(result);
        } else if let Ok(plan) = result {
            tally.plan_nodes.extend(PLAN_NODES.into_iter().filter(|node| plan.contains(node)));
        }
    }

    enter(case, 1);
    for (role, first) in case.agents.iter().zip(first) {
        for ((probe, first), second) in probes.iter().zip(first).zip(observe(case, role, &probes)?) {
            if first != second {
                let [first, second] = difference(&text(first), &text(second));
                let (settings, sql) = (probe.planner.settings(&case.server), &probe.sql);
                return Err(format!(
                    "{settings}\n{sql};\n\n{role} in world 0: {first}\n\nin world 1: {second}"
                ));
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
    let named = || case.schema.tables.iter().filter(|table| case.schema.may_be_named(table));
    for table in named() {
        for condition in ["k = 1", "k > 1 AND id = 5"] {
            let sql = format!("{analyze}SELECT id FROM {} WHERE {condition}", table.name);
            probes.push(Probe { planner: Planner::NoSeqScans, sql, counts: false, repeats_order: true });
        }
    }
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
            let table = &case.generator.dice.pick(named().filter(|table| table.rows < LARGE)).name;
            let sql = format!("SELECT t, * FROM {table} t WHERE k <> {}", number % 3);
            probes.push(Probe { planner, sql, counts: false, repeats_order: false });
        }
    }
    probes
}

/// All that an agent learns from a statement: its rows or its error, and its notices.
type Observation = (Result<String, Failure>, Vec<String>);

fn observe(case: &Case, role: &str, probes: &[Probe]) -> Result<Vec<Observation>, String> {
    let mut agent = case.server.login(role);
    let mut observations = Vec::new();
    for batch in probes.chunk_by(|a, b| a.planner == b.planner) {
        let settings = batch[0].planner.settings(&case.server);
        agent.run(&settings);
        for probe in batch {
            let result = match agent.attempt(&probe.sql) {
                // A crash or a refusal would look the same in both worlds.
                Err(failure) if !is_ordinary(&failure, case, &probe.sql) => {
                    return Err(format!("{settings}\n{};\n\n{role}: {failure:#?}", probe.sql));
                }
                Ok(rows) if !probe.repeats_order => Ok(sorted(&rows)),
                result => result,
            };
            observations.push((result, agent.notices()));
        }
    }
    Ok(observations)
}

/// A bad value, or a fault of Postgres's own, which a role that is no agent meets too.
fn is_ordinary(failure: &Failure, case: &Case, sql: &str) -> bool {
    let for_all = || case.server.admin().attempt(sql).is_err_and(|other| other.message == failure.message);
    failure.code.starts_with("22") || (failure.code == "XX000" && for_all())
}

fn text((result, notices): Observation) -> String {
    format!("{}\n{}", result.unwrap_or_else(|failure| format!("{failure:#?}")), notices.join("\n"))
}
