//! An install that the library only half recognises refuses agents, and nobody else.

use crate::support::{Server, token};

const READ: &str = "SELECT mail FROM staff WHERE id = 1";

/// The agent may read everything, so only the library stands between it and the real value.
fn exposed() -> Server {
    let server = Server::with_staff();
    server.admin().run("CREATE ROLE app LOGIN; GRANT pg_read_all_data TO bot, app");
    server
}

#[test]
fn a_renamed_object_refuses_agents_until_it_has_its_name_back() {
    let server = exposed();
    let (mut admin, mut open) = (server.admin(), server.agent());
    let tables = "policy agent admin table_rule column_rule trusted_view function_rule token_key audit_log audit_running";
    let objects = tables.split(' ').map(|table| ("TABLE", "agentmask.", table)).chain([
        ("TABLE", "agentmask.", "row_filter"),
        ("INDEX", "agentmask.", "column_rule_pkey"),
        ("FUNCTION", "agentmask.", "claim"),
        ("FUNCTION", "agentmask.", "_mask"),
        ("FUNCTION", "agentmask.", "_token_probe"),
    ]);
    // The event triggers would fail on the missing name, and so undo most of these.
    admin.run("ALTER EVENT TRIGGER agentmask_before_alter DISABLE; ALTER EVENT TRIGGER agentmask_after_alter DISABLE");
    admin.run("ALTER EVENT TRIGGER agentmask_apply_patterns DISABLE");
    for (kind, schema, name) in objects.chain([("SCHEMA", "", "agentmask")]) {
        admin.run(&format!("ALTER {kind} {schema}{name} RENAME TO moved"));
        let mut agent = server.agent();
        assert!(agent.refused(READ, "damaged_install").message.contains(&format!("{schema}{name} ")));
        assert_ne!(open.attempt(READ), Ok("ann@corp.test".into()));
        server.login("app").expect(READ, "ann@corp.test");
        admin.run(&format!("ALTER {kind} {schema}moved RENAME TO {name}"));
        agent.expect(READ, &token("TOK", "ann@corp.test"));
    }
    assert!(admin.audit("1", "rule = 'damaged_install'").lines().count() >= 14);
}

#[test]
fn a_dropped_table_refuses_open_sessions_and_without_the_list_of_agents_every_plain_role() {
    let server = exposed();
    let (mut admin, mut agent, mut app) = (server.admin(), server.agent(), server.login("app"));
    agent.run(READ);
    admin.run("ALTER EVENT TRIGGER agentmask_after_drop DISABLE; ALTER EVENT TRIGGER agentmask_before_alter DISABLE;
               ALTER EVENT TRIGGER agentmask_after_alter DISABLE");
    for (table, app_may_read) in [("function_rule", true), ("agent", false)] {
        admin.run(&format!("ALTER EXTENSION agentmask DROP TABLE agentmask.{table}"));
        let dependents =
            "SELECT string_agg(format('ALTER EXTENSION agentmask DROP %s %s;', type, identity), '')
            FROM pg_depend d, pg_identify_object(classid, objid, 0)
            WHERE deptype = 'e' AND type IN ('view', 'function')
              AND schema = 'agentmask' AND objid NOT IN (SELECT oid FROM pg_proc WHERE probin IS NOT NULL)";
        let detach = admin.run(dependents).replace('∅', "");
        admin.run(&format!("{detach} DROP TABLE agentmask.{table} CASCADE"));
        agent.refused(READ, "damaged_install");
        assert_eq!(app.attempt(READ).is_ok(), app_may_read);
        admin.expect(READ, "ann@corp.test");
    }
}
