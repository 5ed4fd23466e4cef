//! Masks inside functions, and the function gate.

use super::{ann, both_ways};
use crate::support::{Server, Wire};

#[test]
fn function_bodies_are_masked() {
    let setup = "
        CREATE FUNCTION inlined() RETURNS SETOF text STABLE LANGUAGE sql AS 'SELECT mail FROM staff WHERE id = 1';
        CREATE FUNCTION atomic() RETURNS text LANGUAGE sql BEGIN ATOMIC SELECT mail FROM staff WHERE id = 1; END;
        CREATE FUNCTION pl() RETURNS text LANGUAGE plpgsql AS 'DECLARE r staff; BEGIN SELECT * INTO r FROM staff WHERE id = 1; RETURN r.mail; END';
        CREATE FUNCTION definer() RETURNS text SECURITY DEFINER LANGUAGE sql AS 'SELECT mail FROM staff WHERE id = 1';
        CREATE FUNCTION folded() RETURNS text IMMUTABLE SECURITY DEFINER LANGUAGE sql AS 'SELECT mail FROM staff WHERE id = 1';
        CREATE FUNCTION dynamic(q text DEFAULT 'SELECT mail FROM staff WHERE id = 1') RETURNS text SECURITY DEFINER LANGUAGE plpgsql
            AS 'DECLARE r text; BEGIN EXECUTE q INTO r; RETURN r; END';
        CREATE FUNCTION opened() RETURNS refcursor SECURITY DEFINER LANGUAGE plpgsql
            AS $$DECLARE c refcursor := 'c'; BEGIN OPEN c FOR SELECT mail FROM staff WHERE id = 1; RETURN c; END$$;";
    both_ways(setup, |_, _, bot| {
        for function in ["inlined", "atomic", "pl", "definer", "folded", "dynamic"] {
            bot.expect(&format!("SELECT * FROM {function}()"), &ann());
            bot.expect(&format!("SELECT {function}()"), &ann());
        }
        bot.expect("BEGIN; SELECT opened(); FETCH c; COMMIT", &format!("c\n{}", ann()));
        for (inside, rule) in [
            ("TABLE secrets", "table_not_allowed"),
            ("DELETE FROM staff RETURNING mail", "read_only"),
            ("SELECT pg_read_file(''PG_VERSION'')", "function"),
            ("SELECT agentmask.token_for(''staff'', ''mail'', ''a'')", "function"),
            ("CREATE TABLE t ()", "statement"),
            ("SET session_replication_role = replica", "setting"),
            ("SELECT set_config(''temp_file_limit'', ''-1'', false)", "setting"),
        ] {
            bot.refused(&format!("SELECT dynamic('{inside}')"), rule);
        }
    });
}

#[test]
fn functions_with_side_effects_are_refused() {
    both_ways(
        "CREATE SEQUENCE s; GRANT ALL ON s TO bot; GRANT EXECUTE ON FUNCTION pg_read_file(text) TO bot",
        |server, admin, bot| {
            for call in [
                "query_to_xml('TABLE staff', true, true, '')",
                "table_to_xml('staff', true, true, '')",
                "ts_stat('SELECT to_tsvector(mail) FROM staff')",
                "nextval('s')",
                "setval('s', 5)",
                "lo_create(0)",
                "lo_get(1)",
                "pg_sleep(0)",
                "pg_sleep_for('0')",
                "pg_advisory_lock(1)",
                "pg_cancel_backend(1)",
                "pg_notify('a', 'b')",
                "pg_read_file('PG_VERSION')",
                "pg_logical_emit_message(false, 'a', 'b')",
                "txid_current()",
                "pg_stat_get_activity(NULL)",
                "pg_stat_get_backend_activity(1)",
            ] {
                bot.refused(&format!("SELECT {call}"), "function");
            }
            if server.has_extension("dblink") {
                admin.run("CREATE EXTENSION dblink; CREATE EXTENSION pageinspect; CREATE EXTENSION pg_trgm; CREATE EXTENSION tablefunc; CREATE EXTENSION pg_stat_statements");
                for sql in [
                    "SELECT dblink_exec('SELECT 1')",
                    "SELECT get_raw_page('staff', 0)",
                    "TABLE pg_stat_statements",
                    "SELECT crosstab2('')",
                ] {
                    bot.refused(sql, "function");
                }
                bot.expect("SELECT similarity('a', 'a'), 'a' % 'a'", "1|t");
            }
            bot.expect("SELECT random() < 1, clock_timestamp() >= now(), pg_relation_size('staff') > 0, length(gen_random_uuid()::text)", "t|t|t|36");
        },
    );
}

