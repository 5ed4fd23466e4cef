//! `import_allowlist`.

use crate::support::{Server, Session, token};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const VISIBLE: &str =
    "SELECT table_name, string_agg(column_name, ',' ORDER BY position) FILTER (WHERE visible)
                       FROM agentmask.rules GROUP BY 1 ORDER BY table_name::text COLLATE \"C\"";
const FUNCTIONS: &str =
    "SELECT string_agg(DISTINCT split_part(signature, '(', 1), ' ') FROM agentmask.function_rule";

const PLAIN: &str = "\
tables:
  staff:
    columns:
      id: {type: integer, placeholder: 0}
      pay: {type: integer, placeholder: 0}
  secrets:
    columns: {}
allowed_functions: [COUNT, SUM]
";

fn import(yaml: &str) -> String {
    format!("SELECT agentmask.import_allowlist($doc${yaml}$doc$)")
}

#[track_caller]
fn shows(admin: &mut Session, yaml: &str, visible: &str) {
    admin.run(&import(yaml));
    assert_eq!(admin.run(VISIBLE), visible, "{yaml}");
}

#[test]
fn listed_columns_are_visible_and_listed_functions_callable() {
    let server = Server::with_staff();
    let (mut admin, mut agent) = (server.admin(), server.agent());
    admin.run(&import(PLAIN));
    agent.expect("SELECT * FROM staff WHERE id = 1", &format!("1|0|{}|9100", token("TOK", "ann@corp.test")));
    agent.expect("SELECT count(*), count(pay), sum(pay) FROM staff", "4|3|21600");
    assert_eq!(agent.fails("SELECT max(pay) FROM staff").code, "42501");
    admin.run(&import("tables: {staff: {columns: {pay: {}}}}"));
    agent.expect("SELECT max(pay) FROM staff", "9100");
    assert_eq!(agent.fails("SELECT id FROM secrets").code, "42501");
}

#[test]
fn every_spelling_gives_the_same_policy() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    for yaml in [
        PLAIN.into(),
        format!("\u{feff}{}", PLAIN.replace('\n', "\r\n")),
        PLAIN.replace('\n', "\r"),
        PLAIN.replace('\n', " \t\n\n \t\n"),
        PLAIN.replace('\n', " # it's: {not [this\n# nor: \"this\n"),
        PLAIN.replace("  ", "    "),
        PLAIN.replace(": ", " :\t"),
        format!("%YAML 1.1\n--- # start\n{PLAIN}...\n"),
        format!("  {}", PLAIN.replace('\n', "\n  ")),
        PLAIN.replace("staff", "Public.STAFF").replace("pay", "Pay").replace("SUM", "sum"),
        PLAIN.replace("staff", "'staff'").replace("pay", r#""p\x61\u0079""#).replace("SUM", "\"SUM\""),
        PLAIN.replace(" [COUNT, SUM]", "\n- COUNT # why\n- 'SUM'"),
        PLAIN.replace(" [COUNT, SUM]", "\n  [COUNT,\n  # why\n  SUM,\n  ]"),
        PLAIN.replace("columns: {}", "columns:"),
        PLAIN.replace("\n    columns: {}", " ~"),
        PLAIN.replace("{type: integer, placeholder: 0}", ""),
        PLAIN.replace(
            "{type: integer, placeholder: 0}",
            "\n        type: int[]\n        placeholder: it's, {",
        ),
        PLAIN.replace("{type: integer, placeholder: 0}", "\n        placeholder: |\n          mail: {}"),
        PLAIN.replace("id: {", "id: &int {").replace("pay: {type: integer, placeholder: 0}", "pay: *int"),
        PLAIN.replace(": 0}", ": '''); DROP TABLE staff; -- }, mail: {'}"),
        r#"{"tables":{"staff":{"columns":{"id":{"placeholder":0},"pay":null}},"secrets":{}},
            "allowed_functions":["COUNT","SUM"]}"#
            .into(),
    ] {
        admin.run(&import("tables: {}"));
        shows(&mut admin, &yaml, "secrets|∅\nstaff|id,pay");
        admin.expect(FUNCTIONS, "pg_catalog.count pg_catalog.sum");
    }
}

