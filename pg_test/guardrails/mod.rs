//! Settings, limits, rules and `validate`.

mod bytes;
mod limits;
mod rules;
mod validate;

use crate::support::{Server, Session};

fn configure(admin: &mut Session, settings: &str) {
    admin.run(&format!("SELECT agentmask.configure('{settings}')"));
}

/// `with_staff`, and a table `big` of 200,000 visible rows.
fn with_big() -> Server {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE TABLE big (id int PRIMARY KEY, name text); INSERT INTO big SELECT i, 'n' FROM generate_series(1, 200000) i;
         ANALYZE big, staff; SELECT agentmask.allow_table('big', '{*}')",
    );
    server
}

#[test]
fn settings_merge_and_bad_ones_list_the_valid() {
    let server = Server::start();
    let mut admin = server.admin();
    configure(
        &mut admin,
        r#"{"max_rows": 5, "rules": {"select_star": "warn", "tautology": "refuse"}, "max_cost": 1.5}"#,
    );
    configure(&mut admin, r#"{"max_cost": null, "rules": {"tautology": null, "cross_join": "warn"}}"#);
    for (settings, names, lists) in [
        (r#"{"max_row": 1}"#, "max_row", "max_rows, on_max_rows"),
        (r#"{"notices": false, "timeout_ms": 0}"#, "timeout_ms", "from 1 to 86400000"),
        (r#"{"max_rows": 1.5}"#, "max_rows", "whole number"),
        (r#"{"max_rows": "5"}"#, "max_rows", "whole number"),
        (r#"{"max_cost": "5"}"#, "max_cost", "a number"),
        (r#"{"on_max_rows": "cut"}"#, "on_max_rows", "error, truncate"),
        (r#"{"catalog": "no"}"#, "catalog", "true or false"),
        (r#"{"rules": {"stars": "warn"}}"#, "stars", "select_star"),
        (r#"{"rules": {"select_star": true}}"#, "select_star", "off, warn, refuse"),
        (r#"{"custom_rules": "f"}"#, "custom_rules", "list"),
        (r#"{"custom_rules": ["md5(text)"]}"#, "md5", "facts jsonb"),
        ("[]", "settings", "object"),
    ] {
        let failure = admin.rejects(&format!("SELECT agentmask.configure('{settings}')"), names);
        assert!(format!("{failure:?}").contains(lists), "{failure:?}");
    }
    admin.expect(
        "SELECT settings FROM agentmask.policy",
        r#"{"rules": {"cross_join": "warn", "select_star": "warn"}, "max_rows": 5}"#,
    );
}
