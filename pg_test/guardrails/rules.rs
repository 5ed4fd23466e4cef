//! Rules about a statement's shape.

use super::{configure, with_big};
use crate::support::Server;

/// Each rule, statements that break it, and statements that do not.
const CASES: [(&str, &[&str], &[&str]); 7] = [
    (
        "select_star",
        &["SELECT * FROM staff", "SELECT id FROM (SELECT public . staff.* FROM staff) s", "TABLE staff"],
        &[
            "SELECT count(*), 2 * 3 FROM staff",
            "SELECT id FROM v",
            "SELECT 1 WHERE EXISTS (SELECT * FROM staff)",
            "VALUES (1), (2)",
            "SELECT id FROM staff UNION SELECT 1",
        ],
    ),
    (
        "require_limit",
        &["SELECT id FROM staff", "SELECT id FROM v LIMIT ALL", "SELECT count(*) FROM staff GROUP BY dept"],
        &[
            "SELECT id FROM staff LIMIT 1",
            "SELECT id FROM v FETCH FIRST ROW ONLY",
            "SELECT count(*) FROM staff",
            "SELECT 1",
        ],
    ),
    (
        "require_where",
        &[
            "SELECT id FROM staff",
            "SELECT id FROM v",
            "SELECT id FROM staff WHERE id = 1 UNION SELECT id FROM staff",
        ],
        &[
            "SELECT id FROM v WHERE id = 1",
            "WITH s AS (SELECT id FROM staff) SELECT id FROM s WHERE id = 1",
            "SELECT 1",
        ],
    ),
    (
        "cross_join",
        &[
            "SELECT FROM staff a, staff b",
            "SELECT FROM staff a JOIN staff b ON a.id = 1",
            "SELECT FROM staff a JOIN staff b USING (id), staff c WHERE c.id > 0",
        ],
        &[
            "SELECT FROM staff a CROSS JOIN staff b WHERE a.id < b.id",
            "SELECT FROM staff a FULL JOIN staff b USING (id) JOIN staff c USING (id)",
            "SELECT FROM staff a, generate_series(1, a.id), LATERAL (SELECT FROM staff WHERE id = a.id) l",
            "SELECT FROM staff, (SELECT count(*) FROM staff) total, now()",
            "SELECT FROM v",
        ],
    ),
    (
        "tautology",
        &[
            "SELECT FROM staff WHERE id = 1 OR 1 = 1",
            "SELECT FROM staff WHERE 'a' = 'a' AND id = 1",
            "SELECT FROM staff WHERE id = id",
            "SELECT FROM staff WHERE true OR 1 / 0 = 1",
        ],
        &[
            "SELECT FROM staff WHERE id = 1 OR 1 = 2",
            "SELECT FROM staff a LEFT JOIN staff b ON true",
            "SELECT FROM v",
            "SELECT FROM staff HAVING count(*) > 0",
        ],
    ),
    (
        "expensive",
        &["SELECT FROM big a, big b WHERE a.name < b.name AND now() IS NULL"],
        &["SELECT count(*) FROM big"],
    ),
    (
        "multiple_statements",
        &["SELECT 1; SELECT 2"],
        &["SELECT ';'; -- ;", "SET x.y = 1; SELECT 1 FROM pg_class"],
    ),
];

