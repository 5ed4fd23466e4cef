//! `protect` and the view `unreviewed`.

use super::{EXPORT, Edition, ID_VISIBLE, UNREVIEWED, in_both_editions};
use crate::support::{ROOT, Server};

const SHOP: &str = "
    CREATE SCHEMA shop;
    CREATE TABLE shop.customers (id int PRIMARY KEY, email text UNIQUE, status text);
    CREATE TABLE shop.orders (id int PRIMARY KEY, customer_id int REFERENCES shop.customers, quantity int, total int);
    INSERT INTO shop.customers VALUES (1, 'ann@example.com', 'active');
    INSERT INTO shop.orders VALUES (7, 1, 2, 30);";
const APPLIED: &str = "SELECT table_name, column_name FROM agentmask.protect('shop')";

#[test]
fn it_applies_the_draft_once_and_then_what_migrations_add() {
    in_both_editions(|edition| {
        edition.admin.run(&format!("{SHOP} CREATE VIEW shop.contacts AS SELECT email FROM shop.customers"));
        let draft = edition.admin.run("SELECT * FROM agentmask.suggest('shop')");
        edition.admin.notices();
        edition.admin.expect("SELECT * FROM agentmask.protect('shop')", &draft);
        assert_eq!(
            edition.admin.notices().concat().contains("cannot enforce setting \"misleading\""),
            !edition.is_native
        );
        assert_eq!(edition.rules("shop.customers"), "id email:token status");
        edition.server.agent().expect("SELECT total FROM shop.orders", "30");
        let contacts = if edition.is_native { "TABLE shop.contacts" } else { "TABLE contacts" };
        assert!(edition.server.agent().run(contacts).starts_with("EMA_"));
        edition.admin.expect(APPLIED, "");

        edition.migrate("ALTER TABLE shop.orders ADD phone text, ADD discount int DEFAULT 5; CREATE TABLE shop.tags (id int)");
        let columns = "table_name, column_name, category, visible, mask, options, reason";
        let waiting = edition.admin.run(&format!(
            "BEGIN READ ONLY; SELECT {columns} FROM agentmask.unreviewed WHERE table_name LIKE 'shop.%'; COMMIT"
        ));
        assert_eq!(waiting.lines().count(), 3);
        edition.admin.expect("SELECT * FROM agentmask.protect('shop')", &waiting);
        assert_eq!(edition.rules("shop.orders"), "id customer_id quantity total phone:token discount");
        edition.server.agent().expect("SELECT discount FROM shop.orders", "5");
        edition.admin.expect(UNREVIEWED, "public.secrets|id\npublic.secrets|body");
        assert_eq!(
            edition.admin.audit("outcome", "statement = 'agentmask.protect(''shop'')'").lines().count(),
            3
        );
        edition.admin.rejects("SELECT agentmask.protect('nope')", "schema \"nope\" does not exist");
    });
}

