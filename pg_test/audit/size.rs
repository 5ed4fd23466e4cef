//! The bytes that a result takes on the wire, and that a row takes on disk.

use crate::support::Server;

#[test]
fn bytes_are_counted_on_every_way_out() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    // A row of one value has two bytes for the count, and four for the length. COPY has a newline.
    let query = "SELECT repeat('x', 1000) FROM staff";
    bot.run(query);
    bot.client.query(query, &[]).unwrap();
    bot.copy_out(&format!("COPY ({query}) TO STDOUT")).unwrap();
    bot.run(&format!("PREPARE p AS {query}; EXECUTE p"));
    bot.run(&format!("DECLARE c CURSOR WITH HOLD FOR {query}"));
    bot.run("FETCH 2 c; MOVE c; SELECT 'between'; FETCH ALL c; CLOSE c");
    bot.fails("SELECT repeat('x', 1000 + 0 / (3 - id)) FROM staff");
    assert_eq!(
        admin.audit("split_part(statement, ' ', 1), rows, bytes", "role = 'bot' AND statement ~ 'repeat'"),
        "SELECT|4|4024\nSELECT|4|4024\nCOPY|4|4004\nPREPARE|0|0\nEXECUTE|4|4024\nDECLARE|3|3018\nSELECT|2|2012"
    );

    // The row of an EXECUTE does not wait for its portal to go.
    bot.run("BEGIN");
    bot.client.query("EXECUTE p", &[]).unwrap();
    assert_eq!(admin.audit("bytes", "statement ~ '^EXECUTE'"), "4024\n4024");
}

#[test]
fn a_lookup_takes_at_most_280_bytes_with_its_indexes() {
    const LOOKUPS: usize = 10_000;
    const SIZE: &str = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class
                        WHERE relnamespace = 'agentmask'::regnamespace AND relkind = 'r' AND relname ~ '^audit'";
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run("CREATE ROLE support_agent LOGIN; SELECT agentmask.add_agent('support_agent'); SELECT agentmask.flush_audit()");
    let before: usize = admin.run(SIZE).parse().unwrap();
    let lookups = "SELECT id, dept, mail, pay FROM staff WHERE id = 123456;".repeat(100);
    for _ in 0..LOOKUPS / 100 {
        server.login("support_agent").run(&lookups);
    }
    admin.run("SELECT agentmask.flush_audit()");
    admin.expect("SELECT count(*) FROM agentmask.audit WHERE role = 'support_agent'", &LOOKUPS.to_string());
    let each = (admin.run(SIZE).parse::<usize>().unwrap() - before) / LOOKUPS;
    println!("{each} bytes for each row");
    assert!(each <= 280, "{each} bytes for each row");
}
