//! Standbys and base backups.

use super::{catch_up, hold_worker};
use crate::support::{Server, eventually, token};

const BOT: &str = "role = 'bot'";
const PENDING: &str = "SELECT statement, outcome FROM agentmask.audit_pending";

/// A standby whose base backup holds a record that the primary had not loaded.
fn pair() -> (Server, Server) {
    let primary = Server::with_staff();
    let holder = hold_worker(&primary);
    primary.agent().run("SELECT 'primary'");
    let standby = primary.base_backup(&["-R"]);
    standby.launch();
    drop(holder);
    primary.admin().run("SELECT agentmask.flush_audit()");
    catch_up(&primary, &standby);
    (primary, standby)
}

#[test]
fn a_standby_masks_follows_the_policy_and_loads_on_promotion() {
    let (primary, standby) = pair();
    let mut bot = standby.agent();
    bot.run("PREPARE p AS SELECT dept, mail FROM staff WHERE id = 1");
    bot.expect("EXECUTE p", &format!("1|{}", token("TOK", "ann@corp.test")));
    primary
        .admin()
        .run("SELECT agentmask.mask_column('staff', 'dept'), agentmask.mask_column('staff', 'mail', 'null')");
    catch_up(&primary, &standby);
    bot.expect("EXECUTE p", "0|∅");
    bot.refused("TABLE secrets", "table_not_allowed");
    let outcomes = "allowed\nmasked\nmasked\ndenied";
    standby
        .admin()
        .expect("SELECT outcome FROM agentmask.audit_pending WHERE now() - at < '1 min'", outcomes);

    standby.restart_with("");
    standby.agent().run("SELECT 'restarted'");
    standby.tool("pg_ctl", &["promote", "-w"]);
    let mut admin = standby.admin();
    eventually("rows, without a flush", || {
        admin.run("SELECT count(*) FROM agentmask.audit WHERE role = 'bot'") == "6"
    });
    standby.agent().run("SELECT 'promoted'");
    assert_eq!(admin.audit("outcome", BOT), format!("allowed\n{outcomes}\nallowed\nallowed"));
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

#[test]
fn a_standbys_records_reach_the_primary_once() {
    let (primary, standby) = pair();
    let (mut there, mut here, mut bot) = (standby.admin(), primary.admin(), standby.agent());
    bot.run("SELECT 'first'");
    bot.run("DECLARE c CURSOR WITH HOLD FOR SELECT 'open'");
    there.expect(PENDING, "SELECT 'first'|allowed\nDECLARE c CURSOR WITH HOLD FOR SELECT 'open'|∅");

    let import = |document: &str| format!("SELECT agentmask.import_spool('{document}')");
    let first = there.run("SELECT agentmask.export_spool()");
    here.rejects(&import(&first[4..]), "damaged");
    here.run("CREATE DATABASE other");
    primary
        .login_to("postgres", "other")
        .rejects(&format!("CREATE EXTENSION agentmask; {}", import(&first)), "this database");
    // A copy of the standby has its files, but does not speak for it.
    let clone = standby.base_backup(&["-R"]);
    clone.launch();
    here.expect(&import(&clone.admin().run("SELECT agentmask.export_spool()")), "0");
    here.expect(&import(&first), "1");
    bot.run("CLOSE c");
    here.expect(&import(&there.run("SELECT agentmask.export_spool()")), "2");
    here.expect(&import(&first), "0");
    let all = "SELECT 'primary'\nSELECT 'first'\nDECLARE c CURSOR WITH HOLD FOR SELECT 'open'\nCLOSE c";
    assert_eq!(here.audit("statement", BOT), all);

    catch_up(&primary, &standby);
    there.expect(PENDING, "");
    eventually("no backlog", || there.run("SELECT agentmask.status() -> 'audit_backlog_bytes'") == "0");
    bot.run("SELECT 'last'");
    standby.tool("pg_ctl", &["promote", "-w"]);
    assert_eq!(there.audit("statement", BOT), format!("{all}\nSELECT 'last'"));
}

#[test]
fn a_base_backup_and_a_dump_hold_each_record_once() {
    let server = Server::with_staff();
    let mut bot = server.agent();
    bot.run("SELECT 'loaded'");
    let holder = hold_worker(&server);
    bot.run("SELECT 'spooled'");
    let copy = server.base_backup(&[]);
    drop(holder);
    copy.launch();
    let both = "SELECT 'loaded'\nSELECT 'spooled'";
    assert_eq!(copy.admin().audit("statement", BOT), both);
    assert_eq!(server.admin().audit("statement", BOT), both);

    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    server.tool("pg_restore", &["--clean", "--exit-on-error", "-d", "postgres", "dump"]);
    server.agent().run("SELECT 'restored'");
    let mut admin = server.admin();
    assert_eq!(admin.audit("statement", BOT), format!("{both}\nSELECT 'restored'"));
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}
