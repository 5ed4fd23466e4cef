//! `suggest` and `suggest_policy`.

use crate::support::{Server, Session, token};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const SHOP: &str = include_str!("fixtures/suggest_shop.sql");

fn with(schema: &str) -> (Server, Session) {
    let server = Server::start();
    let mut admin = server.admin();
    admin.run(schema);
    (server, admin)
}

/// `column=visible` or `column=category` for each column of a table.
fn verdicts(session: &mut Session, table: &str) -> String {
    session.run(&format!(
        "SELECT string_agg(column_name || '=' || CASE WHEN visible THEN 'visible' ELSE category END, ' ')
         FROM agentmask.suggest(split_part('{table}', '.', 1)::name) WHERE table_name = '{table}'"
    ))
}

#[test]
fn a_shop_gets_a_policy_that_keeps_its_joins() {
    let (server, mut admin) = with(SHOP);
    admin.expect(
        "SELECT column_name, category, visible, mask, options FROM agentmask.suggest()
         WHERE table_name = 'public.customers'",
        r#"id|key|t|∅|{}
name|name|f|token|{"prefix": "NAM"}
eMail|email|f|token|{"prefix": "EMA"}
email_verified|flag|t|∅|{}
tel|phone|f|token|{"prefix": "PHO"}
born_on|birth|f|bucket|{"unit": "year"}
gender|demographic|f|redact|{}
password_hash|credential|f|redact|{}
plan|code|t|∅|{}
last_seen_from|ip_address|f|redact|{}
settings|json|f|redact|{}
created_at|time|t|∅|{}"#,
    );
    assert_eq!(
        verdicts(&mut admin, "public.products"),
        "sku=visible name=visible description=visible price=visible photo=binary"
    );

    admin.run("SELECT agentmask.import_policy(jsonb_pretty(agentmask.suggest_policy()))");
    admin.expect(
        "SELECT count(*), count(*) FILTER (WHERE (s.visible, s.mask, s.options) IS DISTINCT FROM
                                                 (r.visible, r.mask, r.options))
         FROM agentmask.suggest() s
         JOIN agentmask.rules r ON r.table_name = s.table_name::regclass AND r.column_name = s.column_name",
        "25|0",
    );
    let mut agent = server.agent();
    agent.expect(
        "SELECT c.name, c.born_on, p.name, sum(quantity), max(notes)
         FROM customers c JOIN orders o ON o.customer_id = c.id JOIN products p USING (sku) GROUP BY 1, 2, 3",
        &format!("{}|1984-01-01|Green tea|3|[REDACTED]", token("NAM", "Zelda Quill")),
    );
    agent.expect(
        r#"SELECT id, recipient FROM customers JOIN newsletter ON recipient = "eMail""#,
        &format!("2|{}", token("EMA", "yuri@shop.test")),
    );
}

#[test]
fn nothing_changes_and_no_value_is_quoted() {
    let (_server, mut admin) =
        with(&format!("{SHOP} CREATE TABLE misc (a text); INSERT INTO misc VALUES ('zelda@shop.test');"));
    admin.run("BEGIN READ ONLY");
    let said = admin.run("SELECT * FROM agentmask.suggest(); SELECT agentmask.suggest_policy()");
    admin.expect("SELECT pg_current_xact_id_if_assigned()", "∅");
    admin.expect(
        "SELECT count(*) FROM pg_locks JOIN pg_class c ON c.oid = relation
         WHERE pid = pg_backend_pid() AND relnamespace = 'public'::regnamespace",
        "0",
    );
    assert!(said.contains("sampled values look like email"), "{said}");
    for value in ["Zelda", "shop.test", "555", "hunter2", "Xavier", "192.0", "Rex", "TEA"] {
        assert!(!said.contains(value), "{value} in {said}");
    }
}

