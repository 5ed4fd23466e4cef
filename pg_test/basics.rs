//! The main job: an agent connects, sees tokens, and is audited.

use crate::support::{Server, token};

#[test]
fn hidden_columns_are_tokens_from_the_documented_formula() {
    let server = Server::with_staff();
    let mut bot = server.agent();
    bot.expect("SELECT * FROM staff WHERE id = 1", &format!("1|1|{}|0", token("TOK", "ann@corp.test")));
    server.admin().run(r#"SELECT agentmask.mask_column('staff', 'mail', 'token', '{"prefix": "EMA"}')"#);
    bot.expect(
        "SELECT mail FROM staff WHERE id IN (2, 4) ORDER BY id",
        &format!("{}\n∅", token("EMA", "bob@corp.test")),
    );
}

#[test]
fn the_owner_sees_real_values_and_the_same_joins() {
    let server = Server::with_staff();
    let mut owner = server.admin();
    owner.run(
        "CREATE TABLE logins (id int, who varchar(40));
         INSERT INTO logins VALUES (1, 'ann@corp.test'), (2, 'ann@corp.test'), (3, 'cy@corp.test'), (4, 'x'), (5, NULL);
         SELECT agentmask.allow_table('logins', '{id}')",
    );
    owner.expect("SELECT mail, pay FROM staff WHERE id = 1", "ann@corp.test|9100");
    for mut session in [owner, server.agent()] {
        session.expect("SELECT count(*), count(DISTINCT who) FROM staff JOIN logins ON who = mail", "3|2");
    }
}

#[test]
fn without_the_library_the_second_wall_holds() {
    let server = Server::with_staff();
    server
        .admin()
        .run("CREATE VIEW v AS SELECT id, mail FROM staff; SELECT agentmask.allow_table('v', '{id,mail}')");
    server.restart_with("shared_preload_libraries = ''");
    let mut bot = server.agent();
    for sql in [
        "SELECT mail FROM staff",
        "SELECT s FROM staff s",
        "SELECT * FROM v",
        "TABLE secrets",
        "COPY staff TO STDOUT",
    ] {
        let failure = bot.fails(sql);
        assert!(
            failure.code == "42501" && failure.message.starts_with("permission denied"),
            "{sql}: {failure:?}"
        );
    }
    bot.expect("SELECT id, dept FROM staff WHERE id = 3", "3|2");
    server.admin().expect("SELECT agentmask.status() ->> 'enforcing'", "false");
}

#[test]
fn create_extension_without_the_preload_says_what_to_do() {
    let server = Server::bare("");
    let failure = server.admin().fails_under("CREATE EXTENSION agentmask", "55000", "not_preloaded");
    assert!(failure.hint.contains("shared_preload_libraries"), "{failure:?}");
}

#[test]
fn a_rolled_back_query_is_audited() {
    let server = Server::with_staff();
    let mut bot = server.agent();
    for sql in ["BEGIN READ ONLY", "SELECT mail FROM staff", "ROLLBACK"] {
        bot.run(sql);
    }
    assert_eq!(
        server.admin().audit("statement, outcome, rows, masked_columns", "role = 'bot'"),
        "BEGIN READ ONLY|allowed|0|{}\nSELECT mail FROM staff|masked|4|{public.staff.mail}\nROLLBACK|allowed|0|{}"
    );
}

#[test]
fn indexes_on_visible_columns_are_used() {
    let server = Server::with_staff();
    server
        .admin()
        .run("INSERT INTO staff SELECT i, i, 'm' || i, i FROM generate_series(10, 5000) i; ANALYZE staff");
    let plan = server.agent().run("EXPLAIN (COSTS OFF) SELECT * FROM staff WHERE id = 77");
    assert!(plan.starts_with("Index Scan using staff_pkey on staff"), "{plan}");
}

#[test]
fn a_change_reaches_its_own_transaction_at_once_and_others_at_commit() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    let query = "SELECT dept FROM staff WHERE id = 3";
    bot.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    bot.expect(query, "2");
    admin.run("BEGIN; SELECT agentmask.mask_column('staff', 'dept', 'null'); SET LOCAL ROLE bot");
    admin.expect(query, "∅");
    bot.expect(query, "2");
    admin.run("COMMIT");
    bot.expect(query, "∅");
    admin.expect(query, "2");

    admin.run("BEGIN; SELECT agentmask.show_column('staff', 'mail'); SET LOCAL ROLE bot");
    admin.expect("SELECT mail FROM staff WHERE id = 3", "cy@corp.test");
    admin.run("ROLLBACK; SET ROLE bot");
    admin.expect("SELECT mail FROM staff WHERE id = 3", &token("TOK", "cy@corp.test"));
}

#[test]
fn a_session_that_predates_the_extension_is_masked() {
    let server = Server::bare("shared_preload_libraries = 'agentmask'");
    let mut admin = server.admin();
    admin.run(
        "CREATE ROLE bot LOGIN; CREATE TABLE t (pay int); INSERT INTO t VALUES (7); GRANT SELECT ON t TO bot",
    );
    let mut bot = server.agent();
    let query = bot.client.prepare("SELECT pay FROM t").unwrap();
    let mut pay = || bot.client.query_one(&query, &[]).map(|row| row.get::<_, i32>(0)).ok();
    assert_eq!(pay(), Some(7));
    admin.run("CREATE EXTENSION agentmask");
    assert_eq!(pay(), Some(7));
    admin.run("SELECT agentmask.add_agent('bot')");
    assert_eq!(pay(), None);
    admin.run("SELECT agentmask.allow_table('t')");
    assert_eq!(pay(), Some(0));
    admin.run("SELECT agentmask.remove_agent('bot')");
    assert_eq!(pay(), Some(7));
}

#[test]
fn other_roles_errors_pass_unchanged() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run("CREATE FUNCTION boom() RETURNS int LANGUAGE plpgsql AS $$BEGIN RAISE 'no' USING ERRCODE = 'ZZ123', COLUMN = 'c'; END$$");
    let duplicate = admin.client.simple_query("INSERT INTO staff (id) VALUES (1)").unwrap_err();
    assert_eq!(duplicate.as_db_error().unwrap().constraint(), Some("staff_pkey"));
    for mut session in [admin, server.agent()] {
        let error = session.client.simple_query("SELECT boom() FROM staff").unwrap_err();
        let error = error.as_db_error().unwrap();
        assert_eq!((error.code().code(), error.column(), error.detail()), ("ZZ123", Some("c"), None));
        assert_eq!(error.where_(), Some("PL/pgSQL function boom() line 1 at RAISE"));
        session.expect("SELECT 1", "1");
    }
    assert_eq!(server.admin().audit("count(*) OVER ()", "role = 'postgres' AND outcome <> 'admin'"), "");
}
