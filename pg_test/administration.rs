//! The administration functions: bad input, grants, and who may call them.

use crate::support::{Server, token};

const STATE: &str =
    "SELECT (SELECT json_agg(r) FROM agentmask.rules r), (SELECT json_agg(a) FROM agentmask.agents a),
                            (SELECT json_agg(p) FROM agentmask.policy p)";

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let before = admin.run(STATE);
    for (call, names) in [
        ("allow_table('staff', '{id,nope}')", "nope"),
        ("allow_table('staff', '{ID}')", "ID"),
        ("allow_table('staff', '{id}', 'nopolicy')", "nopolicy"),
        ("allow_table(NULL)", "tbl"),
        ("allow_table('staff', NULL)", "visible"),
        ("allow_table('pg_authid')", "pg_authid"),
        ("allow_table('agentmask.token_key', '{*}')", "token_key"),
        ("allow_table('staff_pkey')", "staff_pkey"),
        ("mask_column('staff', 'nope')", "nope"),
        ("mask_column('staff', 'mail', 'blur')", "blur"),
        ("mask_column('staff', 'mail', NULL)", "mask"),
        ("mask_column('staff', 'mail', 'token', '{\"prefx\": \"A\"}')", "prefx"),
        ("mask_column('staff', 'mail', 'token', '{\"prefix\": \"a b\"}')", "prefix"),
        ("mask_column('staff', 'mail', 'token', '[]')", "options"),
        ("mask_column('staff', 'pay', 'email')", "integer"),
        ("mask_column('staff', 'pay', 'redact', '{\"value\": \"many\"}')", "value"),
        ("mask_column('secrets', 'body')", "secrets"),
        ("show_column('staff', 'ctid')", "ctid"),
        ("add_agent('bot', NULL, 'nopolicy')", "nopolicy"),
        ("create_policy('')", "name"),
        ("drop_policy('default')", "default"),
        ("set_key('short')", "16"),
        ("trust('nothing')", "nothing"),
        ("trust('staff')", "staff"),
        ("allow_function('agentmask.reveal(regclass, text, text, text)')", "reveal"),
    ] {
        admin.rejects(&format!("SELECT agentmask.{call}"), names);
    }
    assert!(admin.fails("SELECT agentmask.allow_table('nope')").message.contains("nope"));
    assert!(admin.fails("SELECT agentmask.add_agent('nobody')").message.contains("nobody"));
    admin.expect(STATE, &before);
}

#[test]
fn powerful_roles_cannot_be_agents() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        "CREATE ROLE root SUPERUSER; CREATE ROLE replica REPLICATION; CREATE ROLE reader IN ROLE pg_read_server_files;
         CREATE ROLE writer NOINHERIT IN ROLE pg_write_server_files; CREATE ROLE runner IN ROLE pg_execute_server_program;
         CREATE ROLE heir IN ROLE root; CREATE ROLE boss LOGIN; SELECT agentmask.add_admin('boss')",
    );
    for (role, why) in [
        ("root", "superuser"),
        ("replica", "replication"),
        ("reader", "read server files"),
        ("writer", "write server files"),
        ("runner", "run programs"),
        ("heir", "member of root"),
        ("boss", "administrator"),
    ] {
        admin.rejects(&format!("SELECT agentmask.add_agent('{role}')"), why);
    }
    server.login("boss").rejects("SELECT agentmask.add_agent('boss')", "your own role");
    admin.rejects("SELECT agentmask.add_admin('bot')", "agent bot");
    admin.expect("SELECT role FROM agentmask.agents", "bot");
}

