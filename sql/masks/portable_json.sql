-- Mask json as an SQL expression, which gives what src/mask/json.rs gives.

-- Each path's steps, with "keep" or "token" in front. A path counts with its wildcards, and also
-- with each part taken as a key's name, which is how release 0.1.0 read it.
CREATE FUNCTION agentmask._json_paths(options jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    -- Nothing tells what an unsupported path was meant to hide, so all is hidden.
    SELECT CASE WHEN bool_or(steps IS NULL AND action = 'token') THEN '[]'
                ELSE coalesce(jsonb_agg(DISTINCT jsonb_build_array(action) || steps) FILTER (WHERE steps IS NOT NULL), '[]') END
    FROM unnest('{keep,token}'::text[]) action, jsonb_array_elements(options -> action) element(path), LATERAL (VALUES
        (agentmask._json_steps(path)),
        (CASE jsonb_typeof(path) WHEN 'array' THEN path
         ELSE to_jsonb(string_to_array(regexp_replace(path #>> '{}', '^[$][.]', ''), '.')) END)) reading(steps)
$$;

-- The expression walks down the document, with what is left of the paths at each place, and then
-- joins the pieces of the result as text. It calls no function of ours, which agents could call too.
CREATE FUNCTION agentmask._json_sql(value text, options jsonb, prefix text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $function$
DECLARE
    -- What becomes of a place: open, token, keep, or NULL to drop it.
    verdict CONSTANT text := $$
        SELECT type, kept, CASE
            WHEN (type = 'array' AND is_token AND NOT in_array) OR (type IN ('array', 'object') AND goes_on AND NOT is_token)
            THEN CASE WHEN cardinality(route) < 100 THEN 'open' END
            WHEN is_token AND type <> 'null' THEN 'token'
            WHEN is_token OR kept THEN 'keep' END AS action
        FROM (SELECT jsonb_typeof(item), paths @? 'strict $[*] ? (@.size() > 1)',
                     paths @? 'strict $[*] ? (@.size() == 1 && @[0] == "token")',
                     paths @? 'strict $[*] ? (@.size() == 1 && @[0] == "keep")') facts(type, goes_on, is_token, kept)$$;
    -- Keys that no path can match are not visited, or EXPLAIN ANALYZE would count them.
    members CONSTANT text := $$
        SELECT row_number() OVER (), to_jsonb(key)::text || ':', item -> key, (
            SELECT jsonb_agg(path - 1) FROM jsonb_array_elements(paths) p(path)
            WHERE path -> 1 IS NULL OR path -> 1 IN ('true', 'false', to_jsonb(key)))
        FROM (SELECT jsonb_object_keys(CASE WHEN type = 'object' AND (kept OR paths @? 'strict $[*] ? (@[1].type() == "boolean")')
                                            THEN item END)
              UNION
              SELECT path ->> 1 FROM jsonb_array_elements(paths) p(path)
              WHERE type = 'object' AND item ? (path ->> 1)) keys(key)$$;
    -- Where a step could mean the element or a key inside it, a token path takes both meanings.
    elements CONSTANT text := $$
        SELECT n, '', element, (
            SELECT jsonb_agg(DISTINCT rest) FROM jsonb_array_elements(paths) p(path), LATERAL (VALUES
                (CASE WHEN path ->> 0 = 'token' OR path -> 1 IS DISTINCT FROM 'true' THEN path END),
                (CASE WHEN path -> 1 = 'true' OR (path ->> 0 = 'token' AND path ->> 1 ~ ('^0*' || (n - 1)::text || '$'))
                      THEN path - 1 END)) r(rest)
            WHERE rest IS NOT NULL)
        FROM jsonb_array_elements(CASE WHEN type = 'array' THEN item END) WITH ORDINALITY e(element, n)$$;
BEGIN
    RETURN format($$(
        WITH RECURSIVE place(route, label, item, paths, in_array) AS (
            SELECT '{}'::bigint[], ''::text, %1$s, %2$L::jsonb, false
            UNION ALL
            SELECT route || child.n, child.its_label, child.its_item, child.its_paths, type = 'array'
            FROM place, LATERAL (%3$s) verdict, LATERAL (%4$s UNION ALL %5$s) child(n, its_label, its_item, its_paths)
            WHERE action = 'open')
        SELECT coalesce(string_agg(CASE WHEN closes OR is_first THEN '' ELSE ',' END || piece, '' ORDER BY position)::jsonb, '{}')
        FROM (SELECT position, piece, closes, lag(action = 'open' AND NOT closes, 1, true) OVER (ORDER BY position) AS is_first
              FROM place, LATERAL (%3$s) verdict, LATERAL (VALUES
                  (route, false, label || CASE action WHEN 'open' THEN CASE type WHEN 'array' THEN '[' ELSE '{' END
                                                      WHEN 'token' THEN to_jsonb(%6$s)::text WHEN 'keep' THEN item::text END),
                  (route || 9223372036854775807, true, CASE WHEN action = 'open' THEN CASE type WHEN 'array' THEN ']' ELSE '}' END END)
              ) p(position, closes, piece) WHERE piece IS NOT NULL) pieces)$$,
        value, agentmask._json_paths(options), verdict, members, elements,
        agentmask._text_token_sql('(place.item #>> ''{}'')', prefix));
END $function$;
