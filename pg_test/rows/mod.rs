//! Keeping an agent to some rows: pinned settings, row filters, and claims.

pub mod administration;
mod claims;
mod filters;
mod migrations;
mod pinned;
mod secrecy;

use crate::support::{Server, Session};

/// Tenant 1 has orders 1 and 2, and tenant 2 has order 3. Order 4 has no tenant.
pub const SHOP: &str = "
    CREATE TABLE customers (id int PRIMARY KEY, tenant int, mail text);
    INSERT INTO customers VALUES (1, 1, 'ann@one.test'), (2, 2, 'bob@two.test');
    CREATE TABLE orders (id serial PRIMARY KEY, tenant int, customer int, total int, note text);
    INSERT INTO orders (tenant, customer, total, note)
    VALUES (1, 1, 10, '1'), (1, 1, 20, '2'), (2, 2, 777, 'two''s secret'), (NULL, NULL, 5, '4');
    SELECT agentmask.allow_table('orders', '{id,customer,total,note}'), agentmask.allow_table('customers', '{id}');";

pub const BY_TENANT: &str = "
    SELECT agentmask.filter_rows('orders', $$tenant = claim('tenant')::int$$);
    SELECT agentmask.set_claims('bot', '{\"tenant\": 1}');";

pub const IDS: &str = "SELECT string_agg(id::text, ',' ORDER BY id) FROM orders";

/// `SHOP`, in which `bot` is kept to tenant 1. It gives an administrator's session and the agent's.
fn shop() -> (Server, Session, Session) {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(SHOP);
    admin.run(BY_TENANT);
    let agent = server.agent();
    (server, admin, agent)
}

pub fn findings(admin: &mut Session, code: &str) -> String {
    admin.run(&format!(
        "SELECT DISTINCT severity, object FROM agentmask.doctor() WHERE code = '{code}' ORDER BY 2"
    ))
}

/// Runs doctor's fixes for one kind of finding, which must then be gone.
#[track_caller]
pub fn fix(admin: &mut Session, code: &str) {
    let fixes = admin.run(&format!("SELECT fix FROM agentmask.doctor() WHERE code = '{code}'"));
    admin.run(&fixes);
    assert_eq!(findings(admin, code), "", "{fixes}");
}
