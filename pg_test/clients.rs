//! The clients that come with PostgreSQL and Rust, logged in as an agent. `clients/` has the rest.

use crate::support::{Server, token};
use postgres::error::SqlState;
use postgres::types::Type;

const READS: &str = "role = 'bot' AND (outcome NOT IN ('allowed', 'masked') OR tables::text ~ 'public\\.')";

/// The audit of what `bot` read outside the catalogs, and of everything that failed.
fn reads(server: &Server) -> String {
    server.admin().audit("outcome, tables, rows", READS)
}

/// `staff` as an agent sees it.
fn masked_staff(separator: &str, null: &str) -> String {
    let row = |id, dept, name| format!("{id}|{dept}|{}|0\n", token("TOK", &format!("{name}@corp.test")));
    let rows = [row(1, 1, "ann"), row(2, 1, "bob"), row(3, 2, "cy"), format!("4|{null}|{null}|0\n")];
    rows.concat().replace('|', separator)
}

#[test]
fn psql_describes_the_schema_as_it_does_for_anyone() {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE ROLE clerk LOGIN;
         CREATE TABLE visits (id serial, who int REFERENCES staff, day date CHECK (day > '2000-01-01'))
             PARTITION BY RANGE (day);
         CREATE TABLE visits_old PARTITION OF visits DEFAULT;
         CREATE VIEW contacts AS SELECT id, mail FROM staff;
         CREATE STATISTICS staff_stats ON dept, pay FROM staff;
         CREATE POLICY own ON visits USING (who = 1);
         COMMENT ON COLUMN staff.mail IS 'At work';
         SELECT agentmask.allow_table('visits', '{id}');",
    );
    // Limits on queries do not hold for a look at the catalogs.
    server
        .admin()
        .run(r#"SELECT agentmask.configure('{"max_rows": 1, "rules": {"require_limit": "refuse"}}')"#);
    for (command, shows) in [
        ("\\d+ staff", "mail|text||||extended|||At work"),
        ("\\d+ visits", "nextval('visits_id_seq'::regclass)"),
        ("\\d+ contacts", "mail|text"),
        ("\\d staff_pkey", "id|integer|yes"),
        ("\\d", "public|contacts|view"),
        ("\\dt+", "public|staff|table|postgres|permanent|heap|16 kB"),
        ("\\di+", "staff_mail_key"),
        ("\\dp", "bot=r/postgres"),
        ("\\l", "template1|postgres|UTF8"),
        ("\\dn+", "public|pg_database_owner"),
        ("\\du", "clerk"),
        ("\\dx", "agentmask"),
        ("\\df agentmask.describe", "tbl regclass"),
        ("\\sv contacts", "FROM staff"),
    ] {
        // Without tuples_only, \d also asks for indexes, constraints, policies and statistics.
        let script = format!("\\pset tuples_only off\n{command}");
        let seen = server.psql("bot", "postgres", &script);
        assert!(seen.contains(shows), "{command}\n{seen}");
        assert_eq!(seen, server.psql("clerk", "postgres", &script), "{command}");
    }
    assert_eq!(reads(&server), "");
}

#[test]
fn psql_reads_pages_copies_and_carries_on() {
    let server = Server::with_staff();
    let psql = |script| server.psql("bot", "postgres", script);
    assert_eq!(
        psql("\\set id 2\nSELECT mail FROM staff WHERE id = :id"),
        token("TOK", "bob@corp.test") + "\n"
    );
    assert_eq!(psql("\\set FETCH_COUNT 3\nSELECT * FROM staff ORDER BY id"), masked_staff("|", ""));
    assert_eq!(psql("\\copy staff TO stdout"), masked_staff("\t", "\\N"));
    assert_eq!(psql("\\copy (TABLE staff ORDER BY id) TO stdout CSV"), masked_staff(",", ""));
    assert_eq!(psql("SELECT mail, pay FROM staff \\gdesc"), "mail|text\npay|integer\n");
    assert_eq!(
        psql(
            "\\set ON_ERROR_STOP off\n\\set ON_ERROR_ROLLBACK on\nBEGIN;\nTABLE secrets;\n\\echo :SQLSTATE
             SELECT count(*) FROM staff;\nCOMMIT;"
        ),
        "42501\n4\n"
    );
    assert_eq!(
        reads(&server),
        format!(
            "masked|{{public.staff}}|1\n{}denied|{{public.secrets}}|0\nallowed|{{public.staff}}|1",
            "masked|{public.staff}|4\n".repeat(3)
        )
    );
}

