-- The database that every client reads. Each check logs in as a role of its own that is a
-- member of `agents`, so the audit tells them apart.
CREATE EXTENSION agentmask;
SELECT agentmask.set_key('0123456789abcdef0123456789abcdef');

-- Drivers look an enum up in the catalogs in the middle of a query.
CREATE TYPE plan AS ENUM ('free', 'pro');
CREATE TABLE customers (id serial PRIMARY KEY, plan plan NOT NULL, email text UNIQUE, born date, credit bigint);
CREATE TABLE orders (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, customer_id int REFERENCES customers);
CREATE TABLE cards (number text);

-- Seven rows: JDBC, psycopg and the server each change how they run a statement after five uses.
INSERT INTO customers (plan, email, born, credit)
SELECT (enum_range(NULL::plan))[n % 2 + 1], format('customer%s@example.com', n), make_date(1980 + n, n, 15), n * 100
FROM generate_series(1, 7) n;
INSERT INTO cards VALUES ('4111111111111111');

CREATE ROLE agents;
SELECT agentmask.add_agent('agents');
SELECT agentmask.allow_table('customers', '{id,plan}');
SELECT agentmask.mask_column('customers', 'email', 'token', '{"prefix": "EMA"}');
SELECT agentmask.mask_column('customers', 'born', 'bucket', '{"unit": "year"}');
SELECT agentmask.allow_table('orders', '{id}');

CREATE ROLE clerks;
GRANT SELECT ON customers TO clerks;

-- node/advice.ts provokes refusals under this policy.
CREATE ROLE strict_agents;
SELECT agentmask.create_policy('strict');
SELECT agentmask.add_agent('strict_agents', policy => 'strict');
SELECT agentmask.allow_table('customers', '{id,plan}', 'strict');
SELECT agentmask.configure('{"max_rows": 3, "misleading": "refuse"}', 'strict');
