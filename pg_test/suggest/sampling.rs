//! What is read to make a draft, and what is not.

use super::{SHOP, verdicts, with};

#[test]
fn nothing_changes_and_no_value_is_quoted() {
    let (_server, mut admin) =
        with(&format!("{SHOP} CREATE TABLE misc (a text); INSERT INTO misc VALUES ('zelda@shop.test');"));
    admin.run("BEGIN READ ONLY");
    let said = admin.run("SELECT * FROM agentmask.suggest(); SELECT agentmask.suggest_policy()");
    admin.expect("SELECT pg_current_xact_id_if_assigned()", "∅");
    admin.expect(
        "SELECT count(*) FROM pg_locks JOIN pg_class c ON c.oid = relation
         WHERE pid = pg_backend_pid() AND relnamespace = 'public'::regnamespace",
        "0",
    );
    assert!(said.contains("sampled values look like email"), "{said}");
    for value in ["Zelda", "shop.test", "555", "hunter2", "Xavier", "192.0", "Rex", "TEA"] {
        assert!(!said.contains(value), "{value} in {said}");
    }
}

#[test]
fn the_sample_is_bounded_and_reaches_the_newest_rows() {
    let (_server, mut admin) = with(
        "CREATE TABLE products (status text, type text);
         ALTER TABLE products ALTER type SET STORAGE EXTERNAL;
         INSERT INTO products VALUES ('new', repeat('x', 4000000) || ' zelda@shop.test');
         INSERT INTO products SELECT CASE WHEN i < 80000 THEN 'new' ELSE i || '@shop.test' END, 'a'
         FROM generate_series(1, 100000) i;
         SELECT pg_stat_force_next_flush()",
    );
    admin.run("BEGIN");
    assert_eq!(verdicts(&mut admin, "public.products"), "status=email type=free_text");
    admin.expect(
        "SELECT pg_stat_get_xact_blocks_fetched(oid) BETWEEN 1 AND 160,
                pg_stat_get_xact_blocks_fetched(reltoastrelid) BETWEEN 1 AND 5
         FROM pg_class WHERE relname = 'products'",
        "t|t",
    );
}

#[test]
fn views_foreign_tables_and_other_peoples_code_are_left_alone() {
    let (server, mut admin) = with(
        "CREATE ROLE ops LOGIN; SELECT agentmask.add_admin('ops');
         CREATE FUNCTION trap() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'ran'; RETURN true; END $$;
         CREATE VIEW a_view AS SELECT trap()::text AS status;
         CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
         CREATE FOREIGN TABLE far (status text) SERVER nowhere;
         CREATE TABLE mixed (status text, year int) PARTITION BY LIST (year);
         CREATE TABLE mixed_near PARTITION OF mixed FOR VALUES IN (1);
         CREATE FOREIGN TABLE mixed_far PARTITION OF mixed FOR VALUES IN (2) SERVER nowhere;
         INSERT INTO mixed_near VALUES ('zelda@shop.test', 1);
         CREATE MATERIALIZED VIEW unfilled AS SELECT 'new' AS status WITH NO DATA;
         CREATE TABLE guarded AS SELECT 'new' AS status;
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON guarded USING (trap());
         CREATE TABLE busy AS SELECT 'new' AS status;
         GRANT SELECT ON ALL TABLES IN SCHEMA public TO ops WITH GRANT OPTION;
         CREATE TABLE private AS SELECT 'zelda@shop.test' AS status;",
    );
    admin.run("BEGIN; LOCK busy");
    let mut ops = server.login("ops");
    ops.expect(
        "SELECT table_name, visible, reason FROM agentmask.suggest() WHERE column_name = 'status'",
        "public.a_view|t|the rules of the view's tables apply inside it
public.busy|f|not sampled: the table is locked
public.far|f|not sampled: its rows are not stored here
public.guarded|f|not sampled: you cannot read all of the table
public.mixed|f|sampled values look like email
public.private|f|not sampled: you cannot read all of the table
public.unfilled|f|not sampled: its rows are not stored here",
    );
    admin.run("COMMIT");
    ops.expect(
        "SELECT string_agg(name, ' ' ORDER BY name) FROM jsonb_object_keys(agentmask.suggest_policy() -> 'tables') name",
        "public.a_view public.busy public.far public.guarded public.mixed public.unfilled",
    );
    assert_eq!(
        ops.notices(),
        ["NOTICE: left out 1 table(s) on which you cannot grant SELECT: public.private"]
    );
}

#[test]
fn other_server_encodings_work() {
    let (server, mut admin) = with("");
    for encoding in ["latin1", "sql_ascii"] {
        admin.run(&format!("CREATE DATABASE {encoding} TEMPLATE template0 ENCODING '{encoding}' LOCALE 'C'"));
        let mut other = server.login_to("postgres", encoding);
        other.run(
            "CREATE EXTENSION agentmask; CREATE TABLE products (größe text, status text);
             INSERT INTO products VALUES ('é', 'zoë@shop.test')",
        );
        assert_eq!(verdicts(&mut other, "public.products"), "größe=unknown status=email");
    }
}