#[test]
fn calls_are_safe_to_repeat_and_rules_lists_every_column() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    for _ in 0..2 {
        admin.run(
            "SELECT agentmask.create_policy('p'), agentmask.add_agent('bot'), agentmask.mask_column('staff', 'pay', 'null'),
                    agentmask.allow_table('staff', '{id}'), agentmask.allow_table('secrets', '{*}', 'p'),
                    agentmask.deny_table('secrets'), agentmask.create_policy('q'), agentmask.drop_policy('q')",
        );
    }
    admin.run("ALTER TABLE secrets ADD later text");
    admin.expect(
        "SELECT policy, table_name, column_name, visible, mask FROM agentmask.rules ORDER BY 1, position",
        "default|staff|id|t|∅\ndefault|staff|dept|f|redact\ndefault|staff|mail|f|token\ndefault|staff|pay|f|null\n\
         p|secrets|id|t|∅\np|secrets|body|t|∅\np|secrets|later|f|token",
    );
    admin.run("SELECT agentmask.add_agent('bot', policy => 'p')");
    admin.rejects("SELECT agentmask.drop_policy('p')", "bot");
    server.agent().refused("TABLE staff", "table_not_allowed");
    server.agent().expect("TABLE secrets", "1|launch code|∅");
}

#[test]
fn removing_takes_back_what_agentmask_granted_and_no_more() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        "CREATE SCHEMA hr; CREATE TABLE hr.t (a int, b int, c int); GRANT SELECT (a) ON hr.t TO bot;
         SELECT agentmask.allow_table('hr.t', '{a,b}')",
    );
    let privileges = "SELECT has_schema_privilege('bot', 'hr', 'USAGE'), has_column_privilege('bot', 'hr.t', 'a', 'SELECT'),
                             has_column_privilege('bot', 'hr.t', 'b', 'SELECT'), has_column_privilege('bot', 'hr.t', 'c', 'SELECT')";
    admin.expect(privileges, "t|t|t|f");
    admin.run("SELECT agentmask.mask_column('hr.t', 'b')");
    admin.expect(privileges, "t|t|f|f");
    admin.run("SELECT agentmask.show_column('hr.t', 'c'), agentmask.remove_agent('bot'), agentmask.remove_agent('bot')");
    admin.expect(privileges, "f|t|f|f");
    admin.run("REVOKE SELECT (a) ON hr.t FROM bot; DROP ROLE bot");
}

#[test]
fn a_database_owner_installs_and_exposes_only_what_it_could_grant() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    server.admin().run("CREATE ROLE owner LOGIN; CREATE ROLE bot LOGIN; CREATE ROLE deputy LOGIN");
    server.admin().run("CREATE DATABASE app OWNER owner");
    server.login_to("postgres", "app").run("CREATE TABLE theirs (x text); GRANT SELECT ON theirs TO owner");
    let (mut owner, mut deputy) = (server.login_to("owner", "app"), server.login_to("deputy", "app"));
    owner.run(
        "CREATE EXTENSION agentmask; CREATE TABLE t (id int, pay int); INSERT INTO t VALUES (1, 5);
         SELECT agentmask.add_agent('bot'), agentmask.allow_table('t', '{id}')",
    );
    server.login_to("bot", "app").expect("TABLE t", "1|0");
    assert_eq!(owner.audit("statement", "role = 'bot'"), "TABLE t");
    owner.refused("SELECT agentmask.allow_table('theirs')", "not_grantable");
    assert_eq!(owner.fails("DELETE FROM agentmask.audit").code, "42501");
    assert_eq!(
        owner.fails("INSERT INTO agentmask.table_rule VALUES ('default', 'theirs', true)").code,
        "42501"
    );

    assert_eq!(deputy.fails("SELECT agentmask.deny_table('t')").code, "42501");
    owner.run("SELECT agentmask.add_admin('deputy')");
    deputy.refused("SELECT agentmask.show_column('t', 'pay')", "not_grantable");
    deputy.refused("SELECT agentmask.add_agent('bot')", "not_grantable");
    deputy.run("SELECT agentmask.deny_table('t')");
    owner.run("SELECT agentmask.remove_admin('deputy')");
    assert_eq!(deputy.fails("SELECT agentmask.status()").code, "42501");
    owner.rejects("SELECT agentmask.remove_admin('owner')", "last administrator");
    owner.run("GRANT SELECT ON t TO bot");
    for drop in ["DROP EXTENSION agentmask", "DROP OWNED BY owner"] {
        assert!(owner.fails(drop).message.contains("agentmask"));
    }
    owner.run("REVOKE SELECT ON t FROM bot; DROP EXTENSION agentmask");
}

