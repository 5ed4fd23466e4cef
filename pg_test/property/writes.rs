//! Generated runs of writes. Each write that is not refused gives the same result, and leaves the same masked view, as
//! on the twin. Two worlds that differ in what is hidden answer alike. And undo brings every table back.

use super::dice::Dice;
use super::{DATABASE, SETTINGS, create_database, seeds};
use crate::support::{Failure, KEY, Server, Session, hex};
use crate::writes::contents;
use std::ops::Range;

const WRITES_PER_CASE: usize = 25;
const MASKED_VIEW: &str = "SELECT o::text FROM owners o UNION ALL SELECT i::text FROM items i ORDER BY 1";

/// What differs from one case to the next.
struct Shape {
    is_partitioned: bool,
    has_trigger: bool,
    is_filtered: bool,
    on_delete: &'static str,
}

impl Shape {
    /// The twin stores placeholders, so those of a new row are its defaults.
    fn tables(&self, is_twin: bool) -> String {
        let (secret, on_delete) = (if is_twin { "DEFAULT 'hidden'" } else { "" }, self.on_delete);
        let partitions =
            "PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF items FOR VALUES FROM (MINVALUE) TO (6);
                          CREATE TABLE high PARTITION OF items DEFAULT";
        format!(
            "CREATE TABLE owners (id int PRIMARY KEY, n int CHECK (n < 12), mail text, secret text {secret}, pay int);
             CREATE TABLE items (id int PRIMARY KEY, n int, mail text, secret text {secret}, pay int,
                                 owner int REFERENCES owners ON DELETE {on_delete} ON UPDATE CASCADE) {};",
            if self.is_partitioned { partitions } else { "" }
        )
    }

    /// Rows with an id from 100 are the filtered ones.
    fn world(&self, world: usize) -> String {
        let values =
            format!("i % 5, nullif('m' || i % 4, 'm0'), 'world {world} ' || i, i * 100 + {world} * 37");
        let mut script = format!(
            "DROP TABLE IF EXISTS owners, items, history CASCADE; {}
             INSERT INTO owners SELECT i, {values} FROM generate_series(1, 8) i;
             INSERT INTO items SELECT i, {values}, i % 8 + 1 FROM generate_series(1, 10) i;
             SELECT agentmask.allow_table('owners', '{{id,n}}'), agentmask.allow_table('items', '{{id,n,owner}}');
             SELECT agentmask.mask_column(t, 'mail', 'token'), agentmask.mask_column(t, 'secret', 'redact', '{{\"value\": \"hidden\"}}'),
                    agentmask.mask_column(t, 'pay', 'bucket', '{{\"width\": 100}}') FROM unnest('{{owners,items}}'::regclass[]) t;
             SELECT agentmask.allow_writes('owners', '{{insert,update,delete}}', '{{id,n}}'),
                    agentmask.allow_writes('items', '{{insert,update,delete}}', '{{id,n,owner}}');",
            self.tables(false)
        );
        if self.is_filtered {
            script += &format!(
                "INSERT INTO items SELECT 100 + i, {values} FROM generate_series(1, 2 + {world}) i;
                 SELECT agentmask.filter_rows('items', 'id < 100');"
            );
        }
        if self.has_trigger {
            script += "CREATE TABLE history (old text);
                CREATE OR REPLACE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                    RAISE NOTICE '%', OLD; INSERT INTO history VALUES (OLD.secret); RETURN NULL; END $$;
                CREATE TRIGGER keep AFTER UPDATE OR DELETE ON items FOR EACH ROW EXECUTE FUNCTION keep();";
        }
        script
    }
}

