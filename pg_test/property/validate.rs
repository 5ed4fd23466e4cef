//! `agentmask.validate` says of a statement what running it does.

use super::case::Case;
use super::columns::quote;
use super::dice::Dice;
use super::{Counterexample, Setup, seeds};
use crate::support::{Failure, Session};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

const POLICIES: usize = 20;
const QUERIES: usize = 12;

const RULES: [&str; 7] = [
    "select_star",
    "require_limit",
    "require_where",
    "cross_join",
    "tautology",
    "expensive",
    "multiple_statements",
];

const EXTRAS: &str = "
    CREATE TABLE secrets (body text);
    CREATE VIEW over_secrets AS SELECT * FROM secrets;
    CREATE VIEW ungranted AS SELECT 1 AS one;
    GRANT SELECT ON over_secrets TO bot;
    CREATE FUNCTION few_tables(facts jsonb) RETURNS text
    RETURN CASE WHEN jsonb_array_length(facts -> 'tables') > 1 THEN 'too many tables' END;";

#[test]
fn validate_agrees_with_enforcement() {
    let mut outcomes = BTreeMap::new();
    for seed in seeds(4) {
        check_case(Case::new(&Setup::NATIVE, seed), &mut outcomes).unwrap();
    }
    eprintln!("validate: {outcomes:?}");
    // Agreement means little unless both verdicts are common, and for many reasons.
    let (all, allowed) = (outcomes.values().sum::<usize>(), outcomes["allowed"]);
    assert!((all / 5..all * 4 / 5).contains(&allowed) && outcomes.len() > 12, "{outcomes:?}");
}

fn check_case(mut case: Case, outcomes: &mut BTreeMap<String, usize>) -> Result<(), Counterexample> {
    case.prepare(EXTRAS);
    let mut agents: Vec<_> = case.agents.iter().map(|&role| (role, case.login(role))).collect();
    for _ in 0..POLICIES {
        let settings = settings(&case.generator.dice);
        case.prepare(&format!("SELECT agentmask.configure({});", quote(&settings.to_string())));
        for _ in 0..QUERIES {
            let sql = statement(&case);
            for (role, agent) in &mut agents {
                match compare(agent, &sql) {
                    Ok(outcome) => *outcomes.entry(outcome).or_default() += 1,
                    Err(story) => return Err(case.counterexample(format!("{sql};\n\n{role}: {story}"))),
                }
            }
        }
    }
    Ok(())
}

/// Every setting that judges a statement before it runs. Null restores a default.
fn settings(dice: &Dice) -> Value {
    let sometimes = |value: Value| if dice.chance(10) { value } else { Value::Null };
    let action = || if dice.chance(7) { "refuse" } else { dice.pick(["off", "off", "warn"]) };
    json!({
        "rules": BTreeMap::from(RULES.map(|rule| (rule, action()))),
        "max_joins": sometimes(json!(dice.below(3))),
        "max_cost": sometimes(json!(dice.pick([2, 5, 30]))),
        "refuse_risk_at": sometimes(json!(dice.pick(["medium", "high"]))),
        "hidden_in_predicates": sometimes(json!("refuse")),
        "functions": sometimes(json!("allowlist")),
        "catalog": sometimes(json!(false)),
        "custom_rules": sometimes(json!(["few_tables"])),
    })
}

