SELECT agentmask.allow_table('t1', '{id}');
