-- The tokens of numerics and addresses as SQL expressions, under the rules of portable_tokens.sql.
-- They follow shuffle.rs, numeric.rs and address.rs in src/mask/.

-- Up to 16 bytes as a big-endian numeric.
CREATE FUNCTION agentmask._unsigned_sql(bytes text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('(SELECT %s FROM (SELECT lpad(encode(%s, ''hex''), 32, ''0'') OFFSET 0) digits(hex))',
                  string_agg(format('(''x'' || substr(hex, %s, 8))::bit(32)::bigint * %s::numeric',
                                    25 - 8 * word, trunc(2::numeric ^ (32 * word))), ' + ' ORDER BY word), bytes)
    FROM generate_series(0, 3) word
$$;

-- Permutes the numbers with `digits` digits in `base`, and goes on until `result` meets the condition `belongs`.
-- Each row is one round.
CREATE FUNCTION agentmask._shuffle_sql(number text, range_name text, base integer, digits text, belongs text, prefix text)
RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format($sql$(
        WITH RECURSIVE shuffle(highs, lows, round, high, low) AS (
            SELECT highs, lows, 0, div(%1$s, lows), mod(%1$s, lows)
            FROM (SELECT trunc(%2$s::numeric ^ (%3$s / 2)), trunc(%2$s::numeric ^ (%3$s - %3$s / 2))) sizes(highs, lows)
            UNION ALL
            SELECT highs, lows, round %% 10 + 1,
                   CASE WHEN round %% 2 = 0 THEN mod(high + noise, highs) ELSE high END,
                   CASE WHEN round %% 2 = 1 THEN mod(low + noise, lows) ELSE low END
            FROM shuffle, LATERAL (SELECT high * lows + low) whole(result),
                 LATERAL (SELECT ('x' || encode(substr(%5$s, 1, 8), 'hex'))::bit(64)::bigint + 18446744073709551616) signed(sum),
                 LATERAL (SELECT mod(sum, 18446744073709551616)) hashed(noise)
            WHERE round < 10 OR NOT (%4$s))
        SELECT result FROM shuffle, LATERAL (SELECT high * lows + low) whole(result) WHERE round = 10 AND (%4$s))$sql$,
        number, base, digits, belongs, agentmask._hmac_sql(prefix, 3, format(
            'convert_to(concat_ws('':'', %s, round %% 10, CASE WHEN round %% 2 = 0 THEN low ELSE high END), ''SQL_ASCII'')', range_name)))
$$;

-- The digits that hold the smallest integer type that holds a number.
CREATE FUNCTION agentmask._type_digits_sql(number text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('CASE WHEN %1$s BETWEEN -32768 AND 32767 THEN 5 WHEN %1$s BETWEEN -2147483648 AND 2147483647 THEN 10 '
                  'WHEN %1$s BETWEEN -9223372036854775808 AND 9223372036854775807 THEN 19 ELSE 99 END', number)
$$;

-- `digits` is the column's _token_precision, or NULL if it holds every bigint.
CREATE FUNCTION agentmask._numeric_token_sql(value text, prefix text, digits integer) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format($sql$(
        SELECT CASE WHEN number IN ('NaN', 'Infinity', '-Infinity') THEN number
                    WHEN scale(number) > 0 OR abs(number) >= 1e38 THEN 1e38 + mod(%3$s, 1e38)
                    WHEN %4$s <= %5$s THEN %6$s::numeric
                    ELSE side * %7$s END
        FROM (SELECT trim_scale(%1$s) OFFSET 0) trimmed(number),
             LATERAL (SELECT CASE WHEN number < 0 THEN -1 ELSE 1 END, greatest(length(abs(number)::text), %2$s)) kind(side, places))$sql$,
        value, shortest,
        agentmask._unsigned_sql(format('substr(%s, 1, 16)', agentmask._hmac_sql(prefix, 0, 'convert_to(number::text, ''SQL_ASCII'')'))),
        agentmask._type_digits_sql('number'), coalesce(digits, 19), agentmask._integer_token_sql('number', prefix),
        agentmask._shuffle_sql('abs(number)', 'CASE WHEN side < 0 THEN ''-'' ELSE ''+'' END || places::text', 10, 'greatest(places, 2)',
            format('greatest(length(result::text), %s) = places AND %s = %s AND (side > 0 OR result > 0)',
                   shortest, agentmask._type_digits_sql('side * result'), agentmask._type_digits_sql('number')), prefix))
    FROM (SELECT CASE WHEN digits < 5 THEN digits ELSE 1 END) s(shortest)
$$;

-- A host stays a host, and a network a network. The sent form of an address has four bytes before its number.
CREATE FUNCTION agentmask._address_token_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format($sql$(
        SELECT set_masklen(CASE bits WHEN 32 THEN inet '0.0.0.0' + token::bigint ELSE (
                   SELECT string_agg(to_hex(mod(div(token, trunc(65536::numeric ^ part)), 65536)::integer), ':' ORDER BY part DESC)
                   FROM generate_series(0, 7) part)::inet END, size)
        FROM (SELECT %1$s::inet OFFSET 0) given(address),
             LATERAL (SELECT CASE family(address) WHEN 4 THEN 32 ELSE 128 END, masklen(address), %2$s OFFSET 0) parts(bits, size, number),
             LATERAL (SELECT trunc(2::numeric ^ (bits - size)) OFFSET 0) network(hosts),
             LATERAL (SELECT CASE WHEN mod(number, hosts) > 0 THEN %3$s ELSE %4$s * hosts END OFFSET 0) shuffled(token))$sql$,
        value, agentmask._unsigned_sql('substr(inet_send(address), 5)'),
        agentmask._shuffle_sql('number', 'concat(''host'', bits, ''/'', size)', 2, 'bits', 'mod(result, hosts) > 0', prefix),
        agentmask._shuffle_sql('div(number, hosts)', 'concat(''net'', bits, ''/'', size)', 2, 'size', 'true', prefix))
$$;

CREATE FUNCTION agentmask._mac_token_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('(SELECT lpad(to_hex(%s::bigint), 12, ''0'')::macaddr FROM (SELECT %s OFFSET 0) given(number))',
                  agentmask._shuffle_sql('number', '''mac''', 2, '48', 'true', prefix),
                  agentmask._unsigned_sql(format('macaddr_send(%s)', value)))
$$;
