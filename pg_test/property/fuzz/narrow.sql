-- sqlsmith draws on every table, function and operator in the catalogs, and then few statements get
-- past the parser. This cuts a second copy of the database down to what fits the tables. Statements
-- are generated from that copy, and never run in it.

DROP TABLE secrets;

-- sqlsmith leaves out the tables of information_schema, and does not qualify the name pg_proc.
CREATE VIEW information_schema.pg_proc AS
SELECT * FROM pg_catalog.pg_proc
WHERE proargtypes::regtype[] || prorettype::regtype <@ '{int4,int8,text,bool,numeric,date,uuid,bytea,jsonb,text[]}'
  AND pronargs > 0 AND provariadic = 0
  AND (pronamespace = 'public'::regnamespace OR (pronamespace = 'pg_catalog'::regnamespace AND provolatile = 'i'));
ALTER DATABASE narrow SET search_path = information_schema, pg_catalog, public;

-- Those on oid, name and "char" serve sqlsmith's own queries.
DELETE FROM pg_operator
WHERE NOT ARRAY[oprleft, oprright]::regtype[] <@ '{int4,text}'
  AND NOT (oprname IN ('=', '<>') AND oprleft = oprright AND oprleft::regtype = ANY ('{oid,name,"\"char\""}'::regtype[]))
  AND NOT (oprname = '!~' AND oprleft = 'name'::regtype);