#[test]
fn pg_dump_gives_a_masked_dump_that_restores() {
    const SCHEMA: &str = "
        CREATE TABLE badges (id serial PRIMARY KEY, holder text, size int GENERATED ALWAYS AS (id * 2) STORED);
        CREATE TABLE visits (id int GENERATED ALWAYS AS IDENTITY, note text);";
    const CONTENTS: &str = "TABLE staff ORDER BY id; TABLE badges ORDER BY id; TABLE visits ORDER BY id";
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(SCHEMA);
    admin.run(
        "INSERT INTO badges (holder) VALUES ('ann@corp.test'), ('bob@corp.test');
         INSERT INTO visits (note) VALUES ('cy@corp.test');
         SELECT agentmask.allow_table('badges', '{id,size}'), agentmask.allow_table('visits', '{id}');",
    );
    admin.run("CREATE DATABASE copy");
    let mut copy = server.login_to("postgres", "copy");
    copy.run(&format!("CREATE TABLE staff (id int, dept int, mail text, pay int); {SCHEMA}"));

    let forms: [&[&str]; 3] = [&[], &["--inserts"], &["--column-inserts", "--rows-per-insert=2"]];
    for form in forms {
        let tables = ["-U", "bot", "--data-only", "-t", "staff", "-t", "badges", "-t", "visits"];
        let dump = server.tool("pg_dump", &[&tables[..], form].concat());
        assert!(!dump.contains("corp.test") && !dump.contains("9100"), "{dump}");
        copy.run("TRUNCATE staff, badges, visits RESTART IDENTITY");
        server.psql("postgres", "copy", &dump);
        assert_eq!(copy.run(CONTENTS), server.agent().run(CONTENTS), "{form:?}");
        copy.expect("SELECT nextval('badges_id_seq'), nextval('visits_id_seq')", "3|2");
    }
    let rows_dumped = format!("{READS} AND application_name = 'pg_dump' AND statement ~ '^(COPY|DECLARE)'");
    assert_eq!(admin.audit("statement", "outcome IN ('denied', 'error')"), "");
    assert_eq!(
        admin.audit("outcome, tables, rows", &rows_dumped),
        ["masked|{public.badges}|2\nmasked|{public.staff}|4\nmasked|{public.visits}|1"; 3].join("\n")
    );
}

#[test]
fn pg_dump_keeps_the_sequence_of_a_hidden_column_hidden() {
    let server = Server::start();
    server.admin().run(
        "CREATE TABLE a (id serial PRIMARY KEY, n int);
         CREATE TABLE b (id bigint GENERATED BY DEFAULT AS IDENTITY (START 7654321), n int);
         SELECT setval('a_id_seq', 7654320);
         INSERT INTO a (n) VALUES (41); INSERT INTO b (n) VALUES (42);
         SELECT agentmask.allow_table('a', '{n}'), agentmask.allow_table('b', '{n}');
         ALTER TABLE b ALTER id SET START 1;",
    );
    let dump = server.tool("pg_dump", &["-U", "bot", "--data-only", "-t", "a", "-t", "b"]);
    assert!(dump.contains("\t41\n") && dump.contains("\n0\t42\n") && !dump.contains("765432"), "{dump}");
}

#[test]
fn pg_dump_takes_a_table_with_no_visible_column_and_a_partitioned_one() {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE TABLE visits (day int, who text) PARTITION BY LIST (day);
         CREATE TABLE visits_1 PARTITION OF visits FOR VALUES IN (1);
         INSERT INTO visits VALUES (1, 'ann');
         SELECT agentmask.allow_table('visits', '{day}'), agentmask.allow_table('secrets');",
    );
    let dump = server.tool("pg_dump", &["-U", "bot", "-t", "visits*", "-t", "secrets"]);
    for row in [format!("1\t{}", token("TOK", "ann")), format!("0\t{}", token("TOK", "launch code"))] {
        assert!(dump.lines().any(|line| line == row), "{dump}");
    }
}

#[test]
fn pg_dump_runs_in_parallel_once_it_may_export_a_snapshot() {
    let server = Server::with_staff();
    server.admin().run("SELECT agentmask.allow_function('pg_export_snapshot()')");
    server.tool("pg_dump", &["-U", "bot", "--data-only", "-t", "staff", "-Fd", "-j2", "-f", "dump"]);
    let dump = server.tool("pg_restore", &["-f", "-", "dump"]);
    assert!(dump.contains(&masked_staff("\t", "\\N")), "{dump}");
}

