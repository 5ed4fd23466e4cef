//! What a model reads before it writes a query: `describe_tables`, the `usage` of `describe`, and `limits`.

use crate::portable;
use crate::support::{Server, Session};
use serde_json::{Value, json};

const TABLES: &str = "SELECT * FROM agentmask.describe_tables()";

const VISITS: &str = "
    COMMENT ON TABLE staff IS 'One row a person';
    CREATE TABLE visits (day int, who text) PARTITION BY LIST (day);
    CREATE TABLE visits_1 PARTITION OF visits FOR VALUES IN (1);
    CREATE TABLE visits_2 PARTITION OF visits FOR VALUES IN (2);
    INSERT INTO visits VALUES (1, 'a'), (1, 'b'), (2, 'c');
    ANALYZE staff, visits;
    CREATE TABLE unanalysed (id int);
    SELECT agentmask.allow_table('visits', '{day}'), agentmask.allow_table('unanalysed');";

fn limits(agent: &mut Session) -> Value {
    serde_json::from_str(&agent.run("SELECT * FROM agentmask.limits()")).unwrap()
}

fn usage(agent: &mut Session, table: &str, column: &str) -> String {
    agent.run(&format!("SELECT usage FROM agentmask.describe('{table}') WHERE column_name = '{column}'"))
}

#[test]
fn describe_tables_has_one_row_for_each_readable_relation() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(VISITS);
    admin.run(
        "CREATE VIEW contacts AS SELECT id, mail FROM staff; CREATE VIEW leak AS TABLE secrets;
         GRANT SELECT ON contacts, leak TO bot",
    );
    bot.expect(
        TABLES,
        "public.contacts|view|∅|∅|1|1\npublic.staff|table|One row a person|4|2|2\n\
         public.unanalysed|table|∅|∅|0|1\npublic.visits|partitioned table|∅|3|1|1",
    );
    assert_eq!(admin.audit("statement, outcome, rows", "role = 'bot'"), format!("{TABLES}|allowed|4"));
}

#[test]
fn describe_tables_does_not_count_rows_that_the_agent_cannot_see() {
    let server = Server::with_staff();
    server.admin().run("ANALYZE staff; ALTER TABLE staff ENABLE ROW LEVEL SECURITY");
    server.agent().expect("SELECT estimated_rows FROM agentmask.describe_tables()", "∅");
}

