-- The query of a table's masked view.

-- Why a view cannot stand for a table; NULLs if it can. It runs as the owner of the views.
CREATE FUNCTION agentmask._table_problem(tbl regclass, OUT problem text, OUT hint text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT why.problem, why.hint INTO problem, hint
    FROM pg_class c JOIN pg_namespace n ON n.nspname = 'agentmask', LATERAL (VALUES
        (c.relkind = 'f' OR c.relhassubclass AND EXISTS (
             SELECT FROM agentmask._descendants(tbl) d JOIN pg_class k ON k.oid = d WHERE k.relkind = 'f'),
         'it has foreign rows, whose errors may quote hidden values',
         'Allow a materialized view of it, in a schema of its own: default privileges may open one in public to other roles.'),
        (c.relkind = 'm' AND EXISTS (
             WITH RECURSIVE used(class, id) AS (
                 SELECT c.tableoid, c.oid
                 UNION
                 SELECT d.refclassid, d.refobjid FROM used
                 LEFT JOIN pg_rewrite w ON used.class = c.tableoid AND w.ev_class = used.id
                 JOIN pg_depend d ON d.classid = coalesce(w.tableoid, used.class) AND d.objid = coalesce(w.oid, used.id))
             SELECT FROM used WHERE class = 'pg_constraint'::regclass),
         'its query relies on a primary key, so a dump would restore it too late for the policy',
         'List every ungrouped column in its GROUP BY.'),
        (NOT has_table_privilege(n.nspowner, tbl, 'SELECT WITH GRANT OPTION')
             OR NOT has_schema_privilege(n.nspowner, c.relnamespace, 'USAGE'),
         format('%s, which owns the masked views, cannot grant SELECT on it', n.nspowner::regrole),
         format('GRANT SELECT ON %s TO %s WITH GRANT OPTION, and USAGE on its schema.', tbl, n.nspowner::regrole))
    ) why(applies, problem, hint)
    WHERE c.oid = tbl AND why.applies LIMIT 1;
END $$;

-- The tables below `tbl` that may follow another rule: those with their own or with a second
-- parent, and all below them.
CREATE FUNCTION agentmask._special_children(policy text, tbl oid) RETURNS regclass[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE down(oid, special) AS (
            SELECT $2, false
            UNION
            SELECT i.inhrelid, down.special
                   OR EXISTS (SELECT FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = i.inhrelid)
                   OR EXISTS (SELECT FROM pg_inherits o WHERE o.inhrelid = i.inhrelid AND o.inhparent <> down.oid)
            FROM down JOIN pg_inherits i ON i.inhparent = down.oid)
        SELECT oid::regclass FROM down WHERE special ORDER BY oid);
END $$;

-- The masks that special children have for the columns of their parent. Two parents that
-- hide a column differently give redact; one that shows it does not count.
CREATE FUNCTION agentmask._child_masks(policy text, children regclass[])
RETURNS TABLE (col name, mask text, options jsonb, tables regclass[])
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT c.col, c.mask, c.options, array_agg(child ORDER BY child)
    FROM unnest(children) child, agentmask._column_rules(policy, child) c
    WHERE c.mask IS NOT NULL GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
$$;

-- The condition that admits a view's reader, and records the read.
CREATE FUNCTION agentmask._gate(policy text, tbl regclass, has_problem boolean) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT format('(SELECT agentmask.%s(%L, %L::regclass, %s)%s)',
                      CASE WHEN has_problem OR relrowsecurity OR relkind IN ('p', 'v') OR EXISTS (SELECT FROM pg_inherits WHERE inhparent = tbl)
                           THEN '_admit' ELSE '_admit_quickly' END,
                      policy, tbl, CASE WHEN relrowsecurity THEN 'false' ELSE format('row_security_active(%L::regclass)', tbl) END,
                      (SELECT format(' AND agentmask._record_read(%L, %L::regclass)', policy, tbl) FROM agentmask.audit_link))
        FROM pg_class WHERE oid = tbl);
END $$;

-- Why a table's view must refuse every read, or NULL.
CREATE FUNCTION agentmask._view_problem(policy text, tbl regclass, children regclass[]) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce((agentmask._table_problem(tbl)).problem, (
        SELECT format('it holds the rows of %s, which is denied', child) FROM unnest(children) child
        WHERE NOT (SELECT bool_and(allowed) FROM agentmask._rulers(policy, child)) LIMIT 1))
$$;

-- The rows to be masked, with tableoid, and each column labelled with its number; see _view_columns.
-- For a view, `masks` has those of the columns that are masked already.
CREATE FUNCTION agentmask._stored_rows(policy text, tbl regclass) RETURNS agentmask._masked_query
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation record;
    filtered record := agentmask._filtered_rows(policy, tbl);
    stored agentmask._masked_query := (NULL, '{}', false, '{}', NULL);
BEGIN
    SELECT relkind, relrowsecurity INTO relation FROM pg_class WHERE oid = tbl;
    IF relation.relkind = 'v' THEN
        stored := agentmask._rebound_query(policy, tbl);
        stored.query := format('SELECT %s FROM (%s) rebound',
            concat_ws(', ', '(SELECT 1::oid) AS tableoid', agentmask._labelled_columns(tbl, NULL)), stored.query);
    ELSIF filtered.problem IS NOT NULL THEN
        stored.problem := filtered.problem;
    ELSIF filtered.source IS NOT NULL THEN
        stored.query := format('SELECT %s FROM %s', concat_ws(', ', 'tableoid', agentmask._labelled_columns(tbl, NULL)), filtered.source);
        stored.barrier := true;
    ELSIF relation.relrowsecurity THEN
        SELECT * INTO stored.query, stored.barrier, stored.row_views FROM agentmask._secured_rows(policy, tbl,
            ARRAY(SELECT attnum FROM agentmask._column_rules(policy, tbl) WHERE mask IS NULL
                  AND NOT agentmask._hidden_below(policy, tbl, col)));
    ELSE
        stored.query := format('SELECT %s FROM %s', concat_ws(', ', 'tableoid', agentmask._labelled_columns(tbl, NULL)), tbl);
    END IF;
    RETURN stored;
