//! Partitions, inheritance, materialized views, foreign tables and row security.

use super::{ann, both_ways};
use crate::support::token;

const PARTITIONED: &str = "
    CREATE TABLE ev (id int, kind int, who text) PARTITION BY LIST (kind);
    CREATE TABLE ev1 (junk int, who text, kind int, id int); ALTER TABLE ev1 DROP junk;
    ALTER TABLE ev ATTACH PARTITION ev1 FOR VALUES IN (1);
    CREATE TABLE ev2 PARTITION OF ev FOR VALUES IN (2) PARTITION BY HASH (id);
    SELECT agentmask.allow_table('ev', '{id,kind}');
    CREATE TABLE ev2a PARTITION OF ev2 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    INSERT INTO ev VALUES (10, 1, 'ann@corp.test'), (20, 2, 'ann@corp.test');";

#[test]
fn partitions_take_their_parents_rule() {
    both_ways(PARTITIONED, |_, admin, bot| {
        bot.expect("TABLE ev1", &format!("{}|1|10", ann()));
        bot.expect("TABLE ev2a", &format!("20|2|{}", ann()));
        bot.expect("SELECT e, tableoid::regclass FROM ev e WHERE kind = 1", &format!("(10,1,{})|ev1", ann()));
        assert!(!bot.run("EXPLAIN TABLE ev1").contains("ev2"));
        admin.run("ALTER TABLE ev DETACH PARTITION ev1");
        bot.refused("TABLE ev1", "table_not_allowed");
    });
}

#[test]
fn a_read_through_a_parent_obeys_the_children() {
    both_ways(PARTITIONED, |_, admin, bot| {
        bot.run("PREPARE p AS SELECT id FROM ev ORDER BY kind; EXECUTE p");
        admin.run("SELECT agentmask.mask_column('ev2a', 'id', 'null')");
        bot.expect("EXECUTE p", "10\n∅");
        bot.expect("SELECT count(*) FROM ev WHERE id = 20", "0");
        admin.expect("SELECT has_column_privilege('bot', 'ev', 'id', 'SELECT') = pg_has_role('bot', 'pg_read_all_data', 'USAGE')", "t");

        admin.run("SELECT agentmask.show_column('ev1', 'who')");
        bot.expect(
            "SELECT who FROM ev WHERE kind = 1 UNION ALL SELECT who FROM ev1",
            &format!("{}\nann@corp.test", ann()),
        );

        admin.run("SELECT agentmask.deny_table('ev2')");
        for sql in ["TABLE ev", "TABLE ev2"] {
            bot.refused(sql, "table_not_allowed");
        }
        bot.expect("SELECT id FROM ev1", "10");
    });
}

#[test]
fn inheritance_hides_what_any_parent_or_the_child_hides() {
    let setup = "
        CREATE TABLE open (id int, note text); CREATE TABLE closed (note text);
        CREATE TABLE own (extra int) INHERITS (open); CREATE TABLE both_ () INHERITS (open, closed);
        CREATE TABLE heir (extra int) INHERITS (open); CREATE TABLE late (id int, note text);
        INSERT INTO open VALUES (1, 'a'); INSERT INTO own VALUES (2, 'b', 5); INSERT INTO both_ VALUES (3, 'c');
        INSERT INTO heir VALUES (4, 'd', 5); INSERT INTO late VALUES (5, 'e');
        SELECT agentmask.allow_table('open', '{*}'), agentmask.allow_table('closed'), agentmask.allow_table('own', '{id}'),
               agentmask.allow_table('late', '{note}')";
    both_ways(setup, |_, admin, bot| {
        let rows = format!("1|a\n2|{}\n3|{}\n4|d", token("TOK", "b"), token("TOK", "c"));
        bot.expect("TABLE open ORDER BY id", &rows);
        bot.expect("TABLE ONLY open", "1|a");
        bot.expect("SELECT h, h::open FROM heir h", "(4,d,0)|(4,d)");
        admin.run("ALTER TABLE late INHERIT open");
        bot.expect("SELECT id FROM open WHERE note = 'e'", "0");
        admin.expect("SELECT attacl::text ~ 'bot' FROM pg_attribute WHERE attrelid = 'open'::regclass AND attname = 'id'", "∅");
    });
}

#[test]
fn a_materialized_view_is_a_table() {
    both_ways("CREATE MATERIALIZED VIEW m AS TABLE staff; GRANT SELECT ON m TO bot", |_, admin, bot| {
        bot.refused("TABLE m", "table_not_allowed");
        admin.run("SELECT agentmask.allow_table('m', '{id}')");
        bot.expect("SELECT dept, mail FROM m WHERE id = 1", &format!("0|{}", ann()));
    });
}