#[test]
fn each_rule_can_be_off_warn_or_refuse() {
    let server = with_big();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("CREATE VIEW v AS SELECT a.* FROM staff a, staff b WHERE 1 = 1; GRANT SELECT ON v TO bot");
    for (rule, breaking, keeping) in CASES {
        for action in ["refuse", "warn", "off"] {
            configure(&mut admin, &format!(r#"{{"notices": false, "rules": {{"{rule}": "{action}"}}}}"#));
            for sql in keeping.iter().chain(&["SELECT * FROM pg_am a, pg_am b WHERE 1 = 1"]) {
                bot.run(sql);
                assert_eq!(bot.notices(), [""; 0], "{sql}");
            }
            for sql in breaking {
                if action == "refuse" {
                    bot.refused(sql, rule);
                } else {
                    bot.run(sql);
                    assert_eq!(
                        bot.notices().iter().any(|warning| warning.ends_with(&format!("(rule: {rule})"))),
                        action == "warn",
                        "{sql}"
                    );
                }
            }
        }
        assert_eq!(
            admin.audit("rule", &format!("outcome = 'denied' AND rule = '{rule}'")).lines().count(),
            breaking.len()
        );
        assert_ne!(admin.audit("rule", &format!("sqlstate = '01000' AND rule = '{rule}'")), "");
    }
}

#[test]
fn hidden_columns_can_be_kept_out_of_predicates() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE VIEW v AS SELECT id, upper(mail) AS m FROM staff WHERE pay >= 0; GRANT SELECT ON v TO bot",
    );
    configure(&mut admin, r#"{"hidden_in_predicates": "refuse"}"#);
    for sql in [
        "SELECT FROM staff WHERE mail = ''",
        "SELECT FROM staff a JOIN staff b USING (mail)",
        "SELECT FROM staff GROUP BY mail",
        "SELECT mail FROM staff ORDER BY 1",
        "SELECT DISTINCT ON (mail) id FROM staff",
        "SELECT rank() OVER (PARTITION BY mail) FROM staff",
        "SELECT FROM staff HAVING max(mail) > ''",
        "SELECT count(*) FILTER (WHERE mail > '') FROM staff",
        "SELECT array_agg(id ORDER BY mail) FROM staff",
        "SELECT FROM v WHERE m = ''",
        "SELECT FROM (SELECT mail || '' AS x FROM staff) s WHERE x = ''",
        "WITH c AS (SELECT 'a' AS x UNION ALL SELECT mail FROM staff) SELECT FROM c ORDER BY x",
        "SELECT WHERE '' IN (SELECT mail FROM staff)",
        "SELECT FROM staff s WHERE s IS NULL",
        "SELECT FROM staff, lower(mail) l WHERE l = ''",
    ] {
        assert!(bot.refused(sql, "hidden_in_predicates").message.contains("public.staff.mail"), "{sql}");
    }
    for sql in [
        "SELECT m FROM v WHERE id = 1 ORDER BY id",
        "SELECT DISTINCT mail FROM staff",
        "SELECT count(mail) FROM staff WHERE EXISTS (TABLE staff) GROUP BY dept",
    ] {
        bot.run(sql);
    }
}

#[test]
fn risk_refuses_from_its_level_up() {
    let server = with_big();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    configure(&mut admin, r#"{"refuse_risk_at": "high"}"#);
    bot.run("SELECT count(*) FROM big");
    assert!(
        bot.refused("SELECT FROM staff a, staff b", "refuse_risk_at")
            .message
            .contains("50 (high): cross_join")
    );
    configure(&mut admin, r#"{"refuse_risk_at": "medium"}"#);
    bot.refused("SELECT count(*) FROM big", "refuse_risk_at");
    bot.run("SELECT * FROM big WHERE id = 1");
}

#[test]
fn custom_rules_get_facts_and_fail_closed() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE TABLE mode (m text); INSERT INTO mode VALUES ('pass');
         CREATE FUNCTION rule(facts jsonb) RETURNS text SECURITY DEFINER LANGUAGE plpgsql AS $$
         BEGIN
             RAISE INFO 'needle';
             RETURN CASE (TABLE mode) WHEN 'facts' THEN (facts - 'estimated_cost')::text WHEN 'fail' THEN (SELECT body::int FROM secrets)::text END;
         END $$",
    );
    configure(&mut admin, r#"{"custom_rules": ["rule"], "notices": false}"#);
    let query = "SELECT * FROM staff WHERE id = 1";
    let prepared = bot.client.prepare(query).unwrap();
    bot.client.query(&prepared, &[]).unwrap();
    admin.run("UPDATE mode SET m = 'facts'");
    assert!(bot.client.query(&prepared, &[]).is_err());
    let facts: serde_json::Value = serde_json::from_str(&bot.refused(query, "custom_rules").message).unwrap();
    let columns = ["dept", "id", "mail", "pay"].map(|column| format!("public.staff.{column}"));
    let expected = serde_json::json!({
        "role": "bot", "policy": "default", "sql": query, "context": null, "tables": ["public.staff"], "columns": columns,
        "masked_columns": columns[2..], "joins": 0, "has_limit": false, "has_where": true,
        "findings": ["select_star", "require_limit"], "estimated_rows": 1.0, "risk_score": 5, "risk_level": "low",
    });
    assert_eq!(facts, expected);
    bot.run("SELECT FROM pg_class");

    admin.run("UPDATE mode SET m = 'fail'");
    assert!(!format!("{:?}", bot.refused(query, "custom_rules")).contains("launch"));
    admin.run("DROP FUNCTION rule");
    bot.refused(query, "custom_rules");
    assert_eq!(bot.notices(), [""; 0]);
}

#[test]
fn postgres_own_refusal_gets_a_rule_and_a_hint() {
    let server = Server::with_staff();
    server.admin().run("CREATE VIEW v AS SELECT id FROM staff");
    assert!(server.agent().refused("TABLE v", "privilege").message.contains("permission denied for view v"));
    assert_eq!(server.admin().audit("outcome, rule", "role = 'bot'"), "denied|privilege");
}

#[test]
fn warnings_and_custom_rules_apply_at_each_execution_of_one_plan() {
    let server = Server::with_staff();
    server.admin().run(
        r#"CREATE FUNCTION no_ticket(facts jsonb) RETURNS text LANGUAGE sql
               RETURN CASE WHEN facts #>> '{context,ticket}' = 'closed' THEN 'the ticket is closed' END;
           SELECT agentmask.configure('{"rules": {"require_limit": "warn"}, "custom_rules": ["no_ticket"]}')"#,
    );
    let mut bot = server.agent();
    // The planner folds this call, which gives a notice.
    bot.run("PREPARE p AS SELECT id FROM staff WHERE id = 1 + numnode(to_tsquery('english', 'the'))");
    for _ in 0..3 {
        bot.expect("EXECUTE p", "1");
    }
    let heard = bot.notices();
    let count = |words: &str| heard.iter().filter(|notice| notice.contains(words)).count();
    assert_eq!((count("stop words"), count("rule: require_limit")), (1, 3), "{heard:?}");
    bot.run(r#"SET agentmask.context = '{"ticket": "closed"}'"#);
    bot.refused("EXECUTE p", "custom_rules");
}
