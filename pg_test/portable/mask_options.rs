//! The options and tokens that keep more questions answerable, in both editions.

use super::masks::{Editions, TEXTS};
use crate::support::token;

impl Editions {
    /// Makes table `t` anew from a query, and gives each of its columns this mask.
    fn mask_all(&mut self, query: &str, mask: &str, options: &str) {
        self.run(&format!(
            "DROP TABLE IF EXISTS t CASCADE; CREATE TABLE t AS {query}; SELECT agentmask.allow_table('t');
             SELECT agentmask.mask_column('t', attname, '{mask}', '{options}') FROM pg_attribute
             WHERE attrelid = 't'::regclass AND attnum > 0"
        ));
    }

    #[track_caller]
    fn answer(&mut self, query: &str, rows: &str) {
        self.agents.iter_mut().for_each(|agent| agent.expect(query, rows));
    }
}

#[test]
fn options_give_the_right_answers() {
    let mut both = Editions::new("UTF8");
    for mask in ["token", "email"] {
        both.mask_all("SELECT E' Ä@example.TEST\\n' AS a, 'ä@example.test' AS b", mask, r#"{"fold": true}"#);
        both.answer("SELECT a = b, lower(a) = lower(b) FROM t", "t|t");
    }
    both.answer("SELECT a FROM t", &format!("{}@example.test", token("TOK", "ä")));

    let dates = "SELECT unnest('{NULL,2020-01-01,2021-01-01}'::date[]) AS closed_on";
    both.mask_all(dates, "redact", r#"{"keep_null": true}"#);
    both.answer("SELECT count(*) FROM t WHERE closed_on IS NULL", "1");
    both.mask_all(dates, "redact", r#"{"keep_null": true, "value": "Jan 2, 1800"}"#);
    both.answer("TABLE t", "∅\n1800-01-02\n1800-01-02");

    for mask in ["token", "email", "partial"] {
        both.mask_all("SELECT unnest(ARRAY['', '', ' ']) AS phone", mask, r#"{"keep_empty": true}"#);
        both.answer("SELECT count(*) FROM t WHERE phone <> ''", "1");
    }

    let moment = "SELECT timestamptz '2024-06-15 12:00+00' AS at";
    both.mask_all(moment, "bucket", r#"{"unit": "year", "zone": "America/New_York"}"#);
    both.answer("SET TimeZone = 'America/New_York'; SELECT extract(year FROM at) FROM t", "2024");
    both.answer("SET TimeZone = 'Asia/Tokyo'; TABLE t", "2024-01-01 14:00:00+09");

    let key = "SELECT id, id::text AS ref FROM unnest('{7,-40000,9223372036854775807}'::bigint[]) id";
    let uuid =
        "SELECT id, id::text AS ref FROM (SELECT md5(n::text)::uuid FROM generate_series(1, 3) n) u(id)";
    for (query, type_) in [(key, "integer"), (uuid, "uuid")] {
        both.mask_all(query, "token", "{}");
        both.run(&format!(r#"SELECT agentmask.mask_column('t', 'ref', 'token', '{{"as": "{type_}"}}')"#));
        both.answer("SELECT count(*) FROM t a JOIN t b ON a.id::text = b.ref", "3");
        for owner in &mut both.owners {
            owner.expect("SELECT agentmask.token_for('t', 'ref', '007')", &token("TOK", "007"));
        }
    }
}

#[test]
fn tokens_of_more_types_give_the_right_answers() {
    let mut both = Editions::new("UTF8");
    both.run(
        "CREATE TABLE a (n numeric(12) PRIMARY KEY); CREATE TABLE b (n numeric(12) REFERENCES a, i int);
         INSERT INTO a VALUES (1), (2); INSERT INTO b SELECT n, n FROM a;
         SELECT agentmask.allow_table('a'), agentmask.allow_table('b'), agentmask.mask_column('b', 'i', 'token')",
    );
    // The fixes that doctor gives are the tokens: first for the key, then for what refers to it.
    for owner in &mut both.owners {
        for table in ["a", "b"] {
            let fix = owner.run("SELECT fix FROM agentmask.doctor() WHERE code = 'dump_not_restorable'");
            assert!(fix.contains(&format!("'public.{table}', 'n', 'token'")), "{fix}");
            owner.run(&fix);
        }
    }
    both.answer("SELECT count(*) FROM a JOIN b USING (n)", "2");
    both.answer("SELECT count(*) FROM a JOIN b ON a.n = b.i", "2");

    let (a, b) = (token("TOK", "a@example.test"), token("TOK", "b@example.test"));
    both.mask_all("SELECT '{a@example.test,b@example.test}'::text[] AS cc", "token", "{}");
    both.answer("TABLE t", &format!("{{{a},{b}}}"));
    for owner in &mut both.owners {
        owner.expect(&format!("SELECT agentmask.reveal('t', 'cc', '{b}')"), "b@example.test");
        owner.expect(
            &format!("SELECT agentmask.reveal('t', 'cc', '{{{a},{b}}}')"),
            "{a@example.test,b@example.test}",
        );
        owner.expect("SELECT agentmask.token_for('t', 'cc', 'a@example.test')", &a);
        owner.expect("SELECT agentmask.token_for('t', 'cc', '{b@example.test}')", &format!("{{{b}}}"));
    }

    both.mask_all("SELECT unnest('{192.0.2.1,192.0.2.2}'::inet[]) AS ip", "token", "{}");
    both.answer("SELECT count(DISTINCT ip), count(*) FILTER (WHERE ip << '192.0.2.0/24') FROM t", "2|0");
}

#[test]
fn options_are_the_same() {
    let mut both = Editions::new("UTF8");
    let texts = format!(
        r"{TEXTS} || ARRAY['0', '-0', '7', '007', '+7', ' 7', E'7\n', '-9223372036854775808', '9223372036854775808', E'\t\013\f\rÀ ',
          'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', 'a0eebc999c0b4ef8bb6d6bb9bd380a11']"
    );
    for (type_, mask, options) in [
        ("text", "token", r#"{"as": "integer"}"#),
        ("text", "token", r#"{"as": "uuid", "keep_empty": true}"#),
        ("name", "token", r#"{"as": "uuid", "fold": true}"#),
        ("char(40)", "token", r#"{"as": "integer", "fold": true, "keep_empty": true, "prefix": "N"}"#),
        ("varchar", "email", r#"{"fold": true, "keep_empty": true}"#),
        ("char(40)", "partial", r#"{"keep_empty": true, "last": 1}"#),
        ("char(12)", "redact", r#"{"keep_null": true}"#),
    ] {
        both.agree(type_, &texts, mask, options);
    }
    both.run("CREATE TYPE pair AS (a int, b int)");
    both.agree("pair", "ARRAY['(1,)', '(,)', NULL]", "redact", r#"{"keep_null": true, "value": "(0,0)"}"#);
    both.answer("SELECT v FROM t", "(0,0)\n(0,0)\n∅");

    both.answer("SET timezone = 'Asia/Kathmandu'; SET timezone_abbreviations = 'India'", "");
    let moments = "ARRAY['2024-11-03 05:30+00', '2024-11-03 06:30+00', '2018-11-04 12:00+00', '4713-01-01 BC', '294276-12-30',
                         'infinity', '-infinity', NULL]";
    for (unit, zone) in [
        ("hour", "America/New_York"),
        ("day", "America/Sao_Paulo"),
        ("century", "Etc/GMT-14"),
        ("week", "UTC"),
    ] {
        both.agree("timestamptz", moments, "bucket", &format!(r#"{{"unit": "{unit}", "zone": "{zone}"}}"#));
    }
}

#[test]
fn tokens_of_more_types_are_the_same() {
    let mut both = Editions::new("UTF8");
    both.run("CREATE DOMAIN code AS numeric(7) CHECK (VALUE < 1e7); CREATE DOMAIN list AS varchar(3)[]");
    for (type_, digits) in [
        ("numeric(1)", 1),
        ("numeric(4)", 4),
        ("code", 7),
        ("numeric(12)", 12),
        ("numeric(19)", 19),
        ("numeric(40)", 40),
    ] {
        let edges = format!(
            "ARRAY(SELECT DISTINCT s * (trunc(edge) + d) FROM unnest('{{1,10,32768,1e5,2147483648,1e11,9223372036854775808,1e37,1e38}}'::numeric[]) edge,
                   generate_series(-1, 1) d, unnest('{{1,-1}}'::int[]) s WHERE edge + d < 1e{digits} ORDER BY 1) || NULL::numeric"
        );
        both.agree(type_, &edges, "token", "{}");
        both.answer(&format!("SELECT count(DISTINCT v) = count(v), max(abs(v)) < 1e{digits} FROM t"), "t|t");
    }
    both.agree(
        "numeric",
        "'{5,5.00,0.5,0.50,-1e-30,1e100,NaN,Infinity,-Infinity}'::text[]",
        "token",
        r#"{"prefix": "N"}"#,
    );
    both.answer("SELECT count(DISTINCT v) FROM t", "7");

    let networks = "'{0.0.0.0/0,128.0.0.0/1,10.0.0.0/8,192.0.2.0/25,0.0.0.0,255.255.255.255,::/0,2001:db8::/32,::1,::ffff:1.2.3.4,NULL}'::text[]";
    both.agree("cidr", networks, "token", "{}");
    let as_cidr = both.agents[0].run("SELECT v::inet FROM t");
    both.agree("inet", networks, "token", "{}");
    both.answer("SELECT v FROM t", &as_cidr);
    both.agree(
        "inet",
        "'{192.0.2.1/24,192.0.2.1/31,1.2.3.4/0,2001:db8::1/64,::1/127}'::text[]",
        "token",
        r#"{"prefix": "IP"}"#,
    );
    both.agree(
        "macaddr",
        "'{00:00:00:00:00:00,08:00:2b:01:02:03,ff:ff:ff:ff:ff:ff,NULL}'::text[]",
        "token",
        "{}",
    );

    let shapes =
        "ARRAY['{}', '{1}', '{1,NULL,2}', '[0:1]={1,2}', '{{1,2},{NULL,4}}', '[-1:-1][2:3]={{1,2}}', NULL]";
    for type_ in ["text[]", "char(24)[]", "name[]", "int2[]", "numeric(3)[]", "bytea[]", "list"] {
        both.agree(type_, shapes, "token", "{}");
    }
    both.answer("SELECT array_dims(v) FROM t WHERE n > 3", "[0:1]\n[1:2][1:2]\n[-1:-1][2:3]\n∅");
    both.agree(
        "text[]",
        r#"ARRAY['{" A","",7}', '{{""},{7}}']"#,
        "token",
        r#"{"fold": true, "keep_empty": true, "as": "integer"}"#,
    );
    both.agree("inet[]", "ARRAY['{192.0.2.1,::1}', '{{10.0.0.0/8}}']", "token", "{}");
    both.agree("uuid[]", "ARRAY['{a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11}']", "token", "{}");
}

#[test]
fn a_child_that_keeps_null_obeys_its_parent_too() {
    let mut both = Editions::new("UTF8");
    both.run(
        r#"CREATE TABLE p (a text, b text); CREATE TABLE c () INHERITS (p); INSERT INTO c VALUES ('x', 'x'), (NULL, NULL);
           SELECT agentmask.allow_table('p'), agentmask.mask_column('p', 'a', 'redact', '{"value": "-"}');
           SELECT agentmask.mask_column('c', col, 'redact', '{"keep_null": true}') FROM unnest('{a,b}'::text[]) col"#,
    );
    both.answer("TABLE p", &format!("-|{}\n-|∅", token("TOK", "[REDACTED]")));
}

#[test]
fn what_a_view_cannot_do_is_refused() {
    let (_server, mut owner) = super::with_staff();
    owner.run("CREATE DOMAIN word AS text; CREATE TABLE t (v word[]); SELECT agentmask.allow_table('t')");
    for (call, reason) in [
        (r#"'staff', 'mail', 'token', '{"searchable": true}'"#, "option \"searchable\""),
        (r#"'staff', 'mail', 'email', '{"searchable": true}'"#, "option \"searchable\""),
        ("'t', 'v', 'token'", "an array of a domain"),
    ] {
        let failure =
            owner.fails_under(&format!("SELECT agentmask.mask_column({call})"), "22023", "unsupported");
        assert!(failure.message.contains(reason), "{failure:?}");
    }
    owner.run(r#"SELECT agentmask.mask_column('staff', 'mail', 'token', '{"searchable": false}')"#);
}
