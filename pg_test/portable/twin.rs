//! The twin property, on generated tables that agents reach by unqualified names.

use super::{install, with_owner};
use crate::property::{Features, Setup, seeds, twin};
use crate::support::Server;

fn start() -> Server {
    let server = with_owner(Server::bare("autovacuum = off"));
    install(&server, "postgres");
    // The generator's administrator then has only the owner's rights.
    server.admin().run("ALTER ROLE postgres SET role = owner");
    server
}

#[test]
fn an_agent_reads_what_the_masked_copy_holds() {
    // Users' views and functions are bound to the real tables, row security is refused, and a
    // child without a rule is read through its parent.
    let features = Features {
        views: false,
        functions: false,
        ruleless_children: false,
        row_security: false,
        table_syntax: false,
        ..Setup::NATIVE.features
    };
    let setup = Setup { start: &start, read_all_data: false, features };
    twin::check(&setup, seeds(4)).unwrap().assert_mostly_rows("portable twin");
}
