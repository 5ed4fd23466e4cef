//! Columns that join each other get one rule, and `doctor` reports a policy under which they do not.

use super::{verdicts, with};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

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
         SELECT count(*) >= 150, bool_and((a.mask, a.options) IS NOT DISTINCT FROM (b.mask, b.options)
                                           AND a.mask IS DISTINCT FROM 'redact')
         FROM pg_constraint k JOIN s a ON (a.attrelid, a.attnum) = (conrelid, conkey[1])
                              JOIN s b ON (b.attrelid, b.attnum) = (confrelid, confkey[1]);
         SELECT count(DISTINCT category) = count(DISTINCT options -> 'prefix'),
                count(DISTINCT category) = count(DISTINCT (category, options -> 'prefix')) FROM s WHERE mask = 'token'",
        "450|null redact token|t\nt|t\nt|t",
    );
    admin.run("SELECT agentmask.import_policy(agentmask.suggest_policy()::text)");
    admin.expect("SELECT count(*) FROM agentmask.rules", "450");
}

#[test]
fn undeclared_joins_are_found_by_name() {
    let (server, mut admin) = with(
        "CREATE TABLE customers (id text, plan text);
         INSERT INTO customers VALUES ('zquill84', 'pro'), ('yoakes91', 'free');
         CREATE TABLE orders (id int, billing_customer_id text);
         INSERT INTO orders VALUES (1, 'zquill84');
         CREATE TABLE members (id bigint PRIMARY KEY);
         INSERT INTO members VALUES (219099999), (457555462);
         CREATE TABLE visits (member_id bigint, member bigint, num_members int);
         INSERT INTO visits VALUES (219099999, 457555462, 2);
         CREATE TABLE messages (id serial PRIMARY KEY);
         CREATE TABLE inbox (message_id text);
         INSERT INTO inbox VALUES ('a1@mail.test');
         SELECT agentmask.import_policy(agentmask.suggest_policy()::text)",
    );
    assert_eq!(verdicts(&mut admin, "public.visits"), "member_id=unknown member=unknown num_members=visible");
    assert_eq!(verdicts(&mut admin, "public.messages"), "id=visible");
    server.agent().expect(
        "SELECT plan FROM customers c JOIN orders ON billing_customer_id = c.id;
         SELECT count(*) FROM members JOIN visits ON member_id = id;
         SELECT count(*) FROM members JOIN visits ON member = id",
        "pro\n1\n1",
    );
    admin.expect("SELECT count(*) FROM agentmask.doctor() WHERE code = 'broken_join'", "0");
}

#[test]
fn undeclared_joins_are_found_by_value_in_a_large_table() {
    let (server, mut admin) = with(
        "CREATE TABLE users (id serial PRIMARY KEY, username text UNIQUE);
         INSERT INTO users (username) SELECT 'u' || left(md5(i::text), 9) FROM generate_series(1, 20000) i;
         CREATE TABLE products (source text, sku text);
         INSERT INTO products SELECT username, 'P-' || id FROM users WHERE id BETWEEN 2001 AND 2010;
         SELECT agentmask.import_policy(agentmask.suggest_policy()::text)",
    );
    assert_eq!(verdicts(&mut admin, "public.products"), "source=username sku=visible");
    server.agent().expect("SELECT count(*) FROM users JOIN products ON source = username", "10");
}

