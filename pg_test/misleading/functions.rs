//! Values that pass into and out of users' functions.

use super::{misleads, with_people};
use crate::support::token;

const FUNCTIONS: &str = "
    CREATE FUNCTION mean_pay() RETURNS numeric STABLE LANGUAGE sql AS 'SELECT avg(pay) FROM people';
    CREATE FUNCTION everyone() RETURNS SETOF people STABLE LANGUAGE sql AS 'SELECT * FROM people';
    CREATE FUNCTION all_rows() RETURNS SETOF people STABLE LANGUAGE plpgsql AS
        'BEGIN RETURN QUERY SELECT * FROM everyone(); END';
    CREATE FUNCTION pay_of(int) RETURNS int STABLE PARALLEL SAFE LANGUAGE sql AS 'SELECT pay FROM people WHERE id = $1';
    CREATE FUNCTION city_of(int) RETURNS text STABLE LANGUAGE plpgsql AS
        'BEGIN RETURN (SELECT city FROM people WHERE id = $1); END';
    CREATE FUNCTION yearly(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN pay_of($1) * 12; END';
    CREATE FUNCTION payroll() RETURNS int STABLE LANGUAGE plpgsql AS
        'DECLARE total int := 0; r record; BEGIN
         FOR r IN SELECT pay FROM people LOOP total := total + r.pay; END LOOP; RETURN total; END';
    CREATE FUNCTION living_in(text) RETURNS bigint STABLE LANGUAGE plpgsql AS
        'DECLARE n bigint; BEGIN SELECT count(*) INTO n FROM people WHERE city = $1; RETURN n; END';
    CREATE FUNCTION names() RETURNS SETOF text STABLE LANGUAGE sql AS 'SELECT name FROM cities';
    CREATE FUNCTION tidy(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT initcap($1)';
    CREATE FUNCTION true_mean() RETURNS numeric STABLE LANGUAGE sql AS 'SELECT round(avg(pay)) FROM public.people';
    SELECT agentmask.trust('true_mean()');";

#[test]
fn bodies_are_judged() {
    let server = with_people("refuse");
    server.admin().run(FUNCTIONS);
    let mut agent = server.agent();
    misleads(&mut agent, "SELECT mean_pay()", "people.pay");
    misleads(&mut agent, "SELECT payroll()", "people.pay");
    misleads(&mut agent, "SELECT yearly(1)", "people.pay");
    agent.expect("SELECT true_mean() + 1", "7201");
    // PL/pgSQL keeps a generic plan after five calls.
    for _ in 0..7 {
        agent.expect(&format!("SELECT living_in('{}')", token("TOK", "Oslo")), "2");
    }
    misleads(&mut agent, "SELECT living_in('Oslo')", "people.city");
    misleads(&mut agent, "SELECT tidy(city) FROM people", "people.city");
    agent.expect("SELECT tidy(name) FROM cities WHERE tidy(name) > 'A'", "Oslo");
}

#[test]
fn results_are_judged_by_their_use() {
    let server = with_people("refuse");
    server.admin().run(&format!("ALTER TABLE people DROP COLUMN mail; {FUNCTIONS}"));
    let (mut agent, oslo) = (server.agent(), token("TOK", "Oslo"));
    agent.expect("SELECT pay_of(1), city_of(1)", &format!("0|{oslo}"));
    for from in ["everyone()", "all_rows()"] {
        agent.expect(&format!("SELECT sum(dept), count(DISTINCT city), count(left_on) FROM {from}"), "4|2|1");
        agent.expect(&format!("SELECT pay FROM {from} WHERE city = '{oslo}' AND id = 1"), "0");
        agent.expect(&format!("SELECT count(*) FROM {from} JOIN visits USING (city)"), "2");
        misleads(&mut agent, &format!("SELECT avg(pay) FROM {from}"), "people.pay");
        misleads(&mut agent, &format!("SELECT id FROM {from} WHERE city = 'Oslo'"), "people.city");
        misleads(&mut agent, &format!("SELECT 1 FROM {from} JOIN cities ON name = city"), "people.city");
    }
    misleads(&mut agent, "SELECT sum(pay_of(id)) FROM people", "people.pay");
    misleads(&mut agent, "SELECT length(city_of(1))", "people.city");
    misleads(&mut agent, "SELECT id FROM people JOIN names() name ON name = city", "people.city");
    misleads(&mut agent, "SELECT id FROM people WHERE city = tidy('oslo')", "people.city");

    agent.run("SET plan_cache_mode = force_generic_plan; PREPARE q(text) AS SELECT count(*) FROM all_rows() WHERE city = $1");
    agent.expect(&format!("EXECUTE q('{oslo}')"), "2");
    misleads(&mut agent, "EXECUTE q('Oslo')", "people.city");
}

#[test]
fn parallel_workers_change_no_verdict() {
    let server = with_people("refuse");
    server.admin().run(FUNCTIONS);
    let mut agent = server.agent();
    let force = if server.version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
    server.admin().run(&format!("ALTER ROLE bot SET {force} = on"));
    for agent in [&mut agent, &mut server.agent()] {
        agent.expect("SELECT pay_of(id) FROM people WHERE id = 1", "0");
        misleads(agent, "SELECT sum(pay_of(id)) FROM people", "people.pay");
    }
}

#[test]
fn a_function_that_runs_for_each_row_warns_once() {
    let server = with_people("warn");
    server.admin().run(FUNCTIONS);
    let mut agent = server.agent();
    for _ in 0..2 {
        agent.expect("SELECT sum(pay_of(id)) FROM people", "0");
        assert_eq!(agent.notices().iter().filter(|notice| notice.contains("rule: misleading")).count(), 1);
    }
}
