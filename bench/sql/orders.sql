-- Each of 100 tenants has rows all over the table.
CREATE TABLE orders AS
SELECT n AS id, n % 100 AS tenant, n % 997 AS total, 'buyer' || n || '@example.test' AS email FROM generate_series(1, :rows) n;
ALTER TABLE orders ADD PRIMARY KEY (id);
CREATE INDEX ON orders (tenant);
