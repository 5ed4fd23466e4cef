//! Mask options and the tokens of numerics, addresses and arrays, where they meet other features.
//! `portable/mask_options.rs` has the values that they give.

use crate::support::{Server, Session, token};
use crate::token_index::finds_by_index;

fn mask(admin: &mut Session, column: &str, mask: &str, options: &str) {
    admin.run(&format!("SELECT agentmask.mask_column('t', '{column}', '{mask}', '{options}')"));
}

#[test]
fn bad_options_are_refused() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        "CREATE TYPE mood AS ENUM ('ok'); CREATE DOMAIN list AS text[];
         CREATE TABLE t (s text, i int, at timestamptz, local timestamp, m mood, price numeric(8,2), round numeric(4,-2),
                         days date[], lists list[], mac macaddr8, vector int2vector);
         SELECT agentmask.allow_table('t')",
    );
    let before = admin.run("SELECT agentmask.export_policy()");
    let mut rejects = |column: &str, mask: &str, options: &str, message: &str| {
        admin.rejects(
            &format!("SELECT agentmask.mask_column('t', '{column}', '{mask}', '{options}')"),
            message,
        );
    };
    for column in ["price", "round", "days", "lists", "mac", "vector"] {
        rejects(column, "token", "{}", "does not fit");
    }
    for option in ["fold", "keep_empty", "searchable"] {
        rejects("s", "token", &format!(r#"{{"{option}": "true"}}"#), "true or false");
        rejects("s", "email", &format!(r#"{{"{option}": null}}"#), "true or false");
    }
    rejects("i", "token", r#"{"fold": true}"#, "any type but text");
    rejects("i", "token", r#"{"as": "integer"}"#, "any type but text");
    rejects("i", "token", r#"{"precision": 3}"#, "has no option");
    rejects("s", "token", r#"{"as": "int"}"#, "integer or uuid");
    rejects("s", "email", r#"{"as": "uuid"}"#, "has no option");
    rejects("s", "redact", r#"{"keep_null": 1}"#, "true or false");
    rejects("s", "redact", r#"{"keep_null": true, "value": null}"#, "every row is NULL");
    rejects("m", "redact", r#"{"keep_null": true}"#, "every row is NULL");
    rejects("local", "bucket", r#"{"unit": "day", "zone": "UTC"}"#, "timestamp with time zone");
    for zone in
        [r#""IST""#, r#""+02""#, r#""Mars/Olympus""#, r#""Europe/Oslo3""#, r#""../etc/x""#, "null", "2"]
    {
        rejects("at", "bucket", &format!(r#"{{"unit": "day", "zone": {zone}}}"#), "full name of a time zone");
    }
    admin.expect("SELECT agentmask.export_policy()", &before);
}

#[test]
fn searchable_is_stored_and_changes_no_token() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        r#"SELECT agentmask.index_tokens('staff', 'mail');
           SELECT agentmask.mask_column('staff', 'mail', 'token', '{"searchable": true, "fold": false}');
           SELECT agentmask.index_tokens('staff', 'mail'), agentmask.create_policy('copy');
           SELECT agentmask.import_policy(agentmask.export_policy()::text, 'copy')"#,
    );
    admin.expect(
        "SELECT DISTINCT options, count(*) OVER () FROM agentmask.rules WHERE column_name = 'mail'",
        r#"{"searchable": true}|2"#,
    );
    admin.expect("SELECT count(*) FROM agentmask._token_indexes()", "1");
    bot.expect("SELECT mail FROM staff WHERE id = 1", &token("TOK", "ann@corp.test"));

    admin.run(
        r#"CREATE TABLE t (mail text REFERENCES staff (mail)); CREATE TABLE both_ () INHERITS (staff, t);
           SELECT agentmask.allow_table('t')"#,
    );
    admin.expect("SELECT count(*) FROM agentmask.doctor() WHERE code = 'dump_not_restorable'", "0");
    admin.expect(
        "SELECT mask, options FROM agentmask._column_rules('default', 'both_'::regclass) WHERE col = 'mail'",
        "token|{}",
    );
}

#[test]
fn narrow_numerics_and_small_networks_are_permuted() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE TABLE t AS SELECT n::numeric(3) AS n, set_masklen(inet '0.0.0.0' + (n + 999)::bigint * 2097152, 11)::cidr AS net
         FROM generate_series(-999, 999) n; SELECT agentmask.allow_table('t')",
    );
    mask(&mut admin, "n", "token", "{}");
    mask(&mut admin, "net", "token", "{}");
    bot.expect(
        "SELECT count(DISTINCT n), min(n), max(n), count(DISTINCT net), bool_and(net = network(net)) FROM t",
        "1999|-999|999|1999|t",
    );
    let [real, shown] = [&mut admin, &mut bot].map(|session| session.run("SELECT n FROM t"));
    assert!(real.lines().zip(shown.lines()).filter(|(real, shown)| real == shown).count() < 10);
}

#[test]
fn token_indexes_and_administrators_find_the_same_tokens() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE DOMAIN account AS numeric(12) CHECK (VALUE > 0);
         CREATE TABLE t AS SELECT id, (id + 5e10)::account AS n, id::numeric(4) AS small, id + 0.5 AS free, inet '10.0.0.0' + id AS ip,
             lpad(id::text, 12, '0')::macaddr AS mac, 'Ann' || id AS name, id::text AS ref, ARRAY[id::account] AS list
         FROM generate_series(1, 500) id; SELECT agentmask.allow_table('t', '{id}');
         CREATE VIEW v AS TABLE t; GRANT SELECT ON v TO bot",
    );
    bot.run("SET enable_seqscan = off");
    for (column, options) in [
        ("n", "{}"),
        ("small", r#"{"prefix": "S"}"#),
        ("free", "{}"),
        ("ip", "{}"),
        ("mac", "{}"),
        ("name", r#"{"fold": true, "keep_empty": true}"#),
        ("ref", r#"{"as": "integer"}"#),
    ] {
        mask(&mut admin, column, "token", options);
        admin.run(&format!("SELECT agentmask.index_tokens('t', '{column}')"));
        let [real, shown] = [&mut admin, &mut bot]
            .map(|session| session.run(&format!("SELECT {column} FROM t WHERE id = 77")));
        assert_ne!(real, shown);
        finds_by_index(&mut bot, &format!("SELECT id FROM t WHERE {column} = '{shown}'"), "77");
        finds_by_index(&mut bot, &format!("SELECT id FROM v WHERE {column} IN ('{shown}', NULL)"), "77");
        admin.expect(&format!("SELECT agentmask.token_for('v', '{column}', '{real}')"), &shown);
        admin.expect(&format!("SELECT agentmask.reveal('t', '{column}', '{shown}')"), &real);
        if column != "small" {
            admin.run(&format!("SELECT agentmask.unindex_tokens('t', '{column}')"));
        } else {
            // The index is for the narrow type's tokens, so it must not answer for those of a wider one.
            admin.run("DROP VIEW v; ALTER TABLE t ALTER small TYPE numeric(9); CREATE VIEW v AS TABLE t; GRANT SELECT ON v TO bot");
            let wider = bot.run("SELECT small FROM t WHERE id = 77");
            assert_ne!(wider, shown);
            bot.expect(&format!("SELECT id FROM t WHERE small = {wider}"), "77");
            admin.run("SELECT agentmask.unindex_tokens('t', 'small')");
        }
    }
    mask(&mut admin, "list", "token", "{}");
    admin.rejects("SELECT agentmask.index_tokens('t', 'list')", "is an array");
    bot.expect(
        "SELECT list[1] FROM t WHERE id = 77",
        &admin.run("SELECT agentmask.token_for('t', 'list', '77')"),
    );
}

#[test]
fn a_mask_that_stops_fitting_hides_the_column() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE TYPE mood AS ENUM ('ok', 'sad');
         CREATE TABLE t AS SELECT 7::numeric(9) AS n, '7' AS s, now() AS at, 'sad'::mood AS m; SELECT agentmask.allow_table('t')",
    );
    mask(&mut admin, "n", "token", "{}");
    mask(&mut admin, "s", "token", r#"{"fold": true}"#);
    mask(&mut admin, "at", "bucket", r#"{"unit": "day", "zone": "Europe/Oslo"}"#);
    mask(&mut admin, "m", "redact", r#"{"value": "ok", "keep_null": true}"#);
    bot.expect("SELECT m FROM t", "ok");
    admin.run("ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'");
    server.agent().expect("SELECT m FROM t", "∅");
    admin.run(
        "ALTER TABLE t ALTER n TYPE numeric(9,2), ALTER s TYPE int USING s::int, ALTER at TYPE timestamp",
    );
    bot.expect("SELECT n, s, at FROM t", "0.00|0|1900-01-01 00:00:00");
}

#[test]
fn an_agents_dump_restores_unless_doctor_says_so() {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(
        "CREATE TABLE t (n numeric(3) PRIMARY KEY, big numeric(12) UNIQUE, parent numeric(12) REFERENCES t (big), net cidr UNIQUE,
                         ip inet NOT NULL, mac macaddr, cc varchar(20)[], ref varchar(11), closed date);
         INSERT INTO t SELECT n, 999999999999 - n, 999999999999, format('10.%s.0.0/16', n)::cidr, '2001:db8::1/64', '08002b010203',
                              '[0:1]={a,NULL}', n, CASE WHEN n > 0 THEN current_date END FROM generate_series(0, 200) n;
         SELECT agentmask.allow_table('t');
         SELECT agentmask.mask_column('t', col, 'token') FROM unnest('{n,big,parent,net,ip,mac,cc}'::text[]) col;
         ",
    );
    mask(&mut admin, "ref", "token", r#"{"as": "integer"}"#);
    mask(&mut admin, "closed", "redact", r#"{"keep_null": true}"#);
    let findings =
        "SELECT message FROM agentmask.doctor() WHERE code = 'dump_not_restorable' ORDER BY object";
    admin.expect(findings, "");
    admin.run("CREATE DATABASE copy");
    server.psql("postgres", "copy", &server.tool("pg_dump", &["-s", "-x", "-t", "t"]));
    server.psql("postgres", "copy", &server.tool("pg_dump", &["-U", "bot", "-a", "-t", "t"]));
    server
        .login_to("postgres", "copy")
        .expect("TABLE t ORDER BY n", &server.agent().run("TABLE t ORDER BY n"));

    admin.run(
        "DROP TABLE t; CREATE DOMAIN word AS text CHECK (VALUE ~ '^[a-z]+$');
         CREATE TABLE t (a text UNIQUE, b varchar(8)[], c numeric(12) CHECK (c > 0), d numeric(9) UNIQUE,
                         e numeric(12) REFERENCES t (d), f word[], g varchar(20), h smallint REFERENCES t (d));
         SELECT agentmask.allow_table('t');
         SELECT agentmask.mask_column('t', col, 'token') FROM unnest('{b,c,d,e,f,h}'::text[]) col",
    );
    mask(&mut admin, "a", "token", r#"{"fold": true}"#);
    mask(&mut admin, "g", "token", r#"{"as": "uuid"}"#);
    let found = admin.run(findings);
    let expected = [
        "equal values",
        "elements that are too long",
        "t_c_check",
        "t_e_fkey",
        "on the elements",
        "too long",
    ];
    assert_eq!(found.lines().count(), expected.len(), "{found}");
    for (line, expected) in found.lines().zip(expected) {
        assert!(line.contains(expected), "{found}");
    }
}
