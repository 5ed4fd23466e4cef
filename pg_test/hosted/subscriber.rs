//! The native edition on a logical-replication subscriber of a hosted primary, as docs/hosted.md sets it up.

use super::{NEON, documented, own_server, provider};
use crate::support::{Session, eventually, token};

const HEADING: &str = "A subscriber";

#[track_caller]
fn arrives(agent: &mut Session, query: &str, rows: &str) {
    eventually(query, || agent.run(query) == rows);
}

#[test]
fn agents_read_a_masked_copy_through_schema_changes_and_restarts() {
    let Some((primary, mut customer)) = provider(NEON, "wal_level = logical") else { return };
    let (server, mut admin) = own_server("wal_retrieve_retry_interval = 100");
    customer.run(&documented(HEADING, 0, &primary));
    let schema = primary
        .tool("pg_dump", &["-U", "customer", "--schema-only", "--no-owner", "--no-acl", "--no-publications"]);
    server.psql("postgres", "postgres", &schema);
    server.psql(
        "postgres",
        "postgres",
        &documented(HEADING, 1, &primary).replace("user=owner", "user=customer"),
    );

    let (mut agent, ann) = (server.login("support_bot"), token("TOK", "ann@corp.test"));
    // The copy has the primary's row security, and only the policy that the page adds shows the agent any row.
    arrives(&mut agent, "SELECT count(*) FROM customers", "2");
    agent.expect("SELECT email FROM public.customers WHERE id = 1 GROUP BY id", &ann);
    agent.refused("TABLE orders", "table_not_allowed");
    agent.refused("DELETE FROM customers", "read_only");
    customer.run("UPDATE customers SET email = 'ann@corp.test' WHERE id = 2");
    arrives(&mut agent, "SELECT DISTINCT email FROM customers", &ann);

    // A column that the primary gets first holds replication up until the subscriber has it. It arrives hidden.
    customer.run("ALTER TABLE customers ADD phone text; UPDATE customers SET phone = '555'");
    eventually("the complaint", || server.log().contains("missing replicated column"));
    admin.run("ALTER TABLE customers ADD phone text");
    arrives(&mut agent, "SELECT DISTINCT phone FROM customers", &token("TOK", "555"));

    // A column goes on the primary first, and a renamed one keeps its rule.
    for session in [&mut customer, &mut admin] {
        session.run("ALTER TABLE customers DROP handle; ALTER TABLE customers RENAME region TO area");
    }
    customer.run("INSERT INTO customers VALUES (3, 'cy@corp.test', 'apac')");
    arrives(&mut agent, "SELECT area FROM customers WHERE id = 3", "apac");

    // A new table is refused until it is allowed.
    let table = "CREATE TABLE notes (id int PRIMARY KEY, body text)";
    customer.run(&format!(
        "{table}; INSERT INTO notes VALUES (1, 'secret'); ALTER PUBLICATION for_agents ADD TABLE notes"
    ));
    admin.run(table);
    admin.run("ALTER SUBSCRIPTION for_agents REFRESH PUBLICATION");
    agent.refused("TABLE notes", "table_not_allowed");
    admin.run("SELECT agentmask.allow_table('notes', '{id}')");
    arrives(&mut agent, "TABLE notes", &format!("1|{}", token("TOK", "secret")));

    server.stop("immediate");
    customer.run("DELETE FROM customers WHERE id = 3");
    primary.restart_with("");
    server.launch();
    arrives(
        &mut server.login("support_bot"),
        "SELECT string_agg(email, ',') FROM customers",
        &format!("{ann},{ann}"),
    );
    let mut admin = server.admin();
    assert_eq!(admin.audit("rule", "outcome = 'denied'"), "table_not_allowed\nread_only\ntable_not_allowed");
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    admin.expect("SELECT * FROM agentmask.doctor() WHERE severity = 'error'", "");
}
