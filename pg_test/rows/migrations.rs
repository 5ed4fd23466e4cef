//! Filters through schema changes and dumps.

use super::{IDS, findings, fix, shop};

const THROUGH_CUSTOMERS: &str = "
    CREATE TYPE plan AS ENUM ('free', 'paid'); ALTER TABLE customers ADD plan plan DEFAULT 'paid';
    CREATE FUNCTION own() RETURNS int LANGUAGE sql STABLE RETURN agentmask.claim('tenant')::int;
    SELECT agentmask.filter_rows('orders', $$EXISTS (SELECT FROM customers c WHERE c.id = customer AND c.tenant = own() AND plan = 'paid')$$)";

#[test]
fn a_filter_follows_renames() {
    let (_server, mut admin, mut agent) = shop();
    admin.run("ALTER TABLE orders RENAME tenant TO t; ALTER TABLE orders RENAME total TO tenant");
    agent.expect(IDS, "1,2");
    admin.run(THROUGH_CUSTOMERS);
    admin.run("CREATE ROLE migrator SUPERUSER; CREATE SCHEMA elsewhere; SET ROLE migrator");
    for change in [
        r#"ALTER TABLE orders RENAME customer TO "the ""buyer""""#,
        r#"ALTER TABLE orders RENAME "the ""buyer""" TO buyer"#,
        "ALTER TABLE orders RENAME TO sales; CREATE VIEW orders AS TABLE sales; GRANT SELECT ON orders TO bot",
        "ALTER TABLE customers RENAME TO clients; CREATE TABLE customers (LIKE clients)",
        "ALTER TABLE clients RENAME tenant TO owner",
        "ALTER TABLE clients SET SCHEMA elsewhere",
        "ALTER FUNCTION own RENAME TO mine",
        "ALTER TYPE plan RENAME VALUE 'paid' TO 'gold'",
        "ALTER TYPE plan SET SCHEMA elsewhere",
        "ALTER SCHEMA elsewhere RENAME TO far",
        "DROP VIEW orders; ALTER TABLE sales ALTER buyer TYPE bigint, DROP note;
         CREATE VIEW orders AS TABLE sales; GRANT SELECT ON orders TO bot",
        "CREATE FUNCTION other() RETURNS int LANGUAGE sql RETURN 1; DROP FUNCTION other",
    ] {
        admin.run(change);
        assert_eq!(agent.attempt(IDS), Ok("1,2".into()), "{change}");
    }
    admin.expect(
        "SELECT agentmask.export_policy() #>> '{tables,public.sales,filter}'",
        "(EXISTS (SELECT FROM far.clients c WHERE ((c.id = sales.buyer) AND (c.owner = public.mine()) AND (c.plan = 'gold'::far.plan))))",
    );
}

#[test]
fn a_filter_that_stops_fitting_closes_its_table() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(THROUGH_CUSTOMERS);
    for change in [
        "ALTER TABLE orders DROP customer, ADD customer int DEFAULT 1",
        "ALTER TABLE customers DROP tenant; ALTER TABLE customers ADD tenant int DEFAULT 1",
        "CREATE TABLE copy AS TABLE customers; DROP TABLE customers; ALTER TABLE copy RENAME TO customers",
        "DROP FUNCTION own; CREATE FUNCTION own() RETURNS int LANGUAGE sql RETURN 2",
        "ALTER TABLE orders ALTER customer TYPE text",
        // Without the trigger, the numbers of the columns tell.
        "ALTER EVENT TRIGGER agentmask_before_rename DISABLE;
         ALTER TABLE orders RENAME customer TO buyer; ALTER TABLE orders RENAME total TO customer",
    ] {
        admin.run(&format!("BEGIN; {change}; SAVEPOINT s; SET ROLE bot"));
        let failure = admin.refused(IDS, "row_filter");
        assert!(failure.message.starts_with("public.orders is closed"), "{change}\n{failure:?}");
        admin.run("ROLLBACK TO s");
        assert_eq!(findings(&mut admin, "invalid_filter"), "error|public.orders", "{change}");
        fix(&mut admin, "invalid_filter");
        admin.run("ROLLBACK");
        agent.expect(IDS, "1,2");
    }
    admin.run("DROP TABLE orders");
    admin.expect("SELECT count(*) FROM agentmask.row_filter", "0");
}

#[test]
fn a_dump_carries_filters_claims_and_the_key() {
    let (server, mut admin, _) = shop();
    admin.run(THROUGH_CUSTOMERS);
    admin.run(
        "SELECT agentmask.set_identity_key(sha256('')); ALTER TABLE orders DROP tenant;
         CREATE ROLE gone; SELECT agentmask.set_claims('gone', '{\"tenant\": 2}'); DROP ROLE gone;
         CREATE TABLE broken (a int); SELECT agentmask.allow_table('broken', '{a}'), agentmask.filter_rows('broken', 'a = 1');
         ALTER TABLE broken DROP a, ADD a int",
    );
    admin.run("CREATE DATABASE copy");
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    server.tool("pg_restore", &["-d", "copy", "-j", "2", "--exit-on-error", "dump"]);
    let mut agent = server.login_to("bot", "copy");
    agent.expect(IDS, "1,2");
    agent.refused("TABLE broken", "row_filter");
    let stored = "SELECT agentmask.export_policy(); TABLE agentmask.identity_key";
    server.login_to("postgres", "copy").expect(stored, &admin.run(stored));
}
