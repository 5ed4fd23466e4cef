SELECT format('CREATE TABLE t%s AS SELECT 1 AS id, text ''user1@example.com'' AS email', i)
FROM generate_series(1, :count) i \gexec
