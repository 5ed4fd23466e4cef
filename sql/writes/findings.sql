-- Findings about the rules for writes.

-- Each constraint and unique index of a table, with the columns that it uses.
CREATE FUNCTION agentmask._row_tests(tbl oid) RETURNS TABLE (name name, attnums smallint[])
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT conname, conkey FROM pg_constraint WHERE conrelid = tbl AND contype IN ('c', 'f')
    UNION ALL
    SELECT c.relname, i.indkey[:i.indnkeyatts - 1] || ARRAY(
        SELECT d.refobjsubid::smallint FROM pg_depend d
        WHERE (i.indexprs IS NOT NULL OR i.indpred IS NOT NULL) AND d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid
          AND d.refclassid = 'pg_class'::regclass AND d.refobjid = tbl)
    FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid WHERE i.indrelid = tbl AND (i.indisunique OR i.indisexclusion)
$$;

CREATE FUNCTION agentmask._write_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH rule AS MATERIALIZED (
        SELECT r.*, format('SELECT agentmask.deny_writes(%L, policy => %L);', r.tbl, r.policy) AS denial
        FROM agentmask.write_rule r JOIN pg_class c ON c.oid = r.tbl)
    SELECT 'warning', 'writes_held_back', tbl::text, format('agents cannot write to %s, because %s (policy "%s")', tbl, problem, policy),
           denial || ' -- Or end that, and call agentmask.allow_writes() again.'
    FROM rule WHERE problem IS NOT NULL
    UNION ALL
    SELECT 'warning', 'write_tests_hidden', r.tbl::text,
           format('%I on %s uses writable %I and hidden %I, so whether a write fails tells about the hidden values (policy "%s")',
                  t.name, r.tbl, min(w.col::text), min(c.col::text), r.policy),
           r.denial || ' -- Or call agentmask.allow_writes() without that column.'
    FROM rule r CROSS JOIN agentmask._row_tests(r.tbl) t CROSS JOIN agentmask._column_rules(r.policy, r.tbl) c
    JOIN agentmask.write_column w ON w.policy = r.policy AND w.tbl = r.tbl AND w.attnum = ANY (t.attnums)
    WHERE c.mask IS NOT NULL AND c.attnum = ANY (t.attnums)
    GROUP BY r.policy, r.tbl, r.denial, t.name
    UNION ALL
    SELECT DISTINCT 'warning', 'write_steers_code', r.tbl::text,
           format('%s reads writable %I of %s and works on real values, so a write may change what it shows (policy "%s")',
                  coalesce('row security of ' || p.polrelid::regclass, 'trusted view ' || v.tbl), w.col, r.tbl, r.policy),
           r.denial || ' -- Or call agentmask.allow_writes() without that column.'
    FROM rule r JOIN agentmask.write_column w ON w.policy = r.policy AND w.tbl = r.tbl
    JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = r.tbl AND d.refobjsubid = w.attnum
    LEFT JOIN pg_policy p ON d.classid = p.tableoid AND d.objid = p.oid AND p.polrelid <> r.tbl
    LEFT JOIN pg_rewrite q ON d.classid = q.tableoid AND d.objid = q.oid
    LEFT JOIN agentmask.trusted_view v ON v.policy = r.policy AND v.tbl = q.ev_class
    WHERE p.oid IS NOT NULL OR v.tbl IS NOT NULL
    UNION ALL
    SELECT 'warning', 'missing_grant', g.tbl::text, format('agent %s has lost a privilege to write to %s', g.role, g.tbl),
           string_agg(format('GRANT %s TO %s;', agentmask._write_grant_sql(g), g.role), ' ' ORDER BY g.privilege, g.attnum)
    FROM (SELECT DISTINCT tbl FROM rule) r, agentmask._wanted_write_grants(r.tbl) g
    WHERE NOT agentmask._holds_write_grant(g) GROUP BY g.role, g.tbl
$$;