/// The shapes that `sanitized-db-mcp generate-allowlist` writes, some of which are not YAML.
#[test]
fn a_generated_scaffold_works_before_and_after_uncommenting() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        r#"CREATE SCHEMA crm; CREATE TABLE crm."Leads" ("First Name" text, "a#b:c" bytea, doc jsonb, at time, mail text);
           CREATE TABLE visits (day date, ip inet) PARTITION BY RANGE (day);
           CREATE TABLE visits_old PARTITION OF visits DEFAULT; INSERT INTO visits VALUES ('2020-01-01')"#,
    );
    let scaffold = r"tables:
  crm.Leads:
    columns: {}
    #   First Name: {type: text, placeholder: '[REDACTED]'}
    #   a#b:c: {type: bytea, placeholder: '\x00'::bytea}
    #   doc: {type: jsonb, placeholder: 'null'::jsonb}  # PII
    #   at: {type: time with time zone, placeholder: '00:00:00'}
  visits:
    columns: {}
    #   day: {type: date, placeholder: '1900-01-01'}
  visits_old:
    columns: {}
";
    shows(&mut admin, scaffold, "crm.\"Leads\"|∅\nvisits|∅");
    for edited in [scaffold.replace("#   ", "  "), scaffold.replace("#   ", "   ").replace(" {}", "")] {
        shows(&mut admin, &edited, "crm.\"Leads\"|First Name,a#b:c,doc,at\nvisits|day");
    }
    server.agent().expect("SELECT day FROM visits", "2020-01-01");
}

#[test]
fn the_closest_name_wins_and_a_tie_is_refused() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        r#"CREATE SCHEMA a; CREATE SCHEMA b; CREATE TABLE t (ab int, "AB" int, "Été" int); CREATE TABLE "T" ();
           CREATE TABLE a.t (); CREATE TABLE a.u (x int); CREATE TABLE a.w (); CREATE TABLE b.w ()"#,
    );
    shows(&mut admin, "tables: {t: {columns: {AB, éTÉ}}, U}", "a.u|∅\nt|AB,Été");
    admin.rejects(&import("tables: {t: {columns: {Ab}}}"), "more than one column");
    admin.rejects(&import("tables: {w}"), "more than one table");
    admin.rejects(&import("tables:\n  u:\n  A.U:"), "line 3: $.tables.\"A.U\": the table appears twice");
}

#[test]
fn a_listed_name_opens_nothing_dangerous() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE FUNCTION public.abs(text) RETURNS text RETURN $1; CREATE FUNCTION twice(int) RETURNS int RETURN $1 * 2;
         CREATE FUNCTION as_owner() RETURNS int SECURITY DEFINER RETURN 1;
         CREATE FUNCTION nap(float8) RETURNS void IMMUTABLE LANGUAGE internal AS 'pg_sleep'",
    );
    let risky = [
        "PG_SLEEP",
        "pg_read_file",
        "lo_import",
        "query_to_xml",
        "table_to_xml",
        "set_config",
        "as_owner",
        "nap",
    ];
    let list = risky.join(", ");
    admin.run(&import(&format!(
        "tables:\nallowed_functions: [{list}, nope, twice, ABS, TRIM, COALESCE, CAST]"
    )));
    admin.expect(FUNCTIONS, "pg_catalog.abs pg_catalog.btrim pg_catalog.ltrim pg_catalog.rtrim public.twice");
    let warning = |name, text| format!("WARNING: line 2: function \"{name}\" {text}");
    let mut expected =
        risky.map(|name| warning(name, "can do more than compute a value, and is left out")).to_vec();
    expected.push(warning("nope", "does not exist, and is left out"));
    expected.push(warning("twice", "is not built in; agents may now call it"));
    assert_eq!(admin.notices(), expected);
    let mut agent = server.agent();
    agent.expect("SELECT twice(abs(-2)), trim(' a '), coalesce(NULL, CAST(1 AS text))", "4|a|1");
    assert_eq!(agent.fails("SELECT pg_sleep(0)").code, "42501");
}

