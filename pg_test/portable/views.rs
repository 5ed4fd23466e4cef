//! Allowed views, which read masked tables.

use super::masks::Editions;
use super::{changes, denied, findings, with_staff};
use crate::support::{STAFF, token};

#[test]
fn a_view_gives_what_it_gives_in_the_native_edition() {
    let mut both = Editions::new("UTF8");
    both.run(STAFF);
    both.run(
        r#"CREATE SCHEMA hr; CREATE TABLE hr.staff (gone int, "Boss id" int, note text); ALTER TABLE hr.staff DROP gone;
           INSERT INTO hr.staff VALUES (1, 'ann@corp.test'), (1, 'x'), (3, NULL);
           SELECT agentmask.allow_table('hr.staff', '{Boss id}'); CREATE VIEW unruled AS SELECT id, mail AS m FROM staff WHERE id < 4"#,
    );
    for (number, query) in [
        "TABLE staff",
        "SELECT id, upper(mail) AS loud, pay * 2 AS twice FROM staff WHERE pay < 100",
        "SELECT id FROM staff WHERE mail = 'ann@corp.test' OR id = 4",
        r#"SELECT public.staff.id, note FROM staff JOIN hr.staff h ON h."Boss id" = public.staff.id"#,
        "SELECT public.staff.id FROM staff JOIN hr.staff ON note = mail",
        r#"SELECT s.id, s.mail, count(h.note) FROM staff s LEFT JOIN hr.staff h ON h."Boss id" = s.id GROUP BY s.id"#,
        "SELECT id, mail FROM staff GROUP BY id",
        "SELECT a, c FROM staff t(a, b, c)",
        "WITH staff AS (SELECT mail FROM staff) TABLE staff UNION ALL SELECT note FROM hr.staff",
        "SELECT 'FROM public.staff ''GROUP BY ' AS text, (SELECT max(mail) FROM staff), to_jsonb(s) AS whole FROM staff s",
        "SELECT m, rank() OVER (ORDER BY m) FROM unruled",
        "SELECT mail FROM v0 WHERE id > 1",
    ]
    .into_iter()
    .enumerate()
    {
        both.run(&format!("CREATE VIEW v{number} AS {query}; SELECT agentmask.allow_table('v{number}', '{{*}}')"));
        let read = format!("SELECT v::text FROM v{number} v ORDER BY 1");
        let [native, portable] = both.agents.each_mut().map(|agent| agent.run(&read));
        assert!(!native.is_empty() && !native.contains("corp.test"), "{query}");
        assert_eq!(portable, native, "{query}");
    }

    // The view's own rules apply on top, and a column that it passes on keeps its one token.
    for rules in [
        "allow_table('v0', '{id}'), agentmask.allow_table('v1')",
        "mask_column('v0', 'mail', 'token', '{\"prefix\": \"OTHER\"}'), agentmask.mask_column('v0', 'dept', 'token')",
        "mask_column('v0', 'mail', 'partial', '{\"last\": 3}')",
        "show_column('staff', 'pay'), agentmask.show_column('v0', 'pay')",
    ] {
        both.run(&format!("SELECT agentmask.{rules}"));
        let read = "SELECT * FROM v0 ORDER BY id; SELECT * FROM v1 ORDER BY 2; SELECT * FROM v11 ORDER BY 1;
                    SELECT column_name, mask FROM agentmask.describe('v0')";
        let [native, portable] = both.agents.each_mut().map(|agent| agent.run(read));
        assert_eq!(portable, native, "{rules}");
    }
    both.owners[1].expect("SELECT agentmask.token_for('v5', 'mail', 'x')", &token("TOK", "x"));
    assert_eq!(
        findings(&mut both.owners[1], "stale_view") + &findings(&mut both.owners[1], "defeats_masks"),
        ""
    );
    denied(&mut both.agents[1], "TABLE public.v0");
}

#[test]
fn a_view_is_closed_while_it_reads_what_cannot_be_masked() {
    let (server, mut owner) = with_staff();
    let mut agent = server.agent();
    owner.run("CREATE VIEW open AS TABLE secrets; SELECT agentmask.allow_table('open', '{*}')");
    assert!(owner.notices().concat().contains("reads public.secrets"));
    assert!(agent.refused("TABLE open", "table_closed").message.contains("public.secrets"));
    owner.run("SELECT agentmask.allow_table('secrets', '{id}')");
    agent.expect("TABLE open", &format!("1|{}", token("TOK", "launch code")));
    owner.run("CREATE VIEW denied AS TABLE staff; SELECT agentmask.deny_table('secrets'), agentmask.deny_table('denied')");
    agent.refused("TABLE open", "table_closed");

    owner.run(
        "CREATE FUNCTION wage(staff) RETURNS int RETURN 1; CREATE VIEW a AS SELECT 1 AS n; CREATE VIEW b AS TABLE a;
         CREATE OR REPLACE VIEW a AS TABLE b",
    );
    for (number, query) in [
        "SELECT mail FROM ONLY staff",
        "SELECT mail FROM staff TABLESAMPLE system (100)",
        "SELECT xmin AS x FROM staff",
        "SELECT public.staff, s.mail FROM (SELECT 1 AS staff) public, staff s",
        "SELECT rolname FROM pg_roles",
        "TABLE denied",
        "TABLE a",
    ]
    .into_iter()
    .enumerate()
    {
        owner.run(&format!(
            "CREATE VIEW v{number} AS {query}; SELECT agentmask.allow_table('v{number}', '{{*}}')"
        ));
        agent.refused(&format!("TABLE v{number}"), "table_closed");
    }
    assert_eq!(findings(&mut owner, "table_closed").lines().count(), 8);
    assert_eq!(findings(&mut owner, "stale_view"), "");
}

#[test]
fn a_security_barrier_stays_one() {
    let (server, mut owner) = with_staff();
    owner.run(
        "CREATE VIEW few WITH (security_barrier) AS SELECT id FROM staff WHERE id::text::int <> 3;
         CREATE VIEW above AS TABLE few; SELECT agentmask.allow_table('few', '{*}'), agentmask.allow_table('above', '{*}')",
    );
    for view in ["few", "above"] {
        server.agent().expect(&format!("SELECT id FROM {view} WHERE 1 / (id - 3) > 0"), "4");
    }
}

#[test]
fn a_view_follows_a_refresh_and_a_restore() {
    let (server, mut owner) = with_staff();
    owner.run(
        "CREATE VIEW v AS SELECT id, mail FROM staff GROUP BY id; SELECT agentmask.allow_table('v', '{id}');
         CREATE OR REPLACE VIEW v AS SELECT id, mail, dept FROM staff WHERE id = 1 GROUP BY id",
    );
    assert_eq!(findings(&mut owner, "stale_view"), "public.v");
    owner.run("SELECT agentmask.refresh()");
    let row = format!("1|{}|0", token("TOK", "ann@corp.test"));
    server.agent().expect("TABLE v", &row);
    changes::restore(&server).run("SELECT agentmask.refresh()");
    server.login_to("bot", "copy").expect("TABLE v", &row);
}
