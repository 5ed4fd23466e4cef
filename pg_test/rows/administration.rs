//! What `filter_rows` and `set_claims` take, whose rights a condition has, and documents.

use super::{IDS, shop};

/// Both editions refuse these.
pub const NOT_CONDITIONS: [&str; 19] = [
    "",
    "total",
    "nothing = 1",
    "true; DROP TABLE customers",
    "true;",
    "true) OR (true",
    "true); DROP TABLE customers; --",
    "true, false",
    "true FROM customers",
    "true ORDER BY 1",
    "true UNION SELECT true",
    "true AS yes",
    "true /* open",
    "SELECT true",
    "count(*) > 0",
    "generate_series(1, 2) = 1",
    "id = $1",
    "EXISTS (SELECT FROM customers FOR UPDATE)",
    "EXISTS (SELECT FROM agentmask.token_key)",
];

#[test]
fn a_condition_must_be_one_boolean_expression() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE TEMP TABLE scratch (); CREATE DOMAIN small AS int CHECK (VALUE < 9); CREATE VIEW v AS TABLE orders;
         SELECT agentmask.allow_table('v'); CREATE TABLE outside (a int)",
    );
    let others = [
        "EXISTS (TABLE scratch)",
        "id = ANY ('{1}'::small[])",
        "EXISTS (WITH d AS (DELETE FROM customers RETURNING 1) TABLE d)",
    ];
    for condition in NOT_CONDITIONS.into_iter().chain(others) {
        admin.rejects(
            &format!("SELECT agentmask.filter_rows('orders', $c${condition}$c$)"),
            "the condition for public.orders",
        );
    }
    assert!(
        admin
            .fails("SELECT agentmask.filter_rows('orders', 'pg_sleep(1) IS NULL')")
            .message
            .contains("pg_sleep")
    );
    admin.rejects(
        "SELECT agentmask.filter_rows('orders', repeat('(', 20000) || 'true' || repeat(')', 20000))",
        "is not valid",
    );
    admin.rejects("SELECT agentmask.filter_rows('v', 'true')", "is a view");
    admin.rejects("SELECT agentmask.filter_rows('outside', 'true')", "is not in policy");
    admin.run("CREATE FUNCTION claim(text) RETURNS text LANGUAGE sql RETURN '2'");
    admin.rejects(
        "SELECT agentmask.filter_rows('orders', $$tenant = claim('tenant')::int$$)",
        "claim could mean",
    );
    for claims in ["[]", "7", "null"] {
        admin.rejects(&format!("SELECT agentmask.set_claims('bot', '{claims}')"), "must be a JSON object");
    }
    admin.rejects(
        "SELECT agentmask.set_claims('bot', jsonb_build_object('a', repeat('x', 9000)))",
        "at most 8192 bytes",
    );
    admin.rejects("SELECT agentmask.set_identity_key('short')", "32 to 1024 bytes");
    agent.expect(IDS, "1,2");
    admin.expect("SELECT count(*) FROM customers", "2");
}

#[test]
fn a_condition_lends_no_right_that_its_author_lacks() {
    let (server, mut admin, mut agent) = shop();
    admin.run(
        "CREATE ROLE clerk LOGIN; SELECT agentmask.add_admin('clerk'); GRANT SELECT ON orders TO clerk WITH GRANT OPTION;
         CREATE FUNCTION peek() RETURNS int LANGUAGE sql STABLE AS 'SELECT max(id) FROM customers';
         CREATE FUNCTION private() RETURNS int LANGUAGE sql RETURN 1; REVOKE ALL ON FUNCTION private FROM PUBLIC",
    );
    let mut clerk = server.login("clerk");
    let filter = |condition: &str| format!("SELECT agentmask.filter_rows('orders', '{condition}')");
    let subquery = filter("customer IN (SELECT id FROM customers)");
    clerk.refused("SELECT agentmask.filter_rows('customers', 'true')", "not_grantable");
    clerk.refused(&subquery, "not_grantable");
    clerk.refused(&filter("id = private()"), "not_grantable");
    clerk.run(&filter("customer = peek()"));
    admin.run("SELECT agentmask.deny_table('customers')");
    assert!(agent.fails(IDS).message.starts_with("permission denied"));

    // It reads as its author does, under that role's row security and for as long as the role may.
    admin.run(
        "GRANT SELECT (id) ON customers TO clerk; ALTER TABLE customers ENABLE ROW LEVEL SECURITY;
         CREATE POLICY p ON customers TO clerk USING (id = 2)",
    );
    clerk.run(&subquery);
    agent.expect(IDS, "3");
    admin.run("REVOKE SELECT (id) ON customers FROM clerk");
    assert!(agent.fails(IDS).message.starts_with("permission denied"));
    drop(clerk);
    admin.run("SELECT agentmask.remove_admin('clerk'); DROP OWNED BY clerk; DROP ROLE clerk");
    assert!(agent.refused(IDS, "row_filter").message.contains("was dropped"));

    // Nor does a superuser's condition give its rights to a function that someone else can rewrite.
    admin.run(&format!(
        "CREATE ROLE developer; ALTER FUNCTION peek OWNER TO developer; {}",
        filter("customer = peek()")
    ));
    assert!(agent.fails(IDS).message.starts_with("permission denied"));
}

