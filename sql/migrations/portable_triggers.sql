-- Following migrations with event triggers, where the host lets the installer create them.
--
-- Before a command that the masked views would block, those views are dropped. When its transaction commits, the
-- views of all tables that it changed are built again. Anyone's DDL fires the triggers, so they are SECURITY
-- DEFINER. They widen a policy only as its patterns say, and a table whose view cannot be built stays closed.

-- `stack` is the caller's PG_CONTEXT, which has the caller itself in its first line.
CREATE FUNCTION agentmask._is_own_command(stack text) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN substr(stack, strpos(stack || chr(10), chr(10))) ~ 'agentmask"?[.]"?_[a-z_]+"?[(]';

-- Whether a command is to be left alone: agentmask's own, or one during a restore or after begin_migration().
CREATE FUNCTION agentmask._ignores_command(stack text) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF agentmask._is_own_command(stack) THEN
        RETURN true;
    END IF;
    RETURN NOT EXISTS (SELECT FROM agentmask.masked_view) OR EXISTS (SELECT FROM agentmask._restored_views)
        OR EXISTS (SELECT FROM agentmask.migration);
END $$;

-- The relations whose views must go before a command: it would fail on them, or it outdates them. A reader locks
-- the view before the table, so dropping the view afterwards could deadlock. PostgreSQL does not say what a command
-- will touch. These are the caller's own relations whose names stand in a statement with a telling word. One too
-- many costs a rebuild. With one too few, the command fails as it would without the triggers.
CREATE FUNCTION agentmask._relations_at_risk(commands text) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH name AS (
        SELECT DISTINCT relname::name FROM string_to_table(commands, ';') statement, LATERAL (
            SELECT lower(word COLLATE "C") FROM regexp_split_to_table(statement, '[[:space:],.()"''*]+') word
            UNION ALL
            SELECT string_to_table(statement COLLATE "C", '"')) words(relname)
        WHERE statement ~* ('[[:<:]](drop|type|rename|schema|security|'
                            'add(?![[:space:]]+(constraint|primary|foreign|unique|check)[[:>:]]))[[:>:]]'))
    SELECT ARRAY(
        SELECT DISTINCT unnest(c.oid || ARRAY(SELECT agentmask._descendants(c.oid)))
        FROM name JOIN pg_class c USING (relname)
        WHERE c.relkind IN ('r', 'p', 'v', 'm') AND c.relpersistence <> 't' AND pg_has_role(agentmask._caller(), c.relowner, 'USAGE')
          AND agentmask._table_behind(c.oid) = c.oid)
$$;

