-- A policy for the check that people take turns on PgBouncer's one server connection. The key is the manual's.
CREATE TABLE tickets AS SELECT * FROM (VALUES (1, 'acme'), (2, 'globex')) t(id, tenant);
CREATE ROLE pooled_tenants LOGIN;
SELECT agentmask.create_policy('tenants');
SELECT agentmask.add_agent('pooled_tenants', policy => 'tenants');
SELECT agentmask.allow_table('tickets', '{id}', 'tenants');
SELECT agentmask.filter_rows('tickets', $$tenant = claim('tenant')$$, 'tenants');
SELECT agentmask.set_identity_key('use 32 random bytes, not this text', 'tenants');
SELECT agentmask.configure('{"identity_scope": "transaction", "notices": false}', 'tenants');
