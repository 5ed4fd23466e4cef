-- Whether writes to a table can be undone, and whether they would tell of hidden values.

-- Pairs of a table's OID and a column's name: the columns of which the view makes tokens by a mask of its own.
CREATE FUNCTION agentmask._tokenised_by_view(policy text, view oid) RETURNS jsonb
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'agentmask_tokenised_by_view';

-- The columns that tell a table's rows apart, each with its equality operator. NULL if it has no such key.
CREATE FUNCTION agentmask._row_key(tbl oid, OUT attnums smallint[], OUT operators oid[])
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT array_agg(k.attnum ORDER BY k.position), array_agg(o.amopopr ORDER BY k.position)
    FROM pg_index i
    CROSS JOIN unnest(i.indkey::smallint[], i.indclass::oid[]) WITH ORDINALITY k(attnum, class, position)
    JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum = k.attnum AND a.attnotnull
    JOIN pg_opclass c ON c.oid = k.class AND c.opcmethod = (SELECT oid FROM pg_am WHERE amname = 'btree')
    JOIN pg_amop o ON (o.amopfamily, o.amoplefttype, o.amoprighttype, o.amopstrategy) = (c.opcfamily, c.opcintype, c.opcintype, 3)
    WHERE i.indrelid = tbl AND i.indisunique AND i.indisvalid AND i.indpred IS NULL
    GROUP BY i.indexrelid, i.indisprimary, i.indnkeyatts HAVING count(*) = i.indnkeyatts
    ORDER BY i.indisprimary DESC, i.indexrelid LIMIT 1
$$;

-- A constraint of the table that only a trigger enforces, and that undo cannot check by itself.
CREATE FUNCTION agentmask._unchecked_constraint(tbl oid) RETURNS name
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT min(conname::text)::name FROM pg_constraint k
    WHERE CASE WHEN contype = 'f' AND tbl IN (conrelid, confrelid) THEN (to_jsonb(k) ->> 'conperiod')::boolean
               ELSE conrelid = tbl AND condeferrable AND conexclop IS NOT NULL END
$$;

CREATE FUNCTION agentmask._require_undoable(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    holders oid[] := tbl::oid || ARRAY(SELECT agentmask._descendants(tbl));
    kind "char" := (SELECT relkind FROM pg_class WHERE oid = tbl);
    has_key boolean := (agentmask._row_key(tbl)).attnums IS NOT NULL;
    problem text;
    hint text := 'Agents can read it, and a person can change it.';
BEGIN
    IF kind = 'p' AND NOT has_key THEN
        SELECT coalesce(bool_and((agentmask._row_key(oid)).attnums IS NOT NULL), false) INTO has_key
        FROM pg_class WHERE oid = ANY (holders) AND relkind = 'r';
    END IF;
    IF kind NOT IN ('r', 'p') THEN
        problem := format('it is a %s', agentmask._relation_kind(tbl));
        hint := 'Allow writes to an ordinary or partitioned table.';
    ELSIF EXISTS (SELECT FROM pg_class WHERE oid = ANY (holders) AND relkind = 'f') THEN
        problem := 'it has rows on another server, whose changes undo could not put back';
    ELSIF NOT has_key THEN
        problem := 'it has no key, by which undo would find its rows';
        hint := 'Give it a primary key.';
    ELSE
        SELECT format('undo could not check constraint %I', name) INTO problem
        FROM unnest(holders) holder, agentmask._unchecked_constraint(holder) name WHERE name IS NOT NULL;
    END IF;
    IF problem IS NOT NULL THEN
        PERFORM agentmask._fail(format('agents cannot be allowed to write to %s: %s', tbl, problem), hint);
    END IF;
END $$;

-- A generated column that an agent could steer, and that has a mask which shows something or reads a hidden column.
CREATE FUNCTION agentmask._generated_problem(policy text, tbl oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH rule AS MATERIALIZED (SELECT * FROM agentmask._column_rules($1, $2))
    SELECT format('column %I is generated from writable column %I, and would tell of hidden values or give the token of a guess',
                  own.col, min(w.col::text))
    FROM pg_attribute g
    JOIN rule own ON own.attnum = g.attnum
    JOIN pg_attrdef e ON e.adrelid = $2 AND e.adnum = g.attnum
    JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = e.oid
                    AND d.refclassid = 'pg_class'::regclass AND d.refobjid = $2
    JOIN rule input ON input.attnum = d.refobjsubid AND input.attnum <> g.attnum
    LEFT JOIN agentmask.write_column w ON w.policy = $1 AND w.tbl = $2 AND w.attnum = input.attnum
    WHERE g.attrelid = $2 AND g.attgenerated <> ''
    GROUP BY own.col, own.mask, own.options
    HAVING count(w.col) > 0 AND CASE
        WHEN own.mask IN ('token', 'email', 'scrub', 'json', 'function') THEN true
        WHEN own.mask IN ('null', 'redact') AND NOT own.options ? 'keep_null' THEN false
        ELSE count(input.mask) > 0 END
    ORDER BY own.col LIMIT 1
$$;

-- A view of the policy that would turn what an agent writes into tokens.
CREATE FUNCTION agentmask._view_problem(policy text, tbl oid) RETURNS text
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE reader(oid) AS (
        SELECT unnest(agentmask._family($2))
        UNION
        SELECT w.ev_class FROM reader
        JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = reader.oid AND d.classid = 'pg_rewrite'::regclass
        JOIN pg_rewrite w ON w.oid = d.objid AND w.ev_type = '1'),
    ruled AS MATERIALIZED (
        SELECT c.oid FROM reader JOIN pg_class c ON c.oid = reader.oid AND c.relkind = 'v'
        WHERE EXISTS (SELECT FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = c.oid AND r.allowed)
           OR EXISTS (SELECT FROM agentmask.trusted_view v WHERE v.policy = $1 AND v.tbl = c.oid))
    SELECT format('view %s makes tokens of writable column %I, and would give the token of a guess', ruled.oid::regclass, w.col)
    FROM ruled, jsonb_array_elements(agentmask._tokenised_by_view($1, ruled.oid)) source
    JOIN agentmask.write_column w ON w.policy = $1 AND w.tbl = $2 AND w.col::text = source ->> 1
    WHERE (source ->> 0)::oid = ANY (agentmask._family($2))
    ORDER BY 1 LIMIT 1
$$;

CREATE FUNCTION agentmask._write_problem(policy text, tbl oid) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce(agentmask._generated_problem(policy, tbl), agentmask._view_problem(policy, tbl));
END $$;
