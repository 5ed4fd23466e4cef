\set id random(1, :rows)
SELECT * FROM people WHERE id = :id;
