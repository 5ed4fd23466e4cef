-- A small shop, with made-up customers, and an agent for its support desk.
CREATE ROLE shop LOGIN;
CREATE ROLE support_bot LOGIN;
CREATE DATABASE shop OWNER shop;
\c shop shop

CREATE TABLE customers (id int PRIMARY KEY, plan text NOT NULL, email text UNIQUE, full_name text, born date);
CREATE TABLE tickets (id int PRIMARY KEY, sender text, status text, body text);
CREATE TABLE cards (customer_id int REFERENCES customers, number text);

INSERT INTO customers VALUES
    (1, 'pro',  'ana@example.com', 'Ana Example', '1984-03-09'),
    (2, 'free', 'ben@example.org', 'Ben Sample',  '1991-11-23'),
    (3, 'pro',  'cai@example.net', 'Cai Tester',  '1979-06-30');
INSERT INTO tickets VALUES
    (101, 'ana@example.com', 'open',   'The export fails. Call me on +1 202 555 0143.'),
    (102, 'cai@example.net', 'open',   'Send invoices to billing@example.net please.'),
    (103, 'ana@example.com', 'closed', 'Thanks, it works now.');
INSERT INTO cards VALUES (1, '4111111111111111');

CREATE EXTENSION agentmask;
SELECT agentmask.add_agent('support_bot');
SELECT agentmask.allow_table('customers', visible => '{id,plan}');
SELECT agentmask.mask_column('customers', 'email', 'token', '{"prefix": "EMA"}');
SELECT agentmask.mask_column('customers', 'born', 'bucket', '{"unit": "decade"}');
SELECT agentmask.allow_table('tickets', visible => '{id,status}');
SELECT agentmask.mask_column('tickets', 'sender', 'token', '{"prefix": "EMA"}');
SELECT agentmask.mask_column('tickets', 'body', 'scrub');
SELECT agentmask.allow_writes('tickets', '{update}', columns => '{status}');
SELECT agentmask.configure('{"max_changed_rows": 2}');
