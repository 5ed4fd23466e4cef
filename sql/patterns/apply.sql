-- Gives tables the rules that patterns call for. These are ordinary rows of table_rule and column_rule, so nothing
-- that enforces a policy knows of patterns. Any role's migration may run this, so no check here asks who the caller is.

-- The relations that a pattern may cover. Partitions and children follow their parents.
CREATE VIEW agentmask._coverable AS
SELECT c.oid AS tbl, c.relnamespace AS home, n.nspname, c.relname
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
  AND n.nspname !~ '^(pg_|information_schema$|agentmask(:|$))'
  AND (c.relkind <> 'v' OR agentmask._table_behind(c.oid) = c.oid)
  AND NOT EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhrelid = c.oid)
  AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e');

CREATE FUNCTION agentmask._matches(p agentmask.pattern_rule, schema_name name, table_name name) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN schema_name LIKE p.schema_like ESCAPE '!' AND table_name LIKE p.table_like ESCAPE '!';

-- Whether one half of a pattern, as it is stored for LIKE, has a wildcard.
CREATE FUNCTION agentmask._is_wild(half_like text) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN strpos(regexp_replace(half_like, '!.', '', 'g'), '%') > 0;

-- Why a pattern does not reach a table that it matches, or NULL.
CREATE FUNCTION agentmask._pattern_obstacle(p agentmask.pattern_rule, target oid, home oid) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    installer oid := (SELECT nspowner FROM pg_namespace WHERE nspname = 'agentmask');
    own_name text := agentmask._document_name(target);
BEGIN
    RETURN CASE
        WHEN NOT EXISTS (SELECT FROM pg_roles WHERE oid = p.role) THEN 'its author has been dropped'
        WHEN NOT has_table_privilege(p.role, target, 'SELECT WITH GRANT OPTION')
            THEN format('its author %s cannot grant SELECT on the table', p.role)
        WHEN NOT (has_schema_privilege(p.role, home, 'USAGE WITH GRANT OPTION')
                  AND has_schema_privilege(installer, home, 'USAGE WITH GRANT OPTION'))
             AND EXISTS (SELECT FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role
                         WHERE g.policy = p.policy AND NOT has_schema_privilege(g.role, home, 'USAGE'))
            THEN format('USAGE on the schema cannot be granted for its author %s', p.role)
        WHEN EXISTS (SELECT FROM agentmask.lost_rule l
                     WHERE l.policy = p.policy AND l.name = own_name AND agentmask._withholds_rows(l.entry))
            THEN 'a table of that name was denied or filtered before'
        WHEN NOT agentmask._is_supported(target) THEN 'this edition does not support such a table'
        WHEN agentmask._shares_a_child(target)
             AND NOT EXISTS (SELECT FROM agentmask.table_rule t WHERE t.policy = p.policy AND t.tbl = target)
            THEN 'it shares a child with another table'
        -- An author who spells out a view's name has chosen that view.
        WHEN agentmask._is_wild(p.table_like) AND (SELECT relkind IN ('v', 'm') FROM pg_class WHERE oid = target)
            THEN agentmask._bypassed_rows(p.policy, target)
    END;
END $$;

