-- A policy's settings. Only those that differ from the default are stored.

CREATE VIEW agentmask._setting_kinds (name, kind, low, high, choices) AS VALUES
    ('timeout_ms',             'whole',     1::numeric, 86400000::numeric, NULL::text[]),
    ('idle_in_transaction_ms', 'whole',     1,    86400000,   NULL),
    ('work_mem_kb',            'whole',     64,   2147483647, NULL),
    ('temp_file_limit_kb',     'whole',     0,    2147483647, NULL),
    ('max_rows',               'whole',     1,    1e15,       NULL),
    ('on_max_rows',            'choice',    NULL, NULL,       '{error,truncate}'),
    ('max_queries_per_hour',   'whole',     1,    1e15,       NULL),
    ('max_rows_per_hour',      'whole',     1,    1e15,       NULL),
    ('max_bytes',              'whole',     1,    1e15,       NULL),
    ('max_bytes_per_hour',     'whole',     1,    1e15,       NULL),
    ('max_searches_per_hour',  'whole',     1,    1e15,       NULL),
    ('max_changed_rows',       'whole',     1,    1e9,        NULL),
    ('max_joins',              'whole',     0,    1000000,    NULL),
    ('max_cost',               'number',    0,    1e30,       NULL),
    ('refuse_risk_at',         'choice',    NULL, NULL,       '{low,medium,high,critical}'),
    ('rules',                  'rules',     NULL, NULL,
     '{select_star,require_limit,require_where,cross_join,tautology,expensive,multiple_statements}'),
    ('custom_rules',           'functions', NULL, NULL,       NULL),
    ('hidden_in_predicates',   'choice',    NULL, NULL,       '{mask,refuse}'),
    ('misleading',             'choice',    NULL, NULL,       '{allow,warn,refuse}'),
    ('functions',              'choice',    NULL, NULL,       '{safe,allowlist}'),
    ('pinned_settings',        'settings',  NULL, NULL,       NULL),
    ('identity_scope',         'choice',    NULL, NULL,       '{session,transaction}'),
    ('catalog',                'boolean',   NULL, NULL,       NULL),
    ('listings',               'choice',    NULL, NULL,       '{all,policy}'),
    ('notices',                'boolean',   NULL, NULL,       NULL),
    ('temp_tables',            'boolean',   NULL, NULL,       NULL),
    ('audit_parameters',       'boolean',   NULL, NULL,       NULL),
    ('audit_pings',            'boolean',   NULL, NULL,       NULL),
    ('audit_literals',         'boolean',   NULL, NULL,       NULL);

CREATE FUNCTION agentmask._merge_rules(stored jsonb, changes jsonb, names text[]) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule record;
BEGIN
    FOR rule IN SELECT * FROM jsonb_each_text(changes) LOOP
        IF rule.key <> ALL (names) THEN
            PERFORM agentmask._fail(format('rule "%s" does not exist', rule.key),
                                    format('The rules are %s.', array_to_string(names, ', ')));
        ELSIF rule.value NOT IN ('off', 'warn', 'refuse') THEN
            PERFORM agentmask._fail(format('rule "%s" must be one of off, warn, refuse', rule.key),
                                    'JSON null restores the default, off.');
        END IF;
    END LOOP;
    RETURN jsonb_strip_nulls(coalesce(stored, '{}') || changes);
END $$;

CREATE FUNCTION agentmask._custom_rule(fn text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule oid := agentmask._find_function(fn);
BEGIN
    IF NOT EXISTS (SELECT FROM pg_proc
                   WHERE oid = rule AND prokind = 'f' AND NOT proretset AND pronargs = 1
                     AND proargtypes[0] = 'jsonb'::regtype AND prorettype = 'text'::regtype
                     AND has_function_privilege(agentmask._caller(), oid, 'EXECUTE')) THEN
        PERFORM agentmask._fail(format('function %s cannot be a custom rule', rule::regprocedure),
                                'A custom rule takes (facts jsonb), returns text, and is one that you may call.');
    END IF;
    PERFORM agentmask._require_owner(rule, 'custom rule') WHERE agentmask._runs_as_owner(rule);
    RETURN agentmask._signature(rule);
END $$;

-- Checks `changes` and returns `stored` with them merged in.
CREATE FUNCTION agentmask._merge_settings(stored jsonb, changes jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    key text;
    value jsonb;
    setting agentmask._setting_kinds;
    expected text;
BEGIN
    IF jsonb_typeof(changes) IS DISTINCT FROM 'object' THEN
        PERFORM agentmask._fail('settings must be a JSON object', 'For example {"max_rows": 1000}.');
    END IF;
    FOR key, value IN SELECT * FROM jsonb_each(changes) LOOP
        SELECT * INTO setting FROM agentmask._setting_kinds WHERE name = key;
        IF NOT FOUND THEN
            PERFORM agentmask._fail(format('setting "%s" does not exist', key),
                (SELECT format('The settings are %s.', string_agg(name, ', ')) FROM agentmask._setting_kinds));
        END IF;
        IF value = 'null' THEN
            stored := stored - key;
            CONTINUE;
        END IF;
        expected := CASE
            WHEN setting.kind = 'whole' AND NOT agentmask._is_whole(value, setting.low, setting.high)
                THEN format('a whole number from %s to %s', setting.low, setting.high)
            WHEN setting.kind = 'number' AND value NOT BETWEEN to_jsonb(setting.low) AND to_jsonb(setting.high)
                THEN format('a number from %s to %s', setting.low, setting.high::float8)
            WHEN setting.kind = 'choice' AND value #>> '{}' <> ALL (setting.choices)
                THEN 'one of ' || array_to_string(setting.choices, ', ')
            WHEN setting.kind = 'boolean' AND jsonb_typeof(value) <> 'boolean' THEN 'true or false'
            WHEN setting.kind = 'rules' AND jsonb_typeof(value) <> 'object'
                THEN 'an object from rule names to off, warn or refuse'
            WHEN setting.kind IN ('functions', 'settings')
                 AND (jsonb_typeof(value) <> 'array' OR value @? 'strict $[*] ? (@.type() != "string")')
                THEN format('a list of %s names', rtrim(setting.kind, 's'))
        END;
        IF expected IS NOT NULL THEN
            PERFORM agentmask._fail(format('setting "%s" must be %s', key, expected),
                                    'JSON null restores the default.');
        END IF;
        PERFORM agentmask._require_support('setting', key);
        IF setting.kind = 'rules' THEN
            value := agentmask._merge_rules(stored -> key, value, setting.choices);
        ELSIF setting.kind = 'settings' THEN
            value := agentmask._pinnable(value);
        ELSIF setting.kind = 'functions' THEN
            value := to_jsonb(ARRAY(SELECT agentmask._custom_rule(fn) FROM jsonb_array_elements_text(value) fn));
        END IF;
        stored := stored || jsonb_build_object(key, value);
    END LOOP;
    RETURN stored;
END $$;

CREATE FUNCTION agentmask.configure(settings jsonb, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._begin_change($2);
    UPDATE agentmask.policy p SET settings = agentmask._merge_settings(p.settings, $1) WHERE p.name = $2;
    SELECT agentmask._log_change('configure', ARRAY[$1::text], $2);
$$;
