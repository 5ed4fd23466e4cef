//! What release 0.1.0 stored opens in this version, and an updated install equals a fresh one.
//!
//! Under `fixtures/0.1.0`, the dump, the document and the spool were written by that release's own
//! library, after `use.sql` and `use_native.sql`. They must never be made again.

mod damage;
mod native;
mod portable;

use crate::support::{ROOT, Server, Session};
use std::collections::BTreeSet;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const USE: &str = include_str!("../fixtures/0.1.0/use.sql");
const ROLES: &str = "CREATE ROLE ops LOGIN; CREATE ROLE auditor LOGIN;";

/// What the agent of `use.sql` read under 0.1.0.
const READS: (&str, &str) = (
    "TABLE people; TABLE events",
    "9424|pro|EMA_8e069a42b1b7bbfe@corp.test|****1111|50000|1984-01-01|184b3742-f049-873c-8b80-7d14605773e8|\
     {\"tier\": 2, \"phone\": \"TOK_29900e2ed2eb05af\"}|n/a\n1|TOK_f964b351509f724c",
);

/// The parts of the schema that users' programs and dumps name. A dump grants administrators each
/// function by its signature, so the internal ones count too.
const INTERFACE: &str = "
    SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = 'agentmask'::regnamespace
    UNION ALL
    SELECT concat_ws(' ', proname, n, arg, mode, type::regtype) FROM pg_proc,
           unnest(proargnames, proargmodes, coalesce(proallargtypes, proargtypes::oid[])) WITH ORDINALITY a(arg, mode, type, n)
    WHERE pronamespace = 'agentmask'::regnamespace AND proname !~ '^_'
    UNION ALL
    SELECT concat_ws(' ', proname, prorettype::regtype, pg_get_expr(proargdefaults, 0)) FROM pg_proc
    WHERE pronamespace = 'agentmask'::regnamespace AND proname !~ '^_'
    UNION ALL
    SELECT concat_ws(' ', table_name, ordinal_position, column_name, udt_name) FROM information_schema.columns
    WHERE table_schema = 'agentmask' AND table_name IN ('agents', 'audit', 'audit_pending', 'rules')";

fn released(name: &str) -> String {
    std::fs::read_to_string(format!("{ROOT}/sql/released/{name}")).unwrap()
}

fn lines_missing(expected: &str, found: &str) -> Vec<String> {
    let found: BTreeSet<&str> = found.lines().collect();
    expected.lines().filter(|line| !found.contains(line)).map(String::from).collect()
}

/// How agentmask's objects differ between two databases, by their catalogs.
fn differences(server: &Server, one: &str, other: &str) -> Vec<String> {
    let [one, other] = [one, other]
        .map(|database| server.login_to("postgres", database).run(include_str!("definitions.sql")));
    [lines_missing(&one, &other), lines_missing(&other, &one)].concat()
}

/// The policy, the key and the audit so far.
fn stored(admin: &mut Session) -> [String; 2] {
    let last = admin.audit("seq", "true").lines().last().unwrap().to_owned();
    let query = format!(
        "SELECT agentmask.export_policy_text(); SELECT key FROM agentmask.token_key;
         SELECT role, policy, expires_at FROM agentmask.agents; SELECT name, version FROM agentmask.policy ORDER BY 1;
         SELECT seq, at, role, statement, outcome, tables, hash FROM agentmask.audit WHERE seq <= {last} ORDER BY seq"
    );
    [admin.run(&query), query]
}
