//! `pinned_settings`, and what `doctor` says of row security that does not hold.

use super::{findings, fix};
use crate::support::{Server, Session};

const SECURED: &str = "
    CREATE TABLE t AS SELECT generate_series(1, 2) AS tenant; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
    CREATE POLICY p ON t USING (tenant = nullif(current_setting('app.tenant'), '')::int);
    SELECT agentmask.allow_table('t', '{*}');";
const PIN: &str = r#"SELECT agentmask.configure('{"pinned_settings": ["App.Tenant"]}');"#;

fn pinned() -> (Server, Session) {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(&format!("{SECURED} {PIN} ALTER ROLE bot SET app.tenant = 1"));
    (server, admin)
}

fn with_options(server: &Server, options: &str) -> Session {
    let mut config = server.config("bot", "postgres");
    config.options(options);
    Session::open(config).unwrap()
}

#[test]
fn an_agent_cannot_change_its_tenant_once_it_is_pinned() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(&format!("{SECURED} ALTER ROLE bot SET app.tenant = 1"));
    let mut agent = server.agent();
    agent.expect("SET app.tenant = 2; SELECT * FROM t", "2");
    assert_eq!(findings(&mut admin, "unpinned_setting"), "warning|public.t");

    fix(&mut admin, "unpinned_setting");
    agent.expect("BEGIN; SELECT * FROM t; ROLLBACK; SELECT * FROM t", "1\n1");
    agent.refused("SET app.tenant = 2", "pinned_settings");

    admin.run(r#"SELECT agentmask.configure('{"pinned_settings": null}')"#);
    agent.expect("SET app.tenant = 2; SELECT * FROM t", "2");
}

#[test]
fn no_route_changes_a_pinned_setting() {
    let (server, mut admin) = pinned();
    admin.run(
        "CREATE FUNCTION by_call() RETURNS text LANGUAGE sql AS $$SELECT set_config('app.tenant', '2', false)$$;
         CREATE FUNCTION by_set() RETURNS void LANGUAGE plpgsql AS $$BEGIN SET app.tenant = 2; END$$;
         CREATE FUNCTION by_clause() RETURNS SETOF t LANGUAGE sql SET app.tenant = 2 AS 'TABLE t';
         CREATE FUNCTION by_definer() RETURNS text LANGUAGE sql SECURITY DEFINER AS 'SELECT by_call()';
         CREATE FUNCTION by_trust() RETURNS text LANGUAGE plpgsql AS $$BEGIN RETURN set_config('app.tenant', '2', false); END$$;
         CREATE VIEW by_view AS SELECT set_config('app.tenant', '2', false) AS done;
         SELECT agentmask.trust('by_trust'), agentmask.trust('by_view'), agentmask.allow_table('by_view', '{*}')",
    );
    let mut agent = server.agent();
    for route in [
        "SET app.tenant = 2",
        "SET LOCAL \"APP\".\"Tenant\" TO 2",
        "SET app.tenant TO DEFAULT",
        "RESET app.tenant",
        "SELECT set_config('app.tenant', '2', false)",
        "SELECT pg_catalog.set_config('APP.' || 'tenant', NULL, true)",
        "SELECT * FROM set_config('app.tenant', '2', false), t",
        "SELECT by_call()",
        "SELECT by_set()",
        "SELECT * FROM by_clause()",
        "SELECT by_definer()",
        "SELECT by_trust()",
        "TABLE by_view",
    ] {
        let failure = agent.refused(route, "pinned_settings");
        assert!(failure.message.to_lowercase().contains("app.tenant"), "{failure:?}");
        agent.expect("TABLE t", "1");
    }
    agent.refused("UPDATE pg_settings SET setting = '2' WHERE name = 'app.tenant'", "read_only");
    for reset in ["RESET ALL", "DISCARD ALL"] {
        let mut agent = with_options(&server, "-c app.tenant=2");
        agent.expect("SHOW app.tenant", "1");
        agent.run(reset);
        agent.expect("TABLE t", "1");
    }
    agent.expect("SET app.other = 2; SHOW app.other", "2");
    admin.expect("SET app.tenant = 2; SHOW app.tenant", "2");
}

