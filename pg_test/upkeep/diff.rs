//! `diff_policy`.

use super::{EXPORT, Edition, call, in_both_editions};
use serde_json::{Value, json};

fn diff(columns: &str, document: Value) -> String {
    format!("SELECT {columns} FROM {}", call("diff_policy", document))
}

#[test]
fn each_difference_is_a_row_and_nothing_changes() {
    in_both_editions(|edition| {
        let admin = &mut edition.admin;
        let state = format!("{EXPORT}; SELECT version FROM agentmask.policy; TABLE agentmask.column_grant");
        let before = admin.run(&state);
        admin.expect("SELECT * FROM agentmask.diff_policy(agentmask.export_policy_text())", "");
        let document = json!({"tables": {
            "STAFF": {"columns": {"id": {"visible": true, "reason": "a key"}, "mail": {}, "pay": {"visible": true}, "gone": {}}},
            "secrets": {"columns": {"body": {"mask": "null"}}},
            "gone": {},
        }});
        admin.notices();
        admin.expect(
            &format!("BEGIN READ ONLY; {}; COMMIT", diff("*", document)),
            r#"$.tables."public.secrets"|public.secrets|∅|added|∅|"allowed"|t
$.tables."public.secrets".columns.body|public.secrets|body|added|∅|{"mask": "null"}|f
$.tables."public.staff".columns.dept|public.staff|dept|removed|{"visible": true}|∅|f
$.tables."public.staff".columns.pay|public.staff|pay|added|∅|{"visible": true}|t"#,
        );
        assert_eq!(admin.notices().iter().filter(|notice| notice.contains("gone: the")).count(), 2);
        admin.expect(&state, &before);
    });
}

#[test]
fn a_mask_shows_more_unless_it_follows_from_the_live_one() {
    let mut edition = Edition::native();
    let admin = &mut edition.admin;
    admin.run("CREATE TABLE t (s text, n int, d date, j jsonb)");
    let mask = |name: &str, options: Value| json!({"mask": name, "options": options});
    let (visible, auto) = (json!({"visible": true}), json!({}));
    let plain = |name: &str| json!({"mask": name});
    let width = |width: u32| mask("bucket", json!({"width": width}));
    let unit = |unit: &str| mask("bucket", json!({"unit": unit}));
    let paths = |keep: Value, token: Value| mask("json", json!({"keep": keep, "token": token}));
    // Each pair is a rule and one that shows more. The last says whether that also holds the other way round.
    for (column, less, more, both_ways) in [
        ("s", plain("token"), visible.clone(), false),
        ("s", plain("redact"), auto.clone(), false),
        ("s", plain("null"), plain("partial"), false),
        ("s", auto.clone(), plain("email"), false),
        ("s", plain("token"), mask("token", json!({"searchable": true})), false),
        ("s", plain("token"), mask("token", json!({"prefix": "EMA"})), true),
        ("s", mask("partial", json!({"last": 2})), mask("partial", json!({"last": 4})), true),
        ("s", mask("partial", json!({"last": 2})), mask("partial", json!({"first": 2})), true),
        ("s", plain("partial"), mask("partial", json!({"first": 2})), false),
        ("n", auto.clone(), mask("redact", json!({"keep_null": true})), false),
        ("n", auto.clone(), plain("token"), false),
        ("n", width(1000), width(100), false),
        ("n", width(150), width(100), true),
        ("d", unit("year"), unit("month"), false),
        ("d", unit("month"), unit("week"), true),
        ("j", paths(json!(["a"]), json!([])), paths(json!(["a", "b"]), json!([])), false),
        ("j", paths(json!([]), json!(["a"])), paths(json!(["a"]), json!([])), false),
        ("j", paths(json!(["a"]), json!(["a.b"])), paths(json!(["a"]), json!([])), true),
    ] {
        for (live, proposed, expected) in [(&less, &more, true), (&more, &less, both_ways)] {
            let document = |rule: &Value| json!({"tables": {"t": {"columns": {column: rule}}}});
            admin.run(&format!("SELECT {}", call("import_policy", document(live))));
            admin.expect(&diff("shows_more", document(proposed)), if expected { "t" } else { "f" });
        }
    }
}

