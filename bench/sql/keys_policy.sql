SELECT agentmask.allow_table('customers', '{n}'), agentmask.allow_table('orders', '{n}');
