//! Runs the `sql` blocks of a doc in order, on a fresh server, and checks the results shown.
//!
//! A block runs as the superuser. Comments at the start of a line say more:
//!
//! - `-- as NAME` logs in as that role for the rest of the block.
//! - `--` and two or more spaces, below a statement, is its result as psql shows it: the column
//!   names, then each row. `…` stands for any text, and NULL is empty.
//! - `-- ERROR: text` below a statement is its error message.

use crate::support::{Server, Session};
use postgres::SimpleQueryMessage;

macro_rules! docs {
    ($($test:ident: $path:literal,)*) => {$(
        #[test]
        fn $test() {
            assert!(run(include_str!(concat!("../", $path))) > 0, "{} shows no result", $path);
        }
    )*};
}

docs! {
    audit: "docs/audit.md",
    clients: "docs/clients.md",
    guardrails: "docs/guardrails.md",
    masks: "docs/masks.md",
    misleading: "docs/misleading.md",
    operations: "docs/operations.md",
    policy: "docs/policy.md",
    rows: "docs/rows.md",
    readme: "README.md",
    upkeep: "docs/upkeep.md",
    writes: "docs/writes.md",
}

/// `scripts/test-clients` follows the same page with a real MCP server.
#[test]
fn getting_started() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    server.tool("createdb", &["shop"]);
    assert!(run_in(&server, "shop", include_str!("../docs/getting-started.md")) > 0);
}

struct Example<'a> {
    line: usize,
    role: &'a str,
    sql: String,
    shown: Vec<&'a str>,
}

fn examples(doc: &str) -> Vec<Example<'_>> {
    let mut examples: Vec<Example> = Vec::new();
    let mut block_role = None;
    let mut sql = String::new();
    for (line, text) in (1..).zip(doc.lines()) {
        let Some(role) = block_role else {
            block_role = (text == "```sql").then_some("postgres");
            continue;
        };
        if text == "```" {
            assert!(sql.is_empty(), "line {line}: the last statement has no semicolon");
            block_role = None;
        } else if let Some(name) = text.strip_prefix("-- as ") {
            block_role = Some(name.trim_end_matches(':'));
        } else if text.starts_with("--  ") || text.starts_with("-- ERROR:") {
            examples.last_mut().expect("a result before any statement").shown.push(&text[2..]);
        } else if !(sql.is_empty() && (text.is_empty() || text.starts_with("--"))) {
            sql = sql + text + "\n";
            let ends = text.split(" -- ").next().unwrap().trim_end().ends_with(';');
            if ends && sql.matches("$$").count().is_multiple_of(2) {
                examples.push(Example { line, role, sql: std::mem::take(&mut sql), shown: Vec::new() });
            }
        }
    }
    examples
}

fn result(session: &mut Session, sql: &str) -> Result<Vec<String>, String> {
    let messages = session.client.simple_query(sql);
    let messages = messages.map_err(|error| crate::support::Failure::from(error).message)?;
    let cells = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::RowDescription(columns) => Some(columns.iter().map(|c| c.name()).collect()),
        SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|i| row.get(i).unwrap_or("")).collect()),
        _ => None,
    });
    Ok(cells.flat_map(|row: Vec<&str>| row.join("|").lines().map(String::from).collect::<Vec<_>>()).collect())
}

fn fits(shown: &str, actual: &str) -> bool {
    let tidy = |line: &str| line.split('|').map(str::trim).collect::<Vec<_>>().join("|");
    let (shown, actual) = (tidy(shown), tidy(actual));
    let parts: Vec<&str> = shown.split('…').collect();
    let [first, middle @ .., last] = parts.as_slice() else { return shown == actual };
    let rest = actual.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    rest.and_then(|rest| middle.iter().try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

/// Returns how many results it checked.
fn run(doc: &str) -> usize {
    run_on(&Server::bare("shared_preload_libraries = 'agentmask'"), doc)
}

pub fn run_on(server: &Server, doc: &str) -> usize {
    run_in(server, "postgres", doc)
}

fn run_in(server: &Server, database: &str, doc: &str) -> usize {
    let mut sessions = std::collections::HashMap::new();
    let examples = examples(doc);
    for Example { line, role, sql, shown } in &examples {
        let session = sessions.entry(role).or_insert_with(|| server.login_to(role, database));
        let actual = match result(session, sql) {
            Ok(_) if shown.is_empty() => continue,
            Ok(lines) => lines,
            Err(message) => vec![format!("ERROR: {message}")],
        };
        assert!(
            shown.len() == actual.len() && shown.iter().zip(&actual).all(|(a, b)| fits(a, b)),
            "line {line}: {sql}shows:\n{}\nbut gives:\n{}",
            shown.join("\n"),
            actual.join("\n")
        );
    }
    examples.iter().filter(|example| !example.shown.is_empty()).count()
}

#[test]
fn a_doc_that_is_wrong_fails() {
    let passes = |block: &str| std::panic::catch_unwind(|| run(&format!("```sql\n{block}\n```"))).is_ok();
    assert!(passes(
        "SELECT 'abc' AS a, NULL AS b;\n--  a | b\n--  a…c |\nSELECT 1 / 0;\n-- ERROR: division…"
    ));
    assert!(!passes("SELECT 1 AS a;\n--  a\n--  2"));
    assert!(!passes("SELECT 1 AS a;\n--  a"));
    assert!(!passes("SELECT 1 / 0;"));
}
