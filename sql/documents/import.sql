-- Replacing a policy with a document.

-- A file's text without its byte-order mark.
CREATE FUNCTION agentmask._file_text(file text, argument text, megabytes integer) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    bytes bytea;
BEGIN
    PERFORM agentmask._require(file, argument);
    IF octet_length(file) > megabytes * 1048576 THEN
        PERFORM agentmask._fail(format('the document is larger than %s MB', megabytes),
                                'Remove comments and indentation, or split it into several policies.');
    END IF;
    -- As bytes, because the mark is not a character in every database encoding.
    bytes := convert_to(file, getdatabaseencoding());
    IF substr(bytes, 1, 3) = decode('efbbbf', 'hex') THEN
        file := convert_from(substr(bytes, 4), getdatabaseencoding());
    END IF;
    IF file !~ '[^[:space:]]' THEN
        PERFORM agentmask._fail('the document is empty', 'Pass the text of the file.');
    END IF;
    RETURN file;
END $$;

-- Keys as a JSON path, such as $.tables."public.users".columns.email.
CREATE FUNCTION agentmask._path(keys text[]) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT '$' || coalesce(string_agg(CASE
        WHEN key IS NULL THEN '[*]'
        WHEN key ~ '^[A-Za-z_][A-Za-z0-9_]{0,99}$' THEN '.' || key
        ELSE '.' || to_json(left(key, 200))::text END, '' ORDER BY n), '')
    FROM unnest(keys) WITH ORDINALITY k(key, n)
$$;

CREATE FUNCTION agentmask._parse_json(source text) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    document jsonb;
    too_deep boolean;
    repeated text[];
    cause text;
    place text;
BEGIN
    BEGIN
        document := source::jsonb;
        too_deep := document @? 'strict $.**{17}';
    EXCEPTION
    WHEN statement_too_complex THEN
        too_deep := true;
    WHEN data_exception OR program_limit_exceeded THEN
        GET STACKED DIAGNOSTICS cause = PG_EXCEPTION_DETAIL, place = PG_EXCEPTION_CONTEXT;
        PERFORM agentmask._fail(
            format('the document is not valid JSON%s: %s', ' at line ' || substring(place FROM E'^[^\n0-9]*([0-9]+)[^\n]*:'),
                   left(coalesce(nullif(cause, ''), SQLERRM), 200)),
            'Pass what export_policy or suggest_policy gave. For YAML, call import_allowlist.');
    END;
    IF too_deep THEN
        PERFORM agentmask._fail('the document is nested more than 16 levels deep', 'A policy needs 8 at most.');
    END IF;

    -- jsonb keeps the last of two equal keys, which may not be the one that a reviewer read.
    WITH RECURSIVE member(path, value, copies) AS (
        SELECT '{}'::text[], source::json, 1::bigint
        UNION ALL
        SELECT m.path || e.key, e.value, e.copies
        FROM member m, LATERAL (SELECT key, value, count(*) OVER (PARTITION BY key COLLATE "C") AS copies
                                FROM json_each(m.value)) e
        WHERE json_typeof(m.value) = 'object')
    SELECT path INTO repeated FROM member WHERE copies > 1 LIMIT 1;
    IF FOUND THEN
        PERFORM agentmask._fail(agentmask._path(repeated) || ': the key appears twice', 'Remove one of them.');
    END IF;
    RETURN document;
END $$;

-- Refuses anything but an object, with no keys but these if they are given.
CREATE FUNCTION agentmask._require_object(value jsonb, keys text[] DEFAULT NULL) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF jsonb_typeof(value) <> 'object' THEN
        PERFORM agentmask._fail(format('expected an object, found %s', jsonb_typeof(value)),
                                'agentmask.export_policy_text() shows the format.');
    ELSIF value - keys <> '{}' THEN
        PERFORM agentmask._fail(
            format('unknown key "%s"', (SELECT left(min(key), 200) FROM jsonb_object_keys(value - keys) key)),
            format('The keys here are %s.', array_to_string(keys, ', ')));
    END IF;
    RETURN value;