#[test]
fn the_gate_covers_operators_casts_domains_aggregates_and_aliases() {
    let setup = "
        CREATE FUNCTION alias(text) RETURNS text IMMUTABLE STRICT LANGUAGE internal AS 'pg_read_file_all';
        CREATE OPERATOR !! (RIGHTARG = text, FUNCTION = pg_read_file);
        CREATE TYPE box_ AS (n float8); CREATE FUNCTION nap(float8) RETURNS box_ IMMUTABLE LANGUAGE sql AS 'SELECT ROW(length(pg_sleep($1)::text))::box_';
        CREATE CAST (float8 AS box_) WITH FUNCTION nap; CREATE CAST (oid AS bytea) WITH FUNCTION lo_get(oid);
        CREATE DOMAIN slow AS float8 CHECK (pg_sleep(VALUE) IS NOT NULL);
        CREATE AGGREGATE slurp(text) (SFUNC = textcat, STYPE = text, FINALFUNC = pg_read_file);
        CREATE FUNCTION inline(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT alias($1)';";
    both_ways(setup, |_, _, bot| {
        for sql in [
            "alias('PG_VERSION')",
            "inline('PG_VERSION')",
            "!! 'PG_VERSION'",
            "0::float8::box_",
            "1::oid::bytea",
            "0::slow",
        ] {
            bot.refused(&format!("SELECT {sql}"), "function");
        }
        bot.refused("SELECT slurp('PG_VERSION')", "function");
        bot.run("PREPARE p(text) AS SELECT $1");
        bot.refused("EXECUTE p(pg_sleep(0)::text)", "function");
    });
}

#[test]
fn rules_change_what_may_be_called() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE SEQUENCE s; GRANT ALL ON s TO bot; CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1';
         SELECT agentmask.allow_function('query_to_xml(text, bool, bool, text)'), agentmask.allow_function('nextval(regclass)'),
                agentmask.allow_function('ts_stat(text)'), agentmask.deny_function('twice(int)'), agentmask.deny_function('int4pl(int, int)')",
    );
    bot.expect("SELECT word FROM ts_stat('SELECT to_tsvector(''simple'', pay::text) FROM staff')", "0");
    assert_eq!(bot.fails("SELECT nextval('s')").code, "25006");
    for sql in
        ["SELECT twice(1)", "SELECT id + dept FROM staff", "SET quote_all_identifiers = on; SELECT twice(1)"]
    {
        bot.refused(sql, "function");
    }
    admin.run("SELECT agentmask.allow_function('twice(int)'), agentmask.configure('{\"functions\": \"allowlist\"}')");
    bot.expect("SELECT twice(id) * 2, id::text || '' FROM staff WHERE id = 1", "4|1");
    bot.expect("SELECT count(*) FROM pg_class WHERE upper(relname) = 'STAFF'", "1");
    bot.run("SELECT * FROM agentmask.describe(); PREPARE p(text) AS SELECT $1");
    for sql in
        ["SELECT count(*) FROM staff", "SELECT upper('a')", "SELECT rank() OVER ()", "EXECUTE p(upper('a'))"]
    {
        bot.refused(sql, "function");
    }
}

#[test]
fn a_guess_cannot_be_tokenised() {
    let setup = "
        SELECT agentmask.index_tokens('staff', 'mail'); GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA agentmask TO bot;
        CREATE FUNCTION via(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$SELECT agentmask._apply_mask($1, 'token', '{}')$$;
        CREATE OPERATOR # (RIGHTARG = text, FUNCTION = via)";
    both_ways(setup, |_, _, bot| {
        for call in [
            "_apply_mask('a'::text, 'token', '{}')",
            "token_for('staff', 'mail', 'a')",
            "_token_index_key('a'::text, 'token', '{}')",
            "rotate_key()",
        ] {
            bot.refused(&format!("SELECT agentmask.{call}"), "function");
        }
        bot.refused("SELECT # 'a'", "function");
        bot.refused(
            "PREPARE p(bigint) AS SELECT $1; EXECUTE p(agentmask._token_index_key('a'::text, 'token', '{}'))",
            "function",
        );
        for call in [
            "_mask('a'::text, NULL)",
            "_mask('a'::text, 'token {}')",
            "_token_probe('a'::text, NULL)",
            "_call(1, NULL)",
        ] {
            bot.fails(&format!("SELECT agentmask.{call}"));
        }
    });
}

#[test]
fn the_fast_path_is_refused_for_agents_only() {
    both_ways("", |server, admin, _| {
        let version: u32 = admin.run("SELECT 'version()'::regprocedure::oid").parse().unwrap();
        for (role, reply) in [("postgres", "V:"), ("bot", "rule: function")] {
            let mut wire = Wire::login(server, role);
            wire.send("F", &[&version.to_be_bytes()[..], &[0; 6]].concat());
            let replies = wire.replies();
            assert!(replies.contains(reply), "{replies}");
        }
        assert_eq!(admin.audit("outcome, rule", "role = 'bot'"), "denied|function");
    });
}