-- Notes tables for the commit. Only those are noted that share rows or a query with one that has a rule.
CREATE FUNCTION agentmask._note_changed(relations oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    related oid[] := ARRAY(SELECT DISTINCT unnest(agentmask._family(r)) FROM unnest(relations) r);
BEGIN
    INSERT INTO agentmask.changed_table
    SELECT r.tbl::oid FROM agentmask.table_rule r WHERE r.tbl = ANY (related || agentmask._views_over(related))
    EXCEPT SELECT tbl FROM agentmask.changed_table;
END $$;

CREATE FUNCTION agentmask._before_command() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    stack text;
    relations oid[];
    filtered oid[];
    dependent record;
BEGIN
    GET DIAGNOSTICS stack = PG_CONTEXT;
    IF agentmask._ignores_command(stack) THEN
        RETURN;
    END IF;
    -- The context has the text of a command that a function runs.
    relations := agentmask._relations_at_risk(concat(stack, ';', current_query()));
    filtered := agentmask._release_filters(relations, TG_TAG <> 'ALTER TABLE', concat(stack, ';', current_query()));
    FOR dependent IN
        SELECT DISTINCT c.oid::regclass::text AS name FROM pg_depend d
        JOIN pg_rewrite w ON w.tableoid = d.classid AND w.oid = d.objid
        JOIN pg_class c ON c.oid = w.ev_class
        JOIN pg_namespace n ON n.oid = c.relnamespace AND starts_with(n.nspname, 'agentmask:')
        WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = ANY (relations) AND n.nspowner = agentmask._installer()
        ORDER BY 1
    LOOP
        EXECUTE format('DROP VIEW IF EXISTS %s CASCADE', dependent.name);
    END LOOP;
    relations := relations || filtered;
    -- They are noted after the command. Under SET CONSTRAINTS IMMEDIATE the views would be back too soon.
    PERFORM set_config('agentmask_migration.opened', (agentmask._opened_tables() || relations || agentmask._views_over(relations))::text, true);
END $$;

-- A setting of the transaction. Forging it only has views rebuilt that need it.
CREATE FUNCTION agentmask._opened_tables() RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(nullif(current_setting('agentmask_migration.opened', true), ''), '{}')::oid[]
$$;

CREATE FUNCTION agentmask._after_command() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stack text;
    relations oid[];
BEGIN
    GET DIAGNOSTICS stack = PG_CONTEXT;
    IF agentmask._ignores_command(stack) THEN
        RETURN;
    END IF;
    IF TG_EVENT = 'sql_drop' THEN
        -- CASCADE may have taken a masked view for the sake of a type, a function or a child.
        relations := ARRAY(
            SELECT objid FROM pg_event_trigger_dropped_objects() WHERE classid = 'pg_class'::regclass AND NOT is_temporary
            UNION
            SELECT v.tbl FROM pg_event_trigger_dropped_objects() d JOIN agentmask.masked_view v ON v.name = d.object_name
            WHERE d.object_type = 'view' AND d.schema_name = agentmask._view_schema(v.policy));
    ELSE
        relations := ARRAY(
            SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass AND schema_name !~ '^pg_temp'
            UNION
            SELECT c.oid FROM pg_event_trigger_ddl_commands() d JOIN pg_class c ON c.relnamespace = d.objid
            WHERE d.classid = 'pg_namespace'::regclass AND TG_TAG = 'ALTER SCHEMA'
            UNION
            SELECT tbl FROM agentmask.masked_view v
            WHERE CASE WHEN tbl = ANY (agentmask._opened_tables()) THEN agentmask._view_of(v) IS NULL END);
        PERFORM set_config('agentmask_migration.opened', '', true);
    END IF;
    PERFORM agentmask._note_changed(relations) WHERE relations <> '{}';
END $$;

-- A failure here must not undo the migration. SECURITY DEFINER because the event trigger has returned by then.
CREATE FUNCTION agentmask._follow_at_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    tables oid[];
BEGIN
    WITH noted AS (DELETE FROM agentmask.changed_table RETURNING tbl) SELECT array_agg(tbl) INTO tables FROM noted;
    IF tables IS NULL THEN
        RETURN NULL;
    END IF;
    BEGIN
        -- Takes its turn among changes to the policies.
        PERFORM FROM agentmask.policy ORDER BY name FOR NO KEY UPDATE;
        PERFORM agentmask._follow_schemas();
        PERFORM agentmask._apply_patterns_at_commit(tables);
        PERFORM agentmask._build_views(p.policy, tables)
        FROM (SELECT policy FROM agentmask.masked_view WHERE tbl = ANY (tables)
              UNION SELECT policy FROM agentmask.table_rule WHERE tbl = ANY (tables) AND pattern IS NOT NULL) p;
        PERFORM agentmask._follow_tables(tables);
        PERFORM agentmask._grant(tables);
        PERFORM agentmask._grant_type_schemas(tables);
    EXCEPTION WHEN OTHERS THEN
        RAISE WARNING 'agentmask could not rebuild the masked views of %: %', tables::regclass[], SQLERRM
        USING HINT = 'Call agentmask.refresh().';
    END;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER follow AFTER INSERT ON agentmask.changed_table INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION agentmask._follow_at_commit();

-- Creates those that are missing, unless the host refuses.
CREATE FUNCTION agentmask._create_event_triggers() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted record;
BEGIN
    FOR wanted IN
        SELECT * FROM (VALUES
            ('agentmask_before_command', 'ddl_command_start', '_before_command',
             '{ALTER TABLE,DROP TABLE,DROP VIEW,DROP MATERIALIZED VIEW}'::text[]),
            ('agentmask_after_command', 'ddl_command_end', '_after_command',
             '{ALTER TABLE,DROP TABLE,DROP VIEW,DROP MATERIALIZED VIEW,ALTER VIEW,ALTER MATERIALIZED VIEW,ALTER SCHEMA,'
             'CREATE TABLE,CREATE VIEW,COMMENT}'),
            ('agentmask_apply_patterns', 'ddl_command_end', '_after_naming', agentmask._naming_tags()),
            ('agentmask_after_cascade', 'sql_drop', '_after_command', NULL)) t(name, event, fn, tags)
        WHERE name NOT IN (SELECT evtname FROM pg_event_trigger)
    LOOP
        EXECUTE format('CREATE EVENT TRIGGER %s ON %s %s EXECUTE FUNCTION agentmask.%s()', wanted.name, wanted.event,
                       (SELECT 'WHEN TAG IN (' || string_agg(quote_literal(tag), ', ') || ')' FROM unnest(wanted.tags) tag), wanted.fn);
    END LOOP;
EXCEPTION WHEN insufficient_privilege OR feature_not_supported THEN
    RETURN;
END $$;

CREATE FUNCTION agentmask._follows_migrations() RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT count(*) = 3 FROM pg_event_trigger
    WHERE evtenabled IN ('O', 'A') AND evtfoid IN ('agentmask._before_command'::regproc, 'agentmask._after_command'::regproc)
$$;
