//! The portable edition inside each imitation.

use super::{NEON, RDS, SUPABASE, provider};
use crate::portable::{denied, findings, link, script, triggers};
use crate::support::{KEY, Server, Session, hex, token};

/// What a customer does, from the install to a migration.
fn use_it(server: &Server, customer: &mut Session) {
    server.psql("customer", "postgres", &script("agentmask-portable.sql"));
    customer.run(&format!(
        "SELECT agentmask.set_key('\\x{}'); CREATE ROLE bot LOGIN; SELECT agentmask.add_agent('bot');
         CREATE POLICY europe ON customers FOR SELECT TO bot USING (region = 'eu');
         CREATE POLICY of_customers ON orders FOR SELECT TO bot USING (customer_id IN (SELECT id FROM customers));
         CREATE VIEW spend WITH (security_invoker) AS
             SELECT c.id, c.email, sum(o.total) FROM customers c JOIN orders o ON o.customer_id = c.id GROUP BY c.id;
         SELECT agentmask.allow_table('customers', '{{id,handle}}'), agentmask.allow_table('orders', '{{*}}'),
                agentmask.allow_table('spend', '{{*}}')",
        hex(KEY)
    ));
    assert_eq!(customer.notices(), [""; 0]);
    let (mut bot, ann) = (server.agent(), token("TOK", "ann@corp.test"));
    let reads = "SELECT email FROM customers WHERE handle = 'ANN'; SELECT count(*) FROM orders; TABLE spend";
    let rows = format!("{ann}\n2\n1|{ann}|42");
    bot.expect(reads, &rows);
    denied(&mut bot, "SELECT email FROM public.customers");
    customer.run("CREATE ROLE pooler LOGIN NOINHERIT IN ROLE bot");
    server.login("pooler").expect(&format!("SET ROLE bot; {reads}"), &rows);
    customer.expect(
        "SELECT * FROM agentmask.doctor() WHERE severity = 'error' OR code ~ 'view|closed|schema|path'",
        "",
    );

    triggers::allow_event_triggers(server, customer);
    customer.run("ALTER TABLE customers ADD phone text DEFAULT '555'");
    customer.run("ALTER TABLE customers ALTER phone TYPE varchar(40)");
    bot.expect("SELECT phone FROM customers", &token("TOK", "555"));

    link::prepare_link(server, customer, "postgres");
    customer.run("SELECT agentmask.set_audit_link('loopback')");
    bot.expect("BEGIN READ ONLY; SELECT email FROM customers WHERE id = 1; ROLLBACK", &ann);
    customer.expect("SELECT tables FROM agentmask.audit WHERE role = 'bot'", "{public.customers}");
    // The policy of orders reads customers with the agent's privileges, which the link has taken.
    denied(&mut bot, "TABLE orders");
    assert_eq!(findings(customer, "table_closed"), "public.orders");
    customer.run(
        "CREATE FUNCTION in_europe(customer int) RETURNS boolean STABLE SECURITY DEFINER
         RETURN EXISTS (SELECT FROM customers WHERE id = customer AND region = 'eu');
         ALTER POLICY of_customers ON orders USING (in_europe(customer_id))",
    );
    bot.expect(reads, &rows);
    customer.expect("SELECT ok FROM agentmask.verify_audit()", "t");
}

#[test]
fn supabase() {
    let Some((server, _)) = provider(SUPABASE, "search_path = '\"$user\", public, extensions'") else {
        return;
    };
    let has_cron = server.has_extension("pg_cron");
    if has_cron {
        server.restart_with("shared_preload_libraries = 'pg_cron'");
        server.admin().run("CREATE EXTENSION pg_cron; GRANT USAGE ON SCHEMA cron TO customer");
    }
    let mut customer = server.login("customer");
    customer.run("CREATE POLICY own ON customers USING (md5(email)::uuid = auth.uid())");
    use_it(&server, &mut customer);

    let reported = findings(&mut customer, "write_grant");
    assert!(
        reported.contains("net.http_request_queue") && reported.contains("cron.job_run_details") == has_cron
    );
    // The web's roles can use nothing that agentmask has made.
    customer.expect(
        "SELECT count(*) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, unnest('{anon,authenticated,service_role}'::name[]) web
         WHERE n.nspname ~ '^(agentmask|bot$)' AND c.relkind IN ('r', 'v', 'm') AND has_table_privilege(web, c.oid, 'SELECT, INSERT, UPDATE, DELETE')",
        "0",
    );
    let mut web = server.login("authenticator");
    web.expect("SET ROLE anon; SELECT count(*) FROM customers", "0");
    denied(&mut web, "SELECT agentmask.export_policy()");
    customer.rejects(
        "CREATE ROLE member IN ROLE authenticated; SELECT agentmask.add_agent('member')",
        "as a member of authenticated",
    );

    // A grant to PUBLIC is refused again where it reaches the customer's data.
    server.admin().run(
        "CREATE VIEW net.leak AS SELECT email FROM customers; ALTER EXTENSION citext ADD VIEW net.leak; GRANT SELECT ON net.leak TO PUBLIC",
    );
    customer.rejects("SELECT agentmask.add_agent('bot')", "net.leak");
}

#[test]
fn rds() {
    let Some((server, mut customer)) = provider(RDS, "") else { return };
    use_it(&server, &mut customer);
    customer.rejects(
        "CREATE ROLE dba IN ROLE rds_superuser; SELECT agentmask.add_agent('dba')",
        "as a member of pg_",
    );
}

#[test]
fn neon() {
    let Some((server, mut customer)) = provider(NEON, "") else { return };
    use_it(&server, &mut customer);
    // A role made in Neon's console is a member of neon_superuser.
    server.admin().run("CREATE ROLE console LOGIN IN ROLE neon_superuser");
    customer.rejects("SELECT agentmask.add_agent('console')", "neon_superuser");
}
