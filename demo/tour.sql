\set ON_ERROR_STOP on
\set ECHO queries
\echo '\n-- The owner sees real values.'
SELECT * FROM customers;

\c - support_bot
\echo '-- The agent runs the same query.'
SELECT * FROM customers;

\echo '-- Equal values have equal tokens, so joins work.'
SELECT c.plan, c.email, t.body FROM customers c JOIN tickets t ON t.sender = c.email WHERE t.status = 'open';

\echo '-- A table outside the policy is refused.'
\set ON_ERROR_STOP off
SELECT * FROM cards;
\set ON_ERROR_STOP on

\c - shop
\set ECHO none
SELECT agentmask.flush_audit() \g /dev/null
\set ECHO queries
\echo '\n-- All of it is in the audit.'
SELECT role, outcome, rule, rows, tables, left(statement, 30) AS statement FROM agentmask.audit WHERE outcome <> 'admin' ORDER BY seq;
