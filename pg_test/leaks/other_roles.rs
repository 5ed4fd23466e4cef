//! Roles that are not agents get what they would without the extension.

use super::ann;
use crate::support::Server;

#[test]
fn an_agents_plan_does_not_serve_the_role_that_borrowed_its_own() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE FUNCTION mail() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT mail FROM staff WHERE id = 1); END';
         CREATE FUNCTION preview() RETURNS text SET role = bot LANGUAGE sql AS 'SELECT mail()'",
    );
    let (real, masked) = ("ann@corp.test", ann());
    admin.expect("SELECT mail(), preview(), mail(), preview()", &format!("{real}|{masked}|{real}|{masked}"));
    admin.expect("SELECT mail(), set_config('role', 'bot', true), mail()", &format!("{real}|bot|{masked}"));
    admin.expect("SELECT mail()", real);
}

#[test]
fn changes_to_roles_and_policy_leave_other_roles_plans_alone() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE FUNCTION f() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'planned'; RETURN 1; END $$;
         CREATE ROLE app LOGIN; CREATE ROLE middle IN ROLE bot; GRANT SELECT ON staff TO app",
    );
    let mut app = server.login("app");
    let (folded, read) = (
        app.client.prepare("SELECT f()").unwrap(),
        app.client.prepare("SELECT mail FROM staff WHERE id = 1").unwrap(),
    );
    for change in [
        "",
        "CREATE ROLE other",
        "GRANT bot TO other",
        "SELECT agentmask.add_agent('other')",
        "SELECT agentmask.rotate_key()",
    ] {
        admin.run(change);
        app.client.execute(&folded, &[]).unwrap();
    }
    assert_eq!(app.notices(), ["NOTICE: planned"]);

    // A session whose own standing changes gets the right plan at once.
    for (change, is_masked) in [
        ("", false),
        ("GRANT middle TO app", true),
        ("REVOKE middle FROM app", false),
        ("SELECT agentmask.add_agent('app')", true),
    ] {
        admin.run(change);
        let mail: String = app.client.query_one(&read, &[]).unwrap().get(0);
        assert_eq!(mail.starts_with("TOK_"), is_masked, "{change}");
    }
}

#[test]
fn logical_decoding_does_not_read_the_policy() {
    let server = Server::start_with("wal_level = logical");
    let mut admin = server.admin();
    for step in [
        "CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION pub FOR TABLE t WHERE (id > 0)",
        "SELECT pg_create_logical_replication_slot('slot', 'pgoutput')",
        "INSERT INTO t VALUES (1)",
        "VACUUM FULL agentmask.agent",
        "CHECKPOINT",
    ] {
        admin.run(step);
    }
    let changes = "SELECT count(*) FROM pg_logical_slot_peek_binary_changes('slot', NULL, NULL, 'proto_version', '1', 'publication_names', 'pub')";
    admin.expect(changes, "4");
    server.admin().expect(changes, "4");
}
