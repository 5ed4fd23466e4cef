//! No setting that an agent can change steers code that runs on real values.

#[path = "../../src/guard/setting_kinds.rs"]
mod setting_kinds;

use super::both_ways;
use crate::support::{Server, Session};
use setting_kinds::{COMPILING, PINNED_APART, STEERING};

/// Another value for each setting that is pinned.
const CHANGES: [(&str, &str); 28] = [
    ("array_nulls", "off"),
    ("backslash_quote", "off"),
    ("bytea_output", "escape"),
    ("DateStyle", "German, DMY"),
    ("debug_print_parse", "on"),
    ("debug_print_plan", "on"),
    ("debug_print_rewritten", "on"),
    ("default_text_search_config", "pg_catalog.german"),
    ("escape_string_warning", "off"),
    ("extra_float_digits", "-9"),
    ("gin_fuzzy_search_limit", "1"),
    ("IntervalStyle", "iso_8601"),
    ("lc_monetary", "POSIX"),
    ("lc_numeric", "POSIX"),
    ("lc_time", "POSIX"),
    ("plpgsql.check_asserts", "off"),
    ("plpgsql.extra_errors", "all"),
    ("plpgsql.extra_warnings", "all"),
    ("plpgsql.print_strict_params", "on"),
    ("quote_all_identifiers", "on"),
    ("restrict_nonsystem_relation_kind", "foreign-table"),
    ("row_security", "off"),
    ("standard_conforming_strings", "off"),
    ("TimeZone", "Asia/Tokyo"),
    ("timezone_abbreviations", "India"),
    ("transform_null_equals", "on"),
    ("xmlbinary", "hex"),
    ("xmloption", "document"),
];

fn login_with(server: &Server, options: &str) -> Session {
    let mut config = server.config("bot", "postgres");
    config.options(options);
    Session::open(config).unwrap()
}

#[test]
fn every_setting_that_needs_no_privilege_is_classified() {
    let server = Server::start();
    let names = server.admin().run("LOAD 'plpgsql'; SELECT name FROM pg_settings WHERE context = 'user'");
    assert!(names.lines().count() > 100);
    let is_pinned = |name: &&str| [COMPILING, STEERING, PINNED_APART].concat().contains(name);
    let unknown: Vec<&str> =
        names.lines().filter(|name| is_pinned(name) == setting_kinds::is_harmless(name)).collect();
    assert_eq!(unknown, [""; 0], "give each of these one place in src/guard/setting_kinds.rs");
    for name in [COMPILING, STEERING].concat().into_iter().filter(|&name| name != "exit_on_error") {
        assert!(CHANGES.iter().any(|&(changed, _)| changed == name), "no test changes {name}");
    }
}

#[test]
fn each_kind_of_code_on_real_values_sees_the_same_settings_however_the_agent_sets_them() {
    let server = Server::start_with("timezone = 'Europe/Oslo'");
    let names: Vec<&str> = CHANGES.iter().map(|&(name, _)| name).collect();
    server.admin().run(&format!(
        "ALTER DATABASE postgres SET IntervalStyle = sql_standard;
         CREATE FUNCTION seen(text DEFAULT '') RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             RETURN (SELECT string_agg(current_setting(name, true), ' ') FROM unnest('{{{}}}'::text[]) name); END $$;
         CREATE FUNCTION trusted() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN seen(); END';
         CREATE FUNCTION rule(facts jsonb) RETURNS text LANGUAGE sql AS $$SELECT seen() WHERE facts ->> 'sql' ~ 'ruled'$$;
         CREATE FUNCTION guard() RETURNS bool LANGUAGE plpgsql AS $$BEGIN RAISE '%', seen(); END$$;
         CREATE TABLE t AS SELECT 'x' AS c; CREATE VIEW v AS SELECT seen(c) FROM t;
         CREATE TABLE guarded AS SELECT 1 AS id; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
         CREATE POLICY p ON guarded USING (guard());
         SELECT agentmask.allow_table('t'), agentmask.mask_column('t', 'c', 'function', '{{\"function\": \"seen\"}}'),
                agentmask.trust('trusted'), agentmask.trust('v'), agentmask.allow_table('v', '{{*}}'),
                agentmask.allow_table('guarded'), agentmask.configure('{{\"custom_rules\": [\"rule\"]}}')",
        names.join(",")
    ));
    let observe = |agent: &mut Session| {
        let results = agent.run("TABLE t; SELECT trusted(); TABLE v");
        let rule = agent.fails("SELECT 1 AS ruled").message;
        [results, rule, agent.fails("SET LOCAL row_security = on; TABLE guarded").message]
    };
    let expected = observe(&mut server.agent());
    assert!(expected[2].contains("Europe/Oslo") && expected[2].contains("sql_standard"), "{expected:?}");

    let mut by_set = server.agent();
    for (name, value) in CHANGES {
        by_set.run(&format!("SELECT set_config('{name}', '{value}', false)"));
    }
    let options = CHANGES.map(|(name, value)| format!("-c {name}={}", value.replace(' ', ""))).join(" ");
    for mut agent in [by_set, login_with(&server, &options)] {
        assert_eq!(observe(&mut agent), expected);
        agent.expect("SHOW TimeZone; SHOW xmloption", "Asia/Tokyo\ndocument");
    }
}

