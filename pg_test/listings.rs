//! The setting `listings`.

use crate::support::Server;

const POLICY: &str = r#"SELECT agentmask.configure('{"listings": "policy"}')"#;
const PG_TABLES: &str = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1";

#[test]
fn name_only_tables_that_the_agent_can_read() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("CREATE TABLE a (id int); CREATE TABLE b (id int); SELECT agentmask.allow_table('a')");
    bot.run(&format!("PREPARE tables AS {PG_TABLES}"));
    bot.expect("EXECUTE tables", "a\nb");
    admin.run(POLICY);
    bot.expect("EXECUTE tables", "a");
    assert_eq!(server.psql("bot", "postgres", "\\dt"), "public|a|table|postgres\n");
    admin.expect(PG_TABLES, "a\nb");
    admin.expect("SELECT agentmask.export_policy() #>> '{settings,listings}'", "policy");

    admin.run("SELECT agentmask.allow_table('b'), agentmask.deny_table('a')");
    bot.expect("EXECUTE tables", "b");
    admin.run(r#"SELECT agentmask.configure('{"listings": "all"}')"#);
    bot.expect("EXECUTE tables", "a\nb");
}

#[test]
fn leave_out_partitions_unless_they_are_the_only_way_in() {
    let server = Server::start();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE TABLE t (d int, a text, b text, c text) PARTITION BY LIST (d);
         SELECT agentmask.allow_table('t', '{d}');
         DO $$ BEGIN FOR n IN 1..300 LOOP
             EXECUTE format('CREATE TABLE t%s PARTITION OF t FOR VALUES IN (%1$s)', n);
         END LOOP; END $$",
    );
    let columns = "SELECT count(*) FROM information_schema.columns WHERE table_schema = 'public'";
    bot.expect(columns, "1204");
    admin.run(POLICY);
    bot.expect(columns, "4");
    bot.expect(PG_TABLES, "t");
    bot.expect("SELECT count(*) FROM t7", "0");
    assert!(server.psql("bot", "postgres", "\\pset tuples_only off\n\\d t").contains("partitions: 300"));

    admin.run("SELECT agentmask.deny_table('t'), agentmask.allow_table('t7')");
    bot.expect(PG_TABLES, "t7");
}

#[test]
fn follow_views_indexes_and_sequences_and_keep_types() {
    let server = Server::with_staff();
    server.admin().run(&format!(
        "ALTER TABLE secrets ADD n serial PRIMARY KEY; ALTER TABLE staff ADD n serial;
         CREATE TYPE pair AS (a int, b int);
         CREATE VIEW contacts AS SELECT id, mail FROM staff;
         CREATE VIEW leak AS TABLE secrets;
         CREATE VIEW not_granted AS SELECT id FROM staff;
         GRANT SELECT ON contacts, leak TO bot; {POLICY}"
    ));
    let mut bot = server.agent();
    let listed = "contacts\npair\nstaff\nstaff_mail_key\nstaff_n_seq\nstaff_pkey";
    bot.expect("SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace ORDER BY 1", listed);
    bot.expect(
        "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1",
        "contacts\nstaff",
    );
    bot.expect(
        "SELECT count(*) FROM pg_tables WHERE tablename = 'pg_class' OR schemaname = 'agentmask'",
        "1",
    );
    let described = "\\pset tuples_only off\n\\d+ staff";
    assert_eq!(server.psql("bot", "postgres", described), server.psql("postgres", "postgres", described));
    // A driver asks for the fields of a type that it has not met.
    let statement = bot.client.prepare("SELECT NULL::secrets").unwrap();
    assert!(
        matches!(statement.columns()[0].type_().kind(), postgres::types::Kind::Composite(fields) if fields.len() == 3)
    );
    assert_eq!(server.admin().audit("statement", "outcome IN ('denied', 'error')"), "");
}

#[test]
fn do_not_change_what_pg_dump_writes() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE VIEW leak AS TABLE secrets; ALTER TABLE secrets ADD n serial;
         CREATE TABLE visits (day int) PARTITION BY LIST (day);
         CREATE TABLE visits_1 PARTITION OF visits FOR VALUES IN (1);
         INSERT INTO visits VALUES (1);
         SELECT agentmask.allow_table('visits', '{day}')",
    );
    let dump = || {
        let arguments = ["-U", "bot", "-d", "application_name=nightly", "-t", "staff", "-t", "visits*"];
        // Newer versions write a random key on these lines.
        server
            .tool("pg_dump", &arguments)
            .lines()
            .filter(|line| !line.contains("restrict "))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let before = dump();
    assert!(before.contains("COPY public.visits_1 (day) FROM stdin;\n1\n"), "{before}");
    admin.run(POLICY);
    assert_eq!(dump(), before);
}
