//! ALTER EXTENSION, and the files that 0.1.0 wrote.

use super::{INTERFACE, READS, ROLES, USE, VERSION, differences, lines_missing, stored};
use crate::support::{ROOT, Server, Session};
use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

const USE_NATIVE: &str = include_str!("../fixtures/0.1.0/use_native.sql");
const DOCUMENT: &str = include_str!("../fixtures/0.1.0/policy.json");

fn host() -> Server {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    server.admin().run(&format!("CREATE ROLE bot LOGIN; {ROLES}"));
    server
}

/// Installs a version into a new database, and uses it.
fn in_use(server: &Server, database: &str, version: &str) -> Session {
    server.admin().run(&format!("DROP DATABASE IF EXISTS {database} (FORCE)"));
    server.admin().run(&format!("CREATE DATABASE {database}"));
    let mut admin = server.login_to("postgres", database);
    admin.run(&format!("CREATE EXTENSION agentmask VERSION '{version}'; {USE} {USE_NATIVE}"));
    admin
}

#[track_caller]
fn is_protected(agent: &mut Session) {
    agent.expect(READS.0, READS.1);
    agent.expect("TABLE payroll", "52300");
    let lookup = "SELECT plan FROM people WHERE mail = 'EMA_8e069a42b1b7bbfe@corp.test'";
    assert!(agent.run(&format!("SET enable_seqscan = off; EXPLAIN {lookup}")).contains("Index"));
    agent.expect(lookup, "pro");
    agent.refused("TABLE secrets", "table_not_allowed");
    agent.refused("SELECT md5('a')", "function");
    agent.refused("SELECT FROM people, events", "cross_join");
}

#[test]
fn the_first_release_in_use_updates_to_a_fresh_install() {
    let server = host();
    let (mut admin, _) = (in_use(&server, "old", "0.1.0"), in_use(&server, "fresh", VERSION));
    // The new library runs against the old SQL here, and the session stays open through the update.
    let mut agent = server.login_to("bot", "old");
    is_protected(&mut agent);
    let (interface, [before, query]) = (admin.run(INTERFACE), stored(&mut admin));

    admin.run("ALTER EXTENSION agentmask UPDATE");
    admin.expect("SELECT agentmask.status() ->> 'version'", VERSION);
    admin.expect(&query, &before);
    is_protected(&mut agent);
    is_protected(&mut server.login_to("bot", "old"));
    assert_eq!(admin.audit("outcome", "statement = 'TABLE secrets'"), "denied\ndenied\ndenied");
    server.login_to("ops", "old").expect("SELECT ok FROM agentmask.verify_audit()", "t");
    assert_eq!(lines_missing(&interface, &admin.run(INTERFACE)), [""; 0]);
    assert_eq!(differences(&server, "old", "fresh"), [""; 0]);
}

#[test]
fn a_database_owner_updates_and_the_result_dumps_without_a_dropped_administrator() {
    let server = host();
    server.admin().run("CREATE ROLE owner LOGIN; ALTER DATABASE postgres OWNER TO owner; CREATE ROLE app");
    let mut owner = server.login("owner");
    owner.run(&format!("CREATE EXTENSION agentmask VERSION '0.1.0'; {}", USE.replace("GRANT SELECT", "-- ")));
    server.admin().run("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app; ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO app");
    owner.run("ALTER EXTENSION agentmask UPDATE");
    server.admin().expect("SELECT count(*) FROM pg_shdepend WHERE refobjid = 'app'::regrole AND classid <> 'pg_default_acl'::regclass", "0");
    owner.run("SELECT count(*) FROM agentmask.doctor(); SELECT agentmask.remove_admin('ops')");
    server.admin().run("DROP ROLE ops");
    server.admin().run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &[]));
    server.login_to("bot", "copy").expect(READS.0, READS.1);
}

#[test]
fn a_view_over_the_first_releases_describe_outlives_the_update_and_a_dump() {
    let server = host();
    let mut admin = in_use(&server, "old", "0.1.0");
    admin.run("CREATE VIEW guide AS SELECT * FROM agentmask.describe(); GRANT SELECT ON guide TO bot");
    let read = "SELECT * FROM guide WHERE table_name = 'public.people'";
    let before = server.login_to("bot", "old").run(read);
    assert_eq!(before.lines().count(), 9);
    admin.run("ALTER EXTENSION agentmask UPDATE");
    server.login_to("bot", "old").expect(read, &before);
    server.psql("postgres", "postgres", &server.tool("pg_dump", &["old"]));
    server.agent().expect(read, &before);
}