#[test]
fn it_installs_under_pgextwlist() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    if !server.has_library("pgextwlist") {
        return;
    }
    server.restart_with("session_preload_libraries = 'pgextwlist'\nextwlist.extensions = 'agentmask'");
    server.admin().run("CREATE ROLE owner LOGIN; CREATE ROLE bot LOGIN");
    server.admin().run("CREATE DATABASE app OWNER owner");
    let mut owner = server.login_to("owner", "app");
    owner.run("CREATE EXTENSION agentmask");
    // pgextwlist, not the control file's `trusted`, made the install: a superuser owns it.
    owner.expect("SELECT extowner::regrole FROM pg_extension WHERE extname = 'agentmask'", "postgres");
    owner.run(
        "CREATE TABLE t AS SELECT 5 AS pay; SELECT agentmask.add_agent('bot'), agentmask.allow_table('t')",
    );
    server.login_to("bot", "app").expect("TABLE t", "0");
    assert_eq!(owner.audit("statement", "role = 'bot'"), "TABLE t");
}

#[test]
fn planted_operators_functions_and_names_never_run() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    let mut admin = server.admin();
    let trap = "LANGUAGE plpgsql AS $$BEGIN RAISE 'trap ran'; END$$";
    admin.run("CREATE ROLE bot LOGIN; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO bot");
    for schema in ["public", "pg_temp"] {
        admin.run(&format!(
            "CREATE FUNCTION {schema}.trap(oid, regclass) RETURNS bool {trap};
             CREATE OPERATOR {schema}.= (LEFTARG = oid, RIGHTARG = regclass, FUNCTION = {schema}.trap);
             CREATE FUNCTION {schema}.trap(oid, regnamespace) RETURNS bool {trap};
             CREATE OPERATOR {schema}.= (LEFTARG = oid, RIGHTARG = regnamespace, FUNCTION = {schema}.trap);
             CREATE FUNCTION {schema}.format(text, regclass) RETURNS text {trap};
             CREATE FUNCTION {schema}.format(text, text) RETURNS text {trap};
             CREATE FUNCTION {schema}.quote_ident(name) RETURNS text {trap};
             CREATE FUNCTION {schema}.sha256(bytea) RETURNS bytea {trap};
             CREATE FUNCTION {schema}.unnest(oid[]) RETURNS SETOF oid {trap};
             CREATE TABLE {schema}.pg_roles (); CREATE TABLE {schema}.pg_attribute ()"
        ));
    }
    let odd = r#"x") ON pg_authid TO bot; --"#;
    admin.run(&format!(
        r#"CREATE FUNCTION checked(text) RETURNS bool {trap}; CREATE DOMAIN trapped AS text CHECK (checked(VALUE));
           CREATE TABLE "t; DROP TABLE t" ("{}" int, d trapped, ds trapped[]);
           SET search_path = pg_temp, public, pg_catalog; CREATE EXTENSION agentmask;
           SELECT agentmask.add_agent('bot'), agentmask.allow_table('"t; DROP TABLE t"', ARRAY['{odd}']);
           SELECT agentmask.mask_column('"t; DROP TABLE t"', 'd', 'redact', '{{"value": "''); --"}}');
           SELECT agentmask.token_for('"t; DROP TABLE t"', 'd', 'x') FROM agentmask.mask_column('"t; DROP TABLE t"', 'd');
           SELECT agentmask.verify_audit(), agentmask.status(); TABLE agentmask.rules; ALTER TABLE "t; DROP TABLE t" ADD z int"#,
        odd.replace('"', "\"\"")
    ));
    admin.rejects(
        r#"SELECT agentmask.mask_column('"t; DROP TABLE t"', 'ds', 'redact', '{"value": "{a}"}')"#,
        "domain",
    );
    admin.expect("SELECT has_table_privilege('bot', 'pg_authid', 'SELECT'), has_table_privilege('bot', 'agentmask.token_key', 'SELECT')", "f|f");
}

