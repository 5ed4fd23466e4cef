-- Findings about agents' roles and privileges, beyond what they can read.

CREATE FUNCTION agentmask._role_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'error', 'two_policies', role::text,
           format('role %s inherits the policies %s, so its statements are refused',
                  role, string_agg(format('"%s"', policy), ' and ' ORDER BY policy)),
           format('SELECT agentmask.add_agent(%L, %L, policy => %L);', role, min(expires_at), min(policy))
    FROM agentmask._agent_roles GROUP BY role HAVING count(*) > 1
$$;

CREATE FUNCTION agentmask._suspension_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'info', 'suspended', role::text, format('agent %s is suspended, so its statements are refused', role),
           format('SELECT agentmask.resume_agent(%L);', role)
    FROM agentmask.agent WHERE suspended
$$;

CREATE FUNCTION agentmask._database_and_schema_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH place(kind, name, owner, acl, here, template) AS (
        SELECT 'DATABASE', quote_ident(datname), datdba, coalesce(datacl, acldefault('d', datdba)),
               datname = current_database(), datistemplate
        FROM pg_database WHERE datallowconn
        UNION ALL
        SELECT 'SCHEMA', quote_ident(nspname), nspowner, coalesce(nspacl, acldefault('n', nspowner)), true, false
        FROM pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_')
    SELECT risk.severity, risk.code, p.name,
           format('%s ' || risk.message, agentmask._who(h.agent, h.holder), lower(p.kind), p.name),
           CASE WHEN h.agent = h.holder AND h.agent = p.owner
                THEN format('ALTER %s %s OWNER TO CURRENT_USER;', p.kind, p.name)
                ELSE agentmask._revoke_sql(h.agent, h.holder, format('%s ON %s %s', g.privilege_type, p.kind, p.name),
                                           g.grantor, p.owner) END
    FROM place p
    CROSS JOIN aclexplode(p.acl) g
    JOIN agentmask._agent_holders h ON h.holder = g.grantee
    JOIN LATERAL (VALUES
        ('CREATE', true, 'warning', 'can_create', 'can create objects in %s %s'),
        ('TEMPORARY', true, 'info', 'can_create_temporary', 'can create temporary objects in %s %s'),
        ('CONNECT', false, CASE WHEN p.template THEN 'info' ELSE 'warning' END, 'other_database',
         'can connect to %s %s, where this database''s policy and audit do not apply')
    ) risk(privilege, here, severity, code, message) ON risk.privilege = g.privilege_type AND risk.here = p.here
    WHERE risk.code <> 'can_create_temporary' OR NOT EXISTS (SELECT FROM agentmask.policy WHERE settings @> '{"temp_tables": true}')
$$;

CREATE FUNCTION agentmask._grant_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH holder AS MATERIALIZED (SELECT * FROM agentmask._agent_holders)
    SELECT 'warning', 'write_grant', t.oid::regclass::text,
           format('%s holds privileges to change %s', agentmask._who(h.agent, h.holder), t.oid::regclass),
           agentmask._revoke_sql(h.agent, h.holder, format(
               '%s ON %s', string_agg(DISTINCT g.privilege_type, ', '), t.oid::regclass), g.grantor, t.relowner)
    FROM agentmask._user_tables t
    CROSS JOIN LATERAL (SELECT t.relacl, 0::smallint UNION ALL
                        SELECT attacl, attnum FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped) acls(acl, attnum)
    CROSS JOIN aclexplode(acls.acl) g
    JOIN holder h ON h.holder = g.grantee AND h.holder <> t.relowner
    WHERE g.privilege_type IN ('INSERT', 'UPDATE', 'DELETE', 'TRUNCATE', 'TRIGGER')
      AND NOT agentmask._is_wanted_write_grant(h.holder, t.oid, g.privilege_type, acls.attnum)
    GROUP BY t.oid, t.relowner, h.agent, h.holder, g.grantor
    UNION ALL
    SELECT 'warning', 'write_grant', agent::text,
           format('%s holds privileges to change every table', agentmask._who(agent, holder)),
           agentmask._leave_sql(agent, holder)
    FROM holder WHERE holder = 'pg_write_all_data'::regrole
    UNION ALL
    SELECT 'warning', 'default_grant', d.defaclrole::regrole::text,
           format('%s will hold SELECT on each table that %s creates%s',
                  agentmask._who(h.agent, h.holder), d.defaclrole::regrole, scope),
           CASE WHEN h.holder IN (0, h.agent)
                THEN format('ALTER DEFAULT PRIVILEGES FOR ROLE %s%s ', d.defaclrole::regrole, scope) ELSE '' END
           || agentmask._revoke_sql(h.agent, h.holder, 'SELECT ON TABLES', d.defaclrole, d.defaclrole)
    FROM pg_default_acl d, concat(' in schema ' || nullif(d.defaclnamespace, 0)::regnamespace) scope,
         aclexplode(d.defaclacl) g JOIN holder h ON h.holder = g.grantee
    WHERE d.defaclobjtype = 'r' AND g.privilege_type = 'SELECT' AND g.grantee <> d.defaclrole
    UNION ALL
    SELECT 'warning', 'missing_grant', tbl::text,
           format('agent %s has lost SELECT on visible columns of %s', role, tbl), agentmask._regrant_sql(role, tbl)
    FROM agentmask.column_grant
    WHERE role IN (SELECT oid FROM pg_roles) AND NOT has_column_privilege(role, tbl, attnum, 'SELECT')
    GROUP BY role, tbl
$$;

-- Extensions answer for their own SECURITY DEFINER functions.
CREATE FUNCTION agentmask._function_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'warning', 'trusted_search_path', p.oid::regprocedure::text,
           format('trusted function %s sees real values, and has no search_path of its own',
                  p.oid::regprocedure),
           format('ALTER ROUTINE %s SET search_path = pg_catalog, %s, pg_temp;',
                  p.oid::regprocedure, p.pronamespace::regnamespace)
    FROM agentmask.function_rule r, agentmask._signed(r.signature) fn JOIN pg_proc p ON p.oid = fn
    JOIN pg_language l ON l.oid = p.prolang
    WHERE r.rule = 'trust' AND l.lanname NOT IN ('c', 'internal') AND p.prosqlbody IS NULL
      AND NOT EXISTS (SELECT FROM unnest(p.proconfig) setting WHERE starts_with(setting, 'search_path='))
    UNION ALL
    SELECT 'info', 'definer_function', p.oid::regprocedure::text,
           format('%s holds EXECUTE on %s, which has the privileges of %s',
                  agentmask._who(h.agent, h.holder), p.oid::regprocedure, p.proowner::regrole),
           agentmask._revoke_sql(h.agent, h.holder, format('EXECUTE ON ROUTINE %s', p.oid::regprocedure),
                                 g.grantor, p.proowner)
    FROM pg_proc p, aclexplode(coalesce(p.proacl, acldefault('f', p.proowner))) g
    JOIN agentmask._agent_holders h ON h.holder = g.grantee
    WHERE p.prosecdef AND p.proowner <> h.holder AND p.pronamespace <> 'agentmask'::regnamespace
      AND p.prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
      AND p.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e')
      AND NOT EXISTS (SELECT FROM agentmask.function_rule r
                      WHERE r.policy = h.policy AND r.rule = 'trust' AND r.signature = agentmask._signature(p.oid))
$$;
