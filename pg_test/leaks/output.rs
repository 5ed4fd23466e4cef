//! Masks that are applied on top of the plan, in a query of one table.

use super::{ann, both_ways};
use crate::support::{Wire, token};

const PEOPLE: &str = "
    CREATE DOMAIN label AS varchar(5);
    CREATE TABLE t (id int PRIMARY KEY, dept int, mail text, nick label, code char(24), note text, ssn bigint, born date)
        PARTITION BY RANGE (id);
    CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (50);
    CREATE TABLE t2 (born date, ssn bigint, note text, code char(24), nick label, mail text, dept int, id int NOT NULL);
    ALTER TABLE t ATTACH PARTITION t2 FOR VALUES FROM (50) TO (200);
    INSERT INTO t SELECT i, i % 3, nullif(repeat('é', i % 40) || '@corp.test', '@corp.test'), 'n' || i % 7, 'c' || i % 5,
                         repeat('x', i), i, date '1990-01-01' + i FROM generate_series(0, 120) i;
    SELECT agentmask.allow_table('t', '{id,dept}'), agentmask.mask_column('t', 'ssn', 'token'),
           agentmask.mask_column('t', 'nick', 'token', '{\"prefix\": \"A_PREFIX_OF_THE_GREATEST_LENGTH_\"}'),
           agentmask.mask_column('t', 'mail', 'email')";

#[test]
fn they_equal_the_masks_of_a_subquery() {
    both_ways(PEOPLE, |server, _, bot| {
        let force = if server.version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
        for parallel in ["off", "on"] {
            bot.run(&format!("SET {force} = {parallel}"));
            for query in [
                "SELECT * FROM @ WHERE id < 50",
                "SELECT note, note, id, length(note) FROM @ WHERE id >= 50 LIMIT 60 OFFSET 3",
                "SELECT generate_series(1, dept), note FROM @ WHERE id >= 50 AND note > 'TOK_4'",
                "SELECT * FROM @ ORDER BY id",
                "SELECT note, note, id, length(note) FROM @ ORDER BY -id LIMIT 70 OFFSET 3",
                "SELECT note, nick FROM @ ORDER BY note",
                "SELECT code, ssn FROM @ ORDER BY note || '', id",
                "SELECT DISTINCT nick, code FROM @ ORDER BY 1, 2",
                "SELECT DISTINCT ON (nick) nick, note FROM @ ORDER BY nick, id DESC",
                "SELECT note, rank() OVER (ORDER BY nick) FROM @ ORDER BY id",
                "SELECT generate_series(1, dept), note FROM @ ORDER BY id, 1",
                "SELECT note FROM @ WHERE note BETWEEN 'TOK_4' AND 'TOK_c' ORDER BY id",
                "SELECT note FROM @ WHERE id < 0 AND id > 0",
            ] {
                let expected = bot.run(&query.replace('@', "(TABLE t OFFSET 0) t"));
                bot.expect(&query.replace('@', "t"), &expected);
            }
        }
        let notes: Vec<String> = (0..=120).map(|length| token("TOK", &"x".repeat(length))).collect();
        bot.expect("SELECT note FROM t GROUP BY id ORDER BY id", &notes.join("\n"));
    });
}

#[test]
fn they_stay_with_the_plan_however_it_is_run() {
    both_ways("", |server, _, _| {
        let mut wire = Wire::login(server, "bot");
        let mut send = |messages: &[(&str, &str)]| {
            messages.iter().for_each(|(tag, body)| wire.send(tag, body.as_bytes()));
            let replies = wire.replies();
            assert!(!replies.contains("corp.test") && !replies.contains("SERROR"), "{replies}");
            replies
        };
        send(&[("Q", "BEGIN; PREPARE p AS SELECT mail FROM staff\0")]);
        assert!(send(&[("B", "c\0p\0\0\0\0\0\0\0"), ("E", "c\0\0\0\0\x01"), ("S", "")]).contains(&ann()));
        assert!(send(&[("Q", "FETCH c\0")]).contains(&token("TOK", "bob@corp.test")));
        assert!(send(&[("Q", "EXECUTE p\0")]).contains(&ann()));
        assert!(send(&[("Q", "EXPLAIN (ANALYZE, VERBOSE) EXECUTE p\0")]).contains("Custom Scan (agentmask)"));
    });
}

#[test]
fn no_sort_holds_the_real_values() {
    let long = "CREATE TABLE t AS SELECT i % 2 AS odd, repeat(md5(i::text), 60) AS note FROM generate_series(1, 500) i;
                ANALYZE t; SELECT agentmask.allow_table('t', '{odd}'); ALTER ROLE bot SET temp_file_limit = 0";
    both_ways(long, |server, _, _| {
        // The tokens fit in this much memory, and the values do not.
        let mut bot = server.agent();
        bot.run("SET work_mem = '256kB'");
        for query in ["SELECT note FROM t ORDER BY odd", "SELECT DISTINCT ON (ctid::text) note FROM t"] {
            assert_eq!(bot.run(query).lines().count(), 500, "{query}");
        }
    });
}
