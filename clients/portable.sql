-- The database of the checks against the portable edition, made by an owner who is no superuser.
-- :installer is the edition's script.
CREATE ROLE portable_owner LOGIN CREATEROLE;
CREATE DATABASE portable OWNER portable_owner;
\connect portable portable_owner
\include :installer
SELECT agentmask.set_key('0123456789abcdef0123456789abcdef');

CREATE TABLE customers (id int PRIMARY KEY, plan text, email text);
COMMENT ON COLUMN customers.plan IS 'free or pro';
INSERT INTO customers VALUES (1, 'pro', 'customer1@example.com'), (2, 'free', 'customer2@example.com');
CREATE VIEW contacts AS SELECT id, email FROM customers;
CREATE TABLE cards (number text);

CREATE ROLE portable_bot LOGIN PASSWORD :'password';
ALTER TABLE customers ENABLE ROW LEVEL SECURITY;
CREATE POLICY paying ON customers TO portable_bot USING (plan = 'pro');
SELECT agentmask.add_agent('portable_bot');
SELECT agentmask.allow_table('customers', '{id,plan}'), agentmask.allow_table('contacts', '{*}');
SELECT agentmask.mask_column('customers', 'email', 'token', '{"prefix": "EMA"}');

-- PgBouncer logs in as this role for every client.
CREATE ROLE pooled_portable LOGIN NOINHERIT IN ROLE portable_bot;
