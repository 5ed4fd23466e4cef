-- doctor, and its findings about what visible columns and masks give away.

-- Each column of each table with a rule of its own. A NULL mask is visible.
CREATE VIEW agentmask._ruled_columns AS
SELECT t.policy, t.tbl, a.attnum, a.attname AS col, a.atttypid AS type, a.attgenerated <> '' AS generated,
       CASE WHEN r.tbl IS NULL THEN 'auto' ELSE r.mask END AS mask, coalesce(r.options, '{}') AS options
FROM agentmask.table_rule t
JOIN pg_catalog.pg_attribute a ON a.attrelid = t.tbl AND a.attnum > 0 AND NOT a.attisdropped
LEFT JOIN agentmask.column_rule r ON r.policy = t.policy AND r.tbl = t.tbl AND r.attnum = a.attnum
WHERE t.allowed;

CREATE FUNCTION agentmask._column_finding(c agentmask._ruled_columns, code text, problem text,
                                          mask text DEFAULT 'auto', options jsonb DEFAULT '{}')
RETURNS agentmask._finding LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'warning', code, format('%s.%I', c.tbl, c.col), format('%s.%I %s (policy "%s")', c.tbl, c.col, problem, c.policy),
           format('SELECT agentmask.mask_column(%L, %L, %L, %L, policy => %L);', c.tbl, c.col, $4, $5, c.policy)
$$;

CREATE FUNCTION agentmask._visible_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH described AS MATERIALIZED (
        SELECT c, c.col, c.type, coalesce(d.description, '') AS comment FROM agentmask._ruled_columns c
        LEFT JOIN pg_description d ON d.classoid = 'pg_class'::regclass AND d.objoid = c.tbl AND d.objsubid = c.attnum
        -- What an untrusted view shows is masked already, by the rules of its base tables.
        WHERE c.mask IS NULL AND (c.tbl NOT IN (SELECT oid FROM pg_class WHERE relkind = 'v')
                                  OR (c.policy, c.tbl) IN (SELECT policy, tbl FROM agentmask.trusted_view)))
    -- Names repeat from table to table, so each is classified once.
    SELECT agentmask._column_finding(c, 'visible_personal', format('is visible and looks personal: %s', category))
    FROM (SELECT array_agg(c) AS alike, agentmask._personal_category(col, type, nullif(comment, '')) AS category
          FROM described GROUP BY col, type, comment OFFSET 0) kinds, unnest(alike) c
    WHERE category IS NOT NULL;
$$;

CREATE FUNCTION agentmask._derived_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT agentmask._column_finding(c, 'visible_generated', format('is visible and generated from hidden %I', source.col))
    FROM agentmask._ruled_columns c
    JOIN pg_attrdef e ON e.adrelid = c.tbl AND e.adnum = c.attnum
    JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = e.oid
                    AND d.refclassid = 'pg_class'::regclass AND d.refobjid = c.tbl
    JOIN agentmask._ruled_columns source
      ON source.policy = c.policy AND source.tbl = c.tbl AND source.attnum = d.refobjsubid
    WHERE c.generated AND c.mask IS NULL AND source.mask IS NOT NULL
    UNION ALL
    -- The other end's mask keeps joins working, if it fits this end's type.
    SELECT agentmask._column_finding(
        c, 'visible_foreign_key', format('is visible and, by a foreign key, equals hidden %s.%I', other.tbl, other.col),
        CASE WHEN fits THEN other.mask ELSE 'auto' END, CASE WHEN fits THEN other.options ELSE '{}' END)
    FROM pg_constraint k
    CROSS JOIN unnest(k.conkey, k.confkey) pair(here, there)
    CROSS JOIN LATERAL (VALUES (k.conrelid, pair.here, k.confrelid, pair.there),
                               (k.confrelid, pair.there, k.conrelid, pair.here)) e(tbl, attnum, other_tbl, other_attnum)
    JOIN agentmask._ruled_columns c ON c.tbl = e.tbl AND c.attnum = e.attnum
    JOIN agentmask._ruled_columns other
      ON other.policy = c.policy AND other.tbl = e.other_tbl AND other.attnum = e.other_attnum,
    LATERAL (SELECT c.type = other.type OR (other.mask <> 'function'
                    AND agentmask._type_family(c.type) = agentmask._type_family(other.type))) f(fits)
    WHERE k.contype = 'f' AND c.mask IS NULL AND other.mask IS NOT NULL
$$;

