-- Event triggers that keep rules and grants with their objects. They are SECURITY DEFINER
-- because anyone's DDL fires them, and they never widen a policy.

-- DDL changes what should be granted only by way of children. Grants are touched only then,
-- because a parallel restore alters tables while the policy is half loaded. A child that has left
-- no longer leads to its parent, so all tables that withhold a column are looked at.
CREATE FUNCTION agentmask._follow_children(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    parent oid;
BEGIN
    FOR parent IN
        SELECT unnest(tables)
        UNION
        SELECT tbl FROM agentmask.column_rule JOIN agentmask.table_rule USING (policy, tbl) WHERE withheld
    LOOP
        IF agentmask._update_withheld(parent) THEN
            PERFORM agentmask._grant_columns(parent);
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION agentmask._before_alter() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE agentmask.function_rule SET bound = agentmask._signed(signature)
    WHERE bound IS DISTINCT FROM agentmask._signed(signature);
END $$;

CREATE FUNCTION agentmask._after_alter() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables oid[];
BEGIN
    -- Renaming a table renames its row type, which a signature may hold.
    UPDATE agentmask.function_rule SET signature = agentmask._signature(bound)
    WHERE bound IN (SELECT oid FROM pg_proc) AND signature <> agentmask._signature(bound);
    IF TG_TAG NOT IN ('ALTER TABLE', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW', 'ALTER FOREIGN TABLE', 'ALTER INDEX') THEN
        PERFORM agentmask._follow_functions(), agentmask._follow_schemas();
    END IF;
    -- Administrators get an update's new objects here. Granted by the script, the privileges would count as
    -- the extension's initial ones, and a dump would name the role even after it had been dropped.
    IF TG_TAG = 'ALTER EXTENSION' AND EXISTS (SELECT FROM pg_event_trigger_ddl_commands()
                                              WHERE object_type = 'extension' AND object_identity = 'agentmask') THEN
        PERFORM agentmask._set_admin_privileges(role, true) FROM agentmask.admin;
    END IF;
    tables := ARRAY(
        SELECT r.tbl FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl
        WHERE TG_TAG = 'ALTER TYPE' AND c.reloftype <> 0
        UNION
        SELECT r.tbl
        FROM pg_event_trigger_ddl_commands() d, unnest(agentmask._family(d.objid)) t, agentmask.policy p
        JOIN agentmask.table_rule r ON r.policy = p.name
        WHERE d.classid = 'pg_class'::regclass AND r.tbl = t);
    PERFORM agentmask._follow_tables(tables) WHERE tables <> '{}';
    PERFORM agentmask._follow_children(tables);
END $$;

-- A new child with one parent follows that parent's rule. One with several may hide what one of them shows.
CREATE FUNCTION agentmask._after_create() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._follow_children(agentmask._family(d.objid)) FROM pg_event_trigger_ddl_commands() d
    WHERE d.classid = 'pg_class'::regclass AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = d.objid AND inhseqno > 1);
END $$;

CREATE FUNCTION agentmask._after_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    kinds oid[];
    tables oid[];
BEGIN
    SELECT array_agg(DISTINCT classid), array_agg(objid) FILTER (WHERE classid = 'pg_class'::regclass)
    INTO kinds, tables FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary;
    IF tables IS NOT NULL THEN
        PERFORM agentmask._follow_tables(tables);
        PERFORM agentmask._follow_children('{}');
    END IF;
    PERFORM agentmask._follow_functions() WHERE 'pg_proc'::regclass = ANY (kinds);
    PERFORM agentmask._follow_schemas() WHERE 'pg_namespace'::regclass = ANY (kinds);
END $$;

DO $$
DECLARE
    tags text := $tags$'ALTER TABLE', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW', 'ALTER FOREIGN TABLE', 'ALTER INDEX',
        'ALTER FUNCTION', 'ALTER ROUTINE', 'ALTER AGGREGATE', 'ALTER SCHEMA', 'ALTER TYPE', 'ALTER DOMAIN',
        'ALTER EXTENSION'$tags$;
BEGIN
    EXECUTE format('CREATE EVENT TRIGGER agentmask_before_alter ON ddl_command_start WHEN TAG IN (%s) '
                   'EXECUTE FUNCTION agentmask._before_alter()', tags);
    EXECUTE format('CREATE EVENT TRIGGER agentmask_after_alter ON ddl_command_end WHEN TAG IN (%s) '
                   'EXECUTE FUNCTION agentmask._after_alter()', tags);
END $$;
CREATE EVENT TRIGGER agentmask_after_create ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA') EXECUTE FUNCTION agentmask._after_create();
CREATE EVENT TRIGGER agentmask_after_drop ON sql_drop EXECUTE FUNCTION agentmask._after_drop();
ALTER EVENT TRIGGER agentmask_before_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER agentmask_after_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER agentmask_after_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER agentmask_after_create ENABLE ALWAYS;
