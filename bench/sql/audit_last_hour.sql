SELECT * FROM agentmask.audit
WHERE role = 'agent0' AND at > :'end'::timestamptz - interval '1 hour' ORDER BY at
