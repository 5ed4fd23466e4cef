-- Tokens as SQL expressions, equal byte for byte to those of src/mask/. Arguments named
-- `value` and `message` are SQL.
--
-- A function in a view runs with the reader's rights, so an agent could call it with a guess.
-- These expressions therefore use built-in functions and pgcrypto's only, and get the key from a subquery:
-- that is read with the rights of the view's owner, and a plan shows it only as a parameter.
-- No value may make one of them fail, because the error could quote it.

-- HMAC-SHA256 of prefix || purpose || message.
CREATE FUNCTION agentmask._hmac_sql(prefix text, purpose integer, message text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET bytea_output = hex AS $$
DECLARE
    start bytea := convert_to(prefix, 'UTF8') || set_byte('0', 0, purpose);
    pgcrypto regnamespace := agentmask._pgcrypto_schema();
BEGIN
    IF pgcrypto IS NOT NULL THEN
        RETURN format('%s.hmac((%L::bytea || %s)::bytea, (SELECT key FROM agentmask.token_key), ''sha256''::text)',
                      pgcrypto, start, message);
    END IF;
    RETURN format('sha256((SELECT outer_block FROM agentmask.token_key) || '
                  'sha256((SELECT inner_block || %L::bytea FROM agentmask.token_key) || %s))', start, message);
END $$;

-- A text in UTF-8, or its own bytes if it has no such form.
CREATE FUNCTION agentmask._utf8_sql(value text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own_bytes text := format('convert_to(%s, ''SQL_ASCII'')', value);
    utf8 text := format('convert_to(%s, ''UTF8'')', value);
    undefined text;
BEGIN
    CASE getdatabaseencoding() WHEN 'UTF8' THEN RETURN utf8; WHEN 'SQL_ASCII' THEN RETURN own_bytes; ELSE END CASE;
    FOR byte IN 128..255 LOOP
        BEGIN
            PERFORM convert_to(chr(byte), 'UTF8');
        EXCEPTION WHEN untranslatable_character THEN
            undefined := concat(undefined, E'\\x', to_hex(byte));
        END;
    END LOOP;
    RETURN CASE WHEN undefined IS NULL THEN utf8 ELSE format(
        'CASE WHEN %s COLLATE "C" ~ %L THEN %s ELSE %s END', value, '[' || undefined || ']', own_bytes, utf8) END;
END $$;

CREATE FUNCTION agentmask._text_token_sql(value text, prefix text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN format('(%L::text || encode(substr(%s, 1, 8), ''hex''))',
                  prefix || '_', agentmask._hmac_sql(prefix, 0, agentmask._utf8_sql(value)));
END $$;

-- What follows the last @ is kept only if it could be a host name: letters, digits, dots,
-- hyphens and whatever is not ASCII.
CREATE FUNCTION agentmask._email_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('(%s || coalesce(substring(%s, %L), ''''))',
                  agentmask._text_token_sql(format('regexp_replace(%s, %L, '''')', value, domain), prefix), value, domain)
    FROM (VALUES (E'@[^\\u0001-,/:-@\\u005b-`{-\\u007f]*$')) pattern(domain)
$$;

-- Version 8, variant 1.
CREATE FUNCTION agentmask._uuid_token_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('encode(set_bit(set_bit(set_bit(set_bit(set_bit(set_bit(substr(%s, 1, 16), '
                  '52, 0), 53, 0), 54, 0), 55, 1), 70, 0), 71, 1), ''hex'')::uuid',
                  agentmask._hmac_sql(prefix, 0, format('uuid_send(%s)', value)))
$$;

-- The permutation of src/mask/permutation.rs. Each row is one round of the Feistel network on
-- two halves of `half` bits. After ten it starts again if the number fell into a smaller type.
CREATE FUNCTION agentmask._integer_token_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format($sql$(
        WITH RECURSIVE feistel(half, round, high, low) AS (
            SELECT half, 0, (n >> half) & ((1::bigint << half) - 1), n & ((1::bigint << half) - 1)
            FROM (SELECT %1$s::bigint) given(n), LATERAL (SELECT %3$s) width(half)
            UNION ALL
            SELECT half, round %% 10 + 1, low, (high # ('x' || encode(substr(sha256(
                       (SELECT %2$s) || int2send((half * 512 + round %% 10)::smallint) || substr(int8send(low), 5)
                   ), 1, 4), 'hex'))::bit(32)::bigint) & ((1::bigint << half) - 1)
            FROM feistel, LATERAL (SELECT %4$s) whole(n) WHERE round < 10 OR %3$s <> half)
        SELECT n FROM feistel, LATERAL (SELECT %4$s) whole(n) WHERE round = 10 AND %3$s = half)$sql$,
        value, agentmask._hmac_sql(prefix, 1, '''''::bytea'),
        'CASE WHEN n BETWEEN -32768 AND 32767 THEN 8 WHEN n BETWEEN -2147483648 AND 2147483647 THEN 16 ELSE 32 END',
        '(((high << half) | low) << (64 - 2 * half)) >> (64 - 2 * half)')
$$;

-- Under option "as", text that is exactly as PostgreSQL prints a value of that type gets that value's token.
CREATE FUNCTION agentmask._text_token_as_sql(value text, prefix text, read_as text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE read_as
        WHEN 'integer' THEN format(
            'CASE WHEN CASE WHEN %1$s ~ %2$L THEN %1$s::numeric BETWEEN -9223372036854775808 AND 9223372036854775807 END '
            'THEN %3$s::text ELSE %4$s END',
            value, '^(0|-?[1-9][0-9]{0,18})$', agentmask._integer_token_sql(value, prefix), otherwise)
        WHEN 'uuid' THEN format('CASE WHEN %s ~ %L THEN %s::text ELSE %s END',
            value, '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$', agentmask._uuid_token_sql(value || '::uuid', prefix), otherwise)
        ELSE otherwise END
    FROM agentmask._text_token_sql(value, prefix) otherwise
$$;

-- An array with `masked`, an expression of element.item, in place of each element. Only its text can give
-- an array other dimensions or bounds than a list has.
CREATE FUNCTION agentmask._each_element_sql(value text, type_name text, masked text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format($sql$(
        SELECT CASE WHEN array_ndims(items) > 1 OR array_lower(items, 1) <> 1 THEN format(
                   (SELECT array_fill('%%s'::text, array_agg(array_length(items, d) ORDER BY d),
                                      array_agg(array_lower(items, d) ORDER BY d))::text
                    FROM generate_series(1, array_ndims(items)) d),
                   VARIADIC ARRAY(SELECT CASE WHEN token IS NULL THEN 'NULL'
                                              ELSE '"' || replace(concat(token), chr(92), repeat(chr(92), 2)) || '"' END
                                  FROM unnest(tokens) token))::%2$s
               ELSE tokens END
        FROM (SELECT %1$s OFFSET 0) given(items),
             LATERAL (SELECT ARRAY(SELECT %3$s FROM unnest(items) element(item)) OFFSET 0) listed(tokens))$sql$,
        value, type_name, masked)
$$;
