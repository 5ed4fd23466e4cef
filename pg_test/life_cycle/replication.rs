//! Logical replication between two servers, and restores in replica mode.

use crate::portable::script;
use crate::support::{Server, Session, eventually, token};

const SETTINGS: &str =
    "shared_preload_libraries = 'agentmask'\nwal_level = logical\nwal_retrieve_retry_interval = 100";

fn server_with(edition: &str) -> (Server, Session) {
    let server = Server::bare(SETTINGS);
    let mut admin = server.admin();
    admin.run("CREATE TABLE t (id int PRIMARY KEY, c text)");
    match edition {
        "native" => _ = admin.run("CREATE EXTENSION agentmask"),
        "portable" => _ = server.psql("postgres", "postgres", &script("agentmask-portable.sql")),
        _ => {}
    }
    (server, admin)
}

/// Publishes all tables, and administers the publisher before and after the first copy.
fn replicate(publisher: &Server, target: &mut Session) {
    let mut source = publisher.admin();
    source.run(
        "INSERT INTO t VALUES (1, 'a'); CREATE PUBLICATION pub FOR ALL TABLES; CREATE ROLE bot LOGIN;
         SELECT agentmask.add_agent('bot'), agentmask.allow_table('t', '{*}')",
    );
    target.run(&source.run("SELECT agentmask.subscriber_script()"));
    let connection = format!("host={} user=postgres dbname=postgres", publisher.home().display());
    target.run(&format!("CREATE SUBSCRIPTION sub CONNECTION '{connection}' PUBLICATION pub"));
    eventually("the copy", || {
        target.run("SELECT bool_and(srsubstate IN ('r', 's')) FROM pg_subscription_rel") == "t"
    });
    source.run("CREATE ROLE other; SELECT agentmask.add_agent('other'), agentmask.rotate_key()");
    source.run("SELECT agentmask.mask_column('t', 'c'), agentmask.remove_agent('bot')");
    source.run("SELECT agentmask.flush_audit()");
    source.run("INSERT INTO t VALUES (2, 'b')");
    eventually("the change", || target.run("SELECT count(*) FROM t") == "2");
    target.expect("SELECT count(*) FROM agentmask.agent", "0");
    source.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    let published = "FROM agentmask.doctor() WHERE code = 'key_published'";
    let fix = source.run(&format!("SELECT fix {published}"));
    assert!(fix.contains("FOR TABLES IN SCHEMA public"), "{fix}");
    source.run(&fix);
    source.expect(&format!("SELECT count(*) {published}"), "0");
}

#[test]
fn a_subscriber_keeps_its_own_policy_key_and_audit() {
    for (from, to) in [("native", "native"), ("portable", "portable")] {
        let ((publisher, _), (_subscriber, mut target)) = (server_with(from), server_with(to));
        target.run("SELECT agentmask.allow_table('t', '{id}')");
        let own = "SELECT key FROM agentmask.token_key; SELECT column_name, mask FROM agentmask.rules";
        let before = target.run(own);
        replicate(&publisher, &mut target);
        target.expect(own, &before);
        assert_eq!(target.audit("count(*) OVER ()", "true"), "1");
        target.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    }
}

#[test]
fn a_subscriber_without_agentmask_takes_stand_ins() {
    let ((publisher, _), (_subscriber, mut target)) = (server_with("native"), server_with("none"));
    replicate(&publisher, &mut target);
    target.expect("SELECT count(*) FROM agentmask.token_key", "0");
}

#[test]
fn a_restore_in_replica_mode_keeps_rules_on_their_columns() {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE t AS SELECT 0 AS old, 1 AS id, 'secret' AS c; ALTER TABLE t DROP old; CREATE VIEW v AS SELECT c FROM t;
         SELECT agentmask.allow_table('t', '{id}'), agentmask.allow_table('v', '{*}')",
    );
    server.admin().run("CREATE DATABASE copy");
    let dump = server.tool("pg_dump", &[]);
    server.psql("postgres", "copy", &format!("SET session_replication_role = replica;\n{dump}"));
    server.login_to("bot", "copy").expect("TABLE v", &token("TOK", "secret"));
}

#[test]
fn a_subscriber_without_the_event_trigger_discards_the_rows() {
    let ((publisher, _), (_subscriber, mut target)) = (server_with("portable"), server_with("portable"));
    target.run("DROP EVENT TRIGGER agentmask_after_subscribe; CREATE ROLE bot; CREATE ROLE other");
    let key = target.run("SELECT key FROM agentmask.token_key");
    replicate(&publisher, &mut target);
    target.expect("SELECT key FROM agentmask.token_key", &key);
    target.expect("SELECT ok, checked FROM agentmask.verify_audit()", "t|0");
    assert_eq!(crate::portable::findings(&mut target, "own_tables_subscribed"), "agentmask");
}
