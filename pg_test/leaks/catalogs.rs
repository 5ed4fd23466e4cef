//! Catalogs stay readable, less what carries data, credentials or other roles' statements.

use super::both_ways;
use crate::support::{KEY, hex};

#[test]
fn statistics_cover_visible_columns_only() {
    let setup = "
        INSERT INTO staff SELECT i, i % 3, 'needle' || i, 424242 FROM generate_series(10, 500) i;
        INSERT INTO secrets SELECT i, 'needle' FROM generate_series(1, 50) i;
        CREATE INDEX ON staff (upper(mail)); CREATE STATISTICS both_ ON dept, pay, (pay + 1) FROM staff; ANALYZE";
    both_ways(setup, |_, _, bot| {
        bot.expect("SELECT tablename, attname FROM pg_stats ORDER BY 2", "staff|dept\nstaff|id");
        bot.expect(
            "SELECT count(*) FROM pg_stats_ext UNION ALL SELECT count(*) FROM pg_stats_ext_exprs",
            "0\n0",
        );
        if bot.run("SELECT pg_has_role('pg_read_all_data', 'USAGE')") == "t" {
            bot.expect("SELECT count(*) FROM pg_statistic s WHERE (CASE WHEN s::text ~* 'needle|424242' THEN s::text END)::int IS NULL", "2");
            bot.expect("SELECT count(*) FROM pg_statistic_ext_data", "0");
        }
    });
}

#[test]
fn credentials_data_and_other_sessions_statements_are_blank() {
    let setup = "
        ALTER ROLE postgres PASSWORD 'hunter2'; ALTER ROLE postgres SET app.secret = 'hunter2'; GRANT pg_monitor TO bot;
        SELECT lo_from_bytea(0, 'needle'); ALTER TABLE staff ADD ssn int DEFAULT 123; ALTER TABLE staff ALTER ssn DROP DEFAULT;
        GRANT SELECT ON pg_shadow TO bot";
    both_ways(setup, |_, admin, bot| {
        let toast =
            admin.run("SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'staff' -- needle");
        bot.expect("SELECT passwd, useconfig FROM pg_shadow WHERE usename = 'postgres'", "∅|∅");
        bot.expect("SELECT attmissingval FROM pg_attribute WHERE attname = 'ssn'", "∅");
        let own = "SELECT query FROM pg_stat_activity a WHERE query IS NOT NULL OR a::text ~ 'need[l]e'";
        bot.expect(own, own);
        for table in ["pg_largeobject", &toast, "pg_toast.pg_toast_2619"] {
            assert_eq!(bot.fails(&format!("TABLE {table}")).code, "42501");
        }
        admin.run("SELECT agentmask.configure('{\"catalog\": false}')");
        for table in ["pg_class", "information_schema.tables", "pg_settings"] {
            bot.refused(&format!("TABLE {table}"), "catalog");
        }
        bot.expect("SELECT count(*) FROM agentmask.describe()", "5");
    });
}

#[test]
fn a_sequence_shows_as_much_as_its_column() {
    let setup = "
        CREATE TABLE t (shown serial, hidden int GENERATED ALWAYS AS IDENTITY (START 700)); INSERT INTO t SELECT FROM generate_series(1, 3);
        SELECT agentmask.allow_table('t', '{shown}')";
    both_ways(setup, |_, _, bot| {
        bot.expect(
            "SELECT last_value FROM t_shown_seq UNION ALL SELECT last_value FROM t_hidden_seq",
            "3\n1",
        );
        bot.expect(
            "SELECT pg_sequence_last_value('t_shown_seq'), pg_sequence_last_value('t_hidden_seq')",
            "3|∅",
        );
        bot.expect("SELECT last_value FROM pg_sequences WHERE sequencename = 't_hidden_seq'", "∅");
    });
}

#[test]
fn the_key_is_nowhere() {
    both_ways("SELECT agentmask.index_tokens('staff', 'mail'); ANALYZE", |server, admin, bot| {
        bot.run("SET debug_print_plan = on; SET debug_print_rewritten = on; SET debug_pretty_print = off; SET client_min_messages = debug5");
        let mut seen = bot.run("EXPLAIN (VERBOSE, ANALYZE) SELECT * FROM staff WHERE mail = 'x'; SHOW ALL; SELECT agentmask.validate('TABLE staff')");
        seen += &bot.notices().concat();
        assert!(seen.contains("PLANNEDSTMT"));
        seen += &admin.audit("*", "true");
        seen += &admin.run("SELECT s::text FROM pg_statistic s; SELECT i::text FROM pg_index i");
        seen += &server.log();
        let as_numbers = KEY[..8].iter().map(u8::to_string).collect::<Vec<_>>().join(" ");
        for form in [hex(KEY), String::from_utf8(KEY.to_vec()).unwrap(), as_numbers] {
            assert!(!seen.contains(&form), "{form}");
        }
    });
}
