//! pg_upgrade, and CREATE DATABASE ... TEMPLATE.

use super::{ANN, EXPORT, ann};
use crate::portable::{host, script};
use crate::support::{KEY, STAFF, Server, hex};

/// Schemas are restored by name, so these three change places.
const SCHEMAS: &str = "
    CREATE SCHEMA c CREATE TABLE t (id int); CREATE SCHEMA b CREATE TABLE t (id int); CREATE SCHEMA a CREATE TABLE t (id int);
    GRANT USAGE ON SCHEMA a TO bot;
    SELECT agentmask.allow_table('a.t'), agentmask.allow_table('b.t'), agentmask.allow_table('c.t');";
const USAGE: &str = "SELECT string_agg(nspname, '' ORDER BY nspname) FROM pg_namespace
                     WHERE length(nspname) = 1 AND has_schema_privilege('bot', oid, 'USAGE')";
const FINDINGS: &str = "SELECT code, object FROM agentmask.doctor()";
const COPIED: &str = "SELECT fix FROM agentmask.doctor() WHERE code = 'key_copied'";

#[test]
fn pg_upgrade_keeps_the_policy_a_token_index_and_the_whole_audit() {
    let old = Server::with_staff();
    let mut admin = old.admin();
    admin.run(SCHEMAS);
    admin.run(
        "CREATE FUNCTION total() RETURNS bigint LANGUAGE sql AS 'SELECT sum(pay) FROM public.staff';
         SELECT agentmask.trust('total()'), agentmask.index_tokens('staff', 'mail'), agentmask.set_audit_retention('1 year')",
    );
    let [policy, findings] = [EXPORT, FINDINGS].map(|query| admin.run(query));
    let mut bot = old.agent();
    bot.run("DECLARE c CURSOR WITH HOLD FOR SELECT 'open'");
    bot.run("SELECT 'last'");
    old.stop("fast");

    let new = old.upgraded("shared_preload_libraries = 'agentmask'");
    new.launch();
    let (mut admin, mut bot) = (new.admin(), new.agent());
    assert_eq!(
        admin.audit("split_part(statement, chr(39), 2), outcome", "role = 'bot'"),
        "last|allowed\nopen|allowed"
    );
    admin.expect(EXPORT, &policy);
    admin.expect(FINDINGS, &findings);
    bot.expect(ANN, &format!("1|1|{}|0", ann()));
    bot.expect("SELECT total()", "21600");
    bot.refused("TABLE secrets", "table_not_allowed");
    let lookup = format!("SELECT id FROM staff WHERE mail = '{}'", ann());
    assert!(bot.run(&format!("SET enable_seqscan = off; EXPLAIN {lookup}")).contains("Index Cond"));
    bot.expect(&lookup, "1");
    assert_eq!(admin.audit("rule", "outcome = 'denied'"), "table_not_allowed");
    admin.expect("SELECT ok, agentmask.health() FROM agentmask.verify_audit()", "t|ok");

    // agentmask takes back its own grants on schemas, and leaves the other.
    admin.run("ALTER SCHEMA c RENAME TO d; SELECT agentmask.deny_table('a.t'), agentmask.deny_table('d.t')");
    admin.expect(USAGE, "ab");
    admin.run("SELECT agentmask.deny_table('b.t')");
    admin.expect(USAGE, "a");
}

#[test]
fn pg_upgrade_keeps_the_portable_edition() {
    let old = host();
    old.psql("owner", "postgres", &script("agentmask-portable.sql"));
    let mut owner = old.login("owner");
    owner.run(&format!(
        "SELECT agentmask.set_key('\\x{}'), agentmask.add_agent('bot'); {STAFF} {SCHEMAS}",
        hex(KEY)
    ));
    let [policy, findings, usage] = [EXPORT, FINDINGS, USAGE].map(|query| owner.run(query));
    old.stop("fast");

    let new = old.upgraded("");
    new.launch();
    if new.version() >= 16 {
        new.admin().run("GRANT bot TO owner WITH ADMIN TRUE, INHERIT FALSE, SET FALSE");
    }
    let mut owner = new.login("owner");
    new.agent().expect(ANN, &format!("1|1|{}|0", ann()));
    owner.expect(EXPORT, &policy);
    owner.expect(FINDINGS, &findings);
    owner.run("SELECT agentmask.refresh()");
    owner.expect(USAGE, &usage);
    owner.run("SELECT agentmask.remove_agent('bot')");
    owner.expect(USAGE, "a");
    owner.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

#[test]
fn doctor_reports_a_key_that_came_from_a_template() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run("CREATE DATABASE native");
    server.login_to("postgres", "native").run("CREATE EXTENSION agentmask");
    admin.run("CREATE DATABASE portable");
    server.psql("postgres", "portable", &script("agentmask-portable.sql"));
    for template in ["native", "portable"] {
        admin.run(&format!("CREATE DATABASE {template}_copy TEMPLATE {template}"));
        server.login_to("postgres", template).expect(COPIED, "");
        let mut copy = server.login_to("postgres", &format!("{template}_copy"));
        assert!(
            copy.run("SELECT message FROM agentmask.doctor()").contains(&format!("the template {template},"))
        );
        let fix = copy.run(COPIED);
        for cure in [&fix, "SELECT agentmask.set_key(key) FROM agentmask.token_key"] {
            copy.run(&format!("BEGIN; {cure}"));
            copy.expect(COPIED, "");
            copy.run("ROLLBACK");
        }

        admin.run(&format!("CREATE DATABASE {template}_restored"));
        server.psql("postgres", &format!("{template}_restored"), &server.tool("pg_dump", &[template]));
        server.login_to("postgres", &format!("{template}_restored")).expect(COPIED, "");
    }
}
