-- Twenty agents' rows, spread evenly over the 30 days before :end. The hashes have the right
-- size but form no chain; nothing that is timed reads them.
SELECT agentmask.flush_audit();
BEGIN;
TRUNCATE agentmask.audit_log;
INSERT INTO agentmask.audit_log (seq, at, role, login_role, policy, policy_version, session_id,
    application_name, statement, outcome, tables, columns, masked_columns, rows, duration_ms, hash)
SELECT i, :'end'::timestamptz - (:rows - i + 0.5)::float8 / :rows * interval '720 hours',
       'agent' || i % 20, 'agent' || i % 20, 'default', 1, to_hex(i / 1000), 'bench',
       'SELECT email FROM people WHERE id = ' || i, 'masked', '{public.people}',
       '{public.people.email,public.people.id}', '{public.people.email}', 1, 0.1, sha256('')
FROM (SELECT generate_series(1, :rows) AS i) series;
COMMIT;
VACUUM ANALYZE agentmask.audit_log;
