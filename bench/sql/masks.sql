CREATE TABLE records (id integer, doc jsonb, note text, name text, city text);
INSERT INTO records
SELECT i + 100000,
       jsonb_build_object('plan', 'pro', 'seats', i % 50, 'phone', '555-' || i, 'home', jsonb_build_object('zip', i % 99999)),
       CASE i % 4 WHEN 0 THEN 'Please write to user' || i || '@example.com about the invoice'
                  WHEN 1 THEN 'Called back on +1 202 555 ' || lpad((i % 10000)::text, 4, '0') || ', no answer'
                  ELSE 'The parcel of order ' || i % 1000 || ' arrived late and was left at the door' END,
       'Name ' || i,
       'City ' || i % 20
FROM generate_series(1, :rows) i;
CREATE FUNCTION initial(text) RETURNS text IMMUTABLE LANGUAGE sql RETURN left($1, 1) || '.';