-- For each policy, the pattern that speaks for each of these tables, unless that has a rule of its own. The pattern
-- that spells out the most wins, even where it cannot reach: a wider one might show more.
CREATE FUNCTION agentmask._pattern_matches(policies text[], tables oid[])
RETURNS TABLE (rule agentmask.pattern_rule, tbl oid, home oid, obstacle text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT m.p, m.tbl, m.home, agentmask._pattern_obstacle(m.p, m.tbl, m.home)
    FROM (SELECT DISTINCT ON (p.policy, c.tbl) p, c.tbl, c.home
          FROM agentmask._coverable c JOIN agentmask.pattern_rule p ON agentmask._matches(p, c.nspname, c.relname)
          WHERE c.tbl = ANY (tables) AND p.policy = ANY (policies)
            AND NOT EXISTS (SELECT FROM agentmask.table_rule t WHERE t.policy = p.policy AND t.tbl = c.tbl AND t.pattern IS NULL)
            AND NOT EXISTS (SELECT FROM agentmask.lost_rule l
                            WHERE l.policy = p.policy AND l.recalled AND l.name = agentmask._document_name(c.tbl))
          ORDER BY p.policy, c.tbl, p.literals DESC, p.pattern) m;
END $$;

-- A column's entry, fitted to a column on behalf of `author`. A mask that does not fit becomes redact, and `problem`
-- says why. Constants are read as they are stored, whatever the session's settings.
CREATE FUNCTION agentmask._fitted_mask(author regrole, tbl regclass, attnum smallint, entry jsonb,
                                       OUT mask text, OUT options jsonb, OUT problem text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET DateStyle = 'ISO, MDY'
SET IntervalStyle = postgres SET lc_monetary = 'C' SET array_nulls = on SET xmloption = content
SET standard_conforming_strings = on AS $$
BEGIN
    mask := entry ->> 'mask';
    options := coalesce(entry -> 'options', '{}');
    IF mask = 'function' THEN
        PERFORM agentmask._require_option(EXISTS (
            SELECT FROM pg_proc f, pg_attribute a
            WHERE f.oid = (SELECT agentmask._signed(options ->> 'function')) AND a.attrelid = tbl AND a.attnum = $3
              AND agentmask._function_fits(f.oid, a.atttypid) AND has_function_privilege(author, f.oid, 'EXECUTE')
              AND (NOT agentmask._runs_as_owner(f.oid) OR pg_has_role(author, f.proowner, 'USAGE'))),
            'function', format('one that fits the column, and that %s may lend', author));
    ELSIF mask NOT IN ('auto', 'null') THEN
        options := agentmask._check_mask(tbl, attnum, mask, options);
    END IF;
EXCEPTION WHEN invalid_parameter_value OR undefined_object OR invalid_schema_name THEN
    mask := 'redact';
    options := '{}';
    problem := SQLERRM;
END $$;

-- One column's rule that a pattern calls for, or with a NULL attnum the table's own row.
CREATE TYPE agentmask._pattern_row AS (policy text COLLATE "C", tbl oid, pattern text COLLATE "C", attnum smallint,
                                       mask text, options jsonb);

-- A pattern's columns for one table. A rebuild must not undo an exception that was made to a pattern with a
-- wildcard, so a lost mask stays where the pattern shows more. Its function may be another by now, and gives way to redact.
CREATE FUNCTION agentmask._pattern_columns(p agentmask.pattern_rule, target oid) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own_name text := agentmask._document_name(target);
    lost jsonb := (SELECT l.entry -> 'columns' FROM agentmask.lost_rule l WHERE l.policy = p.policy AND l.name = own_name);
BEGIN
    IF lost IS NULL OR NOT agentmask._is_wild(p.schema_like || p.table_like) THEN
        RETURN p.columns;
    END IF;
    RETURN p.columns || (
        SELECT coalesce(jsonb_object_agg(key, CASE WHEN value ->> 'mask' = 'function' THEN '{"mask": "redact"}' ELSE value END), '{}')
        FROM jsonb_each(lost)
        WHERE p.columns ? key
          AND agentmask._mask_shows_more(agentmask._resolved_entry(value, target, key, 'auto'),
                                         agentmask._resolved_entry(p.columns -> key, target, key, 'auto')));
END $$;

CREATE FUNCTION agentmask._pattern_rows(p agentmask.pattern_rule, target oid) RETURNS SETOF agentmask._pattern_row
LANGUAGE plpgsql ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    p.columns := agentmask._pattern_columns(p, target);
    RETURN NEXT (p.policy, target, p.pattern, NULL, NULL, NULL)::agentmask._pattern_row;
    RETURN QUERY
    SELECT p.policy, target, p.pattern, a.attnum, f.mask, f.options
    FROM pg_attribute a, agentmask._fitted_mask(p.role, target, a.attnum, p.columns -> a.attname) f
    WHERE a.attrelid = target AND a.attnum > 0 AND NOT a.attisdropped AND p.columns ? a.attname;
END $$;

-- What patterns call for on these tables, and the tables whose stored rules differ from that.
CREATE FUNCTION agentmask._pattern_changes(policies text[], tables oid[])
RETURNS TABLE (policy text, tbl oid, wanted agentmask._pattern_row[])
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH stored AS MATERIALIZED (
        SELECT policy, tbl::oid, pattern FROM agentmask.table_rule
        WHERE policy = ANY (policies) AND tbl = ANY (tables) AND pattern IS NOT NULL),
    side AS (
        SELECT w, true AS is_wanted FROM agentmask._pattern_matches(policies, tables) m, agentmask._pattern_rows(m.rule, m.tbl) w
        WHERE m.obstacle IS NULL
        UNION ALL
        SELECT (s.policy, s.tbl, s.pattern, c.attnum, c.mask, c.options)::agentmask._pattern_row, false
        FROM stored s, LATERAL (
            SELECT attnum, mask, options FROM agentmask.column_rule r WHERE r.policy = s.policy AND r.tbl = s.tbl
            UNION ALL SELECT NULL, NULL, NULL OFFSET 0) c),
    compared AS (
        SELECT (w).policy, (w).tbl, array_agg(w ORDER BY (w).attnum) FILTER (WHERE is_wanted) AS wanted,
               array_agg(w ORDER BY (w).attnum) FILTER (WHERE NOT is_wanted) AS found
        FROM side GROUP BY 1, 2)
    SELECT policy COLLATE "default", tbl, wanted FROM compared c WHERE c.wanted IS DISTINCT FROM c.found;
END $$;

-- The authors' rights have been checked, and the caller's do not count, so _grant_schemas cannot do this.
CREATE FUNCTION agentmask._grant_pattern_schemas(policies text[], tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change record;
BEGIN
    FOR change IN
        SELECT DISTINCT g.role, n.oid, n.nspname
        FROM agentmask.table_rule t JOIN pg_class c ON c.oid = t.tbl JOIN pg_namespace n ON n.oid = c.relnamespace
        JOIN agentmask.agent g ON g.policy = t.policy JOIN pg_roles r ON r.oid = g.role
        WHERE t.policy = ANY (policies) AND t.tbl = ANY (tables) AND t.pattern IS NOT NULL
          AND NOT has_schema_privilege(g.role, n.oid, 'USAGE')
    LOOP
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO %s', change.nspname, change.role);
        INSERT INTO agentmask.schema_grant VALUES (change.role, change.oid, change.nspname) ON CONFLICT DO NOTHING;
    END LOOP;
END $$;

-- Replaces the rules that patterns have given these tables.
CREATE FUNCTION agentmask._store_pattern_rules(policies text[], changed oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    stale_policies text[];
    stale_tables oid[];
    rules agentmask._pattern_row[];
BEGIN
    -- Whoever changes a pattern now waits for this transaction, and then sees its tables. One may have changed just
    -- before the lock, so the rules are worked out again.
    PERFORM FROM agentmask.pattern_rule p
    WHERE p.policy = ANY (policies) AND EXISTS (
        SELECT FROM agentmask._coverable c WHERE c.tbl = ANY (changed) AND agentmask._matches(p, c.nspname, c.relname))
    FOR SHARE;
    WITH change AS MATERIALIZED (SELECT * FROM agentmask._pattern_changes(policies, changed))
    SELECT array_agg(policy), array_agg(tbl), ARRAY(SELECT unnest(wanted) FROM change)
    INTO stale_policies, stale_tables, rules FROM change;

    DELETE FROM agentmask.table_rule t USING unnest(stale_policies, stale_tables) s(policy, tbl)
    WHERE t.policy = s.policy AND t.tbl = s.tbl AND t.pattern IS NOT NULL;
    INSERT INTO agentmask.table_rule (policy, tbl, allowed, name, pattern)
    SELECT policy, tbl, true, agentmask._document_name(tbl), pattern FROM unnest(rules) WHERE attnum IS NULL;
    INSERT INTO agentmask.column_rule (policy, tbl, attnum, col, mask, options)
    SELECT w.policy, w.tbl, w.attnum, a.attname, w.mask, w.options
    FROM unnest(rules) w JOIN pg_attribute a ON a.attrelid = w.tbl AND a.attnum = w.attnum;
END $$;

-- Brings these tables' rules in line with the patterns, and returns the tables that changed. The caller sees to
-- their column grants and views. A table that has moved may keep its rules, and still need USAGE on its new schema.
CREATE FUNCTION agentmask._apply_patterns(policies text[], tables oid[]) RETURNS oid[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    changed oid[] := ARRAY(SELECT DISTINCT tbl FROM agentmask._pattern_changes(policies, tables));
BEGIN
    IF changed <> '{}' THEN
        PERFORM agentmask._store_pattern_rules(policies, changed);
    END IF;
    PERFORM agentmask._grant_pattern_schemas(policies, tables);
    RETURN changed;
END $$;

-- Every table that a policy's patterns match, or have covered.
CREATE FUNCTION agentmask._pattern_tables(policy text) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT ARRAY(
        SELECT c.tbl FROM agentmask.pattern_rule p JOIN agentmask._coverable c ON agentmask._matches(p, c.nspname, c.relname)
        WHERE p.policy = $1
        UNION
        SELECT t.tbl FROM agentmask.table_rule t WHERE t.policy = $1 AND t.pattern IS NOT NULL)
$$;

-- The tables that a pattern would newly reach if the caller became its author.
CREATE FUNCTION agentmask._reach_gained(policy text, pattern text) RETURNS SETOF oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    taken agentmask.pattern_rule;
BEGIN
    SELECT * INTO taken FROM agentmask.pattern_rule p WHERE p.policy = $1 AND p.pattern = $2 AND p.role <> agentmask._caller();
    IF FOUND THEN
        taken.role := agentmask._caller();
        RETURN QUERY
        SELECT m.tbl FROM agentmask._pattern_matches(ARRAY[$1], ARRAY(
            SELECT c.tbl FROM agentmask._coverable c WHERE agentmask._matches(taken, c.nspname, c.relname))) m
        WHERE (m.rule).pattern = $2 AND m.obstacle IS NOT NULL AND agentmask._pattern_obstacle(taken, m.tbl, m.home) IS NULL;
    END IF;
END $$;

-- As _apply_patterns, for a whole policy. Rules that names have lost are noted first, because they may be obstacles.
CREATE FUNCTION agentmask._update_patterns(policy text) RETURNS oid[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._follow_moved(policy);
    RETURN agentmask._apply_patterns(ARRAY[policy], agentmask._pattern_tables(policy));
END $$;
