//! Rules and roles that both editions judge alike.

use super::masks::Editions;
use crate::support::token;

#[test]
fn json_paths_take_wildcards_and_nested_arrays_in_any_encoding() {
    let mut both = Editions::new("WIN1251");
    both.run(
        r#"CREATE TABLE t AS SELECT '{"a": [[{"имя": "x", "n": 1}]], "b": {"k": {"имя": "x", "n": 2}}, "c": [{"имя": "x"}]}'::jsonb AS j;
           SELECT agentmask.allow_table('t')"#,
    );
    let set = |options: &str| format!("SELECT agentmask.mask_column('t', 'j', 'json', '{options}')");
    for (options, shown) in [
        (r#"{"keep": ["a.n"]}"#, r#"{"a": [[{"n": 1}]]}"#),
        (r#"{"keep": ["a"], "token": ["$.a[*][*].имя"]}"#, r#"{"a": [[{"n": 1, "имя": "T"}]]}"#),
        (r#"{"keep": ["b"], "token": ["b.*.имя"]}"#, r#"{"b": {"k": {"n": 2, "имя": "T"}}}"#),
        (r#"{"keep": ["c"], "token": ["c.*.имя"]}"#, r#"{"c": [{"имя": "T"}]}"#),
        (r#"{"keep": ["c"], "token": ["c.0.имя"]}"#, r#"{"c": [{"имя": "T"}]}"#),
        (r#"{"keep": ["b.*.n"]}"#, r#"{"b": {"k": {"n": 2}}}"#),
    ] {
        both.run(&set(options));
        for agent in &mut both.agents {
            agent.expect("TABLE t", &shown.replace('T', &token("TOK", "x")));
        }
    }
    for (owner, agent) in both.owners.iter_mut().zip(&mut both.agents) {
        for path in ["c[0].x", "/c/0/x", "c.**.x", "c[?(@)]", "c.-1.x", "$", "strict $.c", "c->x"] {
            owner.rejects(&set(&format!(r#"{{"token": ["{path}"]}}"#)), "not supported");
        }
        owner.run(
            r#"SELECT agentmask.import_policy('{"format": 1, "tables": {"t": {"columns": {"j":
                   {"mask": "json", "options": {"keep": ["c"], "token": ["c[0].имя"]}}}}}}')"#,
        );
        agent.expect("TABLE t", "{}");
        assert_eq!(super::findings(owner, "invalid_rule"), "public.t.j");
    }
}

#[test]
fn a_constant_is_stored_as_its_author_read_it() {
    let mut both = Editions::new("UTF8");
    both.run(
        r#"CREATE TABLE t AS SELECT current_date AS d, now() AS ts; SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Tokyo';
           SELECT agentmask.allow_table('t'), agentmask.mask_column('t', 'd', 'redact', '{"value": "01/02/2000"}'),
                  agentmask.mask_column('t', 'ts', 'redact', '{"value": "2000-01-01"}')"#,
    );
    for agent in &mut both.agents {
        agent.expect("SELECT d, extract(epoch FROM ts)::int FROM t", "2000-02-01|946652400");
    }
}

#[test]
fn doctor_names_masks_with_which_a_dump_restores() {
    let mut both = Editions::new("UTF8");
    both.run(
        "CREATE TYPE mood AS ENUM ('ok');
         CREATE TABLE t (a char(2), b varchar(10), m mood NOT NULL, n int UNIQUE, s text NOT NULL CHECK (s IN ('x', 'y')),
                         fine int CHECK (fine >= 0));
         INSERT INTO t VALUES ('DE', 'secret', 'ok', 1, 'y', 1), ('FR', 'other', 'ok', 2, 'y', 2);
         CREATE TABLE copy (LIKE t INCLUDING ALL); SELECT agentmask.allow_table('t')",
    );
    for (owner, agent) in both.owners.iter_mut().zip(&mut both.agents) {
        owner.run("SELECT agentmask.mask_column('t', 'm', 'null')");
        assert!(owner.notices().concat().contains("NOT NULL"));
        assert_eq!(super::findings(owner, "dump_not_restorable").replace("public.t.", ""), "a\nb\nm\nn\ns");
        let fixes = owner.run("SELECT fix FROM agentmask.doctor() WHERE code = 'dump_not_restorable'");
        owner.run(&fixes);
        assert_eq!(super::findings(owner, "dump_not_restorable"), "");
        let rows = agent.run("SELECT json_agg(t) FROM t");
        owner.run(&format!("INSERT INTO copy SELECT * FROM json_populate_recordset(NULL::copy, '{rows}')"));
    }
}

#[test]
fn a_views_rule_is_not_imported_for_a_table() {
    let mut both = Editions::new("UTF8");
    let admin = &mut both.owners[0];
    let document = admin.run(
        "CREATE VIEW v AS SELECT 1 AS c; DO $$ BEGIN PERFORM agentmask.allow_table('v', '{*}'); END $$; SELECT agentmask.export_policy()",
    );
    admin.run("DROP VIEW v");
    both.run("CREATE MATERIALIZED VIEW v AS SELECT 1 AS c");
    for owner in &mut both.owners {
        owner.rejects(&format!("SELECT agentmask.import_policy('{document}')"), "is for a view");
    }
}

#[test]
fn a_role_that_can_read_files_is_no_agent() {
    let mut both = Editions::new("UTF8");
    for (owner, database) in both.owners.iter_mut().zip(["native", "portable"]) {
        both.server
            .login_to("postgres", database)
            .run("GRANT EXECUTE ON FUNCTION pg_read_binary_file(text) TO bot");
        owner.rejects("SELECT agentmask.add_agent('bot')", "pg_read_binary_file");
        assert_eq!(super::findings(owner, "too_powerful"), "bot");
    }
}

#[test]
fn the_servers_search_path_stays_behind_the_views() {
    let server = super::host();
    server.restart_with("search_path = '\"$user\", public, extensions'");
    super::install(&server, "postgres");
    server.agent().expect("SHOW search_path", r#""agentmask:default", "$user", public, extensions"#);
}

#[test]
fn doctor_reports_each_grant_that_leads_round_the_masks() {
    let mut both = Editions::new("UTF8");
    let mut grants = vec![
        ("", "EXECUTE ON FUNCTION lo_import(text)", true),
        ("", "SELECT ON pg_statistic", false),
        ("", "SELECT (rolpassword) ON pg_authid", false),
        (
            "CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w; CREATE USER MAPPING FOR PUBLIC SERVER s",
            "USAGE ON FOREIGN SERVER s",
            false,
        ),
        (
            "CREATE SERVER own FOREIGN DATA WRAPPER w; CREATE USER MAPPING FOR bot SERVER own",
            "USAGE ON FOREIGN SERVER own",
            false,
        ),
    ];
    if both.server.has_extension("adminpack") {
        grants.push((
            "CREATE EXTENSION adminpack",
            "EXECUTE ON FUNCTION pg_file_write(text, text, bool)",
            true,
        ));
    }
    if both.server.has_extension("dblink") {
        grants.push(("CREATE EXTENSION dblink", "EXECUTE ON FUNCTION dblink_connect_u(text)", true));
    }
    let errors = "FROM agentmask.doctor() WHERE severity = 'error'";
    for (owner, database) in both.owners.iter_mut().zip(["native", "portable"]) {
        let mut superuser = both.server.login_to("postgres", database);
        // The native edition's gates refuse the others, whatever is granted.
        for &(setup, grant, _) in grants.iter().filter(|&&(.., in_both)| in_both || database == "portable") {
            superuser.run(setup);
            owner.expect(&format!("SELECT count(*) {errors}"), "0");
            superuser.run(&format!("GRANT {grant} TO bot"));
            assert_eq!(owner.run(&format!("SELECT count(*) {errors}")), "1", "{database}: {grant}");
            owner.rejects("SELECT agentmask.add_agent('bot')", "cannot be an agent");
            superuser.run(&owner.run(&format!("SELECT fix {errors}")));
            owner.run("SELECT agentmask.add_agent('bot')");
        }
    }
}
