-- The portable edition's own findings.

CREATE FUNCTION agentmask._view_findings() RETURNS SETOF agentmask._finding
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT 'error', 'restored', 'agentmask', 'the rules come from a dump and do not fit this database yet, '
           'so agentmask.rules and the other findings may be wrong', 'SELECT agentmask.refresh();'
    WHERE EXISTS (SELECT FROM agentmask._restored_views);
    IF FOUND THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT 'warning', 'migration_open', 'agentmask', format('agents can read nothing since %s', since),
           'SELECT agentmask.end_migration();'
    FROM agentmask.migration;
    IF FOUND THEN
        RETURN;
    END IF;
    RETURN QUERY
    WITH wanted AS MATERIALIZED (
        SELECT p.name AS policy, n.tbl, agentmask._wanted_view(p.name, n.tbl, n.name) AS w
        FROM agentmask.policy p, agentmask._view_names(p.name) n)
    SELECT 'warning', 'stale_view', tbl::text,
           format('%s has changed since its masked view was built (policy "%s")', tbl, policy), 'SELECT agentmask.refresh();'
    FROM agentmask.masked_view v FULL JOIN wanted USING (policy, tbl)
    WHERE agentmask._view_of(v) IS NULL
       OR CASE WHEN starts_with(v.problem, agentmask._unfit_query()) THEN v.query IS DISTINCT FROM (w).query
               ELSE v IS DISTINCT FROM w END
    UNION ALL
    SELECT 'warning', 'table_closed', tbl::text, format('agents cannot read %s: %s (policy "%s")', tbl, why, policy),
           format('SELECT agentmask.deny_table(%L, policy => %L);', tbl, policy)
    FROM wanted LEFT JOIN agentmask.masked_view v USING (policy, tbl),
         coalesce((w).problem, CASE WHEN starts_with(v.problem, agentmask._unfit_query()) THEN v.problem END) why
    WHERE why IS NOT NULL
    UNION ALL
    SELECT 'warning', 'table_closed', v.tbl::text, format('agent %s cannot read %s: %s', a.role, v.tbl, m.problem), m.fix
    FROM agentmask.masked_view v JOIN pg_class c ON c.oid = v.tbl AND c.relrowsecurity
    JOIN agentmask._agent_roles a ON a.policy = v.policy, agentmask._owner_misses_rows(v.tbl, a.role) m
    WHERE m.problem IS NOT NULL
    UNION ALL
    SELECT DISTINCT 'warning', 'table_closed', v.tbl::text,
           format('agent %s cannot read %s: row-security policy %I reads %s.%I, on which the agent holds no grant',
                  a.role, v.tbl, s.polname, used.attrelid::regclass, used.attname),
           format('ALTER POLICY %I ON %s USING (false); -- Or move its subquery into a SECURITY DEFINER function.', s.polname, v.tbl)
    FROM agentmask.masked_view v JOIN pg_class c ON c.oid = v.tbl AND c.relrowsecurity
    JOIN agentmask._agent_roles a ON a.policy = v.policy
    JOIN pg_policy s ON s.polrelid = v.tbl AND s.polcmd IN ('r', '*')
    JOIN pg_depend d ON d.classid = s.tableoid AND d.objid = s.oid AND d.refclassid = c.tableoid AND d.refobjid <> c.oid
    JOIN pg_attribute used ON used.attrelid = d.refobjid AND used.attnum = d.refobjsubid
    WHERE s.polqual::text LIKE format('%%:relid %s %%', used.attrelid)
      AND EXISTS (SELECT FROM unnest(s.polroles) role WHERE CASE role WHEN 0 THEN true ELSE pg_has_role(a.role, role, 'USAGE') END)
      AND NOT has_column_privilege(a.role, used.attrelid, used.attnum, 'SELECT');
END $$;

