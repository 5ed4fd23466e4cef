-- Ties the catalog to the library and to pg_dump.

DO $$
DECLARE
    tbl text;
BEGIN
    FOREACH tbl IN ARRAY '{policy,agent,admin,table_rule,column_rule,trusted_view,function_rule,token_key}'::text[] LOOP
        EXECUTE format('CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON agentmask.%I '
                       'FOR EACH ROW EXECUTE FUNCTION agentmask._policy_changed()', tbl);
        EXECUTE format('ALTER TABLE agentmask.%I ENABLE ALWAYS TRIGGER changed', tbl);
    END LOOP;
END $$;

-- A dropped role would be dumped as a number, which may be another role's where it is restored.
-- A spool belongs to one install, so its progress stays behind, as does that of a restore.
DO $$
DECLARE
    tbl pg_catalog.pg_class;
BEGIN
    FOR tbl IN
        SELECT * FROM pg_catalog.pg_class
        WHERE relnamespace = 'agentmask'::regnamespace AND relkind = 'r'
          AND relname NOT IN ('audit_progress', 'audit_running', 'audit_restored')
    LOOP
        PERFORM pg_catalog.pg_extension_config_dump(tbl.oid, CASE
            WHEN tbl.relname IN ('agent', 'admin', 'column_grant', 'schema_grant')
            THEN 'WHERE role::pg_catalog.oid IN (SELECT oid FROM pg_catalog.pg_roles)' ELSE '' END);
    END LOOP;
END $$;

-- A plan runs as whichever role is current, inside SECURITY DEFINER functions too.
GRANT EXECUTE ON FUNCTION agentmask._mask, agentmask._constant, agentmask._call, agentmask._call_volatile,
    agentmask._call_set, agentmask._statistics_visible, agentmask._token_probe TO PUBLIC;
