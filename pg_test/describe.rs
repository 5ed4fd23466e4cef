//! How a model learns what is masked from SQL alone: `describe` and the masked-columns NOTICE.

use crate::support::{Server, Session};

const MASKS: &str = "SELECT table_name, column_name, mask FROM agentmask.describe";
const TABLES: &str = "SELECT DISTINCT table_name FROM agentmask.describe() ORDER BY 1";

fn notice(columns: &str) -> Vec<String> {
    vec![format!("NOTICE: masked columns in this result hold placeholders, not real values: {columns}")]
}

#[track_caller]
fn notices_of(session: &mut Session, sql: &str) -> Vec<String> {
    session.run(sql);
    session.notices()
}

#[test]
fn gives_types_masks_keys_and_comments() {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE SCHEMA \"H R\";
         CREATE TABLE \"H R\".\"Reviews\" (gone int, who int REFERENCES staff, year smallint,
             \"Note\" varchar(20) NOT NULL, score numeric(4,1) NOT NULL, PRIMARY KEY (who, year));
         ALTER TABLE \"H R\".\"Reviews\" DROP gone;
         COMMENT ON COLUMN \"H R\".\"Reviews\".score IS 'Out of ten';
         SELECT agentmask.allow_table('\"H R\".\"Reviews\"', '{who,year}');
         SELECT agentmask.mask_column('\"H R\".\"Reviews\"', 'score', 'null');",
    );
    server.agent().expect(
        "SELECT table_name, column_name, data_type, nullable, mask, is_key, refers_to, comment
         FROM agentmask.describe()",
        "\"H R\".\"Reviews\"|who|integer|f|∅|t|public.staff.id|∅\n\
         \"H R\".\"Reviews\"|year|smallint|f|∅|t|∅|∅\n\
         \"H R\".\"Reviews\"|Note|character varying(20)|f|token|f|∅|∅\n\
         \"H R\".\"Reviews\"|score|numeric(4,1)|t|null|f|∅|Out of ten\n\
         public.staff|id|integer|f|∅|t|∅|∅\n\
         public.staff|dept|integer|t|∅|f|∅|∅\n\
         public.staff|mail|text|t|token|f|∅|∅\n\
         public.staff|pay|integer|t|redact|f|∅|∅",
    );
}

#[test]
fn names_every_kind_of_mask() {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE t (token text, redact text, \"null\" text, partial text, email text, bucket int,
                         json jsonb, scrub text, function text);
         CREATE FUNCTION initial(text) RETURNS text IMMUTABLE RETURN left($1, 1);
         SELECT agentmask.allow_table('t');
         SELECT agentmask.mask_column('t', mask, mask, options::jsonb) FROM (VALUES
             ('token', '{}'), ('redact', '{}'), ('null', '{}'), ('partial', '{\"last\": 2}'), ('email', '{}'),
             ('bucket', '{\"width\": 10}'), ('json', '{\"keep\": [\"a\"]}'), ('scrub', '{}'),
             ('function', '{\"function\": \"public.initial(text)\"}')) kinds (mask, options)",
    );
    server.agent().expect(
        "SELECT string_agg(mask, ' ') FROM agentmask.describe('t')",
        "token redact null partial email bucket json scrub function",
    );
}

#[test]
fn leaves_out_what_the_policy_does_whatever_is_granted() {
    let server = Server::with_staff();
    server.admin().run(
        "GRANT pg_read_all_data TO bot;
         ALTER TABLE secrets ADD PRIMARY KEY (id);
         ALTER TABLE staff ADD secret int REFERENCES secrets;",
    );
    let mut bot = server.agent();
    bot.expect(TABLES, "public.staff");
    bot.expect(&format!("{MASKS}('secrets')"), "");
    bot.expect(&format!("{MASKS}('agentmask.token_key')"), "");
    bot.expect(&format!("{MASKS}(4000000000::oid)"), "");
    bot.expect("SELECT mask, refers_to FROM agentmask.describe() WHERE column_name = 'secret'", "token|∅");
}

#[test]
fn follows_the_policy_of_the_caller_as_it_changes() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE ROLE spy LOGIN; SELECT agentmask.create_policy('other');
         SELECT agentmask.add_agent('spy', policy => 'other');
         SELECT agentmask.allow_table('secrets', '{id}', 'other');",
    );
    server.login("spy").expect(&format!("{MASKS}()"), "public.secrets|id|∅\npublic.secrets|body|token");

    bot.run("PREPARE hidden AS SELECT column_name FROM agentmask.describe() WHERE mask IS NOT NULL");
    bot.expect("EXECUTE hidden", "mail\npay");
    admin.run("SELECT agentmask.show_column('staff', 'pay'); ALTER TABLE staff ADD phone text");
    bot.expect("EXECUTE hidden", "mail\nphone");
    admin.run("SELECT agentmask.deny_table('staff')");
    bot.expect("EXECUTE hidden", "");
}

