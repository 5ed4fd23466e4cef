//! `allow_pattern` and `drop_pattern`, in both editions.

use super::{EXPORT, Edition, ID_VISIBLE, UNREVIEWED, in_both_editions};

const COVERED: &str = "SELECT DISTINCT table_name::text COLLATE \"C\" FROM agentmask.rules
                       WHERE policy = 'default' AND table_name <> 'staff'::regclass ORDER BY 1";

#[test]
fn one_rule_covers_a_table_in_each_tenants_schema() {
    in_both_editions(|edition| {
        edition.admin.run(
            r#"CREATE SCHEMA s1 CREATE TABLE t (id int); CREATE SCHEMA s2 CREATE TABLE t (id int);
               SELECT agentmask.import_policy('{"format": 1, "tables": {"*.t": {"columns": {"id": {"visible": true}}}}}')"#,
        );
        edition.migrate("CREATE SCHEMA s3 CREATE TABLE t (id int, pay int) CREATE TABLE u (id int)");
        edition.admin.run(
            "INSERT INTO s1.t VALUES (1); INSERT INTO s2.t VALUES (2); INSERT INTO s3.t VALUES (3, 900)",
        );
        let mut agent = edition.server.agent();
        agent.expect("SELECT id FROM s1.t; SELECT id FROM s2.t; SELECT id FROM s3.t", "1\n2\n3");
        agent.expect(if edition.is_native { "TABLE s3.t" } else { "TABLE \"s3.t\"" }, "3|0");
        edition.is_closed("s3.u");
        edition.admin.expect(
            "SELECT e -> 'patterns', e -> 'tables' FROM agentmask.export_policy() e",
            r#"{"*.t": {"columns": {"id": {"visible": true}}}}|{}"#,
        );

        edition.admin.run("SELECT agentmask.drop_pattern('*.T'), agentmask.drop_pattern('*.t')");
        edition.is_closed("s3.t");
        edition
            .admin
            .expect("TABLE agentmask.column_grant; SELECT has_schema_privilege('bot', 's3', 'USAGE')", "f");
    });
}

