-- What a member of pg_monitor may see. Neither holds a statement's text.

-- SECURITY DEFINER because its caller is not an administrator. The grant to pg_monitor is the only check.
CREATE FUNCTION agentmask.health() RETURNS text
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(string_agg(format('%s: %s. Fix: %s', code, message, fix), E'\n' ORDER BY severity, code), 'ok')
    FROM agentmask._health_findings()
$$;

-- Each registered role, and each of its members that has been at work.
CREATE VIEW agentmask.activity AS
SELECT r.rolname::text AS role, coalesce(t.statements, 0) AS statements, coalesce(t.refusals, 0) AS refusals,
       coalesce(t.rows, 0) AS rows, coalesce(t.bytes, 0) AS bytes, t.last_used_at, coalesce(t.errors, 0) AS errors
FROM pg_catalog.pg_roles r LEFT JOIN agentmask._role_totals t ON t.role = r.rolname
WHERE EXISTS (SELECT FROM agentmask.agent g
              WHERE g.role = r.oid OR (t.role IS NOT NULL AND pg_catalog.pg_has_role(r.oid, g.role, 'USAGE')));

-- As _grant_to_public, this grants only what is missing.
CREATE FUNCTION agentmask._grant_to_monitors() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT has_function_privilege('pg_monitor', 'agentmask.health()', 'EXECUTE') THEN
        GRANT EXECUTE ON FUNCTION agentmask.health() TO pg_monitor;
    END IF;
    IF NOT has_table_privilege('pg_monitor', 'agentmask.activity', 'SELECT') THEN
        GRANT SELECT ON agentmask.activity TO pg_monitor;
    END IF;
END $$;
