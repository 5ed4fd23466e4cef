//! A filter holds on every path to its table.

use super::{IDS, shop};
use crate::support::token;

#[test]
fn every_kind_of_read_is_filtered() {
    let (server, mut admin, _) = shop();
    admin.run(
        "CREATE VIEW every AS TABLE orders; CREATE VIEW fenced WITH (security_barrier) AS TABLE every;
         GRANT SELECT ON fenced TO bot; SELECT agentmask.allow_table('every', '{*}');
         CREATE FUNCTION inlined() RETURNS SETOF orders LANGUAGE sql STABLE AS 'TABLE orders';
         CREATE FUNCTION definer() RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER
         AS $$BEGIN RETURN (SELECT sum(total) FROM orders); END$$;",
    );
    for extra in ["", "GRANT pg_read_all_data TO bot"] {
        admin.run(extra);
        let mut agent = server.agent();
        for sum in [
            "SELECT sum(total) FROM orders",
            "SELECT sum(total) FROM ONLY orders TABLESAMPLE bernoulli (100)",
            "SELECT sum((o).total) FROM (SELECT o FROM orders o) s",
            "SELECT sum(total) FROM every",
            "SELECT sum(total) FROM fenced",
            "SELECT sum(total) FROM inlined()",
            "SELECT definer()",
            "WITH c AS MATERIALIZED (TABLE orders) SELECT sum(total) FROM c",
            "SELECT sum(total) / 2 FROM (TABLE orders UNION ALL TABLE orders) u",
            "SELECT sum(o.total) FROM customers c FULL JOIN orders o ON o.customer = c.id",
            "SELECT sum((SELECT sum(total) FROM orders WHERE customer = c.id)) FROM customers c",
            "SELECT sum(total) FROM orders WHERE id IN (1, 2, 3) OR true",
            "SELECT max(total) + min(total) FROM orders WHERE ctid < '(1,0)'",
            "PREPARE p AS SELECT sum(total) FROM orders; EXECUTE p; DEALLOCATE p",
            "BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT sum(total) FROM orders; COMMIT; FETCH c; CLOSE c",
        ] {
            agent.expect(sum, "30");
        }
        agent.expect(
            "SELECT c.id, o.id FROM customers c LEFT JOIN orders o ON o.customer = c.id WHERE c.id = 2",
            "2|∅",
        );
        assert_eq!(agent.copy_out("COPY orders (id) TO STDOUT").unwrap(), "1\n2\n");
        // The condition reads the real value of a column that stays hidden.
        agent.expect("SELECT DISTINCT tenant FROM orders", "0");
    }
    admin.expect(IDS, "1,2,3,4");
}

#[test]
fn parallel_workers_filter_too() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "INSERT INTO orders (tenant, total) SELECT n % 4, 1 FROM generate_series(1, 4000) n; ANALYZE orders;
         CREATE FUNCTION own() RETURNS bigint LANGUAGE sql STABLE PARALLEL SAFE AS 'SELECT count(*) FROM orders'",
    );
    agent.run(
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
         SET parallel_leader_participation = off",
    );
    let count = "SELECT count(*), max(CASE WHEN id = 1 THEN own() END) FROM orders";
    assert!(agent.run(&format!("EXPLAIN {count}")).contains("Parallel Seq Scan"));
    agent.expect(count, "1002|1002");
}

#[test]
fn the_filter_and_the_agents_conditions_both_use_indexes() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "INSERT INTO orders (tenant, total) SELECT n, 1 FROM generate_series(3, 20000) n;
         CREATE INDEX by_tenant ON orders (tenant); ANALYZE orders",
    );
    assert!(agent.run("EXPLAIN TABLE orders").contains("by_tenant"));
    assert!(agent.run("EXPLAIN SELECT * FROM orders WHERE id = 2").contains("orders_pkey"));

    admin.run("SELECT agentmask.filter_rows('customers', 'tenant = 1'), agentmask.index_tokens('customers', 'mail')");
    let find = |mail| format!("SELECT count(*) FROM customers WHERE mail = '{}'", token("TOK", mail));
    agent.run("SET enable_seqscan = off");
    agent.expect(&find("ann@one.test"), "1");
    agent.expect(&find("bob@two.test"), "0");
}

#[test]
fn trusted_code_is_outside_the_filter() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE VIEW totals AS SELECT count(*) AS every, count(*) FILTER (WHERE tenant::text = agentmask.claim('tenant')) AS own FROM orders;
         CREATE FUNCTION total() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM orders';
         SELECT agentmask.allow_table('totals', '{*}')",
    );
    agent.expect("SELECT *, total() FROM totals", "2|0|2");
    admin.run("SELECT agentmask.trust('totals'), agentmask.trust('total')");
    agent.expect("SELECT *, total(), (SELECT count(*) FROM orders) FROM totals", "4|2|4|2");
}

