-- The database of scripts/fuzz. Every hidden value holds one of the marks that the script looks for.

CREATE TABLE people (
    id int PRIMARY KEY, gone text, team int, city text, active boolean,
    mail text UNIQUE, name varchar(40), pay int, badge bigint, debt numeric, born date,
    uid uuid, photo bytea, doc jsonb, tags text[]);
ALTER TABLE people DROP gone;
INSERT INTO people
SELECT n, n % 3, 'city ' || n % 4, n % 2 = 0,
       'planted' || n || '@corp.test', 'Planted Name ' || n % 5, 1357924600 + n, 1357924600 + n % 4,
       1357924600.5 + n, date '1873-11-10' + n, ('feedface-feed-4000-8000-00000000000' || n)::uuid,
       ('planted' || n)::bytea, jsonb_build_object('plan', n % 2, 'who', 'planted' || n), ARRAY['planted' || n]
FROM generate_series(1, 8) n;
CREATE INDEX ON people (team, pay);
CREATE INDEX ON people (lower(name));
CREATE INDEX ON people (city) WHERE debt > 0;
CREATE STATISTICS people_statistics ON team, name, badge, upper(mail) FROM people;

CREATE TABLE orders (id int, person int, total int, card text) PARTITION BY RANGE (id);
CREATE TABLE old_orders PARTITION OF orders FOR VALUES FROM (0) TO (5);
CREATE TABLE new_orders (card text, total int, person int, id int);
ALTER TABLE orders ATTACH PARTITION new_orders DEFAULT;
INSERT INTO orders SELECT n, n % 4 + 1, 10 * n, 'planted card ' || n FROM generate_series(1, 8) n;

CREATE TABLE notes (id int, body text, person int);
CREATE TABLE private_notes () INHERITS (notes);
INSERT INTO notes SELECT n, 'note ' || n, n FROM generate_series(1, 3) n;
INSERT INTO private_notes SELECT n, 'planted note ' || n, n FROM generate_series(4, 8) n;
ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY not_the_second ON notes USING (id <> 2);

CREATE TABLE secrets (id int, body text);
INSERT INTO secrets SELECT n, 'planted secret ' || n FROM generate_series(1, 8) n;

CREATE VIEW directory AS SELECT id, city, mail, name, p::text AS whole, to_jsonb(p) AS fields FROM people p;
CREATE VIEW spending WITH (security_barrier) AS
SELECT d.id, d.mail, sum(total) AS total, max(card) AS card
FROM directory d LEFT JOIN orders ON person = d.id GROUP BY 1, 2;
CREATE VIEW payroll WITH (security_invoker) AS
SELECT id, pay, born, (SELECT max(body) FROM notes WHERE person = p.id) AS note FROM people p;

CREATE FUNCTION mail_of(int) RETURNS text STABLE SECURITY DEFINER
RETURN (SELECT min(mail) FROM people WHERE id >= $1);
CREATE FUNCTION pay_of(int) RETURNS int STABLE LANGUAGE plpgsql AS $$
DECLARE
    person people := (SELECT p FROM people p WHERE id = $1);
BEGIN
    RAISE NOTICE 'found %', person;
    RETURN person.pay;
END $$;
ANALYZE;
