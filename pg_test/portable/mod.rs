//! The portable edition, installed by a database owner who is not a superuser.

mod audit;
mod changes;
mod install;
pub mod link;
mod mask_options;
mod masks;
mod names;
mod policy;
mod row_security;
mod rows;
mod rules;
mod secrecy;
pub mod triggers;
mod twin;
mod views;

use crate::support::{KEY, ROOT, STAFF, Server, Session, hex};
use std::process::Command;

/// One of the files that `make portable` writes.
pub fn script(name: &str) -> String {
    let out = tempfile::tempdir().unwrap();
    let mut build = Command::new(format!("{ROOT}/scripts/portable"));
    let built = build.arg(out.path()).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    std::fs::read_to_string(out.path().join(name)).unwrap()
}

/// A server without the library, with the role `owner` and the login role `bot` that it made.
pub fn host() -> Server {
    with_owner(Server::bare(""))
}

fn with_owner(server: Server) -> Server {
    server.admin().run("CREATE ROLE owner LOGIN CREATEROLE; ALTER DATABASE postgres OWNER TO owner");
    server.login("owner").run("CREATE ROLE bot LOGIN");
    server
}

/// Installs the plain script as `owner`, sets `KEY`, and makes `bot` an agent.
fn install(server: &Server, database: &str) -> Session {
    server.psql("owner", database, &script("agentmask-portable.sql"));
    set_up(server, database)
}

fn set_up(server: &Server, database: &str) -> Session {
    let mut owner = server.login_to("owner", database);
    owner.run(&format!("SELECT agentmask.set_key('\\x{}'), agentmask.add_agent('bot')", hex(KEY)));
    owner
}

/// The edition with the tables of `STAFF`, and its owner's session.
pub fn with_staff() -> (Server, Session) {
    let server = host();
    let mut owner = install(&server, "postgres");
    owner.run(STAFF);
    (server, owner)
}

/// Asserts that PostgreSQL's own privileges stop a statement.
#[track_caller]
pub fn denied(session: &mut Session, sql: &str) {
    let failure = session.fails(sql);
    assert!(failure.message.starts_with("permission denied"), "{sql}\n{failure:#?}");
}

#[track_caller]
pub fn findings(owner: &mut Session, code: &str) -> String {
    owner.run(&format!("SELECT DISTINCT object FROM agentmask.doctor() WHERE code = '{code}' ORDER BY 1"))
}
