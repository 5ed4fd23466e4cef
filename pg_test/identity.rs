//! Who is an agent.

use crate::support::{Server, eventually};

const PAY: &str = "SELECT pay FROM staff WHERE id = 1";

#[test]
fn members_inherit_and_superusers_and_administrators_do_not() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE ROLE member LOGIN; CREATE ROLE aloof LOGIN NOINHERIT IN ROLE bot; CREATE ROLE boss LOGIN IN ROLE bot;
         CREATE ROLE root LOGIN SUPERUSER IN ROLE bot; GRANT SELECT ON staff TO member, aloof, boss;
         SELECT agentmask.add_admin('boss')",
    );
    let mut member = server.login("member");
    member.run(&format!("PREPARE p AS {PAY}"));
    member.expect("EXECUTE p", "9100");
    admin.run("GRANT bot TO member");
    member.expect("EXECUTE p", "0");
    admin.run("REVOKE bot FROM member");
    member.expect("EXECUTE p", "9100");
    for role in ["aloof", "boss", "root"] {
        let mut session = server.login(role);
        session.expect(PAY, "9100");
        session.expect(&format!("SET ROLE bot; {PAY}"), "0");
        session.expect(&format!("RESET ROLE; {PAY}"), "9100");
    }
    assert_eq!(
        admin.audit("role, login_role", "statement LIKE '%pay%' AND login_role <> 'root'"),
        "member|member\nbot|aloof\nbot|boss"
    );
}

#[test]
fn an_agent_stays_one_whatever_role_it_takes() {
    let server = Server::with_staff();
    server.admin().run(
        "CREATE ROLE app; GRANT ALL ON staff, secrets TO app; GRANT app TO bot;
         CREATE ROLE wide; GRANT wide TO bot;
         SELECT agentmask.create_policy('wide'), agentmask.add_agent('wide', policy => 'wide'), agentmask.allow_table('staff', '{*}', 'wide');
         CREATE FUNCTION as_root() RETURNS int SECURITY DEFINER LANGUAGE sql AS 'SELECT max(pay) FROM staff'",
    );
    let mut bot = server.agent();
    for switch in [
        "SET ROLE app",
        "SET ROLE wide",
        "SELECT FROM set_config('role', 'app', false)",
        "RESET ROLE",
        "DISCARD ALL",
    ] {
        bot.run(switch);
        bot.expect("SELECT pay, as_root() FROM staff WHERE id = 1", "0|0");
        bot.refused("TABLE secrets", "table_not_allowed");
    }
    assert_eq!(bot.fails("SET SESSION AUTHORIZATION postgres").code, "42501");
    let mut config = server.config("bot", "postgres");
    config.options("-c role=app");
    crate::support::Session::open(config).unwrap().expect(PAY, "0");
}

#[test]
fn two_inherited_policies_are_refused_until_the_role_has_its_own() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    admin.run(
        "CREATE ROLE other; CREATE ROLE torn LOGIN IN ROLE bot, other;
         SELECT agentmask.create_policy('p'), agentmask.add_agent('other', policy => 'p')",
    );
    let mut torn = server.login("torn");
    let failure = torn.refused(PAY, "policy_conflict");
    assert!(failure.message.contains("\"default\"") && failure.message.contains("\"p\""), "{failure:?}");
    admin.run("SELECT agentmask.add_agent('torn')");
    torn.expect(PAY, "0");
    assert_eq!(admin.audit("outcome, rule", "role = 'torn'"), "denied|policy_conflict\nmasked|∅");
}

#[test]
fn expiry_ends_open_sessions_and_never_unmasks() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run("GRANT SELECT ON staff TO bot");
    bot.run("BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT id FROM staff; COMMIT");
    admin.run("SELECT agentmask.add_agent('bot', clock_timestamp() + '300 ms')");
    eventually("expiry", || admin.run("SELECT expired FROM agentmask.agents") == "t");
    for sql in [PAY, "FETCH c", "SELECT 1", "COPY staff TO STDOUT"] {
        bot.refused(sql, "expired");
    }
    server.agent().refused(PAY, "expired");
    admin.run("SELECT agentmask.add_agent('bot')");
    bot.expect(PAY, "0");
}

#[test]
fn a_borrowed_role_leaves_nothing_behind() {
    let server = Server::with_staff();
    let mut admin = server.admin();
    let query = admin.client.prepare(PAY).unwrap();
    let settings = "SELECT name, setting FROM pg_settings WHERE name ~ 'timeout|work_mem|temp_file|read_only' ORDER BY 1";
    let before = admin.run(settings);
    for (start, end) in [
        ("BEGIN; SET LOCAL ROLE bot", "COMMIT"),
        ("BEGIN; SET ROLE bot", "ROLLBACK"),
        ("BEGIN; SAVEPOINT s; SET ROLE bot", "ROLLBACK TO s"),
        ("SELECT set_config('role', 'bot', false)", "RESET ROLE"),
        ("SET SESSION AUTHORIZATION bot", "RESET SESSION AUTHORIZATION"),
    ] {
        for (step, pay) in [(start, 0), (end, 9100)] {
            admin.run(step);
            assert_eq!(admin.client.query_one(&query, &[]).unwrap().get::<_, i32>(0), pay, "{step}");
        }
        admin.expect(settings, &before);
        admin.run("UPDATE staff SET dept = dept; COMMIT");
    }
}
