//! Trusted views and functions.

use super::{ann, both_ways};

#[test]
fn a_trusted_view_runs_on_real_values_under_its_own_rules() {
    let setup = "
        CREATE FUNCTION bonus() RETURNS int STABLE SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT id FROM secrets); END';
        CREATE VIEW totals AS SELECT dept, sum(pay) + bonus() AS total, min(mail) AS first FROM staff GROUP BY dept;
        CREATE VIEW public_ AS SELECT id, mail FROM staff WHERE (pay + 0)::text::int < 6000;
        SELECT agentmask.trust('totals'), agentmask.allow_table('totals', '{dept,total}'),
               agentmask.trust('public.public_'), agentmask.allow_table('public_', '{*}')";
    both_ways(setup, |_, admin, bot| {
        bot.expect("SELECT * FROM totals WHERE dept = 1", &format!("1|14301|{}", ann()));
        bot.expect("SELECT count(*) FROM totals WHERE first = 'ann@corp.test'", "0");
        bot.expect("SELECT pay FROM totals JOIN staff USING (dept) WHERE id = 1", "0");
        assert!(bot.fails("SELECT FROM public_ WHERE mail::int = 0").message.contains("bob@corp.test"));
        bot.refused("SELECT bonus()", "table_not_allowed");
        admin.run("SELECT agentmask.distrust('public_')");
        bot.expect("SELECT mail FROM public_ WHERE id = 1", &ann());
    });
}

#[test]
fn a_trusted_function_runs_on_real_values_and_lends_them_to_nobody() {
    let setup = "
        CREATE FUNCTION helper() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT max(pay) FROM staff); END';
        CREATE FUNCTION top(fail bool DEFAULT false) RETURNS int LANGUAGE plpgsql AS $$BEGIN IF fail THEN RAISE 'no'; END IF; RETURN helper(); END$$;
        CREATE FUNCTION totals() RETURNS TABLE (total bigint) STABLE SECURITY DEFINER LANGUAGE sql AS 'SELECT sum(pay) FROM staff';
        CREATE FUNCTION recovers() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN top(true); EXCEPTION WHEN others THEN RETURN helper(); END';
        CREATE FUNCTION writes() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'DELETE FROM staff';
        CREATE FUNCTION cursor_() RETURNS void LANGUAGE plpgsql AS $$DECLARE c refcursor := 'c'; BEGIN OPEN c FOR TABLE staff; END$$;
        SELECT agentmask.trust(f) FROM unnest('{top(bool),totals,writes(),cursor_}'::text[]) f";
    both_ways(setup, |_, admin, bot| {
        bot.expect(
            "SELECT helper(), top(), helper(), top(), recovers(), pay FROM staff WHERE id < 3",
            "0|9100|0|9100|0|0\n0|9100|0|9100|0|0",
        );
        bot.expect("SELECT * FROM totals()", "21600");
        bot.fails("SELECT top(true)");
        bot.expect("SELECT helper()", "0");
        bot.refused("SELECT writes()", "read_only");
        bot.refused("SELECT cursor_(); FETCH c", "stale_plan");
        assert_eq!(
            admin.audit("outcome, columns", "statement = 'SELECT * FROM totals()'"),
            "allowed|{public.staff.pay}"
        );

        admin.run("SELECT agentmask.distrust('top'); DROP FUNCTION totals");
        admin.run("CREATE FUNCTION totals() RETURNS bigint SECURITY DEFINER LANGUAGE sql AS 'SELECT sum(pay) FROM staff'");
        bot.expect("SELECT top(), totals()", "0|0");
    });
}

