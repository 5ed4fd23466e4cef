//! Nothing of a filtered row shows in errors, statistics, estimates or EXPLAIN ANALYZE.

use super::{IDS, findings, fix, shop};

#[test]
fn the_agents_conditions_never_see_a_filtered_row() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE FUNCTION tell(text) RETURNS boolean LANGUAGE plpgsql COST 0.0001
         AS $$BEGIN RAISE NOTICE '%', $1; RETURN true; END$$; CREATE INDEX ON orders (total)",
    );
    for filter in [
        "tenant = claim('tenant')::int",
        "EXISTS (SELECT FROM customers c WHERE c.id = customer AND c.tenant = 1)",
    ] {
        admin.run(&format!("SELECT agentmask.filter_rows('orders', $${filter}$$)"));
        for settings in ["RESET ALL", "SET enable_seqscan = off"] {
            agent.run(settings);
            agent.expect(
                "SELECT count(*) FROM orders WHERE note::int > 0 AND 1 / (total - 777) = 0 AND tell(note)",
                "2",
            );
            assert_eq!(agent.notices(), ["NOTICE: 1", "NOTICE: 2"]);
            // Postgres counts these as leakproof, because they fail without being given a column.
            agent.expect("SELECT id FROM orders WHERE total = 777 AND customer = (SELECT 1 / (n - 1) FROM generate_series(1, 1) n)", "");
            agent.expect(
                "SELECT id FROM orders WHERE CASE WHEN total > 700 THEN 1 / (random() * 0) > 0 END",
                "",
            );
        }
    }
}

/// The planner joins `tenant = 1` and `tenant = x` to `x = 1`, which it takes for a part of the filter.
#[test]
fn nor_does_a_condition_that_the_planner_derives_from_both() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE TABLE parts (tenant int, total int, tags text[]) PARTITION BY LIST (total);
         CREATE TABLE part PARTITION OF parts DEFAULT; INSERT INTO parts VALUES (1, 10, '{}'), (1, 777, '{private}');
         SELECT agentmask.allow_table('parts', '{tenant,total}'),
                agentmask.filter_rows('parts', $$tenant = 1 AND NOT EXISTS (SELECT FROM unnest(tags))$$)",
    );
    for table in ["parts", "part"] {
        let failing = "(SELECT 1 / (n - 1) FROM generate_series(1, 1) n)";
        agent.expect(
            &format!(
                "SELECT total FROM {table} WHERE tenant = CASE WHEN total > 700 THEN {failing} ELSE 1 END"
            ),
            "10",
        );
    }
}

#[test]
fn a_failing_condition_quotes_no_row() {
    let (server, mut admin, mut agent) = shop();
    // The agent's own errors keep their words under a condition that cannot fail on a row.
    assert!(agent.fails("SELECT (note || 'x')::int FROM orders").message.contains("\"1x\""));
    admin.run(
        "SELECT agentmask.filter_rows('orders', 'note::int < 3');
         CREATE FUNCTION caught() RETURNS text LANGUAGE plpgsql
         AS $$BEGIN RETURN (SELECT count(*) FROM orders); EXCEPTION WHEN OTHERS THEN RETURN SQLERRM; END$$",
    );
    let failure = agent.fails_under(IDS, "22P02", "row_filter");
    assert!(!format!("{failure:?}{}", server.log()).contains("secret"), "{failure:?}");
    assert_eq!(agent.run("SELECT caught()"), failure.message);
    assert!(agent.fails("SELECT (id || 'x')::int FROM customers").message.contains("\"1x\""));
}

