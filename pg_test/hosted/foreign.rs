//! The native edition over postgres_fdw, as docs/hosted.md sets it up.

use super::{RDS, documented, own_server, provider};
use crate::portable::link::ask_for_password;
use crate::support::token;

const HEADING: &str = "postgres_fdw";

#[test]
fn agents_read_masked_foreign_tables_through_schema_changes_and_restarts() {
    let Some((primary, mut customer)) = provider(RDS, "log_statement = all") else { return };
    let (server, mut admin) = own_server("");
    customer.run(&documented(HEADING, 0, &primary));
    ask_for_password(&primary, "all agent_gateway");
    admin.run("CREATE EXTENSION citext");
    admin.run(&documented(HEADING, 1, &primary));

    let (mut agent, ann) = (server.login("support_bot"), token("TOK", "ann@corp.test"));
    agent.expect("SELECT email FROM customers WHERE id = 1", &ann);
    agent.expect(&format!("SELECT id FROM customers WHERE email = '{ann}'"), "1");
    agent.expect("SELECT id FROM customers WHERE email = 'ann@corp.test'", "");
    agent.refused("DELETE FROM customers", "read_only");
    // The primary is sent conditions on visible columns, and none on hidden ones.
    let log = primary.log();
    assert!(log.contains("WHERE ((id = 1))") && !log.contains("(email = "), "{log}");
    agent.expect("SELECT count(*) FROM pg_user_mappings WHERE umoptions IS NOT NULL", "0");

    customer.run(
        "ALTER TABLE customers ADD phone text DEFAULT '555'; ALTER TABLE customers RENAME region TO area",
    );
    assert_eq!(agent.fails("SELECT region FROM customers").code, "42703");
    admin.run(&documented(HEADING, 2, &primary));
    agent.expect("SELECT phone, area FROM customers WHERE id = 1", &format!("{}|eu", token("TOK", "555")));

    primary.stop("fast");
    assert!(agent.fails("TABLE customers").code.starts_with("08"));
    primary.launch();
    agent.expect("SELECT email FROM customers WHERE id = 1", &ann);
    server.restart_with("");
    server.login("support_bot").expect("SELECT email FROM customers WHERE id = 1", &ann);
    let mut admin = server.admin();
    assert_eq!(
        admin.audit("outcome", "statement = 'SELECT email FROM customers WHERE id = 1'"),
        "masked\nmasked\nmasked"
    );
    admin.expect("SELECT * FROM agentmask.doctor() WHERE severity = 'error'", "");
}