#[test]
fn traces_views_and_folds_partitions() {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE VIEW contacts AS SELECT id, upper(mail) AS address FROM staff;
         CREATE VIEW leak AS SELECT * FROM secrets;
         CREATE VIEW not_granted AS SELECT id FROM staff;
         CREATE VIEW slow AS SELECT id, pg_sleep(1)::text FROM staff;
         GRANT SELECT ON contacts, leak, slow TO bot;
         CREATE TABLE visits (day int, who text) PARTITION BY LIST (day);
         CREATE TABLE visits_1 PARTITION OF visits FOR VALUES IN (1);
         SELECT agentmask.allow_table('visits', '{day}');",
    );
    let mut bot = server.agent();
    bot.expect(TABLES, "public.contacts\npublic.staff\npublic.visits");
    bot.expect(&format!("{MASKS}('contacts')"), "public.contacts|id|∅\npublic.contacts|address|token");
    bot.expect(&format!("{MASKS}('visits_1')"), "public.visits_1|day|∅\npublic.visits_1|who|token");
}

#[test]
fn works_under_the_strictest_settings() {
    let server = Server::with_staff();
    server.admin().run(
        r#"SELECT agentmask.configure('{"catalog": false, "functions": "allowlist", "max_rows": 1,
               "max_joins": 0, "hidden_in_predicates": "refuse",
               "rules": {"select_star": "refuse", "require_limit": "refuse", "require_where": "refuse"}}')"#,
    );
    let mut bot = server.agent();
    bot.refused("SELECT relname FROM pg_class", "catalog");
    // Refusals and the prompt send a model to exactly these statements.
    bot.expect("SELECT * FROM agentmask.describe_tables()", "public.staff|table|∅|∅|2|2");
    assert!(bot.run("SELECT * FROM agentmask.limits()").contains(r#""max_joins": 0"#));
    assert_eq!(bot.run("SELECT * FROM agentmask.describe()").lines().count(), 4);
}

#[test]
fn tells_an_ordinary_role_only_of_its_own_grants() {
    let server = Server::with_staff();
    server.admin().run("CREATE ROLE clerk LOGIN; GRANT SELECT (mail) ON staff TO clerk");
    server.login("clerk").expect(&format!("{MASKS}()"), "public.staff|mail|∅");
}

#[test]
fn is_one_row_in_the_audit() {
    let server = Server::with_staff();
    server.agent().run("SELECT * FROM agentmask.describe()");
    assert_eq!(
        server.admin().audit("statement, outcome, rows", "role = 'bot'"),
        "SELECT * FROM agentmask.describe()|allowed|4"
    );
}

#[test]
fn the_notice_names_the_masked_columns_that_reach_the_result() {
    let server = Server::with_staff();
    server.admin().run(
        r#"CREATE VIEW contacts AS SELECT id, mail FROM staff; GRANT SELECT ON contacts TO bot;
           SELECT agentmask.configure('{"misleading": "allow"}')"#,
    );
    let mut bot = server.agent();
    for (sql, columns) in [
        ("SELECT * FROM staff", "public.staff.mail, public.staff.pay"),
        ("SELECT s FROM staff s", "public.staff.mail, public.staff.pay"),
        ("SELECT id, upper(mail), mail FROM staff", "public.staff.mail"),
        ("SELECT sum(pay) FROM staff WHERE mail > ''", "public.staff.pay"),
        ("SELECT (SELECT max(pay) FROM staff)", "public.staff.pay"),
        ("SELECT 'x' UNION SELECT mail FROM staff", "public.staff.mail"),
        ("WITH s AS MATERIALIZED (TABLE staff) SELECT pay FROM s", "public.staff.pay"),
        ("TABLE contacts", "public.staff.mail"),
    ] {
        assert_eq!(notices_of(&mut bot, sql), notice(columns), "{sql}");
    }
    for sql in [
        "SELECT id, dept FROM staff",
        "SELECT count(*) FROM staff",
        "SELECT id FROM staff WHERE mail IS NULL ORDER BY pay",
        "SELECT id FROM contacts",
        "EXPLAIN ANALYZE SELECT mail FROM staff",
        "SELECT * FROM agentmask.describe()",
    ] {
        assert_eq!(notices_of(&mut bot, sql), [""; 0], "{sql}");
    }
}

#[test]
fn the_notice_comes_once_for_each_result() {
    let server = Server::with_staff();
    let (mut bot, mail) = (server.agent(), notice("public.staff.mail"));
    assert_eq!(notices_of(&mut bot, "PREPARE p AS SELECT mail FROM staff"), [""; 0]);
    for _ in 0..7 {
        assert_eq!(notices_of(&mut bot, "EXECUTE p"), mail);
    }
    let paged = "BEGIN; DECLARE c CURSOR FOR SELECT mail FROM staff; FETCH 2 c; FETCH 2 c; COMMIT";
    assert_eq!(notices_of(&mut bot, paged), mail);
    bot.copy_out("COPY staff (id, mail) TO STDOUT").unwrap();
    assert_eq!(bot.notices(), mail);
}

#[test]
fn the_notice_is_for_agents_and_can_be_turned_off() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    assert_eq!(notices_of(&mut admin, "SELECT mail FROM staff"), [""; 0]);
    bot.run("PREPARE p AS SELECT mail FROM staff");
    for (setting, expected) in [("false", vec![]), ("null", notice("public.staff.mail"))] {
        admin.run(&format!("SELECT agentmask.configure('{{\"notices\": {setting}}}')"));
        assert_eq!(notices_of(&mut bot, "EXECUTE p"), expected);
    }
}
