//! The portable edition's update scripts.

use super::{INTERFACE, READS, ROLES, USE, VERSION, differences, lines_missing, released, stored};
use crate::portable::{denied, findings, host, script};
use crate::support::{Server, Session};
use std::fs;
use std::path::Path;

const UPDATE: &str = "agentmask-portable-update.sql";

fn new_database(server: &Server, database: &str) -> Session {
    server.admin().run(&format!("CREATE DATABASE {database} OWNER owner"));
    server.login_to("owner", database)
}

/// A server whose database `old` has release 0.1.0 in use, and the owner's session there.
fn first_release() -> (Server, Session) {
    let server = host();
    server.admin().run(ROLES);
    let mut owner = new_database(&server, "old");
    owner.run(&format!("BEGIN; {} COMMIT", released("portable--0.1.0.sql")));
    owner.run(USE);
    (server, owner)
}

#[track_caller]
fn is_protected(server: &Server, database: &str) {
    let mut agent = server.login_to("bot", database);
    agent.expect(READS.0, READS.1);
    denied(&mut agent, "SELECT mail FROM public.people");
    denied(&mut agent, "TABLE secrets");
    let mut ops = server.login_to("ops", database);
    ops.expect(
        "SELECT agentmask.status() ->> 'version', ok FROM agentmask.verify_audit()",
        &format!("{VERSION}|t"),
    );
    assert_eq!(findings(&mut ops, "stale_view") + &findings(&mut ops, "restored"), "");
}

#[test]
fn the_first_release_in_use_updates_to_a_fresh_install_and_safely_twice() {
    let (server, mut owner) = first_release();
    let mut fresh = new_database(&server, "fresh");
    fresh.run(&script("agentmask-portable.sql"));
    fresh.run(USE);
    let mut agent = server.login_to("bot", "old");
    agent.expect(READS.0, READS.1);
    let (interface, [before, query]) = (owner.run(INTERFACE), stored(&mut owner));

    // A superuser's run must leave the new objects to the owner too.
    for role in ["postgres", "owner"] {
        server.psql(role, "old", &script(UPDATE));
        owner.expect(&query, &before);
        agent.expect(READS.0, READS.1);
        is_protected(&server, "old");
        assert_eq!(
            lines_missing(&interface, &owner.run(INTERFACE)),
            [
                "agentmask._bind_column()",
                "agentmask._json_place_sql(text,jsonb,boolean,text,integer)",
                "agentmask._prepare_schema(text)",
                "agentmask._share(text,text,text,oid,aclitem[])"
            ]
        );
        assert_eq!(differences(&server, "old", "fresh"), [""; 0]);
    }
}

#[test]
fn a_restored_dump_of_the_first_release_updates() {
    let (server, _) = first_release();
    new_database(&server, "copy");
    server.psql("owner", "copy", &server.tool("pg_dump", &["-U", "owner", "old"]));
    server.psql("owner", "copy", &script(UPDATE));
    is_protected(&server, "copy");
}

#[test]
fn an_update_that_cannot_be_done_says_why_and_changes_nothing() {
    let (server, mut owner) = first_release();
    let update = script(UPDATE);
    let refusal = |role, database| server.login_to(role, database).fails(&update).message;
    assert!(refusal("owner", "postgres").contains("is not installed"));
    assert!(refusal("ops", "old").contains("belongs to owner"));

    let before = owner.run(include_str!("definitions.sql"));
    server.login_to("owner", "old").fails(&update.replace("\nCOMMIT;", "\nSELECT 1 / 0; COMMIT;"));
    assert_eq!(lines_missing(&before, &owner.run(include_str!("definitions.sql"))), [""; 0]);

    owner.run("CREATE FUNCTION agentmask._version() RETURNS text RETURN '99.0.0'");
    assert!(refusal("owner", "old").contains("99.0.0 is installed"));
}

/// pg_tle itself is not here. Functions with its signatures take the update's text, which then updates an
/// ordinary extension. That needs another name, since the native edition's files are installed too.
#[test]
fn the_tle_script_registers_an_update_path_and_takes_it() {
    let server = host();
    server.admin().run(ROLES);
    let home = Path::new(server.tool("pg_config", &["--sharedir"]).trim()).join("extension");
    let write = |name: &str, text: &str| fs::write(home.join(format!("agentmask_old{name}")), text).unwrap();
    write(".control", &format!("default_version = '{VERSION}'\nsuperuser = false\n"));
    write("--0.1.0.sql", &released("portable--0.1.0.sql"));
    let mut owner = new_database(&server, "old");
    owner.run(
        "CREATE EXTENSION agentmask_old VERSION '0.1.0';
         CREATE SCHEMA pgtle; CREATE TABLE pgtle.path (source text, target text, path text);
         CREATE FUNCTION pgtle.install_update_path(name text, fromvers text, tovers text, ext text) RETURNS boolean
         LANGUAGE sql AS 'INSERT INTO pgtle.path VALUES ($2, $3, $4) RETURNING true';
         CREATE FUNCTION pgtle.extension_update_paths(name name) RETURNS SETOF pgtle.path LANGUAGE sql AS 'TABLE pgtle.path';
         CREATE FUNCTION pgtle.set_default_version(name text, version text) RETURNS boolean RETURN true",
    );
    owner.run(USE);
    let update = script("agentmask-tle-update.sql")
        .replace("e.extname = 'agentmask'", "e.extname = 'agentmask_old'")
        .replace("ALTER EXTENSION agentmask UPDATE", "ALTER EXTENSION agentmask_old UPDATE");
    let (registration, _) = update.split_once("ALTER EXTENSION agentmask_old UPDATE").unwrap();
    owner.run(&format!("{registration} COMMIT"));
    write(&format!("--0.1.0--{VERSION}.sql"), &owner.run("SELECT path FROM pgtle.path"));
    for _ in 0..2 {
        server.psql("owner", "old", &update);
        owner.expect("SELECT source, target FROM pgtle.path", &format!("0.1.0|{VERSION}"));
        is_protected(&server, "old");
    }
    // A view that had become a member of the extension could not be dropped.
    owner.run("SELECT agentmask.begin_migration(), agentmask.end_migration()");
    let mut fresh = new_database(&server, "fresh");
    fresh.run("CREATE EXTENSION agentmask_old");
    fresh.run(USE);
    assert_eq!(differences(&server, "old", "fresh"), [""; 0]);
}
