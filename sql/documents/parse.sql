-- From the text of a file to JSON, and checks of its shape.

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

-- Raises a caught error again, with its place in front.
CREATE FUNCTION agentmask._fail_at(path text[], message text, detail text, hint text, code text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    message := format('%s: %s', agentmask._path(path), message);
    IF detail LIKE 'rule: %' THEN
        PERFORM agentmask._fail(message, hint, substr(detail, 7), code);
    END IF;
    PERFORM agentmask._fail(message, 'Correct the document there.');
END $$;
