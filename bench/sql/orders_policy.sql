-- bot is kept to tenant 7. quiet_bot has the same masks and settings, and no filter.
SELECT agentmask.allow_table('orders', '{id,tenant,total}');
SELECT agentmask.create_policy('by_hand');
SELECT agentmask.allow_table('orders', '{id,tenant,total}', 'by_hand');
SELECT agentmask.add_agent('quiet_bot', policy => 'by_hand');
SELECT agentmask.filter_rows('orders', $$tenant = claim('tenant')::int$$);
SELECT agentmask.set_claims('bot', '{"tenant": 7}');
