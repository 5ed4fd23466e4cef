//! Setting `misleading` and option `searchable`.

mod functions;
mod operands;
mod reporting;
mod searchable;
mod uses;

use crate::support::{Server, Session};

/// `id`, `dept` and the columns of `cities` are visible.
const PEOPLE: &str = r#"
    CREATE TABLE people (id int PRIMARY KEY, dept int, city text, mail text, pay int, left_on date, note text,
                         age int, born date, seen timestamptz, doc jsonb, card text, cc text[], badge uuid);
    INSERT INTO people VALUES
        (1, 1, 'Oslo', 'ann@corp.test', 9100, NULL, 'x', 34, '1990-03-09', '2024-06-15 12:00+00',
         '{"plan": "pro", "phone": "555", "ssn": "1", "pets": [{"kind": "cat", "name": "Mio"}]}', '4111111111111111',
         '{Oslo,Rome}', '00000000-0000-4000-8000-000000000001'),
        (2, 1, 'Oslo', 'bob@corp.test', 5200, '2020-01-01', NULL, 41, '1983-11-30', '2024-01-01 01:00+00',
         '{"plan": "free", "phone": "555"}', NULL, '{}', NULL),
        (3, 2, 'Rome', 'cy@uni.edu', 7300, NULL, 'y', 38, '1986-01-01', NULL, NULL, NULL, NULL, NULL);
    CREATE TABLE visits (id int PRIMARY KEY, city text, other text, guest int, ref text);
    INSERT INTO visits VALUES (1, 'Oslo', 'Oslo', 7, '7'), (2, 'Paris', 'Rome', 8, 'x');
    CREATE TABLE cities AS SELECT 'Oslo' AS name;
    SELECT agentmask.allow_table('people', '{id,dept}'), agentmask.allow_table('visits', '{id}'),
           agentmask.allow_table('cities', '{*}');
    SELECT agentmask.mask_column(tbl::regclass, col::name, mask, options::jsonb) FROM (VALUES
        ('people', 'mail', 'email', '{}'), ('people', 'left_on', 'redact', '{"keep_null": true}'),
        ('people', 'note', 'null', '{}'), ('people', 'age', 'bucket', '{"width": 10}'),
        ('people', 'born', 'bucket', '{"unit": "year"}'), ('people', 'seen', 'bucket', '{"unit": "month"}'),
        ('people', 'doc', 'json', '{"keep": ["plan", "pets.kind"], "token": ["phone"]}'),
        ('people', 'card', 'partial', '{"last": 4}'), ('people', 'cc', 'token', '{}'),
        ('visits', 'other', 'token', '{"prefix": "OTH"}'), ('visits', 'guest', 'token', '{}'),
        ('visits', 'ref', 'token', '{"as": "integer"}')) rules(tbl, col, mask, options);"#;

fn with_people(setting: &str) -> Server {
    let server = Server::start_with("timezone = 'UTC'");
    server.admin().run(PEOPLE);
    set(&server, setting);
    server
}

fn set(server: &Server, setting: &str) {
    server.admin().run(&format!(r#"SELECT agentmask.configure('{{"misleading": "{setting}"}}')"#));
}

/// Asserts a refusal whose main message names the column.
#[track_caller]
fn misleads(agent: &mut Session, sql: &str, column: &str) {
    let message = agent.refused(sql, "misleading").message;
    assert!(message.contains(&format!("public.{column} gives")), "{sql}\n{message}");
}
