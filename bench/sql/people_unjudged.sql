-- The same rules for unjudged_bot, whose queries are not examined for misleading uses.
SELECT agentmask.create_policy('unjudged');
SELECT agentmask.configure('{"misleading": "allow"}', 'unjudged');
SELECT agentmask.add_agent('unjudged_bot', policy => 'unjudged');
SELECT agentmask.allow_table('people', '{id,plan}', 'unjudged');