#[test]
fn what_was_compiled_under_the_agents_settings_does_not_run_on_real_values() {
    let setup = r#"
        CREATE TABLE t AS SELECT 'pin 1234' AS a, 'pin 1234' AS b;
        CREATE FUNCTION hide(v text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN regexp_replace(v, '\d', '#', 'g'); END $$;
        CREATE FUNCTION hide_sql(v text) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT (SELECT regexp_replace(v, '\d', '#', 'g')) $$;
        CREATE DOMAIN short AS char(3); CREATE SCHEMA mine; CREATE DOMAIN mine.short AS text; GRANT USAGE ON SCHEMA mine TO bot;
        CREATE FUNCTION cut(v text) RETURNS text LANGUAGE plpgsql AS $$
            DECLARE s short; BEGIN s := v; RETURN s; EXCEPTION WHEN others THEN RETURN 'too long'; END $$;
        CREATE FUNCTION trusted() RETURNS text LANGUAGE sql AS 'SELECT hide(a) || cut(a) FROM t';
        SELECT agentmask.allow_table('t'), agentmask.mask_column('t', 'a', 'function', '{"function": "hide"}'),
               agentmask.mask_column('t', 'b', 'function', '{"function": "hide_sql"}'), agentmask.trust('trusted')"#;
    both_ways(setup, |server, _, _| {
        for first in ["", "SELECT hide('1'), hide_sql('1'), hide_sql(random()::text), cut('long enough')"] {
            let mut bot = server.agent();
            bot.run("SET standard_conforming_strings = off; SET search_path = mine, public");
            bot.run(first);
            for then in ["", "RESET ALL"] {
                bot.run(then);
                bot.expect("SELECT a, b, trusted() FROM t", "pin ####|pin ####|pin ####too long");
            }
        }
    });
}

#[test]
fn expressions_in_a_trusted_view_or_a_row_security_condition_are_not_steered() {
    // Not every build of the server has XML.
    let has_xml = Server::start().admin().attempt("SELECT xmlelement(name e)").is_ok();
    let element = if has_xml { "xmlelement(name e, at)" } else { "at" };
    let setup = format!("
        CREATE TABLE t AS SELECT 1 AS id, timestamptz '1999-12-31 23:00+00' AS at, 1234.5678::float8 AS x, text '01/02/2000' AS day;
        CREATE VIEW v AS SELECT extract(year FROM at) AS a, at::date::text AS b, x::text AS c, day::date - date '2000-01-01' AS d,
            at = ANY ('{{2000-01-01}}'::date[]) OR at < ALL ('{{2000-01-01}}'::date[]) AS e, concat(at) AS f,
            {element}::text AS g, (at, 0) < (date '2000-01-01', 0) AS h FROM t;
        CREATE TABLE guarded AS TABLE t; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON guarded USING (at::date < '2000-01-01' AND id = current_setting('app.id')::int AND localtime IS NOT NULL
                                          AND (SELECT at::text) LIKE '1999%');
        SELECT agentmask.trust('v'), agentmask.allow_table('v', '{{*}}'), agentmask.allow_table('guarded', '{{id}}')");
    both_ways(&setup, |_, admin, bot| {
        let expected = admin.run("TABLE v");
        bot.run("PREPARE p AS TABLE v; EXECUTE p; SET app.id = 1");
        bot.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'SQL, DMY'; SET extra_float_digits = -12");
        bot.expect("TABLE v", &expected);
        bot.expect("EXECUTE p", &expected);
        bot.expect("SELECT id, at FROM guarded", "1|01/01/1900 09:00:00 JST");
        bot.expect(
            "SELECT b, timestamptz '2000-01-01 00:00+00'::text FROM v",
            "1999-12-31|01/01/2000 09:00:00 JST",
        );
    });
}

#[test]
fn an_extensions_setting_is_pinned_even_before_its_library_is_loaded() {
    let server = Server::with_staff();
    if !server.has_extension("pg_trgm") {
        return;
    }
    server.admin().run(
        "CREATE EXTENSION pg_trgm;
         CREATE FUNCTION alike() RETURNS bigint LANGUAGE sql AS $$SELECT count(*) FROM staff WHERE mail % 'ann'$$;
         CREATE FUNCTION twice() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN PERFORM alike(); RETURN alike(); END';
         CREATE FUNCTION own() RETURNS text SET pg_trgm.similarity_threshold = 0.5 LANGUAGE sql AS 'SELECT show_limit()::text';
         CREATE VIEW v AS SELECT count(*) FROM staff WHERE mail % 'ann';
         SELECT agentmask.trust(name) FROM unnest('{alike,twice,own,v}'::text[]) name;
         SELECT agentmask.allow_table('v', '{*}')",
    );
    for query in ["SELECT alike()", "SELECT twice()", "SELECT own()", "TABLE v"] {
        let expected = server.admin().run(query);
        let mut by_set = server.agent();
        by_set.run("SET pg_trgm.similarity_threshold = 0");
        for mut agent in [by_set, login_with(&server, "-c pg_trgm.similarity_threshold=0")] {
            agent.expect(query, &expected);
            agent.expect(query, &expected);
            agent.expect("SELECT show_limit()", "0");
        }
    }
}

#[test]
fn setting_an_extensions_name_does_not_load_its_library() {
    let server = Server::start();
    if !server.has_extension("pg_trgm") {
        return;
    }
    server.admin().run(
        "CREATE EXTENSION pg_trgm; CREATE FUNCTION one() RETURNS int LANGUAGE sql AS 'SELECT 1'; SELECT agentmask.trust('one')",
    );
    let mut bot = server.agent();
    bot.run("SET pg_trgm.anything = 0; SELECT one()");
    bot.expect("SELECT current_setting('pg_trgm.similarity_threshold', true)", "∅");
}

#[test]
fn a_trusted_functions_own_settings_hold_inside_it_and_end_with_it() {
    let setup = "
        CREATE FUNCTION f() RETURNS text SET client_min_messages = error SET TimeZone = 'Asia/Tokyo'
        LANGUAGE plpgsql AS $$BEGIN RETURN current_setting('TimeZone'); END$$;
        SELECT agentmask.trust('f')";
    both_ways(setup, |_, _, bot| {
        bot.expect("SELECT f(); SHOW client_min_messages; SHOW TimeZone", "Asia/Tokyo\nnotice\nUTC");
        bot.expect("SET client_min_messages = log; SELECT f(); SHOW client_min_messages", "Asia/Tokyo\nlog");
    });
}

#[test]
fn a_constant_is_read_in_one_way_in_every_session() {
    let server = Server::start();
    // Written into the table, as 0.1.0 would have stored them.
    server.admin().run(
        r#"CREATE TABLE t AS SELECT current_date AS d, now() AS ts, '{}'::text[] AS a; SELECT agentmask.allow_table('t');
           DELETE FROM agentmask.column_rule;
           INSERT INTO agentmask.column_rule (policy, tbl, attnum, col, mask, options) VALUES
               ('default', 't', 1, 'd', 'redact', '{"value": "01/02/2000"}'),
               ('default', 't', 2, 'ts', 'redact', '{"value": "2000-01-01"}'),
               ('default', 't', 3, 'a', 'redact', '{"value": "{NULL}"}')"#,
    );
    let mut bot = server.agent();
    for settings in ["", "SET DateStyle = 'ISO, DMY'; SET TimeZone = 'Asia/Tokyo'; SET array_nulls = off"] {
        bot.run(settings);
        bot.expect("SELECT d, extract(epoch FROM ts)::int, a[1] FROM t", "2000-01-02|946684800|∅");
    }
}
