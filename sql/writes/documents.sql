-- The part "writes" of a table's entry in a document.

CREATE FUNCTION agentmask._writes_entry(policy text, tbl oid) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce((
        SELECT jsonb_build_object('writes', jsonb_build_object('operations', r.operations, 'columns', ARRAY(
            SELECT coalesce(a.attname, c.col)::text COLLATE "C"
            FROM agentmask.write_column c LEFT JOIN pg_attribute a ON a.attrelid = c.tbl AND a.attnum = c.attnum
            WHERE c.policy = $1 AND c.tbl = $2 AND a.attisdropped IS NOT TRUE ORDER BY 1)))
        FROM agentmask.write_rule r WHERE r.policy = $1 AND r.tbl = $2), '{}');
END $$;

-- JSON null takes writes away in a merge.
CREATE FUNCTION agentmask._read_writes(tbl regclass, writes jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF writes = 'null' THEN
        RETURN writes;
    END IF;
    PERFORM agentmask._require_object(writes, '{operations,columns}');
    RETURN agentmask._checked_writes(tbl, ARRAY(SELECT agentmask._listed_names(writes -> 'operations')),
                                     ARRAY(SELECT agentmask._listed_names(writes -> 'columns')));
END $$;

CREATE FUNCTION agentmask._store_writes(policy text, entries jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._put_writes(policy, (value ->> 'tbl')::oid, value -> 'writes') FROM jsonb_each(entries) WHERE value ? 'writes';
END $$;
