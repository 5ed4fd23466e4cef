//! Which uses of each mask run under `refuse`, and which do not.

use super::{misleads, with_people};
use crate::support::{Server, token};

/// The agent's answer is the owner's.
#[track_caller]
fn all_agree(server: &Server, queries: &[&str]) {
    let (mut owner, mut agent) = (server.admin(), server.agent());
    for sql in queries {
        let real = owner.run(sql);
        assert!(!real.is_empty(), "{sql}");
        agent.expect(sql, &real);
    }
}

#[track_caller]
fn all_run(server: &Server, queries: &[&str]) {
    let mut agent = server.agent();
    for sql in queries {
        assert!(!agent.run(sql).is_empty(), "{sql}");
    }
}

#[track_caller]
fn all_mislead(server: &Server, column: &str, queries: &[&str]) {
    let mut agent = server.agent();
    queries.iter().for_each(|sql| misleads(&mut agent, sql, column));
}

#[test]
fn tokens() {
    let server = with_people("refuse");
    let oslo = token("TOK", "Oslo");
    all_agree(
        &server,
        &[
            "SELECT count(*), count(city), count(DISTINCT city) FROM people WHERE city IS NOT NULL",
            "SELECT count(*) FROM people GROUP BY city ORDER BY 1",
            "SELECT count(*) FROM people GROUP BY coalesce(city, 'none'), city || ' ' || mail ORDER BY 1",
            "SELECT p.id, v.id FROM people p JOIN visits v USING (city) ORDER BY 1",
            "SELECT count(*) FROM people FULL JOIN visits USING (city) GROUP BY city ORDER BY 1",
            "SELECT id FROM people WHERE city IN (SELECT city FROM visits) ORDER BY 1",
            "SELECT id FROM people p WHERE NOT EXISTS (SELECT FROM visits v WHERE v.city IS NOT DISTINCT FROM p.city)",
            "SELECT count(*) FROM (SELECT city FROM people UNION SELECT city FROM visits) u",
            "SELECT count(*) FROM (SELECT city FROM people EXCEPT SELECT city FROM visits) u",
            "SELECT count(*) OVER (PARTITION BY city) FROM people ORDER BY id",
            "SELECT id, cardinality(cc) FROM people WHERE city = ANY (cc)",
            "SELECT count(*) FROM people, unnest(cc) place JOIN visits ON visits.city = place",
            "SELECT id FROM visits WHERE guest::text = ref",
            "SELECT count(DISTINCT (city, dept)) FROM people",
        ],
    );
    all_run(
        &server,
        &[
            "SELECT * FROM people",
            "SELECT p, to_jsonb(p), p::text FROM people p",
            "SELECT 'in ' || city, concat_ws(' ', city, mail), format('%s', guest) FROM people JOIN visits USING (city)",
            "SELECT array_agg(DISTINCT city), string_agg(mail, ', ' ORDER BY id), json_agg(people) FROM people",
            "SELECT jsonb_build_object('c', city, 'p', pay), lag(city) OVER (ORDER BY id) FROM people",
            &format!("SELECT id FROM people WHERE city = '{oslo}' OR city <> '{oslo}'"),
            &format!(
                "SELECT id FROM people WHERE city IN ('{oslo}', NULL, '{oslo}') AND cc @> ARRAY['{oslo}']"
            ),
            &format!("SELECT id FROM people JOIN (VALUES ('{oslo}'), (NULL)) wanted(city) USING (city)"),
            &format!("SELECT CASE city WHEN '{oslo}' THEN 1 ELSE 0 END FROM people"),
            "SELECT count(*) FROM visits WHERE guest = 12345",
            "SELECT count(*) FROM people WHERE badge = '184b3742-f049-873c-8b80-7d14605773e8'",
        ],
    );
    all_mislead(
        &server,
        "people.city",
        &[
            "SELECT id FROM people WHERE city = 'Oslo'",
            "SELECT id FROM people WHERE 'Oslo' <> city",
            "SELECT id FROM people WHERE city = ''",
            "SELECT id FROM people WHERE city = lower('OSLO')",
            &format!("SELECT id FROM people WHERE city IN ('{oslo}', 'Rome')"),
            &format!("SELECT id FROM people WHERE city = '{}'", token("OTH", "Oslo")),
            "SELECT id FROM people WHERE city = ANY ('{Oslo}')",
            "SELECT id FROM people WHERE (dept, city) = (1, 'Oslo')",
            "SELECT id FROM people WHERE city LIKE 'O%'",
            "SELECT id FROM people WHERE city > 'M'",
            "SELECT min(city) FROM people",
            "SELECT length(city) FROM people",
            "SELECT lower(city) FROM people",
            "SELECT city::varchar(3) FROM people",
            "SELECT nullif(city, 'Oslo') FROM people",
            "SELECT CASE city WHEN 'Oslo' THEN 1 END FROM people",
            "SELECT count(*) FILTER (WHERE city = 'Oslo') FROM people",
            "SELECT dept FROM people GROUP BY dept, city HAVING city = 'Oslo'",
            "SELECT id FROM people JOIN cities ON name = city",
            "SELECT name FROM cities WHERE name IN (SELECT city FROM people)",
            "SELECT name FROM cities INTERSECT SELECT city FROM people",
            "SELECT name FROM cities UNION SELECT city FROM people",
            "SELECT id FROM people WHERE city || '' = 'Oslo'",
            "SELECT count(*) FROM people GROUP BY city || mail",
            "SELECT rank() OVER (ORDER BY city) FROM people",
            "SELECT (SELECT city FROM people ORDER BY city LIMIT 1)",
            "SELECT DISTINCT ON (dept) id FROM people ORDER BY dept, city",
        ],
    );
    all_mislead(&server, "visits.other", &["SELECT 1 FROM people JOIN visits ON people.city = other"]);
    all_mislead(
        &server,
        "visits.guest",
        &[
            "SELECT sum(guest) FROM visits",
            "SELECT 1 FROM visits JOIN people ON people.id = guest",
            "SELECT 1 FROM visits WHERE guest > 5",
        ],
    );
    all_mislead(
        &server,
        "people.cc",
        &["SELECT id FROM people WHERE 'Oslo' = ANY (cc)", "SELECT cc::varchar(3)[] FROM people"],
    );
    all_mislead(
        &server,
        "people.badge",
        &["SELECT 1 FROM people WHERE badge = '00000000-0000-4000-8000-000000000001'"],
    );
}

