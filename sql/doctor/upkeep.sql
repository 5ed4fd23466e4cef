-- doctor's findings about rules that migrations have left behind.

-- Where a policy's patterns match a table, but do not give it what they say.
CREATE FUNCTION agentmask._pattern_shortfalls(policy text) RETURNS TABLE (pattern text, code text, object text, message text, fix text)
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH matched AS MATERIALIZED (
        SELECT (rule).*, tbl::regclass, obstacle FROM agentmask._pattern_matches(ARRAY[$1], agentmask._pattern_tables($1)))
    SELECT pattern, 'pattern_blocked', tbl::text,
           format('pattern %s does not reach %s: %s (policy "%s")', pattern, tbl, obstacle, $1),
           format('SELECT agentmask.deny_table(%L, policy => %L); -- Or call allow_pattern as a role that may.', tbl, $1)
    FROM matched WHERE obstacle IS NOT NULL
    UNION ALL
    SELECT pattern, 'pattern_misfit', format('%s.%I', tbl, a.attname),
           format('pattern %s redacts %s.%I: %s (policy "%s")', pattern, tbl, a.attname, f.problem, $1),
           format('SELECT agentmask.mask_column(%L, %L, ''redact'', policy => %L); -- Or change the pattern.', tbl, a.attname, $1)
    FROM matched JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum > 0 AND NOT a.attisdropped,
         agentmask._fitted_mask(role, tbl, a.attnum, columns -> a.attname) f
    WHERE obstacle IS NULL AND columns -> a.attname ? 'mask' AND f.problem IS NOT NULL
$$;

-- A pattern may stand in for a lost rule, as long as it shows no more.
CREATE FUNCTION agentmask._lost_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'warning', 'lost_rule', l.name,
           format('%s has lost its rules, because the table that had them was renamed or dropped; %s (policy "%s")', l.name,
                  coalesce('pattern ' || t.pattern || ' shows more than they did', 'allow_pattern makes a rule that outlives a rebuild'),
                  l.policy),
           format('SELECT agentmask.merge_policy(%L, policy => %L); -- Or call protect() or deny_table().',
                  jsonb_build_object('format', 1, 'tables', jsonb_build_object(l.name, l.entry)), l.policy)
    FROM agentmask._lost_rules l LEFT JOIN agentmask.table_rule t ON t.policy = l.policy AND t.tbl = l.tbl
    WHERE NOT l.recalled AND (t.tbl IS NULL OR EXISTS (
        SELECT FROM agentmask._column_rules(l.policy, l.tbl) c
        WHERE l.entry -> 'columns' ? c.col AND agentmask._mask_shows_more(
            agentmask._resolved_entry(l.entry -> 'columns' -> c.col, l.tbl, c.col, 'auto'),
            agentmask._column_entry(c.mask, c.options))))
$$;

CREATE FUNCTION agentmask._upkeep_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT * FROM agentmask._lost_findings()
    UNION ALL
    SELECT 'warning', s.code, s.object, s.message, s.fix FROM agentmask.policy p, agentmask._pattern_shortfalls(p.name) s
    UNION ALL
    SELECT 'warning', 'pattern_not_applied', c.tbl::regclass::text,
           format('the rules of %s are not those that the patterns call for (policy "%s")', c.tbl::regclass, p.name),
           'SELECT agentmask.refresh();'
    FROM agentmask.policy p, agentmask._pattern_changes(ARRAY[p.name], agentmask._pattern_tables(p.name)) c
    WHERE c.tbl IN (SELECT oid FROM pg_class)
    UNION ALL
    SELECT 'warning', 'pattern_without_author', pattern,
           format('the author of pattern %s has been dropped, so it reaches no table (policy "%s")', pattern, policy),
           format('SELECT agentmask.allow_pattern(%L, %L, policy => %L);', pattern, columns, policy)
    FROM agentmask.pattern_rule WHERE role NOT IN (SELECT oid FROM pg_roles)
$$;