#[test]
fn trusted_code_has_its_authors_rights_and_no_more() {
    let setup = "
        CREATE ROLE adm LOGIN; GRANT CREATE ON SCHEMA public TO adm; SELECT agentmask.add_admin('adm');
        CREATE FUNCTION rows_() RETURNS SETOF staff STABLE LANGUAGE sql AS 'TABLE staff';
        CREATE FUNCTION earns(int, int) RETURNS bool STABLE LANGUAGE sql AS 'SELECT pay > $2 FROM staff WHERE id = $1';
        CREATE OPERATOR >>> (LEFTARG = int, RIGHTARG = int, FUNCTION = earns);
        CREATE VIEW sound AS SELECT sum(pay) AS total, 1 >>> 9000 AS rich FROM rows_();
        SELECT agentmask.trust('sound'), agentmask.allow_table('sound', '{*}');
        SET ROLE adm;
        CREATE VIEW file AS SELECT pg_read_file('PG_VERSION'); CREATE VIEW borrowed WITH (security_invoker) AS TABLE secrets;
        CREATE TABLE own AS SELECT 'x' AS x;
        CREATE FUNCTION who(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN current_user; END';
        SELECT agentmask.trust(v), agentmask.allow_table(v::regclass, '{*}') FROM unnest('{file,borrowed}'::text[]) v;
        SELECT agentmask.allow_table('own'), agentmask.mask_column('own', 'x', 'function', '{\"function\": \"who\"}');
        RESET ROLE;
        CREATE FUNCTION report() RETURNS text SECURITY DEFINER LANGUAGE sql AS 'TABLE own'";
    both_ways(setup, |_, _, bot| {
        bot.expect("TABLE sound", "21600|t");
        for view in ["file", "borrowed"] {
            assert!(bot.fails(&format!("TABLE {view}")).message.starts_with("permission denied"), "{view}");
        }
        bot.expect("SELECT report()", "adm");
    });
}

#[test]
fn the_agents_settings_do_not_make_trusted_code_talk() {
    let setup = "
        CREATE FUNCTION quiet() RETURNS int LANGUAGE plpgsql AS $$
        DECLARE m text := (SELECT mail FROM staff WHERE id = 1);
        BEGIN PERFORM FROM secrets WHERE body = m; RAISE DEBUG '%', m; RETURN m::int; EXCEPTION WHEN others THEN RETURN 0; END $$;
        CREATE FUNCTION strict_() RETURNS int LANGUAGE plpgsql AS $$
        DECLARE m text := (SELECT mail FROM staff WHERE id = 1); n int;
        BEGIN SELECT id INTO STRICT n FROM secrets WHERE body = m; RETURN n; END $$;
        SELECT agentmask.trust('quiet'), agentmask.trust('strict_')";
    both_ways(setup, |server, _, _| {
        let mut config = server.config("bot", "postgres");
        config.options("-c exit_on_error=on -c plpgsql.print_strict_params=on");
        let mut bot = crate::support::Session::open(config).unwrap();
        for settings in ["", "RESET ALL", "SET exit_on_error = on; SET plpgsql.print_strict_params = on"] {
            bot.run(&format!("{settings}; SET client_min_messages = debug1; SET debug_print_plan = on; SET debug_pretty_print = off"));
            bot.expect("SELECT quiet()", "0");
            let heard = format!("{:?} {:?}", bot.fails("SELECT strict_()"), bot.notices());
            assert!(!heard.contains("ann@") && !heard.contains("97 110 110 64"), "{heard}");
        }
    });
}

#[test]
fn the_agents_search_path_does_not_steer_code_that_sees_real_values() {
    let setup = "
        CREATE SCHEMA app; CREATE SCHEMA mine; GRANT USAGE ON SCHEMA app, mine TO bot; CREATE SCHEMA bot AUTHORIZATION bot;
        ALTER DATABASE postgres SET search_path = \"$user\", app, public; SET check_function_bodies = off;
        CREATE TABLE app.members AS SELECT 1 AS id;
        CREATE VIEW mine.members AS SELECT body::int AS id FROM secrets; CREATE VIEW bot.members AS TABLE mine.members;
        CREATE FUNCTION member() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT id FROM members); END';
        CREATE FUNCTION trusted() RETURNS int LANGUAGE sql AS 'SELECT id FROM members';
        CREATE FUNCTION tuned() RETURNS int SET work_mem = '5MB' LANGUAGE sql AS 'SELECT id FROM members';
        CREATE FUNCTION pinned() RETURNS text SET search_path = mine LANGUAGE sql AS $$SELECT current_setting('search_path')$$;
        CREATE FUNCTION fails() RETURNS int LANGUAGE plpgsql AS $$BEGIN RAISE 'no'; END$$;
        CREATE FUNCTION recovers() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN public.fails(); EXCEPTION WHEN others THEN RETURN 0; END';
        CREATE VIEW v AS SELECT member();
        ALTER TABLE staff ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON staff USING (id = member());
        SELECT agentmask.trust(o) FROM unnest('{trusted,tuned,pinned,fails,v}'::text[]) o;
        SELECT agentmask.allow_table('v', '{*}')";
    both_ways(setup, |_, _, bot| {
        bot.run("SET search_path = mine, public");
        bot.expect("SELECT id, trusted(), tuned(), pinned(), member FROM staff, v", "1|1|1|mine|1");
        bot.expect(
            "SELECT trusted(), tuned(), recovers(), current_setting('search_path'); SHOW search_path",
            "1|1|0|mine, public\nmine, public",
        );
    });
}

#[test]
fn a_plan_made_on_one_side_of_trust_is_not_used_on_the_other() {
    for result in ["first_mail()", "(SELECT mail FROM staff WHERE id = 1)"] {
        let setup = format!(
            "CREATE FUNCTION first_mail() RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT mail FROM staff WHERE id = 1';
             SET check_function_bodies = off;
             CREATE FUNCTION helper(nest int) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
                 IF nest > 0 THEN BEGIN PERFORM measure(nest = 2); EXCEPTION WHEN division_by_zero THEN END; END IF;
                 RETURN {result}; END $$;
             CREATE FUNCTION measure(fail bool) RETURNS int LANGUAGE sql AS 'SELECT length(helper(0)) / (NOT fail)::int';
             SELECT agentmask.trust('measure')"
        );
        both_ways(&setup, |_, _, bot| {
            bot.expect(
                "SELECT helper(1), helper(2), measure(false), helper(0)",
                &format!("{0}|{0}|13|{0}", ann()),
            );
        });
    }
}

#[test]
fn a_call_in_a_trusted_view_keeps_its_results_shape_and_its_errors() {
    let setup = "
        CREATE FUNCTION pairs() RETURNS TABLE (a int, b int) LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT 1, 2; END';
        CREATE FUNCTION sql_pairs() RETURNS TABLE (c int, d int) LANGUAGE sql AS 'SELECT 3, 4';
        CREATE FUNCTION fails() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RAISE 'no' USING ERRCODE = 'AB123'; END $$;
        CREATE VIEW v AS SELECT (pairs()).*, (sql_pairs()).*; CREATE VIEW failing AS SELECT fails();
        SELECT agentmask.trust(v), agentmask.allow_table(v::regclass, '{*}') FROM unnest('{v,failing}'::text[]) v";
    both_ways(setup, |_, admin, bot| {
        bot.expect("TABLE v", "1|2|3|4");
        assert_eq!(bot.fails("TABLE failing"), admin.fails("TABLE failing"));
        bot.expect("SELECT pay FROM staff WHERE id = 1", "0");
    });
}
