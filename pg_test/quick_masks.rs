//! The shortcuts that masks take give what the long way does.

use crate::support::{Server, token};

#[test]
fn count_and_is_null_compute_no_mask() {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE t (id int, city text) PARTITION BY HASH (id);
         CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO t SELECT n, nullif('c' || n % 3, 'c0') FROM generate_series(1, 30) n;
         SELECT agentmask.allow_table('t', '{id}'), agentmask.mask_column('t', 'city', 'partial', '{\"first\": 1}');",
    );
    let mut bot = server.agent();
    for (query, result, is_masked) in [
        ("SELECT count(city) FROM t1", bot.run("SELECT count(*) FROM t1 WHERE id % 3 > 0"), false),
        ("SELECT count(*) FROM t WHERE city IS NULL", "10".into(), false),
        ("SELECT count(*) FROM t a JOIN t b USING (id) WHERE b.city IS NOT NULL", "20".into(), false),
        ("SELECT count(DISTINCT city) FROM t", "1".into(), true),
    ] {
        bot.expect(query, &result);
        let plan = bot.run(&format!("EXPLAIN VERBOSE {query}"));
        assert_eq!(plan.contains("_mask"), is_masked, "{plan}");
    }
}

#[test]
fn values_that_repeat_keep_their_tokens() {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE t AS SELECT n, 'few' || n % 5 AS few, 'many' || n % 1500 AS many FROM generate_series(1, 4500) n;
         SELECT agentmask.allow_table('t', '{n}')",
    );
    let mut bot = server.agent();
    for (column, values) in [("few", 5), ("many", 1500)] {
        let expected: Vec<String> = (0..values)
            .map(|n| format!("{}|{}", token("TOK", &format!("{column}{n}")), 4500 / values))
            .collect();
        bot.expect(
            &format!("SELECT {column}, count(*) FROM t GROUP BY 1 ORDER BY min(n % {values})"),
            &expected.join("\n"),
        );
    }
}

#[test]
fn jsonb_is_masked_as_its_text_is() {
    let server = Server::start();
    server.admin().run(
        r#"CREATE TABLE t AS SELECT n, doc::jsonb AS stored, doc::jsonb::json AS printed FROM unnest(ARRAY[
               '{"a": 1.50, "b": {"c": [1, {"d": null}], "e": "é\"\n"}, "f": [[1, 2], {"g": true}, null, "x"], "h": {"i": 1}}',
               '[{"a": "x", "b": 2}, [{"a": []}], 3, null]', '{"f": {"g": {"z": [1e3, ""]}}, "b": null, "": 0}',
               '{}', '[]', '"text"', 'null', '7', repeat('[', 150) || '{"a": 1}' || repeat(']', 150)]) WITH ORDINALITY d(doc, n);
           SELECT agentmask.allow_table('t', '{n}')"#,
    );
    let mut bot = server.agent();
    for options in [
        r#"{"keep": ["a", "b.c", "h"], "token": ["b.e", "f"]}"#,
        r#"{"keep": ["*"], "token": ["a", "f.g", "b.c[*].d"]}"#,
        r#"{"token": ["*"]}"#,
        "{}",
    ] {
        server.admin().run(&format!(
            "SELECT agentmask.mask_column('t', c, 'json', '{options}') FROM unnest('{{stored,printed}}'::text[]) c"
        ));
        let printed = bot.run("SELECT printed FROM t ORDER BY n");
        bot.expect("SELECT stored FROM t ORDER BY n", &printed);
    }
}

#[test]
fn a_function_in_sql_is_inlined_only_if_no_setting_or_role_could_matter() {
    let server = Server::start_with("track_functions = all");
    let mut admin = server.admin();
    admin.run(
        "CREATE TABLE t AS SELECT * FROM (VALUES (1, '1.23456789'), (2, NULL)) v(id, secret);
         SELECT agentmask.allow_table('t', '{id}');",
    );
    let mut bot = server.agent();
    bot.run("SET extra_float_digits = -12; SET quote_all_identifiers = on; SET timezone_abbreviations = 'Australia'");
    for (number, (body, result, calls)) in [
        ("coalesce(left($1, 1) || length($1)::text, 'none')", "110\nnone", "0"),
        ("$1::float8::text", "1.23456789\n∅", "2"),
        ("quote_ident('a' || left($1, 1))", "a1\n∅", "2"),
        (
            "left($1, 0) || extract(hour FROM to_timestamp(0 * length($1)) AT TIME ZONE 'EST')::text",
            "19\n∅",
            "2",
        ),
        ("(SELECT left($1, 1))", "1\n∅", "2"),
    ]
    .into_iter()
    .enumerate()
    {
        admin.run(&format!(
            r#"CREATE FUNCTION m{number}(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$SELECT {body}$$;
               SELECT agentmask.mask_column('t', 'secret', 'function', '{{"function": "m{number}(text)"}}')"#
        ));
        bot.expect("BEGIN; SELECT secret FROM t ORDER BY id", result);
        let counted = format!("SELECT coalesce(pg_stat_get_xact_function_calls('m{number}'::regproc), 0)");
        assert_eq!(bot.run(&counted), calls, "{body}");
        bot.run("COMMIT");
    }
    admin.run("CREATE OR REPLACE FUNCTION m4(text) RETURNS text IMMUTABLE LANGUAGE sql RETURN $1::int::text");
    let failure = bot.fails("SELECT secret FROM t");
    assert_eq!(failure.detail, "rule: mask_function");
    assert!(!format!("{failure:?}").contains("1.23"));
}
