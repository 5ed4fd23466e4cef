SELECT agentmask.allow_table('people', '{id,plan}');