-- Rows come back in the order in which they are stored, and masks do not change that.
CREATE FUNCTION agentmask._order_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH allowed AS MATERIALIZED (
        SELECT p.name AS policy, t.tbl, c.attnum, c.col, c.mask
        FROM agentmask.policy p,
             (SELECT partrelid FROM pg_partitioned_table UNION SELECT indrelid FROM pg_index WHERE indisclustered) t(tbl),
             agentmask._column_rules(p.name, t.tbl) c)
    -- Each column of a partition key, in an expression too, is internal to its table.
    SELECT 'warning', 'hidden_partition_key', format('%s.%I', c.tbl::regclass, c.col),
           format('%s is partitioned by hidden %I, so a row''s partition tells about its value; '
                  'show the column or deny the table (policy "%s")', c.tbl::regclass, c.col, c.policy),
           format('SELECT agentmask.deny_table(%L, policy => %L);', c.tbl::regclass, c.policy)
    FROM allowed c
    JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = c.tbl AND d.objsubid = c.attnum
                    AND d.refclassid = 'pg_class'::regclass AND d.refobjid = c.tbl AND d.deptype = 'i'
    WHERE c.mask IS NOT NULL
    UNION ALL
    SELECT 'warning', 'hidden_cluster_key', format('%s.%I', c.tbl::regclass, c.col),
           format('%s is clustered by hidden %I, so the order of its rows tells about the values '
                  'until it is clustered by a visible key (policy "%s")', c.tbl::regclass, c.col, c.policy),
           coalesce((SELECT format('CLUSTER %s USING %I;', c.tbl::regclass, x.relname)
                     FROM pg_index other JOIN pg_class x ON x.oid = other.indexrelid
                     WHERE other.indrelid = c.tbl AND other.indisunique AND other.indisvalid AND other.indpred IS NULL
                       AND other.indkey::smallint[] <@ ARRAY(
                           SELECT v.attnum FROM allowed v WHERE (v.policy, v.tbl) = (c.policy, c.tbl) AND v.mask IS NULL)
                     ORDER BY x.relname LIMIT 1),
                    format('ALTER TABLE %s SET WITHOUT CLUSTER;', c.tbl::regclass))
    FROM allowed c JOIN pg_index i ON i.indrelid = c.tbl AND i.indisclustered
    WHERE c.mask IS NOT NULL AND (c.attnum = ANY (i.indkey[:i.indnkeyatts - 1]) OR EXISTS (
        SELECT FROM pg_depend d
        WHERE i.indexprs IS NOT NULL AND d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid
          AND d.refclassid = 'pg_class'::regclass AND d.refobjid = c.tbl AND d.refobjsubid = c.attnum))
$$;

-- How many values a column holds, and how many differ: from the planner's statistics, or else
-- from its first rows. NULL where the caller may not know, or reading would run others' code.
CREATE FUNCTION agentmask._variety(tbl regclass, col name, OUT total float8, OUT different float8)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT c.reltuples * (1 - s.null_frac), CASE WHEN s.n_distinct < 0 THEN -s.n_distinct * c.reltuples ELSE s.n_distinct END
    INTO total, different
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_stats s ON s.schemaname = n.nspname AND s.tablename = c.relname AND s.attname = col
    WHERE c.oid = tbl ORDER BY s.inherited DESC LIMIT 1;
    IF NOT FOUND AND has_column_privilege(tbl, col, 'SELECT') AND NOT row_security_active(tbl) AND EXISTS (
        SELECT FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = col
        WHERE c.oid = tbl AND c.relkind IN ('r', 'm') AND c.relispopulated AND a.attgenerated <> 'v'
          AND has_schema_privilege(c.relnamespace, 'USAGE'))
    THEN
        EXECUTE format('SELECT count(*), count(DISTINCT md5(concat(v))) '
                       'FROM (SELECT %I FROM ONLY %s LIMIT 1000) t(v) WHERE num_nulls(v) = 0', col, tbl)
        INTO total, different;
    END IF;
END $$;

CREATE FUNCTION agentmask._token_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH filled AS MATERIALIZED (
        SELECT oid FROM pg_class
        WHERE CASE WHEN oid IN (SELECT tbl FROM agentmask.table_rule) THEN reltuples > 0 OR pg_relation_size(oid) > 0 END),
    tokenised AS MATERIALIZED (
        SELECT c, c.tbl, c.col FROM agentmask._ruled_columns c
        WHERE CASE WHEN c.tbl NOT IN (SELECT oid FROM filled) THEN false
                   WHEN c.mask = 'auto' THEN agentmask._auto_mask(c.tbl, c.attnum) = 'token'
                   ELSE c.mask = 'token' END)
    SELECT agentmask._column_finding(t.c, 'few_distinct_values', format(
        'has about %s distinct values, so their frequencies tell which token is which', round(v.different)), 'redact')
    FROM tokenised t, agentmask._variety(t.tbl, t.col) v
    WHERE v.different BETWEEN 1 AND 50 AND v.total >= greatest(20, 5 * v.different)
$$;

