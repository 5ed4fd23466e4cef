//! `merge_policy`, and the documents that it and `diff_policy` refuse.

use super::{EXPORT, Edition, UNREVIEWED, call, in_both_editions};
use serde_json::{Value, json};

fn merge(document: Value) -> String {
    format!("SELECT {}", call("merge_policy", document))
}

#[test]
fn it_applies_what_is_named_and_skips_what_is_gone() {
    in_both_editions(|edition| {
        edition.migrate("ALTER TABLE staff ADD later int; CREATE TABLE notes (id int, body text)");
        edition.admin.run("SELECT agentmask.allow_table('notes', '{*}'), agentmask.deny_table('secrets')");
        edition.admin.notices();
        let document = merge(json!({"tables": {
            "staff": {"columns": {"dept": {"mask": "null"}, "pay": {"visible": true}, "gone": {"visible": true}}},
            "secrets": {"columns": {"id": {"visible": true}}},
            "notes": {"denied": true},
            "nowhere.gone": {"columns": {}},
        }}));
        edition.admin.run(&document);
        assert_eq!(
            edition.admin.notices(),
            [
                "WARNING: $.tables.staff.columns.gone: the column does not exist, and is skipped",
                "WARNING: $.tables.\"nowhere.gone\": the table does not exist, and is skipped",
            ]
        );
        assert_eq!(edition.rules("staff"), "id dept:null mail:token pay later:redact");
        edition.admin.expect(UNREVIEWED, "public.staff|later");
        let mut agent = edition.server.agent();
        agent.expect("SELECT pay FROM public.staff WHERE id = 1; SELECT id FROM secrets", "9100\n1");
        edition.admin.expect("SELECT has_column_privilege('bot', 'staff', 'dept', 'SELECT')", "f");
        edition.is_closed("public.notes");

        let once = edition.admin.run(EXPORT);
        edition.admin.run(&document);
        edition.admin.expect(EXPORT, &once);
        let calls = edition.admin.audit("outcome", "statement LIKE 'agentmask.merge_policy(''sha256:%'");
        assert_eq!(calls, "admin\nadmin");
    });
}

#[test]
fn settings_functions_trust_and_patterns_add_to_what_is_there() {
    let mut edition = Edition::native();
    edition.admin.run(
        r#"CREATE VIEW total AS SELECT sum(pay) FROM staff; SELECT agentmask.allow_table('total', '{*}');
           SELECT agentmask.configure('{"max_rows": 9, "max_joins": 2, "rules": {"cross_join": "warn"}}');
           SELECT agentmask.deny_function('md5(text)'), agentmask.deny_function('now()');
           SELECT agentmask.allow_pattern('public.sec*', '{"id": {"visible": true}}')"#,
    );
    edition.admin.run(&merge(json!({
        "settings": {"max_joins": null, "rules": {"tautology": "refuse"}},
        "functions": {"allow": ["now()"]},
        "trusted_views": ["total", "gone"],
        "patterns": {"PUBLIC.sec**": {"columns": {"body": {"mask": "null"}}}},
    })));
    edition.admin.expect(
        "SELECT e -> 'settings', e -> 'functions' FROM agentmask.export_policy() e",
        r#"{"rules": {"tautology": "refuse", "cross_join": "warn"}, "max_rows": 9}|{"deny": ["pg_catalog.md5(pg_catalog.text)"], "allow": ["pg_catalog.now()"]}"#,
    );
    edition.server.agent().expect("TABLE total; TABLE secrets", "21600\n1|∅");
}

#[test]
fn all_three_calls_refuse_a_bad_document_alike() {
    let mut edition = Edition::native();
    let admin = &mut edition.admin;
    let before = admin.run(EXPORT);
    let staff = |entry: Value| json!({"tables": {"secrets": {}, "staff": entry}});
    let pattern = |name: &str, entry: Value| json!({"tables": {"secrets": {}}, "patterns": {name: entry}});
    for (document, message) in [
        (json!({"tables": []}), "$.tables: expected an object"),
        (json!({"tables": {}, "patterns": 1}), "$.patterns: expected an object"),
        (json!({"tables": {}, "tabels": {}}), "$: unknown key \"tabels\""),
        (json!({"tables": {"a b": {}}}), "$.tables.\"a b\": "),
        (json!({"tables": {"staff": {}, "STAFF": {}}}), "$.tables: table public.staff appears twice"),
        (json!({"tables": {"*.t": {}}, "patterns": {"*.T": {}}}), "$.patterns: pattern *.t appears twice"),
        (json!({"tables": {}, "settings": {"max_rows": "9"}}), "$.settings.max_rows: "),
        (staff(json!({"columns": {"pay": {"mask": "email"}}})), "$.tables.staff.columns.pay: mask \"email\""),
        (staff(json!({"unreviewed": "pay"})), "$.tables.staff.unreviewed: expected a list"),
        (pattern("people", json!({})), "$.patterns.people: pattern \"people\" is not valid"),
        (pattern("*.t", json!({"denied": true})), "$.patterns.\"*.t\": unknown key \"denied\""),
        (
            pattern("*.t", json!({"columns": {"a": {"mask": "x"}}})),
            "$.patterns.\"*.t\".columns.a: mask \"x\"",
        ),
    ] {
        for function in ["import_policy", "diff_policy", "merge_policy"] {
            admin.rejects(&format!("SELECT {}", call(function, document.clone())), message);
        }
    }
    for function in ["diff_policy", "merge_policy"] {
        admin.rejects(&format!("SELECT agentmask.{function}('[]')"), "$: expected an object");
        admin.rejects(&format!("SELECT agentmask.{function}(NULL)"), "must not be NULL");
        admin
            .run(&format!("SELECT agentmask.{function}($doc$\u{feff}{}$doc$)", before.replace('\n', "\r\n")));
    }
    admin.expect(EXPORT, &before);
}

#[test]
fn only_administrators_call_them_and_only_for_what_they_could_grant() {
    let mut edition = Edition::native();
    edition.admin.run("CREATE ROLE ops LOGIN; CREATE ROLE app LOGIN; SELECT agentmask.add_admin('ops')");
    let document = json!({"tables": {"secrets": {}}});
    edition.server.login("ops").refused(&merge(document.clone()), "not_grantable");
    for role in ["app", "bot"] {
        for sql in [
            &merge(document.clone()),
            &format!("SELECT {}", call("diff_policy", document.clone())),
            "SELECT agentmask.protect()",
            "SELECT agentmask.allow_pattern('*.*', '{}')",
            "SELECT agentmask.drop_pattern('*.*')",
            UNREVIEWED,
        ] {
            assert_eq!(edition.server.login(role).fails(sql).code, "42501", "{sql}");
        }
    }
}

#[test]
fn a_partition_keeps_its_parents_rules_for_the_columns_that_are_not_named() {
    in_both_editions(|edition| {
        edition.admin.run(
            "CREATE TABLE t (id int, note text, n int) PARTITION BY LIST (id); CREATE TABLE t1 PARTITION OF t DEFAULT;
             SELECT agentmask.allow_table('t', '{id}'), agentmask.mask_column('t', 'note', 'null')",
        );
        edition.admin.run(&merge(json!({"tables": {"t1": {"columns": {"n": {"visible": true}}}}})));
        assert_eq!(edition.rules("public.t1"), "id note:null n");
    });
}
