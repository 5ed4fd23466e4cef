//! Properties, checked on generated schemas, policies and queries.
//!
//! One seed gives one case: a database and the queries to send it. `PROPERTY_SEED` is the first
//! seed and `PROPERTY_CASES` their number, so `PROPERTY_SEED=7 PROPERTY_CASES=1` repeats a failure.

mod case;
mod columns;
mod data;
mod ddl;
mod dice;
mod filters;
mod inheritance;
pub mod masks;
mod objects;
mod planner;
mod policy;
mod query;
mod sabotage;
mod schema;
mod settings;
mod temp_tables;
mod truthful;
pub mod twin;
mod upkeep;
mod validate;
mod views;
pub mod worlds;
mod writes;

use crate::support::{KEY, Server, hex};
use masks::Mask;
use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

/// What may be generated.
#[derive(Clone, Copy)]
pub struct Features {
    pub views: bool,
    /// Of those, the views that are allowed by name, have no mask but `redact`, and apply the reader's row security.
    pub allowed_views: bool,
    pub functions: bool,
    /// Trusted views, and trusted functions whose results depend on real values.
    pub trust_shows_values: bool,
    /// These are left out where postgres_fdw is not installed.
    pub foreign_tables: bool,
    pub partitions: bool,
    pub inheritance: bool,
    /// Queries that name a child which has no rule of its own.
    pub ruleless_children: bool,
    pub row_security: bool,
    pub row_filters: bool,
    pub filters_beside_row_security: bool,
    /// What a table takes and a view does not: system columns, ONLY, TABLESAMPLE and token indexes.
    pub table_syntax: bool,
    /// Results that depend on the order in which rows are read, such as LIMIT without ORDER BY.
    pub any_order: bool,
    pub masks: &'static [Mask],
    /// Seeds take these in turn. Each has the letter é.
    pub encodings: &'static [&'static str],
}

/// Where a property is checked, and on what.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// Starts a server whose `DATABASE` has this encoding, agentmask, `support::KEY` and the agent `bot`.
    pub start: &'a dyn Fn(&str) -> Server,
    /// Also sends each query as an agent that holds pg_read_all_data.
    pub read_all_data: bool,
    pub features: Features,
}

impl Setup<'_> {
    pub const NATIVE: Setup<'static> = Setup {
        start: &|encoding| start_native(encoding, ""),
        read_all_data: true,
        features: Features {
            views: true,
            allowed_views: true,
            functions: true,
            trust_shows_values: true,
            foreign_tables: true,
            partitions: true,
            inheritance: true,
            ruleless_children: true,
            row_security: true,
            row_filters: false,
            filters_beside_row_security: true,
            table_syntax: true,
            any_order: false,
            masks: Mask::ALL,
            encodings: &["UTF8", "LATIN1", "UTF8", "EUC_JP", "UTF8", "WIN1252"],
        },
    };
}

/// Statistics change only when a test says so.
pub const SETTINGS: &str = "autovacuum = off";

pub const DATABASE: &str = "generated";

pub fn create_database(server: &Server, encoding: &str, owner: &str) {
    let locale = if encoding == "UTF8" { "" } else { "LOCALE 'C'" };
    server.admin().run(&format!(
        "CREATE DATABASE {DATABASE} OWNER {owner} TEMPLATE template0 ENCODING '{encoding}' {locale} STRATEGY file_copy"
    ));
}

fn start_native(encoding: &str, settings: &str) -> Server {
    let server = Server::bare(&format!("shared_preload_libraries = 'agentmask'\n{SETTINGS}\n{settings}"));
    create_database(&server, encoding, "postgres");
    server.login_to("postgres", DATABASE).run(&format!(
        "CREATE EXTENSION agentmask; SELECT agentmask.set_key('\\x{}');
         CREATE ROLE bot LOGIN; SELECT agentmask.add_agent('bot');",
        hex(KEY)
    ));
    server
}

pub struct Counterexample {
    seed: u64,
    /// What went wrong, with the SQL.
    story: String,
    /// Creates the database.
    script: String,
    /// Outlives the report, which a crash found in its log would otherwise replace.
    _server: Server,
}

impl fmt::Debug for Counterexample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Counterexample { seed, story, script, .. } = self;
        write!(
            f,
            "\n{script}\n\nPROPERTY_SEED={seed} PROPERTY_CASES=1 gives the database above, and:\n{story}"
        )
    }
}

/// How the queries fared. A property that holds because everything fails shows nothing.
#[derive(Default, Debug)]
pub struct Tally {
    queries: usize,
    succeeded: usize,
    returned_rows: usize,
    plan_nodes: BTreeSet<&'static str>,
    /// The names of the masks that tables had.
    masks: BTreeSet<&'static str>,
}

impl Tally {
    fn add<E>(&mut self, result: &Result<String, E>) {
        self.queries += 1;
        self.succeeded += usize::from(result.is_ok());
        self.returned_rows += usize::from(result.as_ref().is_ok_and(|rows| !rows.is_empty()));
    }

    #[track_caller]
    pub fn assert_mostly_rows(&self, property: &str) {
        let Tally { queries, succeeded, returned_rows, .. } = self;
        eprintln!("{property}: {queries} queries, {succeeded} succeeded, {returned_rows} returned rows");
        assert!(self.succeeded * 100 > self.queries * 90, "{self:?}");
        assert!(self.returned_rows * 100 > self.queries * 50, "{self:?}");
    }
}

/// `cases` of them, unless the environment says otherwise.
pub fn seeds(cases: u64) -> Range<u64> {
    let number = |name: &str, default: u64| match std::env::var(name) {
        Ok(text) => text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")),
        Err(_) => default,
    };
    let first = number("PROPERTY_SEED", 1);
    first..first + number("PROPERTY_CASES", cases)
}
