\set id random(1, :rows)
UPDATE people SET plan = 'moved' WHERE id = :id;
