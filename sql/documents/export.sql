-- A policy as a document. docs/policy.md gives the format.

CREATE FUNCTION agentmask._document_name(tbl oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
BEGIN
    RETURN (SELECT quote_ident(n.nspname) || '.' || quote_ident(c.relname)
            FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = tbl);
END $$;

CREATE FUNCTION agentmask._relation_kind(tbl oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view' WHEN 'f' THEN 'foreign table' ELSE 'table' END
    FROM pg_class WHERE oid = tbl
$$;

-- A column's rule as a document has it. A NULL mask is visible.
CREATE FUNCTION agentmask._column_entry(mask text, options jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN CASE WHEN mask IS NULL THEN '{"visible": true}'
            WHEN options = '{}' THEN jsonb_build_object('mask', mask)
            ELSE jsonb_build_object('mask', mask, 'options', options) END;

-- A table's rule as a document has it. "kind" is left out for a table, and for a view that "trusted_views" names.
-- The table may be gone: what is stored then speaks for it.
CREATE FUNCTION agentmask._table_entry(t agentmask.table_rule, with_implied boolean) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    kind text := coalesce(agentmask._relation_kind(t.tbl), CASE WHEN t.for_view THEN 'view' END, 'table');
    entry jsonb;
    unreviewed name[];
BEGIN
    IF NOT t.allowed THEN
        RETURN '{"denied": true}';
    END IF;
    SELECT jsonb_build_object('columns', coalesce(
               jsonb_object_agg(coalesce(a.attname, r.col), agentmask._column_entry(r.mask, r.options)), '{}'))
    INTO entry FROM agentmask.column_rule r LEFT JOIN pg_attribute a ON a.attrelid = r.tbl AND a.attnum = r.attnum
    WHERE r.policy = t.policy AND r.tbl = t.tbl AND a.attisdropped IS NOT TRUE AND (with_implied OR NOT r.implied);

    IF kind <> 'table' AND NOT EXISTS (SELECT FROM agentmask.trusted_view v WHERE v.policy = t.policy AND v.tbl = t.tbl) THEN
        entry := entry || jsonb_build_object('kind', kind);
    END IF;
    unreviewed := ARRAY(SELECT c.col FROM agentmask._later_columns c WHERE c.policy = t.policy AND c.tbl = t.tbl ORDER BY 1);
    IF unreviewed <> '{}' THEN
        entry := entry || jsonb_build_object('unreviewed', unreviewed);
    END IF;
    RETURN entry || agentmask._filter_entry(t.policy, t.tbl) || agentmask._writes_entry(t.policy, t.tbl);
END $$;

-- "patterns" and "claims" are left out if there are none, and so are the rules that patterns have made.
CREATE FUNCTION agentmask._document(policy text) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce((SELECT jsonb_build_object('patterns', jsonb_object_agg(pattern, jsonb_build_object('columns', columns)))
                     FROM agentmask.pattern_rule r WHERE r.policy = $1 HAVING count(*) > 0), '{}')
        || agentmask._claims_section($1) || jsonb_build_object(
        'format', 1,
        'settings', p.settings,
        'tables', (
            SELECT coalesce(jsonb_object_agg(agentmask._document_name(t.tbl), agentmask._table_entry(t, false)), '{}')
            FROM agentmask.table_rule t JOIN pg_class c ON c.oid = t.tbl WHERE t.policy = $1 AND t.pattern IS NULL),
        'trusted_views', ARRAY(
            SELECT agentmask._document_name(v.tbl) COLLATE "C"
            FROM agentmask.trusted_view v JOIN pg_class c ON c.oid = v.tbl WHERE v.policy = $1 ORDER BY 1),
        'functions', (
            SELECT coalesce(jsonb_object_agg(rule, signatures), '{}')
            FROM (SELECT rule, array_agg(signature ORDER BY signature) AS signatures
                  FROM agentmask.function_rule f WHERE f.policy = $1 GROUP BY rule) by_rule))
    FROM agentmask.policy p WHERE p.name = $1
$$;

-- JSON with one member a line, in byte order, down to the level of a column. Changing one
-- rule therefore changes one line, and at most the comma of its neighbour.
CREATE FUNCTION agentmask._lay_out(value jsonb, depth integer) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    margin text := E'\n' || repeat('  ', depth);
BEGIN
    IF value IN ('{}', '[]') OR jsonb_typeof(value) NOT IN ('object', 'array') THEN
        RETURN value::text;
    ELSIF jsonb_typeof(value) = 'array' THEN
        RETURN (SELECT '[' || string_agg(margin || '  ' || e.item::text, ',' ORDER BY e.n) || margin || ']'
                FROM jsonb_array_elements(value) WITH ORDINALITY e(item, n));
    END IF;
    RETURN (SELECT '{' || string_agg(
                       format('%s  %s: %s', margin, to_json(m.key),
                              CASE WHEN depth < 3 THEN agentmask._lay_out(m.item, depth + 1) ELSE m.item::text END),
                       ',' ORDER BY m.key COLLATE "C") || margin || '}'
            FROM jsonb_each(value) m(key, item));
END $$;

CREATE FUNCTION agentmask.export_policy(policy text DEFAULT 'default') RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_policy(policy);
    PERFORM agentmask._log_read('export_policy', policy);
    RETURN agentmask._document(policy);
END $$;

CREATE FUNCTION agentmask.export_policy_text(policy text DEFAULT 'default') RETURNS text
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._lay_out(agentmask.export_policy(policy), 0)
$$;
