-- A policy under which node/writes.ts closes tasks.
CREATE TABLE tasks (id int PRIMARY KEY, status text, email text);
INSERT INTO tasks SELECT n, 'open', format('customer%s@example.com', n) FROM generate_series(1, 3) n;
CREATE ROLE writing_agents;
SELECT agentmask.create_policy('writing');
SELECT agentmask.add_agent('writing_agents', policy => 'writing');
SELECT agentmask.allow_table('tasks', '{id,status}', 'writing');
SELECT agentmask.allow_writes('tasks', '{update}', '{status}', 'writing');
SELECT agentmask.configure('{"max_changed_rows": 2}', 'writing');
CREATE ROLE administrators;
SELECT agentmask.add_admin('administrators');
