-- Which tables and rows pg_dump takes when the edition is an extension, under pg_tle.

-- A dropped role or table would be dumped as a number, which may be another's where it is restored.
DO $$
DECLARE
    tbl record;
BEGIN
    FOR tbl IN
        SELECT c.oid, concat('WHERE ' || string_agg(format('%I::pg_catalog.oid IN (SELECT oid FROM pg_catalog.%s)', a.attname,
                   CASE a.atttypid WHEN 'regrole'::regtype THEN 'pg_roles' ELSE 'pg_class' END), ' AND ' ORDER BY a.attnum)
                   FILTER (WHERE a.atttypid IN ('regrole'::regtype, 'regclass'::regtype))) AS condition
        FROM pg_class c
        JOIN pg_attribute a ON a.attrelid = c.oid
        JOIN pg_depend d ON d.classid = c.tableoid AND d.objid = c.oid AND d.deptype = 'e'
        WHERE c.relnamespace = 'agentmask'::regnamespace AND c.relkind = 'r' AND c.relname NOT IN ('audit_restored', 'key_origin')
        GROUP BY c.oid
    LOOP
        PERFORM pg_extension_config_dump(tbl.oid, tbl.condition);
    END LOOP;
END $$;
