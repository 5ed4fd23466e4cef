//! Extensions that run jobs, reshape tables or bring types: pg_cron, pg_partman, pg_repack and PostGIS.

use crate::support::{Server, eventually, token};
use std::process::Stdio;

fn with(extension: &str) -> Option<Server> {
    Some(Server::with_staff()).filter(|server| server.has_extension(extension))
}

#[test]
fn a_pg_cron_job_under_an_agents_role_is_masked_refused_and_audited() {
    let Some(server) = with("pg_cron") else { return };
    server.restart_with(
        "shared_preload_libraries = 'pg_cron, agentmask'\ncron.use_background_workers = on\nmax_worker_processes = 12",
    );
    let mut admin = server.admin();
    admin.run(
        "CREATE EXTENSION pg_cron; GRANT USAGE ON SCHEMA cron TO bot; GRANT pg_read_all_data, pg_write_all_data TO bot;
         SELECT cron.schedule_in_database(name, '@reboot', command, 'postgres', role) FROM (VALUES
             ('read', 'SELECT mail::int FROM staff WHERE id = 1', 'bot'), ('write', 'DELETE FROM staff', 'bot'),
             ('prune', 'SELECT agentmask.prune_audit(''2000-01-01'')', 'postgres')) job(name, command, role)",
    );
    server.agent().refused("SELECT cron.schedule('* * * * *', 'SELECT 1')", "function");
    server.restart_with("");

    let mut admin = server.admin();
    let runs = "SELECT return_message FROM cron.job_run_details WHERE status IN ('succeeded', 'failed') ORDER BY jobid";
    eventually("the jobs", || admin.run(&format!("SELECT count(*) FROM ({runs}) r")) == "3");
    let messages = admin.run(runs);
    assert!(
        messages.contains(&token("TOK", "ann@corp.test")) && messages.contains("cannot change data"),
        "{messages}"
    );
    admin.expect("SELECT count(*) FROM staff", "4");
    assert_eq!(
        admin.audit("outcome, masked_columns", "statement ~ 'mail::int'"),
        "error|{public.staff.mail}"
    );
    assert_eq!(admin.audit("outcome", "statement = 'DELETE FROM staff'"), "denied");
    assert_eq!(admin.audit("outcome", "statement ~ 'prune_audit'"), "admin");
}

#[test]
fn partitions_that_pg_partman_adds_are_masked_and_those_it_retires_are_closed() {
    let Some(server) = with("pg_partman") else { return };
    let (mut admin, mut bot) = (server.admin(), server.agent());
    // Release 5 names the arguments otherwise.
    admin.run(
        "CREATE SCHEMA partman; CREATE EXTENSION pg_partman SCHEMA partman; GRANT pg_read_all_data TO bot;
         CREATE TABLE visits (id int NOT NULL, mail text) PARTITION BY RANGE (id);
         SELECT agentmask.allow_table('visits', '{id}');
         SELECT partman.create_parent('public.visits', 'id', p_interval => '10', p_premake => 2,
                                      p_type => CASE WHEN extversion < '5' THEN 'native' ELSE 'range' END)
         FROM pg_extension WHERE extname = 'pg_partman';
         INSERT INTO visits VALUES (1, 'ann@corp.test'), (25, 'ann@corp.test')",
    );
    let ann = token("TOK", "ann@corp.test");
    bot.run("PREPARE everything AS SELECT * FROM visits ORDER BY id");
    bot.expect("EXECUTE everything; TABLE visits_p0", &format!("1|{ann}\n25|{ann}\n1|{ann}"));
    admin.run("UPDATE partman.part_config SET retention = '10'; SELECT partman.run_maintenance()");
    admin.run("INSERT INTO visits_p30 VALUES (31, 'ann@corp.test')");
    bot.expect("EXECUTE everything; TABLE visits_p30", &format!("25|{ann}\n31|{ann}\n31|{ann}"));
    bot.refused("TABLE visits_p0", "table_not_allowed");
    assert!(bot.fails("SELECT partman.run_maintenance()").message.contains("agents cannot call"));
}

#[test]
fn pg_repack_keeps_the_rules_a_token_index_and_rows_that_are_audited_meanwhile() {
    let Some(server) = with("pg_repack") else { return };
    let (mut admin, mut bot, mut laggard) = (server.admin(), server.agent(), server.admin());
    admin.run("CREATE EXTENSION pg_repack; GRANT pg_read_all_data TO bot; SELECT agentmask.index_tokens('staff', 'mail')");
    let lookup = format!("SELECT id, pay FROM staff WHERE mail = '{}'", token("TOK", "ann@corp.test"));
    for table in ["staff", "agentmask.audit_log"] {
        let file = format!("SELECT pg_relation_filenode('{table}')");
        let before = admin.run(&file);
        // pg_repack copies the table, and then waits for older transactions.
        laggard.run("BEGIN; SELECT 1");
        let mut repack =
            server.program("pg_repack").args(["-t", table]).stderr(Stdio::null()).spawn().unwrap();
        let mut copy = String::new();
        eventually("the copy", || {
            copy = admin.run(&format!("SELECT to_regclass('repack.table_' || '{table}'::regclass::oid)"));
            copy != "∅"
        });
        bot.refused(&format!("TABLE {copy}"), "table_not_allowed");
        bot.expect(&lookup, "1|0");
        admin.run("SELECT agentmask.flush_audit()");
        laggard.run("COMMIT");
        assert!(repack.wait().unwrap().success());
        assert_ne!(admin.run(&file), before);
    }
    assert_eq!(admin.audit("outcome", "role = 'bot'"), "denied\nmasked\ndenied\nmasked");
    admin.expect("SELECT ok FROM agentmask.verify_audit()", "t");
    assert!(bot.run(&format!("SET enable_seqscan = off; EXPLAIN {lookup}")).contains("Index Cond"));
    bot.expect(&lookup, "1|0");
}

#[test]
fn postgis_works_on_visible_columns_and_tells_nothing_of_hidden_ones() {
    let Some(server) = with("postgis") else { return };
    let (mut admin, mut bot) = (server.admin(), server.agent());
    admin.run(
        "CREATE EXTENSION postgis; GRANT pg_read_all_data TO bot;
         CREATE TABLE places AS SELECT i AS id, ST_Point(10 + i, 59, 4326) AS shop, ST_Point(12.34, 55.5, 4326) AS home
         FROM generate_series(1, 50) i;
         CREATE INDEX ON places USING gist (shop); CREATE INDEX ON places USING gist (home); ANALYZE places;
         SELECT agentmask.allow_table('places', '{id,shop}'), agentmask.allow_table('spatial_ref_sys', '{*}')",
    );
    bot.run("SET enable_seqscan = off");
    bot.expect(
        "SELECT ST_AsText(shop), home, ST_AsGeoJSON(p) ~ '55' FROM places p WHERE id = 1",
        "POINT(11 59)|∅|f",
    );
    bot.expect("SELECT round(ST_X(ST_Transform(shop, 3857))) FROM places WHERE id = 1", "1224514");
    let near = |column: &str| {
        format!("SELECT count(*) FROM places WHERE ST_DWithin({column}, ST_Point(12, 58, 4326), 3)")
    };
    bot.expect(&near("shop"), "4");
    bot.expect(&near("home"), "0");
    assert!(bot.run(&format!("EXPLAIN {}", near("shop"))).contains("Index Cond"));
    bot.expect("SELECT ST_Extent(home) FROM places", "∅");
    for function in ["ST_EstimatedExtent", "_postgis_index_extent", "_postgis_stats"] {
        bot.refused(&format!("SELECT {function}('places', 'home')"), "function");
    }
}
