SELECT agentmask.allow_table('events', '{id,amount}');