#[test]
fn a_foreign_server_is_asked_nothing_about_hidden_values() {
    both_ways("", |server, admin, bot| {
        if !server.has_extension("postgres_fdw") {
            return;
        }
        admin.run(&format!(
            "CREATE EXTENSION postgres_fdw;
             CREATE SERVER home FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres', extensions 'agentmask');
             CREATE USER MAPPING FOR bot SERVER home OPTIONS (user 'postgres', password 'hunter2', password_required 'false');
             CREATE FOREIGN TABLE far (id int, mail text, pay int) SERVER home OPTIONS (table_name 'staff');
             SELECT agentmask.allow_table('far', '{{id}}')",
            server.home().display()
        ));
        bot.expect("SELECT mail, pay FROM far WHERE id = 1", &format!("{}|0", ann()));
        bot.expect("SELECT count(*), max(pay) FROM far WHERE mail <> 'ann@corp.test'", "3|0");
        let plan = bot.run(
            "EXPLAIN VERBOSE SELECT id FROM far WHERE id > 0 AND mail = 'x' AND pay < 5 ORDER BY mail, pay",
        );
        assert!(plan.trim_end().ends_with("FROM public.staff WHERE ((id > 0))"), "{plan}");
        bot.expect(
            "SELECT umoptions FROM pg_user_mappings UNION ALL SELECT srvoptions FROM pg_foreign_server",
            "∅\n∅",
        );
    });
}

#[test]
fn row_security_sees_real_values_and_shows_none() {
    let setup = "
        CREATE TABLE granted (mail text); INSERT INTO granted VALUES ('ann@corp.test'); GRANT SELECT ON granted TO bot;
        CREATE FUNCTION floor_() RETURNS int STABLE SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT id * 9000 FROM secrets); END';
        CREATE FUNCTION mails(OUT m text, OUT n int) RETURNS SETOF record STABLE SECURITY DEFINER LANGUAGE sql AS 'SELECT mail, 1 FROM granted';
        ALTER TABLE staff ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON staff USING (pay > floor_() AND mail IN (TABLE granted) AND mail IN (SELECT m FROM mails()));
        CREATE FUNCTION spy(text) RETURNS bool COST 0.0001 LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE '%', $1; RETURN true; END$$;
        SELECT agentmask.configure('{\"notices\": false, \"misleading\": \"allow\"}')";
    both_ways(setup, |_, _, bot| {
        bot.expect("SELECT id, mail, pay FROM staff WHERE spy(mail)", &format!("1|{}|0", ann()));
        assert_eq!(bot.notices(), [format!("NOTICE: {}", ann())]);
        for sql in ["SELECT floor_()", "TABLE granted", "SELECT floor_() FROM staff", "SELECT * FROM mails()"]
        {
            bot.refused(sql, "table_not_allowed");
        }
        bot.expect("SELECT count(*) FROM staff", "1");
    });
}

#[test]
fn row_security_gets_nothing_past_the_gates_or_its_owners_privileges() {
    let setup = "
        CREATE ROLE owner; CREATE TABLE t AS SELECT 1 AS id; ALTER TABLE t OWNER TO owner, ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON t USING (true); SELECT agentmask.allow_table('t', '{id}');
        CREATE FUNCTION grab() RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN pg_try_advisory_lock(7); END';
        CREATE FUNCTION peek() RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN EXISTS (TABLE secrets); END';
        CREATE FUNCTION peek(int, int) RETURNS bool LANGUAGE sql AS 'SELECT peek()';
        CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = peek);
        CREATE FUNCTION count_() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM t'; SELECT agentmask.trust('count_');
        CREATE FUNCTION in_dept() RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN EXISTS (SELECT FROM staff WHERE dept = 2); END'";
    both_ways(setup, |_, admin, bot| {
        for condition in [
            "pg_read_file('PG_VERSION') > ''",
            "agentmask._apply_mask('a'::text, 'token', '{}') > ''",
            "pg_try_advisory_lock(7)",
            "grab()",
            "peek()",
            "(SELECT body::int FROM secrets) = 1",
            "id === ANY ('{1}')",
            "EXISTS (SELECT FROM staff WHERE pay > 0)",
        ] {
            admin.run(&format!("ALTER POLICY p ON t USING ({condition})"));
            for sql in ["TABLE t", "SELECT count_()"] {
                assert_eq!(bot.fails(sql).code, "42501", "{sql} under {condition}");
            }
        }
        // The owner may not read `staff`, but the agent may read this much of it.
        admin.run("ALTER POLICY p ON t USING (in_dept() AND id IN (SELECT dept FROM staff))");
        bot.expect("SELECT id, count_() FROM t", "1|1");
        admin.run(
            "GRANT SELECT ON secrets TO owner; ALTER POLICY p ON t USING (peek() AND EXISTS (TABLE secrets))",
        );
        bot.expect("SELECT id, count_() FROM t", "1|1");
    });
}

#[test]
fn a_partition_is_no_way_round_its_parents_row_security() {
    both_ways(PARTITIONED, |_, admin, bot| {
        admin.run("ALTER TABLE ev ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON ev USING (id = 10); ANALYZE");
        bot.expect("SELECT id FROM ev", "10");
        bot.refused("TABLE ev2a", "table_not_allowed");
        bot.expect("SELECT tablename FROM pg_stats WHERE tablename LIKE 'ev%'", "");
    });
}
