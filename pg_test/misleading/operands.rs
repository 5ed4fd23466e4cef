//! The constants and parameters that are computed before a query starts.

use super::{misleads, set, with_people};
use crate::support::token;

#[test]
fn an_operand_that_the_query_never_reaches_may_be_invalid() {
    let server = with_people("warn");
    server.admin().run(
        "CREATE FUNCTION everyone() RETURNS SETOF people STABLE LANGUAGE sql AS 'SELECT * FROM people';
         CREATE FUNCTION born_since(day text) RETURNS bigint STABLE LANGUAGE plpgsql AS
         $$BEGIN RETURN (SELECT count(*) FROM people WHERE day = '' OR born >= day::date); END$$",
    );
    let mut agent = server.agent();
    let since = agent.client.prepare("SELECT id FROM people WHERE $1 = '' OR born >= $1::date").unwrap();
    agent.run("PREPARE badge(text) AS SELECT count(*) FROM everyone() WHERE $1 = '' OR badge = $1::uuid");
    for setting in ["warn", "refuse"] {
        set(&server, setting);
        assert_eq!(agent.client.query(&since, &[&""]).unwrap().len(), 3);
        assert!(agent.client.query(&since, &[&"never"]).is_err());
        agent.expect("EXECUTE badge('')", "3");
        agent.expect("SELECT born_since(''), born_since('1986-01-01')", "3|2");
        agent.expect(
            "SELECT CASE WHEN false THEN doc ->> (1 / 0)::text ELSE 'x' END FROM people LIMIT 1",
            "x",
        );
    }
    misleads(&mut agent, "SELECT born_since('1986-06-01')", "people.born");
}

#[test]
fn computed_operands_are_judged_by_their_value() {
    let server = with_people("refuse");
    let mut agent = server.agent();
    for (condition, count) in [
        ("born < make_date(extract(year FROM now())::int - 18, 1, 1)", "3"),
        ("born < date_trunc('year', now()) - make_interval(years => 18)", "3"),
        ("mail LIKE concat('%@', 'corp.test')", "2"),
        ("age >= nullif(40, 0) AND age < coalesce(50, 55)", "1"),
    ] {
        agent.expect(&format!("SELECT count(*) FROM people WHERE {condition}"), count);
    }
    for (condition, column) in [
        ("born < date_trunc('year', now()) - make_interval(months => 18)", "born"),
        ("mail LIKE concat('ann', '%')", "mail"),
        ("mail LIKE dept::text", "mail"),
        ("age >= nullif(35, 0)", "age"),
        ("jsonb_extract_path_text(doc, VARIADIC path_elems => '{ssn}') = '1'", "doc"),
    ] {
        misleads(&mut agent, &format!("SELECT 1 FROM people WHERE {condition}"), &format!("people.{column}"));
    }
    agent.run("PREPARE path(text[]) AS SELECT doc #>> $1 FROM people WHERE id = 1");
    agent.expect("EXECUTE path('{pets,0,kind}')", "cat");
    misleads(&mut agent, "EXECUTE path('{pets,0,name}')", "people.doc");
}

#[test]
fn repeated_and_nested_operands_are_bounded() {
    let server = with_people("warn");
    let mut agent = server.agent();
    let repeated = format!(
        "WITH v AS MATERIALIZED (SELECT '{}' AS x) SELECT count(*) FROM people, v WHERE city = '{}'{}",
        "x".repeat(100_000),
        token("TOK", "Oslo"),
        " OR city = x".repeat(100)
    );
    agent.expect(&repeated, "2");
    assert!(agent.notices().iter().any(|notice| notice.contains("too complex")));
    let nested = (0..60).fold("'%'".to_string(), |inner, _| format!("(mail LIKE {inner})::text"));
    agent.expect(&format!("SELECT {nested} FROM people LIMIT 1"), "false");
}
