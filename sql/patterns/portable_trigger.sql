-- Applies patterns when a migration commits, where the host allows event triggers.

-- SECURITY DEFINER because anyone's DDL fires it. It only notes tables. After a restore or begin_migration(),
-- patterns wait for the call that ends it.
CREATE FUNCTION agentmask._after_naming() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stack text;
BEGIN
    GET DIAGNOSTICS stack = PG_CONTEXT;
    IF NOT (agentmask._is_own_command(stack) OR EXISTS (SELECT FROM agentmask._restored_views)
            OR EXISTS (SELECT FROM agentmask.migration)) THEN
        INSERT INTO agentmask.changed_table
        SELECT unnest(agentmask._pattern_candidates(TG_TAG)) EXCEPT SELECT tbl FROM agentmask.changed_table;
    END IF;
END $$;

-- Rules that names have lost are noted first, because they may be obstacles.
CREATE FUNCTION agentmask._apply_patterns_at_commit(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM agentmask.pattern_rule) THEN
        PERFORM agentmask._follow_tables(ARRAY(SELECT tbl FROM agentmask._moved_rules));
        PERFORM agentmask._apply_patterns_unless_busy(tables);
    END IF;
END $$;
