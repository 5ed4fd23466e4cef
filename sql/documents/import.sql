-- Replacing a policy with a document, and merging one into it.

-- Stores the entries that _read_table gave, over whatever rules their tables have. It takes all tables at once,
-- because each statement that changes a policy discards the session's plans.
CREATE FUNCTION agentmask._store_tables(policy text, entries jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
#variable_conflict use_column
DECLARE
    tables oid[] := ARRAY(SELECT value ->> 'tbl' FROM jsonb_each(entries))::oid[];
    denied oid[] := ARRAY(SELECT value ->> 'tbl' FROM jsonb_each(entries) WHERE value ? 'denied')::oid[];
    added oid[];
BEGIN
    DELETE FROM agentmask.table_rule WHERE policy = $1 AND tbl = ANY (denied);
    DELETE FROM agentmask.trusted_view WHERE policy = $1 AND tbl = ANY (denied);
    WITH stored AS (
        INSERT INTO agentmask.table_rule AS t SELECT $1, (value ->> 'tbl')::oid, NOT value ? 'denied' FROM jsonb_each(entries)
        ON CONFLICT (policy, tbl) DO UPDATE SET allowed = true WHERE NOT t.allowed RETURNING tbl, allowed)
    SELECT ARRAY(SELECT tbl FROM stored WHERE allowed) INTO added;
    PERFORM agentmask._own_rules($1, tables);

    INSERT INTO agentmask.column_rule
    SELECT $1, tbl, agentmask._attnum(tbl, c.key), c.key, c.value ->> 'mask', coalesce(c.value -> 'options', '{}')
    FROM jsonb_each(entries) t, CAST(t.value ->> 'tbl' AS oid) tbl, jsonb_each(t.value -> 'columns') c
    ON CONFLICT (policy, tbl, attnum)
    DO UPDATE SET col = excluded.col, mask = excluded.mask, options = excluded.options, implied = false;

    -- A table that was allowed before keeps what it had for the columns that the entry leaves out.
    PERFORM agentmask._imply_columns($1, added);
    DELETE FROM agentmask.column_rule WHERE policy = $1 AND implied AND (tbl::oid, col::text) IN (
        SELECT tbl, jsonb_array_elements_text(value -> 'unreviewed')
        FROM jsonb_each(entries), CAST(value ->> 'tbl' AS oid) tbl WHERE tbl = ANY (added));
END $$;

CREATE FUNCTION agentmask._import_function(policy text, obj text, rule text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._put_function(policy, agentmask._signed(obj), rule)
$$;

-- Stores what _read_document gave, over what the policy has.
CREATE FUNCTION agentmask._fill_policy(policy text, document jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE agentmask.policy p SET settings = document -> 'settings' WHERE p.name = $1;
    PERFORM agentmask._store_tables(policy, document -> 'tables');
    PERFORM agentmask._put_pattern($1, key, coalesce(p.columns, '{}') || (value -> 'columns'))
    FROM jsonb_each(document -> 'patterns') LEFT JOIN agentmask.pattern_rule p ON p.policy = $1 AND p.pattern = key;
    PERFORM agentmask._put_trusted_view(policy, agentmask._find_table(obj))
    FROM jsonb_array_elements_text(document -> 'trusted_views') obj;
    PERFORM agentmask._import_function(policy, obj, key)
    FROM jsonb_each(document -> 'functions'), jsonb_array_elements_text(value) obj;
    PERFORM agentmask._store_writes(policy, document -> 'tables');
    -- These come last, because a condition may call a function that the document allows.
    PERFORM agentmask._put_filter(policy, (value ->> 'tbl')::oid, value ->> 'filter')
    FROM jsonb_each(document -> 'tables') WHERE value ? 'filter';
    PERFORM agentmask._put_claims(policy, r.oid, value)
    FROM jsonb_each(document -> 'claims') JOIN pg_roles r ON r.rolname::text = key WHERE value <> 'null';
END $$;

-- A document may be large, so the audit gets its hash.
CREATE FUNCTION agentmask._log_document(fn text, source text, policy text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._log_change(fn, ARRAY['sha256:' || encode(sha256(convert_to(source, getdatabaseencoding())), 'hex')], policy)
$$;

-- `source` is the text that `fn` was given.
CREATE FUNCTION agentmask._replace_policy(policy text, document jsonb, fn text, source text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    checked jsonb := agentmask._read_document(document, '{}', false);
    old_settings jsonb := (SELECT p.settings FROM agentmask.policy p WHERE p.name = $1);
    old_tables oid[];
    lost text;
BEGIN
    -- This waits for migrations that are applying a pattern, so that their tables are seen below.
    DELETE FROM agentmask.pattern_rule r WHERE r.policy = $1;
    old_tables := agentmask._policy_tables(policy);
    PERFORM agentmask._follow_moved(policy);
    PERFORM agentmask._clear_filters(policy, checked -> 'tables');
    DELETE FROM agentmask.role_claim r WHERE r.policy = $1;
    DELETE FROM agentmask.column_rule r WHERE r.policy = $1;
    DELETE FROM agentmask.table_rule r WHERE r.policy = $1;
    DELETE FROM agentmask.trusted_view r WHERE r.policy = $1;
    DELETE FROM agentmask.function_rule r WHERE r.policy = $1;
    PERFORM agentmask._fill_policy(policy, checked);
    PERFORM agentmask._update_patterns(policy);
    PERFORM agentmask._enforce(policy, ARRAY(SELECT DISTINCT unnest(old_tables || agentmask._policy_tables(policy))));
    PERFORM agentmask._warn_of_patterns(policy, ARRAY(SELECT jsonb_object_keys(checked -> 'patterns')));
    PERFORM agentmask._log_document(fn, source, policy);

    SELECT string_agg(key, ', ' ORDER BY key) INTO lost
    FROM jsonb_object_keys(old_settings) key WHERE document #> ARRAY['settings', key] IS NULL;
    IF lost IS NOT NULL THEN
        RAISE NOTICE 'settings that the document does not give are back at their defaults: %', lost;
    END IF;
END $$;

CREATE FUNCTION agentmask.import_policy(document text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy);
    PERFORM agentmask._replace_policy(policy, agentmask._parse_json(agentmask._file_text(document, 'document', 32)),
                                      'import_policy', document);
END $$;

-- A merge makes its caller the author of each pattern that it names, and so of the columns that it leaves out.
CREATE FUNCTION agentmask._warn_of_gained_reach(policy text, patterns jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    gain record;
BEGIN
    FOR gain IN
        SELECT key, count(*) AS tables, min(tbl)::regclass AS example
        FROM jsonb_object_keys(patterns) key, agentmask._reach_gained(policy, key) tbl GROUP BY key
    LOOP
        RAISE WARNING 'pattern % now has your rights, and with all its columns reaches % more table(s), such as %',
            gain.key, gain.tables, gain.example
        USING HINT = 'If that was not meant, have its earlier author merge the document again.';
    END LOOP;
END $$;

CREATE FUNCTION agentmask.merge_policy(document text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    given jsonb;
    checked jsonb;
    tables oid[];
BEGIN
    PERFORM agentmask._begin_change(policy);
    given := agentmask._parse_json(agentmask._file_text(document, 'document', 32));
    IF jsonb_typeof(given) = 'object' THEN
        given := '{"tables": {}}' || given;
    END IF;
    checked := agentmask._read_document(given, (SELECT p.settings FROM agentmask.policy p WHERE p.name = $2), true);
    PERFORM agentmask._warn_of_gained_reach(policy, checked -> 'patterns');
    -- A child keeps what its parent's rule says of the columns that the document leaves out.
    PERFORM agentmask._take_own_rule(policy, tbl) FROM unnest(ARRAY(
        SELECT tbl FROM jsonb_each(checked -> 'tables'), CAST(value ->> 'tbl' AS oid) tbl
        WHERE NOT value ? 'denied' AND CASE WHEN tbl IN (SELECT inhrelid FROM pg_inherits)
                                            THEN (SELECT bool_and(allowed) FROM agentmask._rulers(policy, tbl)) END)) tbl;
    PERFORM agentmask._fill_policy(policy, checked);

    tables := ARRAY(SELECT unnest(agentmask._family((value ->> 'tbl')::oid)) FROM jsonb_each(checked -> 'tables')
                    UNION SELECT agentmask._find_table(obj) FROM jsonb_array_elements_text(checked -> 'trusted_views') obj);
    IF checked -> 'patterns' <> '{}' THEN
        tables := tables || agentmask._update_patterns(policy);
    END IF;
    PERFORM agentmask._enforce(policy, tables);
    PERFORM agentmask._warn_of_patterns(policy, ARRAY(SELECT jsonb_object_keys(checked -> 'patterns')));
    PERFORM agentmask._log_document('merge_policy', document, policy);
END $$;