#[test]
fn token_options_and_types() {
    let server = with_people("refuse");
    server.admin().run(
        r#"CREATE EXTENSION citext;
           CREATE TABLE t (a text, b text, phone text, ci citext, plain text, n numeric(12), i int, narrow numeric(6));
           INSERT INTO t VALUES ('A@x.test', 'a@x.test', '', 'Ann', 'Ann', 100000, 100000, 100000);
           SELECT agentmask.allow_table('t');
           SELECT agentmask.mask_column('t', col, 'token') FROM unnest('{n,i,narrow}'::name[]) col;
           SELECT agentmask.mask_column('t', col, 'token', '{"fold": true}') FROM unnest('{a,b}'::name[]) col;
           SELECT agentmask.mask_column('t', 'phone', 'token', '{"keep_empty": true}');"#,
    );
    all_agree(
        &server,
        &[
            "SELECT lower(a) = lower(trim(b)) FROM t",
            "SELECT count(*) FROM t WHERE phone <> ''",
            "SELECT count(*) FROM t WHERE nullif(phone, '') IS NULL",
            "SELECT count(*) FROM t one JOIN t other USING (ci)",
            "SELECT n = i FROM t",
        ],
    );
    all_mislead(&server, "t.b", &["SELECT lower(a) = b FROM t", "SELECT plain = b FROM t"]);
    all_mislead(&server, "t.plain", &["SELECT ci = plain FROM t"]);
    all_mislead(&server, "t.i", &["SELECT narrow = i FROM t"]);
}

#[test]
fn email_domains() {
    let server = with_people("refuse");
    all_agree(
        &server,
        &[
            "SELECT split_part(mail, '@', 2), count(*) FROM people GROUP BY 1 ORDER BY 1",
            "SELECT split_part(coalesce(mail, ''), '@', 2) FROM people ORDER BY id",
            "SELECT split_part(lower(mail), '@', 2) FROM people ORDER BY id",
            "SELECT substring(mail from '@(.*)$'), substr(mail, position('@' in mail) + 1) FROM people ORDER BY id",
            "SELECT substring(mail from '^[^@]+@(.+)$'), mail ~ '.*@corp' FROM people ORDER BY id",
            "SELECT regexp_replace(mail, '^.*@', '') FROM people ORDER BY id",
            "SELECT id FROM people WHERE mail LIKE '%@corp.%' AND mail NOT ILIKE '%.edu' ORDER BY id",
            r"SELECT id FROM people WHERE mail ~ '@(uni|school)\.edu$'",
        ],
    );
    all_mislead(
        &server,
        "people.mail",
        &[
            "SELECT split_part(mail, '@', 1) FROM people",
            "SELECT length(substring(mail from '.*@corp')) FROM people",
            "SELECT regexp_substr(mail, '.*@(corp)') FROM people",
            "SELECT id FROM people WHERE mail = 'ann@corp.test'",
            "SELECT id FROM people WHERE mail LIKE 'ann@%'",
            "SELECT id FROM people WHERE mail LIKE '%n@corp.test'",
            "SELECT id FROM people WHERE mail LIKE '%corp%'",
            "SELECT id FROM people WHERE mail ~ '@uni|ann'",
            "SELECT id FROM people WHERE mail ~ '@?ann'",
        ],
    );
}