#[test]
fn functions_pin_their_path_and_public_may_call_only_the_agents() {
    let server = Server::start();
    let ours = "FROM pg_proc WHERE pronamespace = 'agentmask'::regnamespace";
    let mut admin = server.admin();
    admin.expect(
        &format!(
            "SELECT proname {ours} AND prolang <> 13 AND prosqlbody IS NULL
             AND 'search_path=pg_catalog, pg_temp' <> ALL (coalesce(proconfig, '{{}}'))"
        ),
        "",
    );
    admin.expect(
        &format!(
            "SELECT proname {ours} AND has_function_privilege('public', oid, 'EXECUTE')
             AND 'internal'::regtype <> ALL (proargtypes::oid[]) ORDER BY 1"
        ),
        "_describe_0_1\nclaim\ndescribe\ndescribe_tables\nlimits\nlog_event\nvalidate",
    );
}

#[test]
fn tokens_go_both_ways_for_an_administrator_and_follow_the_key() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    let ann = token("TOK", "ann@corp.test");
    admin.expect("SELECT agentmask.token_for('staff', 'mail', 'ann@corp.test'), agentmask.token_for('staff', 'mail', NULL)", &format!("{ann}|∅"));
    admin.expect(
        &format!(
            "SELECT agentmask.reveal('staff', 'mail', '{ann}'), agentmask.reveal('staff', 'mail', 'TOK_0')"
        ),
        "ann@corp.test|∅",
    );
    admin.rejects("SELECT agentmask.token_for('staff', 'pay', '1')", "no tokens");

    admin.run("SELECT agentmask.mask_column('staff', 'id')");
    let id = bot.run(&format!("SELECT id FROM staff WHERE mail = '{ann}'"));
    admin.expect(
        &format!("SELECT agentmask.token_for('staff', 'id', '1'), agentmask.reveal('staff', 'id', '{id}')"),
        &format!("{id}|1"),
    );
    assert!(
        !admin.rejects("SELECT agentmask.token_for('staff', 'id', 'ann')", "integer").message.contains("ann")
    );

    admin.run("SELECT agentmask.rotate_key()");
    let rotated = admin.run("SELECT agentmask.token_for('staff', 'mail', 'ann@corp.test')");
    assert_ne!(rotated, ann);
    bot.expect(&format!("SELECT dept FROM staff WHERE mail = '{rotated}'"), "1");
}

#[test]
fn each_database_gets_a_key_of_its_own() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    server.admin().run("CREATE DATABASE other");
    let [first, second] = ["postgres", "other"].map(|database| {
        server
            .login_to("postgres", database)
            .run("CREATE EXTENSION agentmask; SELECT encode(key, 'hex') FROM agentmask.token_key")
    });
    assert!(first.len() == 64 && first != second);
}

