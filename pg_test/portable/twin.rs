//! The twin property, on generated tables that agents reach by unqualified names.

use super::{install, with_owner};
use crate::property::masks::Mask;
use crate::property::{DATABASE, Features, SETTINGS, Setup, create_database, seeds, twin};
use crate::support::Server;

fn start(encoding: &str) -> Server {
    let server = with_owner(Server::bare(SETTINGS));
    create_database(&server, encoding, "owner");
    install(&server, DATABASE);
    // The generator's administrator then has only the owner's rights.
    server.admin().run("ALTER ROLE postgres SET role = owner");
    server
}

#[test]
fn an_agent_reads_what_the_masked_copy_holds() {
    // Granted views and users' functions are bound to the real tables, trust and foreign tables are refused,
    // and a child without a rule is read through its parent.
    let masks = Mask::ALL.iter().copied().filter(|mask| !matches!(mask, Mask::Scrub | Mask::Function(_)));
    let features = Features {
        views: false,
        functions: false,
        ruleless_children: false,
        table_syntax: false,
        foreign_tables: false,
        masks: masks.collect::<Vec<_>>().leak(),
        encodings: &["UTF8", "LATIN1", "UTF8", "WIN1252"],
        ..Setup::NATIVE.features
    };
    let setup = Setup { start: &start, read_all_data: false, features };
    twin::check(&setup, seeds(4)).unwrap().assert_mostly_rows("portable twin");
    let features = Features { row_filters: true, filters_beside_row_security: false, ..features };
    twin::check(&Setup { features, ..setup }, seeds(2)).unwrap().assert_mostly_rows("filtered portable twin");
}