/// A condition on the table with this alias. A few are misleading.
fn condition(dice: &Dice, t: &str) -> String {
    let n = dice.within(1..=10);
    match dice.below(16) {
        0..=3 => format!("{t}.id = {n}"),
        4 | 5 => format!("{t}.n = {}", n % 5),
        6 | 7 => format!("{t}.pay >= {n}00 AND {t}.pay < {}00", n + 2),
        8 => format!("{t}.mail IS NULL"),
        9 | 10 => format!("{t}.mail = (SELECT mail FROM owners WHERE id = {n})"),
        11 => format!("EXISTS (SELECT FROM items x WHERE x.mail = {t}.mail AND x.id = {n})"),
        12 => format!("{t}.id IN (SELECT count(*) FROM items GROUP BY mail)"),
        13 => format!("{t}.secret LIKE 'world 0%'"),
        _ => format!("({}) AND ({})", condition(dice, t), condition(dice, t)),
    }
}

fn value(dice: &Dice) -> String {
    match dice.below(8) {
        0..=2 => dice.below(14).to_string(),
        3 | 4 => "t.n + 1".into(),
        5 => "(SELECT count(*) FROM items x WHERE x.mail = t.mail)".into(),
        6 => format!("CASE WHEN {} THEN 1 END", condition(dice, "t")),
        _ => dice.pick(["t.pay / 100", "length(t.secret)", "NULL"]).into(),
    }
}

fn write(dice: &Dice) -> String {
    let (table, other) = dice.pick([("owners", "items"), ("items", "owners")]);
    let (id, picked, value) = (dice.within(1..=14), condition(dice, "t"), value(dice));
    let returned = dice.pick(["t.id", "t.*", "t", "t.mail, t.pay", "to_jsonb(t)", "(SELECT t.secret)"]);
    let plain = match dice.below(10) {
        0 | 1 => format!("UPDATE {table} t SET n = {value} WHERE {picked}"),
        2 => format!("UPDATE {table} t SET id = {id} WHERE t.id = {}", dice.within(1..=10)),
        3 => format!("UPDATE {table} t SET n = o.n FROM {other} o WHERE o.mail = t.mail AND o.id = {id}"),
        4 => format!("DELETE FROM {table} t WHERE {picked}"),
        5 => format!(
            "INSERT INTO {table} AS t (id, n) SELECT t.id + {id} * 3, t.n FROM {other} t WHERE t.id < 50 AND {picked}"
        ),
        6 | 7 => format!(
            "INSERT INTO {table} AS t (id) VALUES ({id}) ON CONFLICT (id) DO UPDATE SET n = {value} WHERE {picked}"
        ),
        8 => {
            return format!(
                "MERGE INTO {table} t USING (SELECT * FROM {other} o WHERE {}) o ON o.id = t.id
                 WHEN MATCHED AND o.mail = t.mail THEN UPDATE SET n = {value} WHEN MATCHED AND {picked} THEN DELETE
                 WHEN NOT MATCHED THEN INSERT (id) VALUES (o.id)",
                condition(dice, "o")
            );
        }
        _ => {
            return format!(
                "WITH w AS (UPDATE {table} t SET n = {value} WHERE {picked} RETURNING t.*) SELECT w.mail, count(o.id) FROM w
                 LEFT JOIN {other} o USING (mail) GROUP BY 1"
            );
        }
    };
    format!("{plain} RETURNING {returned}")
}

/// Its rows in order, or its error.
fn outcome(session: &mut Session, sql: &str) -> Result<Vec<String>, Failure> {
    let mut rows: Vec<String> = session.attempt(sql)?.lines().map(String::from).collect();
    rows.sort();
    Ok(rows)
}

