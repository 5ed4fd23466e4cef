-- What health() and activity ask of an edition.

CREATE FUNCTION agentmask._health_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT * FROM agentmask._view_findings() WHERE code <> 'table_closed'
$$;

-- No loader keeps totals here, so they are those of the rows that the audit holds.
CREATE VIEW agentmask._role_totals AS
SELECT role, count(*) AS statements, count(*) FILTER (WHERE outcome = 'denied') AS refusals, sum(rows)::bigint AS rows,
       sum(bytes)::bigint AS bytes, max(at) AS last_used_at, count(*) FILTER (WHERE outcome IN ('error', 'interrupted')) AS errors
FROM (SELECT role, outcome, rows, bytes, at FROM agentmask.audit_log
      UNION ALL SELECT role, outcome, rows, bytes, at FROM agentmask.audit_inbox) a
WHERE outcome NOT IN ('admin', 'event') GROUP BY role;
