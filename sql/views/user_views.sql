-- Allowed views. The masked form of a user's view is its own query, with the masked query of each table
-- in the place of that table.

-- The relations that a view's query reads. Its stored tree escapes spaces in names, so no name looks like this.
CREATE FUNCTION agentmask._relations_read(view oid) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(
        SELECT DISTINCT m[1]::oid FROM pg_rewrite w JOIN pg_class c ON c.oid = w.ev_class AND c.relkind = 'v',
             regexp_matches(w.ev_action::text, ':rtekind 0 :relid ([0-9]+) ', 'g') m
        WHERE w.ev_class = view AND w.ev_type = '1' AND m[1]::oid <> view)
$$;

-- The allowed ones among these relations and the views that depend on them, at any depth.
CREATE FUNCTION agentmask._views_over(relations oid[]) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE up(oid) AS (
        SELECT unnest(relations)
        UNION
        SELECT v.oid FROM up
        JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = up.oid AND d.classid = 'pg_rewrite'::regclass
        JOIN pg_rewrite w ON w.oid = d.objid
        JOIN pg_class v ON v.oid = w.ev_class AND v.relkind = 'v')
    SELECT ARRAY(SELECT oid FROM up WHERE oid IN (SELECT tbl FROM agentmask.table_rule WHERE allowed))
$$;

CREATE FUNCTION agentmask._reads_itself(view oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE down(oid) AS (
        SELECT unnest(agentmask._relations_read(view))
        UNION
        SELECT unnest(agentmask._relations_read(oid)) FROM down)
    SELECT view IN (SELECT oid FROM down)
$$;

-- The table and column whose tokens a view's column passes on, or NULL.
CREATE FUNCTION agentmask._token_origin(policy text, view oid, attnum smallint) RETURNS bigint[]
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT coalesce(agentmask._token_origin($1, o.from_tbl, o.from_attnum), (
                   SELECT ARRAY[o.from_tbl::bigint, o.from_attnum] FROM agentmask._column_rules($1, o.from_tbl) r
                   WHERE r.attnum = o.from_attnum AND r.mask IN ('token', 'email')))
        FROM agentmask._column_origins(view) o WHERE o.attnum = $3 AND NOT agentmask._reads_itself(view));
END $$;

