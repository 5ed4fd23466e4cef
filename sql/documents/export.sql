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

-- "kind" is left out for a table, and for a view that "trusted_views" names.
CREATE FUNCTION agentmask._document(policy text) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT jsonb_build_object(
        'format', 1,
        'settings', p.settings,
        'tables', (
            SELECT coalesce(jsonb_object_agg(agentmask._document_name(t.tbl), CASE
                WHEN NOT t.allowed THEN '{"denied": true}'
                ELSE CASE WHEN c.relkind IN ('r', 'p') OR (t.policy, t.tbl) IN (SELECT v.policy, v.tbl FROM agentmask.trusted_view v)
                          THEN '{}' ELSE jsonb_build_object('kind', agentmask._relation_kind(t.tbl)) END
                     || jsonb_build_object('columns', (
                    SELECT coalesce(jsonb_object_agg(a.attname, CASE
                        WHEN r.mask IS NULL THEN '{"visible": true}'
                        WHEN r.options = '{}' THEN jsonb_build_object('mask', r.mask)
                        ELSE jsonb_build_object('mask', r.mask, 'options', r.options) END), '{}')
                    FROM agentmask.column_rule r
                    JOIN pg_attribute a ON a.attrelid = r.tbl AND a.attnum = r.attnum AND NOT a.attisdropped
                    WHERE r.policy = $1 AND r.tbl = t.tbl)) END), '{}')
            FROM agentmask.table_rule t JOIN pg_class c ON c.oid = t.tbl WHERE t.policy = $1),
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