-- An agent can steer a query on visible columns to any index that has one, and gets the rows in
-- that index's order.
CREATE FUNCTION agentmask._index_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH used AS (
        SELECT v.policy, v.tbl, i.indexrelid::regclass AS index, i.indrelid, c.attname, c.hidden,
               c.attnum = ANY (i.indkey[:i.indnkeyatts - 1])
               OR (i.indexprs::text ~ format(':varattno (%s|0) ', c.attnum)) IS TRUE AS orders
        FROM agentmask.masked_view v
        CROSS JOIN LATERAL (SELECT v.tbl::oid UNION SELECT agentmask._descendants(v.tbl)) member(oid)
        JOIN pg_index i ON i.indrelid = member.oid AND i.indexrelid NOT IN (SELECT inhrelid FROM pg_inherits),
        LATERAL (SELECT a.attnum, a.attname, v.masks -> p.attnum::text IS DISTINCT FROM 'null' AS hidden
                 FROM pg_attribute a LEFT JOIN pg_attribute p ON p.attrelid = v.tbl AND p.attname = a.attname
                 WHERE a.attrelid = i.indrelid AND a.attnum > 0) c
        WHERE c.attnum = ANY (i.indkey) OR concat(i.indexprs, i.indpred) ~ format(':varattno (%s|0) ', c.attnum))
    SELECT 'warning', 'hidden_index_order', index::text,
           format('a query on visible columns of %s can use index %s, and get the rows in the order of hidden %s (policy "%s")',
                  tbl, index, string_agg(quote_ident(attname), ', ' ORDER BY attname) FILTER (WHERE hidden AND orders), policy),
           coalesce((SELECT format('ALTER TABLE %s DROP CONSTRAINT %I;', conrelid::regclass, conname) FROM pg_constraint
                     WHERE conindid = index AND contype IN ('p', 'u', 'x')), format('DROP INDEX %s;', index))
           || ' -- Or accept that the order shows.'
    FROM used GROUP BY policy, tbl, index HAVING bool_or(hidden AND orders) AND bool_or(NOT hidden)
$$;

CREATE FUNCTION agentmask._login_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT f.severity, f.code, a.role::text, f.message, f.fix
    FROM agentmask._agent_roles a JOIN pg_roles r ON r.oid = a.role AND r.rolcanlogin,
         agentmask._login_settings(a.role) s, LATERAL (VALUES
        (NOT starts_with(coalesce(s ->> 'search_path', ''), quote_ident(agentmask._view_schema(a.policy)))
             AND NOT (coalesce(s ->> 'search_path', '"$user"') LIKE '"$user"%' AND r.rolname IN (SELECT name FROM agentmask.agent_schema)),
         'warning', 'search_path', format('unqualified names do not lead %s to the masked views', a.role),
         format('SELECT agentmask.add_agent(%L, %L, policy => %L);', a.role, a.expires_at, a.policy)),
        (NOT EXISTS (SELECT FROM agentmask.audit_link) AND coalesce(s ->> 'log_statement', current_setting('log_statement')) <> 'all'
             AND coalesce(s ->> 'pgaudit.log', current_setting('pgaudit.log', true), '') !~* '(^|[ ,])(read|all)',
         'warning', 'statements_not_logged',
         format('of the statements of %s, the server log gets only those that fail or read a masked view', a.role),
         format('ALTER ROLE %s IN DATABASE %I SET log_statement = ''all''; -- As a role that may set it.',
                a.role, current_database()))
    ) f(applies, severity, code, message, fix) WHERE f.applies
$$;

CREATE FUNCTION agentmask._schema_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'info', 'schema_taken', g.role::text,
           format('schema %s is not agentmask''s, so after SET ROLE %1$s unqualified names miss the masked views', g.role),
           format('ALTER SCHEMA %s RENAME TO %I; SELECT agentmask.refresh();', g.role, r.rolname || '_own')
    FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role JOIN pg_namespace n ON n.nspname = r.rolname
    WHERE r.rolname NOT IN (SELECT name FROM agentmask.agent_schema)
    UNION ALL
    SELECT 'info', 'schema_missing', g.role::text,
           format('agent %s has no schema of its own, so after SET ROLE %1$s unqualified names miss the masked views', g.role),
           'SELECT agentmask.refresh(); -- After raising max_locks_per_transaction, if its policy has many agents and tables.'
    FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role WHERE r.rolname NOT IN (SELECT nspname FROM pg_namespace)
    UNION ALL
    SELECT 'warning', 'type_schema', s::regnamespace::text,
           format('agent %s cannot use schema %s, so it misses the operators of a type that it reads', g.role, s::regnamespace),
           format('GRANT USAGE ON SCHEMA %s TO %s; -- As the schema''s owner.', s::regnamespace, g.role)
    FROM agentmask.policy p CROSS JOIN agentmask._type_schemas(p.name, NULL) s
    JOIN agentmask.agent g ON g.policy = p.name JOIN pg_roles r ON r.oid = g.role
    WHERE NOT has_schema_privilege(r.oid, s, 'USAGE')
$$;

CREATE FUNCTION agentmask._edition_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'error', 'defeats_masks', object, message, fix FROM agentmask._escapes()
    UNION SELECT 'warning', 'unmasked_function', object, message || ' and reads real values', fix
          FROM agentmask._function_findings() WHERE code = 'definer_function'
    UNION SELECT * FROM agentmask._view_findings()
    UNION SELECT * FROM agentmask._index_findings()
    UNION SELECT * FROM agentmask._login_findings()
    UNION SELECT * FROM agentmask._schema_findings()
    UNION SELECT * FROM agentmask._link_findings()
$$;