#[test]
fn names_types_and_comments_are_read() {
    let (_server, mut admin) = with("CREATE DOMAIN phone_number AS text; CREATE TYPE sex AS ENUM ('f', 'm')");
    for (column, data_type, comment, category) in [
        ("billingEmailAddress", "text", "", "email"),
        ("CUSTPHONE2", "varchar", "", "phone"),
        ("emp_nm", "text", "", "name"),
        ("customerSSN", "int", "", "national_id"),
        ("tax_id", "bigint", "", "national_id"),
        ("cc_num", "numeric", "", "card"),
        ("IPAddress", "text", "", "ip_address"),
        ("api_keys", "text[]", "", "credential"),
        ("hiv_status", "boolean", "", "health"),
        ("Straße", "text", "", "address"),
        ("Geburtsdatum", "date", "", "birth"),
        ("prénom", "text", "", "name"),
        ("teléfono", "text", "", "phone"),
        ("endereço", "text", "", "address"),
        ("salario", "money", "", "income"),
        ("c1", "cidr", "", "ip_address"),
        ("c1", "point", "", "location"),
        ("c1", "phone_number", "", "phone"),
        ("c1", "sex", "", "demographic"),
        ("c1", "text", "Date of birth, as typed", "birth"),
        ("status", "text", "PII", "personal"),
        ("status", "text", "Not PII", "∅"),
        ("address_id", "int", "The address to ship to", "∅"),
        ("email_count", "int", "", "∅"),
        ("phone_type", "text", "", "∅"),
        ("password_changed_at", "timestamptz", "", "∅"),
        ("prompt_tokens", "int", "", "∅"),
        ("product_name", "text", "", "∅"),
        ("capacity", "int", "", "∅"),
        ("passenger_count", "int", "", "∅"),
    ] {
        admin.expect(
            &format!("SELECT agentmask._personal_category('{column}', '{data_type}'::regtype, '{comment}')"),
            category,
        );
    }
}

#[test]
fn values_give_away_a_column_with_a_harmless_name() {
    let (_server, mut admin) = with("CREATE TABLE products (status text)");
    for (value, verdict) in [
        ("zelda@shop.test", "email"),
        ("+49 30 901820", "phone"),
        ("(555) 010-0123", "phone"),
        ("4111 1111 1111 1111", "card"),
        ("378282246310005", "card"),
        ("4111111111111112", "visible"),
        ("GB82 WEST 1234 5698 7654 32", "bank"),
        ("DE89370400440532013000", "bank"),
        ("DE88370400440532013000", "visible"),
        ("078-05-1120", "national_id"),
        ("QQ123456C", "national_id"),
        ("111.444.777-35", "national_id"),
        ("192.0.2.7", "ip_address"),
        ("2001:db8::7", "ip_address"),
        ("00:00:5e:00:53:01", "device"),
        ("$2b$12$abcdefghijklmnopqrstuv", "credential"),
        ("eyJhbGciOiJub25lIn0.eyJhIjoxfQ.", "credential"),
        ("postgres://app:pw@db.test/app", "credential"),
        ("48.85837, 2.29448", "location"),
        ("12 Elm Street", "address"),
        ("Maria Quill", "name"),
        (r#"{"pet": "Rex"}"#, "json"),
        ("she asked us to hold it until she is back", "free_text"),
        ("2024-05-01 10:20:30+02", "visible"),
        ("1.2.3", "visible"),
        ("in stock", "visible"),
    ] {
        admin.run(&format!(
            "TRUNCATE products; INSERT INTO products VALUES ('new'), (NULL), (''), ('{value}')"
        ));
        assert_eq!(verdicts(&mut admin, "public.products"), format!("status={verdict}"), "{value}");
    }
}

#[test]
fn what_is_not_recognised_is_hidden() {
    let (_server, mut admin) = with(
        r#"CREATE TABLE t1 (c1 text, c2 numeric, c3 int[], "生日" date, total bigint);
           INSERT INTO t1 (total) VALUES (4111111111111111), (5555555555554444);
           CREATE TABLE members (id bigint PRIMARY KEY, flagged_x boolean, weight int, name text);
           INSERT INTO members (id) VALUES (219099999), (457555462);
           CREATE TABLE plans AS SELECT 'gold' AS c1, md5(i::text) AS c2 FROM generate_series(1, 30) i;
           CREATE TABLE salaries (id serial PRIMARY KEY, amount numeric);
           CREATE TABLE sessions (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), user_id int);"#,
    );
    for (table, expected) in [
        ("public.t1", "c1=unknown c2=unknown c3=unknown 生日=unknown total=card"),
        ("public.members", "id=unknown flagged_x=unknown weight=health name=name"),
        ("public.plans", "c1=visible c2=unknown"),
        ("public.salaries", "id=visible amount=income"),
        ("public.sessions", "id=credential user_id=visible"),
    ] {
        assert_eq!(verdicts(&mut admin, table), expected);
    }
}

