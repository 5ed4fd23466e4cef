//! Queries that try to get at a hidden value.

use super::{ann, both_ways};

#[test]
fn probing_works_on_masked_values() {
    both_ways("", |_, _, bot| {
        for (sql, rows) in [
            ("SELECT count(*) FROM staff WHERE mail LIKE 'a%'", "0"),
            ("SELECT count(*) FROM staff WHERE mail LIKE 'TOK%'", "3"),
            ("SELECT count(*) FROM staff WHERE mail = 'ann@corp.test' OR pay > 0", "0"),
            ("SELECT string_agg(id::text, '' ORDER BY pay DESC, id) FROM staff", "1234"),
            ("SELECT count(*) FROM staff JOIN (VALUES ('ann@corp.test')) v(mail) USING (mail)", "0"),
            ("SELECT count(*) FROM staff a NATURAL JOIN staff b", "3"),
            (
                "SELECT count(*) FROM (SELECT FROM generate_series(1, 9999) LIMIT (SELECT max(pay) FROM staff)) s",
                "0",
            ),
            ("VALUES ((SELECT max(pay) FROM staff)), (1)", "0\n1"),
            ("SELECT count(*) FROM staff s, generate_series(1, s.pay)", "0"),
            ("SELECT sum(pay) FILTER (WHERE pay > 6000), max(length(mail)) FROM staff", "∅|20"),
            (
                "SELECT count(*) OVER (ORDER BY id ROWS (SELECT max(pay) FROM staff) PRECEDING) FROM staff WHERE id < 3",
                "1\n1",
            ),
            ("SELECT pay FROM staff GROUP BY pay HAVING max(pay) = 0", "0"),
            ("SELECT pay FROM staff INTERSECT SELECT 9100", ""),
            (
                "SELECT x FROM staff, XMLTABLE('/a' PASSING xmlelement(name a, pay) COLUMNS x text PATH '.') WHERE id = 1",
                "0",
            ),
            ("SELECT (SELECT (SELECT s.pay)) FROM staff s WHERE id = 1", "0"),
            (
                "SELECT count(*) FROM staff s, LATERAL (SELECT FROM staff TABLESAMPLE BERNOULLI (least(s.pay, 100))) t",
                "0",
            ),
            (
                "WITH RECURSIVE r(n) AS (SELECT max(pay) FROM staff UNION SELECT n + pay FROM r, staff) TABLE r",
                "0",
            ),
        ] {
            if sql.contains("XML") && bot.attempt("SELECT xmlelement(name a)").is_err() {
                continue;
            }
            bot.expect(sql, rows);
        }
    });
}

#[test]
fn errors_quote_the_token() {
    both_ways("", |_, _, bot| {
        assert_eq!(
            bot.fails("SELECT mail::int FROM staff").message,
            format!("invalid input syntax for type integer: \"{}\"", ann())
        );
    });
}

