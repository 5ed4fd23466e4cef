//! The second promise: under `refuse`, a query is refused, or its answer is the owner's once tokens are mapped
//! back and plain placeholders are set aside. Which of the two happens does not depend on the hidden values.

mod query;
mod tables;

use super::dice::Dice;
use super::seeds;
use crate::support::{Failure, Server, Session};
use query::{Query, Shown};
use std::collections::HashMap;
use tables::Tables;

const QUERIES: usize = 150;

#[derive(Default, Debug)]
struct Counts {
    answered: usize,
    /// Answered, with a hidden column in a use other than selecting.
    answered_with_hidden: usize,
    refused: usize,
    /// Refused, though the answer under `allow` is the owner's in both worlds.
    refused_though_right: usize,
}

/// The real value of each token in the database.
struct Tokens(HashMap<String, String>);

impl Tokens {
    fn read(tables: &Tables, owner: &mut Session, agent: &mut Session) -> Tokens {
        let mut real = HashMap::new();
        for (table, column) in tables.token_columns() {
            let sql = format!("SELECT {column} FROM {table} ORDER BY id");
            real.extend(
                agent
                    .run(&sql)
                    .split('\n')
                    .map(String::from)
                    .zip(owner.run(&sql).split('\n').map(String::from)),
            );
        }
        Tokens(real)
    }

    /// The rows in order of their text. `from_agent`: their tokens are mapped back first.
    fn comparable(&self, rows: &str, shown: &[Shown], from_agent: bool) -> Vec<String> {
        let cell = |(value, shown): (&str, &Shown)| match shown {
            Shown::Placeholder => "_".into(),
            Shown::Token if from_agent => self.0.get(value).map_or(value, String::as_str).into(),
            Shown::Text if from_agent => {
                let texts = self.0.iter().filter(|(token, _)| token.contains('_'));
                texts.fold(value.to_owned(), |text, (token, real)| text.replace(token, real))
            }
            _ => value.to_owned(),
        };
        let row = |row: &str| row.split('|').zip(shown).map(cell).collect::<Vec<String>>().join("|");
        let mut rows: Vec<String> = rows.split('\n').map(row).collect();
        rows.sort();
        rows
    }
}

/// Whether each query's answer is the owner's, or how it failed.
fn ask(
    queries: &[Query],
    tables: &Tables,
    owner: &mut Session,
    agent: &mut Session,
) -> Vec<Result<bool, Failure>> {
    let tokens = Tokens::read(tables, owner, agent);
    let is_right = |query: &Query| {
        let masked = agent.attempt(&query.sql())?;
        agent.notices();
        let real = owner.run(&query.owners_sql());
        Ok(tokens.comparable(&masked, &query.shown, true) == tokens.comparable(&real, &query.shown, false))
    };
    queries.iter().map(is_right).collect()
}

fn check(seed: u64, server: &Server, counts: &mut Counts) {
    let dice = Dice::new(seed);
    let tables = Tables::generate(&dice);
    let queries: Vec<Query> = (0..QUERIES).map(|_| Query::generate(&dice, &tables)).collect();
    let (mut owner, mut agent) = (server.admin(), server.agent());
    owner.run(&tables.script());

    let mut worlds = Vec::new();
    for _ in 0..2 {
        owner.run(&tables.rows(&dice));
        let mut under = |setting: &str| {
            owner.run(&format!(r#"SELECT agentmask.configure('{{"misleading": "{setting}"}}')"#));
            ask(&queries, &tables, &mut owner, &mut agent)
        };
        worlds.push((under("refuse"), under("allow")));
    }
    for (index, query) in queries.iter().enumerate() {
        let story = || {
            format!(
                "{}\nPROPERTY_SEED={seed} PROPERTY_CASES=1 gives the above, and:\n{}",
                tables.script(),
                query.sql()
            )
        };
        let (first, second) = (&worlds[0].0[index], &worlds[1].0[index]);
        assert!(*first != Ok(false) && *second != Ok(false), "{}\nhas a wrong answer", story());
        assert_eq!(first, second, "{}\nfares otherwise in another world", story());
        match first {
            Ok(_) => {
                counts.answered += 1;
                counts.answered_with_hidden += usize::from(query.uses_hidden);
            }
            Err(failure) => {
                assert_eq!(failure.detail, "rule: misleading", "{}\n{failure:?}", story());
                assert!(query.uses_hidden, "{}\nonly selects hidden columns: {failure:?}", story());
                counts.refused += 1;
                counts.refused_though_right +=
                    usize::from(worlds.iter().all(|(_, allowed)| allowed[index] == Ok(true)));
            }
        }
    }
}

#[test]
fn an_answer_is_the_real_one_or_a_refusal() {
    let server = Server::start_with("timezone = 'UTC'");
    server.admin().run(r#"SELECT agentmask.configure('{"max_searches_per_hour": 1000000000}')"#);
    let mut counts = Counts::default();
    seeds(6).for_each(|seed| check(seed, &server, &mut counts));
    eprintln!("truthful: {counts:?}");
    assert!(counts.answered_with_hidden * 10 > counts.answered + counts.refused, "{counts:?}");
    assert!(counts.refused > counts.refused_though_right, "{counts:?}");
}
