-- Which mask a hidden column gets. No placeholder may pass for a real value.

-- Whether equal values in columns of these types and modifiers get equal tokens.
CREATE FUNCTION agentmask._share_tokens(types oid[], modifiers integer[]) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH member AS MATERIALIZED (
        SELECT s.base AS type, s.modifier
        FROM (SELECT DISTINCT * FROM unnest(types, modifiers)) m(type, modifier),
             agentmask._single_type(m.type, m.modifier) s)
    SELECT bool_and(agentmask._token_family(a.type, a.modifier) IS NOT NULL
                    AND agentmask._same_number_tokens(a.type, a.modifier, b.type, b.modifier))
    FROM member a, member b
$$;

-- Keys get tokens so that they still join. Both ends of one must get the same mask, so keys_take_tokens speaks
-- for every linked column; it is NULL where none is a key. Keys without tokens become NULL, because constants
-- would all match each other. Other numbers, uuids and network addresses get no tokens, which would look real.
CREATE FUNCTION agentmask._suggested_mask(category text, preferred text, kind text, keys_take_tokens boolean)
RETURNS text LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE
        WHEN keys_take_tokens THEN 'token'
        WHEN NOT keys_take_tokens THEN 'null'
        WHEN preferred = 'token' AND kind = 'text' THEN 'token'
        ELSE 'redact' END;
END $$;

-- The mask and options of a hidden column. joins is the kind of the key that it joins, if that is not text.
CREATE FUNCTION agentmask._suggested_rule(category text, kind text, type oid, keys_take_tokens boolean, joins text,
                                          OUT mask text, OUT options jsonb)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    about agentmask._categories := (SELECT c FROM agentmask._categories c WHERE c.category = $1);
    base regtype := agentmask._base_type(type);
    -- An array of text is masked as text is.
    textual boolean := agentmask._token_family(type, -1) = 'text';
    -- The default constants of these types, such as 0 and 1900-01-01, look real. The date is in year 1 in every time
    -- zone, as drivers need.
    impossible text := CASE
        WHEN base = 'smallint'::regtype THEN '-32768'
        WHEN kind = 'integer' THEN '-2147483648'
        WHEN kind = 'number' AND base <> 'money'::regtype THEN 'NaN'
        WHEN kind = 'date' THEN '0001-01-02'
        WHEN kind = 'json' THEN '{"[REDACTED]": true}'
        WHEN kind = 'bytea' THEN '[REDACTED]'
        WHEN base IN ('text[]'::regtype, 'varchar[]'::regtype) THEN '{[REDACTED]}' END;
BEGIN
    mask := agentmask._suggested_mask(category, about.mask, CASE WHEN textual THEN 'text' ELSE kind END,
                                      keys_take_tokens);
    -- Every flag and every time of day is a possible value.
    IF mask = 'redact' AND impossible IS NULL AND kind NOT IN ('text', 'uuid', 'ip_address', 'device') THEN
        mask := 'null';
    END IF;
    options := jsonb_strip_nulls(CASE mask
        WHEN 'token' THEN jsonb_build_object('prefix', about.prefix, 'as', CASE WHEN textual THEN joins END,
                                             'keep_empty', CASE WHEN textual THEN true END)
        -- That a diagnosis or a religion is recorded at all tells something about the person.
        WHEN 'redact' THEN jsonb_build_object('value', impossible,
                                              'keep_null', nullif(category NOT IN ('health', 'demographic'), false))
        ELSE '{}' END);
END $$;
