//! `index_tokens`.

use crate::support::{Server, Session, token};

fn indexed() -> Server {
    let server = Server::with_staff();
    server.admin().run(
        "INSERT INTO staff SELECT i, 1, 'm' || i, i FROM generate_series(10, 5000) i;
         SELECT agentmask.index_tokens('staff', 'mail'); SELECT agentmask.index_tokens('staff', 'mail'); ANALYZE staff",
    );
    server
}

#[track_caller]
pub fn finds_by_index(bot: &mut Session, query: &str, rows: &str) {
    bot.expect(query, rows);
    let plan = bot.run(&format!("EXPLAIN {query}"));
    assert!(plan.contains("token_index_key_idx") && !plan.contains("Seq Scan"), "{plan}");
}

#[test]
fn token_lookups_use_the_index() {
    let server = indexed();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.expect(
        "SELECT count(*) FROM pg_index WHERE indrelid = 'staff'::regclass AND indexprs IS NOT NULL",
        "1",
    );
    admin.run("CREATE VIEW v AS TABLE staff; GRANT SELECT ON v TO bot");
    let (first, second) = (token("TOK", "m77"), token("TOK", "m99"));
    finds_by_index(&mut bot, &format!("SELECT id FROM staff WHERE mail = '{first}'"), "77");
    finds_by_index(&mut bot, &format!("SELECT id FROM v WHERE '{first}' = mail"), "77");
    finds_by_index(
        &mut bot,
        &format!("SELECT id FROM staff WHERE mail IN ('{first}', NULL, '{second}')"),
        "77\n99",
    );
    finds_by_index(&mut bot, &format!("SELECT id FROM staff WHERE mail = '{}'", first.to_lowercase()), "");
    finds_by_index(&mut bot, "SELECT id FROM staff WHERE mail = 'm77'", "");
    bot.run(
        "SET plan_cache_mode = force_generic_plan; PREPARE p(text) AS SELECT id FROM staff WHERE mail = $1",
    );
    finds_by_index(&mut bot, &format!("EXECUTE p('{second}')"), "99");

    admin.run(r#"SELECT agentmask.mask_column('staff', 'mail', 'token', '{"prefix": "EMA"}')"#);
    bot.expect(&format!("SELECT id FROM staff WHERE mail = '{}'", token("EMA", "m77")), "77");
    admin.run("SELECT agentmask.unindex_tokens('staff', 'mail'); DROP VIEW v; DROP EXTENSION agentmask");
}

#[test]
fn it_serves_other_types_and_partitions() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE TABLE t (n int, i int, u uuid, v varchar(9)) PARTITION BY HASH (n); CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         INSERT INTO t SELECT n, n, md5(n::text)::uuid, n FROM generate_series(1, 5000) n;
         SELECT agentmask.allow_table('t', '{n}'), agentmask.mask_column('t', 'i', 'token');
         SELECT agentmask.index_tokens('t', c) FROM unnest('{i,u,v}'::text[]) c; ANALYZE t",
    );
    for (column, cast) in [("i", "::bigint"), ("u", ""), ("v", "")] {
        let token = bot.run(&format!("SELECT {column} FROM t WHERE n = 7"));
        finds_by_index(&mut bot, &format!("SELECT n FROM t WHERE {column} = '{token}'{cast}"), "7");
    }
    admin.rejects("SELECT agentmask.index_tokens('t', 'n')", "no tokens");
}

#[test]
fn it_stays_right_through_writes_a_new_key_and_a_restore() {
    let server = indexed();
    let mut admin = server.admin();
    admin.run("CREATE ROLE app LOGIN; GRANT ALL ON staff TO app");
    let (mut app, mut bot) = (server.login("app"), server.agent());
    let check = |admin: &mut Session, bot: &mut Session, ids: &[i32]| {
        for id in ids {
            let token = admin.run(&format!("SELECT agentmask.token_for('staff', 'mail', 'm{id}')"));
            finds_by_index(bot, &format!("SELECT id FROM staff WHERE mail = '{token}'"), &id.to_string());
        }
    };
    app.run("INSERT INTO staff VALUES (6001, 1, 'm6001')");
    check(&mut admin, &mut bot, &[77, 6001]);
    admin.run("SELECT agentmask.rotate_key()");
    app.run("INSERT INTO staff VALUES (6002, 1, 'm6002')");
    check(&mut admin, &mut bot, &[77, 6001, 6002]);

    server.restart_with("shared_preload_libraries = ''");
    server.login("app").run("INSERT INTO staff VALUES (6003, 1, 'm6003')");
    server.restart_with("shared_preload_libraries = 'agentmask'");
    check(&mut server.admin(), &mut server.agent(), &[6003]);

    // The index is built before the key arrives, as it may be in a parallel restore.
    server.tool("pg_dump", &["-Fc", "-f", "dump"]);
    server.tool("createdb", &["copy"]);
    for part in
        [&["--schema-only"][..], &["--data-only", "-n", "public"], &["--data-only", "-n", "agentmask"]]
    {
        server.tool("pg_restore", &[&["--exit-on-error", "-d", "copy", "dump"], part].concat());
    }
    check(&mut server.admin(), &mut server.login_to("bot", "copy"), &[77, 6003]);

    let mut admin = server.admin();
    admin.run("ALTER TABLE staff DROP CONSTRAINT staff_mail_key, ALTER mail TYPE point USING '(0,0)'");
    server.login("app").run("INSERT INTO staff VALUES (6004, 1, '(1,1)')");
}

#[test]
fn an_entry_does_not_give_away_a_token() {
    let server = indexed();
    let entry: i64 =
        server.admin().run("SELECT agentmask._token_index_key('m77'::text, 'token', '{}')").parse().unwrap();
    let token = token("TOK", "m77");
    assert!(!token.contains(&format!("{entry:016x}")));
    let plan = server
        .agent()
        .run(&format!("EXPLAIN (ANALYZE, VERBOSE) SELECT id FROM staff WHERE mail = '{token}'"));
    assert!(plan.contains("_token_probe") && !plan.contains(&entry.abs().to_string()), "{plan}");
}
