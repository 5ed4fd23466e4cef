-- Event triggers that keep rules and grants with their objects. They are SECURITY DEFINER
-- because anyone's DDL fires them, and they never widen a policy.

CREATE FUNCTION agentmask._after_alter() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables oid[];
BEGIN
    IF TG_TAG IN ('ALTER FUNCTION', 'ALTER ROUTINE', 'ALTER AGGREGATE', 'ALTER SCHEMA', 'ALTER TYPE', 'ALTER DOMAIN') THEN
        PERFORM agentmask._follow_functions(), agentmask._follow_schemas();
    END IF;
    tables := ARRAY(
        SELECT r.tbl FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl
        WHERE TG_TAG = 'ALTER TYPE' AND c.reloftype <> 0
        UNION
        SELECT r.tbl
        FROM pg_event_trigger_ddl_commands() d, unnest(agentmask._family(d.objid)) t, agentmask.policy p
        JOIN agentmask.table_rule r ON r.policy = p.name
        WHERE d.classid = 'pg_class'::regclass AND r.tbl = t);
    IF tables <> '{}' THEN
        PERFORM agentmask._follow_tables(tables);
        PERFORM agentmask._grant_columns(t) FROM unnest(tables) t;
    END IF;
END $$;

CREATE FUNCTION agentmask._after_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    kinds oid[];
    tables oid[];
BEGIN
    SELECT array_agg(DISTINCT classid), array_agg(objid) FILTER (WHERE classid = 'pg_class'::regclass)
    INTO kinds, tables FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary;
    PERFORM agentmask._follow_tables(tables) WHERE tables IS NOT NULL;
    PERFORM agentmask._follow_functions() WHERE 'pg_proc'::regclass = ANY (kinds);
    PERFORM agentmask._follow_schemas() WHERE 'pg_namespace'::regclass = ANY (kinds);
END $$;

CREATE EVENT TRIGGER agentmask_after_alter ON ddl_command_end
    WHEN TAG IN ('ALTER TABLE', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW', 'ALTER FOREIGN TABLE', 'ALTER INDEX',
                 'ALTER FUNCTION', 'ALTER ROUTINE', 'ALTER AGGREGATE', 'ALTER SCHEMA', 'ALTER TYPE', 'ALTER DOMAIN')
    EXECUTE FUNCTION agentmask._after_alter();
CREATE EVENT TRIGGER agentmask_after_drop ON sql_drop EXECUTE FUNCTION agentmask._after_drop();
ALTER EVENT TRIGGER agentmask_after_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER agentmask_after_drop ENABLE ALWAYS;
