-- The key, and an administrator's way between values and tokens.

-- Three version 4 UUIDs hold 366 bits from the server's strong random source.
CREATE FUNCTION agentmask._random_key() RETURNS bytea
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()))
$$;

CREATE FUNCTION agentmask.set_key(key bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(key, 'key');
    IF octet_length(key) NOT BETWEEN 16 AND 1024 THEN
        PERFORM agentmask._fail(format('the key must be 16 to 1024 bytes long, not %s', octet_length(key)),
                                'Use 32 random bytes.');
    END IF;
    UPDATE agentmask.token_key k SET key = $1 WHERE k.key <> $1;
    PERFORM agentmask._note_key_origin(), agentmask._log_change('set_key', '{}');
END $$;

CREATE FUNCTION agentmask.rotate_key() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    UPDATE agentmask.token_key SET key = agentmask._random_key();
    SELECT agentmask._note_key_origin(), agentmask._log_change('rotate_key', '{}');
$$;

-- The mask of a column whose values become tokens.
CREATE FUNCTION agentmask._token_rule(policy text, tbl regclass, col text,
                                      OUT base_type text, OUT mask text, OUT options jsonb)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number smallint;
    origin bigint[];
BEGIN
    PERFORM agentmask._require_policy(policy), agentmask._require_table(tbl);
    number := agentmask._attnum(tbl, col);
    -- A view may pass on the tokens of a table below it.
    IF EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind = 'v') AND to_regproc('agentmask._token_origin') IS NOT NULL THEN
        origin := agentmask._token_origin(policy, tbl, number);
    END IF;
    SELECT format_type(agentmask._base_type(c.type), -1), c.mask, agentmask._token_options(c.type, a.atttypmod, c.options)
    INTO base_type, mask, options
    FROM pg_attribute a JOIN agentmask._column_rules(policy, coalesce(origin[1], tbl::oid::bigint)::oid) c USING (attnum)
    WHERE a.attrelid = coalesce(origin[1], tbl::oid::bigint)::oid AND c.attnum = coalesce(origin[2], number) AND c.mask IN ('token', 'email');
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('column "%s" of %s has no tokens in policy "%s"', col, tbl, policy),
                                'Only the masks token and email make tokens; see agentmask.rules.');
    END IF;
END $$;

-- The type of a value or a token as it is written. For an array column it may be one element.
CREATE FUNCTION agentmask._written_type(base_type text, written text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN written ~ '^[{[]' THEN base_type ELSE format_type(base, -1) END
    FROM agentmask._single_type(base_type::regtype, -1)
$$;

-- The next two run with their caller's rights: row security and column privileges apply.

CREATE FUNCTION agentmask.token_for(tbl regclass, col text, value text, policy text DEFAULT 'default')
RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule record := agentmask._token_rule(policy, tbl, col);
    type text := agentmask._written_type(rule.base_type, value);
    token text;
BEGIN
    PERFORM agentmask._log_read('token_for', policy, tbl, col);
    EXECUTE format('SELECT format(''%%s'', %s) FROM (SELECT $1::%s) t(v) WHERE v IS NOT NULL',
                   agentmask._mask_sql('t.v', type::regtype, rule.mask, rule.options), type)
    INTO token USING value;
    RETURN token;
EXCEPTION WHEN invalid_text_representation OR numeric_value_out_of_range THEN
    PERFORM agentmask._fail(format('the value is not a valid %s', type), 'Write it as the column would print it.');
END $$;

CREATE FUNCTION agentmask.reveal(tbl regclass, col text, token text, policy text DEFAULT 'default')
RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule record := agentmask._token_rule(policy, tbl, col);
    type text := agentmask._written_type(rule.base_type, token);
    stored text := format(CASE type WHEN rule.base_type THEN '%I' ELSE 'unnest(%I)' END, col);
    value text;
BEGIN
    PERFORM agentmask._log_read('reveal', policy, tbl, col);
    EXECUTE format('SELECT format(''%%s'', v) FROM (SELECT %s::%s FROM %s) t(v) '
                   'WHERE v IS NOT NULL AND format(''%%s'', %s) = $1 LIMIT 1',
                   stored, type, tbl, agentmask._mask_sql('t.v', type::regtype, rule.mask, rule.options))
    INTO value USING token;
    RETURN value;
END $$;
