//! `export_policy` and `import_policy`.

use crate::support::{Server, Session, token};
use serde_json::{Value, json};

const EXPORT: &str = "SELECT agentmask.export_policy_text()";

fn import(document: impl ToString) -> String {
    format!("SELECT agentmask.import_policy($doc${}$doc$)", document.to_string())
}

fn staff(columns: Value) -> String {
    import(json!({"format": 1, "tables": {"public.staff": {"columns": columns}}}))
}

fn one_of_everything(admin: &mut Session) {
    admin.run(
        r#"CREATE SCHEMA "Odd.Schema";
           CREATE TABLE "Odd.Schema"."a ""b""" (gone int, "x'; --" text, "é.\" text);
           ALTER TABLE "Odd.Schema"."a ""b""" DROP gone;
           CREATE TABLE events (id int) PARTITION BY LIST (id);
           CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1);
           CREATE VIEW payroll AS SELECT sum(pay) AS total FROM staff;
           CREATE FUNCTION top_pay() RETURNS int LANGUAGE sql RETURN (SELECT max(pay) FROM staff);
           CREATE FUNCTION halve(int) RETURNS int LANGUAGE sql IMMUTABLE RETURN $1 / 2;
           CREATE FUNCTION veto(jsonb) RETURNS text LANGUAGE sql RETURN NULL;
           SELECT agentmask.allow_table('"Odd.Schema"."a ""b"""', ARRAY['x''; --']);
           SELECT agentmask.mask_column('"Odd.Schema"."a ""b"""', 'é.\');
           SELECT agentmask.mask_column('staff', 'mail', 'token', '{"prefix": "EMA"}');
           SELECT agentmask.mask_column('staff', 'pay', 'function', '{"function": "halve"}');
           SELECT agentmask.allow_table('events'), agentmask.deny_table('events_1');
           SELECT agentmask.trust('payroll'), agentmask.allow_table('payroll', '{total}');
           SELECT agentmask.trust('top_pay'), agentmask.deny_function('md5(text)');
           SELECT agentmask.allow_function('count("any")'), agentmask.allow_function('count()');
           SELECT agentmask.configure('{"max_rows": 9, "custom_rules": ["veto"]}')"#,
    );
}

#[test]
fn the_text_has_one_rule_a_line_in_a_fixed_order() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    one_of_everything(&mut admin);
    let expected = r#"{
  "format": 1,
  "functions": {
    "allow": [
      "pg_catalog.count()",
      "pg_catalog.count(pg_catalog.\"any\")"
    ],
    "deny": [
      "pg_catalog.md5(pg_catalog.text)"
    ],
    "trust": [
      "public.top_pay()"
    ]
  },
  "settings": {
    "custom_rules": [
      "public.veto(pg_catalog.jsonb)"
    ],
    "max_rows": 9
  },
  "tables": {
    "\"Odd.Schema\".\"a \"\"b\"\"\"": {
      "columns": {
        "x'; --": {"visible": true},
        "é.\\": {"mask": "auto"}
      }
    },
    "public.events": {
      "columns": {}
    },
    "public.events_1": {
      "denied": true
    },
    "public.payroll": {
      "columns": {
        "total": {"visible": true}
      }
    },
    "public.staff": {
      "columns": {
        "dept": {"visible": true},
        "id": {"visible": true},
        "mail": {"mask": "token", "options": {"prefix": "EMA"}},
        "pay": {"mask": "function", "options": {"function": "public.halve(integer)"}}
      }
    }
  },
  "trusted_views": [
    "public.payroll"
  ]
}"#;
    admin.expect(EXPORT, expected);
    admin.expect(&format!("SET quote_all_identifiers = on; SET search_path = ''; {EXPORT}"), expected);
    admin.expect("SELECT agentmask.export_policy() = agentmask.export_policy_text()::jsonb", "t");
}

