-- The same rules for quiet_bot, without a NOTICE for each result.
SELECT agentmask.create_policy('quiet');
SELECT agentmask.configure('{"notices": false}', 'quiet');
SELECT agentmask.add_agent('quiet_bot', policy => 'quiet');
SELECT agentmask.allow_table('people', '{id,plan}', 'quiet');