-- A condition sees real values, so an agent that can steer it, by a setting say, can test guesses.
CREATE FUNCTION agentmask._row_security_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'warning', 'hidden_in_row_security', format('%s.%I', used.tbl::regclass, c.col),
           format('row-security policy %I on %s uses hidden %s.%I, so the rows that it lets through tell about '
                  'the values; use a visible column or deny the table (policy "%s")',
                  s.polname, s.polrelid::regclass, used.tbl::regclass, c.col, p.name),
           format('SELECT agentmask.deny_table(%L, policy => %L);', s.polrelid::regclass, p.name)
    FROM pg_policy s JOIN pg_class t ON t.oid = s.polrelid AND t.relrowsecurity, agentmask.policy p,
    LATERAL (SELECT refobjid, refobjsubid FROM pg_depend
             WHERE classid = 'pg_policy'::regclass AND objid = s.oid AND refclassid = 'pg_class'::regclass) used(tbl, attnum),
    agentmask._column_rules(p.name, used.tbl) c
    WHERE s.polcmd IN ('r', '*') AND s.polqual IS NOT NULL AND c.mask IS NOT NULL
      -- A whole-row reference leaves no trace in pg_depend.
      AND (c.attnum = used.attnum OR s.polqual::text LIKE '%:varattno 0 %')
      AND (SELECT bool_and(allowed) FROM agentmask._rulers(p.name, s.polrelid))
$$;

-- Whether a view, one below it, or the text of a function that they call reads what a session can set.
CREATE FUNCTION agentmask._reads_setting(view oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE reached(class, id) AS (
        SELECT 'pg_class'::regclass::oid, view
        UNION
        SELECT d.refclassid, d.refobjid
        FROM reached r JOIN pg_class v ON r.class = v.tableoid AND v.oid = r.id AND v.relkind = 'v'
        JOIN pg_rewrite w ON w.ev_class = v.oid AND w.ev_type = '1'
        JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid)
    SELECT EXISTS (
        SELECT FROM reached r
        LEFT JOIN pg_class v ON r.class = v.tableoid AND v.oid = r.id AND v.relkind = 'v'
        LEFT JOIN pg_proc f ON r.class = f.tableoid AND f.oid = r.id
        WHERE concat(pg_get_viewdef(v.oid), f.prosrc, pg_get_function_sqlbody(f.oid))
              ~* '[[:<:]](current_setting|pg_settings|pg_show_all_settings|pg_stat_activity|pg_stat_get_activity)[[:>:]]')
$$;

CREATE FUNCTION agentmask._setting_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH steered AS MATERIALIZED (
        SELECT oid FROM pg_class
        WHERE CASE WHEN relkind = 'v' AND oid IN (SELECT tbl FROM agentmask.table_rule WHERE allowed)
                   THEN agentmask._reads_setting(oid) END)
    SELECT agentmask._column_finding(c, 'token_of_setting',
        'has tokens in a view that reads a setting, so an agent may get the token of a value that it chooses', 'redact')
    FROM agentmask._ruled_columns c
    WHERE CASE WHEN c.tbl NOT IN (SELECT oid FROM steered) THEN false
               WHEN c.mask = 'auto' THEN agentmask._auto_mask(c.tbl, c.attnum) = 'token'
               ELSE c.mask IN ('token', 'email', 'scrub', 'json') END
$$;

-- It runs with its caller's rights, and changes nothing.
CREATE FUNCTION agentmask.doctor() RETURNS TABLE (severity text, code text, object text, message text, fix text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin();
    RETURN QUERY
    SELECT f.* FROM (
        SELECT * FROM agentmask._edition_findings()
        UNION SELECT * FROM agentmask._open_reads()
        UNION SELECT * FROM agentmask._powerful_agents()
        UNION SELECT (finding).* FROM agentmask._owned_tables()
        UNION SELECT * FROM agentmask._role_findings()
        UNION SELECT * FROM agentmask._suspension_findings()
        UNION SELECT * FROM agentmask._key_findings()
        UNION SELECT * FROM agentmask._database_and_schema_findings()
        UNION SELECT * FROM agentmask._grant_findings()
        UNION SELECT * FROM agentmask._function_findings()
        UNION SELECT * FROM agentmask._visible_findings()
        UNION SELECT * FROM agentmask._derived_findings()
        UNION SELECT * FROM agentmask._join_findings()
        UNION SELECT * FROM agentmask._order_findings()
        UNION SELECT * FROM agentmask._token_findings()
        UNION SELECT * FROM agentmask._row_security_findings()
        UNION SELECT * FROM agentmask._row_findings()
        UNION SELECT * FROM agentmask._rule_findings()
        UNION SELECT * FROM agentmask._upkeep_findings()
        UNION SELECT * FROM agentmask._replication_findings()
        UNION SELECT * FROM agentmask._setting_findings()) f
    ORDER BY array_position('{error,warning,info}', f.severity), f.code, f.object, f.message, f.fix;
END $$;