#[test]
fn a_bad_file_names_the_line_and_changes_nothing() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let pay = "pay: {type: integer, placeholder: 0}";
    for (yaml, message) in [
        (String::new(), "the document is empty"),
        ("# nothing".into(), "has no key \"tables\""),
        ("hello".into(), "line 1: $: expected a mapping"),
        (PLAIN.replace("staff", "stuff"), "line 2: $.tables.stuff: the table does not exist"),
        (PLAIN.replace("staff", "agentmask.token_key"), "the table does not exist"),
        (PLAIN.replace("pay", "wage"), "line 5: $.tables.staff.columns.wage: the column does not exist"),
        (PLAIN.replace("pay", "id"), "line 5: $.tables.staff.columns.id: the key appears twice"),
        (PLAIN.replace("secrets", "staff"), "the key appears twice"),
        (PLAIN.replace(pay, "pay: false"), "line 5: $.tables.staff.columns.pay: expected a mapping"),
        (PLAIN.replace(pay, "pay: {hidden: true}"), "line 5: $.tables.staff.columns.pay.hidden: unknown key"),
        (PLAIN.replace("  pay", "pay"), "line 5: $.tables.staff.pay: unknown key"),
        (PLAIN.replace(" pay", "pay"), "line 5: the indentation"),
        (PLAIN.replace("pay", " pay"), "line 5: the indentation"),
        (PLAIN.replace("      pay", "\tpay"), "line 5: the line is indented with a tab"),
        (PLAIN.replace(pay, "pay"), "line 5: expected \"name:\""),
        (PLAIN.replace(pay, "pay: {type: 'int}"), "line 5: a quoted text must end"),
        (PLAIN.replace(pay, "pay: {type: int]"), "line 5: unexpected \"]\""),
        (PLAIN.replace(pay, "pay: {} {}"), "line 5: unexpected \"{\""),
        (PLAIN.replace("SUM]", "SUM"), "line 8: a bracket that opens here is never closed"),
        (PLAIN.replace("[COUNT, SUM]", "COUNT"), "line 8: $.allowed_functions: expected a list"),
        (PLAIN.replace("[COUNT, SUM]", "{COUNT: no}"), "expected a list of function names"),
        (PLAIN.replace("allowed_functions", "functions"), "line 8: $.functions: unknown key"),
        (
            PLAIN.replace("columns: {}", "columns: [id]"),
            "line 7: $.tables.secrets.columns[*]: expected a mapping",
        ),
        (
            PLAIN.replace("columns: {}", "columns: *all"),
            "line 7: $.tables.secrets.columns: expected a mapping",
        ),
        (format!("{PLAIN}---\n{PLAIN}"), "line 9: a second document"),
        (format!("tables: {}", "[".repeat(100_000)), "more than 16 levels"),
        (PLAIN.replace("staff", &"k".repeat(501)), "line 2: the keys that lead here are longer"),
        (PLAIN.replace("type", &"k".repeat(501)), "line 4: the keys that lead here are longer"),
        ("- ".repeat(100_000), "more than 16 levels"),
        (format!("tables: {}", "[".repeat(300_000)), "longer than 256 kB"),
        (PLAIN.replace("SUM", &"SUM, ".repeat(1000)), "more than 1000 functions"),
    ] {
        admin.rejects(&import(&yaml), message);
    }
    admin.rejects("SELECT agentmask.import_allowlist(repeat(' ', 16777217))", "larger than 16 MB");
    admin.expect(VISIBLE, "staff|id,dept");
}

#[test]
fn a_damaged_file_is_refused_clearly_or_shows_no_more() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let mut random = StdRng::seed_from_u64(6);
    let marks: Vec<char> = "{}[],:#'\"-&*|\\ \n\t".chars().collect();
    let mut accepted = 0;
    for _ in 0..400 {
        let mut yaml = PLAIN.replace("  secrets", "      # mail: {type: text}\n  secrets");
        for _ in 0..random.random_range(1..4) {
            yaml.insert(random.random_range(0..yaml.len()), marks[random.random_range(0..marks.len())]);
        }
        match admin.attempt(&import(&yaml)) {
            Ok(_) => {
                accepted += 1;
                let more = admin.run(
                    "SELECT column_name FROM agentmask.rules WHERE visible EXCEPT VALUES ('id'), ('pay')",
                );
                assert_eq!(more, "", "{yaml}");
            }
            Err(failure) => assert_eq!(failure.detail, "rule: bad_argument", "{yaml}\n{failure:?}"),
        }
    }
    assert!((1..400).contains(&accepted));
}
