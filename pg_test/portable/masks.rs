//! Every mask gives what the native edition gives, for the same key and policy document.

use super::{install, with_owner, with_staff};
use crate::support::{KEY, Server, Session, hex, token};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

/// A database of each edition on one server.
pub struct Editions {
    pub owners: [Session; 2],
    pub agents: [Session; 2],
    pub server: Server,
}

impl Editions {
    pub fn new(encoding: &str) -> Editions {
        let server = with_owner(Server::bare("shared_preload_libraries = 'agentmask'"));
        let locale = if encoding == "UTF8" { "C.UTF-8" } else { "C" };
        for name in ["native", "portable"] {
            server.admin().run(&format!(
                "CREATE DATABASE {name} OWNER owner ENCODING '{encoding}' LOCALE '{locale}' TEMPLATE template0"
            ));
        }
        let mut native = server.login_to("postgres", "native");
        native.run(&format!(
            "CREATE EXTENSION agentmask; SELECT agentmask.set_key('\\x{}'), agentmask.add_agent('bot')",
            hex(KEY)
        ));
        let owners = [native, install(&server, "portable")];
        Editions { owners, agents: ["native", "portable"].map(|name| server.login_to("bot", name)), server }
    }

    pub fn run(&mut self, sql: &str) {
        self.owners.iter_mut().for_each(|owner| _ = owner.run(sql));
    }

    /// Masks these values of one type in both editions, and compares. `values` is an array in SQL.
    #[track_caller]
    pub fn agree(&mut self, type_: &str, values: &str, mask: &str, options: &str) {
        self.run(&format!(
            "DROP TABLE IF EXISTS t CASCADE; CREATE TABLE t (n bigint, v {type_});
             INSERT INTO t SELECT n, v::{type_} FROM unnest({values}) WITH ORDINALITY u(v, n)"
        ));
        let [native, portable] = &mut self.owners;
        native.run(&format!(
            "SELECT agentmask.allow_table('t', '{{n}}'), agentmask.mask_column('t', 'v', '{mask}', '{options}')"
        ));
        let document = native.run("SELECT agentmask.export_policy()");
        portable.run(&format!("SELECT agentmask.import_policy($json${document}$json$)"));
        portable.expect("SELECT agentmask.export_policy()", &document);
        let query = "SELECT n, v FROM t ORDER BY n";
        let [native, portable] = self.agents.each_mut().map(|agent| agent.run(query));
        assert!(!native.is_empty());
        assert_eq!(portable, native, "{mask} {options} on {type_}");
    }
}

pub const TEXTS: &str = r"ARRAY['', ' ', 'Ann', 'pad  ', 'zoë@exämple.test', 'a@b@c.d', 'a@b.c, Ann Lee', '@', 'x@', 'x@y_z',
    'x@[1]', E'a@b\n', E'a\n@b.c', 'back\slash''', 'ANN@Corp.Test', repeat('é', 40), repeat('long', 5000), NULL]";

