-- Setting pinned_settings.

-- Why a setting cannot be pinned, or NULL. The name is in lower case.
CREATE FUNCTION agentmask._pin_problem(name text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN name !~ '^[a-z_][a-z0-9_$]*([.][a-z_][a-z0-9_$]*)*$' OR length(name) > 200 THEN 'is not the name of a setting'
        WHEN name ~ '^(agentmask[.].*|role|session_authorization|transaction_(isolation|read_only|deferrable)|seed|client_encoding)$'
            THEN 'belongs to the connection or its transaction'
        WHEN strpos(name, '.') = 0 AND pg_settings_get_flags(name) IS NULL THEN 'does not exist' END
$$;

-- The names, checked and as they are stored.
CREATE FUNCTION agentmask._pinnable(names jsonb) RETURNS jsonb
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._fail(format('setting "pinned_settings" cannot hold "%s", which %s', left(given, 200), problem),
                           'For example ["app.tenant"].')
    FROM jsonb_array_elements_text(names) given, agentmask._pin_problem(lower(given COLLATE "C")) problem
    WHERE problem IS NOT NULL;
    SELECT to_jsonb(ARRAY(SELECT DISTINCT lower(given COLLATE "C") FROM jsonb_array_elements_text(names) given ORDER BY 1));
$$;
