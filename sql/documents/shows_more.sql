-- Whether a change lets agents see or do something that they could not before. In doubt, it does.

-- Whether each bucket of `proposed` is made of whole buckets of `live`.
CREATE FUNCTION agentmask._is_coarser(live jsonb, proposed jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(CASE
        WHEN live ? 'width' THEN (proposed ->> 'width')::numeric % (live ->> 'width')::numeric = 0
        WHEN coalesce(live ->> 'zone', 'UTC') <> coalesce(proposed ->> 'zone', 'UTC') THEN false
        WHEN live ->> 'unit' = 'week' THEN proposed ->> 'unit' = 'week'
        -- Decades start with year 0, and centuries with year 1.
        WHEN live ->> 'unit' = 'decade' THEN proposed ->> 'unit' = 'decade'
        ELSE array_position(units, proposed ->> 'unit') >= array_position(units, live ->> 'unit') END, false)
    FROM (SELECT '{second,minute,hour,day,week,month,quarter,year,decade,century}'::text[]) u(units)
$$;

-- Each is a column's entry. A NULL `live` shows nothing.
CREATE FUNCTION agentmask._mask_shows_more(live jsonb, proposed jsonb) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    was text := live ->> 'mask';
    becomes text := proposed ->> 'mask';
    had jsonb := coalesce(live -> 'options', '{}');
    gets jsonb := coalesce(proposed -> 'options', '{}');
    gains_switch boolean := EXISTS (SELECT FROM jsonb_each(gets) WHERE value = 'true' AND had -> key IS DISTINCT FROM 'true');
BEGIN
    RETURN CASE
        WHEN live = proposed OR live ? 'visible' OR becomes = 'null' THEN false
        -- The other masks leave NULL as it is.
        WHEN becomes = 'redact' THEN gains_switch AND coalesce(was, 'null') IN ('null', 'redact', 'auto', 'function')
        WHEN becomes IS NULL OR was IS NULL OR gains_switch THEN true
        -- Tokens under another prefix may match those of other columns.
        WHEN was = becomes AND was IN ('token', 'email') OR (was, becomes) = ('email', 'token')
            THEN (coalesce(had ->> 'prefix', 'TOK'), had -> 'as', had -> 'fold')
                 IS DISTINCT FROM (coalesce(gets ->> 'prefix', 'TOK'), gets -> 'as', gets -> 'fold')
        WHEN was <> becomes THEN true
        -- Shorter ends show part of short values, which were all stars.
        WHEN was = 'partial' THEN (coalesce(gets -> 'first', '0'), coalesce(gets -> 'last', '0'))
                                  NOT IN ((coalesce(had -> 'first', '0'), coalesce(had -> 'last', '0')), ('0', '0'))
        WHEN was = 'bucket' THEN NOT agentmask._is_coarser(had, gets)
        -- A path in "token" may also cover part of one in "keep".
        WHEN was = 'json' THEN
            had -> 'prefix' IS DISTINCT FROM gets -> 'prefix'
            OR EXISTS (SELECT jsonb_array_elements(gets -> 'keep') EXCEPT SELECT jsonb_array_elements(had -> 'keep'))
            OR EXISTS (SELECT jsonb_array_elements(gets -> 'token') EXCEPT SELECT jsonb_array_elements(had -> 'token')
                       EXCEPT SELECT jsonb_array_elements(had -> 'keep'))
            OR (coalesce(gets -> 'keep', '[]') <> '[]' AND EXISTS (
                    SELECT jsonb_array_elements(had -> 'token') EXCEPT SELECT jsonb_array_elements(gets -> 'token')))
        ELSE true END;
END $$;

-- The settings with a few values, each from the strictest to the loosest.
CREATE VIEW agentmask._setting_scales (name, usual, scale) AS VALUES
    ('refuse_risk_at',       'none', '{low,medium,high,critical,none}'::text[]),
    ('hidden_in_predicates', 'mask', '{refuse,mask}'),
    ('misleading',           'warn', '{refuse,warn,allow}'),
    ('functions',            'safe', '{allowlist,safe}'),
    ('catalog',              'true', '{false,true}'),
    ('listings',             'all',  '{policy,all}'),
    ('identity_scope',       'session', '{transaction,session}'),
    ('temp_tables',          'false', '{false,true}'),
    ('on_max_rows',          'error', '{error,truncate}');

-- NULL stands for the default.
CREATE FUNCTION agentmask._setting_shows_more(setting text, live jsonb, proposed jsonb) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN s.name IS NOT NULL THEN array_position(s.scale, coalesce(proposed #>> '{}', s.usual))
                                     > array_position(s.scale, coalesce(live #>> '{}', s.usual))
        WHEN starts_with(setting, 'max_') THEN coalesce(proposed, usual_limit) > coalesce(live, usual_limit)
        WHEN setting = 'rules' THEN EXISTS (SELECT FROM jsonb_each_text(live) r
                                            WHERE r.value = 'refuse' AND proposed ->> r.key IS DISTINCT FROM 'refuse')
        WHEN setting IN ('custom_rules', 'pinned_settings') THEN NOT coalesce(proposed, '[]') @> coalesce(live, '[]')
        -- These bear on resources, or on what is said and recorded.
        ELSE setting !~ '_(ms|kb)$|^audit_|^notices$' END
    FROM (SELECT CASE WHEN setting IN ('max_searches_per_hour', 'max_changed_rows') THEN '100' ELSE '1e100' END::jsonb) l(usual_limit)
    LEFT JOIN agentmask._setting_scales s ON s.name = setting
$$;

-- For a part of a table's entry other than its columns, while the table stays allowed. NULL stands for none.
CREATE FUNCTION agentmask._part_shows_more(part text, live jsonb, proposed jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN CASE part WHEN 'filter' THEN live IS NOT NULL
                 WHEN 'writes' THEN NOT coalesce(live, '{}') @> coalesce(nullif(proposed, 'null'), '{}') ELSE true END;