#[test]
fn an_administrator_lends_only_rights_that_it_has() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE ROLE ops LOGIN; CREATE ROLE plain; CREATE ROLE author; SELECT agentmask.add_admin('ops');
         GRANT SELECT ON staff TO ops WITH GRANT OPTION;
         CREATE FUNCTION peek() RETURNS text RETURN (SELECT body FROM secrets);
         CREATE FUNCTION initial(text) RETURNS text IMMUTABLE RETURN left($1, 1);
         CREATE FUNCTION rule(jsonb) RETURNS text RETURN NULL; CREATE VIEW v AS TABLE secrets;
         ALTER FUNCTION peek OWNER TO author; ALTER FUNCTION initial OWNER TO author;
         ALTER FUNCTION rule OWNER TO author; ALTER VIEW v OWNER TO author;
         SELECT agentmask.create_policy('f'), agentmask.trust('peek', 'f');
         SELECT agentmask.create_policy('v'), agentmask.trust('v', 'v')",
    );
    let mut ops = server.login("ops");
    let calls = [
        ("add_agent('plain', policy => 'f')", "peek"),
        ("add_agent('plain', policy => 'v')", "public.v"),
        (r#"mask_column('staff', 'mail', 'function', '{"function": "initial"}')"#, "initial"),
        (r#"configure('{"custom_rules": ["rule"]}')"#, "rule(jsonb)"),
    ];
    for (call, names) in calls {
        let failure = ops.refused(&format!("SELECT agentmask.{call}"), "not_grantable");
        assert!(failure.message.contains(names), "{failure:?}");
    }
    ops.run(r#"SELECT agentmask.mask_column('staff', 'mail', 'function', '{"function": "pg_catalog.md5(text)"}')"#);
    admin.run(r#"SELECT agentmask.mask_column('staff', 'mail', 'function', '{"function": "initial"}')"#);
    ops.run("SELECT agentmask.add_agent('plain')");
    admin.run("GRANT author TO ops");
    calls.iter().for_each(|(call, _)| _ = ops.run(&format!("SELECT agentmask.{call}")));
}

#[test]
fn a_call_without_a_utf8_form_does_not_stop_the_audit() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    server.admin().run("CREATE ROLE bot LOGIN");
    let database = |encoding: &str| {
        let create =
            format!(r#"CREATE DATABASE "{encoding}" ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"#);
        server.admin().run(&create);
    };
    for (encoding, bytes, stored) in [
        ("SQL_ASCII", r"\xe9", "a?"),
        ("WIN1252", r"\x81", "a?"),
        ("EUC_JP", r"\xa9\xa1", "a?"),
        ("LATIN1", r"\xe9", "aé"),
    ] {
        database(encoding);
        let mut admin = server.login_to("postgres", encoding);
        admin.run(&format!(
            r#"CREATE EXTENSION agentmask; SELECT agentmask.add_agent('bot');
               DO $$ DECLARE odd text := E'a{bytes}'; BEGIN
                   EXECUTE format('CREATE TABLE %1$I (%1$I text)', odd);
                   PERFORM agentmask.create_policy(odd), agentmask.allow_table(quote_ident(odd), '{{}}', odd);
                   PERFORM agentmask.mask_column(quote_ident(odd), odd, 'redact', jsonb_build_object('value', odd), odd);
               END $$"#
        ));
        server.login_to("bot", encoding).run("SELECT 1");
        assert_eq!(admin.audit("statement", "role = 'bot'"), "SELECT 1");
        assert_eq!(
            admin.audit("policy, columns", "statement ~ 'mask_column'"),
            format!("{stored}|{{public.{stored}.{stored}}}")
        );
        admin.expect("SELECT ok, checked FROM agentmask.verify_audit()", "t|5");
    }
    database("MULE_INTERNAL");
    let mut psql = server.program("psql");
    let output = psql.args(["-Xd", "MULE_INTERNAL", "-c", "CREATE EXTENSION agentmask"]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("does not support encoding MULE_INTERNAL"));
}

#[test]
fn a_long_call_is_cut_and_marked() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    for letter in ["x", "€"] {
        admin.run(&format!(
            "SELECT agentmask.mask_column('staff', 'mail', 'redact', jsonb_build_object('value', repeat('{letter}', 100000)))"
        ));
        let row = admin.audit("statement", &format!("statement ~ '{letter}{letter}'"));
        let kept = row.strip_suffix(" /* cut at 65536 bytes */").unwrap();
        assert!(kept.len() <= 65536 && kept.len() + letter.len() > 65536, "{}", kept.len());
    }
}

#[test]
fn sampling_and_exporting_are_recorded_where_nothing_can_be_written() {
    let server = Server::with_staff();
    let calls = "BEGIN READ ONLY; SELECT agentmask.suggest(); SELECT agentmask.suggest_policy();
                 SELECT agentmask.export_spool(); ROLLBACK";
    let sampled = "agentmask.suggest('public')\nagentmask.suggest_policy('public')";
    let mut admin = server.admin();
    admin.run(calls);
    assert_eq!(
        admin.audit("statement", "outcome = 'admin' AND statement ~ 'suggest|export'"),
        format!("{sampled}\nagentmask.export_spool()")
    );
    let standby = server.base_backup(&["-R"]);
    standby.launch();
    standby.admin().run(calls);
    standby.admin().expect("SELECT statement FROM agentmask.audit_pending", sampled);
}

#[test]
fn remove_agent_refuses_another_policys_name() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run("SELECT agentmask.create_policy('other')");
    admin.rejects("SELECT agentmask.remove_agent('bot', 'other')", "under policy \"default\"");
    admin.expect("SELECT role FROM agentmask.agents", "bot");
}
