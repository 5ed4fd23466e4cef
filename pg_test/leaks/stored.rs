//! A masked column behaves as a stored one would, in the planner and the executor too.

use super::{ann, both_ways};
use crate::support::{Server, token};

#[test]
fn memoize_does_not_count_real_values() {
    let setup = r#"
        CREATE TABLE t (id, c) AS VALUES (1, 'secret-a'), (2, 'secret-a'), (3, 'secret-b'); ANALYZE t;
        SELECT agentmask.allow_table('t', '{id}'), agentmask.mask_column('t', 'c', 'partial', '{"first": 1}')"#;
    both_ways(setup, |_, admin, bot| {
        let plan = |inner: &str| {
            format!(
                "SET join_collapse_limit = 1; EXPLAIN (ANALYZE, TIMING OFF, SUMMARY OFF)
                 SELECT n FROM (TABLE t) t CROSS JOIN generate_series(1, 100) CROSS JOIN LATERAL {inner}"
            )
        };
        let counting = "(SELECT count(*) AS n FROM generate_series(1, 1000) g WHERE g::text <> t.c) s";
        assert!(admin.run(&plan(counting)).contains("Misses: 2"));
        for inner in [counting, "generate_series(1, length(t.c)) n"] {
            assert!(!bot.run(&plan(inner)).contains("Memoize"), "{inner}");
        }
        assert!(bot.run(&plan(&counting.replace("t.c", "t.id::text"))).contains("Memoize"));
    });
}

#[test]
fn a_parents_statistics_do_not_outlive_the_child_that_hid_a_column() {
    let setup = "
        CREATE TABLE p (k int, c text) PARTITION BY LIST (k); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
        CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
        INSERT INTO p SELECT 1, 'secret' FROM generate_series(1, 900); INSERT INTO p SELECT 2, 'open' FROM generate_series(1, 100);
        SELECT agentmask.allow_table('p', '{*}'), agentmask.allow_table('p1', '{k}');
        ANALYZE p; ALTER TABLE p DETACH PARTITION p1";
    both_ways(setup, |_, _, bot| {
        bot.expect(
            "SELECT tablename, most_common_vals FROM pg_stats WHERE tablename ~ '^p.?$' AND attname = 'c'",
            "p2|{open}",
        );
        let mut estimate = |guess: &str| {
            let sql =
                format!("EXPLAIN SELECT FROM staff LEFT JOIN p ON k = dept WHERE c IS NULL OR c = '{guess}'");
            bot.run(&sql).replace(guess, "")
        };
        assert_eq!(estimate("secret"), estimate("nobody"));
    });
}

#[test]
fn a_childs_index_does_not_order_by_its_own_hidden_column_under_row_security() {
    let setup = "
        CREATE TABLE p (id int, dept int); CREATE TABLE child (pay int) INHERITS (p);
        INSERT INTO child VALUES (1, 1, 300), (2, 1, 100), (3, 1, 200); CREATE INDEX ON child (dept, pay);
        ALTER TABLE p ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON p USING (true);
        SELECT agentmask.allow_table('p', '{*}')";
    both_ways(setup, |_, _, bot| {
        bot.expect(
            "SET enable_seqscan = off; SET enable_bitmapscan = off; SELECT id FROM p WHERE dept = 1",
            "1\n2\n3",
        );
    });
}

#[test]
fn a_masked_key_no_longer_determines_the_other_columns() {
    let setup = "
        CREATE TABLE t (id int PRIMARY KEY, plan text, doc json); INSERT INTO t VALUES (1, 'free'), (2, 'pro'), (3, 'pro');
        CREATE VIEW v AS SELECT plan, count(*) FROM t GROUP BY id;
        SELECT agentmask.allow_table('t', '{plan,doc}'), agentmask.mask_column('t', 'id', 'redact'), agentmask.allow_table('v', '{*}')";
    both_ways(setup, |_, admin, bot| {
        bot.expect("SELECT id, plan, count(*) FROM t GROUP BY id ORDER BY 2", "0|free|1\n0|pro|2");
        bot.expect("TABLE v ORDER BY 1", "free|1\npro|2");
        bot.expect(
            "SELECT (SELECT upper(t.plan)), count(*) FROM t GROUP BY id HAVING plan <> 'free'",
            "PRO|2",
        );
        bot.expect("SELECT count(plan) FROM t GROUP BY id", "3");
        bot.fails_under("SELECT doc FROM t GROUP BY id", "42803", "masked_key");
        admin.run("SELECT agentmask.mask_column('t', 'id', 'token')");
        bot.expect("SELECT count(*) FROM (SELECT doc FROM t GROUP BY id) q", "3");
    });
}

