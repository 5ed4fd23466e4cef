-- Reading a few rows of a table. Everything here runs with the caller's rights.

-- A query for at most 100 rows from at most 160 pages of a table, or of four of its partitions.
-- It reads stretches from the start to the end, so that old and new rows are both seen.
-- NULL if there are no pages. It names plain tables only, so no view or foreign table is read.
CREATE FUNCTION agentmask._sample_query(tbl oid, select_list text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    parts oid[] := ARRAY[tbl];
BEGIN
    IF (SELECT relkind FROM pg_class WHERE oid = tbl) = 'p' THEN
        parts := ARRAY(SELECT c.oid FROM agentmask._descendants(tbl) d JOIN pg_class c ON c.oid = d
                       WHERE c.relkind <> 'p');
    END IF;
    IF EXISTS (SELECT FROM pg_class WHERE oid = ANY (parts) AND (relkind IN ('f', 'v') OR NOT relispopulated))
       AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY (parts) AND pg_relation_size(oid) > 0) THEN
        RAISE object_not_in_prerequisite_state;
    END IF;
    RETURN (
        WITH part AS (
            SELECT oid, pages FROM pg_class, LATERAL (
                SELECT pg_relation_size(oid) / current_setting('block_size')::bigint OFFSET 0) size(pages)
            WHERE oid = ANY (parts) AND relkind IN ('r', 'm') AND pages > 0 ORDER BY oid DESC LIMIT 4),
        stretch AS (
            SELECT oid, i * (pages - width) / greatest(n - 1, 1) AS first, width, count(*) OVER () AS stretches
            FROM part, LATERAL (SELECT least(pages, 5 / (SELECT count(*) FROM part))) a(n),
                 LATERAL (SELECT least(pages / n, 32)) b(width), generate_series(0, n - 1) i)
        SELECT string_agg(format('(SELECT %s FROM ONLY %s WHERE ctid >= ''(%s,0)'' AND ctid < ''(%s,0)'' LIMIT %s)',
                                 select_list, oid::regclass, first, first + width, 100 / stretches), ' UNION ALL ')
        FROM stretch);
END $$;

-- Reads the first 200 characters of these columns from a few rows. They must be text or numbers,
-- whose casts to text are the server's own. Returns for each column with any
-- {"category": ..., "shape": ..., "lines": ...}, or else why the table was not sampled. The lines hold
-- its different values. They serve to find joins, and must reach no result or message.
--
-- With row_security off, a table whose policies apply to the caller fails instead of running them.
CREATE FUNCTION agentmask._sample(tbl oid, cols name[], kinds text[], OUT findings jsonb, OUT problem text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off SET lock_timeout = '200ms'
SET enable_seqscan = off SET jit = off AS $$
DECLARE
    select_list text;
    aggregates text;
    query text;
    samples text[];
    totals integer[];
BEGIN
    IF cols IS NULL THEN
        RETURN;
    END IF;
    SELECT string_agg(quote_ident(col), ', '),
           format('ARRAY[%s], ARRAY[%s]',
                  string_agg(format('string_agg(DISTINCT %s, chr(10))', value), ', '),
                  string_agg(format('count(*) FILTER (WHERE octet_length(%I::text) > 0)', col), ', '))
    INTO select_list, aggregates
    FROM unnest(cols) col, format('replace(left(%I::text COLLATE "C", 200), chr(10), '' '')', col) value;
    BEGIN
        query := agentmask._sample_query(tbl, select_list);
        IF query IS NOT NULL THEN
            EXECUTE format('SELECT %s FROM (%s) sample', aggregates, query) INTO samples, totals;
        END IF;
        -- Rolling back gives up the table's locks, of which a large schema would need too many.
        RAISE SQLSTATE 'AM000';
    EXCEPTION
        WHEN SQLSTATE 'AM000' THEN NULL;
        WHEN insufficient_privilege THEN problem := 'you cannot read all of the table';
        WHEN lock_not_available THEN problem := 'the table is locked';
        WHEN object_not_in_prerequisite_state THEN problem := 'its rows are not stored here';
        -- The message could quote a value.
        WHEN OTHERS THEN problem := format('reading it failed with SQLSTATE %s', SQLSTATE);
    END;
    FOR i IN 1 .. coalesce(cardinality(samples), 0) LOOP
        CONTINUE WHEN coalesce(samples[i], '') = '';
        findings := coalesce(findings, '{}') || jsonb_build_object(cols[i], jsonb_build_object(
            'category', agentmask._sample_category(samples[i], kinds[i]),
            'shape', agentmask._column_shape(samples[i], totals[i]),
            'lines', CASE kinds[i] WHEN 'text' THEN ltrim(samples[i], chr(10)) END));
    END LOOP;
END $$;

-- Those of these values that a column with a unique index holds. NULL if it cannot be read.
CREATE FUNCTION agentmask._values_held(tbl oid, col name, vals text[]) RETURNS text[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off SET lock_timeout = '200ms'
SET enable_seqscan = off SET jit = off AS $$
DECLARE
    held text[];
BEGIN
    BEGIN
        EXECUTE format('SELECT array_agg(%1$I::text) FROM ONLY %2$s WHERE %1$I::text = ANY ($1)', col, tbl::regclass)
        INTO held USING vals;
        -- Rolling back gives up the table's locks.
        RAISE SQLSTATE 'AM000';
    EXCEPTION WHEN OTHERS THEN
        RETURN held;
    END;
END $$;
