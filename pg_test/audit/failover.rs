//! Carrying a failed primary's records to the server that replaced it.

use super::{catch_up, hold_worker};
use crate::support::{Server, Session};

const ALL: &str = "replicated\nloaded\nstraddling\nspooled";

/// A crashed primary, and its promoted standby, which lacks all but the first of `ALL`.
fn failed_over() -> (Server, Server) {
    let old = Server::start();
    let new = old.base_backup(&["-R"]);
    new.launch();
    let (mut bot, mut reader) = (old.agent(), old.agent());
    bot.run("SELECT 'replicated'");
    old.admin().run("SELECT agentmask.flush_audit()");
    catch_up(&old, &new);
    new.tool("pg_ctl", &["promote", "-w"]);

    bot.run("SELECT 'loaded'");
    reader.run("DECLARE c CURSOR WITH HOLD FOR SELECT 'straddling'");
    old.admin().run("SELECT agentmask.create_policy('lost')");
    let _holder = hold_worker(&old);
    reader.run("CLOSE c");
    bot.run("SELECT 'spooled'");
    old.stop("immediate");
    new.agent().run("SELECT now()");
    (old, new)
}

fn import(document: &str) -> String {
    format!("SELECT agentmask.import_spool('{document}')")
}

#[track_caller]
fn has_each_once(admin: &mut Session) {
    admin.run("SELECT agentmask.flush_audit()");
    admin.expect(
        "SELECT split_part(statement, chr(39), 2) FROM agentmask.audit
         WHERE role = 'bot' AND statement ~ chr(39) ORDER BY at",
        ALL,
    );
    assert_eq!(admin.audit("outcome", "role = 'bot'"), ["allowed"; 6].join("\n"));
    assert_eq!(admin.audit("context", "policy = 'lost'"), r#"{"carried": true}"#);
    admin.expect(
        "SELECT ok, agentmask.health(), statements FROM agentmask.verify_audit(), agentmask.activity",
        "t|ok|6",
    );
}

#[test]
fn they_arrive_once_whether_it_starts_as_a_standby_or_as_a_primary() {
    for starts_as_standby in [true, false] {
        let (old, new) = failed_over();
        let mut admin = new.admin();
        if starts_as_standby {
            std::fs::write(old.data().join("standby.signal"), "").unwrap();
        }
        old.launch();
        let document = old.admin().run("SELECT agentmask.export_spool()");
        admin.expect(&import(&document), "5");
        admin.expect(&import(&document), "0");
        has_each_once(&mut admin);

        // By now they are all in its table.
        if starts_as_standby {
            old.tool("pg_ctl", &["promote", "-w"]);
        }
        old.admin().run("SELECT agentmask.flush_audit()");
        admin.run(&import(&old.admin().run("SELECT agentmask.export_spool()")));
        has_each_once(&mut admin);
    }
}

#[test]
fn a_document_that_starts_too_late_is_refused() {
    let (old, new) = failed_over();
    old.launch();
    let (mut there, mut here) = (old.admin(), new.admin());
    let after = |statement: &str| {
        format!("SELECT agentmask.export_spool(seq) FROM agentmask.audit WHERE statement ~ '{statement}'")
    };
    there.run("SELECT agentmask.flush_audit()");
    here.rejects(&import(&there.run(&after("loaded"))), "the two audits part before that");
    here.run(&import(&there.run(&after("replicated"))));
    has_each_once(&mut here);
}

#[test]
fn pruned_rows_do_not_come_back() {
    let server = Server::start();
    let mut admin = server.admin();
    server.agent().run("SELECT 1");
    admin.run("SELECT agentmask.flush_audit()");
    let document = admin.run("SELECT agentmask.export_spool()");
    admin.expect(&import(&document), "0");
    admin.run("SELECT agentmask.prune_audit('infinity')");
    admin.expect(&import(&document), "0");
}
