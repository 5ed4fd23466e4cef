CREATE TABLE t1 (id integer, email text) PARTITION BY LIST (id);
SELECT format('CREATE TABLE p%s PARTITION OF t1 FOR VALUES IN (%1$s)', i) FROM generate_series(1, :count) i \gexec
INSERT INTO t1 SELECT i, 'user' || i || '@example.com' FROM generate_series(1, :count) i;
