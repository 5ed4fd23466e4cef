-- What the caller may read. The public functions are SECURITY DEFINER to reach _readable, which answers for
-- the session's role and no other.

-- The readable columns of one relation, or with NULL of all.
CREATE FUNCTION agentmask._described(tbl regclass)
RETURNS TABLE (relation oid, attnum smallint, mask text, options jsonb)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    WITH listed AS MATERIALIZED (
        SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
          AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'agentmask')
          AND CASE WHEN tbl IS NULL THEN true ELSE c.oid = (SELECT agentmask._table_behind(tbl)) END),
    readable AS MATERIALIZED (
        SELECT l.oid, r.* FROM listed l, agentmask._readable(l.oid) r)
    SELECT r.* FROM readable r
    -- A partition is described by its parent, unless asked for or the only way in.
    WHERE tbl IS NOT NULL OR r.oid NOT IN (
        SELECT i.inhrelid FROM pg_inherits i JOIN pg_class p ON p.oid = i.inhparent
        WHERE p.relkind = 'p' AND p.oid IN (SELECT x.oid FROM readable x));
END $$;

CREATE FUNCTION agentmask.describe(tbl regclass DEFAULT NULL)
RETURNS TABLE (table_name text, column_name text, data_type text, nullable boolean, mask text,
               is_key boolean, refers_to text, comment text, usage text)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    may_compare boolean := agentmask._limits() ->> 'hidden_in_predicates' IS DISTINCT FROM 'refuse';
BEGIN
    RETURN QUERY
    SELECT agentmask._name_to_read(r.relation), a.attname::text COLLATE "default", format_type(a.atttypid, a.atttypmod),
           NOT a.attnotnull OR r.mask IS NOT DISTINCT FROM 'null', r.mask,
           EXISTS (SELECT FROM pg_constraint k
                   WHERE k.conrelid = r.relation AND k.contype = 'p' AND a.attnum = ANY (k.conkey)),
           (SELECT min(format('%s.%I', agentmask._name_to_read(k.confrelid), f.attname)) COLLATE "default"
            FROM pg_constraint k
            JOIN pg_attribute f ON f.attrelid = k.confrelid
                               AND f.attnum = k.confkey[array_position(k.conkey, a.attnum)]
            WHERE k.conrelid = r.relation AND k.contype = 'f'
              AND EXISTS (SELECT FROM agentmask._readable(k.confrelid))),
           col_description(r.relation, a.attnum),
           CASE WHEN r.mask IS NOT NULL THEN agentmask._usage(r.mask, r.options, a.atttypid, may_compare) END
    FROM agentmask._described(tbl) r JOIN pg_attribute a ON a.attrelid = r.relation AND a.attnum = r.attnum
    ORDER BY 1, a.attnum;
END $$;

-- An update gives release 0.1.0's describe this name, because users' views may depend on it and its columns.
CREATE FUNCTION agentmask._describe_0_1(tbl regclass DEFAULT NULL)
RETURNS TABLE (table_name text, column_name text, data_type text, nullable boolean, mask text,
               is_key boolean, refers_to text, comment text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT table_name, column_name, data_type, nullable, mask, is_key, refers_to, comment FROM agentmask.describe(tbl)
$$;

-- The rows of a table and its children when each was last analysed. NULL if none has been, or if the number
-- would count rows that are kept from the reader.
CREATE FUNCTION agentmask._estimated_rows(tbl oid) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT CASE WHEN NOT bool_or(relrowsecurity) AND NOT agentmask._is_filtered_for_session(tbl)
                        THEN sum(reltuples::bigint) FILTER (WHERE reltuples >= 0 AND relkind NOT IN ('p', 'v')) END
            FROM pg_class WHERE oid = ANY (tbl || ARRAY(SELECT agentmask._descendants(tbl))));
END $$;

CREATE FUNCTION agentmask.describe_tables()
RETURNS TABLE (table_name text, kind text, comment text, estimated_rows bigint,
               visible_columns integer, hidden_columns integer)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    SELECT agentmask._name_to_read(c.oid),
           CASE c.relkind WHEN 'r' THEN 'table' WHEN 'p' THEN 'partitioned table' WHEN 'v' THEN 'view'
                          WHEN 'm' THEN 'materialized view' WHEN 'f' THEN 'foreign table' END,
           obj_description(c.oid, 'pg_class'), agentmask._estimated_rows(c.oid), r.total - r.hidden, r.hidden
    FROM (SELECT d.relation, count(*)::integer AS total, count(d.mask)::integer AS hidden
          FROM agentmask._described(NULL) d GROUP BY 1) r
    JOIN pg_class c ON c.oid = r.relation
    ORDER BY 1;
END $$;

CREATE FUNCTION agentmask.limits() RETURNS jsonb
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    limits jsonb := agentmask._limits();
BEGIN
    IF limits IS NULL THEN
        PERFORM agentmask._fail_with_advice('agentmask.limits() is for agents', 'Log in as an agent, or SET ROLE to one.');
    END IF;
    RETURN limits;
END $$;
