-- Filters and claims in the native edition, where the library reads the conditions.

CREATE FUNCTION agentmask.claim(name text) RETURNS text
LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'agentmask_claim';

CREATE FUNCTION agentmask._parse_condition(tbl oid, condition text, search_path text, policy text) RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_read_condition';

-- Why the filter of `filtered` closes `tbl`, which is that table or a relative. NULL if it fits.
CREATE FUNCTION agentmask._filter_problem(policy text, filtered oid, tbl oid) RETURNS text
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'agentmask_filter_problem';

CREATE FUNCTION agentmask._before_rename() RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_before_rename';

CREATE FUNCTION agentmask._renamed_filters() RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_renamed_filters';

CREATE FUNCTION agentmask._read_condition(policy text, tbl regclass, condition text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    parsed jsonb := agentmask._parse_condition(tbl, condition, agentmask._condition_path(tbl), policy);
BEGIN
    IF parsed ? 'problem' THEN
        PERFORM agentmask._refuse_condition(tbl, parsed ->> 'problem', parsed ->> 'code');
    END IF;
    PERFORM agentmask._require_lendable(tbl, array_agg((used >> 16)::oid), array_agg(((used << 48) >> 48)::smallint),
                                        ARRAY(SELECT jsonb_array_elements_text(parsed -> 'functions'))::oid[])
    FROM jsonb_array_elements_text(parsed -> 'uses') given, CAST(given AS bigint) used WHERE used >> 16 <> 0;
    RETURN parsed ->> 'condition';
END $$;

-- Binds a filter to what its names mean in this database. A dump's numbers mean nothing here.
CREATE FUNCTION agentmask._bind_filter() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    parsed jsonb;
BEGIN
    NEW.author := coalesce((SELECT oid FROM pg_roles WHERE rolname = NEW.author_name), 0);
    IF NEW.uses IS NULL THEN
        RETURN NEW;
    END IF;
    parsed := agentmask._parse_condition(NEW.tbl, NEW.condition, NULL, NULL);
    IF parsed ? 'problem' THEN
        RAISE WARNING 'policy "%" closes %, because its row filter does not fit: %', NEW.policy, NEW.tbl, parsed ->> 'problem'
        USING HINT = 'Call agentmask.filter_rows() again.';
        NEW.uses := NULL;
    ELSE
        NEW.uses := ARRAY(SELECT jsonb_array_elements_text(parsed -> 'uses'))::bigint[];
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER bind BEFORE INSERT ON agentmask.row_filter
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_filter();

-- Both of these give way to a transaction that is changing the filter. That is safe: a condition whose names no
-- longer mean the same relations and columns closes its table.
CREATE FUNCTION agentmask._follow_renamed_filters(renamed jsonb) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp SET lock_timeout = '20ms' AS $$
BEGIN
    UPDATE agentmask.row_filter f SET condition = r.new
    FROM jsonb_to_recordset(renamed) r(policy text, tbl oid, old text, new text)
    WHERE f.policy = r.policy AND f.tbl = r.tbl AND f.condition = r.old;
EXCEPTION WHEN lock_not_available OR serialization_failure OR deadlock_detected THEN
    RAISE LOG 'agentmask left a row filter as it was: %', SQLERRM;
END $$;

-- A filter that names what a command has dropped stays closed, so that it does not pass to whatever takes the name.
CREATE FUNCTION agentmask._close_filters_of_dropped() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET lock_timeout = '20ms' AS $$
DECLARE
    closed record;
BEGIN
    FOR closed IN
        WITH dropped AS MATERIALIZED (SELECT * FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary)
        UPDATE agentmask.row_filter f SET uses = NULL
        WHERE f.uses IS NOT NULL AND EXISTS (SELECT FROM pg_class WHERE oid = f.tbl) AND EXISTS (
            SELECT FROM dropped d WHERE CASE
                WHEN d.classid = 'pg_class'::regclass THEN
                    (d.objid::bigint << 16 | d.objsubid) = ANY (f.uses) OR (d.objid = f.tbl AND d.objsubid = ANY (f.uses))
                WHEN d.object_type IN ('function', 'aggregate', 'operator', 'type', 'collation')
                     AND strpos(f.condition, quote_ident(d.schema_name) || '.') > 0
                THEN agentmask._filter_problem(f.policy, f.tbl, f.tbl) IS NOT NULL END)
        RETURNING f.policy, f.tbl
    LOOP
        RAISE WARNING 'agents of policy "%" cannot read % now, because its row filter names what was dropped', closed.policy, closed.tbl
        USING HINT = 'An agentmask administrator must call agentmask.filter_rows() again.';
    END LOOP;
EXCEPTION WHEN lock_not_available OR serialization_failure OR deadlock_detected THEN
    RAISE LOG 'agentmask left a row filter as it was: %', SQLERRM;
END $$;

CREATE FUNCTION agentmask.set_identity_key(key bytea, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy);
    -- RFC 7518 asks for a key as long as the hash. Whoever holds a token can try keys at leisure.
    IF octet_length(key) NOT BETWEEN 32 AND 1024 THEN
        PERFORM agentmask._fail(format('the key must be 32 to 1024 bytes long, not %s', octet_length(key)),
                                'Use 32 random bytes. NULL removes the key.');
    END IF;
    DELETE FROM agentmask.identity_key k WHERE k.policy = $2;
    INSERT INTO agentmask.identity_key SELECT $2, $1 WHERE $1 IS NOT NULL;
    PERFORM agentmask._log_change('set_identity_key', '{}', policy);
END $$;

-- What ends doctor's finding that row security on `tbl` reads one of these settings.
CREATE FUNCTION agentmask._pin_sql(policy text, tbl regclass, names jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('SELECT agentmask.configure(%L, policy => %L); -- Give it its value with ALTER ROLE ... SET.',
                  jsonb_build_object('pinned_settings', names), policy)
$$;

CREATE FUNCTION agentmask._is_filtered_for_session(tbl oid) RETURNS boolean
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'agentmask_is_filtered';

-- A filter's condition, with today's names.
CREATE FUNCTION agentmask._filter_text(f agentmask.row_filter) RETURNS text
LANGUAGE sql IMMUTABLE RETURN f.condition;
