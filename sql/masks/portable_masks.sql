-- The other masks as SQL expressions, under the same rules as the tokens. None may depend on
-- a setting: with TimeZone, an agent could move the edges of a bucket.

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

CREATE FUNCTION agentmask._zone_bucket_sql(value text, unit text, zone text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('CASE WHEN isfinite(%1$s) THEN date_trunc(%2$L, timezone(%4$s, '
                  'least(greatest(timezone(%4$s, %1$s), %5$s), %6$s)), %3$L) ELSE %1$s END',
                  value, unit, zone, 'interval ''0''', 'date ''2000-01-01'' - 2410000', 'date ''2000-01-01'' + 106650000')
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
    single record := agentmask._single_type(type, modifier);
    type_name text := format_type(base, -1);
    prefix text := coalesce(options ->> 'prefix', 'TOK');
    typed text := format('(%s)::%s', value, type_name);
    plain text := format('(%s::text COLLATE "C")', typed);
    comparable text := CASE
        WHEN options ? 'fold' THEN format('(lower(btrim(%s, %L) COLLATE "default") COLLATE "C")', plain, E' \t\n\013\f\r')
        WHEN (SELECT typname FROM pg_type WHERE oid = base) = 'citext'
        THEN format('(lower(%s::text COLLATE "default") COLLATE "C")', typed)
        ELSE plain END;
    first integer := coalesce(options ->> 'first', '0');
    last integer := coalesce(options ->> 'last', '0');
    masked text;
BEGIN
    CASE mask
    WHEN 'null', 'redact' THEN
        masked := CASE WHEN mask = 'redact' THEN agentmask._redacted(base, options) END;
        IF masked IS NULL THEN
            RETURN 'NULL::' || type_name;
        END IF;
        masked := agentmask._fitted_sql(quote_literal(masked), type, modifier);
        -- IS NOT NULL would look at the fields of a composite value.
        RETURN CASE WHEN options ? 'keep_null' THEN format('CASE WHEN num_nulls(%s) = 0 THEN %s END', value, masked) ELSE masked END;
    WHEN 'token' THEN
        masked := CASE CASE WHEN single.is_array THEN 'array' ELSE agentmask._token_family(type, modifier) END
            WHEN 'text' THEN agentmask._text_token_as_sql(comparable, prefix, options ->> 'as')
            WHEN 'integer' THEN agentmask._integer_token_sql(typed, prefix)
            WHEN 'uuid' THEN agentmask._uuid_token_sql(typed, prefix)
            WHEN 'bytea' THEN format('substr(%s, 1, 16)', agentmask._hmac_sql(prefix, 0, typed))
            WHEN 'numeric' THEN agentmask._numeric_token_sql(typed, prefix,
                (agentmask._token_options(type, modifier, options) ->> 'precision')::integer)
            WHEN 'inet' THEN agentmask._address_token_sql(typed, prefix)
            WHEN 'macaddr' THEN agentmask._mac_token_sql(typed, prefix)
            WHEN 'array' THEN agentmask._each_element_sql(typed, type_name,
                agentmask._mask_sql('element.item', single.base, mask, options, single.modifier)) END;
    WHEN 'email' THEN
        masked := agentmask._email_sql(comparable, prefix);
    WHEN 'partial' THEN
        masked := format('CASE WHEN length(%1$s) < %2$s THEN ''****'' ELSE left(%1$s, %3$s) || ''****'' || right(%1$s, %4$s) END',
                         plain, 2 * (first + last), first, last);
    WHEN 'bucket' THEN
        masked := CASE WHEN options ->> 'zone' <> 'UTC' THEN agentmask._zone_bucket_sql(typed, options ->> 'unit', options ->> 'zone')
                       ELSE agentmask._bucket_sql(typed, base, (options ->> 'width')::numeric, options ->> 'unit') END;
    WHEN 'json' THEN
        masked := agentmask._json_sql(typed, options, prefix);
    END CASE;
    IF options ? 'keep_empty' AND NOT single.is_array THEN
        masked := format('CASE WHEN %s = '''' THEN '''' ELSE %s END', comparable, masked);
    END IF;
    RETURN format('CASE WHEN %s IS NOT NULL THEN %s END', value, agentmask._fitted_sql(masked, type, modifier));
END $$;