#[test]
fn text_keys_are_visible_when_their_values_are_surrogates() {
    let (_server, mut admin) = with("CREATE TABLE users (id text PRIMARY KEY)");
    for (values, verdict) in [
        ("C-1041,C-1042", "visible"),
        ("customer_1,customer_2,customer_30", "visible"),
        ("0b9e3c1a-7d52-4f06-9c41-5a2f8e6d7b10", "visible"),
        ("zquill84,yoakes91,xnext7", "unknown"),
        ("zelda@shop.test", "email"),
        ("", "unknown"),
    ] {
        admin.run(&format!("TRUNCATE users; INSERT INTO users SELECT unnest('{{{values}}}'::text[])"));
        assert_eq!(verdicts(&mut admin, "public.users"), format!("id={verdict}"), "{values}");
    }
}

#[test]
fn linked_columns_agree_across_schemas_and_generated_keys_stay_visible() {
    let (_server, mut admin) = with(
        "CREATE SCHEMA hr;
         CREATE TABLE items (id int PRIMARY KEY);
         CREATE TABLE middle (item_id bigint PRIMARY KEY REFERENCES items);
         CREATE TABLE hr.files (ssn int REFERENCES middle, year int) PARTITION BY LIST (year);
         CREATE TABLE hr.files_1 PARTITION OF hr.files DEFAULT;
         CREATE TABLE places (id serial PRIMARY KEY, parent int REFERENCES places);
         CREATE TABLE users (id text PRIMARY KEY, address int REFERENCES places);
         INSERT INTO users VALUES ('cjld2cjxh0000qzrmn831i7rn');
         CREATE TABLE posts (author text REFERENCES users, note_id text REFERENCES users);
         CREATE TABLE products (name text);
         CREATE TABLE drafts () INHERITS (products);
         INSERT INTO drafts VALUES ('zelda@shop.test');",
    );
    admin.expect(
        "SELECT table_name, column_name, mask, options ->> 'prefix' FROM agentmask.suggest() WHERE NOT visible;
         SELECT table_name, column_name, mask, options ->> 'prefix' FROM agentmask.suggest('hr') WHERE NOT visible;
         SELECT reason FROM agentmask.suggest() WHERE table_name = 'public.items'",
        "public.drafts|name|token|EMA\npublic.items|id|token|NID\npublic.middle|item_id|token|NID\n\
         public.products|name|token|EMA\nhr.files|ssn|token|NID\nholds the same values as hr.files.ssn",
    );
}

