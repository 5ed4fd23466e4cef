//! Row filters and the claims of roles.

use super::{denied, findings, host, install};
use crate::rows::administration::NOT_CONDITIONS;
use crate::rows::{BY_TENANT, IDS, SHOP};
use crate::support::{Server, Session};

fn shop() -> (Server, Session) {
    let server = host();
    let mut owner = install(&server, "postgres");
    owner.run(SHOP);
    owner.run(BY_TENANT);
    (server, owner)
}

#[test]
fn each_role_reads_its_tenants_rows() {
    let (server, mut owner) = shop();
    owner.run(
        r#"CREATE ROLE second LOGIN IN ROLE bot; CREATE ROLE third LOGIN;
           CREATE VIEW totals AS SELECT total, note FROM orders; SELECT agentmask.allow_table('totals', '{*}');
           SELECT agentmask.add_agent('second'), agentmask.add_agent('third'), agentmask.set_claims('second', '{"tenant": 2}')"#,
    );
    let mut agent = server.agent();
    agent.expect(IDS, "1,2");
    for relation in ["orders", "totals"] {
        agent.expect(
            &format!("SELECT sum(total) FROM {relation} WHERE note::int > 0 AND 1 / (total - 777) = 0"),
            "30",
        );
    }
    denied(&mut agent, "SELECT id FROM public.orders");
    server.login("second").expect(&format!("{IDS}; SET ROLE bot; {IDS}"), "3\n3");
    server.login("third").expect(IDS, "∅");

    owner.run(
        "SELECT agentmask.filter_rows('orders', 'customer IN (SELECT id FROM customers WHERE tenant = 2)')",
    );
    agent.expect(IDS, "3");
    owner.run("SELECT agentmask.filter_rows('orders', NULL)");
    agent.expect("SELECT count(*) FROM orders; SELECT count(*) FROM public.orders", "4\n4");
    owner.expect(r"SELECT count(*) FROM pg_class WHERE relname LIKE '\_filter\_%'", "0");
}

#[test]
fn what_it_cannot_do_is_refused_with_the_reason() {
    let (server, mut owner) = shop();
    for condition in NOT_CONDITIONS {
        owner.rejects(
            &format!("SELECT agentmask.filter_rows('orders', $c${condition}$c$)"),
            "the condition for public.orders",
        );
    }
    owner.run("ALTER TABLE customers ENABLE ROW LEVEL SECURITY");
    for call in [
        "set_identity_key(sha256(''))",
        r#"configure('{"pinned_settings": ["app.tenant"]}')"#,
        "filter_rows('customers', 'true')",
    ] {
        owner.fails_under(&format!("SELECT agentmask.{call}"), "22023", "unsupported");
    }
    owner.run("CREATE ROLE clerk LOGIN; SELECT agentmask.add_admin('clerk'); GRANT SELECT ON orders TO clerk WITH GRANT OPTION");
    server.login("clerk").refused("SELECT agentmask.filter_rows('orders', 'true')", "not_grantable");
    server.agent().expect(IDS, "1,2");

    owner.run("ALTER TABLE orders ENABLE ROW LEVEL SECURITY; SELECT agentmask.refresh()");
    assert!(
        server.agent().refused(IDS, "table_closed").message.contains("both row security and a row filter")
    );
}

#[test]
fn a_filter_follows_renames_migrations_and_dumps() {
    let (server, mut owner) = shop();
    let mut agent = server.agent();
    owner.run("ALTER TABLE orders RENAME tenant TO t; ALTER TABLE orders RENAME total TO tenant");
    agent.expect(IDS, "1,2");

    server.admin().run("CREATE DATABASE copy OWNER owner");
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    server.tool("pg_restore", &["-d", "copy", "--exit-on-error", "dump"]);
    server.login_to("owner", "copy").run("SELECT agentmask.refresh()");
    server.login_to("bot", "copy").expect(IDS, "1,2");

    owner.run("SELECT agentmask.begin_migration(); ALTER TABLE orders ALTER t TYPE bigint; SELECT agentmask.end_migration()");
    agent.expect(IDS, "1,2");
    let document = owner.run("SELECT agentmask.export_policy()");
    owner.run(&format!("SELECT agentmask.import_policy($d${document}$d$)"));
    agent.expect(IDS, "1,2");

    owner.run("ALTER TABLE orders DROP t CASCADE, ADD t int DEFAULT 1; SELECT agentmask.refresh()");
    agent.refused(IDS, "table_closed");
    assert_eq!(findings(&mut owner, "invalid_filter"), "public.orders");
}

#[test]
fn event_triggers_keep_a_filter_out_of_a_migrations_way() {
    let (server, mut owner) = shop();
    super::triggers::allow_event_triggers(&server, &mut owner);
    owner.run(
        "SELECT agentmask.filter_rows('orders', 'customer IN (SELECT id FROM customers WHERE tenant = 1)')",
    );
    let mut agent = server.agent();
    for change in [
        "ALTER TABLE orders ALTER customer TYPE bigint",
        "ALTER TABLE customers ALTER tenant TYPE bigint",
        "ALTER TABLE customers DROP mail",
        "ALTER TABLE customers RENAME tenant TO owner; ALTER TABLE orders ADD extra int",
    ] {
        owner.run(change);
        assert_eq!(agent.attempt(IDS), Ok("1,2".into()), "{change}");
    }
    assert_eq!(owner.fails("ALTER TABLE customers DROP owner").code, "2BP01");
    owner.run("DROP TABLE orders");
    owner.expect("SELECT count(*) FROM agentmask.row_filter", "0");
}