/// A column's type, its mask and options, and words that its usage must have.
const USAGES: &[(&str, &str, &str, &str)] = &[
    ("text", "token", r#"{"prefix": "EMA"}"#, "Token EMA_<hex>. Group, count, test for NULL, join"),
    ("text", "token", "{}", "with a token, never a real value"),
    ("text", "token", r#"{"searchable": false}"#, "never a real value"),
    ("text", "token", r#"{"fold": true}"#, "Case and outer spaces are ignored."),
    ("text", "email", r#"{"keep_empty": true}"#, "'' stays ''."),
    ("text", "token", r#"{"as": "uuid"}"#, "(cast the uuid side to text)"),
    ("date", "redact", r#"{"keep_null": true}"#, "NULL stays NULL. Test for NULL, count."),
    ("timestamptz", "bucket", r#"{"unit": "year", "zone": "Asia/Tokyo"}"#, "in time zone Asia/Tokyo."),
    ("int", "token", "{}", "looks like a real value"),
    ("text", "email", "{}", "The domain is split_part(column, '@', 2)"),
    ("int", "redact", "{}", "One placeholder for every row. Select only."),
    ("int", "null", "{}", "Always NULL, whatever is stored. Select only."),
    ("int", "redact", r#"{"value": null}"#, "Always NULL"),
    ("text", "partial", r#"{"last": 2}"#, "replaced by *. Test for NULL, count."),
    ("numeric", "bucket", r#"{"width": 0.5}"#, "multiple of 0.5. Group"),
    ("date", "bucket", r#"{"unit": "year"}"#, "Rounded down to the year. Group"),
    ("interval", "bucket", r#"{"unit": "day"}"#, "the day. Group, count, test for NULL. No other"),
    ("timestamptz", "bucket", r#"{"unit": "day"}"#, "the day in time zone UTC."),
    (
        "jsonb",
        "json",
        r#"{"keep": ["a", "b.c"], "token": ["d"]}"#,
        "Real paths: a, b.c. Paths with tokens: d.",
    ),
    ("jsonb", "json", "{}", "Every other path is left out. Select only."),
];

fn check_usages(admin: &mut Session, agent: &mut Session, usages: &[(&str, &str, &str, &str)]) {
    admin.run("CREATE TABLE t (id int); SELECT agentmask.allow_table('t', '{id}')");
    for (n, (type_, mask, options, words)) in usages.iter().enumerate() {
        admin.run(&format!(
            "ALTER TABLE t ADD c{n} {type_}; SELECT agentmask.mask_column('t', 'c{n}', '{mask}', '{options}')"
        ));
        let said = usage(agent, "t", &format!("c{n}"));
        assert!(said.contains(words), "{mask} {options} on {type_}: {said}");
    }
    assert_eq!(usage(agent, "t", "id"), "∅");
    admin.run(
        "CREATE VIEW inner_view AS SELECT c0 FROM t; CREATE VIEW outer_view AS SELECT c0 AS mail FROM inner_view;
         SELECT agentmask.allow_table('outer_view')",
    );
    assert_eq!(usage(agent, "outer_view", "mail"), usage(agent, "t", "c0"));

    admin.run(VISITS);
    assert!(usage(agent, "visits", "who").starts_with("Token"));
    admin.run(
        "SELECT agentmask.allow_table('visits_2', '{day}'), agentmask.mask_column('visits_2', 'who', 'null')",
    );
    assert_eq!(usage(agent, "visits", "who"), "Made from placeholders, at least in part. Select only.");
}

#[test]
fn usage_follows_the_mask_and_its_options() {
    let server = Server::with_staff();
    let native_only = [
        ("text", "email", r#"{"searchable": true}"#, "a token or a real value (each uses a search)"),
        ("text[]", "token", "{}", "Each element is a token (TOK)."),
        ("text", "scrub", "{}", "personal data replaced. Test for NULL, count."),
    ];
    check_usages(&mut server.admin(), &mut server.agent(), &[USAGES, &native_only].concat());
}

#[test]
fn what_usage_recommends_is_not_refused_as_misleading() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        r#"CREATE TABLE t (id int PRIMARY KEY, mail text, ref text, closed date, pay int, at timestamptz, doc jsonb);
           SELECT agentmask.allow_table('t'), agentmask.configure('{"misleading": "refuse"}');
           SELECT agentmask.mask_column('t', col, mask, options::jsonb) FROM (VALUES
               ('mail', 'email', '{"searchable": true, "keep_empty": true}'), ('ref', 'token', '{"as": "integer"}'),
               ('closed', 'redact', '{"keep_null": true}'), ('pay', 'bucket', '{"width": 10}'),
               ('at', 'bucket', '{"unit": "month", "zone": "Asia/Tokyo"}'), ('doc', 'json', '{"keep": ["a"]}')
           ) masks (col, mask, options)"#,
    );
    for (column, words, sql) in [
        ("id", "Group, count, test for NULL", "SELECT id, count(id) FROM t WHERE id IS NOT NULL GROUP BY 1"),
        ("mail", "or a real value", "SELECT FROM t WHERE mail IN ('a@b.test', 'c@d.test')"),
        ("mail", "'' stays ''", "SELECT FROM t WHERE mail = ''"),
        ("mail", "split_part(column, '@', 2)", "SELECT FROM t WHERE split_part(mail, '@', 2) = 'b.test'"),
        ("ref", "cast the integer side to text", "SELECT FROM t a JOIN t b ON a.id::text = b.ref"),
        ("closed", "Test for NULL, count", "SELECT count(closed) FROM t WHERE closed IS NULL"),
        ("pay", ">= or < with such a multiple", "SELECT pay FROM t WHERE pay >= 10 AND pay < 30 GROUP BY 1"),
        ("at", "or coarser", "SELECT date_trunc('year', at AT TIME ZONE 'Asia/Tokyo') FROM t GROUP BY 1"),
        ("at", "all in that zone", "SELECT FROM t WHERE at >= '2024-02-01 Asia/Tokyo'"),
        ("doc", "Real paths: a", "SELECT FROM t WHERE doc ->> 'a' = 'x'"),
    ] {
        let said = usage(&mut bot, "t", column);
        assert!(said.contains(words), "{column}: {said}");
        bot.run(sql);
    }
    bot.refused("SELECT avg(pay) FROM t", "misleading");
}

#[test]
fn usage_follows_views_and_the_policy_on_predicates() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("CREATE VIEW v AS SELECT mail, upper(mail) AS loud FROM staff; GRANT SELECT ON v TO bot");
    assert_eq!(usage(&mut bot, "v", "mail"), usage(&mut bot, "staff", "mail"));
    assert_eq!(usage(&mut bot, "v", "loud"), "Made from placeholders, at least in part. Select only.");
    admin.run(r#"SELECT agentmask.configure('{"hidden_in_predicates": "refuse"}')"#);
    assert_eq!(usage(&mut bot, "staff", "mail"), "Token TOK_<hex>. Select only.");
}

#[test]
fn limits_gives_each_limit_and_what_is_left_and_uses_none() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    let defaults = limits(&mut bot);
    assert_eq!((&defaults["timeout_ms"], defaults.get("max_rows")), (&json!(30000), None));
    assert_eq!(defaults["remaining"], json!({"max_searches_per_hour": 100}));

    let settings = json!({"max_rows": 5, "max_queries_per_hour": 2, "max_rows_per_hour": 10, "max_cost": 1000.5,
                          "timeout_ms": 20000, "misleading": "refuse", "rules": {"cross_join": "refuse"}});
    admin.run(&format!("SELECT agentmask.configure('{settings}'); CREATE ROLE member LOGIN IN ROLE bot"));
    bot.run("SELECT id FROM staff");
    server.login("member").run("SELECT id FROM staff WHERE id = 1");
    bot.fails_under("SELECT id FROM staff", "54000", "max_queries_per_hour");
    for _ in 0..2 {
        let now = limits(&mut bot);
        for (name, value) in settings.as_object().unwrap() {
            assert_eq!(&now[name], value, "{name}");
        }
        let left = &now["remaining"];
        assert_eq!((&left["max_queries_per_hour"], &left["max_rows_per_hour"]), (&json!(0), &json!(5)));
    }
    admin.run(r#"SELECT agentmask.configure('{"max_rows_per_hour": 1}')"#);
    assert_eq!(limits(&mut bot)["remaining"]["max_rows_per_hour"], 0);
    admin.rejects("SELECT agentmask.limits()", "is for agents");
}

#[test]
fn the_portable_edition_has_all_three() {
    let (server, mut owner) = portable::with_staff();
    let mut bot = server.agent();
    check_usages(&mut owner, &mut bot, USAGES);
    bot.expect(
        &format!("{TABLES} WHERE table_name IN ('staff', 'visits')"),
        "staff|table|One row a person|4|2|2\nvisits|partitioned table|∅|3|1|1",
    );
    assert_eq!(limits(&mut bot), json!({"remaining": {}}));
    owner.rejects("SELECT agentmask.limits()", "is for agents");
}
