//! What the agent, `validate` and the audit hear under each value of the setting.

use super::{misleads, set, with_people};
use crate::support::{Failure, Server, Session, token};

const MEAN: &str = "SELECT avg(pay)::int FROM people";

fn warnings(agent: &mut Session) -> Vec<String> {
    agent.notices().into_iter().filter(|notice| notice.starts_with("WARNING")).collect()
}

fn validated(agent: &mut Session, sql: &str) -> String {
    agent.run(&format!(
        "SELECT v -> 'valid', jsonb_path_query_first(v, '$.findings[*] ? (@.rule == \"misleading\").severity') #>> '{{}}'
         FROM agentmask.validate($q${sql}$q$) v"
    ))
}

#[test]
fn the_default_is_to_warn() {
    let server = Server::with_staff();
    let mut agent = server.agent();
    agent.run("SET client_min_messages = error");
    agent.expect("SELECT sum(pay) FROM staff", "0");
    let heard = warnings(&mut agent);
    assert!(matches!(&heard[..], [only] if only.contains("sum() of public.staff.pay")), "{heard:?}");
}

#[test]
fn each_setting_acts_on_cached_plans_and_shows_in_validate_and_the_audit() {
    let server = with_people("allow");
    let mut agent = server.agent();
    agent.run(&format!("PREPARE mean AS {MEAN}"));
    agent.expect("EXECUTE mean", "0");
    assert_eq!((warnings(&mut agent).len(), validated(&mut agent, MEAN).as_str()), (0, "true|info"));

    set(&server, "warn");
    for _ in 0..2 {
        agent.expect("EXECUTE mean", "0");
        assert_eq!(warnings(&mut agent).len(), 1);
    }
    assert_eq!(validated(&mut agent, MEAN), "true|warning");

    set(&server, "refuse");
    misleads(&mut agent, "EXECUTE mean", "people.pay");
    assert_eq!(validated(&mut agent, MEAN), "false|error");
    assert_eq!(validated(&mut agent, "SELECT id FROM people WHERE city = 'Oslo'"), "false|error");
    assert_eq!(validated(&mut agent, "SELECT id FROM people WHERE city = $1"), "true|∅");
    assert_eq!(
        server.admin().audit("outcome, rule", "statement LIKE 'EXECUTE mean%'"),
        "masked|∅\nmasked|misleading\nmasked|misleading\ndenied|misleading"
    );
}

#[test]
fn the_main_message_says_what_to_ask_and_quotes_no_value() {
    let server = with_people("refuse");
    let mut agent = server.agent();
    for (sql, words) in [
        (MEAN, ["avg() of public.people.pay", "masked with redact", "only select it"]),
        (
            "SELECT 1 FROM people WHERE city = 'Oslo'",
            ["not a token", "TOK_ and 16 hex digits", "GROUP BY it"],
        ),
        ("SELECT 1 FROM people WHERE mail LIKE 'Oslo%'", ["before the @", "masked with email", "split_part"]),
        ("SELECT 1 FROM people WHERE age > 33", ["inside a bucket", "masked with bucket", "multiple of 10"]),
        ("SELECT doc ->> 'Oslo' FROM people", ["dropped", "masked with json", "(plan, pets.kind)"]),
    ] {
        let message = agent.refused(sql, "misleading").message;
        assert!(words.iter().all(|word| message.contains(word)) && !message.contains("Oslo"), "{message}");
    }
}

#[test]
fn parameters_are_judged_at_each_execution() {
    let server = with_people("refuse");
    let (mut agent, oslo) = (server.agent(), token("TOK", "Oslo"));
    for mode in ["force_generic_plan", "force_custom_plan"] {
        agent.run(&format!("SET plan_cache_mode = {mode}"));
        let sql = "SELECT id FROM people WHERE (city = $1 OR city = ANY ($2)) AND age >= $3";
        let statement = agent.client.prepare(sql).unwrap();
        let mut count = |city: &str, cities: &[&str], age: i32| {
            let rows = agent.client.query(&statement, &[&city, &cities, &age]);
            rows.map(|rows| rows.len()).map_err(|error| Failure::from(error).detail)
        };
        let refused = Err("rule: misleading".to_owned());
        assert_eq!(count(&oslo, &[], 30), Ok(2));
        assert_eq!(count("Oslo", &[], 30), refused);
        assert_eq!(count(&oslo, &[&oslo, "Rome"], 30), refused);
        assert_eq!(count(&oslo, &[], 35), refused);
        assert_eq!(count(&oslo, &[&oslo], 40), Ok(1));
    }
}

#[test]
fn every_way_to_run_a_query_is_judged() {
    let server = with_people("refuse");
    let mut agent = server.agent();
    for sql in [format!("EXPLAIN ANALYZE {MEAN}"), format!("DECLARE c CURSOR WITH HOLD FOR {MEAN}")] {
        misleads(&mut agent, &sql, "people.pay");
    }
    assert_eq!(agent.copy_out(&format!("COPY ({MEAN}) TO STDOUT")).unwrap_err().detail, "rule: misleading");
    assert_eq!(agent.copy_out("COPY people TO STDOUT").unwrap().lines().count(), 3);
    assert!(server.tool("pg_dump", &["-U", "bot", "-t", "people", "postgres"]).contains("TOK_"));
    assert!(server.psql("bot", "postgres", r"\d+ people").contains("left_on"));
    agent.run(
        "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'x%'; SELECT max(null_frac) FROM pg_stats",
    );
    assert_eq!(warnings(&mut agent), Vec::<String>::new());
}

#[test]
fn the_order_of_tokens_is_allowed_with_a_warning() {
    let server = with_people("refuse");
    let mut agent = server.agent();
    assert_eq!(agent.run("SELECT id FROM people ORDER BY city, id LIMIT 2 OFFSET 1").lines().count(), 2);
    let heard = warnings(&mut agent);
    assert!(
        matches!(&heard[..], [only] if only.contains("public.people.city") && only.contains("arbitrary")),
        "{heard:?}"
    );
    assert_eq!(server.admin().audit("outcome, rule", "statement LIKE '%OFFSET%'"), "masked|token_order");
}