/// Returns how many writes changed something, or what went wrong.
fn check(settings: &str, seeds: Range<u64>) -> Result<usize, String> {
    let server = Server::start_with(&format!("{SETTINGS}\n{settings}"));
    create_database(&server, "UTF8", "postgres");
    let mut admins = [server.admin(), server.login_to("postgres", DATABASE)];
    admins[1].run(&format!(
        "CREATE EXTENSION agentmask; SELECT agentmask.set_key('\\x{}'), agentmask.add_agent('bot')",
        hex(KEY)
    ));
    admins[0].run("GRANT pg_read_all_data TO bot");
    let (mut bots, mut twin) = ([server.agent(), server.login_to("bot", DATABASE)], server.admin());
    let mut changes = 0;

    for seed in seeds {
        let dice = Dice::new(seed);
        let shape = Shape {
            is_partitioned: seed & 1 != 0,
            has_trigger: seed & 2 != 0,
            is_filtered: seed & 4 != 0,
            on_delete: dice.pick(["CASCADE", "CASCADE", "SET NULL", "RESTRICT"]),
        };
        for (world, admin) in admins.iter_mut().enumerate() {
            admin.run(&shape.world(world));
        }
        twin.run(&format!(
            "DROP SCHEMA IF EXISTS twin CASCADE; CREATE SCHEMA twin; SET search_path = twin; {}",
            shape.tables(true)
        ));
        for table in ["owners", "items"] {
            for row in bots[0].run(&format!("SELECT t FROM {table} t")).lines() {
                twin.run(&format!("INSERT INTO {table} SELECT ('{row}'::{table}).*"));
            }
        }
        bots[0].notices();
        let start = admins.each_mut().map(contents);
        let first_change = admins
            .each_mut()
            .map(|admin| admin.run("SELECT coalesce(max(change_id), 0) FROM agentmask.changes"));

        for _ in 0..WRITES_PER_CASE {
            let (sql, before) = (write(&dice), twin.run(MASKED_VIEW));
            let broken = |property: &str| {
                Err(format!("{property}, with PROPERTY_SEED={seed} PROPERTY_CASES=1, at:\n{sql}"))
            };
            let [first, second] = bots
                .each_mut()
                .map(|bot| (outcome(bot, &sql), bot.notices(), bot.run(MASKED_VIEW), bot.notices()));
            if first != second {
                return broken(&format!("The worlds differ:\n{first:#?}\n{second:#?}"));
            }
            let (result, view) = (first.0.map_err(|failure| (failure.code, failure.detail)), first.2);
            if !matches!(&result, Err((_, rule)) if rule == "rule: misleading") {
                let expected = outcome(&mut twin, &sql).map_err(|failure| failure.code);
                if result.clone().map_err(|(code, _)| code) != expected {
                    return broken(&format!("The twin gives {expected:?}, and the agent {result:?}"));
                }
            }
            if view != twin.run(MASKED_VIEW) {
                return broken("The twin is left with other rows");
            }
            changes += usize::from(view != before);
        }

        for ((admin, start), first_change) in admins.iter_mut().zip(start).zip(first_change) {
            let undone = admin.attempt(&format!(
                "SELECT agentmask.undo(change_id) FROM (SELECT DISTINCT change_id FROM agentmask.changes WHERE change_id > {first_change} ORDER BY 1 DESC) c"
            ));
            if undone.is_err() || contents(admin) != start {
                return Err(format!(
                    "Undo does not bring the tables back, with PROPERTY_SEED={seed} PROPERTY_CASES=1: {undone:?}"
                ));
            }
        }
    }
    Ok(changes)
}

#[test]
fn writes_match_the_twin_in_both_worlds_and_are_undone() {
    let seeds = seeds(8);
    let writes = seeds.clone().count() * WRITES_PER_CASE;
    let changes = check("", seeds).unwrap_or_else(|story| panic!("{story}"));
    eprintln!("writes: {writes} writes, {changes} changed rows");
    assert!(changes * 4 > writes, "{changes} of {writes}");
}

#[test]
fn each_property_can_fail() {
    for (piece, found) in
        [("write_target", "The "), ("write_errors", "The worlds differ"), ("cascades", "Undo")]
    {
        let story = check(&format!("agentmask_test.without = '{piece}'"), 1..7).expect_err(piece);
        assert!(story.starts_with(found), "{piece}: {story}");
    }
}