#[test]
fn claims_and_keys_belong_to_a_policy() {
    let (server, mut admin, _) = shop();
    admin.run(
        r#"SELECT agentmask.create_policy('other'), agentmask.import_policy(agentmask.export_policy()::text, 'other');
           CREATE ROLE second LOGIN; SELECT agentmask.add_agent('second', policy => 'other');
           SELECT agentmask.set_claims('second', '{"tenant": 2}'), agentmask.set_identity_key(sha256(''), 'other')"#,
    );
    server.login("second").expect(IDS, "3");
    server.agent().expect(IDS, "1,2");
    admin.run("SELECT agentmask.remove_agent('second'), agentmask.drop_policy('other')");
    admin.expect(
        "SELECT policy FROM agentmask.row_filter UNION SELECT policy FROM agentmask.role_claim UNION SELECT policy FROM agentmask.identity_key",
        "default",
    );
}

#[test]
fn documents_hold_filters_and_claims() {
    let (_server, mut admin, mut agent) = shop();
    let document = admin.run("SELECT agentmask.export_policy_text()");
    assert!(
        document.contains(r#""filter": "(tenant = (agentmask.claim('tenant'::text))::integer)""#),
        "{document}"
    );
    let diff = |document: &str| {
        format!("SELECT path, change, shows_more FROM agentmask.diff_policy($d${document}$d$)")
    };
    admin.expect(&diff(&document), "");

    admin.run("SELECT agentmask.filter_rows('orders', NULL), agentmask.set_claims('bot', '{\"tenant\": 2}')");
    admin.expect(&diff(&document), "$.claims.bot|changed|t\n$.tables.\"public.orders\".filter|added|f");
    let open = admin.run("SELECT agentmask.export_policy_text()");
    admin.run(&format!("SELECT agentmask.import_policy($d${document}$d$)"));
    agent.expect(IDS, "1,2");
    admin.expect("SELECT agentmask.export_policy_text()", &document);
    admin.expect(&diff(&open), "$.claims.bot|changed|t\n$.tables.\"public.orders\".filter|removed|t");

    // A merge leaves alone what it does not name, and null removes.
    let merge = |parts: &str| format!("SELECT agentmask.merge_policy($d${{\"format\": 1, {parts}}}$d$)");
    for (parts, ids) in [
        (r#""tables": {"orders": {"columns": {"note": {"mask": "redact"}}}}"#, "1,2"),
        (r#""claims": {"bot": {"tenant": 2}}"#, "3"),
        (r#""claims": {"bot": null}"#, "∅"),
        (r#""tables": {"orders": {"filter": "total < 15"}}"#, "1,4"),
        (r#""tables": {"orders": {"filter": null}}"#, "1,2,3,4"),
    ] {
        admin.run(&merge(parts));
        agent.expect(IDS, ids);
    }
    admin.rejects(
        &merge(r#""tables": {"orders": {"filter": "nothing"}}"#),
        "$.tables.orders.filter: the condition",
    );
    admin.rejects(&merge(r#""tables": {"orders": {"filter": true}}"#), "$.tables.orders.filter");
    admin.rejects(&merge(r#""claims": {"bot": 1}"#), "$.claims.bot");
    admin.rejects(
        r#"SELECT agentmask.import_policy('{"format": 1, "tables": {}, "claims": {"nobody": {}}}')"#,
        "$.claims.nobody",
    );

    admin.run(&format!(
        "SELECT agentmask.import_policy($d${document}$d$), agentmask.import_policy($d${open}$d$)"
    ));
    agent.expect(IDS, "1,2,3,4");
    let warning =
        "WARNING: the document has no row filter for public.orders, so agents now read all rows there";
    assert_eq!(admin.notices(), [warning]);
}

#[test]
fn a_rebuilt_table_does_not_come_back_without_its_filter() {
    let (_server, mut admin, mut agent) = shop();
    admin.run(
        r#"SELECT agentmask.allow_pattern('public.*', '{}');
           CREATE TABLE copy AS TABLE orders; DROP TABLE orders; CREATE TABLE orders AS TABLE copy; SELECT count(*) FROM agentmask.protect()"#,
    );
    agent.refused(IDS, "table_not_allowed");
    super::fix(&mut admin, "lost_rule");
    agent.expect(IDS, "1,2");
}
