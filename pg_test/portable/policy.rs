//! Administration calls, and what this edition refuses.

use super::{denied, findings, with_staff};
use crate::support::token;

#[test]
fn a_qualified_name_reads_visible_columns_only() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    agent.expect("SELECT id, dept FROM public.staff WHERE id = 3", "3|2");
    for sql in [
        "SELECT mail FROM public.staff",
        "SELECT s FROM public.staff s",
        "SELECT id FROM public.staff ORDER BY pay",
        "TABLE secrets",
        "DELETE FROM public.staff",
        "SELECT id FROM staff FOR UPDATE",
    ] {
        denied(&mut agent, sql);
    }
    owner.run("SELECT agentmask.mask_column('staff', 'dept', 'null'), agentmask.show_column('staff', 'pay')");
    agent.expect("SELECT dept, pay FROM staff WHERE id = 3", "∅|7300");
    denied(&mut agent, "SELECT dept FROM public.staff");

    agent.run("CREATE TEMP VIEW kept AS TABLE staff");
    owner.run("SELECT agentmask.deny_table('staff')");
    denied(&mut agent, "SELECT id FROM staff");
    assert_eq!(agent.fails("TABLE kept").code, "42P01");
}

#[test]
fn a_call_that_changes_no_mask_waits_for_no_reader() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    agent.run("BEGIN; TABLE staff");
    owner.run(
        "SET lock_timeout = 1; CREATE ROLE second; SELECT agentmask.add_agent('second'), agentmask.refresh()",
    );
    assert_eq!(owner.fails("SELECT agentmask.show_column('staff', 'pay')").code, "55P03");
}

