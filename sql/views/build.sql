-- Making and dropping the masked views.

-- A view has its table's name. Where a policy's tables share one, the table in public keeps
-- it and the others are called "schema.table", or get a hash if that is too long or taken.
CREATE FUNCTION agentmask._view_names(policy text) RETURNS TABLE (tbl regclass, name name)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT tbl, CASE WHEN bare OR (octet_length(name) < 64 AND count(*) OVER (PARTITION BY name) = 1) THEN name
                     ELSE left(name, 10) || '.' || left(encode(sha256(convert_to(tbl::text, 'SQL_ASCII')), 'hex'), 16) END
    FROM (SELECT r.tbl, n.nspname, c.relname, n.nspname = 'public' OR count(*) OVER (PARTITION BY c.relname) = 1
          FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl JOIN pg_namespace n ON n.oid = c.relnamespace
          WHERE r.policy = $1 AND r.allowed) t(tbl, nspname, relname, bare),
         concat(CASE WHEN NOT bare THEN nspname || '.' END, relname) name
$$;

-- The row of masked_view that the policy and the table call for now.
CREATE FUNCTION agentmask._wanted_view(policy text, tbl regclass, name name) RETURNS agentmask.masked_view
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
    SELECT policy, tbl, name, CASE WHEN NOT EXISTS (SELECT FROM agentmask.migration) THEN q.query END, q.masks, children,
           q.problem, (SELECT id FROM agentmask._incarnation), q.barrier, q.row_views
    FROM agentmask._view_query(policy, tbl) q, agentmask._special_children(policy, tbl) children
$$;

CREATE FUNCTION agentmask._create_view(v agentmask.masked_view) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
DECLARE
    command text := format('CREATE VIEW %I.%I%s AS ', agentmask._view_schema(v.policy), v.name,
                           CASE WHEN v.barrier THEN ' WITH (security_barrier)' END);
BEGIN
    PERFORM agentmask._create_row_views(v.row_views);
    IF (SELECT relkind FROM pg_class WHERE oid = v.tbl) <> 'v' THEN
        EXECUTE command || v.query;
    ELSE
        BEGIN
            EXECUTE command || v.query;
        EXCEPTION WHEN syntax_error_or_access_rule_violation OR feature_not_supported THEN
            v.problem := agentmask._unfit_query() || SQLERRM;
            UPDATE agentmask.masked_view SET problem = v.problem WHERE policy = v.policy AND tbl = v.tbl;
            EXECUTE command || agentmask._closed_query(v.policy, v.tbl);
        END;
    END IF;
    IF v.problem IS NOT NULL THEN
        RAISE WARNING 'agents of policy "%" cannot read %: %', v.policy, v.tbl, v.problem;
    END IF;
END $$;

-- Starts the one problem that shows only when a view is made.
CREATE FUNCTION agentmask._unfit_query() RETURNS text
LANGUAGE sql IMMUTABLE
RETURN 'its query needs a real table, as ONLY, TABLESAMPLE, system columns and row types do: ';

-- Brings the views of these tables, of views over them and any whose name must change, in line with the policy.
-- A view that is right already is left alone, so that this waits for none of its readers.
-- The settings are those under which constants are stored.
CREATE FUNCTION agentmask._build_views(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET TimeZone = 'UTC' SET DateStyle = 'ISO, MDY'
SET IntervalStyle = postgres SET lc_monetary = 'C' SET array_nulls = on SET xmloption = content
SET client_min_messages = warning AS $$
DECLARE
    readers oid[] := ARRAY(SELECT r.oid FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role WHERE g.policy = $1);
    wanted agentmask.masked_view[];
    v agentmask.masked_view;
BEGIN
    tables := ARRAY(
        SELECT unnest(tables || agentmask._views_over(tables))
        UNION
        SELECT tbl::oid FROM (SELECT m.tbl, m.name FROM agentmask.masked_view m WHERE m.policy = $1
                              EXCEPT SELECT * FROM agentmask._view_names($1)) outdated);
    PERFORM agentmask._follow_tables(tables);
    PERFORM agentmask._keep_filters();
    wanted := ARRAY(SELECT agentmask._wanted_view($1, n.tbl, n.name) FROM agentmask._view_names($1) n
                    WHERE n.tbl = ANY (tables));

    -- All go before any is made, because two may swap names. CASCADE, or an agent's temporary
    -- view could keep a mask from being tightened.
    FOR v IN
        DELETE FROM agentmask.masked_view m
        WHERE m.policy = $1 AND m.tbl = ANY (tables)
          AND (agentmask._view_of(m) IS NULL OR m NOT IN (SELECT w FROM unnest(wanted) w))
        RETURNING m.*
    LOOP
        CONTINUE WHEN agentmask._view_of(v) IS NULL;
        EXECUTE format('DROP VIEW %s CASCADE', agentmask._view_of(v));
    END LOOP;
    IF NOT EXISTS (SELECT FROM agentmask.policy p WHERE p.name = $1) THEN
        PERFORM agentmask._drop_unused_row_views();
        IF EXISTS (SELECT FROM pg_namespace WHERE nspname = agentmask._view_schema($1)) THEN
            EXECUTE format('DROP SCHEMA %I', agentmask._view_schema($1));
        END IF;
        RETURN;
    END IF;

    PERFORM agentmask._prepare_schema(agentmask._view_schema(policy), readers);
    FOREACH v IN ARRAY wanted LOOP
        INSERT INTO agentmask.masked_view SELECT v.* ON CONFLICT DO NOTHING;
        IF FOUND AND v.query IS NOT NULL THEN
            PERFORM agentmask._create_view(v);
        END IF;
        PERFORM agentmask._share_view(view, readers), agentmask._copy_comments(v.tbl, view)
        FROM agentmask._view_of(v) view WHERE view IS NOT NULL;
    END LOOP;
    PERFORM agentmask._drop_unused_row_views();
    PERFORM agentmask._build_agent_schemas(policy, tables);
END $$;