#[test]
fn an_export_imports_as_the_same_policy() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    one_of_everything(&mut admin);
    let text = admin.run(EXPORT);
    admin.run("SELECT agentmask.create_policy('copy')");
    for _ in 0..2 {
        admin.run("SELECT agentmask.import_policy(agentmask.export_policy()::text, 'copy')");
        admin.expect("SELECT agentmask.export_policy_text('copy')", &text);
    }
    admin.run(&import(json!({"format": 1, "tables": {}})));
    assert!(admin.notices().concat().contains("back at their defaults: custom_rules, max_rows"));
    admin.expect("SELECT count(*) FROM agentmask.column_grant", "0");
    admin.expect("SELECT agentmask.export_policy_text('copy')", &text);

    admin.run(&import(format!("\u{feff}\r\n{}\r\n\r\n", text.replace('\n', "\r\n"))));
    admin.expect(EXPORT, &text);
    let mut agent = server.agent();
    agent.expect(
        "SELECT mail, pay FROM staff WHERE id = 1",
        &format!("{}|4550", token("EMA", "ann@corp.test")),
    );
    agent.expect("SELECT total FROM payroll", "21600");
}

#[test]
fn import_replaces_rules_and_grants_for_open_sessions() {
    let server = Server::with_staff();
    let (mut admin, mut agent) = (server.admin(), server.agent());
    agent.expect("SELECT dept FROM staff WHERE id = 3", "2");
    admin.run(&import(json!({"format": 1, "tables": {"secrets": {"columns": {
        "id": {"visible": true, "mask": null, "options": {}, "category": "key", "reason": "a key"},
        "body": {"visible": false},
    }}}})));
    admin.expect("SELECT has_any_column_privilege('bot', 'staff', 'SELECT')", "f");
    assert_eq!(agent.fails("SELECT dept FROM staff").code, "42501");
    agent.expect("SELECT * FROM secrets", &format!("1|{}", token("TOK", "launch code")));
}

