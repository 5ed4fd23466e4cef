-- Findings about what keeps agents to some rows.

-- Each role by which an agent gets past row security.
CREATE VIEW agentmask._bypassing_roles AS
SELECT h.agent, h.holder FROM agentmask._agent_holders h JOIN pg_catalog.pg_roles r ON r.oid = h.holder
WHERE r.rolbypassrls AND NOT r.rolsuper;

-- add_agent calls this once the role is registered.
CREATE FUNCTION agentmask._warn_of_bypass(role regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    holder oid := (SELECT min(r.oid) FROM pg_roles r WHERE r.rolbypassrls AND pg_has_role(role, r.oid, 'MEMBER'));
BEGIN
    IF holder IS NOT NULL THEN
        RAISE WARNING '% has BYPASSRLS, so row security does not hold for it', agentmask._who(role, holder)
        USING HINT = 'agentmask.doctor() gives the fix. Filters from agentmask.filter_rows() hold all the same.';
    END IF;
END $$;

-- The settings that a condition reads by name: in its own text, or in that of a function that it calls, at any depth.
-- A body in a string leaves no trace in pg_depend, so calls are found by name too.
CREATE FUNCTION agentmask._settings_read(condition text) RETURNS SETOF text
LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE reached(source) AS (
        SELECT condition COLLATE "C"
        UNION
        SELECT concat(p.prosrc, pg_get_function_sqlbody(p.oid)) COLLATE "C"
        FROM reached, regexp_matches(source, '(?:"([^"]+)"|([[:alnum:]_$]+))[[:space:]]*[(]', 'g') called
        JOIN pg_proc p ON p.proname = coalesce(called[1], lower(called[2]))::name
        WHERE p.pronamespace NOT IN ('pg_catalog'::regnamespace, 'agentmask'::regnamespace))
    SELECT DISTINCT lower(named[1])
    FROM reached, regexp_matches(source, 'current_setting[[:space:]]*[(]+[[:space:]]*''([[:alnum:]_$.]+)''', 'gi') named
$$;

CREATE FUNCTION agentmask._unpinned_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH condition AS MATERIALIZED (
        SELECT p.name AS policy, s.polrelid::regclass AS tbl, format('row-security policy %I', s.polname) AS what,
               pg_get_expr(s.polqual, s.polrelid) AS source
        FROM pg_policy s JOIN pg_class t ON t.oid = s.polrelid AND t.relrowsecurity, agentmask.policy p
        WHERE s.polcmd IN ('r', '*') AND s.polqual IS NOT NULL
          AND (SELECT bool_and(allowed) FROM agentmask._rulers(p.name, s.polrelid))
        UNION ALL
        SELECT f.policy, f.tbl, 'the row filter', agentmask._filter_text(f) FROM agentmask.row_filter f JOIN pg_class t ON t.oid = f.tbl),
    unpinned AS MATERIALIZED (
        SELECT c.*, setting, coalesce(p.settings -> 'pinned_settings', '[]') AS pinned
        FROM condition c JOIN agentmask.policy p ON p.name = c.policy, agentmask._settings_read(c.source) setting
        WHERE NOT coalesce(p.settings -> 'pinned_settings', '[]') ? setting AND agentmask._pin_problem(setting) IS NULL
          AND NOT EXISTS (SELECT FROM pg_settings s WHERE lower(s.name) = setting AND s.context <> 'user'))
    SELECT 'warning', 'unpinned_setting', tbl::text,
           format('%s on %s reads setting "%s", which an agent can change to get other rows (policy "%s")', what, tbl, setting, policy),
           -- Each fix pins them all, because it replaces the list.
           agentmask._pin_sql(policy, tbl, pinned || (SELECT jsonb_agg(DISTINCT o.setting) FROM unpinned o WHERE o.policy = u.policy))
    FROM unpinned u
$$;

-- A materialized view holds the rows that its owner read, and a trusted view reads outside filters.
CREATE FUNCTION agentmask._unfiltered_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE outside AS (
        SELECT r.policy, r.tbl, true AS is_stored FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl
        WHERE r.allowed AND c.relkind = 'm' AND (r.policy, r.tbl) NOT IN (SELECT policy, tbl FROM agentmask.row_filter)
        UNION ALL
        SELECT t.policy, t.tbl, false FROM agentmask.trusted_view t JOIN pg_class c ON c.oid = t.tbl
        WHERE (t.policy, t.tbl) NOT IN (SELECT policy, tbl FROM agentmask.table_rule WHERE NOT allowed)),
    reached(policy, tbl, is_stored, class, id) AS (
        SELECT policy, tbl, is_stored, 'pg_class'::regclass::oid, tbl::oid FROM outside
        WHERE policy IN (SELECT policy FROM agentmask.row_filter)
        UNION
        SELECT r.policy, r.tbl, r.is_stored, d.refclassid, d.refobjid
        FROM reached r JOIN pg_rewrite w ON r.class = 'pg_class'::regclass AND w.ev_class = r.id AND w.ev_type = '1'
        JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid)
    SELECT 'warning', 'unfiltered_view', r.tbl::text,
           format('%s %s shows rows of %s whatever the row filter says; %s (policy "%s")',
                  CASE WHEN r.is_stored THEN 'materialized view' ELSE 'trusted view' END, r.tbl,
                  string_agg(DISTINCT f.tbl::text, ', '),
                  CASE WHEN r.is_stored THEN 'give it a filter of its own, or deny it'
                       ELSE 'have it test agentmask.claim(), or distrust it' END, r.policy),
           format('SELECT agentmask.%s(%L, policy => %L);', CASE WHEN r.is_stored THEN 'deny_table' ELSE 'distrust' END, r.tbl, r.policy)
    FROM reached r, agentmask._filtering(r.policy, r.id) f
    WHERE r.class = 'pg_class'::regclass AND (r.is_stored OR NOT EXISTS (
        SELECT FROM reached o JOIN pg_proc p ON o.class = p.tableoid AND p.oid = o.id
        WHERE (o.policy, o.tbl) = (r.policy, r.tbl) AND p.pronamespace = 'agentmask'::regnamespace AND p.proname = 'claim'))
    GROUP BY r.policy, r.tbl, r.is_stored
$$;

CREATE FUNCTION agentmask._row_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'error', 'bypasses_row_security', agent::text,
           format('%s has BYPASSRLS, so row security does not hold for it', agentmask._who(agent, holder)),
           CASE WHEN holder = agent THEN format('ALTER ROLE %s NOBYPASSRLS;', agent) ELSE agentmask._leave_sql(agent, holder) END
    FROM agentmask._bypassing_roles
    UNION ALL
    SELECT * FROM agentmask._unpinned_findings()
    UNION ALL
    SELECT * FROM agentmask._unfiltered_findings()
    UNION ALL
    SELECT 'error', 'invalid_filter', relative::regclass::text,
           format('agents cannot read %s, because the row filter of %s does not fit it: %s (policy "%s")',
                  relative::regclass, f.tbl, problem, f.policy),
           format('SELECT agentmask.filter_rows(%L, ''false'', policy => %L); -- Or a condition in place of %s',
                  f.tbl, f.policy, to_json(f.condition))
    FROM agentmask.row_filter f JOIN pg_class c ON c.oid = f.tbl,
         -- A child has its parents' columns, but they may lack its own.
         LATERAL (SELECT unnest(agentmask._family(f.tbl)) EXCEPT SELECT agentmask._descendants(f.tbl)) r(relative),
         agentmask._filter_problem(f.policy, f.tbl, relative) problem
    WHERE problem IS NOT NULL AND (SELECT bool_and(allowed) FROM agentmask._rulers(f.policy, relative))
$$;