/// A generated query: as it is, inside another statement, or spoiled.
fn statement(case: &Case) -> String {
    let (dice, query) = (&case.generator.dice, case.generator.statement().sql);
    if dice.chance(60) {
        return query;
    }
    let table = &dice.pick(&case.schema.tables).name;
    let other =
        dice.pick(["secrets", "over_secrets", "ungranted", "missing", "pg_class", "pg_authid", "pg_stats"]);
    let call = dice.pick([
        "pg_sleep(0)",
        "pg_advisory_lock(1)",
        "lo_create(0)",
        "random()",
        "version()",
        "missing()",
    ]);
    dice.pick([
        format!("EXPLAIN {query}"),
        format!("EXPLAIN ANALYZE {query}"),
        format!("DECLARE c CURSOR FOR {query}"),
        format!("{query}; SELECT 1"),
        format!("SELECT 1; {query}"),
        format!("SELECT 1 FROM ({query}) q WHERE 1 = 1"),
        format!("SELECT 1 FROM ({query}) q WHERE EXISTS (SELECT FROM {other})"),
        format!("SELECT count(*) FROM {other}"),
        format!("SELECT {call} FROM ({query}) q"),
        format!("SELECT missing FROM ({query}) q"),
        format!("{query} ,"),
        format!("SELECT id FROM {table} FOR SHARE"),
        format!("DELETE FROM {table} WHERE EXISTS ({query})"),
        format!("WITH gone AS (DELETE FROM {table} RETURNING 1) SELECT * FROM gone"),
        format!("CREATE TEMP TABLE copy AS {query}"),
        dice.pick([
            "SHOW work_mem",
            "SET enable_sort = off",
            "SET transaction_read_only = off",
            "CHECKPOINT",
        ])
        .into(),
    ])
}

/// Returns the outcome that both agree on.
fn compare(agent: &mut Session, sql: &str) -> Result<String, String> {
    // One transaction holds both, so `validate` must leave it usable.
    agent.run("BEGIN");
    let report = agent.client.query_one("SELECT agentmask.validate($1)", &[&sql]);
    let report: Value =
        report.map_err(|error| format!("validate failed: {:#?}", Failure::from(error)))?.get(0);
    agent.notices();
    let (result, notices) = (agent.attempt(sql), agent.notices());
    agent.run("ROLLBACK");

    let findings = |severity: &str| -> BTreeSet<&str> {
        let all = report["findings"].as_array().unwrap().iter();
        all.filter(|finding| finding["severity"] == severity)
            .map(|finding| finding["rule"].as_str().unwrap())
            .collect()
    };
    let (agrees, outcome) = match &result {
        // A bad value shows only once rows are read.
        Err(failure) if failure.code.starts_with("22") => (report["valid"] == true, "bad value"),
        // So does the cost of a statement inside a function.
        Err(failure) if rule(failure) == "max_cost" && failure.context.contains("function") => {
            (findings("error").iter().all(|&rule| rule == "max_cost"), "max_cost in a function")
        }
        Err(failure) => {
            (report["valid"] == false && findings("error").contains(rule(failure)), rule(failure))
        }
        Ok(_) => {
            let warnings = notices.iter().filter(|notice| notice.starts_with("WARNING"));
            let warned: BTreeSet<&str> = warnings.filter_map(|warning| rule_in(warning)).collect();
            // A function's queries are judged only when they run.
            let calls_function = report["rewritten_sql"]
                .as_str()
                .is_none_or(|whole| (0..10).any(|number| whole.contains(&format!("f{number}("))));
            let is_foreseeable =
                |rule: &&str| !(calls_function && ["misleading", "token_order"].contains(rule));
            let foreseen = findings("warning");
            let agrees = foreseen.is_subset(&warned) && !warned.difference(&foreseen).any(is_foreseeable);
            (report["valid"] == true && agrees, "allowed")
        }
    };
    match agrees {
        true => Ok(outcome.into()),
        false => Err(format!(
            "{:?}\nwith notices {notices:?}\nbut validate found {}",
            result.err(),
            report["findings"]
        )),
    }
}

fn rule_in(text: &str) -> Option<&str> {
    text.split_once("rule: ")?.1.split([')', '\n']).next()
}

/// Postgres's own errors name no rule.
fn rule(failure: &Failure) -> &str {
    rule_in(&failure.detail).unwrap_or(match failure.code.as_str() {
        "42601" => "syntax",
        "42501" => "privilege",
        _ => "invalid",
    })
}
