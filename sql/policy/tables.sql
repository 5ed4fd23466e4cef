-- Rules for tables and their columns.

-- The rule of each column of a table, its own or its ancestors', with auto resolved. No rows
-- if the table is outside the policy. Ancestors that disagree give redact.
CREATE FUNCTION agentmask._column_rules(policy text, tbl oid)
RETURNS TABLE (attnum smallint, col name, type oid, mask text, options jsonb)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    WITH ruler AS MATERIALIZED (SELECT * FROM agentmask._rulers($1, $2))
    SELECT a.attnum, a.attname, a.atttypid,
           CASE WHEN given.rules = 0 THEN agentmask._auto_mask($2, a.attnum)
                WHEN given.masks > 1 THEN 'redact' ELSE given.mask END,
           CASE WHEN given.masks = 1 THEN given.options ELSE '{}' END
    FROM pg_attribute a, LATERAL (
        SELECT count(*) AS rules, count(DISTINCT m.mask || (m.options - 'searchable')::text) AS masks, min(m.mask) AS mask,
               -- A column is searchable only if all its parents say so.
               (array_agg(m.options ORDER BY m.options ? 'searchable') FILTER (WHERE m.mask IS NOT NULL))[1] AS options
        FROM ruler
        JOIN pg_attribute p ON p.attrelid = ruler.tbl AND p.attname = a.attname
        -- OFFSET forces a lookup by key. Before the table is analysed, a join would read all of the policy's rules.
        LEFT JOIN LATERAL (SELECT * FROM agentmask.column_rule r
                           WHERE r.policy = $1 AND r.tbl = ruler.tbl AND r.attnum = p.attnum OFFSET 0) r ON true,
        LATERAL (SELECT CASE WHEN r.tbl IS NULL OR r.mask = 'auto'
                             THEN agentmask._auto_mask(ruler.tbl, p.attnum) ELSE r.mask END,
                        coalesce(r.options, '{}') OFFSET 0) m(mask, options)) given
    WHERE a.attrelid = $2 AND a.attnum > 0 AND NOT a.attisdropped
      AND (SELECT bool_and(allowed) FROM ruler)
    ORDER BY a.attnum;
END $$;

CREATE VIEW agentmask.rules AS
SELECT t.policy, t.tbl AS table_name, c.col::text AS column_name, c.attnum AS position,
       format_type(a.atttypid, a.atttypmod) AS data_type, c.mask IS NULL AS visible, c.mask, c.options
FROM agentmask.table_rule t
CROSS JOIN agentmask._column_rules(t.policy, t.tbl) c
JOIN pg_attribute a ON a.attrelid = t.tbl AND a.attnum = c.attnum
WHERE t.allowed;

CREATE FUNCTION agentmask._put_table(policy text, tbl regclass, allowed boolean) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_support('table', $2::oid::text) WHERE $3;
    INSERT INTO agentmask.table_rule VALUES ($1, $2, $3)
    ON CONFLICT ON CONSTRAINT table_rule_pkey DO UPDATE SET allowed = $3;
    SELECT agentmask._own_rules($1, ARRAY[$2::oid]);
$$;

-- A column's rule, checked and as it is stored. A NULL mask makes the column visible.
CREATE FUNCTION agentmask._checked_column(policy text, tbl regclass, col text, mask text, options jsonb)
RETURNS agentmask.column_rule LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number smallint := agentmask._attnum(tbl, col);
    stored jsonb := CASE WHEN mask IS NULL THEN '{}' ELSE agentmask._check_mask(tbl, number, mask, options) END;
BEGIN
    RETURN (policy, tbl, number, col, mask, stored, false, false)::agentmask.column_rule;
END $$;

CREATE FUNCTION agentmask._put_column(policy text, tbl regclass, col text, mask text, options jsonb)
RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO agentmask.column_rule SELECT * FROM agentmask._checked_column($1, $2, $3, $4, $5)
    ON CONFLICT ON CONSTRAINT column_rule_pkey
    DO UPDATE SET col = excluded.col, mask = excluded.mask, options = excluded.options, implied = false
$$;

CREATE FUNCTION agentmask.allow_table(tbl regclass, visible text[] DEFAULT '{}',
                                      policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    shown text[] := visible;
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_grantable(tbl),
            agentmask._require(visible, 'visible');
    IF visible = '{*}' THEN
        shown := ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped);
    END IF;
    PERFORM agentmask._put_table(policy, tbl, true);
    DELETE FROM agentmask.column_rule r WHERE r.policy = $3 AND r.tbl = $1 AND r.mask IS NULL;
    PERFORM agentmask._put_column(policy, tbl, col, NULL, NULL) FROM unnest(shown) col;
    PERFORM agentmask._imply_columns(policy, ARRAY[tbl::oid]);
    PERFORM agentmask._enforce(policy, agentmask._family(tbl));
    PERFORM agentmask._log_change('allow_table', ARRAY[tbl::text, shown::text], policy, tbl);
END $$;

CREATE FUNCTION agentmask.deny_table(tbl regclass, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_table(tbl);
    DELETE FROM agentmask.table_rule r WHERE r.policy = $2 AND r.tbl = $1;
    DELETE FROM agentmask.trusted_view v WHERE v.policy = $2 AND v.tbl = $1;
    PERFORM agentmask._put_denial(policy, tbl);
    PERFORM agentmask._enforce(policy, agentmask._family(tbl));
    PERFORM agentmask._log_change('deny_table', ARRAY[tbl::text], policy, tbl);
END $$;

-- Before a table's rule is changed: one that followed its parent or a pattern gets a copy of that rule.
CREATE FUNCTION agentmask._take_own_rule(policy text, tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    inherited jsonb;
BEGIN
    IF NOT EXISTS (SELECT FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = $2 AND r.allowed) THEN
        SELECT jsonb_agg(c) INTO inherited FROM agentmask._column_rules(policy, tbl) c;
        IF inherited IS NULL THEN
            PERFORM agentmask._fail(format('table %s is not in policy "%s"', tbl, policy),
                                    'Call agentmask.allow_table() first.');
        END IF;
        PERFORM agentmask._put_table(policy, tbl, true);
        PERFORM agentmask._put_column(policy, tbl, c ->> 'col', c ->> 'mask', c -> 'options')
        FROM jsonb_array_elements(inherited) c;
    END IF;
    PERFORM agentmask._own_rules(policy, ARRAY[tbl::oid]);
END $$;

CREATE FUNCTION agentmask._change_column(policy text, tbl regclass, col text, mask text, options jsonb)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_grantable(tbl), agentmask._attnum(tbl, col);
    PERFORM agentmask._take_own_rule(policy, tbl);
    PERFORM agentmask._put_column(policy, tbl, col, mask, options);
    PERFORM agentmask._enforce(policy, agentmask._family(tbl));
END $$;

CREATE FUNCTION agentmask.mask_column(tbl regclass, col text, mask text DEFAULT 'auto',
                                      options jsonb DEFAULT '{}', policy text DEFAULT 'default')
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require(mask, 'mask');
    PERFORM agentmask._change_column(policy, tbl, col, mask, options);
    PERFORM agentmask._review_mask(policy, tbl, col);
    PERFORM agentmask._log_change('mask_column', ARRAY[tbl::text, col, mask, options::text], policy, tbl, col);
END $$;

CREATE FUNCTION agentmask.show_column(tbl regclass, col text, policy text DEFAULT 'default')
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._change_column(policy, tbl, col, NULL, NULL);
    SELECT agentmask._log_change('show_column', ARRAY[tbl::text, col], policy, tbl, col);
$$;