#[test]
fn a_column_that_a_subquery_aggregates_for_its_outer_query_is_not_grouped_by() {
    let setup = "
        CREATE TABLE t (id int PRIMARY KEY, plan text, n int, j json); INSERT INTO t VALUES (1, 'a', 1, '1'), (2, 'a', 2, '1');
        SELECT agentmask.allow_table('t', '{plan,n,j}'), agentmask.mask_column('t', 'id', 'redact')";
    both_ways(setup, |_, _, bot| {
        for (list, rest, expected) in [
            ("(SELECT sum(t.n))", "", "0|a|3"),
            ("(SELECT (SELECT sum(t.n) + grouping(t.id)))", "", "0|a|3"),
            ("1", "HAVING EXISTS (SELECT 1 WHERE sum(t.n) > 2)", "0|a|1"),
            ("(SELECT json_agg(t.j))", "", "0|a|[1, 1]"),
            // These use the column itself: in the subquery's own aggregate, a CTE and a direct argument.
            ("(SELECT sum(t.n + g) FROM generate_series(1, 1) g)", "ORDER BY 3", "0|a|2\n0|a|3"),
            ("(WITH w AS (SELECT t.n) TABLE w)", "ORDER BY 3", "0|a|1\n0|a|2"),
            ("rank(n) WITHIN GROUP (ORDER BY 1 + 0)", "ORDER BY 3", "0|a|1\n0|a|2"),
        ] {
            bot.expect(&format!("SELECT id, plan, {list} FROM t GROUP BY id {rest}"), expected);
        }
    });
}

#[test]
fn a_masked_value_is_fitted_to_its_column() {
    let setup = r#"
        CREATE TABLE t AS SELECT 'secret'::char(6) AS c, 1::numeric(4,1) AS n, '2000-01-01'::timestamp(0) AS at;
        CREATE FUNCTION initial(bpchar) RETURNS bpchar IMMUTABLE LANGUAGE sql AS 'SELECT left($1, 1)';
        CREATE FUNCTION third(numeric) RETURNS numeric IMMUTABLE RETURN $1 / 3;
        CREATE FUNCTION later(timestamp) RETURNS timestamp IMMUTABLE RETURN $1 + '0.75 s';
        SELECT agentmask.allow_table('t');
        SELECT agentmask.mask_column('t', col, 'function', jsonb_build_object('function', fn))
        FROM (VALUES ('c', 'initial'), ('n', 'third'), ('at', 'later')) m(col, fn)"#;
    both_ways(setup, |_, _, bot| {
        bot.expect("SELECT octet_length(c), n, at FROM t", "6|0.3|2000-01-01 00:00:01")
    });
}

#[test]
fn a_constant_mask_is_not_folded_while_planning() {
    let setup = "
        CREATE TABLE t AS SELECT 1 AS id, 5 AS n, 5 AS m, point '1,1' AS spot;
        CREATE VIEW v AS SELECT id, m FROM t; CREATE VIEW trusted AS TABLE v; CREATE VIEW nulled AS TABLE v;
        SELECT agentmask.allow_table('t', '{id,m}'), agentmask.mask_column('t', 'n', 'null'), agentmask.trust('trusted');
        SELECT agentmask.allow_table(v, '{id}') FROM unnest('{v,trusted,nulled}'::regclass[]) v;
        SELECT agentmask.mask_column('nulled', 'm', 'null')";
    both_ways(setup, |_, _, bot| {
        bot.expect("SELECT 1 / coalesce(n, 0), 1 / coalesce(spot[0], 0) FROM t WHERE id < 0", "");
        bot.expect("SELECT CASE WHEN id < 0 THEN 1 / coalesce(n, 0) END FROM t", "∅");
        for view in ["v", "trusted", "nulled"] {
            bot.expect(&format!("SELECT id FROM {view} WHERE m > 0 AND id > 1 / coalesce(m, 0)"), "");
        }
    });
}

