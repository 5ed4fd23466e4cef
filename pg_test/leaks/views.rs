//! A hidden column has one token, through any depth of allowed views.

use super::{ann, both_ways};
use crate::support::token;

const VIEWS: &str = r#"
    CREATE TABLE orders (id int PRIMARY KEY, mail varchar(40), note text); INSERT INTO orders VALUES (7, 'ann@corp.test', 'open');
    SELECT agentmask.allow_table('orders', '{note}');
    CREATE VIEW plain AS SELECT mail FROM staff;
    CREATE VIEW nested AS WITH w AS (SELECT mail FROM plain GROUP BY 1) SELECT mail FROM w FULL JOIN orders USING (mail);
    CREATE VIEW united AS SELECT mail FROM nested UNION SELECT mail::text FROM orders UNION SELECT NULL;
    CREATE VIEW chosen AS SELECT CASE WHEN id = 1 THEN (SELECT mail FROM united WHERE mail = s.mail) END AS mail FROM staff s;
    CREATE VIEW keyed AS SELECT id::bigint, mail, note, upper(mail) AS computed FROM orders;
    SELECT agentmask.allow_table(v) FROM unnest('{plain,nested,united,chosen,keyed}'::regclass[]) v;
    SELECT agentmask.mask_column('nested', 'mail', 'token', '{"prefix": "KEY"}')"#;

#[test]
fn a_view_does_not_mask_again_what_it_only_passes_on() {
    both_ways(VIEWS, |_, admin, bot| {
        for view in ["plain", "nested", "united", "chosen", "keyed"] {
            bot.expect(
                &format!("SELECT mail FROM {view} JOIN staff USING (mail) WHERE staff.id = 1"),
                &ann(),
            );
            let sql = format!(
                "SELECT t, agentmask.reveal('{view}', 'mail', t) FROM agentmask.token_for('{view}', 'mail', 'ann@corp.test') t"
            );
            admin.expect(&sql, &format!("{}|ann@corp.test", ann()));
        }
        bot.expect("SELECT count(*) FROM keyed JOIN orders USING (id)", "1");
        bot.expect("SELECT mask FROM agentmask.describe('keyed')", "token\ntoken\ntoken\ntoken");
    });
}

#[test]
fn a_views_mask_still_covers_what_is_visible_computed_or_trusted() {
    both_ways(VIEWS, |_, admin, bot| {
        let computed = token("TOK", &ann().to_uppercase());
        bot.expect("SELECT note, computed FROM keyed", &format!("{}|{computed}", token("TOK", "open")));
        admin.run("CREATE OR REPLACE VIEW plain AS SELECT mail FROM staff WHERE id = 1 UNION ALL SELECT note FROM orders");
        assert!(!bot.run("TABLE plain").contains("open"));
        admin.run("SELECT agentmask.mask_column('keyed', 'mail', 'redact'), agentmask.trust('chosen')");
        bot.expect("SELECT mail FROM keyed", "[REDACTED]");
        bot.expect("SELECT mail FROM chosen WHERE mail IS NOT NULL", &ann());
    });
}

#[test]
fn a_value_that_a_view_picks_among_rows_keeps_its_token() {
    let setup = "
        CREATE VIEW picked AS SELECT min(mail) AS a, max(mail)::varchar(40) AS b, first_value(max(mail)) OVER () AS c,
            lag(min(mail), 0) OVER () AS d, lag(min(mail), 1, 'nobody') OVER () AS other FROM staff WHERE id = 1;
        SELECT agentmask.allow_table('picked')";
    both_ways(setup, |_, _, bot| {
        bot.expect("SELECT a, b, c, d FROM picked", &[(); 4].map(|()| ann()).join("|"));
        bot.expect("SELECT other FROM picked", &token("TOK", "nobody"));
    });
}
