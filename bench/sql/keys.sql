-- Each customer has five orders. Only n is visible.
CREATE TABLE customers (id integer, uid uuid, n integer);
INSERT INTO customers SELECT i + 100000, md5(i::text)::uuid, i FROM generate_series(1, :rows / 5) i;
CREATE TABLE orders (id integer, customer integer, uid uuid, n integer);
INSERT INTO orders
SELECT i + 100000, c + 100000, md5(c::text)::uuid, i
FROM generate_series(1, :rows) i, LATERAL (SELECT i * 7919::bigint % (:rows / 5) + 1) chosen(c);
ALTER TABLE customers ADD PRIMARY KEY (id), ADD UNIQUE (uid), ADD UNIQUE (n);
ALTER TABLE orders ADD PRIMARY KEY (id), ADD UNIQUE (n), ADD FOREIGN KEY (customer) REFERENCES customers;
CREATE INDEX ON orders (customer);
