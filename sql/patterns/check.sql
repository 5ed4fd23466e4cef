-- Reading a pattern and its columns. Nothing here looks at a user's table, because none need exist yet.

-- The literal stretches of one half of a pattern, between its wildcards. Names fold and quote as in SQL.
CREATE FUNCTION agentmask._pattern_stretches(half text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stretches text[] := ARRAY[''];
    piece text;
    last integer := 1;
BEGIN
    FOR piece IN SELECT m[1] FROM regexp_matches(half, '"(?:[^"]|"")+"|[*]+|[^"*]+', 'g') m LOOP
        IF starts_with(piece, '*') THEN
            last := last + 1;
            stretches[last] := '';
        ELSIF starts_with(piece, '"') THEN
            stretches[last] := stretches[last] || replace(substr(piece, 2, length(piece) - 2), '""', '"');
        ELSE
            stretches[last] := stretches[last] || lower(piece COLLATE "C");
        END IF;
    END LOOP;
    RETURN stretches;
END $$;

-- A row of pattern_rule with the fields that the text decides. Two spellings of a pattern give the same row.
CREATE FUNCTION agentmask._parse_pattern(pattern text) RETURNS agentmask.pattern_rule
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- Quoted text, or what an unquoted name may hold, or a wildcard.
    half text := E'((?:"(?:[^"]|"")+"|[A-Za-z0-9_$*]|[^\\x01-\\x7f])+)';
    halves text[];
    stretches text[];
    spellings text[];
    likes text[];
    parsed agentmask.pattern_rule;
BEGIN
    PERFORM agentmask._require(pattern, 'pattern');
    IF octet_length(pattern) <= 400 THEN
        halves := regexp_match(btrim(pattern, E' \t\r\n') COLLATE "C", '^' || half || '[.]' || half || '$');
    END IF;
    IF halves IS NULL THEN
        PERFORM agentmask._fail(
            format('pattern "%s" is not valid; write schema.table, with * for any characters', left(pattern, 200)),
            'For example tenant_*.people. Put capitals and punctuation in double quotes, as in "Tenant-"*.people.');
    END IF;
    parsed.literals := 0;
    FOR i IN 1 .. 2 LOOP
        stretches := agentmask._pattern_stretches(halves[i]);
        IF octet_length(array_to_string(stretches, '')) > 63 THEN
            PERFORM agentmask._fail(format('pattern "%s" can match nothing, because a name has at most 63 bytes', pattern),
                                    'Shorten it.');
        ELSIF i = 1 AND (stretches[1] ~ '^(pg_|agentmask:)' OR stretches IN ('{agentmask}', '{information_schema}')) THEN
            PERFORM agentmask._fail(format('pattern "%s" names a schema that cannot be in a policy', pattern),
                                    'Name schemas that hold your own tables.');
        END IF;
        SELECT spellings || string_agg(CASE WHEN s COLLATE "C" ~ '^[a-z0-9_$]*$' THEN s
                                            ELSE '"' || replace(s, '"', '""') || '"' END, '*' ORDER BY n),
               likes || string_agg(replace(replace(replace(s, '!', '!!'), '%', '!%'), '_', '!_'), '%' ORDER BY n),
               parsed.literals + sum(length(s))
        INTO spellings, likes, parsed.literals FROM unnest(stretches) WITH ORDINALITY u(s, n);
    END LOOP;
    parsed.pattern := array_to_string(spellings, '.');
    parsed.schema_like := likes[1];
    parsed.table_like := likes[2];
    RETURN parsed;
END $$;

-- Columns against which a pattern's masks are checked, of the types that take the most options.
CREATE VIEW agentmask._specimens AS
SELECT NULL::text AS text, NULL::numeric AS number, NULL::timestamptz AS moment, NULL::jsonb AS document;

-- Refuses a column's entry that would fit no column. Returns it as it is stored.
CREATE FUNCTION agentmask._checked_pattern_column(col text, rule jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    given record := agentmask._mask_from(rule);
    options jsonb := given.options;
BEGIN
    IF octet_length(col) NOT BETWEEN 1 AND 63 OR col = '*' THEN
        PERFORM agentmask._fail('expected the name of a column', 'Name each column, as it is stored. Wildcards are for tables.');
    ELSIF given.mask = 'function' THEN
        PERFORM agentmask._require_support('mask function', NULL), agentmask._require_object(options, '{function}'),
                agentmask._require_option(options ->> 'function' IS NOT NULL, 'function', 'the name of a function');
        SELECT jsonb_build_object('function', agentmask._check_mask_function(
                   coalesce(proargtypes[0], 'text'::regtype), options ->> 'function'))
        INTO options FROM pg_proc WHERE oid = (SELECT agentmask._find_function(options ->> 'function'));
    ELSIF given.mask IS NOT NULL THEN
        options := agentmask._check_mask('agentmask._specimens', agentmask._attnum('agentmask._specimens', CASE
            WHEN given.mask = 'json' THEN 'document'
            WHEN given.mask <> 'bucket' THEN 'text'
            WHEN options ?| '{unit,zone}' THEN 'moment' ELSE 'number' END), given.mask, options);
        PERFORM agentmask._fail(problem, 'Correct the mask''s options.')
        FROM agentmask._unsupported_path(given.mask, options) problem WHERE problem IS NOT NULL;
    END IF;
    RETURN agentmask._column_entry(given.mask, options);
END $$;

-- A pattern with its entry, which stands at `place` in a document.
CREATE FUNCTION agentmask._read_pattern(pattern text, entry jsonb, place text[]) RETURNS agentmask.pattern_rule
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    path text[] := place;
    parsed agentmask.pattern_rule;
    col record;
    detail text;
    hint text;
BEGIN
    parsed := agentmask._parse_pattern(pattern);
    parsed.columns := '{}';
    PERFORM agentmask._require_object(entry, '{columns}');
    path := place || 'columns'::text;
    IF (SELECT count(*) FROM jsonb_object_keys(agentmask._require_object(entry -> 'columns'))) > 1600 THEN
        PERFORM agentmask._fail('more than 1600 columns are named', 'No table has so many. Split the pattern.');
    END IF;
    FOR col IN SELECT * FROM jsonb_each(entry -> 'columns') LOOP
        path := place || ARRAY['columns', col.key];
        parsed.columns := parsed.columns || jsonb_build_object(col.key, agentmask._checked_pattern_column(col.key, col.value));
    END LOOP;
    RETURN parsed;
EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
    PERFORM agentmask._fail_at(path, SQLERRM, detail, hint, SQLSTATE);
END $$;