#[test]
fn pg_dump_fails_on_a_table_outside_the_policy() {
    let server = Server::with_staff();
    server.admin().run("GRANT pg_read_all_data TO bot");
    let dump =
        server.program("pg_dump").args(["-U", "bot", "--data-only", "-t", "secrets"]).output().unwrap();
    let complaint = String::from_utf8_lossy(&dump.stderr);
    assert!(!dump.status.success() && complaint.contains("outside this agent's policy"), "{complaint}");
    assert!(!String::from_utf8_lossy(&dump.stdout).contains("launch code"));
    assert_eq!(server.admin().audit("outcome, rule", READS), "denied|table_not_allowed");
}

#[test]
fn the_postgres_crate_prepares_binds_pages_and_carries_on() {
    let server = Server::with_staff();
    let mut bot = server.agent().client;
    let query = bot.prepare("SELECT * FROM staff WHERE mail = $1").unwrap();
    let columns: Vec<_> = query.columns().iter().map(|column| (column.name(), column.type_())).collect();
    assert_eq!(
        columns,
        [("id", &Type::INT4), ("dept", &Type::INT4), ("mail", &Type::TEXT), ("pay", &Type::INT4)]
    );
    assert_eq!(reads(&server), "");

    // The server may turn to a generic plan after five runs.
    let ann = token("TOK", "ann@corp.test");
    for _ in 0..7 {
        let row = bot.query_one(&query, &[&ann]).unwrap();
        assert_eq!((row.get("id"), row.get("mail"), row.get("pay")), (1, ann.as_str(), 0));
    }
    assert!(bot.query(&query, &[&"ann@corp.test"]).unwrap().is_empty());

    let mut transaction = bot.build_transaction().read_only(true).start().unwrap();
    let portal = transaction.bind("SELECT id, pay FROM staff WHERE id > $1 ORDER BY id", &[&0]).unwrap();
    for expected in [&[(1, 0), (2, 0), (3, 0)][..], &[(4, 0)], &[]] {
        let page = transaction.query_portal(&portal, 3).unwrap();
        assert_eq!(page.iter().map(|row| (row.get(0), row.get(1))).collect::<Vec<(i32, i32)>>(), expected);
    }
    transaction.commit().unwrap();

    let refusal = bot.query("SELECT body FROM secrets WHERE id = $1", &[&1]).unwrap_err();
    assert_eq!(refusal.code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE));
    assert_eq!(bot.query_one("SELECT count(*) FROM staff", &[]).unwrap().get::<_, i64>(0), 4);
    assert_eq!(
        reads(&server),
        "masked|{public.staff}|1\n".repeat(7)
            + "masked|{public.staff}|0\nmasked|{public.staff}|4\n\
               denied|{public.secrets}|0\nallowed|{public.staff}|1"
    );
}

#[test]
fn a_test_that_rolls_back_leaves_only_its_reads_in_the_audit() {
    const STATE: &str = "
        TABLE agentmask.rules ORDER BY 1, 2, 3; TABLE agentmask.agents;
        SELECT attrelid::regclass, attname, attacl FROM pg_attribute WHERE attacl IS NOT NULL ORDER BY 1, 2";
    let server = Server::with_staff();
    let (mut test, mut bot) = (server.admin(), server.agent());
    let (state, calls) = (test.run(STATE), test.audit("statement", "outcome = 'admin'"));
    let ann = token("TOK", "ann@corp.test");

    for _ in 0..2 {
        test.run(
            "BEGIN; CREATE ROLE trial; SELECT agentmask.add_agent('trial');
             SELECT agentmask.show_column('staff', 'pay'), agentmask.allow_table('secrets', '{id}');
             SET LOCAL ROLE trial",
        );
        test.expect("SELECT mail, pay FROM staff WHERE id = 1", &format!("{ann}|9100"));
        test.expect("SELECT id FROM secrets", "1");
        bot.expect("SELECT pay FROM staff WHERE id = 1", "0");

        test.run("SAVEPOINT each; RESET ROLE; SELECT agentmask.deny_table('staff'); SET LOCAL ROLE trial");
        test.refused("SELECT id FROM staff", "table_not_allowed");
        test.run("ROLLBACK TO each");
        test.expect("SELECT current_user, pay FROM staff WHERE id = 1", "trial|9100");
        test.run("ROLLBACK");

        test.expect("SELECT current_user, mail FROM staff WHERE id = 1", "postgres|ann@corp.test");
        assert_eq!(test.run(STATE), state);
    }
    test.run("BEGIN; SET LOCAL ROLE bot");
    test.expect("SELECT pay FROM staff WHERE id = 1", "0");
    test.refused("SELECT id FROM secrets", "table_not_allowed");
    test.run("ROLLBACK");

    assert_eq!(test.audit("statement", "outcome = 'admin'"), calls);
    assert_eq!(
        test.audit("login_role, outcome", "role = 'trial' AND statement ~ 'FROM'"),
        ["postgres|masked\npostgres|allowed\npostgres|denied\npostgres|allowed"; 2].join("\n")
    );
}

