-- Checks a document against this database, and changes nothing. import, merge and diff all start here.
--
-- A new part of a table's entry is checked in _read_table, stored in _store_tables, written by _table_entry,
-- and judged in _part_shows_more.

CREATE FUNCTION agentmask._find_table(obj text) RETURNS regclass
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    matches oid[] := agentmask._relations_named(obj);
BEGIN
    PERFORM agentmask._require_one(cardinality(matches), 'table', obj);
    RETURN matches[1];
END $$;

-- A view's rule applies on top of its tables' rules. On anything else it would apply to real values.
CREATE FUNCTION agentmask._check_kind(tbl regclass, rule jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    actual text := agentmask._relation_kind(tbl);
BEGIN
    IF rule -> 'kind' NOT IN ('"table"', '"view"', '"materialized view"', '"foreign table"') THEN
        PERFORM agentmask._fail('"kind" must be "table", "view", "materialized view" or "foreign table"', 'Correct it, or leave it out.');
    ELSIF rule ->> 'kind' = 'view' AND actual <> 'view' THEN
        PERFORM agentmask._fail(
            format('the rule is for a view, but %s is a %s, whose visible columns show real values; review the rule and change its "kind"',
                   tbl, actual),
            'A view shows its columns as the rules of its tables do.');
    ELSIF NOT rule ? 'kind' AND actual IN ('materialized view', 'foreign table') AND rule @? '$.columns.*.visible ? (@ == true)' THEN
        RAISE WARNING '% is a %, so its visible columns show real values; the document does not say that its rule was for one', tbl, actual
        USING HINT = 'If it was a view when the document was written, hide those columns. Otherwise give its "kind".';
    END IF;
END $$;

CREATE FUNCTION agentmask._table_from(policy text, tbl regclass, rule jsonb) RETURNS agentmask.table_rule
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_object(rule, '{columns,denied,filter,kind,unreviewed,writes}');
    IF rule ? 'denied' AND rule <> '{"denied": true}' THEN
        PERFORM agentmask._fail('"denied" must be true, and stand alone', 'Give either "columns" or "denied": true.');
    ELSIF rule ? 'denied' THEN
        PERFORM agentmask._require_table(tbl);
    ELSE
        PERFORM agentmask._require_grantable(tbl), agentmask._require_support('table', tbl::oid::text);
        PERFORM agentmask._check_kind(tbl, rule);
    END IF;
    RETURN (policy, tbl, NOT rule ? 'denied', NULL, NULL, NULL)::agentmask.table_rule;
END $$;

-- The mask and options that a column's entry gives, not yet checked against a column. A NULL mask is visible.
CREATE FUNCTION agentmask._mask_from(rule jsonb, OUT mask text, OUT options jsonb)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_object(rule, '{visible,mask,options,category,reason}');
    mask := rule ->> 'mask';
    options := coalesce(nullif(rule -> 'options', 'null'), '{}');
    IF jsonb_typeof(rule -> 'visible') <> 'boolean' THEN
        PERFORM agentmask._fail('"visible" must be true or false', 'Write it without quotes.');
    ELSIF rule -> 'visible' IS DISTINCT FROM 'true' THEN
        mask := coalesce(mask, 'auto');
    ELSIF mask IS NOT NULL OR options <> '{}' THEN
        PERFORM agentmask._fail('a visible column cannot have a mask', 'Give either "visible": true or "mask".');
    END IF;
END $$;

CREATE FUNCTION agentmask._column_from(policy text, tbl regclass, col text, rule jsonb)
RETURNS agentmask.column_rule LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    given record := agentmask._mask_from(rule);
    stored agentmask.column_rule := agentmask._checked_column(policy, tbl, col, given.mask, given.options);
    problem text;
BEGIN
    IF given.mask = 'json' THEN
        problem := agentmask._unsupported_path(given.mask, given.options);
    END IF;
    IF problem IS NOT NULL THEN
        RAISE WARNING '%.%: %', tbl, quote_ident(col), problem
        USING HINT = 'With such a path in "token", the column shows {} until you correct it.';
    END IF;
    RETURN stored;
END $$;

-- Whether a name in a document should be passed over, because nothing has it any more.
CREATE FUNCTION agentmask._is_skipped(path text[], what text, missing boolean) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF missing THEN
        RAISE WARNING '%: the % does not exist, and is skipped', agentmask._path(path), what;
    END IF;
    RETURN missing;
END $$;

-- A table's entry as an export would have it, with the table's OID under "tbl". NULL if it is skipped.
CREATE FUNCTION agentmask._read_table(key text, rule jsonb, skip_missing boolean) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    path text[] := ARRAY['tables', key];
    tbl regclass;
    names text[];
    col record;
    stored agentmask.column_rule;
    columns jsonb := '{}';
    entry jsonb;
    detail text;
    hint text;
BEGIN
    IF skip_missing AND agentmask._is_skipped(path, 'table', agentmask._relations_named(key) = '{}') THEN
        RETURN NULL;
    END IF;
    tbl := agentmask._find_table(key);
    entry := jsonb_build_object('tbl', tbl::oid);
    IF NOT (agentmask._table_from(NULL, tbl, rule)).allowed THEN
        RETURN entry || rule;
    END IF;

    path := ARRAY['tables', key, 'columns'];
    names := ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped);
    FOR col IN SELECT * FROM jsonb_each(agentmask._require_object(rule -> 'columns')) LOOP
        path[4] := col.key;
        CONTINUE WHEN skip_missing AND agentmask._is_skipped(path, 'column', col.key <> ALL (names));
        stored := agentmask._column_from(NULL, tbl, col.key, col.value);
        columns := columns || jsonb_build_object(col.key, agentmask._column_entry(stored.mask, stored.options));
    END LOOP;
    entry := entry || jsonb_build_object('columns', columns);

    path := ARRAY['tables', key, 'filter'];
    IF rule ? 'filter' THEN
        entry := entry || jsonb_build_object('filter', agentmask._read_filter(tbl, rule -> 'filter'));
    END IF;

    path := ARRAY['tables', key, 'writes'];
    IF rule ? 'writes' THEN
        entry := entry || jsonb_build_object('writes', agentmask._read_writes(tbl, rule -> 'writes'));
    END IF;

    -- These names give nothing away, so one that is gone does no harm.
    path := ARRAY['tables', key, 'unreviewed'];
    IF rule ? 'unreviewed' THEN
        entry := entry || jsonb_build_object('unreviewed', ARRAY(SELECT agentmask._listed_names(rule -> 'unreviewed')));
    END IF;
    RETURN entry;
EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
    PERFORM agentmask._fail_at(path, SQLERRM, detail, hint, SQLSTATE);
END $$;

-- Whether a key of "tables" is a pattern: it has a * outside quotes.
CREATE FUNCTION agentmask._has_wildcard(key text) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN strpos(regexp_replace(key, '"[^"]*"', '', 'g'), '*') > 0;

-- The entries of "tables" and "patterns", under their names as an export spells them.
CREATE FUNCTION agentmask._read_entries(document jsonb, skip_missing boolean) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    given record;
    pattern agentmask.pattern_rule;
    entry jsonb;
    sections text[];
    names text[];
    entries jsonb[];
BEGIN
    FOR given IN SELECT * FROM unnest('{tables,patterns}'::text[]) section, jsonb_each(document -> section) LOOP
        IF given.section = 'patterns' OR agentmask._has_wildcard(given.key) THEN
            pattern := agentmask._read_pattern(given.key, given.value, ARRAY[given.section, given.key]);
            sections := array_append(sections, 'pattern');
            names := array_append(names, pattern.pattern);
            entry := jsonb_build_object('columns', pattern.columns);
        ELSE
            entry := agentmask._read_table(given.key, given.value, skip_missing);
            CONTINUE WHEN entry IS NULL;
            sections := array_append(sections, 'table');
            names := array_append(names, agentmask._document_name((entry ->> 'tbl')::oid));
        END IF;
        entries := array_append(entries, entry);
    END LOOP;
    PERFORM agentmask._fail(format('$.%1$ss: %1$s %2$s appears twice', section, name), 'Remove one of them.')
    FROM unnest(sections, names) e(section, name) GROUP BY section, name HAVING count(*) > 1;
    RETURN (SELECT jsonb_build_object(
                       'tables', coalesce(jsonb_object_agg(name, value) FILTER (WHERE section = 'table'), '{}'),
                       'patterns', coalesce(jsonb_object_agg(name, value) FILTER (WHERE section = 'pattern'), '{}'))
            FROM unnest(sections, names, entries) e(section, name, value));