#[test]
fn it_refuses_misleading_queries_unless_that_was_set() {
    let mut edition = Edition::native();
    let setting = "SELECT FROM agentmask.protect() OFFSET 9;
                   SELECT agentmask.export_policy() #>> '{settings,misleading}'";
    edition.admin.expect(setting, "refuse");
    edition.admin.run(r#"SELECT agentmask.configure('{"misleading": "warn"}')"#);
    edition.admin.expect(setting, "warn");
}

#[test]
fn decisions_stand_through_renames_exports_and_dumps() {
    in_both_editions(|edition| {
        edition.admin.run(&format!(
            "{SHOP} ALTER TABLE shop.orders DROP quantity, ADD amount int; CREATE TABLE shop.plans (id int);
             SELECT agentmask.deny_table('shop.plans'), agentmask.allow_table('shop.customers', '{{id,email}}');
             SELECT agentmask.allow_table('shop.orders', '{{id}}'), agentmask.deny_table('secrets')"
        ));
        edition.migrate(
            "ALTER TABLE shop.orders RENAME total TO price; ALTER TABLE shop.orders ADD discount int",
        );
        edition.admin.expect(UNREVIEWED, "shop.orders|discount");
        edition.admin.run("SELECT agentmask.import_policy(agentmask.export_policy_text())");
        edition.admin.expect(UNREVIEWED, "shop.orders|discount");
        edition.move_to_a_restored_copy();
        edition.admin.expect(APPLIED, "shop.orders|discount");
        assert_eq!(edition.rules("shop.orders"), "id customer_id:token price:redact amount:redact discount");
        assert_eq!(
            [edition.rules("shop.customers"), edition.rules("shop.plans")],
            ["id email status:token", ""]
        );
    });
}

#[test]
fn what_the_first_release_denied_or_left_out_is_decided() {
    let setup = format!(
        "{SHOP} SELECT agentmask.allow_table('shop.orders', '{{id}}'), agentmask.deny_table('shop.customers');"
    );
    let check = |edition: &mut Edition| {
        edition.migrate("ALTER TABLE shop.orders ADD discount int");
        edition
            .admin
            .expect(&format!("{UNREVIEWED}; {APPLIED}"), "shop.orders|discount\nshop.orders|discount");
        edition
            .admin
            .expect("SELECT agentmask.export_policy() #> '{tables,shop.customers}'", r#"{"denied": true}"#);
        assert_eq!(
            edition.rules("shop.orders"),
            "id customer_id:token quantity:redact total:redact discount"
        );
    };
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    let mut edition = Edition { admin: server.admin(), server, is_native: true };
    edition.admin.run(&format!("CREATE EXTENSION agentmask VERSION '0.1.0'; {setup}"));
    edition.server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    edition.admin.run("ALTER EXTENSION agentmask UPDATE");
    check(&mut edition);

    edition.admin.run("CREATE DATABASE copy");
    edition.server.tool("pg_restore", &["--exit-on-error", "-d", "copy", "dump"]);
    edition.admin = edition.server.login_to("postgres", "copy");
    edition.admin.expect(&format!("{UNREVIEWED} AND table_name = 'shop.orders'"), "");
    edition.admin.run("SELECT agentmask.refresh()");
    check(&mut edition);

    let server = crate::portable::host();
    let released = std::fs::read_to_string(format!("{ROOT}/sql/released/portable--0.1.0.sql")).unwrap();
    server.psql("owner", "postgres", &format!("BEGIN; {released} COMMIT; {setup}"));
    server.psql("owner", "postgres", &crate::portable::script("agentmask-portable-update.sql"));
    check(&mut Edition { admin: server.login("owner"), server, is_native: false });
}

#[test]
fn a_new_column_gets_the_rule_of_the_one_that_it_joins() {
    in_both_editions(|edition| {
        edition.admin.run(&format!(
            r#"{SHOP} SELECT agentmask.protect('shop');
               SELECT agentmask.mask_column('shop.orders', 'id', 'token', '{{"prefix": "ORD"}}');
               SELECT agentmask.show_column('shop.customers', 'email')"#
        ));
        edition.migrate(
            "CREATE TABLE shop.refunds AS SELECT 7 AS order_id; CREATE TABLE shop.events AS SELECT '7' AS order_id;
             CREATE TABLE shop.leads (email text); CREATE SCHEMA crm;
             CREATE TABLE crm.mails (email text REFERENCES shop.customers (email), about int REFERENCES shop.orders)",
        );
        edition.admin.run("SELECT agentmask.protect('shop'); SELECT agentmask.protect('crm')");
        let schema = if edition.is_native { "shop." } else { "" };
        edition.server.agent().expect(
            &format!(
                "SELECT total, o.id = 7 FROM {schema}orders o JOIN {schema}refunds r ON r.order_id = o.id
                 JOIN {schema}events e ON e.order_id = o.id::text"
            ),
            "30|f",
        );
        // Only a declared key proves that the addresses are those which were shown.
        assert_eq!(
            [edition.rules("crm.mails"), edition.rules("shop.leads")],
            ["email about:token", "email:token"]
        );
    });
}

#[test]
fn nothing_gets_round_a_decision_by_a_copy_or_a_child() {
    let mut edition = Edition::native();
    edition.admin.run(&format!(
        "{SHOP} CREATE TABLE shop.plans (id int); CREATE TABLE shop.tickets (id int);
         CREATE TABLE shop.visits (year int) PARTITION BY LIST (year);
         CREATE TABLE shop.visits_1 PARTITION OF shop.visits FOR VALUES IN (1);
         ALTER TABLE shop.tickets ENABLE ROW LEVEL SECURITY;
         SELECT agentmask.deny_table('shop.plans'), agentmask.allow_table('shop.visits_1');
         SELECT agentmask.protect('shop'); SELECT agentmask.mask_column('shop.orders', 'total', 'null');
         ALTER TABLE shop.visits ADD quantity int; SELECT agentmask.mask_column('shop.visits', 'quantity', 'null');
         ALTER TABLE shop.orders ADD price int GENERATED ALWAYS AS (total * 2) STORED;
         CREATE MATERIALIZED VIEW shop.sales AS SELECT id, total, total + 1 AS amount FROM shop.orders;
         CREATE TABLE shop.old_orders () INHERITS (shop.orders);
         CREATE TABLE shop.gift_orders (discount int) INHERITS (shop.orders);
         CREATE TABLE shop.old_plans (quantity int) INHERITS (shop.plans);
         CREATE MATERIALIZED VIEW shop.plan_copy AS TABLE shop.plans;
         CREATE VIEW shop.all_tickets AS TABLE shop.tickets;
         CREATE VIEW shop.my_tickets WITH (security_invoker) AS TABLE shop.tickets;
         SELECT agentmask.protect('shop')"
    ));
    for (table, rules) in [
        ("orders", "id customer_id quantity total:null price:redact"),
        ("sales", "id total:null amount:redact"),
        ("gift_orders", "id customer_id quantity total:null price:redact discount"),
        ("visits_1", "year:redact quantity:null"),
        ("my_tickets", "id"),
        ("old_orders", ""),
        ("old_plans", ""),
    ] {
        assert_eq!(edition.rules(&format!("shop.{table}")), rules, "{table}");
    }
    edition.admin.expect(
        "SELECT table_name, held_back FROM agentmask.unreviewed WHERE table_name LIKE 'shop.%'",
        "shop.all_tickets|it has rows of shop.tickets, which has row security\n\
         shop.plan_copy|it has rows of shop.plans, which is denied or filtered",
    );
    edition.is_closed("shop.plan_copy");
}

#[test]
fn it_samples_and_grants_with_its_callers_rights() {
    let mut edition = Edition::native();
    edition.admin.run(&format!(
        "{SHOP} CREATE ROLE ops LOGIN; SELECT agentmask.add_admin('ops'), agentmask.create_policy('other');
         GRANT USAGE ON SCHEMA shop TO ops; ALTER TABLE shop.orders OWNER TO ops"
    ));
    let before = edition.admin.run(EXPORT);
    let mut ops = edition.server.login("ops");
    ops.expect("SELECT DISTINCT table_name FROM agentmask.protect('shop', 'other')", "shop.orders");
    assert_eq!(
        ops.notices(),
        ["WARNING: left out 1 table(s): shop.customers (you cannot grant SELECT on it)"]
    );
    ops.expect("SELECT reason ~ 'not sampled' FROM agentmask.unreviewed WHERE column_name = 'status'", "t");
    edition.admin.expect(EXPORT, &before);
}

#[test]
fn a_visible_list_does_not_show_which_entry_is_a_persons() {
    let mut edition = Edition::native();
    edition.admin.run(&format!(
        "{SHOP} CREATE TABLE shop.choices (id int PRIMARY KEY); SELECT agentmask.protect('shop');
         SELECT agentmask.show_column('shop.customers', 'email');
         ALTER TABLE shop.customers ADD religion_id int REFERENCES shop.choices;
         CREATE MATERIALIZED VIEW shop.list AS SELECT email, religion_id FROM shop.customers;
         SELECT agentmask.protect('shop')"
    ));
    assert_eq!(
        ["choices", "customers", "list"].map(|table| edition.rules(&format!("shop.{table}"))),
        ["id", "id email status religion_id:token", "email religion_id:token"]
    );
}

#[test]
fn it_is_all_that_a_moved_table_or_a_renamed_column_needs() {
    in_both_editions(|edition| {
        edition.admin.run(
            "CREATE SCHEMA hr; ALTER TABLE staff SET SCHEMA hr; ALTER TABLE hr.staff RENAME dept TO team",
        );
        edition.admin.expect("SELECT * FROM agentmask.protect('hr')", "");
        let read = "SET search_path = \"$user\", hr; SELECT team, pay FROM staff WHERE id = 3; SELECT max(team) FROM hr.staff";
        edition.server.agent().expect(read, "2|0\n2");
    });
}

#[test]
fn a_row_filter_outlasts_patterns_and_keeps_copies_out() {
    in_both_editions(|edition| {
        edition.admin.run(&format!(
            "{SHOP} SELECT agentmask.allow_pattern('shop.orders', {ID_VISIBLE});
             SELECT agentmask.filter_rows('shop.orders', 'total > 99'), agentmask.allow_pattern('shop.orders', '{{}}');
             CREATE MATERIALIZED VIEW shop.sales AS TABLE shop.orders; SELECT agentmask.protect('shop')"
        ));
        let count = if edition.is_native {
            "SELECT count(*) FROM shop.orders"
        } else {
            "SELECT count(*) FROM orders"
        };
        edition.server.agent().expect(count, "0");
        edition.is_closed("shop.sales");
        edition.migrate(
            "DROP TABLE shop.orders CASCADE; CREATE TABLE shop.orders AS SELECT 7 AS id, 30 AS total",
        );
        edition.admin.expect(APPLIED, "");
        edition.is_closed("shop.orders");
        edition.apply_fix("lost_rule");
        edition.server.agent().expect(count, "0");
    });
}