#[test]
fn constants_and_cut_text() {
    let server = with_people("refuse");
    all_agree(
        &server,
        &[
            "SELECT count(left_on), count(card), count(people) FROM people",
            "SELECT id FROM people WHERE left_on IS NULL ORDER BY 1",
            "SELECT count(*) FROM (SELECT DISTINCT * FROM people) p",
            "SELECT count(*) FROM (SELECT id, pay FROM people GROUP BY id, pay) p",
            "SELECT to_jsonb(p) ->> 'dept', (p).dept FROM people p ORDER BY id",
        ],
    );
    all_run(
        &server,
        &[
            "SELECT pay, pay::text, note, CASE WHEN dept = 1 THEN pay END, 'card ' || card FROM people",
            "SELECT p.* FROM people p LEFT JOIN visits USING (id) GROUP BY p.id",
            "SELECT pay FROM people UNION ALL SELECT pay FROM people",
        ],
    );
    all_mislead(
        &server,
        "people.pay",
        &[
            "SELECT avg(pay) FROM people",
            "SELECT count(pay) FROM people",
            "SELECT pay * 12 FROM people",
            "SELECT 'pay ' || pay FROM people",
            "SELECT id FROM people WHERE pay > 6000",
            "SELECT id FROM people WHERE pay = 0",
            "SELECT id FROM people WHERE pay IS NULL",
            "SELECT id FROM people ORDER BY pay DESC LIMIT 1",
            "SELECT count(*) FROM people GROUP BY pay",
            "SELECT DISTINCT dept, pay FROM people",
            "SELECT 1 FROM people a JOIN people b USING (pay)",
            "SELECT greatest(pay, 1) FROM people",
            "SELECT sum((p).pay) FROM people p",
            "SELECT sum((to_jsonb(p) ->> 'pay')::int) FROM people p",
            "SELECT generate_series(1, pay) FROM people",
            "SELECT count(*) FROM people, generate_series(1, pay)",
            "SELECT 1 FROM people LIMIT (SELECT pay FROM people WHERE id = 1)",
        ],
    );
    all_mislead(
        &server,
        "people.note",
        &["SELECT coalesce(note, 'none') FROM people", "SELECT count(note) FROM people"],
    );
    all_mislead(&server, "people.left_on", &["SELECT max(left_on) FROM people"]);
    all_mislead(
        &server,
        "people.card",
        &["SELECT 1 FROM people WHERE card LIKE '4%'", "SELECT DISTINCT card FROM people"],
    );
}