#[test]
fn describe_gives_the_names_that_reach_the_views() {
    let (server, mut owner) = with_staff();
    owner.run(
        r#"CREATE SCHEMA hr; CREATE TABLE hr.staff (boss int REFERENCES public.staff);
           CREATE TABLE hr."we""ird %s" ("column_2" text, "a b" int, column_1 int); INSERT INTO hr."we""ird %s" VALUES ('x', 1, 2);
           SELECT agentmask.allow_table('hr.staff'), agentmask.allow_table('hr."we""ird %s"', '{a b}')"#,
    );
    let mut agent = server.agent();
    agent.expect(
        "SELECT table_name, column_name, mask, refers_to FROM agentmask.describe() WHERE table_name <> 'staff'",
        "\"hr.staff\"|boss|token|staff.id\n\"we\"\"ird %s\"|column_2|token|∅\n\"we\"\"ird %s\"|a b|∅|∅\n\
         \"we\"\"ird %s\"|column_1|redact|∅",
    );
    agent.expect("SELECT column_name FROM agentmask.describe('staff') WHERE is_key", "id");
    agent.expect(r#"TABLE "hr.staff"; TABLE "we""ird %s""#, &format!("{}|1|0", token("TOK", "x")));
    owner.run("SELECT agentmask.deny_table('public.staff')");
    agent.expect("SELECT count(boss) FROM staff", "0");
}

#[test]
fn suggestions_and_documents_ignore_the_views() {
    let (server, mut owner) = with_staff();
    owner.run("SELECT agentmask.import_policy(agentmask.suggest_policy()::text)");
    owner.run(
        r#"SELECT agentmask.import_policy('{"format": 1, "tables": {"staff": {"columns": {"pay": {"visible": true}}}}}')"#,
    );
    server.agent().expect("SELECT max(pay) FROM staff", "9100");
    owner.rejects("SELECT agentmask.allow_table('\"agentmask:default\".staff')", "belongs to agentmask");
}

#[test]
fn each_policy_has_its_own_views() {
    let (server, mut owner) = with_staff();
    let long = "p\"".repeat(31);
    owner.run(&format!(
        "CREATE ROLE payroll LOGIN; SELECT agentmask.create_policy('{long}');
         SELECT agentmask.add_agent('payroll', policy => '{long}'), agentmask.allow_table('staff', '{{pay}}', '{long}')"
    ));
    server.login("payroll").expect("SELECT max(pay) FROM staff", "9100");
    server.agent().expect("SELECT max(pay) FROM staff", "0");
    denied(&mut server.login("payroll"), "TABLE \"agentmask:default\".staff");
    owner.run("SELECT agentmask.add_agent('payroll')");
    server.login("payroll").expect("SELECT max(pay) FROM staff", "0");
    denied(&mut server.login("payroll"), "SELECT pay FROM public.staff");
    owner.run(&format!("SELECT agentmask.drop_policy('{long}')"));
    owner.expect("SELECT nspname FROM pg_namespace WHERE nspname ~ '^agentmask:'", "agentmask:default");
}

#[test]
fn a_roles_own_search_path_is_kept_and_given_back() {
    let (server, mut owner) = with_staff();
    owner.run(
        "CREATE ROLE other LOGIN; ALTER ROLE other IN DATABASE postgres SET search_path = 'a, b', public;
         SELECT agentmask.add_agent('other'); SELECT agentmask.add_agent('other')",
    );
    server.login("other").expect("SHOW search_path", r#""agentmask:default", "a, b", public"#);
    owner.run("SELECT agentmask.remove_agent('other')");
    owner.expect(
        "SELECT unnest(setconfig) FROM pg_db_role_setting WHERE setrole = 'other'::regrole",
        r#"search_path="a, b", public"#,
    );
    owner.run("DROP ROLE other; CREATE ROLE member LOGIN IN ROLE bot");
    assert_eq!(findings(&mut owner, "search_path"), "member");
    owner.run("ALTER ROLE member NOLOGIN");
    server.admin().run("ALTER ROLE owner NOCREATEROLE");
    owner.refused("SELECT agentmask.add_agent('member')", "not_grantable");
}

#[test]
fn an_expired_agent_reads_nothing() {
    let (server, mut owner) = with_staff();
    owner.run("CREATE ROLE member LOGIN IN ROLE bot; SELECT agentmask.add_agent('bot', now() + '1 day')");
    let mut agent = server.agent();
    agent.expect("PREPARE q AS SELECT count(*) FROM staff; EXECUTE q", "4");
    denied(&mut agent, "SELECT id FROM public.staff");
    owner.run("SELECT agentmask.add_agent('bot', now())");
    agent.refused("EXECUTE q", "expired");
    agent.refused("SELECT agentmask.describe()", "expired");
    server.login("member").refused("TABLE \"agentmask:default\".staff", "expired");
}

#[test]
fn what_cannot_be_enforced_is_an_error() {
    let (server, mut owner) = with_staff();
    owner.run(
        "CREATE VIEW v AS TABLE staff; CREATE TABLE j (v json); SELECT agentmask.allow_table('j');
         CREATE MATERIALIZED VIEW late AS SELECT id, dept FROM staff GROUP BY id;
         CREATE FUNCTION f(text) RETURNS text IMMUTABLE RETURN 'x'",
    );
    server.admin().run(
        "CREATE FOREIGN DATA WRAPPER none; CREATE SERVER nowhere FOREIGN DATA WRAPPER none;
         CREATE FOREIGN TABLE far (v int) SERVER nowhere; ALTER TABLE far OWNER TO owner",
    );
    let before = owner.run("SELECT agentmask.export_policy()");
    for call in [
        "mask_column('staff', 'mail', 'scrub')",
        r#"mask_column('staff', 'mail', 'function', '{"function": "f"}')"#,
        "mask_column('j', 'v', 'json')",
        "allow_table('far')",
        "allow_table('late')",
        "trust('v')",
        "trust('f')",
        "allow_function('f(text)')",
        "deny_function('f(text)')",
        r#"configure('{"timeout_ms": 5}')"#,
        r#"configure('{"rules": {"select_star": "warn"}}')"#,
        r#"import_policy('{"format": 1, "tables": {}, "settings": {"max_rows": 5}}')"#,
        "import_allowlist(E'tables: {}\\nallowed_functions:\\n  - lower')",
        r#"import_policy('{"format": 1, "tables": {"far": {"columns": {}}}}')"#,
        "index_tokens('staff', 'mail')",
        "unindex_tokens('staff', 'mail')",
        "export_spool()",
        "import_spool('')",
        "acknowledge_damage(1)",
    ] {
        owner.fails_under(&format!("SELECT agentmask.{call}"), "22023", "unsupported");
    }
    owner.expect("SELECT agentmask.export_policy()", &before);
    server.agent().fails_under("SELECT agentmask.validate('SELECT 1')", "22023", "unsupported");
}

#[test]
fn privileges_that_defeat_the_views_are_refused_and_reported() {
    let (server, mut owner) = with_staff();
    owner.run(
        "CREATE VIEW v AS SELECT pay FROM staff; CREATE ROLE readers; GRANT SELECT ON secrets TO readers;
         CREATE ROLE payroll; SELECT agentmask.create_policy('pay'); SELECT agentmask.add_agent('payroll', policy => 'pay')",
    );
    let mut admin = server.admin();
    for (index, grant) in [
        "GRANT pg_read_all_data TO {}",
        "GRANT pg_write_all_data TO {}",
        "GRANT pg_monitor TO {}",
        "GRANT SELECT ON staff TO {}",
        "GRANT SELECT (pay) ON staff TO {}",
        "GRANT SELECT ON v TO {}",
        "GRANT SELECT ON agentmask.token_key TO {}",
        "GRANT INSERT ON staff TO {}",
        "GRANT REFERENCES (mail) ON staff TO {}",
        "GRANT readers TO {}; ALTER ROLE {} NOINHERIT",
        "GRANT payroll TO {}",
        "ALTER ROLE {} CREATEROLE",
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO {}",
        "GRANT SELECT ON secrets TO PUBLIC",
    ]
    .into_iter()
    .enumerate()
    {
        let role = format!("r{index}");
        owner.run(&format!("CREATE ROLE {role}"));
        admin.run(&grant.replace("{}", &role));
        owner.rejects(&format!("SELECT agentmask.add_agent('{role}')"), "cannot be an agent in the portable");

        admin.run(&grant.replace("{}", "bot"));
        let fixes = owner.run("SELECT DISTINCT fix FROM agentmask.doctor() WHERE code = 'defeats_masks'");
        assert_ne!(fixes, "", "{grant}");
        admin.run(&fixes);
        assert_eq!(findings(&mut owner, "defeats_masks"), "", "{grant}");
    }
}

#[test]
fn another_administrators_table_needs_a_grant_to_the_installer() {
    let (server, mut owner) = with_staff();
    owner.run("CREATE ROLE team LOGIN; GRANT CREATE ON DATABASE postgres TO team; SELECT agentmask.add_admin('team')");
    let mut team = server.login("team");
    team.run("CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 1 AS n, 'x' AS v");
    let allow = "SELECT agentmask.allow_table('s.t', '{n}')";
    assert!(team.fails_under(allow, "22023", "unsupported").hint.contains("TO owner WITH GRANT OPTION"));
    team.run("GRANT SELECT ON s.t TO owner WITH GRANT OPTION; GRANT USAGE ON SCHEMA s TO owner");
    team.refused(allow, "not_grantable");
    team.run("GRANT USAGE ON SCHEMA s TO owner WITH GRANT OPTION");
    team.run(allow);
    server.agent().expect("TABLE t; SELECT n FROM s.t", &format!("1|{}\n1", token("TOK", "x")));
    assert_eq!(team.audit("session_id IS NOT NULL", "role = 'team'"), "t");
}

#[test]
fn administrators_go_between_values_and_tokens() {
    let (server, mut owner) = with_staff();
    let ann = token("TOK", "ann@corp.test");
    owner.expect("SELECT agentmask.token_for('staff', 'mail', 'ann@corp.test')", &ann);
    owner.expect(&format!("SELECT agentmask.reveal('staff', 'mail', '{ann}')"), "ann@corp.test");
    owner.run("SELECT agentmask.mask_column('staff', 'pay', 'token'), agentmask.rotate_key()");
    let mut agent = server.agent();
    agent.expect(&format!("SELECT count(*) FROM staff WHERE mail = '{ann}'"), "0");
    let pay = agent.run("SELECT pay FROM staff WHERE id = 1");
    owner.expect("SELECT agentmask.token_for('staff', 'pay', '9100')", &pay);
    owner.expect(&format!("SELECT agentmask.reveal('staff', 'pay', '{pay}')"), "9100");
    owner.rejects("SELECT agentmask.token_for('staff', 'pay', 'x')", "not a valid integer");
}
