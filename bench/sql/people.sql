CREATE TABLE people (id integer NOT NULL, plan text, email text, full_name text, phone text);
INSERT INTO people
SELECT i, (ARRAY['free', 'pro', 'team'])[i % 3 + 1], 'user' || i || '@example.com',
       'Person Number ' || i, '+1-555-' || lpad(i::text, 7, '0')
FROM generate_series(1, :rows) i;
ALTER TABLE people ADD PRIMARY KEY (id);
GRANT SELECT ON people TO app;