END $$;

-- Each mask is tied to the row's tableoid, which no index holds. Otherwise an index on the
-- hidden column could answer the query alone, and give the rows in the order of the real values.
-- It also keeps a constant from being folded: `100 / pay ... WHERE pay > 0` would fail.
--
-- A view that drops no rows needs no security barrier: an agent's conditions reach the
-- table's indexes, but refer to hidden columns only through their masks.
CREATE FUNCTION agentmask._view_query(policy text, tbl regclass) RETURNS agentmask._masked_query
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    children regclass[] := agentmask._special_children(policy, tbl);
    child_masks jsonb := (SELECT jsonb_agg(m) FROM agentmask._child_masks(policy, children) m WHERE children <> '{}');
    result agentmask._masked_query := agentmask._stored_rows(policy, tbl);
    c record;
    child record;
    below text;
    stored text;
    shown text;
    outputs text[] := '{}';
    plain text;
BEGIN
    FOR c IN
        SELECT r.*, a.atttypmod AS modifier, nullif(a.attcollation, 0)::regcollation AS collation
        FROM agentmask._column_rules(policy, tbl) r JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum = r.attnum
        ORDER BY r.attnum
    LOOP
        -- What a view passes on keeps its one token, and takes no mask that nobody chose.
        below := result.masks ->> c.attnum::text;
        IF below IS NOT NULL THEN
            IF ARRAY[below, c.mask] <@ '{token,email}' OR NOT EXISTS (
                SELECT FROM agentmask.column_rule r WHERE (r.policy, r.tbl, r.attnum) = ($1, $2, c.attnum) AND r.mask <> 'auto') THEN
                c.mask := NULL;
            END IF;
        END IF;
        stored := 'stored.column_' || c.attnum;
        plain := agentmask._plain_token_sql(stored, c.type, c.mask, c.options);
        shown := CASE WHEN c.mask IS NULL THEN stored ELSE coalesce(plain, format('CASE WHEN stored.tableoid <> 0::oid THEN %s END',
            agentmask._mask_sql(stored, c.type, c.mask, c.options, c.modifier))) END;
        result.masks := result.masks || jsonb_build_object(c.attnum, coalesce(c.mask, below));
        -- A child's rows obey its mask and then the parent's, unless nothing is left to hide.
        FOR child IN
            SELECT m.*, agentmask._mask_sql(stored, c.type, m.mask, m.options, c.modifier) AS masked
            FROM jsonb_to_recordset(child_masks) m(col name, mask text, options jsonb, tables text[])
            WHERE m.col = c.col AND (m.mask, m.options) IS DISTINCT FROM (c.mask, c.options)
        LOOP
            shown := format('CASE WHEN stored.tableoid = ANY (ARRAY[%s]::oid[]) THEN %s ELSE %s END',
                (SELECT string_agg(format('%L::regclass', t), ', ') FROM unnest(child.tables) t),
                CASE WHEN c.mask IS NULL OR (child.mask IN ('null', 'redact') AND NOT child.options ? 'keep_null') THEN child.masked
                     ELSE agentmask._mask_sql(child.masked, c.type, c.mask, c.options, c.modifier) END, shown);
            result.masks := result.masks || jsonb_build_object(c.attnum, coalesce(c.mask, child.mask));
        END LOOP;
        IF shown <> stored AND NOT (shown IS NOT DISTINCT FROM plain AND c.collation = '"default"'::regcollation) THEN
            shown := concat(shown, ' COLLATE ' || c.collation);
        END IF;
        outputs := outputs || format('%s AS %I', shown, c.col);
    END LOOP;
    IF result.problem IS NOT NULL THEN
        result.query := agentmask._closed_query(policy, tbl);
    ELSE
        result.problem := agentmask._view_problem(policy, tbl, children);
        result.query := format('SELECT %s FROM (%s) stored WHERE %s', array_to_string(outputs, ', '), result.query,
                               agentmask._gate(policy, tbl, result.problem IS NOT NULL));
    END IF;
    RETURN result;
END $$;

-- For each column that a view reads, the number it had when the view was built and has now.
-- PostgreSQL keeps a view on its columns through renames and dumps, and its stored query
-- notes where each output comes from. The inner SELECT's notes come first. A user's view cannot
-- lose a column, so its numbers never change.
CREATE FUNCTION agentmask._view_columns(v agentmask.masked_view) RETURNS TABLE (built smallint, now smallint)
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
    (SELECT DISTINCT ON (m.part[1]) m.part[1]::smallint, m.part[2]::smallint
     FROM pg_rewrite w, regexp_matches(w.ev_action::text, format(
         ':resname column_([0-9]+) :ressortgroupref 0 :resorigtbl %s :resorigcol ([0-9]+) ', v.tbl::oid), 'g')
         WITH ORDINALITY m(part, n)
     WHERE w.ev_class = (SELECT agentmask._view_of(v)) AND w.ev_type = '1' AND v.masks ? m.part[1]
     ORDER BY m.part[1], m.n)
    UNION ALL
    SELECT n::smallint, n::smallint FROM pg_class c, jsonb_object_keys(v.masks) n
    WHERE c.oid = v.tbl AND c.relkind = 'v' AND agentmask._view_of(v) IS NOT NULL
$$;
