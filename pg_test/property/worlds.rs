//! An agent cannot tell apart two databases that differ only in what their masks hide.
//!
//! The worlds follow one another in the same tables, so that even the OIDs in a plan agree.

use super::case::{Case, difference};
use super::planner::Planner;
use super::schema::{LARGE, Table};
use super::twin::sorted;
use super::{Counterexample, Features, Setup, Tally, data, seeds};
use crate::support::Failure;
use std::ops::Range;

const QUERIES: usize = 80;
const QUERIES_PER_SETTINGS: usize = 4;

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
    let features = Features { any_order: true, trust_shows_values: false, ..setup.features };
    let mut tally = Tally::default();
    for seed in seeds {
        let mut case = Case::new(&Setup { features, ..*setup }, seed);
        check_case(&mut case, &mut tally).map_err(|story| case.counterexample(story))?;
    }
    Ok(tally)
}

/// A statement that is sent in both worlds.
struct Probe {
    settings: String,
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
                let (settings, sql) = (&probe.settings, &probe.sql);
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
    let stored = case.schema.tables.iter().filter(|table| !table.partitioned && !table.foreign);
    case.prepare(&stored.map(|table| format!("REINDEX TABLE {};", table.name)).collect::<String>());
    case.analyze();
}

// In 18, ANALYZE would also count buffers.
const ANALYZE: &str = "EXPLAIN (ANALYZE, TIMING OFF, SUMMARY OFF, BUFFERS OFF) ";

impl Probe {
    fn new(settings: &str, sql: String) -> Probe {
        Probe { settings: settings.into(), sql, counts: false, repeats_order: true }
    }
}

fn probes(case: &Case) -> Vec<Probe> {
    let dice = &case.generator.dice;
    let change = |planner: Planner| format!("{} {}", case.settings.change(), planner.settings(&case.server));
    // These come first, so that the functions among them are compiled under random settings.
    let mut settings = change(Planner::Default);
    let mut probes: Vec<Probe> =
        case.generator.whole_relations().into_iter().map(|query| Probe::new(&settings, query.sql)).collect();
    probes.extend(STATISTICS.map(|sql| Probe { repeats_order: false, ..Probe::new(&settings, sql.into()) }));
    probes.extend(plan_probes(case));

    for number in 0..QUERIES {
        let planner = Planner::for_query(number, QUERIES);
        if number % QUERIES_PER_SETTINGS == 0 {
            settings = change(planner);
        }
        let racing = planner == Planner::ParallelWorkers;
        let sql = case.generator.statement().sql;
        // Workers race for rows, so what a query with them returns may differ within one world.
        let prefixes =
            if racing { &["EXPLAIN "][..] } else { &["", "EXPLAIN ", "EXPLAIN (VERBOSE) ", ANALYZE] };
        for prefix in prefixes {
            probes
                .push(Probe { counts: prefix.is_empty(), ..Probe::new(&settings, format!("{prefix}{sql}")) });
        }
        if racing {
            let table = &dice.pick(named(case).filter(|table| table.rows < LARGE)).name;
            let sql = format!("SELECT t, * FROM {table} t WHERE k <> {}", number % 3);
            probes.push(Probe { repeats_order: false, ..Probe::new(&settings, sql) });
        }
    }
    probes
}

fn named(case: &Case) -> impl Iterator<Item = &Table> {
    case.schema.tables.iter().filter(|table| case.schema.may_be_named(table))
}

/// These ask for the plan nodes that could work on a value beneath its mask.
fn plan_probes(case: &Case) -> Vec<Probe> {
    let only = |planner: Planner| format!("RESET ALL; {}", planner.settings(&case.server));
    let mut probes = Vec::new();
    for Table { name, .. } in named(case) {
        for condition in ["k = 1", "k > 1 AND id = 5"] {
            let sql = format!("{ANALYZE}SELECT id FROM {name} WHERE {condition}");
            probes.push(Probe::new(&only(Planner::NoSeqScans), sql));
        }
    }
    // An index gives rows in the order of its keys.
    for Table { name, .. } in named(case).filter(|table| table.rows < LARGE) {
        let sql = format!("SELECT id FROM {name} WHERE k IN (0, 1, 2, 3, 4, 5)");
        probes.push(Probe::new(&only(Planner::OnlyIndexScans), sql));
    }
    // Memoize counts the different values of a lateral parameter.
    let settings = only(Planner::Default) + " SET join_collapse_limit = 1;";
    let small = named(case).filter(|table| (1..=30).contains(&table.rows));
    let columns = small.flat_map(|table| table.columns.iter().map(move |&column| (table, column)));
    let partly_shown = columns
        .filter(|&(table, column)| table.rule.mask(column).is_some_and(|mask| mask.shows_part(column.kind)));
    for (table, column) in case.generator.dice.some(6..=6, partly_shown) {
        let sql = format!(
            "{ANALYZE}SELECT n FROM {} t CROSS JOIN generate_series(1, 20) CROSS JOIN LATERAL \
             (SELECT count(*) AS n FROM generate_series(1, 20) g WHERE g::text <> t.{}::text) s",
            table.name,
            column.quoted()
        );
        probes.push(Probe::new(&settings, sql));
    }
    probes
}

/// All that an agent learns from a statement: its rows or its error, and its notices.
type Observation = (Result<String, Failure>, Vec<String>);

fn observe(case: &Case, role: &str, probes: &[Probe]) -> Result<Vec<Observation>, String> {
    let mut agent = case.login(role);
    let mut observations = Vec::new();
    for batch in probes.chunk_by(|a, b| a.settings == b.settings) {
        let settings = &batch[0].settings;
        agent.run(settings);
        for probe in batch {
            let result = match agent.attempt(&probe.sql) {
                // A crash or a refusal would look the same in both worlds.
                Err(failure) if !is_ordinary(&failure, case, &probe.sql) => {
                    return Err(format!("{settings}\n{};\n\n{role}: {failure:#?}", probe.sql));
                }
                Ok(rows) if !probe.repeats_order => Ok(sorted(&rows)),
                result => result,
            };
            observations.push((result.map(|rows| without_sort_memory(&rows)), agent.notices()));
        }
    }
    Ok(observations)
}

/// A sort may hold real values that are masked above it, and their lengths are outside the promise.
fn without_sort_memory(rows: &str) -> String {
    let kept = rows.split('\n').map(|line| match line.split_once("  Memory: ") {
        Some((method, _)) if method.contains("Sort Method") => method,
        _ => line,
    });
    kept.collect::<Vec<_>>().join("\n")
}

/// A bad value, or a fault of Postgres's own, which a role that is no agent meets too.
fn is_ordinary(failure: &Failure, case: &Case, sql: &str) -> bool {
    let for_all = || case.login("postgres").attempt(sql).is_err_and(|other| other.message == failure.message);
    failure.code.starts_with("22") || (failure.code == "XX000" && for_all())
}

fn text((result, notices): Observation) -> String {
    format!("{}\n{}", result.unwrap_or_else(|failure| format!("{failure:#?}")), notices.join("\n"))
}