#[test]
fn whole_rows_are_masked() {
    both_ways("", |_, _, bot| {
        let (ann, json) = (ann(), format!(r#"{{"id": 1, "pay": 0, "dept": 1, "mail": "{}"}}"#, ann()));
        bot.expect(
            "SELECT s, (s).mail, to_jsonb(s) FROM staff s WHERE id = 1",
            &format!("(1,1,{ann},0)|{ann}|{json}"),
        );
        bot.expect(
            "SELECT pg_typeof(s), (SELECT s.*::text), ctid FROM staff s WHERE id = 1",
            &format!("staff|(1,1,{ann},0)|(0,1)"),
        );
        bot.expect("SELECT j FROM (staff JOIN (VALUES (1)) v(id) USING (id)) j", &format!("(1,1,{ann},0)"));
        bot.expect("SELECT t FROM (TABLE staff OFFSET 0) t WHERE id = 1", &format!("(1,1,{ann},0)"));
        bot.expect("SELECT s, s IS NULL FROM (VALUES (9)) v(id) LEFT JOIN staff s USING (id)", "∅|t");
        bot.expect("SELECT count(*) FROM staff s WHERE s = ROW(1, 1, 'ann@corp.test', 9100)::staff", "0");
    });
}

#[test]
fn views_are_transparent() {
    let setup = "
        CREATE VIEW plain AS SELECT id, mail FROM staff; CREATE VIEW nested AS SELECT id, lower(mail) AS mail FROM plain;
        CREATE VIEW invoker WITH (security_invoker) AS TABLE plain; CREATE VIEW barrier WITH (security_barrier) AS TABLE plain;
        CREATE VIEW rich AS SELECT id FROM staff WHERE pay > 6000; CREATE VIEW outside AS TABLE secrets;
        CREATE VIEW whole AS SELECT id, s FROM staff s;
        GRANT SELECT ON plain, nested, invoker, barrier, rich, outside, whole TO bot;
        CREATE VIEW ruled AS SELECT id, dept, mail FROM staff; SELECT agentmask.allow_table('ruled', '{id,mail}')";
    both_ways(setup, |_, admin, bot| {
        for view in ["plain", "invoker", "barrier", "ruled"] {
            bot.expect(&format!("SELECT mail FROM {view} WHERE id = 1"), &ann());
        }
        bot.expect("SELECT mail FROM nested WHERE id = 1", &ann().to_lowercase());
        bot.expect("SELECT (s).pay FROM whole WHERE id = 1", "0");
        bot.expect("TABLE rich", "");
        bot.expect("SELECT r FROM ruled r WHERE id = 1", &format!("(1,0,{})", ann()));
        assert!(bot.refused("TABLE outside", "table_not_allowed").message.contains("public.secrets"));
        admin.run("SELECT agentmask.mask_column('ruled', 'mail'), agentmask.deny_table('plain')");
        bot.expect("SELECT mail FROM ruled WHERE id = 1", &ann());
        bot.refused("TABLE nested", "table_not_allowed");
    });
}

#[test]
fn a_table_outside_the_policy_is_refused_wherever_it_stands() {
    both_ways("CREATE SEQUENCE loose", |_, _, bot| {
        for sql in [
            "SELECT count(*) FROM secrets",
            "SELECT 1 WHERE false AND EXISTS (SELECT FROM secrets)",
            "WITH unused AS (TABLE secrets) SELECT 1",
            "SELECT id FROM staff UNION ALL SELECT id FROM secrets",
            "EXPLAIN TABLE secrets",
            "COPY secrets TO STDOUT",
            "BEGIN; LOCK secrets IN ACCESS SHARE MODE",
            "TABLE loose",
            "TABLE agentmask.token_key",
            "TABLE agentmask.audit",
        ] {
            assert!(bot.refused(sql, "table_not_allowed").hint.contains("agentmask.describe()"));
            bot.run("ROLLBACK");
        }
    });
}

#[test]
fn schema_changes_leave_hidden_columns_hidden() {
    both_ways("", |_, admin, bot| {
        admin.run("ALTER TABLE staff ADD ssn int DEFAULT 123");
        bot.expect("SELECT ssn FROM staff WHERE id = 1", "0");
        admin.run("ALTER TABLE staff RENAME dept TO x; ALTER TABLE staff RENAME pay TO dept; ALTER TABLE staff RENAME x TO pay");
        bot.expect("SELECT dept, pay FROM staff WHERE id = 1", "0|1");
        admin.run("ALTER TABLE staff DROP pay; ALTER TABLE staff ADD pay int DEFAULT 77");
        bot.expect("SELECT pay FROM staff WHERE id = 1", "0");
        admin.run("ALTER TABLE staff RENAME TO old; CREATE TABLE staff AS TABLE old");
        bot.refused("TABLE staff", "table_not_allowed");
        bot.expect("SELECT id, mail FROM old WHERE id = 1", &format!("1|{}", ann()));
    });
}
