//! A temporary table gives what its query gives, and a use that is misleading on the query is so on the table.

use super::case::Case;
use super::twin::sorted;
use super::{Setup, seeds};
use crate::support::{Failure, Session};

const CASES: u64 = 2;
const QUERIES: usize = 100;

/// Fills `kept`, and returns the names of its columns. `None` if the query fails, or no table can hold its types.
fn keep(agent: &mut Session, query: &str) -> Option<Vec<String>> {
    agent.run("DROP TABLE IF EXISTS kept");
    let count = agent.client.prepare(query).ok()?.columns().len();
    let columns: Vec<String> = (0..count).map(|number| format!("k{number}")).collect();
    agent.attempt(&format!("CREATE TEMP TABLE kept ({}) AS {query}", columns.join(", "))).ok()?;
    Some(columns)
}

/// The refusal of a misuse of the column, if there is one.
fn refusal(agent: &mut Session, from: &str, column: &str) -> Option<Failure> {
    let outcome =
        agent.attempt(&format!("SELECT count(*) FROM {from} WHERE {column}::text COLLATE \"C\" < 'm'"));
    outcome.err().filter(|failure| failure.detail == "rule: misleading")
}

#[test]
fn a_temporary_table_stands_for_its_query() {
    let (mut asked, mut compared, mut refused) = (0, 0, 0);
    for seed in seeds(CASES) {
        let mut case = Case::new(&Setup::NATIVE, seed);
        let mut agent = case.login("bot");
        let queries: Vec<String> = (0..QUERIES).map(|_| case.generator.statement().sql).collect();
        asked += queries.len();

        case.prepare(r#"SELECT agentmask.configure('{"temp_tables": true, "misleading": "allow"}');"#);
        for query in &queries {
            if keep(&mut agent, query).is_some() {
                let [direct, kept] = [query, "TABLE kept"].map(|sql| sorted(&agent.run(sql)));
                assert_eq!(kept, direct, "PROPERTY_SEED={seed}: {query}");
                compared += 1;
            }
        }

        case.prepare(r#"SELECT agentmask.configure('{"misleading": "refuse"}');"#);
        let whole_relations = case.generator.whole_relations().into_iter().map(|query| query.sql);
        for query in queries.into_iter().chain(whole_relations) {
            let Some(columns) = keep(&mut agent, &query) else { continue };
            let inline = format!("({query}) q ({})", columns.join(", "));
            for column in columns.iter().take(6) {
                // A function's query is judged only if it runs, which one plan may spare it and another not.
                let foreseen =
                    refusal(&mut agent, &inline, column).filter(|failure| failure.context.is_empty());
                if let Some(failure) = foreseen {
                    let is_refused = refusal(&mut agent, "kept", column).is_some();
                    assert!(is_refused, "PROPERTY_SEED={seed}: {column} of {query}\n{failure:#?}");
                    refused += 1;
                }
            }
        }
    }
    assert!(compared * 2 > asked && refused > 0, "{compared} of {asked} compared, and {refused} refused");
}