END $$;

CREATE FUNCTION agentmask._listed_names(value jsonb) RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF jsonb_typeof(value) <> 'array' OR value @? 'strict $[*] ? (@.type() != "string")' THEN
        PERFORM agentmask._fail('expected a list of names', 'For example ["public.a", "public.b"].');
    END IF;
    RETURN QUERY SELECT jsonb_array_elements_text(value);
END $$;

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
    PERFORM agentmask._require_object(rule, '{columns,denied,kind}');
    IF rule ? 'denied' AND rule <> '{"denied": true}' THEN
        PERFORM agentmask._fail('"denied" must be true, and stand alone', 'Give either "columns" or "denied": true.');
    ELSIF rule ? 'denied' THEN
        PERFORM agentmask._require_table(tbl);
    ELSE
        PERFORM agentmask._require_grantable(tbl), agentmask._require_support('table', tbl::oid::text);
        PERFORM agentmask._check_kind(tbl, rule);
    END IF;
    RETURN (policy, tbl, NOT rule ? 'denied', NULL)::agentmask.table_rule;
END $$;

CREATE FUNCTION agentmask._column_from(policy text, tbl regclass, col text, rule jsonb)
RETURNS agentmask.column_rule LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    checked jsonb := agentmask._require_object(rule, '{visible,mask,options,category,reason}');
    mask text := checked ->> 'mask';
    options jsonb := coalesce(nullif(checked -> 'options', 'null'), '{}');
    stored agentmask.column_rule;
    problem text;
BEGIN
    IF jsonb_typeof(checked -> 'visible') <> 'boolean' THEN
        PERFORM agentmask._fail('"visible" must be true or false', 'Write it without quotes.');
    ELSIF checked -> 'visible' IS DISTINCT FROM 'true' THEN
        mask := coalesce(mask, 'auto');
    ELSIF mask IS NOT NULL OR options <> '{}' THEN
        PERFORM agentmask._fail('a visible column cannot have a mask', 'Give either "visible": true or "mask".');
    END IF;
    stored := agentmask._checked_column(policy, tbl, col, mask, options);
    IF mask = 'json' THEN
        problem := agentmask._unsupported_path(mask, options);
    END IF;
    IF problem IS NOT NULL THEN
        RAISE WARNING '%.%: %', tbl, quote_ident(col), problem
        USING HINT = 'With such a path in "token", the column shows {} until you correct it.';
    END IF;
    RETURN stored;
END $$;

