-- A hundred to a transaction, which the default lock table can hold.
SELECT format('SELECT count(agentmask.allow_table((''t'' || i)::regclass, ''{id}'')) FROM generate_series(%s, %s) i',
              first, least(first + 99, :count))
FROM generate_series(1, :count, 100) first \gexec
