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

-- Whether one of these patterns matches one of these tables.
CREATE FUNCTION agentmask._any_matches(patterns jsonb, tables oid[]) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM jsonb_object_keys(patterns) key, agentmask._parse_pattern(key) p, agentmask._coverable c
                   WHERE c.tbl = ANY (tables) AND agentmask._matches(p, c.nspname, c.relname))
$$;

-- Whether agents may read more once a table has no rule of its own: by a parent's rule, by that of a child's other
-- parent, by a grant on a view, or by a pattern. That may also match a copy which a denial or filter held back.
CREATE FUNCTION agentmask._opens_without_rule(tbl oid, live_entry jsonb, patterns jsonb) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = $1) OR agentmask._shares_a_child($1)
        OR EXISTS (SELECT FROM pg_class WHERE oid = $1 AND relkind = 'v')
        OR agentmask._any_matches(patterns, $1 || ARRAY(
               SELECT c.oid FROM pg_class c
               WHERE CASE WHEN c.relkind = 'm' AND agentmask._withholds_rows(live_entry)
                          THEN $1 IN (SELECT agentmask._row_sources(c.oid)) END));
END $$;

-- Whether one of these patterns could take over a name from `pattern`, now or when such a table is created. Two
-- halves can match one name unless they differ in what comes before their first wildcards, or after their last.
CREATE FUNCTION agentmask._any_overlaps(patterns jsonb, pattern text) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM jsonb_object_keys(patterns) key, agentmask._parse_pattern(key) other, agentmask._parse_pattern($2) own
        WHERE (SELECT bool_and(CASE WHEN cardinality(a) = 1 THEN a[1] LIKE theirs ESCAPE '!'
                                    WHEN cardinality(b) = 1 THEN b[1] LIKE ours ESCAPE '!'
                                    ELSE (starts_with(a[1], b[1]) OR starts_with(b[1], a[1]))
                                         AND (starts_with(a_end, b_end) OR starts_with(b_end, a_end)) END)
               FROM (VALUES (own.schema_like, other.schema_like), (own.table_like, other.table_like)) half(ours, theirs),
                    agentmask._like_stretches(ours) a, reverse(a[cardinality(a)]) a_end,
                    agentmask._like_stretches(theirs) b, reverse(b[cardinality(b)]) b_end))
$$;

-- Judges a difference in a column's entry, where the table or pattern is allowed afterwards. `live` is NULL if it was not before.
CREATE FUNCTION agentmask._column_shows_more(policy text, path text[], target oid, live jsonb, proposed jsonb) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- On a view, auto passes on whatever mask lies below. A pattern may cover a view, and may have been redacting
    -- a column that its mask did not fit.
    IF proposed = '{"mask": "auto"}' AND live ? 'mask' AND (target IS NULL OR agentmask._relation_kind(target) = 'view') THEN
        RETURN true;
    ELSIF target IS NULL AND live ->> 'mask' <> 'redact' AND EXISTS (
        SELECT FROM agentmask.table_rule t JOIN agentmask.column_rule r ON (r.policy, r.tbl) = (t.policy, t.tbl)
        WHERE t.policy = $1 AND t.pattern = path[2] AND r.col = path[4]::name AND r.mask = 'redact') THEN
        live := '{"mask": "redact"}';
    END IF;
    RETURN agentmask._mask_shows_more(agentmask._resolved_entry(live, target, path[4], 'auto'),
                                      agentmask._resolved_entry(proposed, target, path[4], 'token'));
END $$;

-- Judges a difference inside "tables" or "patterns". The entries are those of the table or pattern that it is in.
CREATE FUNCTION agentmask._entry_shows_more(policy text, path text[], live_entry jsonb, proposed_entry jsonb, patterns jsonb)
RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target oid := CASE WHEN path[1] = 'tables' THEN (agentmask._relations_named(path[2]))[1] END;
    was_allowed boolean := coalesce(NOT live_entry ? 'denied', false);
    is_allowed boolean := coalesce(NOT proposed_entry ? 'denied', false);
BEGIN
    IF cardinality(path) = 2 AND proposed_entry IS NULL THEN
        RETURN CASE WHEN target IS NULL THEN agentmask._any_overlaps(patterns, path[2])
                         OR EXISTS (SELECT FROM agentmask.table_rule t JOIN pg_class c ON c.oid = t.tbl AND c.relkind = 'v'
                                    WHERE t.policy = $1 AND t.pattern = path[2])
                    ELSE agentmask._opens_without_rule(target, live_entry, patterns) END;
    ELSIF cardinality(path) = 2 THEN
        RETURN is_allowed;
    ELSIF NOT is_allowed THEN
        -- A filter also binds the children that have rules of their own.
        RETURN path[3] = 'filter' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = target);
    ELSIF cardinality(path) = 3 THEN
        RETURN agentmask._part_shows_more(path[3], live_entry -> path[3], proposed_entry -> path[3]);
    END IF;
    RETURN agentmask._column_shows_more(policy, path, target,
        CASE WHEN was_allowed THEN coalesce(live_entry #> path[3:], '{"mask": "auto"}') END,
        coalesce(proposed_entry #> path[3:], '{"mask": "auto"}'));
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
    UNION ALL
    -- No document names an author, but an import changes it.
    SELECT ARRAY['patterns', r.pattern COLLATE "default", 'author'], to_jsonb(r.role), to_jsonb(agentmask._caller()), true
    FROM agentmask.pattern_rule r
    WHERE r.policy = $1 AND proposed_document -> 'patterns' ? r.pattern AND EXISTS (SELECT FROM agentmask._reach_gained($1, r.pattern))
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