#[test]
fn information_schema_lists_the_allowed_tables_with_all_their_columns() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE TABLE notes (author text PRIMARY KEY REFERENCES staff (mail), body text);
         CREATE VIEW contacts AS SELECT id, mail FROM staff;
         SELECT agentmask.allow_table('notes'), agentmask.allow_table('contacts', '{id}');",
    );
    for grant in ["", "GRANT SELECT ON ALL TABLES IN SCHEMA public TO bot", "GRANT pg_read_all_data TO bot"] {
        admin.run(grant);
        let mut bot = server.agent();
        // A granted view is listed whatever it reads, and pg_read_all_data grants agentmask's own.
        bot.expect(
            "SELECT table_name FROM information_schema.tables
             WHERE table_schema = 'public' OR (table_schema = 'agentmask' AND table_type <> 'VIEW') ORDER BY 1",
            "contacts\nnotes\nstaff",
        );
        bot.expect(
            "SELECT table_name, string_agg(column_name, ' ' ORDER BY ordinal_position)
             FROM information_schema.columns WHERE table_schema = 'public' GROUP BY 1 ORDER BY 1",
            "contacts|id mail\nnotes|author body\nstaff|id dept mail pay",
        );
        bot.expect(
            "SELECT constraint_name, column_name FROM information_schema.key_column_usage
             WHERE table_schema = 'public' ORDER BY 1",
            "notes_author_fkey|author\nnotes_pkey|author\nstaff_mail_key|mail\nstaff_pkey|id",
        );
    }
    assert_eq!(reads(&server), "");
}

#[test]
fn privilege_functions_answer_by_the_policy() {
    let server = Server::with_staff();
    server.admin().run("CREATE ROLE clerk LOGIN; GRANT ALL ON secrets TO bot, clerk");
    let mut bot = server.agent();
    for (call, answer) in [
        ("has_table_privilege('staff', 'SELECT')", "t"),
        ("has_table_privilege('staff'::regclass, 'select')", "t"),
        ("has_table_privilege(current_user, 'public.staff', 'SELECT, INSERT')", "t"),
        ("has_table_privilege('bot'::regrole, 'staff'::regclass, 'SELECT')", "t"),
        ("has_any_column_privilege('staff', 'SELECT')", "t"),
        ("has_column_privilege('staff', 'mail', 'SELECT')", "t"),
        ("has_column_privilege('bot', 'staff'::regclass, 4::smallint, 'SELECT')", "t"),
        ("has_table_privilege('pg_class', 'SELECT')", "t"),
        ("has_table_privilege('staff', 'INSERT, UPDATE, DELETE')", "f"),
        ("has_table_privilege('staff', 'SELECT WITH GRANT OPTION')", "f"),
        ("has_table_privilege('secrets', 'SELECT')", "f"),
        ("has_table_privilege('secrets', 'SELECT, INSERT')", "f"),
        ("has_table_privilege('secrets', 'INSERT')", "f"),
        ("has_any_column_privilege('secrets', 'SELECT')", "f"),
        ("has_column_privilege('secrets', 'body', 'SELECT')", "f"),
        ("has_table_privilege('clerk', 'staff', 'SELECT')", "f"),
        ("has_table_privilege('clerk', 'secrets', 'SELECT')", "t"),
        ("has_table_privilege(4000000000::oid, 'SELECT')", "∅"),
        ("has_column_privilege('staff', 9::smallint, 'SELECT')", "∅"),
    ] {
        bot.expect(&format!("SELECT {call}"), answer);
    }
    bot.expect(
        "SELECT relname FROM pg_class
         WHERE relnamespace = 'public'::regnamespace AND relkind = 'r' AND has_table_privilege(oid, 'SELECT')",
        "staff",
    );
    // Anyone else learns what Postgres itself has granted.
    server.login("clerk").expect("SELECT has_column_privilege('bot', 'staff', 'mail', 'SELECT')", "f");
}
