-- Indexes that find a row by its token.
--
-- The index holds a second keyed hash of each token. Writers must be able to compute it, but
-- it tells them nothing: only the planner can compute it from a token.

CREATE FUNCTION agentmask._token_indexes() RETURNS SETOF pg_index
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT * FROM pg_index WHERE indexrelid IN (
        SELECT objid FROM pg_depend
        WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_proc'::regclass
          AND refobjid = 'agentmask._token_index_key'::regproc)
$$;

CREATE FUNCTION agentmask._token_indexes_on(tbl regclass, attnum smallint) RETURNS SETOF pg_index
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT i.* FROM agentmask._token_indexes() i
    JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid
    WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = tbl AND d.refobjsubid = attnum
$$;

CREATE FUNCTION agentmask._require_owner(tbl regclass) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._fail(format('role %s does not own %s', agentmask._caller(), tbl),
                           'Only the owner can change a table''s indexes.', 'not_grantable', '42501')
    FROM pg_class WHERE oid = tbl AND NOT pg_has_role(agentmask._caller(), relowner, 'USAGE')
$$;

CREATE FUNCTION agentmask.index_tokens(tbl regclass, col text, policy text DEFAULT 'default')
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule record := agentmask._token_rule(policy, tbl, col);
    arguments text := format('%L::text, %L::jsonb)', rule.mask, rule.options);
BEGIN
    PERFORM agentmask._require_owner(tbl);
    IF EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind IN ('v', 'f')) THEN
        PERFORM agentmask._fail(format('%s cannot have an index', tbl), 'Index the table that holds its rows.');
    END IF;
    IF (agentmask._single_type(rule.base_type::regtype, -1)).is_array THEN
        PERFORM agentmask._fail(format('column "%s" of %s is an array, whose tokens cannot be indexed', col, tbl),
                                'Agents can search it without an index.');
    END IF;
    -- This and a change of key wait for each other. The write also fails a change whose snapshot is
    -- too old to see the new index.
    UPDATE agentmask.token_key SET key = key;
    IF NOT EXISTS (SELECT FROM agentmask._token_indexes_on(tbl, agentmask._attnum(tbl, col))
                   WHERE right(pg_get_expr(indexprs, indrelid), length(arguments)) = arguments) THEN
        GRANT EXECUTE ON FUNCTION agentmask._token_index_key TO PUBLIC;
        EXECUTE format('CREATE INDEX ON %s (agentmask._token_index_key(%I, %s)', tbl, col, arguments);
    END IF;
    PERFORM agentmask._log_change('index_tokens', ARRAY[tbl::text, col], policy, tbl, col);
END $$;

CREATE FUNCTION agentmask.unindex_tokens(tbl regclass, col text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    index regclass;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require_table(tbl), agentmask._require_owner(tbl);
    FOR index IN SELECT indexrelid FROM agentmask._token_indexes_on(tbl, agentmask._attnum(tbl, col)) LOOP
        EXECUTE format('DROP INDEX %s', index);
    END LOOP;
    PERFORM agentmask._log_change('unindex_tokens', ARRAY[tbl::text, col], NULL, tbl, col);
END $$;

-- REINDEX holds writers back until the new key commits, so none writes under the old one.
CREATE FUNCTION agentmask._reindex_tokens() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    parent regclass;
    index regclass;
BEGIN
    -- A partition that is being added gets an index too, which shows only once it commits.
    FOR parent IN
        SELECT indrelid FROM agentmask._token_indexes() JOIN pg_class c ON c.oid = indexrelid
        WHERE c.relkind = 'I' AND c.relpersistence <> 't' ORDER BY c.relispartition, indrelid
    LOOP
        EXECUTE format('LOCK ONLY %s IN SHARE MODE', parent);
    END LOOP;
    -- Another session's temporary table is out of reach, and no agent reads it.
    FOR index IN
        SELECT indexrelid FROM agentmask._token_indexes() JOIN pg_class c ON c.oid = indexrelid
        WHERE c.relkind = 'i' AND NOT pg_is_other_temp_schema(c.relnamespace) ORDER BY indrelid
    LOOP
        EXECUTE format('REINDEX INDEX %s', index);
    END LOOP;
    RETURN NULL;
END $$;

-- Triggers fire in the order of their names: this one after "changed".
CREATE TRIGGER reindex AFTER UPDATE ON agentmask.token_key
    FOR EACH ROW WHEN (OLD.key <> NEW.key) EXECUTE FUNCTION agentmask._reindex_tokens();
