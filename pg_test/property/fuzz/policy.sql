-- The policy and the roles of scripts/fuzz.

CREATE EXTENSION agentmask;
SELECT agentmask.set_key('planted-key-planted-key-planted!');

SELECT agentmask.allow_table('people', '{id,team,city,active}'),
       agentmask.mask_column('people', 'mail', 'email'),
       agentmask.mask_column('people', 'name', 'partial', '{"first": 1}'),
       agentmask.mask_column('people', 'badge', 'token'),
       agentmask.mask_column('people', 'debt', 'null'),
       agentmask.mask_column('people', 'born', 'bucket', '{"unit": "decade"}'),
       agentmask.mask_column('people', 'doc', 'json', '{"keep": ["plan"], "token": ["who"]}'),
       agentmask.allow_table('orders', '{id,person,total}'),
       agentmask.allow_table('notes', '{*}'),
       agentmask.allow_table('private_notes', '{id,person}'),
       agentmask.configure(jsonb_build_object('timeout_ms', :timeout_ms));

-- With pg_read_all_data, only the rewrite stands between bot and the hidden values.
CREATE ROLE bot LOGIN IN ROLE pg_read_all_data;
SELECT agentmask.add_agent('bot');

-- No agent, so its output must show the marks.
CREATE ROLE control LOGIN IN ROLE pg_read_all_data;
ALTER ROLE control SET statement_timeout = :timeout_ms;