-- PostgreSQL lets a query that groups by a table's primary key select its other columns, but a subquery has no
-- key. This gives the columns to group by as well, each followed by a comma. `keys` is the rest of the line after
-- GROUP BY, and `aliases` leads from each name in FROM to its table.
CREATE FUNCTION agentmask._implied_groups(view oid, keys text, aliases jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(DISTINCT format('%s.%I, ', alias.key, a.attname), '')
    FROM pg_rewrite w
    JOIN pg_depend relied ON relied.classid = w.tableoid AND relied.objid = w.oid AND relied.refclassid = 'pg_constraint'::regclass
    JOIN pg_constraint k ON k.oid = relied.refobjid
    JOIN jsonb_each_text(aliases) alias ON alias.value::oid = k.conrelid
    JOIN pg_depend used ON used.classid = w.tableoid AND used.objid = w.oid
                       AND used.refclassid = 'pg_class'::regclass AND used.refobjid = k.conrelid
    JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = used.refobjsubid
    WHERE w.ev_class = view AND keys !~ '(ROLLUP|CUBE|GROUPING SETS) ?[(]' AND NOT EXISTS (
        SELECT FROM pg_attribute part WHERE part.attrelid = k.conrelid AND part.attnum = ANY (k.conkey)
          -- From PostgreSQL 16, a query of one table is printed without its name before each column.
          AND NOT regexp_split_to_array(keys, '(, |[);])') && ARRAY[format('%s.%I', alias.key, part.attname), quote_ident(part.attname)])
$$;

-- A view's query, in which each relation named in `sources` gives way to a subquery. Under these settings
-- PostgreSQL prints every relation with its schema, keywords in upper case and aliases in lower case or quotes.
-- NULL unless the text had exactly as many relations as the stored tree has.
CREATE FUNCTION agentmask._query_over(view oid, sources jsonb) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET standard_conforming_strings = on SET TimeZone = 'UTC' SET DateStyle = 'ISO, MDY' SET IntervalStyle = postgres
SET lc_monetary = 'C' SET extra_float_digits = 1 SET bytea_output = hex AS $$
DECLARE
    name CONSTANT text := '(?:"(?:[^"]|"")*"|[A-Za-z_][A-Za-z0-9_]*)';
    definition text := rtrim(pg_get_viewdef(view), ';');
    aliases jsonb := '{}';
    pieces text[] := '{}';
    position integer := 1;
    previous text := '';
    unreplaced integer := (SELECT count(*) FROM pg_rewrite, regexp_matches(ev_action::text, ':rtekind 0 :relid ([0-9]+) ', 'g') m
                           WHERE ev_class = view AND ev_type = '1' AND m[1]::oid <> view);
    piece text;
    line text;
    alias text;
    tbl oid;
BEGIN
    FOR piece IN
        SELECT m[1] FROM regexp_matches(definition,
            format('''(?:[^'']|'''')*''|GROUP BY |%1$s(?:[.]%1$s)?|[^''"A-Za-z_]+', name), 'g') m
    LOOP
        position := position + length(piece);
        IF piece = 'GROUP BY ' OR sources ? piece THEN
            line := split_part(substr(definition, position), E'\n', 1);
        END IF;
        IF piece = 'GROUP BY ' THEN
            piece := concat(piece, agentmask._implied_groups(view, line, aliases));
        -- A type or a function may have a table's name.
        ELSIF sources ? piece AND previous NOT LIKE '%::' AND line NOT LIKE '(%' THEN
            tbl := sources -> piece ->> 'oid';
            alias := substring(line FROM '^ ("(?:[^"]|"")*"|[a-z_][a-z0-9_]*)');
            piece := format('(%s)', sources -> piece ->> 'query');
            IF alias IS NULL THEN
                SELECT quote_ident(relname) INTO alias FROM pg_class WHERE oid = tbl;
                piece := piece || ' ' || alias;
            END IF;
            aliases := aliases || jsonb_build_object(alias, tbl);
            unreplaced := unreplaced - 1;
        END IF;
        pieces := pieces || piece;
        previous := piece;
    END LOOP;
    RETURN CASE WHEN unreplaced = 0 THEN array_to_string(pieces, '') END;
END $$;

-- A view's query over masked tables, before the view's own rules. `masks` has the masks of the columns that it
-- passes on. A view below it that has no rule is transparent.
CREATE FUNCTION agentmask._rebound_query(policy text, view regclass) RETURNS agentmask._masked_query
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    result agentmask._masked_query := (NULL, '{}', false, '{}', NULL);
    below agentmask._masked_query;
    base record;
    sources jsonb := '{}';
BEGIN
    IF agentmask._reads_itself(view) THEN
        result.problem := format('view %s reads itself', view);
        RETURN result;
    END IF;
    FOR base IN
        SELECT c.oid::regclass AS tbl, c.relkind, r.allowed
        FROM unnest(agentmask._relations_read(view)) read(oid) JOIN pg_class c USING (oid)
        LEFT JOIN agentmask.table_rule r ON r.policy = $1 AND r.tbl = c.oid ORDER BY c.oid::regclass::text
    LOOP
        IF base.allowed THEN
            below := agentmask._view_query(policy, base.tbl);
            below.problem := format('it reads %s, and ', base.tbl) || below.problem;
        ELSIF base.allowed IS NULL AND base.relkind = 'v' THEN
            below := agentmask._rebound_query(policy, base.tbl);
        ELSE
            below.problem := format('it reads %s, which the policy does not allow by name', base.tbl);
        END IF;
        result.problem := below.problem;
        EXIT WHEN result.problem IS NOT NULL;
        sources := sources || jsonb_build_object(base.tbl, jsonb_build_object('oid', base.tbl::oid, 'masks', below.masks,
            'query', CASE WHEN below.barrier THEN format('SELECT * FROM (%s) fenced OFFSET 0', below.query) ELSE below.query END));
        result.row_views := result.row_views || below.row_views;
        -- OFFSET keeps conditions out, but only a barrier keeps statistics in.
        result.barrier := result.barrier OR below.barrier;
    END LOOP;
    IF result.problem IS NULL THEN
        result.query := agentmask._query_over(view, sources);
        IF result.query IS NULL THEN
            result.problem := format('view %s uses the name of a table for something else too', view);
        END IF;
        SELECT coalesce(jsonb_object_agg(o.attnum, sources -> o.from_tbl::regclass::text -> 'masks' -> o.from_attnum::text), '{}')
        INTO result.masks FROM agentmask._column_origins(view) o JOIN pg_attribute a ON a.attrelid = view AND a.attnum = o.attnum;
        SELECT result.barrier OR coalesce(bool_or(option_value::boolean), false) INTO result.barrier
        FROM pg_class, pg_options_to_table(reloptions) WHERE oid = view AND option_name = 'security_barrier';
    END IF;
    RETURN result;
END $$;

-- The mask whose values a column shows, chosen as in _view_query. `options` is NULL if children differ.
CREATE FUNCTION agentmask._mask_behind(policy text, relation oid, attnum smallint, OUT mask text, OUT options jsonb)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    below record;
BEGIN
    SELECT r.mask, CASE WHEN NOT EXISTS (SELECT FROM agentmask._child_masks($1, agentmask._special_children($1, $2)) m
                                         WHERE m.col = r.col AND (m.mask, m.options) <> (r.mask, r.options)) THEN r.options END
    INTO mask, options FROM agentmask._column_rules($1, $2) r WHERE r.attnum = $3;
    SELECT b.* INTO below
    FROM pg_class c, agentmask._column_origins(c.oid) o, agentmask._mask_behind($1, o.from_tbl, o.from_attnum) b
    WHERE c.oid = $2 AND c.relkind = 'v' AND o.attnum = $3;
    IF below.mask IS NOT NULL THEN
        IF ARRAY[below.mask, mask] <@ '{token,email}' OR NOT EXISTS (
            SELECT FROM agentmask.column_rule r WHERE (r.policy, r.tbl, r.attnum) = ($1, $2, $3) AND r.mask <> 'auto') THEN
            mask := below.mask;
            options := below.options;
        END IF;
    END IF;
END $$;

-- Stands for a view that cannot be read, so that the reader is told why.
CREATE FUNCTION agentmask._closed_query(policy text, view regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('SELECT %s FROM generate_series(1, 1) WHERE %s',
                  string_agg(format('NULL::%s AS %I', format_type(agentmask._base_type(atttypid), -1), attname), ', ' ORDER BY attnum),
                  agentmask._gate(policy, view, true))
    FROM pg_attribute WHERE attrelid = view AND attnum > 0 AND NOT attisdropped
$$;