#[test]
fn names_fold_and_quote_as_in_sql() {
    let mut edition = Edition::native();
    edition.admin.run(
        r#"CREATE SCHEMA a_1 CREATE TABLE t (id int); CREATE SCHEMA ab1 CREATE TABLE t (id int);
           CREATE SCHEMA "A-1.x" CREATE TABLE "*" (id int) CREATE TABLE "%!\" (id int) CREATE TABLE "é""'" (id int)"#,
    );
    for (pattern, tables) in [
        (" A_*.T ", "a_1.t"),
        ("a*1.*", "a_1.t\nab1.t"),
        ("a.*", ""),
        (r#""A-"*."*""#, r#""A-1.x"."*""#),
        (r#"*".x"."%!\""#, r#""A-1.x"."%!\""#),
        (r#"*.é"""'""#, r#""A-1.x"."é""'""#),
    ] {
        edition.admin.run(&format!("SELECT agentmask.allow_pattern($p${pattern}$p$, '{{}}')"));
        edition.admin.expect(COVERED, tables);
        edition.admin.run("SELECT agentmask.import_policy(agentmask.export_policy_text())");
        edition.admin.expect(COVERED, tables);
        edition.admin.run(&format!("SELECT agentmask.drop_pattern($p${pattern}$p$)"));
        edition.admin.expect(COVERED, "");
    }
    edition.admin.run("CREATE TEMP TABLE scratch (id int); SELECT agentmask.allow_pattern('*.*', '{}')");
    let others = "SELECT count(*) FROM agentmask.rules WHERE table_name::text ~ '^(pg_|agentmask|information|scratch)'";
    edition.admin.expect(others, "0");
}

#[test]
fn a_bad_pattern_names_the_place_and_changes_nothing() {
    in_both_editions(|edition| {
        let before = edition.admin.run(EXPORT);
        let long = format!("{}.t", "a".repeat(64));
        for pattern in [
            "",
            "t",
            "a.b.c",
            "a.",
            "\"a.b",
            "\"\".t",
            "a%.t",
            "a?.t",
            "a.t; --",
            "pg_*.t",
            "agentmask.*",
            &long,
        ] {
            for sql in ["allow_pattern($p$?$p$, '{}')", "drop_pattern($p$?$p$)"] {
                let sql = format!("SELECT agentmask.{}", sql.replace('?', pattern));
                edition.admin.rejects(&sql, &format!("pattern \"{pattern}\""));
            }
        }
        for (columns, message) in [
            ("NULL", "must not be NULL"),
            (r#"'{"a": {"mask": "token", "options": []}}'"#, "options must be a JSON object"),
            ("'[]'", "$.columns: expected an object"),
            (r#"'{"a": true}'"#, "$.columns.a: expected an object"),
            (r#"'{"*": {"visible": true}}'"#, "expected the name of a column"),
            (r#"'{"a": {"mask": "hash"}}'"#, "$.columns.a: mask \"hash\" does not exist"),
            (r#"'{"a": {"mask": "token", "options": {"prefx": "A"}}}'"#, "has no option \"prefx\""),
            (r#"'{"a": {"mask": "bucket", "options": {"unit": "eon"}}}'"#, "$.columns.a: option \"unit\""),
            (r#"'{"a": {"mask": "json", "options": {"keep": ["a[0]"]}}}'"#, "is not supported"),
        ] {
            edition.admin.rejects(&format!("SELECT agentmask.allow_pattern('*.*', {columns})"), message);
        }
        edition.admin.expect(EXPORT, &before);
    });
}

#[test]
fn a_tables_own_rule_wins_and_then_the_pattern_that_spells_out_most() {
    in_both_editions(|edition| {
        edition.admin.run(&format!(
            r#"CREATE TABLE a (id int, n int); CREATE TABLE b (id int, n int); CREATE TABLE c (id int, n int);
               SELECT agentmask.deny_table('secrets'), agentmask.allow_pattern('*.*', {ID_VISIBLE});
               SELECT agentmask.allow_pattern('*.b', '{{"n": {{"mask": "null"}}}}'), agentmask.show_column('c', 'n');
               SELECT agentmask.allow_pattern('*.*', '{{"pay": {{"visible": true}}, "n": {{"mask": "token"}}}}')"#
        ));
        let all =
            |edition: &mut Edition| ["staff", "secrets", "a", "b", "c"].map(|table| edition.rules(table));
        let expected = ["id dept mail:token pay:redact", "", "id:redact n:token", "id:redact n:null", "id n"];
        assert_eq!(all(edition), expected);
        edition.admin.expect(&format!("{UNREVIEWED}; SELECT * FROM agentmask.protect()"), "");

        let exported = edition.admin.run(EXPORT);
        edition.admin.run("SELECT agentmask.import_policy(agentmask.export_policy_text())");
        edition.move_to_a_restored_copy();
        edition.admin.expect(EXPORT, &exported);
        assert_eq!(all(edition), expected);
        edition.migrate("CREATE TABLE d (n int)");
        edition.admin.run("SELECT agentmask.drop_pattern('*.b')");
        assert_eq!([edition.rules("b"), edition.rules("d")], ["id:redact n:token", "n:token"]);
    });
}

#[test]
fn a_mask_that_does_not_fit_one_table_redacts_there() {
    in_both_editions(|edition| {
        edition.admin.run("CREATE TABLE t1 (mail text); CREATE TABLE t2 (mail int)");
        edition.admin.notices();
        edition.admin.run(r#"SELECT agentmask.allow_pattern('public.t*', '{"mail": {"mask": "email"}}')"#);
        assert!(
            edition.admin.notices().concat().contains("redacts public.t2.mail: mask \"email\" does not fit")
        );
        assert_eq!([edition.rules("t1"), edition.rules("t2")], ["mail:email", "mail:redact"]);
        assert_eq!(edition.findings(), "pattern_misfit|public.t2.mail");
        edition.migrate("ALTER TABLE t2 ALTER mail TYPE text");
        assert_eq!([edition.rules("t2"), edition.findings()], ["mail:email", ""]);
    });
}

#[test]
fn it_reaches_only_what_its_author_could_grant() {
    in_both_editions(|edition| {
        let mut superuser = edition.server.admin();
        let installer = edition.admin.run("SELECT current_user");
        superuser.run(&format!(
            "CREATE ROLE ops LOGIN; GRANT ops TO {installer}; SELECT agentmask.add_admin('ops')"
        ));
        edition.server.login("ops").run(&format!("SELECT agentmask.allow_pattern('*.*', {ID_VISIBLE})"));
        edition.migrate(
            "CREATE TABLE theirs (id int); CREATE SCHEMA mine AUTHORIZATION ops CREATE TABLE t (id int);
             CREATE SCHEMA shut CREATE TABLE t (id int); GRANT CREATE ON SCHEMA shut TO ops; ALTER TABLE shut.t OWNER TO ops",
        );
        // Another administrator's call lends the pattern nothing.
        edition.admin.run("SELECT agentmask.refresh()");
        edition.admin.expect(COVERED, "mine.t");
        edition.server.agent().expect("SELECT count(id) FROM mine.t", "0");
        assert_eq!(
            edition.findings(),
            "pattern_blocked|public.secrets\npattern_blocked|public.theirs\npattern_blocked|shut.t"
        );

        edition.migrate(&format!("ALTER TABLE mine.t OWNER TO {installer}"));
        edition.is_closed("mine.t");
        superuser.run(&format!("REASSIGN OWNED BY ops TO {installer}; DROP OWNED BY ops; DROP ROLE ops"));
        edition.migrate("CREATE TABLE later (id int)");
        edition.admin.expect(COVERED, "");
        edition.apply_fix("pattern_without_author");
        assert_eq!([edition.rules("later"), edition.findings()], ["id", ""]);
    });
}

#[test]
fn the_portable_edition_catches_up_on_refresh_and_protect() {
    let mut edition = Edition::portable();
    edition.admin.run(&format!("SELECT agentmask.allow_pattern('public.t*', {ID_VISIBLE})"));
    for (table, call) in [("t1", "refresh()"), ("t2", "protect()")] {
        edition.admin.run(&format!("CREATE TABLE {table} AS SELECT 7 AS id, 8 AS quantity"));
        assert_eq!(edition.findings(), format!("pattern_not_applied|public.{table}"));
        edition.admin.run(&format!("SELECT agentmask.{call}"));
        edition.server.agent().expect(&format!("TABLE {table}"), "7|0");
    }
    edition.migrate("CREATE MATERIALIZED VIEW t3 AS SELECT id, dept FROM staff GROUP BY id");
    assert_eq!(edition.findings(), "pattern_blocked|public.t3");
}

#[test]
fn with_event_triggers_the_portable_edition_applies_them_at_commit() {
    let mut edition = Edition::portable();
    crate::portable::triggers::allow_event_triggers(&edition.server, &mut edition.admin);
    // No masked view exists when the first table comes.
    edition
        .admin
        .run(&format!("SELECT agentmask.deny_table('staff'), agentmask.allow_pattern('*.t', {ID_VISIBLE})"));
    let mut agent = edition.server.agent();
    for ddl in [
        "CREATE SCHEMA s CREATE TABLE t (id text, pay int); ALTER TABLE s.t ALTER id TYPE int USING 1;
         INSERT INTO s.t VALUES (1, 900)",
        "CREATE TABLE s.t2 AS TABLE s.t; ALTER TABLE s.t RENAME TO t0; ALTER TABLE s.t2 RENAME TO t; DROP TABLE s.t0",
    ] {
        edition.admin.run(ddl);
        agent.expect("TABLE t; SELECT id FROM s.t", "1|0\n1");
        edition
            .admin
            .expect("SELECT code FROM agentmask.doctor() WHERE code ~ 'stale|pattern|lost|masks'", "");
    }
    edition.admin.run("ALTER TABLE s.t RENAME TO u");
    edition.is_closed("s.u");
    edition.admin.run("ALTER TABLE s.u RENAME TO t; SELECT agentmask.deny_table('s.t')");
    edition.admin.run("DROP TABLE s.t; CREATE TABLE s.t (id int)");
    edition.is_closed("s.t");
}
