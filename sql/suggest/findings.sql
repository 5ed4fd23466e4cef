-- doctor's finding about joins that a policy breaks.

-- Each declared or likely join between two allowed tables of a policy, with the rules of its ends.
CREATE FUNCTION agentmask._ruled_joins(policy text)
RETURNS TABLE (link agentmask._column_links, declared boolean, rule jsonb, to_rule jsonb)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = off AS $$
    WITH joined AS MATERIALIZED (
        SELECT l AS link, true AS declared FROM agentmask._column_links l
        WHERE (l.tbl, l.to_tbl) NOT IN (SELECT inhrelid, inhparent FROM pg_inherits)
        UNION ALL
        SELECT link, false FROM agentmask._named_joins(ARRAY(
            SELECT tbl::oid FROM agentmask.table_rule t WHERE t.policy = $1 AND t.allowed)) WHERE sort = 'key'),
    ruled AS MATERIALIZED (
        SELECT tbl::oid, col, jsonb_build_object(
                   'mask', CASE mask WHEN 'auto' THEN agentmask._auto_mask(tbl, attnum) ELSE mask END,
                   'options', '{"prefix": "TOK"}' || options) AS rule
        FROM agentmask._ruled_columns c
        WHERE c.policy = $1 AND (tbl::oid, col) IN (SELECT (link).tbl, (link).col FROM joined
                                                    UNION SELECT (link).to_tbl, (link).to_col FROM joined))
    SELECT link, declared, a.rule, b.rule FROM joined
    JOIN ruled a ON (a.tbl, a.col) = ((link).tbl, (link).col)
    JOIN ruled b ON (b.tbl, b.col) = ((link).to_tbl, (link).to_col)
$$;

-- Whether equal values are equal, and others differ, under these two rules.
CREATE FUNCTION agentmask._rules_join(a jsonb, b jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp
RETURN (a ->> 'mask' IS NULL AND b ->> 'mask' IS NULL)
    OR (a ->> 'mask' IN ('token', 'email', 'function') AND a -> 'mask' = b -> 'mask'
        AND a #> '{options,prefix}' = b #> '{options,prefix}'
        AND a #> '{options,function}' IS NOT DISTINCT FROM b #> '{options,function}'
        AND coalesce(a #> '{options,fold}', 'false') = coalesce(b #> '{options,fold}', 'false')) IS TRUE;

-- Statements that give columns which join each other the same tokens. Where their type has none, only
-- showing them keeps the join, and that is not offered for a column that looks personal.
CREATE FUNCTION agentmask._join_fix(policy text, tables oid[], cols name[], prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH member AS (
        SELECT tbl::regclass, col, kind,
               agentmask._share_tokens(array_agg(atttypid) OVER (), array_agg(atttypmod) OVER ()) AS tokens,
               min(kind) FILTER (WHERE kind IN ('integer', 'uuid')) OVER () AS joined_kind, atttypid,
               bool_or(agentmask._personal_category(col, atttypid, col_description(tbl, attnum)) IS NOT NULL)
                   OVER () AS personal
        FROM unnest(tables, cols) c(tbl, col) JOIN pg_attribute ON attrelid = tbl AND attname = col,
             agentmask._value_kind(atttypid) kind)
    SELECT string_agg(CASE
        WHEN tokens THEN format('SELECT agentmask.mask_column(%L, %L, ''token'', %L, policy => %L);', tbl, col,
            (agentmask._suggested_rule('unknown', kind, atttypid, true, joined_kind)).options
                || jsonb_build_object('prefix', prefix), policy)
        WHEN personal THEN format('SELECT agentmask.mask_column(%L, %L, ''null'', policy => %L);', tbl, col, policy)
        ELSE format('SELECT agentmask.show_column(%L, %L, policy => %L);', tbl, col, policy) END,
        ' ' ORDER BY tbl::text, col)
    FROM member
$$;

-- One finding for each group of columns that join each other, because a fix for two of them would break the
-- rest. A foreign key with one visible end is reported as visible_foreign_key, and two ends that are both
-- NULL are taken to be closed on purpose.
CREATE FUNCTION agentmask._join_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off SET standard_conforming_strings = on AS $$
    SELECT 'warning', 'broken_join', f.object,
           format('%s %s %s, but their masks (%s and %s) do not keep equal values equal, so the join gives wrong rows '
                  '(policy "%s")', f.object, CASE WHEN f.declared THEN 'refers to' ELSE 'seems to refer to' END,
                  f.other, f.masks[1], f.masks[2], p.name),
           agentmask._join_fix(p.name, f.tables, f.cols, f.prefix)
    FROM agentmask.policy p, LATERAL (
        WITH joined AS MATERIALIZED (SELECT (link).*, * FROM agentmask._ruled_joins(p.name)),
        member AS MATERIALIZED (
            SELECT tbl, col, grp, array_agg(tbl) OVER w AS tables, array_agg(col) OVER w AS cols
            FROM agentmask._group_links(ARRAY(SELECT link FROM joined)) WINDOW w AS (PARTITION BY grp))
        SELECT DISTINCT ON (grp) format('%s.%I', tbl::regclass, col) AS object, declared, tables, cols,
               format('%s.%I', to_tbl::regclass, to_col) AS other,
               ARRAY(SELECT CASE WHEN r ->> 'mask' IN ('token', 'email')
                                 THEN format('%s %s', r ->> 'mask', r #>> '{options,prefix}')
                                 ELSE coalesce(r ->> 'mask', 'none') END FROM unnest(ARRAY[rule, to_rule]) r) AS masks,
               CASE WHEN to_rule ->> 'mask' = 'token' THEN to_rule ELSE rule END #>> '{options,prefix}' AS prefix
        FROM joined JOIN member USING (tbl, col)
        WHERE NOT agentmask._rules_join(rule, to_rule)
          AND NOT (declared AND (rule ->> 'mask' IS NULL OR to_rule ->> 'mask' IS NULL))
          AND (rule ->> 'mask', to_rule ->> 'mask') IS DISTINCT FROM ('null', 'null')
        ORDER BY grp, declared DESC, 1) f
$$;
