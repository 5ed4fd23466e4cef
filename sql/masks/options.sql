-- Which masks fit which types, and their options.

CREATE FUNCTION agentmask._base_type(type oid) RETURNS oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    base oid;
BEGIN
    LOOP
        SELECT typbasetype INTO base FROM pg_type WHERE oid = type AND typtype = 'd';
        EXIT WHEN NOT FOUND;
        type := base;
    END LOOP;
    RETURN type;
END $$;

CREATE FUNCTION agentmask._type_family(type oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT CASE
            WHEN typname = 'citext' AND typtype = 'b' THEN 'text'
            WHEN typnamespace <> 'pg_catalog'::regnamespace THEN 'other'
            WHEN typname IN ('text', 'varchar', 'bpchar', 'name') THEN 'text'
            WHEN typname IN ('int2', 'int4', 'int8') THEN 'integer'
            WHEN typname IN ('numeric', 'float4', 'float8', 'money') THEN 'number'
            WHEN typname IN ('date', 'timestamp', 'timestamptz') THEN 'date'
            WHEN typname IN ('time', 'timetz') THEN 'time'
            WHEN typname IN ('json', 'jsonb') THEN 'json'
            WHEN typname IN ('uuid', 'bytea', 'interval') THEN typname::text
            ELSE 'other'
        END FROM pg_type WHERE oid = (SELECT agentmask._base_type(type)));
END $$;

-- What mask auto means for a column.
CREATE FUNCTION agentmask._auto_mask(tbl oid, attnum smallint) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN family IN ('text', 'uuid', 'bytea') THEN 'token'
        WHEN family <> 'integer' THEN 'redact'
        WHEN EXISTS (SELECT FROM pg_constraint
                     WHERE conrelid = $1 AND $2 = ANY (conkey) AND contype IN ('p', 'f')) THEN 'token'
        WHEN NOT EXISTS (SELECT FROM pg_index
                         WHERE indrelid = $1 AND indisunique AND $2 = ANY (indkey)) THEN 'redact'
        WHEN EXISTS (SELECT FROM pg_constraint WHERE confrelid = $1 AND $2 = ANY (confkey)) THEN 'token'
        ELSE 'redact'
    END
    FROM pg_attribute a, agentmask._type_family(a.atttypid) family WHERE a.attrelid = $1 AND a.attnum = $2
$$;

-- NULL families: any type, or for token those that have a _token_family.
CREATE VIEW agentmask._mask_kinds (mask, families, options) AS VALUES
    ('auto',     NULL::text[],                          '{}'::text[]),
    ('token',    NULL,                                  '{prefix,fold,keep_empty,as,searchable}'),
    ('redact',   NULL,                                  '{value,keep_null}'),
    ('null',     NULL,                                  '{}'),
    ('partial',  '{text}',                              '{first,last,keep_empty}'),
    ('email',    '{text}',                              '{prefix,fold,keep_empty,searchable}'),
    ('bucket',   '{integer,number,date,time,interval}', '{width,unit,zone}'),
    ('json',     '{json}',                              '{keep,token,prefix}'),
    ('scrub',    '{text}',                              '{}'),
    ('function', NULL,                                  '{function}');

