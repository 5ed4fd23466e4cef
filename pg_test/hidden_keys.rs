//! Lookups and joins by a token, through the table's own index.

use crate::support::{Server, Session};

/// Only `n` is visible. Each customer has two orders.
fn shop() -> Server {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE customers (id int PRIMARY KEY, uid uuid UNIQUE, mail varchar(40) UNIQUE, n int UNIQUE);
         INSERT INTO customers SELECT n * 37 - 70000, md5(n::text)::uuid, 'm' || n, n FROM generate_series(1, 4000) n;
         CREATE TABLE orders (customer bigint REFERENCES customers, uid uuid, mail text, n int) PARTITION BY HASH (n);
         CREATE TABLE orders0 PARTITION OF orders FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE orders1 PARTITION OF orders FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO orders SELECT id, uid, mail, n + more FROM customers, unnest('{0,10000}'::int[]) more;
         CREATE INDEX ON orders (customer, mail); CREATE INDEX ON orders (uid); CREATE INDEX ON orders (n);
         CREATE VIEW clients AS TABLE customers; GRANT SELECT ON clients TO bot; ANALYZE;
         SELECT agentmask.allow_table('customers', '{n}'), agentmask.allow_table('orders', '{n}');",
    );
    server
}

#[track_caller]
fn probes(agent: &mut Session, query: &str, rows: &str) {
    agent.expect(query, rows);
    let plan = agent.run(&format!("EXPLAIN (ANALYZE, VERBOSE) {query}"));
    assert!(plan.contains("Bitmap Index Scan") && !plan.contains("Seq Scan"), "{query}\n{plan}");
}

#[test]
fn an_integer_token_is_looked_up() {
    let server = shop();
    let mut agent = server.agent();
    // The real keys are a negative integer, a smallint and a positive integer.
    for n in [7, 1900, 3999] {
        let id = agent.run(&format!("SELECT id FROM customers WHERE n = {n}"));
        probes(&mut agent, &format!("SELECT n FROM customers WHERE id = {id}"), &n.to_string());
        probes(&mut agent, &format!("SELECT n FROM clients WHERE ({id})::bigint = id"), &n.to_string());
        probes(
            &mut agent,
            &format!("SELECT count(*) FROM customers JOIN orders ON customer = id WHERE id = {id}"),
            "2",
        );
        probes(
            &mut agent,
            &format!("SELECT n FROM customers JOIN (VALUES ({id}), (NULL)) v(id) USING (id)"),
            &n.to_string(),
        );
        agent.expect(
            &format!("SELECT n FROM customers WHERE id IN ({id}, NULL, 10000000000)"),
            &n.to_string(),
        );
    }
    let id = agent.run("SELECT id FROM customers WHERE n = 7");
    let plan = agent.run(&format!("EXPLAIN (ANALYZE, VERBOSE) SELECT n FROM customers WHERE id = {id}"));
    assert!(!plan.contains("69741"), "{plan}");
    agent.run(
        "SET plan_cache_mode = force_generic_plan; PREPARE p(int) AS SELECT n FROM customers WHERE id = $1",
    );
    probes(&mut agent, &format!("EXECUTE p({id})"), "7");
    agent.expect("EXECUTE p(NULL)", "");
}

#[test]
fn a_join_probes_the_parent_or_the_children() {
    let server = shop();
    let mut agent = server.agent();
    for on in ["o.customer = c.id", "c.uid = o.uid", "c.mail = o.mail"] {
        probes(
            &mut agent,
            &format!("SELECT c.n FROM orders o JOIN customers c ON {on} WHERE o.n = 10005"),
            "5",
        );
        probes(
            &mut agent,
            &format!("SELECT c.n FROM orders o LEFT JOIN clients c ON {on} WHERE o.n = 10005"),
            "5",
        );
    }
    for on in ["o.customer = c.id", "c.uid = o.uid"] {
        probes(
            &mut agent,
            &format!("SELECT sum(o.n) FROM customers c JOIN orders o ON {on} WHERE c.n = 5"),
            "10010",
        );
        probes(
            &mut agent,
            &format!("SELECT n FROM customers c WHERE n = 5 AND EXISTS (SELECT FROM orders o WHERE {on})"),
            "5",
        );
    }
}

#[test]
fn only_equal_tokens_are_probed() {
    let server = shop();
    let (mut admin, mut agent) = (server.admin(), server.agent());
    let join = "SELECT count(*) FROM orders o JOIN customers c USING (mail) WHERE o.n = 5";
    admin.run(r#"SELECT agentmask.mask_column('orders', 'mail', 'token', '{"prefix": "EMA"}')"#);
    agent.expect(join, "0");
    admin.run(
        r#"UPDATE orders SET mail = upper(mail) WHERE n = 5;
           SELECT agentmask.mask_column(tbl, 'mail', 'token', '{"fold": true}') FROM unnest('{orders,customers}'::regclass[]) tbl"#,
    );
    agent.expect(join, "1");
}

#[test]
fn the_real_order_stays_hidden() {
    let server = shop();
    let mut agent = server.agent();
    server.admin().run("UPDATE customers SET n = n WHERE n = 1");
    let ids = agent.run("SELECT string_agg(id::text, ',') FROM customers WHERE n <= 3");
    agent.run("SET enable_seqscan = off");
    agent.expect(&format!("SELECT n FROM customers WHERE id IN ({ids})"), "2\n3\n1");
    agent.run("SET enable_bitmapscan = off; SET enable_hashjoin = off; SET enable_nestloop = off");
    let plan = agent.run("EXPLAIN SELECT 1 FROM customers JOIN orders ON customer = id");
    assert!(!plan.contains("Scan using customers_pkey"), "{plan}");
}

#[test]
fn integer_tokens_stay_the_same_once_their_rounds_are_tabulated() {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT n, n FROM generate_series(40000, 70000) n;
         SELECT agentmask.allow_table('t', '{n}')",
    );
    let (mut agent, sample) = (server.agent(), "SELECT id FROM t WHERE n % 100 = 0 ORDER BY n");
    let hashed = agent.run(sample);
    agent.expect("SET max_parallel_workers_per_gather = 0; SELECT count(DISTINCT id) FROM t", "30001");
    agent.expect(sample, &hashed);
}
