//! A pool's probes.

use crate::support::Server;

#[test]
fn a_ping_uses_no_quota() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(r#"SELECT agentmask.configure('{"max_queries_per_hour": 3, "max_rows_per_hour": 3}')"#);
    bot.expect("SELECT 1; SELECT 1; SELECT 1; SELECT 1", "1\n1\n1\n1");
    bot.expect("SELECT 1 FROM staff LIMIT 1; SELECT 1 + 0; SELECT abs(1)", "1\n1\n1");
    bot.fails_under("SELECT 1 FROM staff", "54000", "max_queries_per_hour");
    let probe = bot.client.prepare("SELECT 1").unwrap();
    (0..3).for_each(|_| _ = bot.client.query_one(&probe, &[]).unwrap());
    bot.fails_under("VALUES (1), (2)", "54000", "max_rows_per_hour");
    assert_eq!(admin.audit("outcome", "statement = 'SELECT 1'"), ["allowed"; 7].join("\n"));
}

#[test]
fn a_setting_leaves_pings_out_of_the_audit_and_nothing_else() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        r#"SELECT agentmask.configure('{"audit_pings": false, "max_rows": 2, "on_max_rows": "truncate"}');
           CREATE FUNCTION is_staff(int) RETURNS boolean LANGUAGE sql STABLE AS 'SELECT $1 IN (SELECT id FROM public.staff)';
           CREATE DOMAIN staff_id AS int CHECK (is_staff(VALUE));
           CREATE VIEW one AS SELECT 1; SELECT agentmask.allow_table('one', '{*}')"#,
    );
    let spooled = "SELECT agentmask.status() -> 'audit_spooled_bytes'";
    let before = admin.run(spooled);
    bot.run("SELECT 1; BEGIN; SELECT 'ok' AS ping; SHOW server_version; COMMIT; BEGIN; SELECT; ROLLBACK");
    let probe = bot.client.prepare("SELECT $1::int").unwrap();
    (0..8).for_each(|n| _ = bot.client.query_one(&probe, &[&n]).unwrap());
    admin.expect(spooled, &before);

    let kept = [
        "SELECT 1 FROM staff LIMIT 1",
        "SELECT (SELECT 1 FROM pg_class LIMIT 1)",
        "TABLE one",
        "SELECT now()",
        "SELECT 1::staff_id",
        "VALUES (1), (2), (3)",
        "SET TimeZone = UTC",
        "SELECT 'x'::int",
        "SHOW no_such_setting",
    ];
    kept.iter().for_each(|sql| _ = bot.attempt(sql));
    assert_eq!(admin.audit("statement", "role = 'bot'"), kept.join("\n"));
}