#[test]
fn plans_and_their_counts_do_not_follow_filtered_rows() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "ALTER TABLE orders SET (autovacuum_enabled = off);
         CREATE INDEX ON orders (total) WITH (deduplicate_items = off); CREATE INDEX ON orders ((total % 7)) WITH (deduplicate_items = off);
         CREATE STATISTICS together ON total, customer FROM orders;
         CREATE FUNCTION probe() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM orders WHERE total = 777'",
    );
    let explain = "EXPLAIN (ANALYZE, VERBOSE, BUFFERS, TIMING OFF, SUMMARY OFF)";
    let mut observe = |total: &str| {
        admin.run(&format!(
            "TRUNCATE orders; INSERT INTO orders SELECT n, 1 + sign(n - 1), 1 + sign(n - 1), CASE n WHEN 1 THEN 10 ELSE {total} END, 'x'
             FROM generate_series(1, 3000) n; REINDEX TABLE orders; ANALYZE orders"
        ));
        let mut seen = Vec::new();
        for filter in [
            "tenant = claim('tenant')::int",
            "EXISTS (SELECT FROM customers c WHERE c.id = customer AND c.tenant = 1)",
        ] {
            admin.run(&format!("SELECT agentmask.filter_rows('orders', $${filter}$$)"));
            for settings in ["enable_bitmapscan = off", "enable_indexscan = off", "random_page_cost = 1000"] {
                for query in [
                    "SELECT id FROM orders WHERE total = 777",
                    "SELECT id FROM orders WHERE total % 7 = 0 AND customer = 2",
                    "SELECT id FROM orders WHERE total = 777 OR total = 10",
                    "SELECT total, count(*) FROM orders GROUP BY 1",
                    "SELECT min(total) FROM orders WHERE total > 500",
                    "SELECT probe()",
                ] {
                    let plan = agent.run(&format!("RESET ALL; SET {settings}; {explain} {query}"));
                    // What planning reads depends on what the session has cached.
                    seen.push(plan.split("\nPlanning:").next().unwrap().to_owned());
                }
            }
        }
        seen
    };
    let (alike, different) = (observe("777"), observe("n + 1000"));
    for (alike, different) in alike.iter().zip(&different) {
        assert_eq!(alike, different);
    }
    for node in ["Bitmap Index Scan", "Index Scan using", "Seq Scan", "actual rows=1"] {
        assert!(alike.iter().any(|plan| plan.contains(node)), "{node}");
    }
}

#[test]
fn statistics_counters_and_sequences_tell_nothing() {
    let (_server, mut admin, mut agent) = shop();
    admin.run("ANALYZE");
    agent.expect("SELECT DISTINCT tablename FROM pg_stats WHERE schemaname = 'public'", "customers");
    agent.expect(
        "SELECT table_name, estimated_rows FROM agentmask.describe_tables()",
        "public.customers|2\npublic.orders|∅",
    );
    agent.expect(
        "SELECT last_value FROM orders_id_seq; SELECT pg_sequence_last_value('orders_id_seq')",
        "1\n∅",
    );
    agent.expect(
        "SELECT count(*) FROM orders WHERE id = 3;
         SELECT seq_tup_read, n_tup_ins FROM pg_stat_xact_user_tables WHERE relname = 'orders';
         SELECT idx_tup_read, pg_stat_get_xact_tuples_returned(indexrelid) FROM pg_stat_user_indexes WHERE relname = 'orders';
         SELECT tup_fetched, blks_hit, numbackends > 0 FROM pg_stat_database WHERE datname = 'postgres'",
        "0\n∅|∅\n∅|∅\n∅|∅|t",
    );
    agent.refused("SELECT tuple FROM pg_locks", "function");
    agent.run("PREPARE p(bigint) AS SELECT $1");
    agent.refused("EXECUTE p(pg_stat_get_xact_tuples_returned('orders_pkey'::regclass))", "function");
    admin.run("SELECT agentmask.filter_rows('orders', NULL)");
    agent.expect(
        "SELECT pg_stat_get_xact_tuples_inserted('orders'::regclass); SELECT last_value FROM orders_id_seq",
        "0\n4",
    );
}

#[test]
fn a_foreign_server_is_sent_none_of_the_agents_conditions() {
    let (server, mut admin, mut agent) = shop();
    if !server.has_extension("postgres_fdw") {
        return;
    }
    admin.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER itself FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres');
         CREATE USER MAPPING FOR PUBLIC SERVER itself OPTIONS (user 'postgres', password_required 'false');
         CREATE FOREIGN TABLE remote (id int, tenant int, total int) SERVER itself OPTIONS (table_name 'orders');
         SELECT agentmask.allow_table('remote', '{{id,total}}'), agentmask.filter_rows('remote', $$tenant = claim('tenant')::int$$)",
        server.home().display()
    ));
    let query = "SELECT id FROM remote WHERE 1 / (total - 777) = 0";
    agent.expect(query, "1\n2");
    let plan = agent.run(&format!("EXPLAIN VERBOSE {query}"));
    let sent = plan.lines().find(|line| line.contains("Remote SQL")).unwrap();
    assert!(sent.contains("tenant = $1") && !sent.contains("777"), "{plan}");
}