#[test]
fn settings_trust_functions_and_lifted_denials_are_judged() {
    let mut edition = Edition::native();
    edition.admin.run(
        r#"CREATE VIEW v AS TABLE staff; CREATE VIEW w AS TABLE staff; CREATE TABLE child () INHERITS (staff);
           CREATE TABLE kept (id int);
           SELECT agentmask.deny_table(t) FROM unnest('{v,child,secrets,kept}'::regclass[]) t;
           SELECT agentmask.deny_function('md5(text)'), agentmask.allow_function('now()');
           SELECT agentmask.configure('{"max_rows": 10, "max_joins": 3, "misleading": "refuse", "timeout_ms": 900}')"#,
    );
    let document = json!({
        "settings": {"max_rows": 5, "max_searches_per_hour": 101, "catalog": false},
        "tables": {"staff": {"columns": {"id": {"visible": true}, "dept": {"visible": true}}}},
        "patterns": {"public.sec*": {}},
        "trusted_views": ["w"],
        "functions": {"allow": ["pg_sleep(float8)"], "deny": ["now()"]},
    });
    edition.admin.expect(
        &diff("path, shows_more", document),
        r#"$.functions.allow."pg_catalog.now()"|f
$.functions.allow."pg_catalog.pg_sleep(double precision)"|t
$.functions.deny."pg_catalog.md5(pg_catalog.text)"|t
$.functions.deny."pg_catalog.now()"|f
$.patterns."public.sec*"|t
$.settings.catalog|f
$.settings.max_joins|t
$.settings.max_rows|f
$.settings.max_searches_per_hour|t
$.settings.misleading|t
$.settings.timeout_ms|f
$.tables."public.child"|t
$.tables."public.kept"|f
$.tables."public.secrets"|t
$.tables."public.v"|t
$.trusted_views."public.w"|t"#,
    );
}

#[test]
fn what_a_change_uncovers_elsewhere_shows_more() {
    let mut edition = Edition::native();
    let admin = &mut edition.admin;
    admin.run(
        "CREATE TABLE a (n int); CREATE TABLE b (n int); CREATE TABLE ab () INHERITS (a, b); CREATE VIEW v AS TABLE a;
         CREATE TABLE p (n int); CREATE TABLE c () INHERITS (p); CREATE MATERIALIZED VIEW m AS TABLE secrets",
    );
    let n = |rule: Value| json!({"columns": {"n": rule}});
    let (redact, denied) = (n(json!({"mask": "redact"})), json!({"denied": true}));
    let tables = |entries: Value| json!({"tables": entries});
    let patterns = |entries: Value| json!({"patterns": entries});
    for (live, proposed, wider) in [
        (tables(json!({"a": {}, "b": denied})), tables(json!({"a": {}})), r#"$.tables."public.b""#),
        (tables(json!({"v": redact})), tables(json!({"v": {}})), r#"$.tables."public.v".columns.n"#),
        (tables(json!({"p": redact})), tables(json!({"p": {}})), ""),
        (
            tables(json!({"p": {"filter": "n = 1"}, "c": {}})),
            tables(json!({"p": denied, "c": {}})),
            r#"$.tables."public.p".filter"#,
        ),
        (
            tables(json!({"secrets": denied, "public.m*": {}})),
            tables(json!({"public.m*": {}})),
            r#"$.tables."public.secrets""#,
        ),
        (
            patterns(json!({"t_*.x": {}, "*_1.*": {}})),
            patterns(json!({"*_1.*": {}})),
            r#"$.patterns."t_*.x""#,
        ),
        (
            patterns(json!({"t_*.x": {}, "u*.*": {}, "*.y*": {}})),
            patterns(json!({"u*.*": {}, "*.y*": {}})),
            "",
        ),
        (
            patterns(json!({"public.p": n(json!({"mask": "email"}))})),
            patterns(json!({"public.p": n(json!({"mask": "token"}))})),
            r#"$.patterns."public.p".columns.n"#,
        ),
    ] {
        admin.run(&format!("SELECT {}", call("import_policy", live)));
        admin.expect(&format!("{} WHERE shows_more", diff("path", proposed)), wider);
    }
}

#[test]
fn a_pattern_that_would_reach_further_under_its_new_author_is_reported() {
    let mut edition = Edition::native();
    edition.admin.run("CREATE ROLE junior LOGIN; SELECT agentmask.add_admin('junior')");
    let mut junior = edition.server.login("junior");
    junior
        .run("SELECT agentmask.allow_pattern('public.sec*', '{}'), agentmask.allow_pattern('none.*', '{}')");
    let admin = &mut edition.admin;
    let unchanged =
        "SELECT path, live, proposed, shows_more FROM agentmask.diff_policy(agentmask.export_policy_text())";
    admin.expect(unchanged, r#"$.patterns."public.sec*".author|"junior"|"postgres"|t"#);
    admin.run(&format!("SELECT {}", call("merge_policy", json!({"patterns": {"public.sec*": {}}}))));
    assert!(admin.notices().iter().any(|notice| notice.contains("1 more table(s), such as public.secrets")));
    admin.expect(unchanged, "");
}