#[test]
fn hidden_keys_join_across_types() {
    let (server, mut admin) = with(
        "CREATE TABLE members (id bigint PRIMARY KEY); INSERT INTO members VALUES (219099999), (457555462);
         CREATE TABLE visits (member_id text); INSERT INTO visits VALUES ('219099999');
         CREATE TABLE tours (member_ids int[]); INSERT INTO tours VALUES ('{457555462,7}');
         CREATE TABLE bills (member_id numeric); INSERT INTO bills VALUES (457555462);
         CREATE TABLE hosts (ip inet PRIMARY KEY); INSERT INTO hosts VALUES ('192.0.2.7'), ('192.0.2.8');
         CREATE TABLE hits (ip inet REFERENCES hosts); INSERT INTO hits VALUES ('192.0.2.7');
         CREATE TABLE a (ssn bigint PRIMARY KEY); CREATE TABLE b (ssn numeric(9));
         SELECT agentmask.import_policy(agentmask.suggest_policy()::text)",
    );
    server.agent().expect(
        "SELECT count(*), bool_or(id = 219099999) FROM members JOIN visits ON member_id = id::text;
         SELECT count(*) FROM members JOIN tours ON id = ANY (member_ids);
         SELECT count(*) FROM members JOIN bills ON member_id = id;
         SELECT count(*), bool_or(ip = '192.0.2.7') FROM hosts JOIN hits USING (ip)",
        "1|f\n1\n1\n1|f",
    );
    // These two would get different tokens for one value.
    admin.expect("SELECT mask FROM agentmask.suggest() WHERE column_name = 'ssn'", "null\nnull");
}

#[test]
fn keys_without_tokens_do_not_all_match() {
    let (server, _admin) = with(
        "CREATE TABLE a (born date PRIMARY KEY); CREATE TABLE b (born date REFERENCES a);
         INSERT INTO a VALUES ('1984-03-09'), ('1984-11-30'); INSERT INTO b TABLE a;
         SELECT agentmask.import_policy(agentmask.suggest_policy()::text)",
    );
    server.agent().expect("SELECT born FROM a UNION ALL SELECT born FROM b", "∅\n∅\n∅\n∅");
}

#[test]
fn a_draft_of_one_table_agrees_with_that_of_its_schema() {
    let (_server, mut admin) = with(
        "CREATE TABLE users (id text PRIMARY KEY); CREATE TABLE boards (id int, user_id text);
         CREATE TABLE lists (board_id int, name text)",
    );
    admin.expect(
        "SELECT col, category FROM agentmask._draft(ARRAY['lists'::regclass::oid]) ORDER BY attnum;
         SELECT count(*) FROM agentmask._draft('{}')",
        "board_id|key\nname|personal\n0",
    );
}

#[test]
fn doctor_reports_a_broken_join_and_its_fix_mends_it() {
    let token = |table: &str| {
        format!(r#"SELECT agentmask.mask_column('{table}', 'mail', 'token', '{{"prefix": "EMA"}}')"#)
    };
    let (server, mut admin) = with("");
    for (key, values, reference, rules) in [
        ("mail text", "('a@shop.test'), ('b@shop.test')", "REFERENCES a", token("a")),
        ("mail text", "('a@shop.test'), ('b@shop.test')", "", token("b")),
        ("n numeric(12)", "(1), (2)", "REFERENCES a", String::new()),
        ("order_no int", "(1), (2)", "", String::new()),
        ("order_no int", "(1), (2)", "", "SELECT agentmask.show_column('a', 'order_no')".into()),
    ] {
        let column = key.split(' ').next().unwrap();
        admin.run(&format!(
            "DROP TABLE IF EXISTS a, b, c;
             CREATE TABLE a ({key} PRIMARY KEY); CREATE TABLE b ({key} {reference}); CREATE TABLE c ({key} {reference});
             INSERT INTO a VALUES {values}; INSERT INTO b TABLE a; INSERT INTO c TABLE a;
             SELECT agentmask.allow_table(t::regclass) FROM unnest('{{a,b,c}}'::text[]) t; {rules}"
        ));
        let join = format!("SELECT count(*) FROM a JOIN b USING ({column}) JOIN c USING ({column})");
        let findings = "FROM agentmask.doctor() WHERE code = 'broken_join'";
        assert_ne!(server.agent().run(&join), "2", "{key}");
        admin.expect(&format!("SELECT severity, object {findings}"), &format!("warning|public.b.{column}"));
        let fix = admin.run(&format!("SELECT fix {findings}"));
        admin.run(&fix);
        server.agent().expect(&join, "2");
        admin.expect(&format!("SELECT count(*) {findings}"), "0");
    }
}
