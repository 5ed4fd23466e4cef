-- Both editions of agentmask.
SELECT agentmask.set_key(repeat('k', 32)::bytea);
SELECT agentmask.add_agent('bot');
