//! Released install scripts never change, and each one can be updated to a fresh install's state.

use crate::support::{KEY, STAFF, Server, hex, token};
use std::fs;
use std::path::{Path, PathBuf};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Every member of the extension, with all that defines it.
const DEFINITIONS: &str = include_str!("fixtures/definitions.sql");

fn released() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../sql/released")
}

fn extension_directory(server: &Server) -> PathBuf {
    Path::new(server.tool("pg_config", &["--sharedir"]).trim()).join("extension")
}

/// Installs and uses `version`, updates it, and returns how it then differs from a fresh install.
fn differences_after_update(server: &Server, version: &str) -> Vec<String> {
    let [mut old, mut fresh] = ["old", "fresh"].map(|database| {
        server.admin().run(&format!("DROP DATABASE IF EXISTS {database} (FORCE)"));
        server.admin().run(&format!("CREATE DATABASE {database}"));
        server.login_to("postgres", database)
    });
    fresh.run("CREATE EXTENSION agentmask");
    old.run(&format!("CREATE EXTENSION agentmask VERSION '{version}'"));
    old.run(&format!("SELECT agentmask.set_key('\\x{}'), agentmask.add_agent('bot'); {STAFF}", hex(KEY)));
    let read = || {
        server
            .login_to("bot", "old")
            .expect("SELECT id, mail FROM staff LIMIT 1", &format!("1|{}", token("TOK", "ann@corp.test")))
    };
    read();
    old.run("ALTER EXTENSION agentmask UPDATE");
    read();
    assert_eq!(old.audit("outcome, (agentmask.verify_audit()).ok", "role = 'bot'"), "masked|t\nmasked|t");

    let [old, fresh] = [old, fresh].map(|mut session| session.run(DEFINITIONS));
    let only_in = |one: &str, other: &str| {
        one.lines()
            .filter(|line| !other.lines().any(|same| same == *line))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    [only_in(&old, &fresh), only_in(&fresh, &old)].concat()
}

#[test]
fn the_current_versions_script_is_the_frozen_one() {
    let name = format!("agentmask--{VERSION}.sql");
    let built = fs::read_to_string(extension_directory(&Server::bare("")).join(&name)).unwrap();
    assert!(
        built == fs::read_to_string(released().join(name)).unwrap(),
        "sql/ has changed since {VERSION}: release a new version"
    );
}

#[test]
fn every_released_version_updates_to_a_fresh_install() {
    let server = Server::start();
    let names = released().read_dir().unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let versions: Vec<String> = names
        .filter_map(|name| Some(name.strip_prefix("agentmask--")?.strip_suffix(".sql")?.into()))
        .collect();
    assert!(versions.contains(&VERSION.into()));
    for version in versions.iter().filter(|version| !version.contains("--")) {
        assert_eq!(differences_after_update(&server, version), [""; 0], "from {version}");
    }
}

#[test]
fn an_update_script_that_misses_something_is_caught() {
    let server = Server::start();
    let directory = extension_directory(&server);
    let current = fs::read_to_string(directory.join(format!("agentmask--{VERSION}.sql"))).unwrap();
    let older = "ALTER FUNCTION agentmask.status VOLATILE COST 5; ALTER TABLE agentmask.agent ADD note text; GRANT SELECT ON agentmask.agents TO PUBLIC;";
    fs::write(directory.join("agentmask--0.0.0.sql"), current + older).unwrap();
    let steps = [
        "ALTER FUNCTION agentmask.status COST 100;",
        "ALTER TABLE agentmask.agent DROP note;",
        "REVOKE SELECT ON agentmask.agents FROM PUBLIC;",
    ];
    for missed in 0..=steps.len() {
        let update: String =
            steps.iter().enumerate().filter(|&(step, _)| step != missed).map(|(_, sql)| *sql).collect();
        fs::write(directory.join(format!("agentmask--0.0.0--{VERSION}.sql")), update).unwrap();
        assert_eq!(
            differences_after_update(&server, "0.0.0").is_empty(),
            missed == steps.len(),
            "without step {missed}"
        );
    }
}