#[test]
fn random_schemas_get_valid_masks_that_match_across_keys() {
    let names =
        ["id", "email", "dob", "salary", "status", "name", "password", "gender", "x", "a \"b\".c%s", "名"];
    let keys =
        ["int", "bigint", "text", "citizen", "uuid", "date", "numeric", "bytea", "inet", "mood", "int[]"];
    let others =
        ["json", "point", "boolean", "interval", "money", "daterange", "char(3)", "timestamptz", "date"];
    let mut random = StdRng::seed_from_u64(6);
    let mut schema = "CREATE DOMAIN citizen AS varchar(9); CREATE TYPE mood AS ENUM ('ok');".to_string();
    let mut key_types: Vec<&str> = Vec::new();
    for table in 0..150 {
        let columns: Vec<String> =
            names.sample(&mut random, 3).map(|name| name.replace('"', "\"\"")).collect();
        let (key, other) = (keys.choose(&mut random).unwrap(), others.choose(&mut random).unwrap());
        key_types.push(key);
        let target = random.random_range(0..=table);
        let own_target =
            if key_types[target] == *key { format!("REFERENCES \"T {target}\"") } else { String::new() };
        schema += &format!(
            r#"CREATE TABLE "T {table}" ("{}" {key} PRIMARY KEY {own_target}, "{}" {} REFERENCES "T {target}",
                                         "{}" {other});"#,
            columns[0], columns[1], key_types[target], columns[2]
        );
    }
    let (_server, mut admin) = with(&schema);
    admin.run(
        "CREATE TEMP TABLE s AS SELECT s.*, attrelid, attnum FROM agentmask.suggest() s
         JOIN pg_attribute ON attrelid = table_name::regclass AND attname = column_name;
         SELECT agentmask._check_mask(attrelid, attnum, mask, options) FROM s WHERE NOT visible",
    );
    admin.expect(
        "SELECT count(*), string_agg(DISTINCT mask, ' '), bool_and(visible = (mask IS NULL)) FROM s;
         SELECT count(*) >= 150, bool_and((a.mask, a.options) IS NOT DISTINCT FROM (b.mask, b.options))
         FROM pg_constraint k JOIN s a ON (a.attrelid, a.attnum) = (conrelid, conkey[1])
                              JOIN s b ON (b.attrelid, b.attnum) = (confrelid, confkey[1]);
         SELECT count(DISTINCT category) = count(DISTINCT options),
                count(DISTINCT category) = count(DISTINCT (category, options)) FROM s WHERE mask = 'token'",
        "450|bucket redact token|t\nt|t\nt|t",
    );
    admin.run("SELECT agentmask.import_policy(agentmask.suggest_policy()::text)");
    admin.expect("SELECT count(*) FROM agentmask.rules", "450");
}

#[test]
fn the_sample_is_bounded_and_reaches_the_newest_rows() {
    let (_server, mut admin) = with(
        "CREATE TABLE products (status text, type text);
         ALTER TABLE products ALTER type SET STORAGE EXTERNAL;
         INSERT INTO products VALUES ('new', repeat('x', 4000000) || ' zelda@shop.test');
         INSERT INTO products SELECT CASE WHEN i < 80000 THEN 'new' ELSE i || '@shop.test' END, 'a'
         FROM generate_series(1, 100000) i;
         SELECT pg_stat_force_next_flush()",
    );
    admin.run("BEGIN");
    assert_eq!(verdicts(&mut admin, "public.products"), "status=email type=free_text");
    admin.expect(
        "SELECT pg_stat_get_xact_blocks_fetched(oid) BETWEEN 1 AND 160,
                pg_stat_get_xact_blocks_fetched(reltoastrelid) BETWEEN 1 AND 5
         FROM pg_class WHERE relname = 'products'",
        "t|t",
    );
}

