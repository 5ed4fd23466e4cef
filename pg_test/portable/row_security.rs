//! Row security applies to an agent through the masked views as it does on the table.

use super::{changes, denied, findings, with_staff};
use crate::support::{Server, Session, token};

const POLICIES: &str = "
    CREATE ROLE second LOGIN; CREATE ROLE night ROLE second; SELECT agentmask.add_agent('second');
    ALTER TABLE staff ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON staff TO bot USING (dept = 1);
    CREATE POLICY rich ON staff TO night USING (pay > 7000);
    CREATE POLICY not_first ON staff AS RESTRICTIVE USING (id <> 1 OR current_user = 'bot');
    SELECT agentmask.refresh()";

const IDS: &str = "SELECT string_agg(id::text, ',' ORDER BY id) FROM staff";

fn secured() -> (Server, Session) {
    let (server, mut owner) = with_staff();
    server.admin().run("ALTER ROLE owner BYPASSRLS");
    owner.run(POLICIES);
    (server, owner)
}

/// An agent that expires holds no grants on columns, so its policy's views find rows in another way.
fn with_and_without_grants(check: impl Fn(&Server, &mut Session)) {
    let (server, mut owner) = secured();
    check(&server, &mut owner);
    owner.run("SELECT agentmask.add_agent('bot', now() + '1 day')");
    check(&server, &mut owner);
}

#[test]
fn each_agent_gets_the_rows_of_its_own_policies() {
    with_and_without_grants(|server, owner| {
        let (mut bot, mut second) = (server.agent(), server.login("second"));
        bot.expect(IDS, "1,2");
        second.expect(IDS, "3");
        second.expect(&IDS.replace("staff", "public.staff"), "3");
        second.expect("TABLE staff", &format!("3|2|{}|0", token("TOK", "cy@corp.test")));
        assert!(bot.fails("SET row_security = off; TABLE staff").message.contains("row-level security"));

        // A change of policy needs no refresh, for a prepared statement either.
        bot.expect(&format!("PREPARE q AS {IDS}; EXECUTE q"), "1,2");
        owner.run("ALTER POLICY own ON staff USING (id = 4)");
        bot.expect("EXECUTE q", "4");
        owner.run("ALTER POLICY own ON staff USING (dept = 1)");

        let mut pooled = server.admin();
        pooled.expect(&format!("SET ROLE bot; {IDS}; SET ROLE second; {IDS}"), "1,2\n3");
        owner.expect(
            "SELECT * FROM agentmask.doctor() WHERE severity = 'error' OR code ~ 'view|closed|_grant'",
            "",
        );
    });
}

#[test]
fn an_agents_conditions_never_meet_another_row() {
    with_and_without_grants(|server, _| {
        let mut bot = server.agent();
        bot.run(
            "CREATE FUNCTION pg_temp.peek(text) RETURNS boolean LANGUAGE plpgsql COST 0.00001
             AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$",
        );
        for column in ["id", "dept", "mail"] {
            bot.run(&format!("SELECT FROM staff WHERE pg_temp.peek({column}::text)"));
            assert_eq!(bot.notices().len(), 2, "{column}");
        }
        bot.expect("SELECT id FROM staff WHERE 1 / (id - 3) < 0", "2");
        // dept has no index, and only a row of another agent has 2 there.
        let mut counts = |dept: u32| {
            bot.run(&format!("EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF, SUMMARY OFF, BUFFERS OFF) SELECT id FROM staff WHERE dept = {dept}"))
                .replace(&format!("= {dept})"), "= n)")
        };
        assert_eq!(counts(2), counts(7));
        assert!(
            bot.run("SET enable_seqscan = off; EXPLAIN SELECT * FROM staff WHERE id = 1")
                .contains("staff_pkey")
        );
        denied(&mut bot, "SELECT mail FROM public.staff");
    });
}

