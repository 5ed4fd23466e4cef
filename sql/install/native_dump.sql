-- Which of the extension's tables and rows pg_dump takes.

-- A dropped role would be dumped as a number, which may be another role's where it is restored.
-- A spool belongs to one install, so its progress stays behind, as does that of a restore.
DO $$
DECLARE
    tbl pg_catalog.pg_class;
BEGIN
    FOR tbl IN
        SELECT * FROM pg_catalog.pg_class
        WHERE relnamespace = 'agentmask'::regnamespace AND relkind IN ('r', 'S')
          AND relname NOT IN ('audit_progress', 'audit_running', 'audit_restored', 'audit_totals', 'key_origin')
    LOOP
        PERFORM pg_catalog.pg_extension_config_dump(tbl.oid, CASE
            WHEN tbl.relname IN ('agent', 'admin', 'column_grant', 'schema_grant', 'pattern_rule', 'role_claim', 'write_grant')
            THEN 'WHERE role::pg_catalog.oid IN (SELECT oid FROM pg_catalog.pg_roles)' ELSE '' END);
    END LOOP;
END $$;

-- pg_dump restores a materialized view after all data if it depends on a constraint, directly or
-- through others of its kind or functions. A row that names one would fail to load and take the
-- whole table's rows with it, so it stays out of the dump. The condition is plain SQL, because
-- pg_dump may run as a role that cannot call agentmask's functions, and it refuses to read views.

DO $$
DECLARE
    dumped record;
BEGIN
    FOR dumped IN
        SELECT c.tbl, coalesce(nullif(c.condition, '') || ' AND', 'WHERE') AS condition
        FROM pg_catalog.pg_extension e, unnest(e.extconfig, e.extcondition) c(tbl, condition)
        WHERE e.extname = 'agentmask'
          AND c.tbl = ANY ('{agentmask.table_rule,agentmask.row_filter,agentmask.column_rule,agentmask.column_grant}'::regclass[])
    LOOP
        PERFORM pg_catalog.pg_extension_config_dump(dumped.tbl, dumped.condition || $filter$ tbl::oid NOT IN (
            WITH RECURSIVE late(class, id) AS (
                SELECT 'pg_constraint'::regclass::oid, oid FROM pg_constraint WHERE contype = 'p'
                UNION
                SELECT coalesce(v.tableoid, d.classid), coalesce(v.oid, d.objid)
                FROM late JOIN pg_depend d ON d.refclassid = late.class AND d.refobjid = late.id
                LEFT JOIN pg_rewrite w ON d.classid = w.tableoid AND w.oid = d.objid
                LEFT JOIN pg_class v ON v.oid = w.ev_class
                WHERE v.relkind = 'm' OR d.classid = 'pg_proc'::regclass)
            SELECT id FROM late WHERE class = 'pg_class'::regclass)$filter$);
    END LOOP;
END $$;

-- A migration does not wait for a rule that another transaction is changing, so a row may still have
-- a dropped table's number or a column's old name. Restored, it could land on another object.
DO $$
DECLARE
    dumped record;
BEGIN
    FOR dumped IN
        SELECT c.tbl, coalesce(nullif(c.condition, '') || ' AND', 'WHERE') AS condition
        FROM pg_catalog.pg_extension e, unnest(e.extconfig, e.extcondition) c(tbl, condition)
        WHERE e.extname = 'agentmask' AND c.tbl = ANY (
            '{agentmask.table_rule,agentmask.row_filter,agentmask.trusted_view,agentmask.column_rule,agentmask.column_grant}'::regclass[]
            || '{agentmask.write_rule,agentmask.write_column,agentmask.write_grant}')
    LOOP
        PERFORM pg_catalog.pg_extension_config_dump(dumped.tbl, dumped.condition || CASE
            WHEN dumped.tbl = ANY ('{agentmask.column_rule,agentmask.column_grant,agentmask.write_column}'::regclass[])
            THEN ' (tbl::oid, attnum, col) IN (SELECT a.attrelid, a.attnum, a.attname FROM pg_catalog.pg_attribute a)'
            ELSE ' tbl::oid IN (SELECT oid FROM pg_catalog.pg_class)' END);
    END LOOP;
END $$;
