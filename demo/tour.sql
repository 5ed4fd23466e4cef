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

\echo '\n-- The agent may close a ticket, but not every ticket.'
UPDATE tickets SET status = 'closed';
\set ON_ERROR_STOP on
UPDATE tickets SET status = 'closed' WHERE id = 101 RETURNING id, sender, status;

\c - shop
\echo '-- The owner can see the change, and undo it.'
SELECT change_id, role, table_name, before ->> 'status' AS before, after ->> 'status' AS after FROM agentmask.changes;
SELECT agentmask.undo(max(change_id)) AS rows_put_back FROM agentmask.changes;
SELECT id, status FROM tickets WHERE id = 101;
\set ECHO none
SELECT agentmask.flush_audit() \g /dev/null
\set ECHO queries
\echo '-- All of it is in the audit.'
SELECT role, outcome, rule, rows, changed_rows, tables, left(statement, 30) AS statement FROM agentmask.audit WHERE outcome <> 'admin' ORDER BY seq;
