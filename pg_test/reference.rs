//! Holds `docs/reference.md` to the catalogs of both editions.

use crate::portable::{host, script};
use crate::support::{Server, Session};
use std::collections::{BTreeMap, BTreeSet};

const PAGE: &str = include_str!("../docs/reference.md");

/// Each query gives a row for each object: its name, the cells that describe it, and whether the edition
/// has it. The library's settings are in `pg_settings`, and the portable edition can only read one.
const SECTIONS: [(&str, &str); 4] = [
    (
        "Functions",
        r"SELECT proname::text,
                 replace(format('`%s(%s)` | `%s`', proname,
                                regexp_replace(pg_get_function_arguments(oid), '::[^,]+', '', 'g'),
                                pg_get_function_result(oid)), 'timestamp with time zone', 'timestamptz'),
                 CASE WHEN pg_get_functiondef(oid) ~ '_unsupported|_refuse_writes' THEN 'refuses' ELSE 'yes' END
          FROM pg_proc WHERE pronamespace = 'agentmask'::regnamespace AND proname !~ '^_'",
    ),
    (
        "Views",
        "SELECT relname::text, format('`%s` | `%s`', relname, string_agg(attname, ', ' ORDER BY attnum)), 'yes'
         FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
         WHERE relnamespace = 'agentmask'::regnamespace AND relkind = 'v' AND relname !~ '^_' GROUP BY relname",
    ),
    ("Policy settings", "SELECT name, format('`%s`', name), 'yes' FROM agentmask._setting_kinds"),
    (
        "Server settings",
        r"SELECT name, format('`%s`', name), 'yes' FROM (
              SELECT name FROM pg_settings WHERE name LIKE 'agentmask.%'
              UNION
              SELECT 'agentmask.identity' WHERE current_setting('agentmask.identity', true) IS NOT NULL
              UNION
              SELECT (regexp_matches(prosrc, 'current_setting\(''(agentmask\.[a-z]\w*)''', 'g'))[1]
              FROM pg_proc WHERE pronamespace = 'agentmask'::regnamespace) settings",
    ),
];

/// A call that shows whether an edition refuses an object, where its definition does not say.
fn probe(section: &str, name: &str) -> Option<String> {
    let call = match (section, name) {
        ("Policy settings", _) => format!("_require_support('setting', '{name}')"),
        ("Functions", "configure") => r#"configure('{"max_rows": 1}')"#.into(),
        ("Functions", "allow_function" | "deny_function") => format!("{name}('md5(text)')"),
        ("Functions", "trust") => "trust('public.a_view')".into(),
        _ => return None,
    };
    Some(format!("SELECT agentmask.{call}"))
}

/// The rows that a section must have, without their last cell, which is prose.
fn rows_in_catalogs(editions: &mut [Session; 2], section: &str, query: &str) -> BTreeSet<String> {
    let mut objects: BTreeMap<String, [String; 2]> = BTreeMap::new();
    for (edition, session) in editions.iter_mut().enumerate() {
        for row in session.client.query(query, &[]).unwrap() {
            let mut support: String = row.get(2);
            if let Some(call) = probe(section, row.get(0))
                && let Err(failure) = session.attempt(&call)
            {
                assert_eq!(failure.detail, "rule: unsupported", "{call}: {failure:?}");
                support = "refuses".into();
            }
            objects.entry(row.get(1)).or_insert_with(|| ["no".into(), "no".into()])[edition] = support;
        }
    }
    objects.iter().map(|(cells, [native, portable])| format!("| {cells} | {native} | {portable} |")).collect()
}

/// What must change in the page.
fn corrections(page: &str, section: &str, expected: &BTreeSet<String>) -> Vec<String> {
    let heading = format!("## {section}");
    let lines = page.lines().skip_while(|line| *line != heading).skip(1);
    let mut missing = expected.clone();
    let mut corrections = Vec::new();
    for row in lines.take_while(|line| !line.starts_with("## ")).filter(|line| line.starts_with("| `")) {
        let (checked, _prose) = row.rsplit_once(" | ").unwrap_or_default();
        if !missing.remove(&format!("{checked} |")) {
            corrections.push(format!("Under \"{section}\", remove this row:\n{row}"));
        }
    }
    for row in missing {
        corrections.push(format!("Under \"{section}\", add this row:\n{row} What it is for |"));
    }
    corrections
}

#[test]
fn the_index_lists_what_each_edition_has_and_nothing_else() {
    let (native, portable) = (Server::start(), host());
    portable.psql("owner", "postgres", &script("agentmask-portable.sql"));
    let mut editions = [native.admin(), portable.login("owner")];
    for session in &mut editions {
        session.run("CREATE VIEW a_view AS SELECT 1 AS one");
    }
    let mut needed = Vec::new();
    for (section, query) in SECTIONS {
        needed.extend(corrections(PAGE, section, &rows_in_catalogs(&mut editions, section, query)));
    }
    assert!(needed.is_empty(), "docs/reference.md differs from the catalogs.\n\n{}\n", needed.join("\n\n"));
}

#[test]
fn a_missing_stale_or_repeated_row_is_named() {
    let expected = BTreeSet::from(["| `a` | yes | no |".to_owned()]);
    let check = |rows: &str| corrections(&format!("## Views\n{rows}\n## Other\n| `b` |"), "Views", &expected);
    let (right, stale) = ("| `a` | yes | no | Prose |", "| `a` | yes | yes | Prose |");
    let add = "Under \"Views\", add this row:\n| `a` | yes | no | What it is for |";
    let remove = |row: &str| format!("Under \"Views\", remove this row:\n{row}");
    assert_eq!(check(right), [""; 0]);
    assert_eq!(check(""), [add]);
    assert_eq!(check(stale), [&remove(stale), add]);
    assert_eq!(check(&format!("{right}\n{right}")), [remove(right)]);
}
