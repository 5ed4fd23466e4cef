//! Views, materialized views and generated columns.

use super::{SHOP, verdicts, with};
use crate::support::token;

#[test]
fn a_view_shows_what_its_tables_let_through() {
    let (server, mut admin) = with(&format!(
        "{SHOP} CREATE VIEW directory AS SELECT id, name FROM customers;
         SELECT agentmask.import_policy(agentmask.suggest_policy()::text)"
    ));
    assert_eq!(verdicts(&mut admin, "public.directory"), "id=visible name=visible");
    server.agent().expect("SELECT name FROM directory WHERE id = 1", &token("NAM", "Zelda Quill"));

    admin.run("SELECT agentmask.trust('directory')");
    assert_eq!(verdicts(&mut admin, "public.directory"), "id=visible name=name");
}

#[test]
fn stored_copies_follow_their_sources() {
    let (_server, mut admin) = with(
        "CREATE SCHEMA hr;
         CREATE TABLE hr.employees (id int PRIMARY KEY, email text, salary int, plan text,
                                    total int GENERATED ALWAYS AS (salary * 12) STORED);
         CREATE VIEW hr.renamed AS SELECT id, email AS status, salary AS price FROM hr.employees;
         CREATE MATERIALIZED VIEW products AS SELECT * FROM (SELECT price, status, id FROM hr.renamed) r;
         CREATE MATERIALIZED VIEW plans AS SELECT plan, max(salary) AS cost, count(*) FROM hr.employees GROUP BY 1;
         CREATE MATERIALIZED VIEW tiers AS SELECT plan, max(id) AS total FROM hr.employees GROUP BY 1;
         CREATE MATERIALIZED VIEW fees AS SELECT salary AS \"cost}\", (SELECT id FROM hr.employees) FROM hr.employees;
         CREATE MATERIALIZED VIEW items AS SELECT e::text AS type FROM hr.employees e",
    );
    for (table, expected) in [
        ("hr.employees", "id=visible email=email salary=income plan=visible total=personal"),
        ("public.products", "price=income status=email id=visible"),
        ("public.plans", "plan=visible cost=personal count=visible"),
        ("public.tiers", "plan=visible total=visible"),
        ("public.fees", "cost}=income id=personal"),
        ("public.items", "type=personal"),
    ] {
        assert_eq!(verdicts(&mut admin, table), expected);
    }
}