#[test]
fn buckets() {
    let server = with_people("refuse");
    all_agree(
        &server,
        &[
            "SELECT id FROM people WHERE age >= 30 AND 40 > age ORDER BY 1",
            "SELECT id FROM people WHERE age BETWEEN 30 AND 39 AND age >= 30.0 ORDER BY 1",
            "SELECT id FROM people WHERE born >= '1986-01-01' AND born <= '1989-12-31'",
            "SELECT id FROM people WHERE born < date_trunc('year', now()) - interval '10 years' ORDER BY 1",
            "SELECT extract(year FROM born), date_trunc('decade', born), to_char(born, 'YYYY') FROM people ORDER BY id",
            "SELECT date_trunc('quarter', seen), to_char(seen, 'FMMonth YYYY') FROM people ORDER BY id",
            "SELECT id FROM people WHERE seen >= '2024-06-01' AND seen::date < date '2024-07-01'",
            "SELECT to_char(seen, 'YYYY-MM-01') FROM people ORDER BY id",
            "SELECT sum(count(*)) OVER (ORDER BY born) FROM people GROUP BY born ORDER BY 1",
            "SELECT extract(year FROM min(born)), count(age) FROM people",
        ],
    );
    all_run(
        &server,
        &[
            "SELECT age, count(*) FROM people GROUP BY age ORDER BY age DESC LIMIT 1",
            "SELECT id, age FROM people ORDER BY age",
            "SELECT born::text, coalesce(age, -1), count(*) FROM people GROUP BY 1, 2",
        ],
    );
    all_mislead(
        &server,
        "people.age",
        &[
            "SELECT avg(age) FROM people",
            "SELECT rank() OVER (ORDER BY age) FROM people",
            "SELECT id FROM people WHERE age >= 35",
            "SELECT id FROM people WHERE age > 30",
            "SELECT id FROM people WHERE age = 30",
            "SELECT id FROM people WHERE age IN (30, 40)",
            "SELECT id FROM people WHERE age >= dept",
            "SELECT count(DISTINCT age) FROM people",
            "SELECT count(DISTINCT age::text) FROM people",
            "SELECT id FROM people ORDER BY age LIMIT 1",
            "SELECT 1 FROM people a JOIN people b USING (age)",
        ],
    );
    all_mislead(
        &server,
        "people.born",
        &[
            "SELECT extract(month FROM born) FROM people",
            "SELECT to_char(born, 'YYYY-MM') FROM people",
            "SELECT age(born) FROM people",
            "SELECT id FROM people WHERE born >= '1986-06-01'",
            "SELECT id FROM people WHERE born < now()",
        ],
    );
    all_mislead(&server, "people.seen", &["SELECT date_trunc('week', seen) FROM people"]);

    // A plan that was right in one time zone is judged again in another.
    let mut agent = server.agent();
    agent.run("PREPARE years AS SELECT extract(year FROM seen) FROM people WHERE id = 2");
    agent.expect("EXECUTE years", "2024");
    agent.run("SET TimeZone = 'America/New_York'");
    misleads(&mut agent, "EXECUTE years", "people.seen");
    misleads(&mut agent, "SELECT id FROM people WHERE seen >= '2024-06-01'", "people.seen");
    agent.expect("SELECT extract(year FROM seen AT TIME ZONE 'UTC') FROM people WHERE id = 2", "2024");
}

#[test]
fn buckets_without_edges_and_redacted_containers() {
    let server = with_people("refuse");
    server.admin().run(
        r#"CREATE TABLE t (span interval, clock timetz, list int[], doc jsonb);
           INSERT INTO t VALUES ('36 hours', '10:30+05', '{1,2}', NULL), ('1 day', NULL, '{3,4}', '1');
           SELECT agentmask.allow_table('t'), agentmask.mask_column('t', 'span', 'bucket', '{"unit": "day"}'),
                  agentmask.mask_column('t', 'clock', 'bucket', '{"unit": "hour"}');"#,
    );
    all_agree(&server, &["SELECT count(span), count(clock) FROM t"]);
    all_run(
        &server,
        &[
            "SELECT span, clock, count(*) FROM t GROUP BY 1, 2",
            "SELECT jsonb_strip_nulls(to_jsonb(t)) FROM t",
        ],
    );
    all_mislead(&server, "t.span", &["SELECT span FROM t ORDER BY span", "SELECT max(span) FROM t"]);
    all_mislead(&server, "t.clock", &["SELECT extract(hour FROM clock) FROM t"]);
    all_mislead(
        &server,
        "t.list",
        &["SELECT cardinality(array_agg(list)) FROM t", "SELECT cardinality(ARRAY[list]) FROM t"],
    );
    all_mislead(&server, "t.doc", &["SELECT count(jsonb_pretty(doc)) FROM t"]);
}

#[test]
fn json_paths() {
    let server = with_people("refuse");
    all_agree(
        &server,
        &[
            "SELECT upper(doc ->> 'plan'), doc['plan'], doc #>> '{pets,0,kind}' FROM people ORDER BY id",
            r#"SELECT id FROM people WHERE doc @> '{"plan": "pro", "pets": [{"kind": "cat"}]}' AND doc ? 'phone'"#,
            "SELECT count(DISTINCT doc ->> 'phone'), count(doc) FROM people",
            "SELECT pet ->> 'kind' FROM people, jsonb_array_elements(doc -> 'pets') pet",
        ],
    );
    all_run(
        &server,
        &[
            "SELECT doc, doc -> 'pets', jsonb_pretty(doc) FROM people",
            &format!("SELECT id FROM people WHERE doc ->> 'phone' = '{}'", token("TOK", "555")),
        ],
    );
    all_mislead(
        &server,
        "people.doc",
        &[
            "SELECT doc ->> 'ssn' FROM people",
            "SELECT doc -> 'pets' -> 0 ->> 'name' FROM people",
            "SELECT pet ->> 'name' FROM people, jsonb_array_elements(doc -> 'pets') pet",
            "SELECT id FROM people WHERE doc ->> 'phone' = '555'",
            "SELECT id FROM people WHERE doc ? 'ssn'",
            r#"SELECT id FROM people WHERE doc @> '{"phone": "555"}'"#,
            "SELECT jsonb_object_keys(doc) FROM people",
            "SELECT id FROM people WHERE doc::text LIKE '%Mio%'",
        ],
    );
    let mut agent = server.agent();
    agent.run("PREPARE member(text) AS SELECT doc ->> $1 FROM people WHERE id = 1");
    agent.expect("EXECUTE member('plan')", "pro");
    misleads(&mut agent, "EXECUTE member('ssn')", "people.doc");
}

