-- The privileges that lead round the masked views.

-- Whether a relation is an extension's, and reaches nothing that a policy names or that is no extension's.
-- What such a relation grants to PUBLIC, as pg_cron's and pg_net's do, is seldom the database owner's to revoke.
CREATE FUNCTION agentmask._is_extensions_own(relation oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE reached(oid) AS (
        SELECT relation
        UNION
        SELECT unnest(agentmask._relations_read(oid) || ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = oid)) FROM reached)
    SELECT bool_and(c.relnamespace <> 'agentmask'::regnamespace AND c.oid NOT IN (SELECT tbl FROM agentmask.table_rule)
                    AND EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e'))
    FROM reached JOIN pg_class c USING (oid)
    WHERE c.relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
$$;

-- Each privilege with which an agent gets round this edition. Whoever can write to a table can
-- learn the token of a value that it chooses.
CREATE FUNCTION agentmask._escapes() RETURNS TABLE (agent regrole, object text, message text, fix text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH holder AS MATERIALIZED (
        SELECT h.agent, h.holder, agentmask._who(h.agent, h.holder) AS who FROM agentmask._agent_holders h),
    exempt AS MATERIALIZED (
        SELECT t.oid FROM agentmask._user_tables t
        WHERE CASE WHEN t.oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e')
                   THEN agentmask._is_extensions_own(t.oid) END),
    finding AS MATERIALIZED (
        SELECT * FROM agentmask._open_reads()
        UNION SELECT (o.finding).* FROM agentmask._owned_tables() o
        UNION SELECT * FROM agentmask._grant_findings() WHERE code <> 'missing_grant')
    SELECT h.agent, f.object, f.message, f.fix FROM finding f JOIN holder h ON starts_with(f.message, h.who || ' ')
    WHERE h.holder <> 0 OR f.code NOT IN ('table_grant', 'view_grant', 'write_grant')
       OR f.object NOT IN (SELECT oid::regclass::text FROM exempt)
    UNION ALL
    SELECT h.agent, h.agent::text, format('%s %s', h.who, why),
           CASE WHEN h.holder = h.agent THEN format('ALTER ROLE %s NOCREATEROLE;', h.agent)
                ELSE agentmask._leave_sql(h.agent, h.holder) END
    FROM holder h JOIN pg_roles r ON r.oid = h.holder
    LEFT JOIN agentmask.agent own ON own.role = h.agent
    LEFT JOIN agentmask.agent other ON other.role = h.holder,
    LATERAL (SELECT CASE
        WHEN r.rolcreaterole THEN 'can create and alter roles'
        WHEN r.rolname = 'pg_read_all_stats' THEN 'can read the statements of other sessions'
        WHEN r.rolname = 'pg_maintain' THEN 'can sort a table by a hidden column'
        WHEN other.policy <> own.policy THEN format('has the privileges of policy "%s" too', other.policy)
        WHEN other.role IS NOT NULL AND own.expires_at < coalesce(other.expires_at, 'infinity')
        THEN 'keeps its privileges after it expires'
    END) reason(why) WHERE why IS NOT NULL
    UNION ALL
    SELECT DISTINCT h.agent, t.oid::regclass::text,
           format('%s can test guesses with a foreign key to %s', h.who, t.oid::regclass),
           agentmask._revoke_sql(h.agent, h.holder, format('REFERENCES ON %s', t.oid::regclass), g.grantor, t.relowner)
    FROM agentmask._user_tables t
    CROSS JOIN LATERAL (SELECT t.relacl UNION ALL
                        SELECT attacl FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped) acls(acl)
    CROSS JOIN aclexplode(acls.acl) g
    JOIN holder h ON h.holder = g.grantee AND h.holder <> t.relowner
    WHERE g.privilege_type = 'REFERENCES' AND (h.holder <> 0 OR t.oid NOT IN (SELECT oid FROM exempt))
    UNION ALL
    SELECT DISTINCT h.agent, t.oid::regclass::text,
           format('%s can read real values or passwords in %s', h.who, t.oid::regclass),
           agentmask._revoke_sql(h.agent, h.holder, format('SELECT ON %s', t.oid::regclass), g.grantor, t.relowner)
    FROM pg_class t
    CROSS JOIN LATERAL (SELECT t.relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = t.oid) acls(acl)
    CROSS JOIN aclexplode(acls.acl) g
    JOIN holder h ON h.holder = g.grantee AND h.holder <> t.relowner
    WHERE t.oid = ANY ('{pg_statistic,pg_statistic_ext_data,pg_largeobject,pg_authid,pg_shadow,pg_user_mapping}'::regclass[])
      AND g.privilege_type = 'SELECT'
    UNION ALL
    -- With dblink or a foreign table of its own, an agent reads there as the mapping's user.
    SELECT DISTINCT h.agent, quote_ident(s.srvname), format('%s can read as another role through server %I', h.who, s.srvname),
           CASE WHEN h.holder = h.agent AND h.agent = s.srvowner THEN format('ALTER SERVER %I OWNER TO CURRENT_USER;', s.srvname)
                ELSE agentmask._revoke_sql(h.agent, h.holder, format('USAGE ON FOREIGN SERVER %I', s.srvname), g.grantor, s.srvowner) END
    FROM pg_foreign_server s
    CROSS JOIN aclexplode(coalesce(s.srvacl, acldefault('S', s.srvowner))) g
    JOIN holder h ON h.holder = g.grantee
    WHERE EXISTS (SELECT FROM pg_user_mappings m JOIN holder mapped ON mapped.holder = m.umuser
                  WHERE m.srvid = s.oid AND mapped.agent = h.agent)
$$;

CREATE FUNCTION agentmask._require_confined(role regrole) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._fail(format('role %s cannot be an agent in the portable edition: %s', role, e.message),
                           'Only privileges hold an agent back here. Run: ' || e.fix)
    FROM (SELECT * FROM agentmask._escapes() WHERE agent = role ORDER BY message LIMIT 1) e
$$;