CREATE FUNCTION agentmask._import_function(policy text, obj text, rule text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    fn oid := coalesce(agentmask._signed(obj), agentmask._find_function(obj));
BEGIN
    IF EXISTS (SELECT FROM agentmask.function_rule r
               WHERE r.policy = $1 AND r.signature = agentmask._signature(fn) AND (r.rule = 'deny') <> ($3 = 'deny')) THEN
        PERFORM agentmask._fail(format('function %s is denied, and also allowed or trusted', fn::regprocedure),
                                'Remove it from one of the lists.');
    END IF;
    PERFORM agentmask._put_function(policy, fn, rule);
END $$;

-- Fills an emptied policy. Whatever a check refuses is raised again with its place in the document.
CREATE FUNCTION agentmask._fill_policy(policy text, document jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    path text[] := '{}';
    entry record;
    col record;
    tbl regclass;
    tables agentmask.table_rule[];
    columns agentmask.column_rule[];
    detail text;
    hint text;
BEGIN
    PERFORM agentmask._require_object(document);
    IF document -> 'format' IS DISTINCT FROM '1' THEN
        path := '{format}';
        PERFORM agentmask._fail(format('expected 1, found %s', coalesce(left((document -> 'format')::text, 50), 'nothing')),
                                'This version of agentmask reads documents with "format": 1.');
    END IF;
    PERFORM agentmask._require_object(document, '{format,settings,tables,trusted_views,functions}');

    path := '{settings}';
    FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'settings')) LOOP
        path := ARRAY['settings', entry.key];
        UPDATE agentmask.policy p
        SET settings = agentmask._merge_settings(p.settings, jsonb_build_object(entry.key, entry.value))
        WHERE p.name = $1;
    END LOOP;

    path := '{tables}';
    IF NOT document ? 'tables' THEN
        PERFORM agentmask._fail('the key is missing', 'For a policy without tables, write "tables": {}.');
    END IF;
    FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'tables')) LOOP
        path := ARRAY['tables', entry.key];
        tbl := agentmask._find_table(entry.key);
        tables := array_append(tables, agentmask._table_from(policy, tbl, entry.value));
        path := ARRAY['tables', entry.key, 'columns'];
        FOR col IN SELECT * FROM jsonb_each(agentmask._require_object(entry.value -> 'columns')) LOOP
            path[4] := col.key;
            columns := array_append(columns, agentmask._column_from(policy, tbl, col.key, col.value));
        END LOOP;
    END LOOP;
    path := '{tables}';
    PERFORM agentmask._fail(format('table %s appears twice', t.tbl), 'Remove one of them.')
    FROM unnest(tables) t GROUP BY t.tbl HAVING count(*) > 1;
    -- All at once, because each statement that changes a policy discards the session's plans.
    INSERT INTO agentmask.table_rule SELECT * FROM unnest(tables);
    INSERT INTO agentmask.column_rule SELECT * FROM unnest(columns);

    path := '{trusted_views}';
    PERFORM agentmask._put_trusted_view(policy, agentmask._find_table(obj))
    FROM agentmask._listed_names(document -> 'trusted_views') obj;

    path := '{functions}';
    FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'functions', '{allow,deny,trust}')) LOOP
        path := ARRAY['functions', entry.key];
        PERFORM agentmask._import_function(policy, obj, entry.key) FROM agentmask._listed_names(entry.value) obj;
    END LOOP;
EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
    IF detail LIKE 'rule: %' THEN
        PERFORM agentmask._fail(format('%s: %s', agentmask._path(path), SQLERRM), hint, substr(detail, 7), SQLSTATE);
    END IF;
    PERFORM agentmask._fail(format('%s: %s', agentmask._path(path), SQLERRM), 'Correct the document there.');
END $$;

-- `source` is the text that `fn` was given. It may be large, so the audit gets its hash.
CREATE FUNCTION agentmask._replace_policy(policy text, document jsonb, fn text, source text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    old_tables oid[] := agentmask._policy_tables(policy);
    old_settings jsonb := (SELECT p.settings FROM agentmask.policy p WHERE p.name = $1);
    lost text;
BEGIN
    DELETE FROM agentmask.column_rule r WHERE r.policy = $1;
    DELETE FROM agentmask.table_rule r WHERE r.policy = $1;
    DELETE FROM agentmask.trusted_view r WHERE r.policy = $1;
    DELETE FROM agentmask.function_rule r WHERE r.policy = $1;
    UPDATE agentmask.policy p SET settings = '{}' WHERE p.name = $1;
    PERFORM agentmask._fill_policy(policy, document);
    PERFORM agentmask._enforce(policy, ARRAY(SELECT DISTINCT unnest(old_tables || agentmask._policy_tables(policy))));
    PERFORM agentmask._log_change(
        fn, ARRAY['sha256:' || encode(sha256(convert_to(source, getdatabaseencoding())), 'hex')], policy);

    SELECT string_agg(key, ', ' ORDER BY key) INTO lost
    FROM jsonb_object_keys(old_settings) key WHERE document #> ARRAY['settings', key] IS NULL;
    IF lost IS NOT NULL THEN
        RAISE NOTICE 'settings that the document does not give are back at their defaults: %', lost;
    END IF;
END $$;

CREATE FUNCTION agentmask.import_policy(document text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy);
    PERFORM agentmask._replace_policy(policy, agentmask._parse_json(agentmask._file_text(document, 'document', 32)),
                                      'import_policy', document);
END $$;
