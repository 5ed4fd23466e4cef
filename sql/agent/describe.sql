-- What the caller may read.

-- SECURITY DEFINER to reach _readable, which answers for the session's role and no other.
CREATE FUNCTION agentmask.describe(tbl regclass DEFAULT NULL)
RETURNS TABLE (table_name text, column_name text, data_type text, nullable boolean, mask text,
               is_key boolean, refers_to text, comment text)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    WITH listed AS MATERIALIZED (
        SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
          AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'agentmask')
          AND CASE WHEN tbl IS NULL THEN true ELSE c.oid = (SELECT agentmask._table_behind(tbl)) END),
    readable AS MATERIALIZED (
        SELECT l.oid, r.* FROM listed l, agentmask._readable(l.oid) r)
    SELECT agentmask._name_to_read(r.oid), a.attname::text COLLATE "default", format_type(a.atttypid, a.atttypmod),
           NOT a.attnotnull OR r.mask IS NOT DISTINCT FROM 'null', r.mask,
           EXISTS (SELECT FROM pg_constraint k
                   WHERE k.conrelid = r.oid AND k.contype = 'p' AND a.attnum = ANY (k.conkey)),
           (SELECT min(format('%s.%I', agentmask._name_to_read(k.confrelid), f.attname)) COLLATE "default"
            FROM pg_constraint k
            JOIN pg_attribute f ON f.attrelid = k.confrelid
                               AND f.attnum = k.confkey[array_position(k.conkey, a.attnum)]
            WHERE k.conrelid = r.oid AND k.contype = 'f'
              AND EXISTS (SELECT FROM agentmask._readable(k.confrelid))),
           col_description(r.oid, a.attnum)
    FROM readable r JOIN pg_attribute a ON a.attrelid = r.oid AND a.attnum = r.attnum
    -- A partition is described by its parent, unless asked for or the only way in.
    WHERE tbl IS NOT NULL OR r.oid NOT IN (
        SELECT i.inhrelid FROM pg_inherits i JOIN pg_class p ON p.oid = i.inhparent
        WHERE p.relkind = 'p' AND p.oid IN (SELECT x.oid FROM readable x))
    ORDER BY 1, a.attnum;
END $$;
