-- Five events for each of the people, scattered over the table.
CREATE TABLE events (id integer NOT NULL, amount integer, email text);
INSERT INTO events
SELECT i, i % 100, 'user' || (i * 7919::bigint % (:rows / 5) + 1) || '@example.com'
FROM generate_series(1, :rows) i;
ALTER TABLE events ADD PRIMARY KEY (id);
