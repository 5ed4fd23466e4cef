-- Columns that the catalogs say hold the same values, or are computed from one another.

-- Pairs of columns that hold the same values: the ends of a foreign key, or a child table's column
-- and its parent's. A partition counts as the table at the top of its tree.
CREATE VIEW agentmask._column_links (tbl, col, to_tbl, to_col) AS
SELECT coalesce(pg_catalog.pg_partition_root(k.conrelid)::oid, k.conrelid), a.attname,
       coalesce(pg_catalog.pg_partition_root(k.confrelid)::oid, k.confrelid), b.attname
FROM pg_catalog.pg_constraint k
CROSS JOIN pg_catalog.generate_subscripts(k.conkey, 1) i
JOIN pg_catalog.pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = k.conkey[i]
JOIN pg_catalog.pg_attribute b ON b.attrelid = k.confrelid AND b.attnum = k.confkey[i]
WHERE k.contype = 'f' AND k.conparentid = 0
UNION
SELECT i.inhrelid, a.attname, i.inhparent, a.attname
FROM pg_catalog.pg_inherits i
JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid AND NOT c.relispartition AND c.relpersistence <> 't'
JOIN pg_catalog.pg_attribute a ON a.attrelid = i.inhparent AND a.attnum > 0 AND NOT a.attisdropped;

