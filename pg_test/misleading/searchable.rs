//! Option `searchable`, with its quota and its place in the audit.

use super::{misleads, set, with_people};
use crate::support::{Failure, Server, token};

fn with_searchable(setting: &str) -> Server {
    let server = with_people(setting);
    server.admin().run(
        r#"SELECT agentmask.mask_column('people', col, 'token', '{"searchable": true}')
           FROM unnest('{city,cc,badge}'::name[]) col;
           SELECT agentmask.mask_column('people', 'mail', 'email', '{"searchable": true, "fold": true}');"#,
    );
    server
}

fn allow_searches(server: &Server, count: u32) {
    server.admin().run(&format!(r#"SELECT agentmask.configure('{{"max_searches_per_hour": {count}}}')"#));
}

#[test]
fn real_values_and_tokens_both_find_rows() {
    let server = with_searchable("refuse");
    server.admin().run(
        r#"CREATE EXTENSION citext;
           CREATE TABLE logins (id int, name citext, code varchar(5), fixed char(5)) PARTITION BY HASH (id);
           CREATE TABLE logins0 PARTITION OF logins FOR VALUES WITH (MODULUS 1, REMAINDER 0);
           INSERT INTO logins VALUES (1, 'Ann', 'ab', 'ab');
           CREATE VIEW locals AS SELECT id, mail FROM people WHERE city = 'Oslo';
           CREATE FUNCTION living_in(text) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM people WHERE city = $1';
           SELECT agentmask.allow_table('logins', '{id}'), agentmask.allow_table('locals', '{id}');
           SELECT agentmask.mask_column('logins', col, 'token', '{"searchable": true}')
           FROM unnest('{name,code,fixed}'::name[]) col;"#,
    );
    let (mut agent, rome) = (server.agent(), token("TOK", "Rome"));
    for setting in ["refuse", "allow"] {
        set(&server, setting);
        for (condition, ids) in [
            ("city = 'Oslo'", "1\n2"),
            ("'Oslo' <> city", "3"),
            ("'Rome' IN (SELECT city FROM people) AND CASE city WHEN 'Rome' THEN true END", "3"),
            ("city IS DISTINCT FROM coalesce(nullif('', ''), 'Oslo')", "3"),
            (&format!("city = '{rome}'"), "3"),
            (&format!("city IN ('Oslo', '{rome}', NULL)"), "1\n2\n3"),
            ("city = ANY ('{Rome,Paris}')", "3"),
            ("mail = ' Bob@Corp.test'", "2"),
            ("'Rome' = ANY (cc)", "1"),
            ("cc && '{Rome}'", "1"),
            ("badge = '00000000-0000-4000-8000-000000000001'", "1"),
            ("id IN (SELECT id FROM locals WHERE mail = 'ann@corp.test')", "1"),
            ("id = living_in('Oslo')", "2"),
            (
                "id IN (SELECT id FROM logins WHERE name = 'ANN' AND code IN ('ab', 'c') AND fixed = 'ab ')",
                "1",
            ),
        ] {
            agent.expect(&format!("SELECT id FROM people WHERE {condition} ORDER BY id"), ids);
        }
    }
    set(&server, "refuse");
    misleads(&mut agent, "SELECT id FROM people WHERE city LIKE 'Oslo'", "people.city");
    misleads(&mut agent, "SELECT id FROM people JOIN cities ON name = city", "people.city");
    misleads(
        &mut agent,
        "SELECT id FROM people JOIN (VALUES ('Oslo'), ('Rome')) v(city) USING (city)",
        "people.city",
    );
    misleads(&mut agent, "SELECT id FROM visits WHERE city = 'Oslo'", "visits.city");
    agent.expect("SELECT count(*) FROM people JOIN visits USING (city)", "2");
}

#[test]
fn a_token_index_and_parallel_workers_serve_a_search() {
    let server = with_searchable("refuse");
    server.admin().run(
        "INSERT INTO people (id, city) SELECT n, 'city' || n FROM generate_series(10, 5000) n;
         SELECT agentmask.index_tokens('people', 'city'); ANALYZE people",
    );
    let (mut agent, sql) = (server.agent(), "SELECT id FROM people WHERE city = 'city77'");
    let plan = agent.run(&format!("EXPLAIN (VERBOSE, ANALYZE) {sql}"));
    assert!(plan.contains("Index") && !plan.contains(&token("TOK", "city77")), "{plan}");
    agent.expect(sql, "77");
    agent.run(&format!("DECLARE held SCROLL CURSOR WITH HOLD FOR {sql}"));
    agent.expect("FETCH ALL held", "77");
    agent.run(&format!("BEGIN; DECLARE c SCROLL CURSOR FOR {sql}; MOVE ALL c; MOVE ABSOLUTE 0 c"));
    agent.expect("FETCH ALL c", "77");
    agent.run("COMMIT");
    let force = if server.version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
    server.admin().run(&format!("ALTER ROLE bot SET {force} = on"));
    server.agent().expect(sql, "77");
}

#[test]
fn each_real_value_counts_at_each_execution() {
    let server = with_searchable("warn");
    allow_searches(&server, 5);
    let (mut agent, oslo) = (server.agent(), token("TOK", "Oslo"));
    agent.run("SET plan_cache_mode = force_generic_plan");
    let statement = agent.client.prepare("SELECT id FROM people WHERE city = ANY ($1)").unwrap();
    let mut count = |cities: &[&str]| {
        let rows = agent.client.query(&statement, &[&cities]);
        rows.map(|rows| rows.len()).map_err(|error| Failure::from(error).code)
    };
    assert_eq!(count(&["Oslo", "Rome"]), Ok(3));
    assert_eq!(count(&["Rome", "Paris", &oslo]), Ok(3));
    assert_eq!(count(&["a", "b"]), Err("54000".into()));
    assert_eq!(count(&["Rome"]), Ok(1));
    assert_eq!(count(&["Rome"]), Err("54000".into()));
    assert_eq!(count(&[&oslo]), Ok(2));

    let mut other = server.agent();
    other.fails_under("SELECT id FROM people WHERE city = 'Oslo'", "54000", "max_searches_per_hour");
    other.run("EXPLAIN SELECT id FROM people WHERE city = 'Oslo'");
    other.expect(
        "SELECT agentmask.validate($$SELECT id FROM people WHERE city = 'Oslo'$$) -> 'valid'",
        "true",
    );
}

#[test]
fn explain_confirms_no_guess() {
    let server = with_searchable("allow");
    allow_searches(&server, 1);
    let oslo = token("TOK", "Oslo");
    server.admin().run(&format!(
        "CREATE TABLE known (t text) PARTITION BY LIST (t); CREATE TABLE hit PARTITION OF known FOR VALUES IN ('{oslo}');
         CREATE TABLE miss PARTITION OF known DEFAULT; SELECT agentmask.allow_table('known', '{{*}}')"
    ));
    let mut agent = server.agent();
    let mut plan = |guess: &str| {
        agent
            .run(&format!("EXPLAIN SELECT 1 FROM people JOIN known ON t = city WHERE city = '{guess}'"))
            .replace(guess, "?")
    };
    assert_eq!(plan("Oslo"), plan("Bern"));
}

#[test]
fn a_search_reaches_no_other_column() {
    let server = with_searchable("allow");
    let mut agent = server.agent();
    for condition in
        ["p.city = 'Paris'", "'Paris' = p.city", "NOT p.city <> 'Paris'", "ARRAY[p.city] = '{Paris}'"]
    {
        let plan = agent.run(&format!(
            "EXPLAIN SELECT 1 FROM people p, visits v
             WHERE v.city = p.city AND ARRAY[v.city] = ARRAY[p.city] AND {condition}"
        ));
        let searches: Vec<_> = plan.lines().filter(|line| line.contains("_search")).collect();
        assert_eq!(searches.len(), usize::from(!condition.starts_with("ARRAY")), "{plan}");
        assert!(searches.iter().all(|line| line.contains("searchable")), "{plan}");
    }
    let swapped = "CASE WHEN false THEN jsonb_build_object('a', p.city, 'b', v.city)
                                   ELSE jsonb_build_object('b', p.city, 'a', v.city) END";
    agent.expect(&format!("SELECT count(*) FROM people p, visits v WHERE {swapped} ->> 'a' = 'Paris'"), "0");

    // After more rounds than are followed, the first column has the last one's values.
    let columns: Vec<_> = (0..20).map(|n| format!("c{n}")).collect();
    let (all, rest) = (columns.join(", "), columns[1..].join(", "));
    agent.expect(
        &format!(
            "WITH RECURSIVE r(n, {all}) AS (SELECT 0, {}v.city FROM people p, visits v
                                            UNION ALL SELECT n + 1, {rest}, c19 FROM r WHERE n < 20)
             SELECT count(*) FROM r WHERE c0 = 'Paris'",
            "p.city, ".repeat(19)
        ),
        "0",
    );
}

#[test]
fn a_search_that_would_miss_rows_is_misleading() {
    let server = with_searchable("refuse");
    server.admin().run("CREATE EXTENSION citext");
    let mut agent = server.agent();
    misleads(&mut agent, "SELECT id FROM people WHERE city::citext = 'OSLO'", "people.city");
    let badge =
        "SELECT id FROM people p WHERE to_jsonb(p) ->> 'badge' = '00000000-0000-4000-8000-000000000001'";
    misleads(&mut agent, badge, "people.badge");
}

#[test]
fn the_audit_holds_no_searched_value() {
    let server = with_searchable("refuse");
    server.admin().run(
        r#"SELECT agentmask.configure('{"audit_parameters": true}');
           CREATE FUNCTION living_in(text) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM people WHERE city = $1';"#,
    );
    let (mut agent, search) = (server.agent(), "SELECT id FROM people WHERE city = 'Oslo'");
    agent.run(&format!(
        "{search}; EXPLAIN {search}; PREPARE fixed AS {search}; EXECUTE fixed; SELECT living_in('Oslo');
         PREPARE open(text) AS SELECT id FROM people WHERE city = $1; EXECUTE open('Oslo');
         DECLARE c CURSOR FOR {search}; FETCH c; SELECT agentmask.validate($q${search}$q$)"
    ));
    agent.copy_out(&format!("COPY ({search}) TO STDOUT")).unwrap();
    agent.client.query("SELECT id FROM people WHERE city = $1", &[&"Oslo"]).unwrap();
    for failing in [" AND nothing", " AND", " AND pay > 0", " OR lower(city) = 'Oslo'"] {
        agent.fails(&format!("{search}{failing}"));
    }
    agent.run("SELECT city FROM people WHERE dept = 77");

    let rows = server.admin().audit("audit::text", "role = 'bot'");
    assert!(!rows.contains("Oslo") && rows.contains("dept = 77") && rows.lines().count() >= 16, "{rows}");
}

#[test]
fn numbers_cannot_be_searchable() {
    let server = with_people("warn");
    for (column, options) in
        [("guest", r#"{"searchable": true}"#), ("ref", r#"{"searchable": true, "as": "integer"}"#)]
    {
        let sql = format!("SELECT agentmask.mask_column('visits', '{column}', 'token', '{options}')");
        server.admin().rejects(&sql, "cannot be told from tokens");
    }
}
