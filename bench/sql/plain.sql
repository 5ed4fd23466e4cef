-- Roles read the real values.
SELECT format('GRANT SELECT ON %s TO bot', oid::regclass) FROM pg_class
WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition \gexec