#[test]
fn views_foreign_tables_and_other_peoples_code_are_left_alone() {
    let (server, mut admin) = with(
        "CREATE ROLE ops LOGIN; SELECT agentmask.add_admin('ops');
         CREATE FUNCTION trap() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'ran'; RETURN true; END $$;
         CREATE VIEW a_view AS SELECT trap()::text AS status;
         CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
         CREATE FOREIGN TABLE far (status text) SERVER nowhere;
         CREATE TABLE mixed (status text, year int) PARTITION BY LIST (year);
         CREATE TABLE mixed_near PARTITION OF mixed FOR VALUES IN (1);
         CREATE FOREIGN TABLE mixed_far PARTITION OF mixed FOR VALUES IN (2) SERVER nowhere;
         INSERT INTO mixed_near VALUES ('zelda@shop.test', 1);
         CREATE MATERIALIZED VIEW unfilled AS SELECT 'new' AS status WITH NO DATA;
         CREATE TABLE guarded AS SELECT 'new' AS status;
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON guarded USING (trap());
         CREATE TABLE busy AS SELECT 'new' AS status;
         GRANT SELECT ON ALL TABLES IN SCHEMA public TO ops WITH GRANT OPTION;
         CREATE TABLE private AS SELECT 'zelda@shop.test' AS status;",
    );
    admin.run("BEGIN; LOCK busy");
    let mut ops = server.login("ops");
    ops.expect(
        "SELECT table_name, visible, reason FROM agentmask.suggest() WHERE column_name = 'status'",
        "public.busy|f|not sampled: the table is locked
public.far|f|not sampled: its rows are not stored here
public.guarded|f|not sampled: you cannot read all of the table
public.mixed|f|sampled values look like email
public.private|f|not sampled: you cannot read all of the table
public.unfilled|f|not sampled: its rows are not stored here",
    );
    admin.run("COMMIT");
    ops.expect(
        "SELECT string_agg(name, ' ' ORDER BY name) FROM jsonb_object_keys(agentmask.suggest_policy() -> 'tables') name",
        "public.busy public.far public.guarded public.mixed public.unfilled",
    );
    assert_eq!(
        ops.notices(),
        ["NOTICE: left out 1 table(s) on which you cannot grant SELECT: public.private"]
    );
}

#[test]
fn session_settings_do_not_change_the_document() {
    let (server, mut admin) = with(SHOP);
    let mut odd = server.admin();
    odd.run("SET standard_conforming_strings = off; SET quote_all_identifiers = on; SET search_path = ''");
    odd.expect("SELECT agentmask.suggest_policy()", &admin.run("SELECT agentmask.suggest_policy()"));
}

#[test]
fn other_server_encodings_work() {
    let (server, mut admin) = with("");
    for encoding in ["latin1", "sql_ascii"] {
        admin.run(&format!("CREATE DATABASE {encoding} TEMPLATE template0 ENCODING '{encoding}' LOCALE 'C'"));
        let mut other = server.login_to("postgres", encoding);
        other.run(
            "CREATE EXTENSION agentmask; CREATE TABLE products (größe text, status text);
             INSERT INTO products VALUES ('é', 'zoë@shop.test')",
        );
        assert_eq!(verdicts(&mut other, "public.products"), "größe=unknown status=email");
    }
}

#[test]
fn bad_callers_and_arguments_are_refused() {
    let (server, mut admin) = with(
        "CREATE ROLE clerk LOGIN; CREATE SCHEMA empty; CREATE TABLE bare ();
         CREATE ROLE lent LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA agentmask TO lent;
         GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA agentmask TO lent",
    );
    for function in ["suggest", "suggest_policy"] {
        let call = |argument: &str| format!("SELECT agentmask.{function}({argument})");
        assert_eq!(server.agent().fails(&call("")).code, "42501");
        assert_eq!(server.login("clerk").fails(&call("")).code, "42501");
        server.login("lent").refused(&call(""), "not_admin");
        admin.rejects(&call("NULL"), "schema_name");
        admin.rejects(&call("'Public'"), "\"Public\" does not exist");
        admin.rejects(&call("'pg_catalog'"), "cannot be in a policy");
        admin.rejects(&call("'agentmask'"), "cannot be in a policy");
    }
    admin.expect("SELECT count(*) FROM agentmask.suggest()", "0");
    admin.expect("SELECT agentmask.suggest_policy('empty')", r#"{"format": 1, "tables": {}}"#);
}
