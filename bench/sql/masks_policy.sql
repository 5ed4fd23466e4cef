SELECT agentmask.allow_table('records');
SELECT agentmask.mask_column('records', 'id', 'token');
SELECT agentmask.mask_column('records', 'doc', 'json', '{"keep": ["plan", "seats"], "token": ["phone"]}');
SELECT agentmask.mask_column('records', 'note', 'scrub');
SELECT agentmask.mask_column('records', 'name', 'function', '{"function": "initial(text)"}');