#[test]
fn a_condition_may_read_other_tables_and_call_functions() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "SELECT agentmask.deny_table('customers');
         CREATE VIEW own_customers AS SELECT id FROM customers WHERE tenant = agentmask.claim('tenant')::int;
         CREATE FUNCTION tenant_of(int) RETURNS int LANGUAGE plpgsql STABLE
         AS $$BEGIN RETURN (SELECT tenant FROM customers WHERE id = $1); END$$",
    );
    for condition in [
        "customer IN (SELECT id FROM customers WHERE tenant = claim('tenant')::int)",
        "EXISTS (SELECT FROM customers c WHERE c.id = orders.customer AND mail LIKE '%@one.test')",
        "customer = ANY (ARRAY(TABLE own_customers))",
        "tenant_of(customer) = claim('tenant')::int",
        "tenant = (SELECT min(tenant) FROM orders) -- The inner one is not filtered.",
        "tenant = ANY (string_to_array(claim('tenant'), ',')::int[])",
    ] {
        admin.run(&format!("SELECT agentmask.filter_rows('orders', $${condition}$$)"));
        agent.expect(IDS, "1,2");
        agent.expect("SELECT count(*) FROM generate_series(1, 2), orders a JOIN orders b USING (id) WHERE a.tenant = 0", "4");
    }
    agent.refused("TABLE customers", "table_not_allowed");
    agent.expect("SELECT agentmask.validate('SELECT id, tenant FROM orders') -> 'valid'", "true");
    // What the filter reads and compares is not the agent's doing.
    admin.run(r#"SELECT agentmask.configure('{"hidden_in_predicates": "refuse", "misleading": "refuse", "functions": "allowlist", "max_joins": 0}')"#);
    agent.expect("SELECT id FROM orders ORDER BY id", "1\n2");
    assert_eq!(
        admin.audit("tables, columns", "statement LIKE '%ORDER BY id'"),
        "{public.orders}|{public.orders.id}"
    );
}

#[test]
fn the_agents_settings_do_not_steer_a_condition() {
    let (server, mut admin, _) = shop();
    admin.run(
        r"ALTER TABLE orders ADD at timestamptz DEFAULT '2024-03-01 23:00+00'; UPDATE orders SET at = at + '2h' WHERE id > 2;
          SELECT agentmask.filter_rows('orders', $$at::date = '2024-03-01' AND note <> '\x' AND (total = NULL) IS NULL$$)",
    );
    server.agent().expect(
        &format!("SET TimeZone = 'America/New_York'; SET DateStyle = 'SQL, DMY'; SET search_path = public, pg_catalog;
                  SET standard_conforming_strings = off; SET transform_null_equals = on; {IDS}"),
        "1,2",
    );
}

#[test]
fn a_row_obeys_the_filters_of_its_table_and_of_those_above() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE TABLE log (part int, tenant int, n int) PARTITION BY LIST (part);
         CREATE TABLE log1 PARTITION OF log FOR VALUES IN (1);
         CREATE TABLE log2 (n int, gone int, tenant int, part int); ALTER TABLE log2 DROP gone;
         ALTER TABLE log ATTACH PARTITION log2 FOR VALUES IN (2);
         INSERT INTO log SELECT p, t, n FROM generate_series(1, 2) p, generate_series(1, 2) t, generate_series(1, 2) n;
         SELECT agentmask.allow_table('log', '{*}');
         SELECT agentmask.filter_rows('log', 'EXISTS (SELECT WHERE log.tenant = 1)')",
    );
    let counts =
        "SELECT (SELECT count(*) FROM log), (SELECT count(*) FROM log1), (SELECT count(*) FROM log2)";
    agent.expect(counts, "4|2|2");
    admin.run("SELECT agentmask.filter_rows('log2', 'n = 1')");
    agent.expect(counts, "3|2|1");
    admin.rejects("SELECT agentmask.deny_table('log')", "leave public.log2 open");
    admin.run("SELECT agentmask.filter_rows('log', NULL)");
    agent.expect(counts, "6|4|2");
    admin.expect("SELECT has_any_column_privilege('bot', 'log', 'SELECT')", "f");
    admin.run("ALTER TABLE log DETACH PARTITION log2");
    admin.expect("SELECT has_any_column_privilege('bot', 'log', 'SELECT')", "t");

    // A child of two parents brings the filter of one to the other.
    admin.run(
        "CREATE TABLE other (tenant int); SELECT agentmask.allow_table('other', '{*}');
         CREATE TABLE both_ () INHERITS (orders, other); INSERT INTO both_ (tenant) VALUES (1), (2); INSERT INTO other VALUES (2)",
    );
    agent.expect("SELECT count(*) FROM other; SELECT count(*) FROM ONLY other", "2\n1");
    admin.run("SELECT agentmask.filter_rows('orders', 'total = 10')");
    agent.refused("TABLE other", "row_filter");
    agent.expect("SELECT count(*) FROM ONLY other", "1");
    assert_eq!(super::findings(&mut admin, "invalid_filter"), "error|public.other");
}

#[test]
fn row_security_holds_beside_a_filter() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
         CREATE POLICY p ON orders USING (note::int <> agentmask.claim('tenant')::int)",
    );
    agent.expect(IDS, "2");
}

#[test]
fn a_change_of_filter_reaches_prepared_statements_and_cursors() {
    let (_server, mut admin, mut agent) = shop();
    admin.run("SELECT agentmask.filter_rows('orders', NULL)");
    agent.expect(
        &format!("PREPARE p AS {IDS}; EXECUTE p; DECLARE c CURSOR WITH HOLD FOR TABLE orders"),
        "1,2,3,4",
    );
    admin.run("SELECT agentmask.filter_rows('orders', 'tenant = 2')");
    agent.expect("EXECUTE p", "3");
    agent.refused("FETCH c", "stale_plan");
    admin.run("SELECT agentmask.filter_rows('orders', 'tenant = 1')");
    agent.expect("EXECUTE p", "1,2");
}

#[test]
fn a_filtered_table_is_closed_without_the_library() {
    let (server, mut admin, _) = shop();
    admin.run("GRANT SELECT (id) ON orders TO bot");
    assert_eq!(super::findings(&mut admin, "table_grant"), "warning|public.orders");
    super::fix(&mut admin, "table_grant");
    server.restart_with("shared_preload_libraries = ''");
    let mut agent = server.agent();
    assert!(agent.fails("SELECT count(*) FROM orders").message.starts_with("permission denied"));
    agent.expect("SELECT count(*) FROM customers", "2");
}