END $$;

-- The signatures of one list under "functions". `earlier` holds the lists that were read before it.
CREATE FUNCTION agentmask._read_functions(names jsonb, rule text, earlier jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    fn oid;
    signatures text[] := '{}';
BEGIN
    FOR fn IN SELECT coalesce(agentmask._signed(obj), agentmask._find_function(obj)) FROM agentmask._listed_names(names) obj LOOP
        IF EXISTS (SELECT FROM jsonb_each(earlier)
                   WHERE (key = 'deny') <> (rule = 'deny') AND value ? agentmask._signature(fn)) THEN
            PERFORM agentmask._fail(format('function %s is denied, and also allowed or trusted', fn::regprocedure),
                                    'Remove it from one of the lists.');
        END IF;
        PERFORM agentmask._check_function_rule(fn, rule);
        signatures := signatures || agentmask._signature(fn);
    END LOOP;
    RETURN to_jsonb(signatures);
END $$;

-- A document in the form of an export, with every section. Its settings are merged into `settings`.
-- Whatever a check refuses is raised again with its place in the document.
CREATE FUNCTION agentmask._read_document(document jsonb, settings jsonb, skip_missing boolean) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    path text[] := '{}';
    entry record;
    obj text;
    views text[] := '{}';
    functions jsonb := '{}';
    claims jsonb := '{}';
    detail text;
    hint text;
BEGIN
    BEGIN
        PERFORM agentmask._require_object(document);
        IF document -> 'format' IS DISTINCT FROM '1' THEN
            path := '{format}';
            PERFORM agentmask._fail(format('expected 1, found %s', coalesce(left((document -> 'format')::text, 50), 'nothing')),
                                    'This version of agentmask reads documents with "format": 1.');
        END IF;
        PERFORM agentmask._require_object(document, '{format,settings,tables,patterns,trusted_views,functions,claims}');

        path := '{settings}';
        FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'settings')) LOOP
            path := ARRAY['settings', entry.key];
            settings := agentmask._merge_settings(settings, jsonb_build_object(entry.key, entry.value));
        END LOOP;

        path := '{tables}';
        IF NOT document ?| '{tables,patterns}' THEN
            PERFORM agentmask._fail('the key is missing', 'For a policy without tables, write "tables": {}.');
        END IF;
        PERFORM agentmask._require_object(document -> 'tables');
        path := '{patterns}';
        PERFORM agentmask._require_object(document -> 'patterns');

        path := '{trusted_views}';
        FOR obj IN SELECT agentmask._listed_names(document -> 'trusted_views') LOOP
            CONTINUE WHEN skip_missing AND agentmask._is_skipped(path || obj, 'view', agentmask._relations_named(obj) = '{}');
            PERFORM agentmask._check_trusted_view(agentmask._find_table(obj));
            views := views || agentmask._document_name(agentmask._find_table(obj));
        END LOOP;

        path := '{functions}';
        FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'functions', '{allow,deny,trust}')) LOOP
            path := ARRAY['functions', entry.key];
            functions := functions || jsonb_build_object(entry.key, agentmask._read_functions(entry.value, entry.key, functions));
        END LOOP;

        path := '{claims}';
        FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'claims')) LOOP
            path := ARRAY['claims', entry.key];
            claims := claims || jsonb_build_object(entry.key, agentmask._read_claims(entry.key, entry.value, skip_missing));
        END LOOP;
    EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
        GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
        PERFORM agentmask._fail_at(path, SQLERRM, detail, hint, SQLSTATE);
    END;
    RETURN jsonb_build_object('settings', settings, 'trusted_views', views, 'functions', functions, 'claims', claims)
           || agentmask._read_entries(document, skip_missing);
END $$;
