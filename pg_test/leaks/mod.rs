//! The known ways in which masking layers leak, or refuse ordinary reads.

mod catalogs;
mod functions;
mod ordinary;
mod other_roles;
mod output;
mod planner;
mod queries;
mod settings;
mod statements;
mod steering;
mod stored;
mod tables;
mod trust;
mod views;

use crate::support::{Server, Session, token};

/// Runs `check` with an administrator and the agent, twice: with the policy's own grants, and
/// with `pg_read_all_data` as well, which leaves the rewrite to stand alone.
fn both_ways(setup: &str, check: impl Fn(&Server, &mut Session, &mut Session)) {
    for extra in ["", "GRANT pg_read_all_data TO bot"] {
        let server = Server::with_staff();
        let mut admin = server.admin();
        admin.run(extra);
        admin.run(setup);
        println!("with: {extra}");
        check(&server, &mut admin, &mut server.agent());
    }
}

fn ann() -> String {
    token("TOK", "ann@corp.test")
}