#[test]
fn a_table_without_policies_is_empty_and_partitions_follow_their_parent() {
    let (server, mut owner) = secured();
    owner.run(
        "CREATE TABLE p (n int, v text) PARTITION BY LIST (n); ALTER TABLE p ENABLE ROW LEVEL SECURITY;
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
         INSERT INTO p VALUES (1, 'one'), (2, 'two'); SELECT agentmask.allow_table('p', '{n}');
         CREATE VIEW over_p AS TABLE p; SELECT agentmask.allow_table('over_p', '{*}')",
    );
    let mut bot = server.agent();
    bot.expect("TABLE p; TABLE over_p", "");
    // Both rows have the same address in their partitions.
    owner.run("CREATE POLICY second ON p USING (n = 2)");
    let two = format!("2|{}", token("TOK", "two"));
    bot.expect("TABLE p; TABLE over_p", &format!("{two}\n{two}"));

    owner.run("SELECT agentmask.deny_table('p'), agentmask.deny_table('staff')");
    denied(&mut bot, "SELECT count(*) FROM public.p");
    owner.expect("SELECT count(*) FROM pg_namespace WHERE nspname = 'agentmask:'", "0");
}

#[test]
fn forced_row_security_gives_the_agents_rows_or_says_what_is_missing() {
    with_and_without_grants(|server, owner| {
        owner.run("ALTER TABLE staff FORCE ROW LEVEL SECURITY");
        let mut bot = server.agent();
        bot.expect(IDS, "1,2");

        server.admin().run("ALTER ROLE owner NOBYPASSRLS");
        assert!(bot.refused(IDS, "table_closed").message.contains("policy own applies to bot alone"));
        let fixes = owner.run("SELECT fix FROM agentmask.doctor() WHERE code = 'table_closed'");
        owner.run(&fixes);
        bot.expect(IDS, "1,2");
        server.login("second").expect("TABLE staff", &format!("3|2|{}|0", token("TOK", "cy@corp.test")));
        assert_eq!(findings(owner, "table_closed"), "");

        owner.run("ALTER POLICY own ON staff TO bot; ALTER POLICY rich ON staff TO night");
        server.admin().run("ALTER ROLE owner BYPASSRLS");
    });
}

#[test]
fn it_holds_through_a_restore_and_a_migration() {
    let (server, mut owner) = secured();
    owner.run("SELECT agentmask.begin_migration()");
    denied(&mut server.agent(), "SELECT count(*) FROM public.staff");
    owner.run("ALTER TABLE staff DROP mail; SELECT agentmask.end_migration()");
    let mut copy = changes::restore(&server);
    server.login_to("second", "copy").expect("TABLE staff", "3|2|0");
    copy.run("SELECT agentmask.refresh()");
    server.login_to("second", "copy").expect("TABLE staff", "3|2|0");
    copy.expect("SELECT count(*) FROM pg_views WHERE schemaname = 'agentmask:'", "1");
}

#[test]
fn a_lookup_by_key_scans_nothing() {
    with_and_without_grants(|server, owner| {
        owner.run("INSERT INTO staff SELECT n, 1 FROM generate_series(10, 5000) n ON CONFLICT DO NOTHING; ANALYZE staff");
        let plan = server.agent().run("EXPLAIN SELECT * FROM staff WHERE id = 77");
        assert!(plan.contains("staff_pkey") && !plan.contains("Seq Scan on staff"), "{plan}");
    });
}

#[test]
fn an_agents_operator_is_not_given_the_statistics_of_other_rows() {
    let (server, mut owner) = secured();
    owner.run(
        "CREATE TABLE notes AS SELECT n, 'word' || n % 3 AS word FROM generate_series(1, 300) n; ANALYZE notes;
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY one ON notes USING (n = 0);
         CREATE VIEW over_notes AS TABLE notes;
         SELECT agentmask.allow_table('notes', '{*}'), agentmask.allow_table('over_notes', '{*}')",
    );
    let mut bot = server.agent();
    bot.run(
        "CREATE FUNCTION pg_temp.peek(text, text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE
         AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$;
         CREATE OPERATOR pg_temp.<<< (FUNCTION = pg_temp.peek, LEFTARG = text, RIGHTARG = text, RESTRICT = scalarltsel)",
    );
    for change in [
        "SELECT",
        "SELECT agentmask.add_agent('bot', now() + '1 day')",
        "CREATE INDEX ON notes (n); SELECT agentmask.refresh()",
    ] {
        owner.run(change);
        for table in ["notes", "over_notes"] {
            bot.expect(&format!("SELECT n FROM {table} WHERE word OPERATOR(pg_temp.<<<) 'x'"), "");
            assert_eq!(bot.notices(), [""; 0], "{table} after {change}");
        }
    }
}
