//! Writes: what is allowed, what stays hidden, the limit, the record, and undo.

mod administration;
mod forms;
mod limit;
mod record;
mod secrecy;
mod undo;

use crate::support::{Server, Session};

/// Every hidden text holds "secret". Deleting a ticket deletes its replies, which agents cannot read.
const DESK: &str = "
    CREATE TABLE tickets (id serial PRIMARY KEY, status text NOT NULL DEFAULT 'open', note text, priority int,
                          mail text, pay int);
    INSERT INTO tickets (mail, pay) VALUES ('ann@secret.test', 9100), ('bob@secret.test', 5200), ('cy@secret.test', 7300);
    CREATE TABLE replies (id int PRIMARY KEY, ticket int REFERENCES tickets ON DELETE CASCADE, body text);
    INSERT INTO replies VALUES (1, 1, 'secret one'), (2, 1, 'secret two'), (3, 2, 'secret three');
    SELECT agentmask.allow_table('tickets', '{id,status,note,priority}'), agentmask.mask_column('tickets', 'mail', 'token');
    SELECT agentmask.allow_writes('tickets', '{insert,update,delete}', '{status,note}');";

/// Stamps each changed ticket, and copies the old one to a table with no key on which agents have no privilege.
const HISTORY: &str = "
    ALTER TABLE tickets ADD changed_at timestamptz;
    CREATE TABLE history (n serial, old_mail text, who text DEFAULT current_user);
    CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.changed_at := clock_timestamp(); RETURN NEW; END';
    CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO history (old_mail) VALUES (OLD.mail); RETURN NULL; END';
    CREATE TRIGGER stamp BEFORE UPDATE ON tickets FOR EACH ROW EXECUTE FUNCTION stamp();
    CREATE TRIGGER keep AFTER UPDATE OR DELETE ON tickets FOR EACH ROW EXECUTE FUNCTION keep();";

const STATUSES: &str = "SELECT string_agg(status, ',' ORDER BY id) FROM tickets";
const UNDO_LAST: &str =
    "SELECT agentmask.undo(max(change_id)) FROM agentmask.changes WHERE undone_at IS NULL";

/// A server with `DESK`, an administrator's session and the agent's.
fn desk() -> (Server, Session, Session) {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(DESK);
    let agent = server.agent();
    (server, admin, agent)
}

/// Every row of every table in schema public.
pub fn contents(admin: &mut Session) -> String {
    let query = admin.run(
        "SELECT string_agg(format('SELECT %L, whole::text FROM ONLY %s whole', relname, oid::regclass), ' UNION ALL ') || ' ORDER BY 1, 2'
         FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind = 'r'",
    );
    admin.run(&query)
}
