//! The project's own tooling: the Makefile, the check of imports, and installing over a running server.

use crate::support::{ROOT, Server};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

#[test]
fn a_bare_make_prints_help_and_runs_no_script() {
    let make = |flags: &[&str]| {
        let output = Command::new("make").args(["-s", "-C", ROOT]).args(flags).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(make(&[]).contains("make install  "));
    assert!(!make(&["--dry-run"]).contains("scripts/"));
}

#[test]
fn an_import_that_goes_up_or_sideways_is_caught() {
    let passes = |file: &str, code: &str| {
        let tree = tempfile::tempdir().unwrap();
        let path = tree.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, code).unwrap();
        Command::new(format!("{ROOT}/scripts/check-imports"))
            .arg(tree.path())
            .output()
            .unwrap()
            .status
            .success()
    };
    assert!(passes("policy/a.rs", "use crate::{mask::{flow, Key}, pg};\nuse super::Policy; // crate::flow"));
    assert!(!passes("mask/a.rs", "use crate::policy;"));
    assert!(!passes("policy/a.rs", "use crate::{\n    pg::{a, b},\n    flow,\n};"));
    assert!(!passes("guard/a.rs", "fn f() { crate::audit::start() }"));
    assert!(!passes("mask/a.rs", "use super::super::policy;"));
    assert!(!passes("mask/mod.rs", "use super::policy;"));
    assert!(!passes("novel/a.rs", ""));
}

/// Overwriting the library in place would crash every process that has it mapped.
#[test]
fn installing_again_replaces_the_file_under_a_running_server() {
    let server = Server::bare("");
    let built = format!("{}/agentmask.so", server.tool("pg_config", &["--pkglibdir"]).trim());
    let library = server.home().join("agentmask.so");
    let install = || {
        let script = r#". "$0/scripts/lib.sh"; LIBRARY=$1; install_files "$2" "$2/extension""#;
        assert!(
            Command::new("bash")
                .args(["-c", script, ROOT, &built])
                .arg(server.home())
                .status()
                .unwrap()
                .success()
        );
        library.metadata().unwrap().ino()
    };
    let first = install();
    server.restart_with(&format!(
        "dynamic_library_path = '{}:$libdir'\nshared_preload_libraries = 'agentmask'",
        server.home().display()
    ));
    let mut admin = server.admin();
    admin.run("CREATE EXTENSION agentmask");
    let maps = admin.run("SELECT pg_read_file('/proc/self/maps')");
    assert!(maps.contains(library.to_str().unwrap()), "{maps}");
    assert_ne!(install(), first);
    admin.expect("SELECT agentmask.status() ->> 'enforcing'", "true");
}
