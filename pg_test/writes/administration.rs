//! `allow_writes` and `deny_writes`: arguments, grants, documents, migrations, doctor, and the portable edition.

use super::desk;
use crate::portable;
use crate::support::{Server, Session};

const GRANTS: &str = "
    SELECT string_agg(privilege_type || coalesce(' ' || col, ''), ',' ORDER BY privilege_type, col)
    FROM (SELECT NULL, relacl FROM pg_class WHERE oid = 'tickets'::regclass
          UNION ALL SELECT attname::text, attacl FROM pg_attribute WHERE attrelid = 'tickets'::regclass AND NOT attisdropped) a(col, acl), aclexplode(acl)
    WHERE grantee = 'bot'::regrole AND privilege_type <> 'SELECT'";
const EXPORTED: &str = "SELECT agentmask.export_policy() #> '{tables,public.tickets,writes}'";

fn findings(admin: &mut Session) -> String {
    admin.run("SELECT code FROM agentmask.doctor() WHERE code ~ 'write|missing_grant' ORDER BY 1")
}

#[test]
fn bad_arguments_and_tables_that_undo_could_not_serve_are_refused() {
    let (server, mut admin, _bot) = desk();
    admin.run(
        "CREATE TABLE keyless (n int UNIQUE); CREATE VIEW v AS SELECT 1 AS n;
         CREATE TABLE slots (n int PRIMARY KEY, during int4range, EXCLUDE USING gist (during WITH &&) DEFERRABLE);
         SELECT agentmask.allow_table(t, '{n}') FROM unnest('{keyless,v,slots}'::regclass[]) t;
         CREATE ROLE ops LOGIN; SELECT agentmask.add_admin('ops'); GRANT SELECT ON tickets TO ops WITH GRANT OPTION",
    );
    for (arguments, names) in [
        ("'keyless', '{delete}'", "no key"),
        ("'v', '{delete}'", "it is a view"),
        ("'slots', '{delete}'", "slots_during_excl"),
        ("'replies', '{delete}'", "not in policy"),
        ("'tickets', '{truncate}'", "truncate"),
        ("'tickets', '{}'", "one or more"),
        ("'tickets', '{delete,NULL}'", "one or more"),
        ("'tickets', NULL", "operations"),
        ("'tickets', '{update}'", "columns"),
        ("'tickets', '{update}', '{nothing}'", "nothing"),
    ] {
        admin.rejects(&format!("SELECT agentmask.allow_writes({arguments})"), names);
    }
    admin.rejects(r#"SELECT agentmask.configure('{"max_changed_rows": 0}')"#, "max_changed_rows");
    server.login("ops").refused("SELECT agentmask.allow_writes('tickets', '{delete}')", "not_grantable");
    admin.expect(GRANTS, "DELETE,INSERT note,INSERT status,UPDATE note,UPDATE status");
}

#[test]
fn the_grants_follow_the_rule_and_are_a_wall_of_their_own() {
    let (_server, mut admin, mut bot) = desk();
    assert_eq!(findings(&mut admin), "");
    admin.run("REVOKE UPDATE (note) ON tickets FROM bot");
    bot.refused("UPDATE tickets SET note = 'x' WHERE mail IS NULL", "privilege");
    bot.refused("UPDATE tickets SET note = 'x'", "privilege");
    assert_eq!(findings(&mut admin), "missing_grant");
    let fix = admin.run("SELECT fix FROM agentmask.doctor() WHERE code = 'missing_grant'");
    admin.run(&format!(
        "{fix} GRANT UPDATE (priority) ON tickets TO bot; ALTER TABLE tickets ADD UNIQUE (note, mail)"
    ));
    assert_eq!(findings(&mut admin), "write_grant\nwrite_tests_hidden");

    admin.run("SELECT agentmask.allow_writes('tickets', '{UPDATE}', '{note,status,priority}')");
    admin.run("SELECT agentmask.mask_column('tickets', 'note'); ALTER TABLE tickets RENAME status TO state");
    admin.expect(GRANTS, "UPDATE priority,UPDATE state");
    bot.refused("UPDATE tickets SET note = 'x'", "write");
    bot.run("UPDATE tickets SET state = 'x'");
    admin.run("ALTER TABLE tickets DROP state");
    admin.expect(EXPORTED, r#"{"columns": ["priority"], "operations": ["update"]}"#);
    for end in [
        "SELECT agentmask.deny_table('tickets')",
        "SELECT agentmask.remove_agent('bot')",
        "DROP EXTENSION agentmask",
    ] {
        admin.run(&format!("BEGIN; SELECT agentmask.allow_writes('tickets', '{{delete}}'); {end}"));
        admin.expect(GRANTS, "UPDATE priority");
        admin.run("ROLLBACK");
    }
}

#[test]
fn documents_carry_the_rule() {
    let (_server, mut admin, mut bot) = desk();
    let all = r#"{"columns": ["note", "status"], "operations": ["insert", "update", "delete"]}"#;
    admin.expect(EXPORTED, all);
    let document = admin.run("SELECT agentmask.export_policy_text()");
    let merge = |writes: &str| {
        format!(r#"SELECT agentmask.merge_policy('{{"format": 1, "tables": {{"tickets": {{{writes}}}}}}}')"#)
    };
    let diff = format!("SELECT path, change, shows_more FROM agentmask.diff_policy($${document}$$)");
    admin.expect(&diff, "");

    admin.run(&merge(""));
    admin.expect(EXPORTED, all);
    admin.run(&merge(r#""writes": {"operations": ["delete"]}"#));
    admin.expect(GRANTS, "DELETE");
    admin.expect(&diff, "$.tables.\"public.tickets\".writes|changed|t");
    admin.run("SELECT agentmask.allow_writes('tickets', '{insert,update,delete}', '{id,note,status}')");
    admin.expect(&diff, "$.tables.\"public.tickets\".writes|changed|f");
    admin.rejects(&merge(r#""writes": {"operations": ["drop"]}"#), "$.tables.tickets.writes");
    admin.rejects(&merge(r#""writes": {"operations": ["update"], "columns": ["mail"]}"#), "is hidden");
    admin.run(&merge(r#""writes": null"#));
    bot.refused("DELETE FROM tickets WHERE id = 3", "read_only");

    admin.run(&format!("SELECT agentmask.import_policy($${document}$$)"));
    bot.run("DELETE FROM tickets WHERE id = 3");
    admin.run("SELECT agentmask.import_policy((agentmask.export_policy() #- '{tables,public.tickets,writes}')::text)");
    admin.expect(GRANTS, "∅");
}

#[test]
fn an_install_of_the_first_release_gets_writes_with_its_update() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    let mut admin = server.admin();
    admin.run(
        "CREATE EXTENSION agentmask VERSION '0.1.0'; CREATE ROLE bot LOGIN; CREATE TABLE t (id int PRIMARY KEY);
         SELECT agentmask.add_agent('bot'), agentmask.allow_table('t', '{id}')",
    );
    let mut bot = server.agent();
    bot.refused("INSERT INTO t VALUES (1)", "read_only");
    admin.run("ALTER EXTENSION agentmask UPDATE");
    admin.run("SELECT agentmask.allow_writes('t', '{insert}', '{id}')");
    bot.run("INSERT INTO t VALUES (1)");
    admin.expect("SELECT agentmask.undo(1)", "1");
}

#[test]
fn the_portable_edition_refuses_with_the_reason() {
    let (_server, mut owner) = portable::with_staff();
    for call in [
        "allow_writes('staff', '{update}', '{dept}')",
        r#"merge_policy('{"format": 1, "tables": {"staff": {"writes": {"operations": ["delete"]}}}}')"#,
    ] {
        let refusal = owner.fails_under(&format!("SELECT agentmask.{call}"), "22023", "unsupported");
        assert!(refusal.message.contains("nothing can mask what a write reads"), "{refusal:#?}");
    }
}