#[test]
fn the_value_comes_from_the_role_the_database_or_the_server() {
    let server = Server::start_with("app.tenant = 3");
    let mut admin = server.admin();
    admin.run(r#"SELECT agentmask.configure('{"pinned_settings": ["app.tenant", "app.none", "timezone", "search_path"]}')"#);
    let options = "-c app.tenant=9 -c app.none=9 -c TimeZone=Asia/Tokyo -c search_path=elsewhere";
    let values = "SHOW app.tenant; SHOW app.none; SHOW TimeZone; SHOW search_path";
    with_options(&server, options).expect(values, "3\n\nUTC\n\"$user\", public");
    for (change, value) in [
        ("ALTER DATABASE postgres SET app.tenant = 4", "4"),
        ("ALTER ROLE bot SET app.tenant = 5", "5"),
        ("ALTER ROLE bot IN DATABASE postgres SET app.tenant = 6", "6"),
    ] {
        admin.run(change);
        with_options(&server, options).expect("SHOW app.tenant", value);
    }

    // Code that sets these for its own ends goes on working.
    admin.run(
        "CREATE FUNCTION shout(text) RETURNS text LANGUAGE sql IMMUTABLE RETURN upper($1);
         CREATE TABLE t AS SELECT 'a' AS a; SELECT agentmask.allow_table('t');
         SELECT agentmask.mask_column('t', 'a', 'function', '{\"function\": \"shout\"}')",
    );
    let mut agent = with_options(&server, options);
    agent.expect("SELECT column_name FROM agentmask.describe(); TABLE t", "a\nA");
    admin.run(
        "CREATE FUNCTION path() RETURNS text LANGUAGE plpgsql SET search_path = own
         AS $$BEGIN SET LOCAL app.other = 1; RETURN current_setting('search_path'); END$$",
    );
    agent.expect("SELECT path()", "own");
    agent.refused("SET search_path = elsewhere", "pinned_settings");
    agent.refused("SET TIME ZONE 'Asia/Tokyo'", "pinned_settings");
    agent.expect("RESET ALL; SHOW search_path", "\"$user\", public");
}

#[test]
fn workers_and_borrowed_roles_get_the_agents_value() {
    let (server, mut admin) = pinned();
    let force = if server.version() == 15 { "force_parallel_mode" } else { "debug_parallel_query" };
    admin.run("CREATE FUNCTION by_clause() RETURNS int LANGUAGE sql STABLE PARALLEL SAFE SET app.tenant = 2 AS 'SELECT max(tenant) FROM t'");
    let mut agent = with_options(&server, &format!("-c app.tenant=2 -c {force}=on"));
    agent.expect("TABLE t", "1");
    agent.refused("SELECT by_clause() FROM t", "pinned_settings");

    admin.expect("SET app.tenant = 2; SET ROLE bot; TABLE t", "1");
    admin.refused("SET app.tenant = 2", "pinned_settings");
    admin.expect("RESET ROLE; SHOW app.tenant", "2");
    admin.expect(
        "BEGIN; SET LOCAL ROLE bot; TABLE t; RESET ROLE; SHOW app.tenant; SET app.tenant = 3; COMMIT",
        "1\n2",
    );
}

#[test]
fn only_settings_can_be_pinned() {
    let server = Server::start();
    let mut admin = server.admin();
    for (list, names) in [
        (r#""app.tenant""#, "a list of setting names"),
        ("[1]", "a list of setting names"),
        (r#"["app tenant"]"#, "is not the name of a setting"),
        (r#"["tenant"]"#, "does not exist"),
        (r#"["ROLE"]"#, "belongs to the connection"),
        (r#"["agentmask.identity"]"#, "belongs to the connection"),
    ] {
        admin.rejects(&format!(r#"SELECT agentmask.configure('{{"pinned_settings": {list}}}')"#), names);
    }
}

#[test]
fn doctor_finds_settings_behind_functions_and_in_filters() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE FUNCTION inner_one() RETURNS int LANGUAGE plpgsql STABLE AS $$BEGIN RETURN CURRENT_SETTING ('app.a', true); END$$;
         CREATE FUNCTION outer_one() RETURNS int LANGUAGE sql STABLE AS 'SELECT inner_one()';
         ALTER TABLE staff ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON staff USING (dept = outer_one());
         ALTER TABLE secrets ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON secrets USING (body = current_setting('app.c'));
         CREATE TABLE t (a text); SELECT agentmask.allow_table('t'), agentmask.filter_rows('t', $$a = current_setting('app.b')$$)",
    );
    assert_eq!(findings(&mut admin, "unpinned_setting"), "warning|public.staff\nwarning|public.t");
    fix(&mut admin, "unpinned_setting");
    admin.expect("SELECT agentmask.export_policy() #> '{settings,pinned_settings}'", r#"["app.a", "app.b"]"#);
}

#[test]
fn an_agent_with_bypassrls_is_reported_and_still_filtered() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        "CREATE TABLE t AS SELECT 1 AS id; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         ALTER ROLE bot BYPASSRLS; SELECT agentmask.add_agent('bot'), agentmask.allow_table('t', '{*}')",
    );
    assert_eq!(admin.notices(), ["WARNING: agent bot has BYPASSRLS, so row security does not hold for it"]);
    assert_eq!(findings(&mut admin, "bypasses_row_security"), "error|bot");
    let mut agent = server.agent();
    agent.expect("SELECT count(*) FROM t", "1");
    admin.run("SELECT agentmask.filter_rows('t', 'id <> 1')");
    agent.expect("SET row_security = off; SELECT count(*) FROM t", "0");
    fix(&mut admin, "bypasses_row_security");

    admin.run("CREATE ROLE mighty BYPASSRLS ROLE bot");
    assert_eq!(findings(&mut admin, "bypasses_row_security"), "error|bot");
    fix(&mut admin, "bypasses_row_security");
}