#[test]
fn a_bad_document_names_the_place_and_changes_nothing() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let state = format!("{EXPORT}; SELECT version FROM agentmask.policy; TABLE agentmask.column_grant");
    let before = admin.run(&state);
    let with = |key: &str, value: Value| import(json!({"format": 1, "tables": {}, key: value}));
    let pay = r#"$.tables."public.staff".columns.pay: "#;
    for (sql, message) in [
        (import(" \n"), "the document is empty".into()),
        ("SELECT agentmask.import_policy(NULL)".into(), "must not be NULL".into()),
        (import("{\n\"format\": 1,\n}"), "not valid JSON at line 3".into()),
        (import(r#"{"format": "\u0000"}"#), "not valid JSON".into()),
        (import("[]"), "$: expected an object, found array".into()),
        (import(r#"{"tables": {}}"#), "$.format: expected 1, found nothing".into()),
        (import(r#"{"format": 2, "new": 1}"#), "$.format: expected 1, found 2".into()),
        (import(r#"{"format": 1}"#), "$.tables: the key is missing".into()),
        (import(r#"{"tables": {"a": {}, "\u0061": {}}}"#), "$.tables.a: the key appears twice".into()),
        (import("[".repeat(18) + &"]".repeat(18)), "more than 16 levels".into()),
        (import("[".repeat(1_000_000)), "more than 16 levels".into()),
        ("SELECT agentmask.import_policy(repeat(' ', 33554433))".into(), "larger than 32 MB".into()),
        (with("agents", json!([])), r#"$: unknown key "agents""#.into()),
        (with("tables", json!(null)), "$.tables: expected an object, found null".into()),
        (with("tables", json!({"nope": {}})), r#"$.tables.nope: table "nope" does not exist"#.into()),
        (with("tables", json!({"staff; DROP TABLE staff": {}})), r#"$.tables."staff; DROP"#.into()),
        (with("tables", json!({"": {}})), r#"$.tables."": "#.into()),
        (with("tables", json!({"agentmask.token_key": {}})), "belongs to agentmask".into()),
        (with("tables", json!({"pg_authid": {}})), "is a system catalog".into()),
        (with("tables", json!({"staff": {}, "public.staff": {}})), "appears twice".into()),
        (with("tables", json!({"staff": {"colums": {}}})), r#"$.tables.staff: unknown key "colums""#.into()),
        (with("tables", json!({"staff": {"denied": true, "columns": {}}})), "stand alone".into()),
        (with("settings", json!({"max_rows": 0})), "$.settings.max_rows: setting".into()),
        (with("trusted_views", json!(["staff"])), "$.trusted_views: public.staff is not a view".into()),
        (with("trusted_views", json!("v")), "$.trusted_views: expected a list".into()),
        (with("functions", json!({"permit": []})), r#"$.functions: unknown key "permit""#.into()),
        (with("functions", json!({"allow": ["lower"]})), r#"$.functions.allow: function "lower" is"#.into()),
        (with("functions", json!({"allow": ["lower(("]})), "$.functions.allow: ".into()),
        (with("functions", json!({"allow": ["agentmask.rotate_key()"]})), "belongs to agentmask".into()),
        (with("functions", json!({"allow": ["now"], "deny": ["now()"]})), "denied, and also allowed".into()),
        (staff(json!({"Pay": {"visible": true}})), r#"columns.Pay: column "Pay""#.into()),
        (staff(json!({"pay": true})), format!("{pay}expected an object, found boolean")),
        (staff(json!({"pay": {"visible": "true"}})), format!("{pay}\"visible\" must be true or false")),
        (staff(json!({"pay": {"visible": true, "mask": "null"}})), format!("{pay}a visible column cannot")),
        (staff(json!({"pay": {"mask": "email"}})), format!("{pay}mask \"email\" does not fit")),
        (staff(json!({"pay": {"mask": "bucket"}})), format!("{pay}option \"width\"")),
    ] {
        admin.rejects(&sql, &message);
    }
    admin.rejects("SELECT agentmask.import_policy('{}', 'nope')", r#"policy "nope" does not exist"#);
    admin.expect(&state, &before);
}

#[test]
fn one_imports_only_what_one_could_grant() {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE ROLE ops LOGIN; CREATE ROLE app LOGIN; SELECT agentmask.add_admin('ops');
         CREATE VIEW everything AS TABLE secrets; CREATE FUNCTION peek() RETURNS int RETURN 1;
         GRANT SELECT ON staff TO ops WITH GRANT OPTION",
    );
    let mut ops = server.login("ops");
    ops.run(&staff(json!({"pay": {"visible": true}})));
    for (key, value) in [
        ("tables", json!({"secrets": {}})),
        ("trusted_views", json!(["everything"])),
        ("functions", json!({"trust": ["peek"]})),
    ] {
        let failure = ops.refused(&import(json!({"format": 1, "tables": {}, key: value})), "not_grantable");
        assert!(failure.message.starts_with(&format!("$.{key}")), "{failure:?}");
    }
    ops.refused("SELECT agentmask.import_allowlist('tables: {secrets: {}}')", "not_grantable");
    for role in ["app", "bot"] {
        for sql in [EXPORT, &staff(json!({})), "SELECT agentmask.import_allowlist('tables: {}')"] {
            assert_eq!(server.login(role).fails(sql).code, "42501");
        }
    }
    server.agent().expect("SELECT pay FROM staff ORDER BY 1 LIMIT 1", "5200");
}

#[test]
fn imports_and_exports_are_audited() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let document = r#"{"format": 1, "tables": {}}"#;
    admin.run(&import(document));
    let hash = admin.run(&format!("SELECT encode(sha256('{document}'), 'hex')"));
    let calls = admin.audit("outcome, statement", "statement LIKE '%import_policy%'");
    assert_eq!(calls, format!("admin|agentmask.import_policy('sha256:{hash}')"));
    admin.run(&format!("BEGIN; {EXPORT}; ROLLBACK"));
    assert_eq!(admin.audit("outcome, policy", "statement = 'agentmask.export_policy()'"), "admin|default");
}
