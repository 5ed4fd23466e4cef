//! A table that is rebuilt under its old name.

use super::{Edition, ID_VISIBLE, UNREVIEWED, in_both_editions};
use crate::support::token;

const TABLE: &str = "CREATE TABLE t AS SELECT 1 AS id, 'a@example.test' AS mail";
const REBUILD: &str =
    "CREATE TABLE t2 AS TABLE t; ALTER TABLE t RENAME TO t0; ALTER TABLE t2 RENAME TO t; DROP TABLE t0";

#[test]
fn doctor_reports_the_lost_rules_and_its_fix_brings_them_back() {
    in_both_editions(|edition| {
        edition.admin.run(&format!("{TABLE}; SELECT agentmask.allow_table('t', '{{id}}')"));
        for rebuild in [REBUILD, &format!("DROP TABLE t; {TABLE}")] {
            edition.migrate(rebuild);
            edition.is_closed("public.t");
            assert_eq!(edition.findings(), "lost_rule|public.t");
            edition.apply_fix("lost_rule");
            edition.server.agent().expect("TABLE t", &format!("1|{}", token("TOK", "a@example.test")));
            assert_eq!(edition.findings(), "");
        }
        // A table that is only renamed or dropped has lost nothing.
        edition.migrate("ALTER TABLE t RENAME TO u; DROP TABLE staff");
        assert_eq!(edition.findings(), "");
    });
}

#[test]
fn a_pattern_outlives_the_rebuild() {
    in_both_editions(|edition| {
        edition.admin.run(&format!("{TABLE}; SELECT agentmask.allow_table('t', '{{id}}')"));
        edition.admin.run(&format!("SELECT agentmask.allow_pattern('public.t', {ID_VISIBLE})"));
        for _ in 0..2 {
            edition.migrate(&format!("BEGIN; {REBUILD}; COMMIT"));
            edition.server.agent().expect("TABLE t", &format!("1|{}", token("TOK", "a@example.test")));
            edition.admin.expect("SELECT has_column_privilege('bot', 't', 'id', 'SELECT')", "t");
            assert_eq!(edition.findings(), "");
        }
        edition.admin.run("SELECT agentmask.mask_column('t', 'id', 'null')");
        edition.migrate(REBUILD);
        assert_eq!(edition.findings(), "lost_rule|public.t");
    });
}

#[test]
fn a_denied_name_stays_closed_to_protect_and_to_patterns() {
    in_both_editions(|edition| {
        edition.admin.run(&format!("{TABLE}; SELECT agentmask.deny_table('t')"));
        // A denied table has no masked view, so the portable edition needs no migration and hears nothing.
        edition.admin.run(REBUILD);
        assert_eq!(edition.findings(), "lost_rule|public.t");
        edition.admin.expect("SELECT DISTINCT table_name FROM agentmask.protect()", "public.secrets");
        edition.admin.run(&format!("SELECT agentmask.allow_pattern('public.*', {ID_VISIBLE})"));
        edition.is_closed("public.t");
        edition.move_to_a_restored_copy();
        assert_eq!(edition.findings(), "lost_rule|public.t\npattern_blocked|public.t");
        edition.apply_fix("lost_rule");
        assert_eq!(edition.findings(), "");
        edition.admin.expect(UNREVIEWED, "");
    });
}

#[test]
fn protect_keeps_hidden_what_the_lost_rules_hid() {
    in_both_editions(|edition| {
        edition.admin.run(
            "CREATE SCHEMA shop CREATE TABLE orders (id int PRIMARY KEY, quantity int, status text);
             SELECT agentmask.allow_table('shop.orders', '{id}'), agentmask.mask_column('shop.orders', 'status', 'email')",
        );
        edition.migrate(
            "ALTER SCHEMA shop RENAME TO old;
             CREATE SCHEMA shop CREATE TABLE orders (id int PRIMARY KEY, quantity int, status int, total int)",
        );
        assert_eq!(edition.findings(), "lost_rule|shop.orders");
        edition.admin.run("SELECT agentmask.protect('shop')");
        assert_eq!(edition.rules("shop.orders"), "id quantity:redact status:redact total");
        assert_eq!(edition.findings(), "");
    });
}

#[test]
fn a_view_that_comes_back_as_a_table_does_not_get_its_rule() {
    let mut edition = Edition::native();
    edition.admin.run(
        "CREATE VIEW v AS TABLE staff; SELECT agentmask.allow_table('v', '{*}'); DROP VIEW v; CREATE TABLE v AS TABLE staff",
    );
    let fix = edition.admin.run("SELECT fix FROM agentmask.doctor() WHERE code = 'lost_rule'");
    edition.admin.rejects(&fix, "the rule is for a view");
}

#[test]
fn a_rebuild_does_not_undo_an_exception_to_a_wide_pattern() {
    in_both_editions(|edition| {
        edition.admin.run(&format!(
            r#"{TABLE}; SELECT agentmask.allow_pattern('public.t*', '{{"id": {{"visible": true}}, "mail": {{"visible": true}}}}');
               SELECT agentmask.mask_column('public.t', 'mail', 'null')"#
        ));
        for _ in 0..2 {
            edition.migrate(REBUILD);
            edition.server.agent().expect("TABLE t", "1|∅");
            assert_eq!(edition.findings(), "");
        }
    });
}

#[test]
fn an_import_does_not_forget_a_denial_that_a_rebuild_has_just_lost() {
    in_both_editions(|edition| {
        edition.admin.run(&format!("{TABLE}; SELECT agentmask.deny_table('t'); {REBUILD}"));
        edition
            .admin
            .run(r#"SELECT agentmask.import_policy('{"format": 1, "patterns": {"public.t*": {}}}')"#);
        edition.is_closed("public.t");
        assert_eq!(edition.rules("public.t"), "");
    });
}
