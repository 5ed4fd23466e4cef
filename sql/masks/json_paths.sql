-- The paths of mask json. src/mask/json_path.rs reads them in the same way.

-- Refuses what is not a list of paths at all. No release has stored such an option.
CREATE FUNCTION agentmask._check_paths(options jsonb, option text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_option(
        CASE jsonb_typeof(coalesce(options -> option, '[]')) WHEN 'array' THEN NOT EXISTS (
            SELECT FROM jsonb_array_elements(options -> option) path
            WHERE NOT CASE jsonb_typeof(path)
                WHEN 'string' THEN path #>> '{}' ~ '^[^.]+(\.[^.]+){0,31}$'
                WHEN 'array' THEN jsonb_array_length(path) BETWEEN 1 AND 32
                              AND NOT path @? 'strict $[*] ? (@.type() != "string")'
                ELSE false END) END,
        option, 'a list of paths, each "a.b" or ["a", "b"], at most 32 keys deep')
$$;

-- Whether a name has nothing that JSONPath, JSON Pointer, jq or SQL would give a meaning.
CREATE FUNCTION agentmask._is_plain_key(name text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN name COLLATE "C" !~ E'^(|@|#|-[0-9]*)$|[][{}()*/\\\\",|>]|^[ '']|[ $]$';

-- A path as a list of steps, or NULL if it has syntax that the mask does not support. A step is a
-- key's name, true for any key or element, or false for any key.
CREATE FUNCTION agentmask._json_steps(path jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    steps jsonb := '[]';
    after_brackets boolean := false;
    part record;
    name text;
BEGIN
    IF jsonb_typeof(path) = 'array' THEN
        RETURN (SELECT jsonb_agg(CASE WHEN key = '"*"' THEN 'true' ELSE key END ORDER BY n)
                FROM jsonb_array_elements(path) WITH ORDINALITY k(key, n));
    END IF;
    FOR part IN SELECT * FROM string_to_table(path #>> '{}', '.') WITH ORDINALITY p(written, n) LOOP
        -- A path passes through arrays anyway, so [*] needs no step of its own.
        name := regexp_replace(part.written, '([[][*][]])+$', '');
        IF name = '*' THEN
            steps := steps || to_jsonb(NOT after_brackets);
        ELSIF agentmask._is_plain_key(name) THEN
            steps := steps || to_jsonb(name);
        ELSIF part.n > 1 OR name NOT IN ('', '$') THEN
            RETURN NULL;
        END IF;
        after_brackets := name <> part.written;
    END LOOP;
    RETURN nullif(steps, '[]');
END $$;

-- Says in words which path of a rule is not supported, or gives NULL. mask_column refuses such a
-- rule. Release 0.1.0 stored them, so an import, a restore and a migration let them pass.
CREATE FUNCTION agentmask._unsupported_path(mask text, options jsonb) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('path %s in option "%s" is not supported; write keys with dots between them, * for any key, '
                  '[*] for each element, or ["a", "b"] for keys as they are', path, option)
    FROM unnest('{token,keep}'::text[]) option,
         jsonb_array_elements(CASE WHEN mask = 'json' THEN options -> option END) element(path)
    WHERE agentmask._json_steps(path) IS NULL LIMIT 1
$$;