#[test]
fn values_are_followed_through_views_and_subqueries() {
    let server = with_people("refuse");
    server.admin().run(
        "CREATE VIEW rich AS SELECT id FROM people WHERE pay > 6000;
         CREATE VIEW wide AS SELECT id, city, pay * 12 AS yearly, city || ' ' || mail AS label FROM people;
         CREATE VIEW totals AS SELECT dept, sum(pay) AS total, min(city) AS city FROM people GROUP BY dept;
         SELECT agentmask.allow_table('rich', '{*}'), agentmask.allow_table('wide', '{id,yearly}'),
                agentmask.allow_table('totals', '{dept,total}'), agentmask.trust('totals');
         CREATE TABLE parts (part int, v int) PARTITION BY LIST (part);
         CREATE TABLE open PARTITION OF parts FOR VALUES IN (1); CREATE TABLE closed PARTITION OF parts FOR VALUES IN (2);
         INSERT INTO parts VALUES (1, 5), (2, 6);
         SELECT agentmask.allow_table('parts', '{*}'), agentmask.allow_table('closed', '{part}');
         ALTER TABLE visits ENABLE ROW LEVEL SECURITY; CREATE POLICY north ON visits USING (city LIKE 'O%');",
    );
    all_agree(
        &server,
        &[
            "SELECT count(*), count(DISTINCT label) FROM wide JOIN people USING (id, city)",
            "SELECT avg(total) FROM totals",
            "SELECT sum(v) FROM open",
            "WITH unused AS (SELECT avg(pay) FROM people) SELECT count(*) FROM (SELECT pay + 1 FROM people) p",
            "WITH RECURSIVE r(n, city) AS (SELECT 1, city FROM people UNION ALL
            SELECT n + 1, p.city FROM r JOIN people p USING (city) WHERE n < 3) SELECT count(*) FROM r",
        ],
    );
    server.agent().expect("SELECT id FROM visits", "1");
    all_mislead(&server, "people.pay", &[
        "SELECT count(*) FROM rich",
        "SELECT yearly FROM wide",
        "SELECT sum(x) FROM (SELECT pay AS x FROM people) p",
        "WITH p AS MATERIALIZED (SELECT * FROM people) SELECT sum(pay) FROM p",
        "SELECT sum(x) FROM (SELECT dept FROM people UNION ALL SELECT pay FROM people) u(x)",
        "SELECT sum(x) FROM people, LATERAL (VALUES (dept), (pay)) v(x)",
        "SELECT (SELECT pay FROM people WHERE id = 1) + 1",
        "SELECT sum(x) FROM unnest(ARRAY(SELECT pay FROM people)) x",
        "WITH RECURSIVE r(n, a, b) AS (SELECT 1, 0, pay FROM people UNION ALL SELECT n + 1, b, b FROM r WHERE n < 2)
         SELECT sum(a) FROM r",
    ]);
    all_mislead(&server, "totals.city", &["SELECT dept FROM totals WHERE city = 'Oslo'"]);
    all_mislead(&server, "parts.v", &["SELECT sum(v) FROM parts"]);
    let message = server.agent().refused("SELECT count(*) FROM rich", "misleading").message;
    assert!(message.starts_with("in view public.rich, operator > on public.people.pay"), "{message}");
    assert!(message.contains("query its tables instead"), "{message}");
}

#[test]
fn deep_and_doubling_queries_are_bounded() {
    let server = with_people("warn");
    let mut agent = server.agent();
    let mut rows =
        String::from("WITH c0 AS MATERIALIZED (SELECT ROW(city, city) AS r FROM people WHERE false)");
    for level in 1..60 {
        rows += &format!(", c{level} AS MATERIALIZED (SELECT ROW(r, r) AS r FROM c{})", level - 1);
    }
    agent.expect(&format!("{rows} SELECT count(r) FROM c59"), "0");
    let chain = format!("SELECT count(*) FROM people WHERE city{} IS NULL", " || 'x'".repeat(2000));
    agent.expect(&chain, "0");
}
