//! Pruning, by hand and by the worker.

use crate::portable::{host, script};
use crate::support::{Server, Session, eventually};

const PRUNES: &str = "statement ~ 'prune_audit'";

/// Chains one row for each age in days.
fn add_old_rows(superuser: &mut Session, days: &str) {
    superuser.run(&format!(
        "INSERT INTO agentmask.audit_inbox (at, role, login_role, statement, outcome, tables, columns, masked_columns)
         SELECT now() - day * interval '1 day', 'bot', 'bot', day, 'allowed', '{{}}', '{{}}', '{{}}' FROM unnest('{{{days}}}'::int[]) day;
         SELECT agentmask._drain_inbox()"
    ));
}

fn empty_audit() -> (Server, Session) {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    let mut admin = server.admin();
    admin.run("CREATE EXTENSION agentmask");
    (server, admin)
}

#[test]
fn a_prune_says_who_removed_what_and_that_outlasts_the_next() {
    let (server, mut admin) = empty_audit();
    add_old_rows(&mut admin, "9, 8, 2");
    admin.run("CREATE ROLE ops LOGIN; SELECT agentmask.add_admin('ops')");
    server.login("ops").expect("SELECT agentmask.prune_audit(now() - interval '5 days')", "2");
    let what = "role, rows, context #> '{pruned,first_seq}', context #> '{pruned,last_seq}',
                extract(day FROM at - (context #>> '{pruned,newest}')::timestamptz)";
    assert_eq!(admin.audit(what, PRUNES), "ops|2|1|2|8");
    admin.expect("SELECT agentmask.prune_audit('infinity')", "3");
    admin.expect("SELECT seq, pruned_by FROM agentmask.audit_anchor ORDER BY pruned_at", "2|ops\n5|postgres");
}

#[test]
fn the_worker_prunes_what_is_past_the_retention_and_nobody_prunes_more() {
    let (server, mut admin) = empty_audit();
    add_old_rows(&mut admin, "40, 35, 20, 1");
    admin.run("SELECT agentmask.set_audit_retention('30 days')");
    eventually("a prune", || admin.audit("role, rows", PRUNES) == "agentmask|2");
    admin.expect("SELECT agentmask.prune_audit('infinity')", "0");
    assert_eq!(admin.notices(), ["NOTICE: rows younger than the retention of 30 days are kept"]);
    assert_eq!(admin.audit("statement", "role = 'bot'"), "20\n1");

    admin.run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &[]));
    let state = "SELECT agentmask.status() ->> 'audit_retention', ok FROM agentmask.verify_audit()";
    server.login_to("postgres", "copy").expect(state, "30 days|t");

    admin.run("SELECT agentmask.set_audit_retention(NULL)");
    admin.expect("SELECT agentmask.prune_audit(now() - interval '5 days')", "1");
    admin.expect(state, "∅|t");
}

#[test]
fn rows_that_grow_old_in_an_idle_database_go_too_also_after_a_restart() {
    let server = Server::start();
    server.admin().run("SELECT agentmask.set_audit_retention('3 seconds')");
    server.agent().run("SELECT 1");
    server.restart_with("");
    let mut admin = server.admin();
    let left = "SELECT count(*) FROM agentmask.audit WHERE role <> 'agentmask'";
    eventually("the prune", || admin.run(left) == "0");
    admin.expect("SELECT count(*) FROM agentmask.audit_anchor", "1");
    admin.expect("SELECT statements FROM agentmask.activity", "1");
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

#[test]
fn a_bad_retention_changes_nothing() {
    let server = Server::start();
    let mut admin = server.admin();
    for keep in ["0", "-1 day", "1 month -29 days", "2000 years"] {
        admin.rejects(&format!("SELECT agentmask.set_audit_retention('{keep}')"), "the retention must be");
    }
    admin.expect("TABLE agentmask.audit_retention", "");
    server.agent().fails("SELECT agentmask.set_audit_retention('1 second')");
}

#[test]
fn the_portable_edition_prunes_when_it_is_flushed() {
    let server = host();
    server.psql("owner", "postgres", &script("agentmask-portable.sql"));
    let mut owner = server.login("owner");
    add_old_rows(&mut owner, "40, 20");
    owner.run("SELECT agentmask.set_audit_retention('30 days')");
    assert_eq!(owner.audit("statement", "role = 'bot'"), "20");
    owner.expect("SELECT agentmask.prune_audit('infinity')", "0");
    assert_eq!(owner.audit("role, rows", PRUNES), "agentmask|1\nowner|0");
    owner.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}
