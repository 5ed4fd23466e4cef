//! The two install scripts.

use super::{changes, denied, host, install, script, set_up, with_staff};
use crate::support::{STAFF, Server, token};

#[test]
fn the_plain_script_needs_no_superuser_library_or_extension() {
    let (server, mut owner) = with_staff();
    owner.expect(
        "SELECT (SELECT rolsuper FROM pg_roles WHERE rolname = user), (SELECT count(*) FROM pg_event_trigger),
                (SELECT string_agg(extname, ',') FROM pg_extension)",
        "f|0|plpgsql",
    );
    owner.expect(
        "SELECT s ->> 'edition', s ->> 'version' FROM agentmask.status() s",
        concat!("portable|", env!("CARGO_PKG_VERSION")),
    );
    owner
        .expect("SELECT * FROM agentmask.doctor() WHERE severity = 'error' OR code ~ 'view|search_path'", "");
    server
        .agent()
        .expect("SELECT * FROM staff WHERE id = 1", &format!("1|1|{}|0", token("TOK", "ann@corp.test")));
    owner.expect("SELECT mail FROM staff WHERE id = 1", "ann@corp.test");
}

#[test]
fn the_manuals_examples_run() {
    let server = host();
    install(&server, "postgres");
    server.admin().run("ALTER ROLE postgres SET role = owner");
    assert_eq!(crate::doc_examples::run_on(&server, include_str!("../../docs/portable.md")), 5);
}

#[test]
fn it_has_every_function_of_the_native_edition() {
    let server = super::with_owner(Server::bare("shared_preload_libraries = 'agentmask'"));
    server.admin().run("CREATE DATABASE native");
    let mut native = server.login_to("postgres", "native");
    native.run("CREATE EXTENSION agentmask");
    let functions = "SELECT proname, pg_get_function_arguments(oid), pg_get_function_result(oid) FROM pg_proc
                     WHERE pronamespace = 'agentmask'::regnamespace AND proname !~ '^_|_migration$|^refresh$|^set_audit_link$' ORDER BY 1";
    install(&server, "postgres").expect(functions, &native.run(functions));
}

#[test]
fn default_privileges_reach_neither_the_key_nor_the_views() {
    let server = host();
    let mut owner = server.login("owner");
    owner.run(
        "CREATE ROLE app LOGIN; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO app",
    );
    install(&server, "postgres").run(STAFF);
    let mut app = server.login("app");
    denied(&mut app, "TABLE agentmask.token_key");
    denied(&mut app, "CREATE TABLE \"agentmask:default\".planted ()");
    owner.expect("SELECT has_table_privilege('app', '\"agentmask:default\".staff', 'SELECT, DELETE')", "f");
}

#[test]
fn a_multibyte_encoding_other_than_utf8_is_refused() {
    let server = host();
    server.admin().run("CREATE DATABASE euc OWNER owner ENCODING 'EUC_JP' LOCALE 'C' TEMPLATE template0");
    let failure = server.login_to("owner", "euc").fails(&script("agentmask-portable.sql"));
    assert!(failure.message.ends_with("does not support encoding EUC_JP"), "{failure:#?}");
}

#[test]
fn uninstalling_leaves_the_agent_nothing() {
    let (server, mut owner) = with_staff();
    owner.run("SELECT agentmask.remove_agent('bot')");
    owner.run("DROP SCHEMA agentmask, \"agentmask:default\" CASCADE; ALTER TABLE staff DROP mail");
    denied(&mut server.agent(), "SELECT id FROM staff");
    owner.run("DROP ROLE bot");
}

/// pg_tle itself is not here. A function with its signature takes the script's text, which then
/// becomes an ordinary extension with the properties that pg_tle gives one. That needs another
/// name, since the native edition's files are installed too.
#[test]
fn the_tle_script_installs_and_restores_as_an_untrusted_extension() {
    let server = host();
    let mut owner = server.login("owner");
    owner.run(
        "CREATE SCHEMA pgtle; CREATE TABLE pgtle.given (name text, version text, description text, ext text);
         CREATE FUNCTION pgtle.install_extension(name text, version text, description text, ext text,
                                                 requires text[] DEFAULT NULL)
         RETURNS boolean LANGUAGE sql AS 'INSERT INTO pgtle.given VALUES ($1, $2, $3, $4) RETURNING true'",
    );
    let tle = script("agentmask-tle.sql");
    let registration = tle.strip_suffix("CREATE EXTENSION agentmask;\nCOMMIT;\n").unwrap();
    server.psql("owner", "postgres", &format!("{registration}COMMIT;"));
    owner.expect(
        r"SELECT name, version, ext ~ '\$_pgtle_|@ext(schema|owner)|MODULE_PATHNAME|\\echo' FROM pgtle.given",
        concat!("agentmask|", env!("CARGO_PKG_VERSION"), "|f"),
    );

    let home = std::path::Path::new(server.tool("pg_config", &["--sharedir"]).trim()).join("extension");
    let control = "default_version = '1'\nsuperuser = false\ntrusted = false\nrelocatable = false\n";
    std::fs::write(home.join("agentmask_tle.control"), control).unwrap();
    std::fs::write(home.join("agentmask_tle--1.sql"), owner.run("SELECT ext FROM pgtle.given")).unwrap();
    owner.expect("BEGIN; CREATE EXTENSION agentmask_tle; SHOW search_path; COMMIT", "\"$user\", public");
    set_up(&server, "postgres");
    changes::survives_a_restore(&server, &mut owner);

    // A superuser's restore makes the superuser the extension's owner.
    server.admin().run("CREATE DATABASE rescued OWNER owner");
    server.tool("pg_restore", &["-d", "rescued", "-e", "dump"]);
    let mut rescued = server.login_to("owner", "rescued");
    rescued.run("SELECT agentmask.refresh(), agentmask.show_column('staff', 'mail')");
    server.login_to("bot", "rescued").expect("SELECT mail FROM staff", "a@b.c");
    rescued
        .expect("SELECT * FROM agentmask.doctor() WHERE severity = 'error' OR code ~ 'view|search_path'", "");
}
