-- What import_policy would change. Runs with the caller's rights, and writes nothing but its audit record.

-- Each thing that a document says, with its place. An entry's own row is "allowed" or "denied". A column with mask
-- auto is the same as one that is left out, and "kind" and "unreviewed" make no difference to agents.
CREATE FUNCTION agentmask._document_facts(document jsonb) RETURNS TABLE (path text[], value jsonb)
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH entry AS (
        SELECT ARRAY[section, key] AS path, value FROM unnest('{tables,patterns}'::text[]) section, jsonb_each(document -> section))
    SELECT path, CASE WHEN value ? 'denied' THEN '"denied"' ELSE '"allowed"' END::jsonb FROM entry
    UNION ALL
    SELECT e.path || ARRAY['columns', c.key], c.value FROM entry e, jsonb_each(e.value -> 'columns') c
    WHERE c.value <> '{"mask": "auto"}'
    UNION ALL
    SELECT e.path || p.key, p.value FROM entry e, jsonb_each(e.value - '{tbl,columns,denied,kind,unreviewed}'::text[]) p
    WHERE p.value <> 'null'
    UNION ALL
    SELECT ARRAY['claims', key], value FROM jsonb_each(document -> 'claims') WHERE value NOT IN ('{}', 'null')
    UNION ALL
    SELECT ARRAY['settings', key], value FROM jsonb_each(document -> 'settings') WHERE value NOT IN ('{}', '[]')
    UNION ALL
    SELECT DISTINCT ARRAY['trusted_views', obj], 'true'::jsonb FROM jsonb_array_elements_text(document -> 'trusted_views') obj
    UNION ALL
    SELECT DISTINCT ARRAY['functions', key, obj], 'true'::jsonb
    FROM jsonb_each(document -> 'functions'), jsonb_array_elements_text(value) obj
$$;

-- A column's entry with auto resolved. A pattern has no table to resolve it by, and gets `otherwise`.
CREATE FUNCTION agentmask._resolved_entry(entry jsonb, tbl oid, col text, otherwise text) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF entry <> '{"mask": "auto"}' THEN
        RETURN entry;
    END IF;
    RETURN jsonb_build_object('mask', coalesce(
        (SELECT agentmask._auto_mask(tbl, attnum) FROM pg_attribute WHERE attrelid = tbl AND attname = col::name), otherwise));
END $$;

-- Whether agents may read one of these tables without a rule of its own: by a parent's, by a grant on a view, or
-- by one of these patterns.
CREATE FUNCTION agentmask._is_open_without_rule(tables oid[], patterns jsonb) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ANY (tables))
        OR EXISTS (SELECT FROM pg_class WHERE oid = ANY (tables) AND relkind = 'v')
        OR EXISTS (SELECT FROM jsonb_object_keys(patterns) key, agentmask._parse_pattern(key) p, agentmask._coverable c
                   WHERE c.tbl = ANY (tables) AND agentmask._matches(p, c.nspname, c.relname))
$$;

-- Judges a difference inside "tables" or "patterns". The entries are those of the table or pattern that it is in.
CREATE FUNCTION agentmask._entry_shows_more(policy text, path text[], live_entry jsonb, proposed_entry jsonb, patterns jsonb)
RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target oid := CASE WHEN path[1] = 'tables' THEN (agentmask._relations_named(path[2]))[1] END;
    was_allowed boolean := coalesce(NOT live_entry ? 'denied', false);
    is_allowed boolean := coalesce(NOT proposed_entry ? 'denied', false);
BEGIN
    IF cardinality(path) = 2 AND proposed_entry IS NULL THEN
        RETURN agentmask._is_open_without_rule(CASE WHEN target IS NOT NULL THEN ARRAY[target] ELSE ARRAY(
            SELECT t.tbl FROM agentmask.table_rule t WHERE t.policy = $1 AND t.pattern = path[2]) END, patterns);
    ELSIF cardinality(path) = 2 OR NOT is_allowed THEN
        RETURN is_allowed;
    ELSIF cardinality(path) = 3 THEN
        RETURN agentmask._part_shows_more(path[3], live_entry -> path[3], proposed_entry -> path[3]);
    END IF;
    RETURN agentmask._mask_shows_more(
        CASE WHEN was_allowed THEN agentmask._resolved_entry(live_entry #> path[3:], target, path[4], 'auto') END,
        agentmask._resolved_entry(proposed_entry #> path[3:], target, path[4], 'token'));
END $$;

-- Both documents are in the form of an export.
CREATE FUNCTION agentmask._differences(policy text, live_document jsonb, proposed_document jsonb)
RETURNS TABLE (path text[], live jsonb, proposed jsonb, shows_more boolean)
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT path, l.value, p.value, CASE
        WHEN path[1] = 'settings' THEN agentmask._setting_shows_more(path[2], l.value, p.value)
        WHEN path[1] = 'claims' THEN true
        WHEN path[1:2] = '{functions,deny}' THEN p.value IS NULL
        WHEN path[1] IN ('functions', 'trusted_views') THEN l.value IS NULL
        ELSE agentmask._entry_shows_more(policy, path, live_document #> path[1:2], proposed_document #> path[1:2],
                                         proposed_document -> 'patterns') END
    FROM agentmask._document_facts(live_document) l FULL JOIN agentmask._document_facts(proposed_document) p USING (path)
    WHERE l.value IS DISTINCT FROM p.value
$$;

CREATE FUNCTION agentmask.diff_policy(document text, policy text DEFAULT 'default')
RETURNS TABLE (path text, table_name text, column_name text, change text, live jsonb, proposed jsonb, shows_more boolean)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    checked jsonb;
BEGIN
    PERFORM agentmask._require_policy(policy);
    checked := agentmask._read_document(agentmask._parse_json(agentmask._file_text(document, 'document', 32)), '{}', true);
    PERFORM agentmask._log_survey('diff_policy', policy);
    RETURN QUERY
    SELECT agentmask._path(d.path), CASE WHEN d.path[1] IN ('tables', 'patterns', 'trusted_views') THEN d.path[2] END, d.path[4],
           CASE WHEN d.live IS NULL THEN 'added' WHEN d.proposed IS NULL THEN 'removed' ELSE 'changed' END,
           d.live, d.proposed, d.shows_more
    FROM agentmask._differences(policy, agentmask._document(policy), checked) d
    ORDER BY d.path COLLATE "C";
END $$;
