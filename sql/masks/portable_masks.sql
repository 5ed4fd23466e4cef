-- The other masks as SQL expressions, under the same rules as the tokens. None may depend on
-- a setting: with TimeZone, an agent could move the edges of a bucket.

-- As input for the type. NULL where it has no natural constant.
CREATE FUNCTION agentmask._natural_constant(base oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN family = 'text' THEN '[REDACTED]'
        WHEN family IN ('integer', 'number', 'interval') THEN '0'
        WHEN family = 'date' THEN '1900-01-01 00:00:00+00'
        WHEN family = 'time' THEN '00:00:00+00'
        WHEN family = 'uuid' THEN '00000000-0000-0000-0000-000000000000'
        WHEN family = 'bytea' THEN ''
        WHEN family = 'json' OR typtype = 'm' OR (typcategory = 'A' AND starts_with(typname, '_')) THEN '{}'
        WHEN typtype = 'r' THEN 'empty'
        WHEN oid = 'boolean'::regtype THEN 'false'
        WHEN oid IN ('inet'::regtype, 'cidr'::regtype) THEN '0.0.0.0'
        WHEN oid = 'macaddr'::regtype THEN '00:00:00:00:00:00'
        WHEN oid = 'macaddr8'::regtype THEN '00:00:00:00:00:00:00:00'
    END FROM pg_type, agentmask._type_family(base) family WHERE oid = base
$$;

-- Rounds a whole number down, but not past the lowest of `bits` bits.
CREATE FUNCTION agentmask._floor_sql(value text, width numeric, bits integer) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('greatest(%1$s::numeric - mod(mod(%1$s::numeric, %2$s) + %2$s, %2$s), %3$s)',
                  value, width, -trunc(2::numeric ^ (bits - 1)))
$$;

-- Dates are first held to the years in which truncating cannot overflow.
CREATE FUNCTION agentmask._bucket_sql(value text, base regtype, width numeric, unit text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN typname IN ('int2', 'int4', 'int8') THEN agentmask._floor_sql(value, width, typlen * 8)
        WHEN typname = 'money' THEN agentmask._floor_sql(
            format('(''x'' || encode(cash_send(%s), ''hex''))::bit(64)::bigint', value),
            greatest(round(width * 100), 1), 64) || '::bigint * ''0.01''::money'
        ELSE format(CASE
            WHEN typname = 'numeric' THEN
                'CASE WHEN div(%1$s, %2$s) * %2$s > %1$s THEN div(%1$s, %2$s) * %2$s - %2$s ELSE div(%1$s, %2$s) * %2$s END'
            -- The first two cases would underflow and overflow.
            WHEN typname IN ('float4', 'float8') THEN
                'CASE WHEN abs(%1$s) < 1e-290::float8 THEN floor(sign(%1$s::float8) / 2) * %2$s::float8 + 0 '
                'WHEN abs(%1$s) > 1e290::float8 THEN %1$s ELSE floor(%1$s / %2$s::float8) * %2$s::float8 + 0 END'
            WHEN typname IN ('date', 'timestamp') THEN
                'CASE WHEN isfinite(%1$s) THEN date_trunc(%3$L, least(greatest(%1$s, %4$s), %5$s)::timestamp) '
                'ELSE %1$s::timestamp END'
            WHEN typname = 'timestamptz' THEN
                'CASE WHEN isfinite(%1$s) THEN timezone(%6$s, date_trunc(%3$L, '
                'least(greatest(timezone(%6$s, %1$s), %4$s), %5$s))) ELSE %1$s END'
            WHEN typname = 'time' THEN
                'CASE WHEN %1$s = time ''24:00'' THEN %1$s ELSE date_trunc(%3$L, %1$s::interval)::time END'
            WHEN typname = 'timetz' THEN 'timetz ''00:00+00'' + date_trunc(%3$L, timezone(%6$s, %1$s)::time::interval)'
            WHEN typname = 'interval' THEN 'date_trunc(%3$L, %1$s)'
            END, value, width, unit, 'date ''2000-01-01'' - 2410000', 'date ''2000-01-01'' + 106650000', 'interval ''0''')
    END FROM pg_type WHERE oid = base
$$;

-- The masked form of the jsonb at one place, or NULL to drop it, as in src/mask/json.rs. `paths`
-- holds what is left of each path there, with "keep" or "token" in front. The recursion ends
-- with the paths, which are at most 32 keys deep.
CREATE FUNCTION agentmask._json_place_sql(value text, paths jsonb, kept boolean, prefix text, depth integer)
RETURNS text LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    item text := format('place%s.item', depth);
    ends jsonb := jsonb_path_query_array(paths, 'strict $[*] ? (@.size() == 1)[0]');
    keys text[];
    members text;
    masked text;
BEGIN
    kept := kept OR ends ? 'keep';
    IF ends ? 'token' THEN
        masked := format('CASE jsonb_typeof(%1$s) WHEN ''null'' THEN %1$s ELSE to_jsonb(%2$s) END',
                         item, agentmask._text_token_sql(format('(%s #>> ''{}'')', item), prefix));
    ELSE
        SELECT array_agg(key), string_agg(format('(%L, %s)', key, agentmask._json_place_sql(
                   format('(%s -> %L::text)', item, key), below, kept, prefix, depth + 1)), ', ' ORDER BY key)
        INTO keys, members
        FROM (SELECT path ->> 1, jsonb_agg(path - 1) FROM jsonb_array_elements(paths) element(path)
              WHERE jsonb_array_length(path) > 1 GROUP BY 1 ORDER BY 1) next(key, below);
        IF keys IS NULL THEN
            RETURN CASE WHEN kept THEN value ELSE 'NULL::jsonb' END;
        END IF;
        masked := format(
            'CASE jsonb_typeof(%s) WHEN ''object'' THEN %s || (SELECT coalesce(jsonb_object_agg(key, member), ''{}'') '
            'FROM (SELECT * FROM (VALUES %s) m OFFSET 0) m(key, member) WHERE member IS NOT NULL) '
            'WHEN ''array'' THEN NULL ELSE %s END',
            item, CASE WHEN kept THEN format('(%s - %L::text[])', item, keys) ELSE '''{}''::jsonb' END,
            members, CASE WHEN kept THEN item ELSE 'NULL' END);
    END IF;
    -- A lone value goes through as an array of one, so that `masked` is written once.
    RETURN format(
        '(SELECT CASE jsonb_typeof(%1$s) WHEN ''array'' THEN coalesce(jsonb_agg(masked ORDER BY n), ''[]'') '
        'ELSE jsonb_agg(masked) -> 0 END FROM (SELECT n, %2$s FROM jsonb_array_elements(CASE jsonb_typeof(%1$s) '
        'WHEN ''array'' THEN %1$s ELSE ''[]''::jsonb || %1$s END) WITH ORDINALITY place%3$s(item, n) OFFSET 0) '
        'items(n, masked) WHERE masked IS NOT NULL)', value, masked, depth);
END $$;

CREATE FUNCTION agentmask._json_sql(value text, options jsonb, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('coalesce(%s, ''{}'')', agentmask._json_place_sql(value, coalesce(jsonb_agg(
        jsonb_build_array(action) || CASE jsonb_typeof(path) WHEN 'array' THEN path
            ELSE to_jsonb(string_to_array(regexp_replace(path #>> '{}', '^[$][.]', ''), '.')) END), '[]'), false, prefix, 0))
    FROM unnest('{keep,token}'::text[]) action, jsonb_array_elements(options -> action) element(path)
$$;

-- A value that is not NULL, as a column with this type and modifier would hold it, except that
-- nothing is cut or refused. So its type is the column's without a domain or a modifier.
CREATE FUNCTION agentmask._fitted_sql(value text, type oid, modifier integer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    domain pg_type;
BEGIN
    LOOP
        SELECT * INTO domain FROM pg_type WHERE oid = type AND typtype = 'd';
        EXIT WHEN NOT FOUND;
        type := domain.typbasetype;
        modifier := greatest(modifier, domain.typtypmod);
    END LOOP;
    value := format('(%s)::%s', value, format_type(type, -1));
    RETURN CASE
        WHEN modifier < 0 THEN value
        WHEN type = 'bpchar'::regtype THEN format('format(''%%-%ss'', %s)::bpchar', modifier - 4, value)
        -- The scale is the modifier's low 11 bits, signed.
        WHEN type = 'numeric'::regtype THEN format('round(%s, %s)', value, (modifier - 4) << 21 >> 21)
        ELSE value END;
END $$;

-- The masked form of `value`.
CREATE FUNCTION agentmask._mask_sql(value text, type oid, mask text, options jsonb, modifier integer DEFAULT -1) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    base oid := agentmask._base_type(type);
    family text := agentmask._type_family(base);
    type_name text := format_type(base, -1);
    prefix text := coalesce(options ->> 'prefix', 'TOK');
    typed text := format('(%s)::%s', value, type_name);
    plain text := format('(%s::text COLLATE "C")', typed);
    comparable text := CASE WHEN (SELECT typname FROM pg_type WHERE oid = base) = 'citext'
                            THEN format('(lower(%s::text COLLATE "default") COLLATE "C")', typed) ELSE plain END;
    first integer := coalesce(options ->> 'first', '0');
    last integer := coalesce(options ->> 'last', '0');
    masked text;
BEGIN
    CASE mask
    WHEN 'null', 'redact' THEN
        masked := CASE WHEN options ? 'value' THEN options ->> 'value'
                       WHEN mask = 'redact' THEN agentmask._natural_constant(base) END;
        RETURN CASE WHEN masked IS NULL THEN 'NULL::' || type_name
                    ELSE agentmask._fitted_sql(quote_literal(masked), type, modifier) END;
    WHEN 'token' THEN
        masked := CASE family
            WHEN 'text' THEN agentmask._text_token_sql(comparable, prefix)
            WHEN 'integer' THEN agentmask._integer_token_sql(typed, prefix)
            WHEN 'uuid' THEN agentmask._uuid_token_sql(typed, prefix)
            WHEN 'bytea' THEN format('substr(%s, 1, 16)', agentmask._hmac_sql(prefix, 0, typed)) END;
    WHEN 'email' THEN
        masked := agentmask._email_sql(comparable, prefix);
    WHEN 'partial' THEN
        masked := format('CASE WHEN length(%1$s) < %2$s THEN ''****'' ELSE left(%1$s, %3$s) || ''****'' || right(%1$s, %4$s) END',
                         plain, 2 * (first + last), first, last);
    WHEN 'bucket' THEN
        masked := agentmask._bucket_sql(typed, base, (options ->> 'width')::numeric, options ->> 'unit');
    WHEN 'json' THEN
        masked := agentmask._json_sql(typed, options, prefix);
    END CASE;
    RETURN format('CASE WHEN %s IS NOT NULL THEN %s END', value, agentmask._fitted_sql(masked, type, modifier));
END $$;
