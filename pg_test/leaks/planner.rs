//! What the planner could give away, and what it must still do well.

use super::both_ways;
use crate::support::Server;

const PARALLEL: &str =
    "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
                        SET min_parallel_index_scan_size = 0; SET parallel_leader_participation = off";

#[test]
fn row_order_does_not_follow_a_hidden_index_column() {
    let setup = "
        TRUNCATE staff; INSERT INTO staff SELECT i, i % 100, 'm' || 9999 - i, -i FROM generate_series(1, 3000) i;
        CREATE INDEX ON staff (dept, pay, id); CREATE INDEX ON staff (dept, abs(pay) DESC); ANALYZE staff";
    both_ways(setup, |_, _, bot| {
        for settings in ["", "SET enable_seqscan = off", "SET enable_bitmapscan = off", PARALLEL] {
            bot.run(settings);
            let ids: Vec<i32> = bot
                .run("SELECT id FROM staff WHERE dept = 1")
                .lines()
                .map(|id| id.parse().unwrap())
                .collect();
            assert!(ids.len() == 30 && (ids.is_sorted() || settings == PARALLEL), "{settings}: {ids:?}");
            let plan = bot.run("EXPLAIN SELECT id FROM staff WHERE dept = 1 ORDER BY dept");
            assert!(!plan.contains("Scan using") && !plan.contains("Backward"), "{plan}");
        }
        bot.run("RESET ALL");
        assert!(bot.run("EXPLAIN SELECT id FROM staff WHERE dept = 1").contains("Bitmap Index Scan"));
    });
}

#[test]
fn estimates_do_not_depend_on_hidden_values() {
    let world = |pay: &str, mail: &str| {
        let server = Server::start();
        server.admin().run(&format!(
            "CREATE TABLE t AS SELECT i % 10 AS a, i % 7 AS b, {pay} AS pay, {mail} AS mail FROM generate_series(1, 2000) i;
             CREATE STATISTICS s ON a, b, pay FROM t; ANALYZE t; GRANT pg_read_all_data TO bot;
             SELECT agentmask.allow_table('t', '{{a,b}}'), agentmask.mask_column('t', 'mail', 'partial', '{{\"last\": 1}}')"
        ));
        server.agent().run(
            "EXPLAIN SELECT * FROM t WHERE a = 1 AND b = 1; EXPLAIN SELECT * FROM t WHERE pay = 5 OR mail = 'x';
             EXPLAIN SELECT a, pay FROM t GROUP BY 1, 2; EXPLAIN SELECT DISTINCT mail FROM t; EXPLAIN SELECT * FROM t JOIN t u USING (mail, pay)",
        )
    };
    assert_eq!(world("i", "lpad(i::text, 5) || 'x'"), world("5", "'ax'::text || 'aaax'"));
}

#[test]
fn index_scans_do_not_count_hidden_values() {
    let world = |pay: &str, security: &str| {
        let server = Server::start();
        server.admin().run(&format!(
            "CREATE TABLE t AS SELECT i AS id, 1 AS dept, {pay} AS pay FROM generate_series(1, 5000) i;
             CREATE INDEX ON t (pay, id); CREATE INDEX ON t (abs(pay), id); CREATE INDEX ON t (dept, pay, id);
             CREATE INDEX ON t (id) WHERE dept = 2 OR pay > 1; {security}; ANALYZE t; SELECT agentmask.allow_table('t', '{{id,dept}}')"
        ));
        let explain = "EXPLAIN (ANALYZE, TIMING OFF, SUMMARY OFF, BUFFERS OFF, COSTS OFF) SELECT id FROM t WHERE id = 5";
        server.agent().run(&format!(
            "SET enable_seqscan = off; {explain}; {explain} AND dept = 1; {explain} AND dept = 2"
        ))
    };
    let secured = |condition| {
        format!("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING ({condition})")
    };
    for security in [String::new(), secured("id > 0")] {
        assert_eq!(world("i % 2", &security), world("i % 17", &security));
    }
    assert!(!world("i % 2", &secured("id > 0")).contains(" t_pay_id_idx"));
    // Row security keeps the index that its condition needs.
    assert!(world("i", &secured("pay = 5")).contains(" t_pay_id_idx"));
}

#[test]
fn joins_and_groups_on_tokens_get_sound_estimates() {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE a AS SELECT 'k' || i AS k FROM generate_series(1, 20000) i;
         CREATE TABLE b (n int, k varchar(9)) PARTITION BY LIST (n); CREATE TABLE b0 PARTITION OF b DEFAULT;
         INSERT INTO b SELECT 0, 'k' || i % 1000 + 1 FROM generate_series(1, 20000) i;
         ANALYZE a, b; SELECT agentmask.allow_table('a'), agentmask.allow_table('b')",
    );
    let mut bot = server.agent();
    bot.expect("SELECT count(*) FROM a WHERE k > 'a' AND k = NULL OR k = ANY ('{}')", "0");
    for (query, rows) in [
        ("SELECT FROM a JOIN b USING (k)", 20000),
        ("SELECT k FROM b GROUP BY k", 1000),
        ("SELECT FROM a WHERE k = 'x'", 1),
        ("SELECT FROM b WHERE k = 'x'", 20),
    ] {
        let plan = bot.run(&format!("EXPLAIN {query}"));
        assert!(plan.lines().next().unwrap().contains(&format!("rows={rows} ")), "{plan}");
    }
}

#[test]
fn parallel_workers_mask_and_add_no_audit_row() {
    let setup = "
        INSERT INTO staff SELECT i, 1, 'm' || i, i FROM generate_series(10, 9999) i; ANALYZE staff; SELECT agentmask.allow_table('secrets');
        CREATE FUNCTION peek(int) RETURNS text STABLE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT left(body, 4) FROM secrets); END'";
    both_ways(setup, |_, admin, bot| {
        bot.run(PARALLEL);
        let query = "SELECT count(*), sum(pay) FROM staff WHERE left(mail, 4) = peek(id)";
        assert!(bot.run(&format!("EXPLAIN ANALYZE {query}")).contains("Workers Launched: 2"));
        bot.expect(query, "9993|0");
        assert_eq!(
            admin.audit("rows, masked_columns", "statement LIKE 'SELECT%'"),
            "1|{public.secrets.body,public.staff.mail,public.staff.pay}"
        );
    });
}
