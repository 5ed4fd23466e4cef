//! The three routes for a hosted database, on imitations of providers. No real provider is tested.

mod foreign;
mod providers;
mod subscriber;

use crate::support::{KEY, Server, Session, hex};

const SUPABASE: &str = include_str!("supabase.sql");
const RDS: &str = include_str!("rds.sql");
const NEON: &str = include_str!("neon.sql");

/// A small application, whose tables all have row security.
const SHOP: &str = "
    CREATE TABLE customers (id int PRIMARY KEY, handle citext, email text, region text);
    CREATE TABLE orders (id int PRIMARY KEY, customer_id int REFERENCES customers, total int);
    INSERT INTO customers VALUES (1, 'Ann', 'ann@corp.test', 'eu'), (2, 'Bob', 'bob@corp.test', 'us');
    INSERT INTO orders VALUES (1, 1, 30), (2, 1, 12), (3, 2, 99);
    ALTER TABLE customers ENABLE ROW LEVEL SECURITY; ALTER TABLE orders ENABLE ROW LEVEL SECURITY;";

/// A server that is set up like a provider's and has `SHOP`, and its customer's session. None where this
/// installation lacks the contrib modules.
fn provider(set_up: &str, settings: &str) -> Option<(Server, Session)> {
    let server = Server::bare(settings);
    if !["citext", "pgcrypto", "pg_stat_statements", "dblink", "postgres_fdw"]
        .iter()
        .all(|name| server.has_extension(name))
    {
        return None;
    }
    server.admin().run(set_up);
    let mut customer = server.login("customer");
    customer.run(SHOP);
    Some((server, customer))
}

/// The SQL block that follows a heading of docs/hosted.md, counted from 0, aimed at a test's primary.
fn documented(heading: &str, block: usize, primary: &Server) -> String {
    let page = include_str!("../../docs/hosted.md");
    let section = page.split_once(&format!("## {heading}\n")).unwrap().1;
    let sql = section.split("```sql\n").nth(block + 1).unwrap().split_once("```").unwrap().0;
    sql.replace("db.example.com", &primary.home().display().to_string())
        .replace("dbname=shop", "dbname=postgres")
        .replace("dbname 'shop'", "dbname 'postgres'")
        .replace("verify-full", "disable")
}

/// A server of one's own with the native edition, `KEY` and the agent `bot`.
fn own_server(settings: &str) -> (Server, Session) {
    let server = Server::bare(&format!("shared_preload_libraries = 'agentmask'\n{settings}"));
    let mut admin = server.admin();
    admin.run(&format!("CREATE EXTENSION agentmask; SELECT agentmask.set_key('\\x{}')", hex(KEY)));
    (server, admin)
}