#[test]
fn a_dump_of_the_first_release_restores() {
    let server = host();
    server.psql("postgres", "postgres", include_str!("../fixtures/0.1.0/dump.sql"));
    let mut ops = server.login("ops");
    ops.expect("SELECT ok, checked FROM agentmask.verify_audit()", "t|21");
    ops.expect("SELECT agentmask.export_policy_text()", DOCUMENT.trim_end());
    is_protected(&mut server.agent());
    ops.expect(
        "SELECT agentmask.flush_audit(); SELECT ok, checked > 21 FROM agentmask.verify_audit()",
        "∅\nt|t",
    );
    server.login("auditor").expect("SELECT min(seq) FROM agentmask.audit", "3");
}

#[test]
fn a_document_of_the_first_release_imports() {
    let server = host();
    let mut admin = in_use(&server, "fresh", VERSION);
    admin.client.execute("SELECT agentmask.import_policy($1, 'spare')", &[&DOCUMENT]).unwrap();
    admin.run("SELECT agentmask.add_agent('bot', policy => 'spare')");
    is_protected(&mut server.login_to("bot", "fresh"));
}

/// The fixture is what a crash left: two statements that had ended, and one that had not.
#[test]
fn a_spool_of_the_first_release_loads_before_the_update_and_after_it() {
    for update in ["", "ALTER EXTENSION agentmask UPDATE"] {
        let server = host();
        let mut admin = in_use(&server, "old", "0.1.0");
        admin.run(update);
        let name = admin.run("SELECT oid || '_' || 'agentmask.audit_log'::regclass::oid FROM pg_database WHERE datname = 'old'");
        server.stop("fast");
        let (root, owner) = (server.data().join("agentmask"), server.data().metadata().unwrap());
        let segment =
            fs::read_dir(format!("{ROOT}/pg_test/fixtures/0.1.0/spool")).unwrap().next().unwrap().unwrap();
        let (home, copy) = (root.join(&name), root.join(&name).join(segment.file_name()));
        fs::create_dir_all(&home).unwrap();
        fs::copy(segment.path(), &copy).unwrap();
        for path in [root, home, copy] {
            chown(path, Some(owner.uid()), Some(owner.gid())).unwrap();
        }
        server.launch();

        let mut admin = server.login_to("postgres", "old");
        assert_eq!(
            admin.audit("split_part(statement, chr(39), 2), outcome, masked_columns", "outcome <> 'admin'"),
            "spooled by 0.1.0|masked|{public.people.mail}\nrefused by 0.1.0|denied|{}\n\
             running under 0.1.0|interrupted|{public.people.id}"
        );
        admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    }
}

#[test]
fn the_comparison_sees_what_an_update_missed_and_not_a_comment() {
    let server = host();
    let directory = Path::new(server.tool("pg_config", &["--sharedir"]).trim()).join("extension");
    let current = fs::read_to_string(directory.join(format!("agentmask--{VERSION}.sql"))).unwrap();
    fs::write(directory.join("agentmask--0.0.0.sql"), current.replace("\n    -- ", "\n    -- Reworded. "))
        .unwrap();
    in_use(&server, "fresh", VERSION);
    let mut admin = in_use(&server, "old", "0.0.0");
    assert_eq!(differences(&server, "old", "fresh"), [""; 0]);
    let mut seen = 0;
    for change in [
        "ALTER FUNCTION agentmask.status COST 5",
        "ALTER TABLE agentmask.agent ADD note text",
        "GRANT SELECT ON agentmask.agents TO PUBLIC",
        "ALTER TABLE agentmask.table_rule ENABLE TRIGGER changed",
        "ALTER FUNCTION agentmask.doctor OWNER TO ops",
        "ALTER TYPE agentmask._finding ADD ATTRIBUTE more text",
        "ALTER EXTENSION agentmask DROP VIEW agentmask.rules",
    ] {
        admin.run(change);
        let count = differences(&server, "old", "fresh").len();
        assert!(count > seen, "{change}");
        seen = count;
    }
}

#[test]
fn a_constant_of_the_first_release_that_cannot_be_read_is_plain_redact_until_the_update() {
    let server = host();
    let mut admin = in_use(&server, "old", "0.1.0");
    admin.run(
        r#"CREATE TABLE t AS SELECT current_date AS a, current_date AS b; SELECT agentmask.allow_table('t'); SET DateStyle = DMY;
           SELECT agentmask.mask_column('t', 'a', 'redact', '{"value": "31/12/2000"}'),
                  agentmask.mask_column('t', 'b', 'redact', '{"value": "2001-02-03"}')"#,
    );
    let mut agent = server.login_to("bot", "old");
    agent.expect("TABLE t", "1900-01-01|2001-02-03");
    assert_eq!(admin.audit("outcome", "statement = 'TABLE t'"), "masked");
    admin.run("ALTER EXTENSION agentmask UPDATE");
    agent.expect("TABLE t", "2000-12-31|2001-02-03");
}