-- Every column of these links with the number of its group, by union-find. A source refers to no other.
CREATE FUNCTION agentmask._group_links(pairs agentmask._column_links[])
RETURNS TABLE (tbl oid, col name, grp integer, is_source boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tbls oid[];
    cols name[];
    sources boolean[];
    starts integer[];
    ends integer[];
    up integer[];
    a integer;
    b integer;
BEGIN
    WITH link_end AS MATERIALIZED (
        SELECT l.link, t, c, referred, dense_rank() OVER (ORDER BY t, c)::integer AS n
        FROM (SELECT *, row_number() OVER () AS link FROM unnest(pairs)) l,
             LATERAL (VALUES (l.tbl, l.col, false), (l.to_tbl, l.to_col, true)) e(t, c, referred))
    SELECT * INTO tbls, cols, sources, up, starts, ends
    FROM (SELECT array_agg(t ORDER BY n), array_agg(c ORDER BY n), array_agg(source ORDER BY n), array_agg(n ORDER BY n)
          FROM (SELECT t, c, n, bool_and(referred) AS source FROM link_end GROUP BY t, c, n) node) nodes,
         (SELECT array_agg(n ORDER BY link) FILTER (WHERE NOT referred),
                 array_agg(n ORDER BY link) FILTER (WHERE referred) FROM link_end) links;
    FOR i IN 1 .. coalesce(cardinality(starts), 0) LOOP
        a := starts[i];
        b := ends[i];
        WHILE up[a] <> a OR up[b] <> b LOOP
            up[a] := up[up[a]];
            up[b] := up[up[b]];
            a := up[a];
            b := up[b];
        END LOOP;
        up[greatest(a, b)] := least(a, b);
    END LOOP;
    -- Each points at a lower number, whose group is settled by the time it is reached.
    FOR i IN 1 .. coalesce(cardinality(up), 0) LOOP
        up[i] := up[up[i]];
    END LOOP;
    RETURN QUERY SELECT * FROM unnest(tbls, cols, up, sources);
END $$;

CREATE FUNCTION agentmask._linked_columns() RETURNS TABLE (tbl oid, col name, grp integer, is_source boolean)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT * FROM agentmask._group_links(ARRAY(SELECT l FROM agentmask._column_links l))
$$;

-- The columns that a view or materialized view reads, those of the views below it included.
CREATE FUNCTION agentmask._columns_read(rel oid) RETURNS TABLE (tbl oid, attnum integer)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE used(tbl, attnum) AS (
        SELECT rel, 0
        UNION
        -- A whole-row reference leaves no trace in pg_depend, so it counts as column 0 of each table.
        SELECT d.refobjid, n FROM used
        JOIN pg_class c ON c.oid = used.tbl AND (c.oid = rel OR c.relkind = 'v')
        JOIN pg_rewrite w ON w.ev_class = c.oid AND w.ev_type = '1'
        JOIN pg_depend d ON d.classid = w.tableoid AND d.objid = w.oid AND d.refclassid = c.tableoid,
        unnest(ARRAY[nullif(d.refobjsubid, 0), CASE WHEN w.ev_action::text LIKE '%:varattno 0 %' THEN 0 END]) n)
    SELECT * FROM used WHERE tbl <> rel AND attnum IS NOT NULL
$$;

-- Where each column of a view comes from, if it is a plain copy of another. The parser notes that in the stored
-- query. Subqueries and aggregates have such notes too, so only those of the outermost select list count, which
-- stand two braces deep.
CREATE FUNCTION agentmask._column_origins(rel oid) RETURNS TABLE (attnum smallint, from_tbl oid, from_attnum smallint)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT origin[1]::smallint, origin[2]::oid, origin[3]::smallint
    FROM (SELECT piece, sum(length(replace(piece, '}', '')) - length(replace(piece, '{', '')))
                            OVER (ORDER BY n ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS depth
          FROM pg_rewrite,
               string_to_table(regexp_replace(ev_action::text, '\\.', '_', 'g'), ' :resno ') WITH ORDINALITY p(piece, n)
          WHERE ev_class = rel AND ev_type = '1') pieces,
         regexp_match(piece, '^(\d+) :resname \S+ :ressortgroupref \d+ :resorigtbl (\d+) :resorigcol (-?\d+)') origin
    WHERE depth = 2 AND origin IS NOT NULL
$$;

-- The columns of these views and materialized views that are plain copies of a table's column.
CREATE FUNCTION agentmask._copied_columns(relations oid[]) RETURNS SETOF agentmask._column_links
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE traced(tbl, col, to_tbl, to_attnum, depth) AS (
        SELECT attrelid, attname, attrelid, attnum, 0 FROM pg_attribute
        WHERE attnum > 0
          AND attrelid IN (SELECT oid FROM pg_class WHERE oid = ANY (relations) AND relkind IN ('v', 'm'))
        UNION ALL
        SELECT t.tbl, t.col, o.from_tbl, o.from_attnum, t.depth + 1
        FROM traced t JOIN agentmask._column_origins(t.to_tbl) o ON o.attnum = t.to_attnum
        WHERE t.depth < 32)
    SELECT t.tbl, t.col, coalesce(pg_partition_root(c.oid)::oid, c.oid), a.attname
    FROM traced t
    JOIN pg_class c ON c.oid = t.to_tbl AND c.relkind <> 'v' AND t.depth > 0
    JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = t.to_attnum AND a.attnum > 0
$$;

-- Each generated column, and each column of a view that is no plain copy, with the columns that it may be
-- computed from. For a view those are all that it reads.
CREATE FUNCTION agentmask._computed_columns(relations oid[], copies agentmask._column_links[])
RETURNS SETOF agentmask._column_links LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT a.attrelid, a.attname, b.attrelid, b.attname
    FROM pg_attribute a
    JOIN pg_attrdef e ON e.adrelid = a.attrelid AND e.adnum = a.attnum
    JOIN pg_depend d ON d.classid = e.tableoid AND d.objid = e.oid AND d.refclassid = 'pg_class'::regclass
    JOIN pg_attribute b ON b.attrelid = d.refobjid AND b.attnum = d.refobjsubid
    WHERE a.attrelid = ANY (relations) AND a.attgenerated <> '' AND b.attnum <> a.attnum
    UNION
    SELECT a.attrelid, a.attname, coalesce(pg_partition_root(b.attrelid)::oid, b.attrelid), b.attname
    FROM (SELECT oid FROM pg_class WHERE oid = ANY (relations) AND relkind IN ('v', 'm') OFFSET 0) v
    CROSS JOIN agentmask._columns_read(v.oid) r
    JOIN pg_attribute b ON b.attrelid = r.tbl AND b.attnum > 0 AND r.attnum IN (0, b.attnum)
    JOIN pg_attribute a ON a.attrelid = v.oid AND a.attnum > 0
    WHERE (a.attrelid, a.attname) NOT IN (SELECT tbl, col FROM unnest(copies))
      AND b.attrelid NOT IN (SELECT oid FROM pg_class WHERE relkind = 'v')
$$;
