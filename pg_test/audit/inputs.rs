//! Bound parameters.

use crate::support::{Server, Session};

const LOOKUP: &str = "SELECT id FROM staff WHERE id = $1";

fn configure(admin: &mut Session, settings: &str) {
    admin.run(&format!("SELECT agentmask.configure('{settings}')"));
}

#[test]
fn parameters_are_recorded_if_asked_for_and_literals_are() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    let prepared = bot.client.prepare(LOOKUP).unwrap();
    bot.client.query(&prepared, &[&3]).unwrap();
    configure(&mut admin, r#"{"audit_parameters": true}"#);
    // From the sixth run on, the plan is a generic one.
    (4..12).for_each(|id| _ = bot.client.query(&prepared, &[&id]).unwrap());
    bot.run("SELECT 'nothing bound'");
    configure(&mut admin, r#"{"audit_literals": false}"#);
    bot.client.query(&prepared, &[&1]).unwrap();
    assert_eq!(
        admin.audit("parameters", "role = 'bot'"),
        "∅\n{4}\n{5}\n{6}\n{7}\n{8}\n{9}\n{10}\n{11}\n∅\n∅"
    );
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

#[test]
fn parameters_stay_text_and_are_bounded_and_hold_no_key() {
    let server = Server::with_staff();
    let (mut admin, mut bot) = (server.admin(), server.agent());
    configure(&mut admin, r#"{"audit_parameters": true}"#);
    let holder = super::hold_worker(&server);
    let odd = "é\"',{}\\\n";
    bot.client
        .query("SELECT $1::text, $2::int, $3::int[], $4::text", &[&odd, &None::<i32>, &vec![1, 2], &"NULL"])
        .unwrap();
    let values = "parameters[1], parameters[2], parameters[3], parameters[4]";
    admin.expect(&format!("SELECT {values} FROM agentmask.audit_pending"), &format!("{odd}|∅|{{1,2}}|NULL"));
    drop(holder);
    assert_eq!(admin.audit(values, "role = 'bot'"), format!("{odd}|∅|{{1,2}}|NULL"));

    bot.client.query("SELECT length($1)", &[&"x".repeat(1_000_000)]).unwrap();
    assert_eq!(
        admin.audit("substr(parameters[1], 8192)", "statement ~ 'length'"),
        "x /* cut at 8192 bytes */"
    );
    bot.client.query("SELECT $1::text AS set_key", &[&"secret"]).unwrap();
    assert_eq!(admin.audit("parameters", "statement ~ 'AS set_key'"), "∅");
    bot.client.query("SELECT FROM secrets WHERE id = $1", &[&5]).unwrap_err();
    assert_eq!(admin.audit("parameters", "outcome = 'denied'"), "{5}");
    bot.client.query("DECLARE c CURSOR WITH HOLD FOR SELECT $1::int", &[&7]).unwrap();
    admin.run("SELECT agentmask.flush_audit()");
    bot.run("CLOSE c");
    assert_eq!(admin.audit("parameters", "statement ~ 'DECLARE'"), "{7}");
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}