#[test]
fn nor_does_any_other_field_of_its_error() {
    let (server, mut admin, mut agent) = shop();
    admin.run(
        r#"UPDATE orders SET note = CASE tenant WHEN 2 THEN '{"a": "secret",}' ELSE '{}' END;
         CREATE FUNCTION run(text) RETURNS boolean LANGUAGE plpgsql STABLE AS $$BEGIN EXECUTE $1; RETURN true; END$$;
         CREATE FUNCTION named(text) RETURNS boolean LANGUAGE plpgsql STABLE
         AS $$BEGIN IF $1 <> '{}' THEN RAISE 'no' USING COLUMN = $1; END IF; RETURN true; END$$;
         CREATE FUNCTION caught() RETURNS text LANGUAGE plpgsql AS $$DECLARE context text; col text;
         BEGIN RETURN (SELECT count(*) FROM orders); EXCEPTION WHEN OTHERS THEN
         GET STACKED DIAGNOSTICS context = PG_EXCEPTION_CONTEXT, col = COLUMN_NAME; RETURN SQLSTATE || context || col; END$$"#,
    );
    for (filter, state) in [
        ("note::jsonb ->> 'a' IS NULL", "22P02"),
        ("tenant = 1 OR run('SELECT ' || note)", "42601"),
        ("tenant = 1 OR run(format('SELECT 1 / 0, %L', note))", "22012"),
        ("named(note)", "P0001"),
    ] {
        admin.run(&format!("SELECT agentmask.filter_rows('orders', $${filter}$$)"));
        let before = server.log().len();
        let error = agent.client.simple_query(IDS).unwrap_err();
        let caught = agent.run("SELECT caught()");
        assert_eq!((error.code().unwrap().code(), &caught[..5]), (state, state), "{error:?}");
        let told = format!("{error:?}{caught}{}", &server.log()[before..]);
        assert!(!told.contains("secret"), "{told}");
    }
}

#[test]
fn pg_class_counts_no_filtered_rows() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE TABLE parts (tenant int) PARTITION BY LIST (tenant); CREATE TABLE parts_2 PARTITION OF parts FOR VALUES IN (2);
         INSERT INTO parts VALUES (2), (2), (2); CREATE INDEX parts_some ON parts_2 (tenant) WHERE tenant > 1; ANALYZE;
         SELECT agentmask.allow_table('parts', '{*}'), agentmask.filter_rows('orders', NULL)",
    );
    agent.run(
        "PREPARE p AS SELECT relname, reltuples, relpages FROM pg_class
         WHERE relname IN ('customers', 'parts_2', 'parts_some') ORDER BY 1",
    );
    agent.expect("EXECUTE p", "customers|2|1\nparts_2|3|1\nparts_some|3|2");
    admin.run("SELECT agentmask.filter_rows('parts', 'tenant = 1')");
    agent.expect("EXECUTE p", "customers|2|1\nparts_2|-1|0\nparts_some|-1|0");
    agent.expect(
        "SELECT to_jsonb(c) -> 'reltuples' FROM pg_index JOIN pg_class c ON c.oid = indexrelid WHERE indrelid = 'parts_2'::regclass;
         SELECT count(*) FROM pg_class WHERE relname ~ '^parts' AND reltuples > 0",
        "-1\n0",
    );
}

#[test]
fn doctor_reports_views_that_are_outside_a_filter() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE VIEW plain AS SELECT id, tenant FROM orders; CREATE VIEW trusted AS TABLE plain;
         CREATE VIEW careful AS SELECT id FROM plain WHERE tenant = agentmask.claim('tenant')::int;
         CREATE MATERIALIZED VIEW stored AS TABLE plain; CREATE MATERIALIZED VIEW filtered AS TABLE plain;
         CREATE MATERIALIZED VIEW closed AS TABLE plain; CREATE MATERIALIZED VIEW unrelated AS SELECT id FROM customers;
         SELECT agentmask.allow_table(v, '{id}') FROM unnest('{plain,trusted,careful,stored,filtered,unrelated}'::regclass[]) v;
         SELECT agentmask.trust('trusted'), agentmask.trust('careful'), agentmask.filter_rows('filtered', 'tenant = 1')",
    );
    agent.expect(
        "SELECT count(*) FROM stored; SELECT count(*) FROM trusted; SELECT count(*) FROM filtered",
        "4\n4\n2",
    );
    assert_eq!(findings(&mut admin, "unfiltered_view"), "warning|public.stored\nwarning|public.trusted");
    fix(&mut admin, "unfiltered_view");
    agent.expect("SELECT count(*) FROM trusted", "2");
}
