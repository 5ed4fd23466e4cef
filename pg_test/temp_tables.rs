//! The setting `temp_tables`.

use crate::support::{Server, Session, token};

const WORK: &str = "CREATE TEMP TABLE work AS SELECT * FROM staff";

fn configure(admin: &mut Session, settings: &str) {
    admin.run(&format!("SELECT agentmask.configure('{{{settings}}}')"));
}

/// The agent may read and write everything, so only the library stands in its way.
fn allowed(settings: &str) -> (Server, Session, Session) {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run("GRANT pg_read_all_data, pg_write_all_data TO bot; GRANT CREATE ON SCHEMA public TO bot");
    configure(&mut admin, r#""temp_tables": true"#);
    configure(&mut admin, settings);
    let bot = server.agent();
    (server, admin, bot)
}

fn is_valid(bot: &mut Session, sql: &str) -> bool {
    bot.client.query_one("SELECT (agentmask.validate($1) -> 'valid')::boolean", &[&sql]).unwrap().get(0)
}

#[test]
fn a_temporary_table_holds_masked_values_once_the_policy_allows_it() {
    let (server, mut admin, mut bot) = allowed(r#""temp_tables": null, "max_rows": 2"#);
    bot.refused(WORK, "statement");
    assert!(!is_valid(&mut bot, WORK));
    configure(&mut admin, r#""temp_tables": true"#);
    assert!(is_valid(&mut bot, WORK) && is_valid(&mut bot, "SELECT id INTO TEMP w FROM staff"));
    admin.expect("SELECT 1 FROM agentmask.doctor() WHERE code = 'can_create_temporary'", "");
    bot.run(WORK);
    bot.notices();
    let ann = token("TOK", "ann@corp.test");
    bot.expect("SELECT * FROM work WHERE id = 1", &format!("1|1|{ann}|0"));
    assert!(bot.notices()[0].contains("work.mail"));
    bot.expect("SELECT count(*) FROM work JOIN staff USING (mail)", "3");
    bot.fails_under("TABLE work", "54000", "max_rows");
    bot.client.execute("SELECT mail AS m INTO TEMP second FROM work WHERE id = $1", &[&1]).unwrap();
    bot.run("CREATE TEMP TABLE IF NOT EXISTS second AS SELECT 1");
    assert_eq!(bot.copy_out("COPY second TO STDOUT"), Ok(format!("{ann}\n")));
    assert_eq!(server.agent().fails("TABLE work").code, "42P01");
    assert_eq!(
        admin.audit("outcome, rows, masked_columns", &format!("statement = '{WORK}'")),
        "denied|0|{}\nmasked|0|{public.staff.mail,public.staff.pay}"
    );

    bot.expect(
        "BEGIN; DROP TABLE work; CREATE TEMP TABLE work ON COMMIT DROP AS SELECT 7; TABLE work; ROLLBACK",
        "7",
    );
    bot.expect("SELECT count(*) FROM work", "4");
    bot.run("DROP TABLE IF EXISTS work, second, missing");
    assert_eq!(bot.fails("TABLE work").code, "42P01");
}

#[test]
fn nothing_else_is_made_changed_or_dropped() {
    let (_server, mut admin, mut bot) = allowed("");
    admin.run(
        "CREATE TABLE own (id int); ALTER TABLE own OWNER TO bot;
         CREATE FUNCTION inside() RETURNS void LANGUAGE plpgsql AS 'BEGIN CREATE TEMP TABLE x AS SELECT 1; END'",
    );
    bot.run(&format!("{WORK}; PREPARE p AS SELECT 1"));
    for (sql, rule) in [
        ("CREATE TEMP TABLE x AS TABLE secrets", "table_not_allowed"),
        ("CREATE TEMP TABLE x AS WITH d AS (DELETE FROM staff RETURNING *) TABLE d", "read_only"),
        ("CREATE TEMP TABLE x AS TABLE secrets WITH NO DATA", "temp_tables"),
        ("CREATE TEMP TABLE x AS EXECUTE p", "temp_tables"),
        ("CREATE TEMP TABLE x WITH (fillfactor = 10) AS SELECT 1", "temp_tables"),
        ("CREATE TEMP TABLE x () INHERITS (own)", "temp_tables"),
        ("CREATE TEMP TABLE secrets AS SELECT 1", "temp_tables"),
        ("CREATE TEMP TABLE text AS SELECT 1", "temp_tables"),
        ("CREATE TABLE x AS SELECT 1", "statement"),
        ("SELECT 1 INTO x", "statement"),
        ("CREATE TEMP VIEW x AS SELECT 1", "statement"),
        ("EXPLAIN ANALYZE CREATE TEMP TABLE x AS SELECT 1", "statement"),
        ("ALTER TABLE work RENAME TO staff", "statement"),
        ("DROP TABLE work, own", "statement"),
    ] {
        bot.refused(sql, rule);
        assert!(!is_valid(&mut bot, sql), "{sql}");
    }
    for sql in
        ["SELECT inside()", "INSERT INTO work VALUES (9)", "UPDATE work SET id = pay", "DELETE FROM work"]
    {
        assert_eq!(bot.fails(sql).code, "42501", "{sql}");
    }
    bot.expect("SELECT count(*) FROM work", "4");
}

#[test]
fn trusted_code_never_takes_it_for_another_table() {
    let (_server, mut admin, mut bot) = allowed("");
    admin.run(
        "CREATE FUNCTION mails() RETURNS SETOF text LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT mail FROM staff JOIN shown USING (id); END';
         SELECT agentmask.trust('mails()')",
    );
    bot.run("CREATE TEMP TABLE shown AS SELECT 1 AS id");
    bot.refused("SELECT mails()", "temp_tables");
    admin.run("CREATE TABLE shown (id int)");
    // On this path the temporary schema comes first.
    admin.run("ALTER FUNCTION mails SET search_path = public");
    bot.refused("SELECT mails()", "temp_tables");
    bot.expect("DROP TABLE shown; SELECT count(*) FROM mails()", "0");
}

#[test]
fn it_is_no_way_round_misleading_or_hidden_in_predicates() {
    let (_server, mut admin, mut bot) = allowed(r#""misleading": "refuse""#);
    admin.run("CREATE FUNCTION pays() RETURNS SETOF int LANGUAGE sql AS 'SELECT pay FROM public.staff'");
    bot.run(&format!("{WORK}; CREATE TEMP TABLE again (i, m, p) AS SELECT id, mail, pay FROM work"));
    for sql in [
        "SELECT avg(pay) FROM work",
        "SELECT id FROM work WHERE mail LIKE 'ann%'",
        "SELECT i FROM again WHERE p > 0",
        "SELECT count(*) FROM again WHERE m = 'ann@corp.test'",
        "SELECT sum((a).p) FROM (SELECT a FROM again a) s",
        "CREATE TEMP TABLE x AS SELECT sum(pay) FROM staff",
        "CREATE TEMP TABLE x AS SELECT * FROM pays()",
    ] {
        assert!(bot.refused(sql, "misleading").message.contains("public.staff."), "{sql}");
    }
    bot.expect(&format!("SELECT i FROM again WHERE m = '{}'", token("TOK", "ann@corp.test")), "1");
    bot.expect("SELECT count(DISTINCT m), sum(i) FROM again JOIN staff ON m = mail", "3|6");

    configure(&mut admin, r#""hidden_in_predicates": "refuse""#);
    bot.run(&format!("DROP TABLE work; {WORK}"));
    bot.refused("SELECT count(*) FROM work GROUP BY mail", "hidden_in_predicates");
}

#[test]
fn a_change_of_policy_key_role_or_claims_closes_it() {
    let (server, mut admin, _) = allowed("");
    for change in [
        "mask_column('staff', 'dept')",
        "rotate_key()",
        r#"set_claims('bot', '{"tenant": 2}')"#,
        r#"configure('{"temp_tables": false}')"#,
    ] {
        let mut bot = server.agent();
        bot.run(&format!(
            "{WORK}; PREPARE p AS TABLE work; EXECUTE p; DECLARE c CURSOR WITH HOLD FOR TABLE work"
        ));
        admin.run(&format!("SELECT agentmask.{change}"));
        for sql in ["TABLE work", "EXECUTE p", "FETCH c", "COPY work TO STDOUT"] {
            assert_eq!(bot.fails(sql).code, "42501", "{change}: {sql}");
        }
        bot.refused("TABLE work", "temp_tables");
        bot.run("CLOSE c; DROP TABLE work");
    }

    // An application lends its connection to one agent after another.
    configure(&mut admin, r#""temp_tables": true, "pinned_settings": ["app.tenant"]"#);
    admin.run("CREATE ROLE other IN ROLE pg_read_all_data; SELECT agentmask.add_agent('other')");
    admin.run("CREATE TEMP TABLE real_values AS TABLE staff; ALTER ROLE bot SET app.tenant = 1");
    admin.run(&format!("SET ROLE bot; {WORK}; TABLE work"));
    admin.refused("TABLE real_values", "table_not_allowed");
    admin.run("RESET ROLE; SET ROLE other");
    admin.refused("TABLE work", "temp_tables");
    admin.run("RESET ROLE; SET ROLE bot; TABLE work");
    admin.run("RESET ROLE; ALTER ROLE bot SET app.tenant = 2; SET ROLE bot");
    admin.refused("TABLE work", "temp_tables");
}

#[test]
fn their_size_and_number_are_bounded() {
    let (_server, _, mut bot) = allowed(r#""temp_file_limit_kb": 1024, "timeout_ms": 60000"#);
    let fill =
        |name: &str, rows: u64| format!("CREATE TEMP TABLE {name} AS SELECT generate_series(1, {rows}) AS n");
    bot.fails_under(&fill("endless", 10_000_000_000), "54000", "temp_file_limit_kb");
    let one_row =
        "CREATE TEMP TABLE wide AS SELECT string_agg(md5(n::text), '') FROM generate_series(1, 50000) n";
    bot.fails_under(one_row, "54000", "temp_file_limit_kb");
    bot.run(&fill("a", 20_000));
    bot.fails_under(&fill("b", 20_000), "54000", "temp_file_limit_kb");
    // A dropped table keeps its files until the commit.
    bot.fails_under(&format!("DROP TABLE a; {}", fill("b", 20_000)), "54000", "temp_file_limit_kb");
    bot.run("DROP TABLE a");
    bot.run(&fill("b", 20_000));
    bot.run("DISCARD TEMP");
    (0..100).for_each(|n| _ = bot.run(&fill(&format!("t{n}"), 0)));
    bot.fails_under(&fill("more", 0), "54000", "temp_tables");
}

#[test]
fn it_holds_no_filtered_row() {
    let (_server, mut admin, mut bot) = allowed("");
    admin.run("SELECT agentmask.filter_rows('staff', 'pay > 6000')");
    bot.run(WORK);
    bot.expect("SELECT id FROM work ORDER BY 1", "1\n3");
    admin.run("SELECT agentmask.filter_rows('staff', 'pay > 9000')");
    bot.refused("TABLE work", "temp_tables");
}