CREATE FUNCTION agentmask._require_option(ok boolean, option text, expected text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF ok IS NOT TRUE THEN
        PERFORM agentmask._fail(format('option "%s" must be %s', option, expected),
                                'Correct the mask''s options.');
    END IF;
END $$;

CREATE FUNCTION agentmask._is_whole(value jsonb, low numeric, high numeric) RETURNS boolean
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN jsonb_typeof(value) = 'number' AND value::text ~ '^\d+$'
                THEN value::numeric BETWEEN low AND high ELSE false END
$$;

-- Refuses a switch that is not a boolean, and drops those that are off, so that equal masks have equal options.
CREATE FUNCTION agentmask._checked_switches(options jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    switch text;
BEGIN
    FOREACH switch IN ARRAY ARRAY['fold', 'keep_empty', 'keep_null', 'searchable'] LOOP
        CONTINUE WHEN NOT options ? switch;
        PERFORM agentmask._require_option(jsonb_typeof(options -> switch) = 'boolean', switch, 'true or false');
        IF options -> switch = 'false' THEN
            options := options - switch;
        END IF;
    END LOOP;
    RETURN options;
END $$;

-- A session chooses what an abbreviation such as EST means, so only a place's name will do.
CREATE FUNCTION agentmask._check_zone(type oid, zone jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    expected text := 'UTC or the full name of a time zone, such as America/New_York';
BEGIN
    PERFORM agentmask._require_option(agentmask._base_type(type) = 'timestamptz'::regtype, 'zone',
                                      'left out for any type but timestamp with time zone');
    PERFORM agentmask._require_option(
        zone #>> '{}' COLLATE "C" ~ '^(UTC|Etc/GMT[+-][0-9]{1,2}|[A-Za-z]+(/[A-Za-z_-]+)+)$', 'zone', expected);
    BEGIN
        PERFORM timezone(zone #>> '{}', now());
    EXCEPTION WHEN invalid_parameter_value THEN
        PERFORM agentmask._require_option(false, 'zone', expected);
    END;
END $$;

CREATE FUNCTION agentmask._check_bucket(type oid, options jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    family text := agentmask._type_family(type);
    units text[] := '{second,minute,hour}';
BEGIN
    PERFORM agentmask._check_zone(type, options -> 'zone') WHERE options ? 'zone';
    IF family IN ('integer', 'number') THEN
        PERFORM agentmask._require_option(NOT options ? 'unit', 'unit', 'left out for a number');
        PERFORM agentmask._require_option(
            CASE family WHEN 'integer' THEN agentmask._is_whole(options -> 'width', 1, 1e15)
                        ELSE options -> 'width' BETWEEN '1e-9' AND '1e15' END,
            'width', CASE family WHEN 'integer' THEN 'a whole number from 1 to 1e15'
                                 ELSE 'a number from 1e-9 to 1e15' END);
        RETURN;
    END IF;
    IF family <> 'time' THEN
        units := units || '{day,week,month,quarter,year,decade,century}';
    END IF;
    IF family = 'interval' THEN
        units := array_remove(units, 'week');
    END IF;
    PERFORM agentmask._require_option(NOT options ? 'width', 'width', 'left out for a date or time');
    PERFORM agentmask._require_option(options ->> 'unit' = ANY (units), 'unit',
                                      'one of ' || array_to_string(units, ', '));
END $$;

CREATE FUNCTION agentmask._function_fits(fn oid, type oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM pg_proc p, agentmask._base_type(type) base
        WHERE p.oid = fn AND p.provolatile = 'i' AND p.prokind = 'f' AND NOT p.proretset AND p.pronargs = 1
          AND ARRAY[p.proargtypes[0], p.prorettype]
              <@ ARRAY[type, base, CASE WHEN base = 'varchar'::regtype THEN 'text'::regtype::oid END])
$$;

CREATE FUNCTION agentmask._check_mask_function(type oid, fn text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    proc pg_proc;
BEGIN
    PERFORM agentmask._require_option(fn IS NOT NULL, 'function', 'the name of a function');
    SELECT * INTO proc FROM pg_proc WHERE oid = (SELECT agentmask._find_function(fn));
    PERFORM agentmask._require_option(
        agentmask._function_fits(proc.oid, type),
        'function', format('an IMMUTABLE function from %1$s to %1$s, which %2$s is not',
                           type::regtype, proc.oid::regprocedure));
    PERFORM agentmask._require_option(
        has_function_privilege(agentmask._caller(), proc.oid, 'EXECUTE'), 'function', 'one that you may call');
    PERFORM agentmask._require_owner(proc.oid, 'mask function') WHERE agentmask._runs_as_owner(proc.oid);
    RETURN agentmask._signature(proc.oid);
END $$;

-- Refuses a mask that does not fit the column. Returns the options as they are stored.
CREATE FUNCTION agentmask._check_mask(tbl regclass, attnum smallint, mask text, options jsonb)
RETURNS jsonb LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    col pg_attribute;
    kind agentmask._mask_kinds;
    unknown text;
BEGIN
    SELECT * INTO col FROM pg_attribute a WHERE a.attrelid = tbl AND a.attnum = $2;
    SELECT * INTO kind FROM agentmask._mask_kinds k WHERE k.mask = $3;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('mask "%s" does not exist', mask),
            (SELECT format('The masks are %s.', string_agg(k.mask, ', ')) FROM agentmask._mask_kinds k));
    ELSIF agentmask._type_family(col.atttypid) <> ALL (kind.families)
          OR (mask = 'token' AND agentmask._token_family(col.atttypid, col.atttypmod) IS NULL) THEN
        PERFORM agentmask._fail(
            format('mask "%s" does not fit column "%s" of type %s', mask, col.attname, format_type(col.atttypid, col.atttypmod)),
            'The masks auto, redact and null fit every type.');
    ELSIF jsonb_typeof(options) IS DISTINCT FROM 'object' THEN
        PERFORM agentmask._fail('options must be a JSON object', 'For example {"prefix": "EMA"}.');
    END IF;
    SELECT min(key) INTO unknown FROM jsonb_object_keys(options) key WHERE key <> ALL (kind.options);
    IF unknown IS NOT NULL THEN
        PERFORM agentmask._fail(format('mask "%s" has no option "%s"', mask, unknown),
            format('Its options are: %s.', coalesce(nullif(array_to_string(kind.options, ', '), ''), 'none')));
    END IF;

    PERFORM agentmask._require_option(
        jsonb_typeof(options -> 'prefix') = 'string' AND options ->> 'prefix' COLLATE "C" ~ '^[A-Za-z0-9_-]{1,32}$',
        'prefix', '1 to 32 letters, digits, _ or -')
    WHERE options ? 'prefix';
    options := agentmask._checked_switches(options);
    CASE mask
    WHEN 'token' THEN
        PERFORM agentmask._check_token(col.atttypid, col.atttypmod, options);
    WHEN 'partial' THEN
        PERFORM agentmask._require_option(agentmask._is_whole(value, 0, 1000), key, 'a whole number from 0 to 1000')
        FROM jsonb_each(options - 'keep_empty');
    WHEN 'bucket' THEN
        PERFORM agentmask._check_bucket(col.atttypid, options);
    WHEN 'json' THEN
        PERFORM agentmask._check_paths(options, 'keep'), agentmask._check_paths(options, 'token');
    WHEN 'redact' THEN
        options := agentmask._checked_constant(col.atttypid, options);
        -- A constant of NULL could not be told from the NULLs that are kept.
        PERFORM agentmask._require_option(
            agentmask._redacted(agentmask._base_type(col.atttypid), options) IS NOT NULL, 'value',
            format('a valid %s for option "keep_null" to mean anything: without one, every row is NULL', col.atttypid::regtype))
        WHERE options ? 'keep_null';
    WHEN 'function' THEN
        options := jsonb_build_object('function', agentmask._check_mask_function(col.atttypid, options ->> 'function'));
    ELSE
    END CASE;
    PERFORM agentmask._require_support('mask ' || mask, agentmask._base_type(col.atttypid)::regtype::text);
    IF options ? 'searchable' THEN
        PERFORM agentmask._require_support('mask option', 'searchable');
        PERFORM agentmask._require_option(
            agentmask._token_family(col.atttypid, col.atttypmod) IN ('text', 'uuid', 'bytea') AND options ->> 'as' IS DISTINCT FROM 'integer',
            'searchable', 'left out for numbers and addresses, whose real values cannot be told from tokens');
    END IF;
    RETURN options;
END $$;
