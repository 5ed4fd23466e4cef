//! Dump and restore, users' migrations, and DROP EXTENSION.

mod concurrency;
mod copies;
mod migrations;
mod replication;
mod restore;
mod uninstall;

use crate::support::{Server, Session, token};

const EXPORT: &str = "SELECT agentmask.export_policy_text()";
const ANN: &str = "SELECT * FROM staff ORDER BY 1 LIMIT 1";

fn ann() -> String {
    token("TOK", "ann@corp.test")
}

/// A server whose tables belong to `app`, a role that knows nothing of agentmask.
fn migrating() -> (Server, Session, Session) {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE ROLE app LOGIN; GRANT CREATE ON DATABASE postgres TO app; GRANT CREATE ON SCHEMA public TO app;
         ALTER TABLE staff OWNER TO app; ALTER TABLE secrets OWNER TO app",
    );
    let (app, mut agent) = (server.login("app"), server.agent());
    agent.expect(ANN, &format!("1|1|{}|0", ann()));
    (server, app, agent)
}
