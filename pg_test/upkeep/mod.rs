//! A policy that keeps up with its schema: `protect`, patterns, lost rules, `diff_policy` and `merge_policy`.

mod diff;
mod lost;
mod merge;
mod migrations;
mod patterns;
mod protect;

use crate::support::{Server, Session};
use serde_json::{Value, json};

const EXPORT: &str = "SELECT agentmask.export_policy_text()";
const UNREVIEWED: &str = "SELECT table_name, column_name FROM agentmask.unreviewed WHERE policy = 'default'";
const ID_VISIBLE: &str = r#"'{"id": {"visible": true}}'"#;

/// One edition with the tables of `STAFF`, and its administrator's session.
struct Edition {
    server: Server,
    admin: Session,
    is_native: bool,
}

impl Edition {
    fn native() -> Edition {
        let server = Server::with_staff();
        Edition { admin: server.admin(), server, is_native: true }
    }

    fn portable() -> Edition {
        let (server, admin) = crate::portable::with_staff();
        Edition { server, admin, is_native: false }
    }

    /// Runs DDL in the way that the edition documents.
    #[track_caller]
    fn migrate(&mut self, ddl: &str) {
        if self.is_native {
            self.admin.run(ddl);
        } else {
            self.admin
                .run(&format!("SELECT agentmask.begin_migration(); {ddl}; SELECT agentmask.end_migration()"));
        }
    }

    /// Each column of a table with its mask, or alone if it is visible. Empty for a table without a rule.
    #[track_caller]
    fn rules(&mut self, table: &str) -> String {
        self.admin.run(&format!(
            "SELECT coalesce(string_agg(concat_ws(':', column_name, mask), ' ' ORDER BY position), '')
             FROM agentmask.rules WHERE policy = 'default' AND table_name = '{table}'::regclass"
        ))
    }

    /// Doctor's findings about lost rules and patterns.
    #[track_caller]
    fn findings(&mut self) -> String {
        self.admin.run("SELECT code, object FROM agentmask.doctor() WHERE code ~ '^(lost|pattern)_'")
    }

    #[track_caller]
    fn apply_fix(&mut self, code: &str) {
        let fix = self.admin.run(&format!("SELECT fix FROM agentmask.doctor() WHERE code = '{code}'"));
        self.admin.run(&fix);
    }

    #[track_caller]
    fn is_closed(&self, table: &str) {
        assert_eq!(
            self.server.agent().fails(&format!("SELECT count(*) FROM {table}")).code,
            "42501",
            "{table}"
        );
    }

    /// Restores a dump into a new database, and turns to that.
    fn move_to_a_restored_copy(&mut self) {
        self.server.tool("pg_dump", &["-Fc", "-f", "dump"]);
        let role = self.admin.run("SELECT current_user");
        self.server.admin().run(&format!("CREATE DATABASE copy OWNER {role}"));
        self.server.tool("pg_restore", &["--exit-on-error", "-d", "copy", "dump"]);
        self.admin = self.server.login_to(&role, "copy");
        if !self.is_native {
            self.admin.run("SELECT agentmask.refresh()");
        }
    }
}

fn in_both_editions(test: impl Fn(&mut Edition)) {
    test(&mut Edition::native());
    println!("The native edition passed.");
    test(&mut Edition::portable());
}

/// The call of a function that takes a document. `"format": 1` is added.
fn call(function: &str, mut document: Value) -> String {
    document["format"] = json!(1);
    format!("agentmask.{function}($doc${document}$doc$)")
}
