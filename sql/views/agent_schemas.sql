-- A schema named after each agent, with a view of each of its masked views. "$user" on the search_path finds
-- it where the role's own settings do not apply: after SET ROLE, and behind a pooler that logs in as another role.

CREATE FUNCTION agentmask._drop_agent_schema(home name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    view regclass;
BEGIN
    FOR view IN SELECT v.view FROM agentmask._alias_views(home) v LOOP
        EXECUTE format('DROP VIEW %s CASCADE', view);
    END LOOP;
    DELETE FROM agentmask.agent_schema WHERE name = home;
    PERFORM agentmask._drop_schema_if_empty(home);
END $$;

-- The views in an agent's schema, each with the masked view that it stands for.
CREATE FUNCTION agentmask._alias_views(home name) RETURNS TABLE (view regclass, masked regclass, masked_schema name)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT DISTINCT c.oid, m.oid, n.nspname FROM agentmask._views_in(home) c
    JOIN pg_rewrite w ON w.ev_class = c.oid
    JOIN pg_depend d ON d.classid = w.tableoid AND d.objid = w.oid AND d.refclassid = 'pg_class'::regclass
    JOIN pg_class m ON m.oid = d.refobjid AND m.relname = c.relname
    JOIN pg_namespace n ON n.oid = m.relnamespace AND starts_with(n.nspname, 'agentmask:')
$$;

-- Brings one agent's schema in line with its policy's views. It leaves alone a schema of that name which
-- agentmask did not make. Comments are copied for new views, and for those of `tables`.
CREATE FUNCTION agentmask._build_agent_schema(agent agentmask.agent, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    home name := pg_get_userbyid(agent.role);
    source name := agentmask._view_schema(agent.policy);
    each record;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = home) AND home !~ '^agentmask(:|$)' THEN
        INSERT INTO agentmask.agent_schema VALUES (home) ON CONFLICT DO NOTHING;
    ELSIF NOT EXISTS (SELECT FROM agentmask.agent_schema WHERE name = home) THEN
        RETURN;
    END IF;
    PERFORM agentmask._prepare_schema(home, ARRAY[agent.role::oid]);
    FOR each IN SELECT view FROM agentmask._alias_views(home) WHERE masked_schema <> source LOOP
        EXECUTE format('DROP VIEW %s CASCADE', each.view);
    END LOOP;
    FOR each IN
        SELECT m.oid::regclass AS masked, format('%I.%I', home, v.name) AS name, own.oid IS NULL AS missing
        FROM agentmask.masked_view v JOIN agentmask._views_in(source) m ON m.relname = v.name
        LEFT JOIN agentmask._views_in(home) own ON own.relname = v.name
        WHERE v.policy = agent.policy AND (own.oid IS NULL OR v.tbl = ANY (tables))
    LOOP
        IF each.missing THEN
            EXECUTE format('CREATE VIEW %s WITH (security_invoker) AS TABLE %s', each.name, each.masked);
        END IF;
        PERFORM agentmask._share_view(each.name::regclass, ARRAY[agent.role::oid]);
        PERFORM agentmask._copy_comments(each.masked, each.name::regclass);
    END LOOP;
END $$;

-- The agents of a policy that may have a schema. A rebuild locks every view, so together these stay within a
-- quarter of the server's lock table. Roles that some other role can become come first.
CREATE FUNCTION agentmask._agents_with_room(policy text) RETURNS SETOF agentmask.agent
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT g.* FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role WHERE g.policy = $1
    ORDER BY NOT EXISTS (SELECT FROM pg_auth_members m WHERE m.roleid = r.oid AND m.member <> agentmask._installer()), r.oid
    LIMIT greatest(1, current_setting('max_locks_per_transaction')::bigint * current_setting('max_connections')::bigint / 4
                      / (SELECT count(*) + 1 FROM agentmask.masked_view v WHERE v.policy = $1))
$$;

-- Drops the schemas of roles that are agents no more, or have another name, and builds those of a policy's agents.
CREATE FUNCTION agentmask._build_agent_schemas(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    crowded_out regrole;
BEGIN
    PERFORM agentmask._drop_agent_schema(name) FROM agentmask.agent_schema
    WHERE name NOT IN (SELECT r.rolname FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role);
    FOR crowded_out IN
        SELECT g.role FROM agentmask.agent g JOIN agentmask.agent_schema s ON s.name = pg_get_userbyid(g.role) WHERE g.policy = $1
        EXCEPT SELECT role FROM agentmask._agents_with_room($1)
    LOOP
        PERFORM agentmask._drop_agent_schema(pg_get_userbyid(crowded_out));
        PERFORM agentmask._set_up_role(crowded_out);
    END LOOP;
    PERFORM agentmask._build_agent_schema(g, tables) FROM agentmask._agents_with_room(policy) g;
END $$;
