//! Ordinary use that masking layers have broken.

use super::{ann, both_ways};
use crate::support::{KEY, Server, hex, token};

#[test]
fn odd_names_work() {
    let setup = r#"
        CREATE SCHEMA "My Schema"; CREATE TABLE "My Schema"."1 ""t"".x" ("A b" int, "se""lect" text, "order" int);
        INSERT INTO "My Schema"."1 ""t"".x" VALUES (1, 'ann@corp.test', 5);
        SELECT agentmask.allow_table('"My Schema"."1 ""t"".x"', '{A b}')"#;
    both_ways(setup, |_, admin, bot| {
        let table = r#""My Schema"."1 ""t"".x""#;
        bot.expect(&format!("TABLE {table}"), &format!("1|{}|0", ann()));
        assert_eq!(
            bot.copy_out(&format!(r#"COPY {table} ("se""lect", "A b") TO STDOUT"#)),
            Ok(format!("{}\t1\n", ann()))
        );
        assert_eq!(
            admin.audit("masked_columns[1]", "statement LIKE 'COPY%'"),
            r#"My Schema."1 ""t"".x"."se""lect""#
        );
    });
}

#[test]
fn dropped_columns_system_columns_samples_and_aliases_work() {
    let setup = "
        ALTER TABLE staff DROP dept; ALTER TABLE staff ADD doubled int GENERATED ALWAYS AS (pay * 2) STORED;
        CREATE TABLE blind AS SELECT 1 AS x; SELECT agentmask.allow_table('blind')";
    both_ways(setup, |_, _, bot| {
        let ann = ann();
        bot.expect(
            "SELECT *, s, ctid, tableoid::regclass, xmin::text > '' FROM staff s WHERE ctid = '(0,1)'",
            &format!("1|{ann}|0|0|(1,{ann},0,0)|(0,1)|staff|t"),
        );
        bot.expect(
            "SELECT b, row_to_json(s) ->> 'mail' FROM staff s(a, b) WHERE a = 1",
            &format!("{ann}|{ann}"),
        );
        bot.expect("SELECT count(mail) FROM staff TABLESAMPLE SYSTEM ((SELECT 100)) REPEATABLE (1)", "3");
        bot.expect("SELECT count(*) FROM staff s WHERE s IS NOT NULL", "3");
        bot.expect("SELECT count(*), min(ctid) FROM blind", "1|(0,1)");
        assert!(bot.copy_out("COPY staff TO STDOUT").unwrap().starts_with(&format!("1\t{ann}\t0\n")));
        bot.run("EXPLAIN VERBOSE SELECT s, ctid, * FROM staff s");
    });
}

#[test]
fn any_text_gets_its_token() {
    let setup = r"
        CREATE TABLE t (id int, v text); INSERT INTO t VALUES (1, 'a\b'), (2, ''), (3, 'żółć 日本'), (4, repeat('x', 100000000));
        SELECT agentmask.allow_table('t', '{id}')";
    let tokens =
        [r"a\b", "", "żółć 日本", &"x".repeat(100_000_000)].map(|value| token("TOK", value)).join("\n");
    both_ways(setup, |_, _, bot| bot.expect("SELECT v FROM t ORDER BY id", &tokens));
}

#[test]
fn other_encodings_give_the_token_of_the_same_text_in_utf8() {
    let server = Server::start();
    for (encoding, word) in [("LATIN1", "café"), ("EUC_JP", "日本語"), ("SQL_ASCII", "café")] {
        server.admin().run(&format!(
            "CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
        ));
        let mut admin = server.login_to("postgres", encoding);
        admin.run(&format!(
            "CREATE EXTENSION agentmask; CREATE TABLE \"{word}\" AS SELECT '{word}' AS \"{word}\", '{word}{word}' AS part;
             SELECT agentmask.set_key('\\x{}'), agentmask.create_policy('{word}'), agentmask.add_agent('bot', NULL, '{word}'),
                    agentmask.allow_table('\"{word}\"', '{{}}', '{word}'),
                    agentmask.mask_column('\"{word}\"', 'part', 'partial', '{{\"last\": 1}}', '{word}')",
            hex(KEY)
        ));
        let (mut bot, query) = (server.login_to("bot", encoding), format!("TABLE \"{word}\""));
        bot.run(&format!("SET agentmask.context = '{{\"{word}\": 1}}'"));
        bot.expect(&query, &format!("{}|****{}", token("TOK", word), word.chars().last().unwrap()));
        assert!(bot.notices()[0].contains(&format!("public.{word}.{word}")));
        assert_eq!(
            admin.audit("statement, tables[1], policy, context", "rows = 1"),
            format!("{query}|public.{word}|{word}|{{\"{word}\": 1}}")
        );
        admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    }
}

#[test]
fn columns_keep_their_types() {
    let setup = "
        CREATE DOMAIN address AS varchar(15) NOT NULL CHECK (VALUE ~ '@'); CREATE TYPE mood AS ENUM ('up');
        CREATE TABLE t (d address, e mood, a int[], c char(15), v varchar(13) COLLATE \"C\", n numeric(6, 2));
        INSERT INTO t VALUES ('ann@corp.test', 'up', '{1}', 'ann@corp.test', 'ann@corp.test', 1.5);
        CREATE FUNCTION rows_() RETURNS SETOF t LANGUAGE plpgsql AS 'BEGIN RETURN QUERY TABLE t; END';
        SELECT agentmask.allow_table('t')";
    both_ways(setup, |_, admin, bot| {
        for source in ["t", "rows_()"] {
            bot.expect(&format!("SELECT * FROM {source}"), &format!("{0}|∅|{{}}|{0}|{0}|0.00", ann()));
        }
        let types = "SELECT pg_typeof(d), pg_typeof(e), pg_typeof(a), pg_typeof(c), pg_typeof(v), pg_collation_for(v) FROM t";
        bot.expect(types, &admin.run(types));
    });
}

#[test]
fn constants_behave_like_stored_values() {
    both_ways("", |_, _, bot| {
        bot.expect(
            "SELECT v.id, pay FROM (VALUES (1), (9)) v(id) LEFT JOIN staff USING (id) ORDER BY 1",
            "1|0\n9|∅",
        );
        bot.expect("SELECT count(*) FROM staff a FULL JOIN staff b ON a.pay = b.pay", "16");
        bot.expect("SELECT pay, count(*) FROM staff GROUP BY ROLLUP (pay) ORDER BY 1", "0|4\n∅|4");
        bot.expect("SELECT 100 / pay FROM staff WHERE pay > 0 AND id > 100 / pay", "");
    });
}

#[test]
fn analytics_and_session_commands_work() {
    both_ways("", |_, _, bot| {
        bot.expect("WITH d AS (TABLE staff) SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY id), max(r) FROM (SELECT *, rank() OVER (ORDER BY mail) r FROM d) s", "2.5|4");
        bot.expect("SELECT count(*) FROM information_schema.columns WHERE table_name = 'staff'", "4");
        for sql in [
            "SET extra_float_digits = 3; SET application_name = 'x'; SET TIME ZONE 'UTC'; SET NAMES 'UTF8'; SET app.tenant = '1'",
            "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL SERIALIZABLE; SET default_transaction_read_only = on",
            "BEGIN; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY; LOCK staff IN ACCESS SHARE MODE; SAVEPOINT s; RELEASE s; END",
            "PREPARE p AS SELECT 1; DEALLOCATE ALL; SHOW ALL; SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL",
            "DISCARD ALL",
        ] {
            bot.run(sql);
        }
    });
}

#[test]
fn interleaved_portals_get_one_audit_row_each() {
    both_ways("", |_, admin, bot| {
        let mut transaction = bot.client.transaction().unwrap();
        let portals = ["SELECT mail FROM staff", "SELECT id::text FROM staff WHERE id < 4"]
            .map(|sql| transaction.bind(sql, &[]).unwrap());
        let mut fetched = Vec::new();
        for portal in portals.iter().cycle().take(6) {
            fetched.extend(
                transaction
                    .query_portal(portal, 2)
                    .unwrap()
                    .iter()
                    .map(|row| row.get::<_, Option<String>>(0)),
            );
        }
        transaction.commit().unwrap();
        assert_eq!((fetched.len(), &fetched[0], &fetched[2]), (7, &Some(ann()), &Some("1".into())));
        assert_eq!(admin.audit("outcome, rows", "statement LIKE 'SELECT%'"), "allowed|3\nmasked|4");
    });
}

#[test]
fn deep_nesting_is_an_error_not_a_crash() {
    let server = Server::with_staff();
    let mut bot = server.agent();
    let nested = |depth| {
        format!("SELECT {}pay{} FROM staff WHERE id = 1", "(SELECT ".repeat(depth), ")".repeat(depth))
    };
    bot.expect(&nested(200), "0");
    assert_eq!(bot.fails(&format!("SELECT pay{} FROM staff", " + 1".repeat(200_000))).code, "54001");
    let doubling: String = (1..40)
        .map(|n| format!(", c{n} AS MATERIALIZED (SELECT a.pay + b.pay AS pay FROM c{0} a, c{0} b)", n - 1))
        .collect();
    bot.expect(&format!("WITH c0 AS (SELECT pay FROM staff WHERE id = 1) {doubling} TABLE c39"), "0");
}