#[test]
fn a_foreign_partition_is_read_with_the_agents_own_user_mapping() {
    let server = Server::start();
    if !server.has_extension("postgres_fdw") {
        return;
    }
    server.admin().run(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE ROLE app LOGIN;
         CREATE VIEW remote AS SELECT 1 AS k, 'x' AS c WHERE current_user = 'postgres'; GRANT SELECT ON remote TO app;
         CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres');
         CREATE USER MAPPING FOR postgres SERVER s;
         CREATE USER MAPPING FOR bot SERVER s OPTIONS (user 'app', password_required 'false');
         CREATE TABLE p (k int, c text) PARTITION BY LIST (k); SELECT agentmask.allow_table('p', '{{k}}');
         CREATE FOREIGN TABLE p1 PARTITION OF p DEFAULT SERVER s OPTIONS (table_name 'remote')",
        server.home().display()
    ));
    server.admin().expect("SELECT count(*) FROM p", "1");
    server.agent().expect(
        "SELECT count(k) FROM p; SELECT count(*) FROM p; SELECT count(c) FROM p; SELECT count(*) FROM p1",
        "0\n0\n0\n0",
    );
}

#[test]
fn one_result_has_one_key() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run("CREATE FUNCTION mail() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT mail FROM staff WHERE id = 1); END'");
    let mut bot = server.agent();
    let one = "SELECT mail FROM staff WHERE id = 1";
    bot.expect(
        &format!("BEGIN; DECLARE c CURSOR FOR {one} UNION ALL {one} UNION ALL SELECT mail(); FETCH 1 c"),
        &ann(),
    );
    admin.run("SELECT agentmask.rotate_key()");
    bot.expect("FETCH ALL c", &format!("{0}\n{0}", ann()));
    assert_ne!(bot.run(one), ann());
}

#[test]
fn a_cursor_outlives_changes_that_do_not_concern_it() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    bot.run("BEGIN; DECLARE c CURSOR FOR SELECT abs(id) FROM staff ORDER BY 1");
    admin.run(r#"SELECT agentmask.deny_function('md5(text)'), agentmask.allow_table('secrets'), agentmask.configure('{"catalog": false}')"#);
    bot.expect("FETCH c", "1");
    admin.run("SELECT agentmask.deny_function('abs(int)')");
    bot.refused("FETCH c", "stale_plan");
}

#[test]
fn a_virtual_columns_error_quotes_no_real_value() {
    let server = Server::start();
    if server.version() < 18 {
        return;
    }
    server.admin().run(
        "CREATE TABLE t (id int, c text, shown int GENERATED ALWAYS AS (c::int + id) VIRTUAL,
                         hidden text GENERATED ALWAYS AS ((c::int * 2)::text) VIRTUAL, plain int GENERATED ALWAYS AS (id * 2) VIRTUAL);
         INSERT INTO t VALUES (1, '20'), (2, 'secret'), (3, NULL); SELECT agentmask.allow_table('t', '{id,shown,plain}');
         CREATE FUNCTION said() RETURNS text LANGUAGE plpgsql AS
             'BEGIN RETURN (SELECT sum(shown) FROM t); EXCEPTION WHEN others THEN RETURN SQLERRM; END'",
    );
    let mut bot = server.agent();
    bot.expect(
        "SELECT shown, hidden, plain FROM t WHERE id <> 2",
        &format!("21|{}|2\n∅|∅|6", token("TOK", "40")),
    );
    for sql in [
        "SELECT shown FROM t",
        "SELECT hidden FROM t",
        "SELECT t FROM t",
        "SELECT FROM t a JOIN t b USING (shown)",
    ] {
        let failure = bot.fails_under(sql, "38000", "generated_column");
        assert!(!format!("{failure:?}").contains("secret"), "{failure:?}");
    }
    assert!(!bot.run("SELECT said()").contains("secret"));

    // Memoize would count the values of the hidden column beneath the visible one.
    server.admin().run("DELETE FROM t WHERE id = 2; ANALYZE t");
    let plan = "SET join_collapse_limit = 1; EXPLAIN SELECT n FROM t CROSS JOIN generate_series(1, 100)
                CROSS JOIN LATERAL (SELECT count(*) AS n FROM generate_series(1, 1000) g WHERE g <> t.shown) s";
    assert!(server.admin().run(plan).contains("Memoize"));
    assert!(!bot.run(plan).contains("Memoize"));
}