#[test]
fn tokens_are_the_same() {
    let mut both = Editions::new("UTF8");
    let mut types = vec!["text", "varchar", "char(30)", "name"];
    if both.server.has_extension("citext") {
        both.run("CREATE EXTENSION citext");
        types.push("citext");
    }
    both.run(
        "CREATE DOMAIN short AS varchar(3) NOT NULL CHECK (VALUE ~ '^[a-z]+$'); CREATE DOMAIN id AS int CHECK (VALUE > 0)",
    );
    for type_ in types {
        both.agree(type_, TEXTS, "token", "{}");
        both.agree(type_, TEXTS, "email", r#"{"prefix": "e-M_1"}"#);
        both.agree(type_, TEXTS, "partial", r#"{"first": 2, "last": 3}"#);
    }
    both.agree("text", TEXTS, "partial", "{}");
    both.agree("short", "ARRAY['abc']", "auto", "{}");
    both.agree("id", "ARRAY[1, 2, 3, 4, 5, 6]", "token", "{}");
    let hashes = "ARRAY(SELECT md5(n::text) FROM generate_series(1, 100) n) || NULL::text";
    both.agree("uuid", hashes, "token", r#"{"prefix": "U"}"#);
    both.agree("bytea", r"ARRAY['', '\x00', '\xff00fe', NULL]", "token", "{}");
    for (type_, bits) in [("smallint", 15), ("integer", 31), ("bigint", 63)] {
        let edges = format!(
            "ARRAY(SELECT n FROM generate_series(0, {bits}) b, generate_series(-2, 2) d, unnest('{{1,-1}}'::int[]) s,
                   LATERAL (SELECT s * 2::numeric ^ b + d) x(n) WHERE n >= -(2::numeric ^ {bits}) AND n < 2::numeric ^ {bits}
                   ORDER BY n) || NULL::numeric"
        );
        both.agree(type_, &edges, "token", r#"{"prefix": "N"}"#);
        both.agree(type_, &edges, "bucket", r#"{"width": 1000}"#);
    }
    for length in [16, 64, 65, 1024] {
        both.run(&format!("SELECT agentmask.set_key(convert_to(rpad('', {length}, 'key'), 'UTF8'))"));
        both.agree("text", "ARRAY['Ann']", "token", "{}");
    }
}

/// About one integer in 65,536 lands among the smallints, and goes through the network again.
#[test]
fn integers_that_take_a_second_pass_are_the_same() {
    let mut both = Editions::new("UTF8");
    // The search runs the first pass in Rust, since the editions show only the end result.
    let key = Hmac::<Sha256>::new_from_slice(KEY).unwrap().chain_update(b"TOK\x01").finalize().into_bytes();
    let first_pass = |number: u32| {
        let (high, low) = (0..10).fold((number >> 16, number & 0xffff), |(high, low), round| {
            let hash = Sha256::digest([&key[..], &[32, round], &low.to_be_bytes()].concat());
            (low, (high ^ u32::from_be_bytes(*hash.first_chunk().unwrap())) & 0xffff)
        });
        (high << 16 | low) as i32
    };
    let number = (40_000..).find(|&number| i16::try_from(first_pass(number)).is_ok()).unwrap();
    both.agree("integer", &format!("ARRAY[{number}, 40000]"), "token", "{}");
    both.agents[1].expect("SELECT v FROM t WHERE n = 2", &first_pass(40_000).to_string());
}

#[test]
fn tokens_are_the_same_in_other_encodings() {
    for encoding in ["LATIN1", "WIN1252", "SQL_ASCII"] {
        let mut both = Editions::new(encoding);
        both.agree("text", TEXTS, "email", "{}");
        both.agree("text", "ARRAY['zoë']", "token", "{}");
        both.agents[1].expect("SELECT v FROM t", &token("TOK", "zoë"));
        if encoding == "SQL_ASCII" {
            both.owners[1].fails_under(
                "SELECT agentmask.mask_column('t', 'v', 'partial')",
                "22023",
                "unsupported",
            );
        } else {
            both.agree("text", TEXTS, "partial", r#"{"first": 3}"#);
        }
        // WIN1252 has no character 129, and 233 alone is not UTF-8.
        both.agree("text", "ARRAY['a' || chr(129) || chr(233), chr(128), chr(233)]", "token", "{}");
    }
}

#[test]
fn buckets_are_the_same_whatever_the_agent_sets() {
    let mut both = Editions::new("UTF8");
    for agent in &mut both.agents {
        agent.run("SET timezone = 'Asia/Kathmandu'; SET datestyle = 'SQL, DMY'");
    }
    let numbers =
        "'{0,-0.0,0.3,-0.3,12.5,-12.5,99999.99,-1e15,1e-30,-1e-30,1e30,NaN,Infinity,-Infinity,NULL}'::text[]";
    let money = "'{0,0.01,-0.01,1234.56,-92233720368547758.08,92233720368547758.07,NULL}'::text[]";
    for width in ["0.000000001", "0.25", "10", "1000000000000000"] {
        let options = format!(r#"{{"width": {width}}}"#);
        for type_ in ["numeric", "real", "float8"] {
            both.agree(type_, numbers, "bucket", &options);
        }
        both.agree("numeric(8,2)", "ARRAY[-0.3, 12.5, NULL]", "bucket", &options);
        both.agree("money", money, "bucket", &options);
    }
    let moments = "ARRAY['2024-02-29 23:59:59.5+00', '1969-12-31 00:30+05', '4713-01-01 BC', '294276-12-30', 'infinity',
                         '-infinity', NULL]";
    for unit in ["second", "hour", "day", "week", "quarter", "century"] {
        let options = format!(r#"{{"unit": "{unit}"}}"#);
        for type_ in ["date", "timestamp", "timestamptz"] {
            both.agree(type_, moments, "bucket", &options);
        }
    }
    both.agree("date", "ARRAY['5874897-12-31']", "bucket", r#"{"unit": "year"}"#);
    for type_ in ["time", "timetz"] {
        let times = "ARRAY['00:10:11+05:30', '23:59:59.9-08', '24:00+00', NULL]";
        both.agree(type_, times, "bucket", r#"{"unit": "hour"}"#);
    }
    both.agree(
        "interval",
        "ARRAY['1 year 2 mons 3 days 04:05', '-3 days', NULL]",
        "bucket",
        r#"{"unit": "day"}"#,
    );
}

#[test]
fn extreme_floats_raise_no_error() {
    let (server, mut owner) = with_staff();
    owner.run(
        r#"CREATE TABLE f AS SELECT unnest('{5e-324,-5e-324,1.7e308}'::float8[]) v; SELECT agentmask.allow_table('f');
           SELECT agentmask.mask_column('f', 'v', 'bucket', '{"width": 0.5}')"#,
    );
    server.agent().expect("TABLE f", "0\n-0.5\n1.7e+308");
}

#[test]
fn constants_are_the_same() {
    let mut both = Editions::new("UTF8");
    both.run(
        "CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE pair AS (a int, b int); CREATE DOMAIN code AS char(12)",
    );
    let types = "text varchar(2) code name int2 numeric(3,1) float4 money interval date timestamp timestamptz time timetz
                 uuid bytea json jsonb bool inet cidr macaddr macaddr8 int[] text[] int4range int4multirange point
                 bit(3) tsvector mood pair";
    for type_ in types.split_whitespace() {
        both.agree(type_, "ARRAY[NULL]", "redact", "{}");
    }
    both.agree("pair", "ARRAY['(1,2)']", "null", "{}");
    both.agree("text", "ARRAY['a']", "redact", r#"{"value": "it''s %s \\ $$"}"#);
    both.agree("text", "ARRAY['a']", "redact", r#"{"value": null}"#);
    both.agree("mood", "ARRAY[NULL]", "redact", r#"{"value": "ok"}"#);
    both.agree("int", "ARRAY[1]", "redact", r#"{"value": -7}"#);
}

#[test]
fn json_is_the_same() {
    let mut both = Editions::new("UTF8");
    let documents = r#"ARRAY['{}', '[]', 'null', '3', '"text"', NULL, '[{"a": 1, "z": 2}, 4, [{"a": 1}], null]',
        '{"a": null, "b": null}', '{"a": {"b": "x", "c": [1, {"d": 2}], "e": 1.50}, "b": "é\n", "z": 9}',
        '{"a": [{"b": [1, "x", null, [2], {"k": 1}], "c": {"d": true}}, 7, [{"b": 1}]], "b": {"k": [1]}, "it''s.%": 1}']"#;
    for options in [
        "{}",
        r#"{"keep": ["a"]}"#,
        r#"{"keep": ["*.c", "a[*].*.d"], "token": ["a.0.b", "$[*].z", "b.*"]}"#,
        r#"{"token": ["b"], "prefix": "J"}"#,
        r#"{"keep": ["a"], "token": ["a.b"]}"#,
        r#"{"keep": ["$.a.c.d", "a.e", ["it''s.%"]], "token": ["a.b", "b"]}"#,
        r#"{"keep": ["a.b", "b"], "token": ["a", "b"]}"#,
        &format!(r#"{{"keep": ["a"], "token": ["{}"]}}"#, ["a"; 32].join(".")),
    ] {
        both.agree("jsonb", documents, "json", options);
    }
}

#[test]
fn children_with_their_own_rules_are_the_same() {
    let mut both = Editions::new("UTF8");
    both.run(
        r#"CREATE TABLE p (n int, a text, b text, c text) PARTITION BY LIST (n);
           CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
           CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2) PARTITION BY LIST (n);
           CREATE TABLE p21 PARTITION OF p2 DEFAULT;
           INSERT INTO p SELECT n, 'alpha', 'bravo', 'charlie' FROM generate_series(1, 2) n;
           SELECT agentmask.allow_table('p', '{n,a}');
           SELECT agentmask.mask_column('p2', 'a', 'redact'), agentmask.show_column('p2', 'c'),
                  agentmask.mask_column('p2', 'b', 'partial', '{"first": 1}')"#,
    );
    let [native, portable] = both.agents.each_mut().map(|agent| agent.run("TABLE p ORDER BY n; TABLE p2"));
    assert_eq!(portable, native);
    assert!(portable.contains(&format!("2|[REDACTED]|{}|", token("TOK", "b****"))), "{portable}");
    super::denied(&mut both.agents[1], "SELECT a FROM public.p");
}

#[test]
fn pgcrypto_gives_the_same_tokens() {
    let mut both = Editions::new("UTF8");
    if !both.server.has_extension("pgcrypto") {
        return;
    }
    both.run("CREATE SCHEMA extensions; CREATE EXTENSION pgcrypto SCHEMA extensions");
    // HMAC hashes a key that is longer than a block.
    for key in [hex(KEY), "ab".repeat(100)] {
        both.run(&format!("SELECT agentmask.set_key('\\x{key}')"));
        for (type_, values, mask) in [
            ("text", TEXTS, "token"),
            ("varchar", TEXTS, "email"),
            ("bigint", "ARRAY[0, -7, 70000, 5000000000, NULL]", "token"),
            ("uuid", "ARRAY[md5('a'), NULL]", "token"),
        ] {
            both.agree(type_, values, mask, r#"{"prefix": "EMA"}"#);
            assert!(both.agents[1].run("SELECT pg_get_viewdef('t')").contains("extensions.hmac("));
        }
    }
}
