-- sqlsmith draws on every table, function and operator in the catalogs, and then few statements get
-- past the parser. This cuts a second copy of the database down to what fits the tables. Statements
-- are generated from that copy, and never run in it.

DROP TABLE secrets;

-- The server finds its catalogs by OID, so only sqlsmith notices the views that take their names.
SET allow_system_table_mods = on;
ALTER TABLE pg_catalog.pg_proc RENAME TO all_functions;
ALTER TABLE pg_catalog.pg_operator RENAME TO all_operators;

CREATE VIEW pg_catalog.pg_proc AS
SELECT * FROM all_functions
WHERE proargtypes::regtype[] || prorettype::regtype <@ '{int4,int8,text,bool,numeric,date,uuid,bytea,jsonb,text[]}'
  AND pronargs > 0 AND provariadic = 0
  AND (provolatile = 'i' OR pronamespace = 'public'::regnamespace);

-- Where sqlsmith finds no column of an operator's type it compares NULLs, and no row passes.
CREATE VIEW pg_catalog.pg_operator AS
SELECT * FROM all_operators WHERE ARRAY[oprleft, oprright]::regtype[] <@ '{int4,text}' AND oprname !~ '[~@]';
