//! A restore keeps the dump's audit, whatever is audited while it runs.

use crate::support::{Server, Session, eventually};

const VERIFY: &str = "SELECT ok FROM agentmask.verify_audit()";
const PRUNE_SOME: &str = "SELECT agentmask.prune_audit(at) FROM agentmask.audit WHERE seq = 3";
const PRUNE_ALL: &str = "SELECT agentmask.prune_audit('infinity')";

/// A dump in the file `dump`, and the query and result that stand for its audit.
struct Dump {
    server: Server,
    query: String,
    rows: String,
}

/// The row of `prune` is still in the inbox when the dump is made.
fn dump(prune: &str, flags: &[&str]) -> Dump {
    let server = Server::with_staff();
    (0..4).for_each(|n| _ = server.agent().run(&format!("SELECT {n}")));
    let mut admin = server.admin();
    admin.run("SELECT agentmask.flush_audit()");
    let query = admin.run(
        "SELECT format('SELECT * FROM agentmask.audit WHERE seq <= %s ORDER BY seq', max(seq)) FROM agentmask.audit",
    );
    let holder = super::hold_worker(&server);
    admin.run(prune);
    let rows = admin.run(&query);
    server.tool("pg_dump", &[flags, &["-Fc", "-f", "dump"]].concat());
    drop(holder);
    Dump { server, query, rows }
}

impl Dump {
    /// A new database with everything restored but the audit's tables.
    fn begin(&self, database: &str) -> Session {
        self.server.admin().run(&format!("CREATE DATABASE {database}"));
        let contents = self.server.tool("pg_restore", &["-l", "dump"]);
        let list: Vec<&str> =
            contents.lines().filter(|line| !line.contains("DATA agentmask audit_")).collect();
        std::fs::write(self.server.home().join("list"), list.join("\n")).unwrap();
        self.server.tool("pg_restore", &["-e", "-L", "list", "-d", database, "dump"]);
        self.server.login_to("postgres", database)
    }

    fn load(&self, database: &str, table: &str) {
        self.server.tool("pg_restore", &["-e", "-a", "-t", table, "-d", database, "dump"]);
    }

    /// Chains a row of the agent's and one of an administrator's.
    fn interfere(&self, database: &str, admin: &mut Session) {
        self.server.login_to("bot", database).run("SELECT 'meanwhile'");
        admin.run("SELECT agentmask.create_policy('meanwhile')");
        admin.run("SELECT agentmask.flush_audit()");
    }

    #[track_caller]
    fn check(&self, admin: &mut Session, interferences: usize) {
        assert_eq!(admin.audit("'x'", "statement ~ 'meanwhile'").lines().count(), 2 * interferences);
        assert_eq!(admin.audit("outcome", "statement ~ 'prune_audit'"), "admin");
        admin.expect(&self.query, &self.rows);
        admin.expect(VERIFY, "t");
    }
}

#[test]
fn rows_chained_between_the_tables_end_up_after_the_dumps() {
    for prune in ["SELECT agentmask.prune_audit('-infinity')", PRUNE_SOME, PRUNE_ALL] {
        let dump = dump(prune, &[]);
        for (database, tables) in [
            ("forwards", ["audit_names", "audit_inbox", "audit_anchor", "audit_log"]),
            ("backwards", ["audit_log", "audit_anchor", "audit_inbox", "audit_names"]),
        ] {
            let mut admin = dump.begin(database);
            for table in tables {
                dump.interfere(database, &mut admin);
                dump.load(database, table);
            }
            dump.check(&mut admin, 4);
        }
    }
}

#[test]
fn so_do_rows_chained_between_inserts_in_any_order() {
    let dump = dump(PRUNE_SOME, &["--inserts"]);
    let script = dump.server.tool("pg_restore", &["-a", "-f", "-", "dump"]);
    let mut inserts: Vec<&str> =
        script.lines().filter(|line| line.starts_with("INSERT INTO agentmask.audit_")).collect();
    assert_eq!(inserts.len(), 8);
    for database in ["forwards", "backwards"] {
        let mut admin = dump.begin(database);
        for insert in &inserts {
            dump.interfere(database, &mut admin);
            admin.run(&format!("SET session_replication_role = replica; {insert}; RESET ALL"));
        }
        dump.check(&mut admin, inserts.len());
        inserts.reverse();
    }
}

#[test]
fn a_prune_before_a_parallel_load_leaves_no_false_anchor() {
    let dump = dump(PRUNE_SOME, &[]);
    let mut admin = dump.begin("copy");
    (0..2).for_each(|_| dump.interfere("copy", &mut admin));
    admin.expect(PRUNE_ALL, "4");
    let tables = ["-t", "audit_log", "-t", "audit_anchor", "-t", "audit_inbox", "-t", "audit_names"];
    dump.server.tool("pg_restore", &[&tables[..], &["-e", "-j3", "-a", "-d", "copy", "dump"]].concat());
    assert_eq!(admin.audit("outcome", "statement ~ 'prune_audit'"), "admin\nadmin");
    admin.expect(&dump.query, &dump.rows);
    admin.expect(VERIFY, "t");
}

#[test]
fn a_restored_database_can_be_dumped_and_restored_again() {
    let dump = dump(PRUNE_SOME, &[]);
    let mut admin = dump.begin("first");
    ["audit_log", "audit_anchor", "audit_inbox", "audit_names"]
        .iter()
        .for_each(|table| dump.load("first", table));
    dump.server.tool("pg_dump", &["-Fc", "-f", "dump", "first"]);
    dump.check(&mut admin, 0);
    let mut admin = dump.begin("second");
    for table in ["audit_log", "audit_anchor", "audit_inbox", "audit_names"] {
        dump.interfere("second", &mut admin);
        dump.load("second", table);
    }
    dump.check(&mut admin, 4);
}

#[test]
fn a_change_in_replica_mode_wakes_the_worker() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run("SELECT agentmask.flush_audit()");
    eventually("the loader leaves", || {
        admin.run(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = 'postgres' AND backend_type ~ 'agentmask'",
        ) == "0"
    });
    admin.run("SET session_replication_role = replica; SELECT agentmask.create_policy('p')");
    eventually("the row, without a flush", || {
        admin.run("SELECT count(*) FROM agentmask.audit WHERE policy = 'p'") == "1"
    });
}
