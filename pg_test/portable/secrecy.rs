//! What an agent is shown holds neither the key nor a hidden value.

use super::{denied, findings, with_staff};
use crate::support::{KEY, hex, token};

#[test]
fn the_key_is_in_no_definition_plan_or_statistic() {
    let (server, mut owner) = with_staff();
    owner.run("SELECT agentmask.mask_column('staff', 'pay', 'token'); ANALYZE staff, agentmask.token_key");
    server.admin().expect("SELECT attname FROM pg_stats WHERE tablename = 'token_key'", "single");
    let mut agent = server.agent();
    let mut shown = agent.run(
        "SET debug_print_plan = on; SET debug_pretty_print = off; SET client_min_messages = debug5;
         EXPLAIN (ANALYZE, VERBOSE) SELECT * FROM staff WHERE mail > 'a' ORDER BY pay;
         RESET debug_print_plan; SELECT pg_get_viewdef('staff'); SELECT prosrc FROM pg_proc WHERE oid > 16383",
    );
    shown += &format!("{:?}{:?}", agent.fails("SELECT mail::int FROM staff"), agent.notices());
    let shown = shown.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(shown.contains("sha256") && shown.contains("PLANNEDSTMT"));
    for fill in [0, 0x36, 0x5c] {
        let block: Vec<u8> = KEY[..12].iter().map(|byte| byte ^ fill).collect();
        let decimal = block.iter().map(u8::to_string).collect::<Vec<_>>().join(" ");
        assert!(!shown.contains(&hex(&block)) && !shown.contains(&decimal));
    }
    assert!(!shown.contains("corp.test"));
    denied(&mut agent, "TABLE agentmask.token_key");
}

#[test]
fn an_agent_can_call_nothing_that_makes_a_token() {
    let (server, _) = with_staff();
    let mut agent = server.agent();
    agent.expect(
        "SELECT string_agg(proname, ',' ORDER BY proname) FROM pg_proc
         WHERE pronamespace = 'agentmask'::regnamespace AND has_function_privilege(oid, 'EXECUTE')",
        "_admit,_admit_quickly,_describe_0_1,_record_read,_token_cost,claim,describe,describe_tables,limits,log_event,validate",
    );
    agent.expect(
        "SELECT count(*) FROM pg_class WHERE relnamespace = 'agentmask'::regnamespace AND has_table_privilege(oid, 'SELECT')",
        "0",
    );
    let definition = agent.run("SELECT pg_get_viewdef('staff')");
    denied(&mut agent, &definition);
}

#[test]
fn the_agents_own_functions_and_estimates_get_masked_values() {
    let (server, mut owner) = with_staff();
    owner.run("INSERT INTO staff SELECT n, 3, n, 9100 FROM generate_series(10, 999) n; ANALYZE staff");
    let mut agent = server.agent();
    agent.run(
        "CREATE FUNCTION pg_temp.peek(text, text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE COST 0.00001
         AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$;
         CREATE OPERATOR pg_temp.<<< (FUNCTION = pg_temp.peek, LEFTARG = text, RIGHTARG = text, RESTRICT = scalarltsel);
         SELECT FROM staff WHERE mail OPERATOR(pg_temp.<<<) 'm' AND id = 1",
    );
    let seen = agent.notices();
    assert!(seen.contains(&format!("NOTICE: {}", token("TOK", "ann@corp.test"))));
    assert!(seen.iter().all(|notice| notice.starts_with("NOTICE: TOK_")), "{seen:?}");
    let mut estimate = |pay: u32| agent.run(&format!("EXPLAIN SELECT id FROM staff WHERE pay = {pay}"));
    assert_eq!(estimate(9100).replace("9100", "1234"), estimate(1234));
    agent.expect("SELECT attname FROM pg_stats WHERE tablename = 'staff' ORDER BY 1", "dept\nid");
    agent.expect("SELECT 100 / pay FROM staff WHERE pay > 0", "");
}

#[test]
fn an_index_on_a_hidden_column_does_not_order_the_rows() {
    let (server, mut owner) = with_staff();
    owner.run("INSERT INTO staff VALUES (5, 1, 'aaa@corp.test', 1)");
    owner.run("VACUUM ANALYZE staff");
    let mut agent = server.agent();
    let stored = agent.run("SELECT mail FROM staff");
    agent.run("SET enable_seqscan = off; SET enable_bitmapscan = off");
    agent.expect("SELECT mail FROM staff", &stored);
    assert!(agent.run("EXPLAIN SELECT * FROM staff WHERE id = 1").contains("Index Scan using staff_pkey"));

    assert_eq!(findings(&mut owner, "hidden_index_order"), "");
    owner.run(
        "CREATE INDEX mixed ON staff (dept, pay); CREATE INDEX partial ON staff (lower(mail)) WHERE dept = 1;
         CREATE INDEX covering ON staff (dept) INCLUDE (pay)",
    );
    assert_eq!(findings(&mut owner, "hidden_index_order"), "public.mixed\npublic.partial");
}

#[test]
fn a_parallel_scan_is_masked() {
    let (server, _) = with_staff();
    let mut agent = server.agent();
    agent.run(
        "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
    );
    let query = format!("SELECT id FROM staff WHERE mail = '{}'", token("TOK", "cy@corp.test"));
    assert!(agent.run(&format!("EXPLAIN {query}")).contains("Gather"));
    agent.expect(&query, "3");
    agent.expect(&format!("SET agentmask.context = '{{\"a\": ['; {query}"), "3");
}

#[test]
fn doctor_names_functions_that_read_real_values() {
    let (_server, mut owner) = with_staff();
    owner.run("CREATE FUNCTION top() RETURNS int SECURITY DEFINER RETURN (SELECT max(pay) FROM staff)");
    assert_eq!(findings(&mut owner, "unmasked_function"), "public.top()");
}

#[test]
fn the_planner_knows_that_tokens_are_costly() {
    let (server, mut owner) = with_staff();
    owner.run("INSERT INTO staff SELECT n, 3, n FROM generate_series(10, 30000) n; ANALYZE staff");
    let mut agent = server.agent();
    agent.run("SET min_parallel_table_scan_size = 0");
    assert!(agent.run("EXPLAIN TABLE staff").contains("Gather"));
    assert!(!agent.run("EXPLAIN SELECT id FROM staff").contains("Gather"));
    assert!(agent.run("EXPLAIN SELECT max(id) FROM staff").contains("Index Only Scan Backward"));
}
