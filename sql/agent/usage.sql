-- What describe tells a model about a hidden column. Every word is sent once for each column, so they are few.
-- Each function gives what the column holds, and then which uses of it give a true answer.

CREATE FUNCTION agentmask._token_usage(mask text, options jsonb, type oid, OUT holds text, OUT uses text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    prefix text := coalesce(options ->> 'prefix', 'TOK');
BEGIN
    holds := concat_ws(' ',
        CASE WHEN mask = 'email' THEN format('Token %s_<hex>, then the real @domain.', prefix)
             WHEN (SELECT typcategory = 'A' FROM pg_type WHERE oid = type) THEN format('Each element is a token (%s).', prefix)
             WHEN options ? 'as' THEN format('Token (%s) of the %s, as text.', prefix, options ->> 'as')
             WHEN agentmask._type_family(type) = 'text' THEN format('Token %s_<hex>.', prefix)
             ELSE format('Token (%s) that looks like a real value.', prefix) END,
        CASE WHEN options @> '{"fold": true}' THEN 'Case and outer spaces are ignored.' END,
        CASE WHEN options @> '{"keep_empty": true}' THEN ''''' stays ''''.' END);
    uses := concat('Group, count, test for NULL, join on the same tokens',
        CASE WHEN options ? 'as' THEN format(' (cast the %s side to text)', options ->> 'as') END,
        CASE WHEN options @> '{"searchable": true}'
             THEN ', filter by = or IN with a token or a real value (each uses a search).'
             ELSE ', filter by = or IN with a token, never a real value.' END,
        CASE WHEN mask = 'email' THEN ' The domain is split_part(column, ''@'', 2).' END,
        ' No pattern, range or computation.');
END $$;

CREATE FUNCTION agentmask._bucket_usage(options jsonb, type oid, OUT holds text, OUT uses text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    zone text := CASE WHEN type = 'timestamptz'::regtype THEN coalesce(options ->> 'zone', 'UTC') END;
BEGIN
    IF options ? 'width' THEN
        holds := format('Rounded down to a multiple of %s.', options ->> 'width');
        uses := 'Group, test for NULL, filter by >= or < with such a multiple. No sum or avg.';
    ELSIF type IN ('interval'::regtype, 'timetz'::regtype) THEN
        holds := format('Rounded down to the %s.', options ->> 'unit');
        uses := 'Group, count, test for NULL. No other filter, sort or computation.';
    ELSE
        holds := format('Rounded down to the %s%s.', options ->> 'unit', ' in time zone ' || zone);
        uses := format('Group, date_trunc or extract by %1$s or coarser, test for NULL, filter by >= or < with '
                       'the start of any %1$s%2$s. Nothing finer.',
                       options ->> 'unit', CASE WHEN zone IS NOT NULL THEN ', all in that zone' END);
    END IF;
END $$;

CREATE FUNCTION agentmask._json_usage(options jsonb, OUT holds text, OUT uses text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT concat('Real paths: ' || kept || '. ', 'Paths with tokens: ' || tokens || '. ', 'Every other path is left out.'),
           CASE WHEN kept IS NOT NULL OR tokens IS NOT NULL THEN 'Query only the paths named.' END
    FROM (SELECT string_agg(path, ', ') FROM jsonb_array_elements_text(options -> 'keep') path) k(kept),
         (SELECT string_agg(path, ', ') FROM jsonb_array_elements_text(options -> 'token') path) t(tokens)
$$;

-- `options` is NULL where no one mask makes all the values: a view computes them, or children differ.
CREATE FUNCTION agentmask._usage(mask text, options jsonb, type oid, may_compare boolean) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    holds text;
    uses text;
BEGIN
    CASE
    WHEN options IS NULL THEN
        holds := 'Made from placeholders, at least in part.';
    WHEN mask IN ('token', 'email') THEN
        SELECT * INTO holds, uses FROM agentmask._token_usage(mask, options, agentmask._base_type(type));
    WHEN mask = 'bucket' THEN
        SELECT * INTO holds, uses FROM agentmask._bucket_usage(options, agentmask._base_type(type));
    WHEN mask = 'json' THEN
        SELECT * INTO holds, uses FROM agentmask._json_usage(options);
    WHEN mask = 'null' OR options @> '{"value": null}' THEN
        holds := 'Always NULL, whatever is stored.';
    WHEN mask = 'redact' AND options @> '{"keep_null": true}' THEN
        holds := 'One placeholder for every value; NULL stays NULL.';
        uses := 'Test for NULL, count. No other filter, join, grouping, sort or computation.';
    ELSE
        holds := CASE mask WHEN 'redact' THEN 'One placeholder for every row.'
                           WHEN 'partial' THEN 'Text with characters replaced by *.'
                           WHEN 'scrub' THEN 'Text with personal data replaced.'
                           ELSE 'Changed by the administrator''s function.' END;
        uses := CASE WHEN mask IN ('partial', 'scrub')
                     THEN 'Test for NULL, count. No other filter, join, grouping, sort or computation.' END;
    END CASE;
    RETURN holds || ' ' || CASE WHEN may_compare AND uses IS NOT NULL THEN uses ELSE 'Select only.' END;
END $$;
