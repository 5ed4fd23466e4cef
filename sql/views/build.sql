-- Making and dropping the masked views, and admitting their readers.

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
           coalesce((agentmask._table_problem(tbl)).problem, q.problem, (
               SELECT format('it holds the rows of %s, which is denied', child) FROM unnest(children) child
               WHERE NOT (SELECT bool_and(allowed) FROM agentmask._rulers(policy, child)) LIMIT 1)),
           (SELECT id FROM agentmask._incarnation), q.barrier, q.row_views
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
SET IntervalStyle = postgres SET lc_monetary = 'C' SET array_nulls = on SET xmloption = content AS $$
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

-- The registration under which the session's role acts: its own, or else the inherited one
-- that is suspended or ends first. NULLs if it is no agent.
CREATE FUNCTION agentmask._registration() RETURNS agentmask.agent
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- As _caller, which would be planned again for every read.
    who regrole := to_regrole(quote_ident(coalesce(nullif(current_setting('role'), 'none'), session_user)));
    agent agentmask.agent;
BEGIN
    SELECT * INTO agent FROM agentmask.agent g WHERE g.role = who;
    IF NOT FOUND AND NOT agentmask._is_admin(who) THEN
        SELECT * INTO agent FROM agentmask.agent g WHERE pg_has_role(who, g.role, 'USAGE')
        ORDER BY g.suspended DESC, g.expires_at, g.role LIMIT 1;
    END IF;
    RETURN agent;
END $$;

CREATE FUNCTION agentmask._require_unexpired(agent agentmask.agent) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF agent.suspended THEN
        PERFORM agentmask._fail_with_advice(format('agent "%s" is suspended', pg_get_userbyid(agent.role)),
            'Stop, and tell the user. Only an administrator can resume it, with agentmask.resume_agent().', 'suspended', '42501');
    ELSIF agent.expires_at <= clock_timestamp() THEN
        PERFORM agentmask._fail_with_advice(format('agent "%s" has expired', pg_get_userbyid(agent.role)),
            'Stop, and ask an administrator to renew it with agentmask.add_agent().', 'expired', '42501');
    END IF;
END $$;

-- A view calls this once in each statement, before it gives a row. It logs the read, and refuses
-- what has changed since the view was built. The view passes `row_security`, because only the
-- reader's own rights can tell. SECURITY DEFINER to read the catalog; it returns nothing of it.
CREATE FUNCTION agentmask._admit(policy text, tbl regclass, row_security boolean) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
    problem text;
BEGIN
    IF agent.policy IS DISTINCT FROM policy THEN
        PERFORM agentmask._fail_with_advice(format('role %s is not an agent of policy "%s"', who, policy),
            'Read the tables that agentmask.describe_tables() lists.', 'other_policy', '42501')
        FROM agentmask._caller() who WHERE NOT agentmask._is_admin(who);
    END IF;
    PERFORM agentmask._log_line('read', agent, jsonb_build_object('table', tbl));
    PERFORM agentmask._require_unexpired(agent);
    SELECT CASE WHEN row_security THEN 'it got row security after its masked view was built'
                WHEN v.problem IS NOT NULL THEN v.problem
                WHEN c.relrowsecurity AND row_security_active(c.oid)
                     AND (agentmask._owner_misses_rows($2, agentmask._caller())).problem IS NOT NULL
                THEN (agentmask._owner_misses_rows($2, agentmask._caller())).problem
                WHEN NOT c.relhassubclass THEN NULL
                WHEN NOT agentmask._special_children($1, $2) <@ v.special_children
                THEN 'it has a new child table that may follow another rule' END
    INTO problem FROM agentmask.masked_view v JOIN pg_class c ON c.oid = v.tbl WHERE v.policy = $1 AND v.tbl = $2;
    IF NOT FOUND OR problem IS NOT NULL THEN
        PERFORM agentmask._fail_with_advice(format('%s cannot be read: %s', tbl, coalesce(problem, 'it is outside the policy')),
            'Use other tables, and ask an administrator to run agentmask.doctor().', 'table_closed', '42501');
    END IF;
    RETURN true;
END $$;
