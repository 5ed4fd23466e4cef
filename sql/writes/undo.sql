-- Putting a transaction's rows back.
--
-- The rows go back in the reverse of the order in which they changed, so each step leads to a state that the unique
-- indexes once accepted. No trigger fires, since what the triggers did is among the rows. That includes those of
-- foreign keys, which no order of single rows could satisfy, and which would cascade to rows that were added since.
-- So the keys are checked here, once all rows are back.

-- Runs a command as the table's owner, and gives the first value of its result. The current user must be a superuser.
CREATE FUNCTION agentmask._as_owner(tbl oid, command text) RETURNS text
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'agentmask_as_owner';

-- A recorded row's values in these columns.
CREATE FUNCTION agentmask._recorded_values(tbl oid, attnums smallint[], recorded jsonb) RETURNS text[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT array_agg(recorded ->> a.attname ORDER BY k.position)
    FROM unnest(attnums) WITH ORDINALITY k(attnum, position) JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum = k.attnum
$$;

-- A condition that these columns have these values, which an index can serve. A NULL value asks nothing.
CREATE FUNCTION agentmask._key_sql(tbl oid, attnums smallint[], operators oid[], key text[]) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(string_agg(format('%I OPERATOR(%s.%s) %L', a.attname, o.oprnamespace::regnamespace, o.oprname, k.value), ' AND '), 'true')
    FROM unnest(attnums, operators, key) k(attnum, operator, value)
    JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum = k.attnum
    JOIN pg_operator o ON o.oid = k.operator
    WHERE k.value IS NOT NULL
$$;

-- A condition that a row prints as the recorded one did. Not every type has equality, and equal values may differ.
CREATE FUNCTION agentmask._same_row_sql(recorded jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(string_agg(CASE WHEN value IS NULL THEN format('num_nulls(%I) = 1', key)
                                    ELSE format('num_nulls(%1$I) = 0 AND concat(%1$I) COLLATE "C" = %2$L', key, value) END, ' AND '), 'true')
    FROM jsonb_each_text(recorded)
$$;

CREATE FUNCTION agentmask._refuse_undo(change agentmask.change_log, problem text, rule text DEFAULT 'changed_since') RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    key text := (SELECT string_agg(format('%I = %s', attname, left(coalesce(change.after, change.before) ->> attname, 100)), ', ' ORDER BY attnum)
                 FROM agentmask._row_key(change.tbl) k JOIN pg_attribute ON attrelid = change.tbl AND attnum = ANY (k.attnums));
BEGIN
    PERFORM agentmask._fail(
        format('change %s cannot be undone: row (%s) of %s %s', change.change_id, coalesce(key, 'step ' || change.step), change.tbl, problem),
        'Nothing was put back. Undo later changes first, or mend the rows by hand from agentmask.changes.', rule, '42501');
END $$;

CREATE FUNCTION agentmask._require_same_table(change agentmask.change_log) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = change.tbl AND relkind = 'r') THEN
        PERFORM agentmask._refuse_undo(change, 'is in a table that was dropped');
    END IF;
    PERFORM agentmask._as_owner(change.tbl, format('LOCK ONLY %s IN ROW EXCLUSIVE MODE', change.tbl));
    PERFORM agentmask._refuse_undo(change, format('had column %I, which was dropped or renamed', col))
    FROM jsonb_object_keys(coalesce(change.after, change.before)) col
    WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = change.tbl AND attname = col::name AND NOT attisdropped);
    PERFORM agentmask._refuse_undo(change, format('is under constraint %I, which undo cannot check', name), 'unsupported')
    FROM agentmask._unchecked_constraint(change.tbl) name WHERE name IS NOT NULL;
    PERFORM agentmask._refuse_undo(change, format('is under %I, which is enabled for replicas and would fire again', name), 'unsupported')
    FROM agentmask._fires_in_undo(change.tbl) name WHERE name IS NOT NULL;
END $$;

CREATE FUNCTION agentmask._put_row_back(change agentmask.change_log) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    key record;
    place text;
    columns text;
    old_values text;
    command text;
BEGIN
    -- Rows of a table with no key that print alike are alike, so any one of them will do.
    IF change.after IS NOT NULL THEN
        SELECT * INTO key FROM agentmask._row_key(change.tbl);
        place := agentmask._as_owner(change.tbl, format(
            'SELECT ctid FROM ONLY %s WHERE %s AND %s LIMIT 1 FOR UPDATE', change.tbl,
            agentmask._key_sql(change.tbl, key.attnums, key.operators, agentmask._recorded_values(change.tbl, key.attnums, change.after)),
            agentmask._same_row_sql(change.after)));
        IF place IS NULL THEN
            PERFORM agentmask._refuse_undo(change, 'has been changed or deleted since');
        END IF;
    END IF;
    IF change.before IS NULL THEN
        PERFORM agentmask._as_owner(change.tbl, format('DELETE FROM ONLY %s WHERE ctid = %L', change.tbl, place));
        RETURN;
    END IF;

    SELECT string_agg(quote_ident(attname), ', '), string_agg(quote_nullable(change.before ->> attname), ', ')
    INTO columns, old_values FROM pg_attribute
    WHERE attrelid = change.tbl AND attgenerated = '' AND change.before -> attname IS DISTINCT FROM change.after -> attname;
    IF change.after IS NULL THEN
        command := format('INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE VALUES (%s)', change.tbl, columns, old_values);
    ELSIF columns IS NOT NULL THEN
        command := format('UPDATE ONLY %s SET (%s) = ROW(%s) WHERE ctid = %L', change.tbl, columns, old_values, place);
    ELSE
        RETURN;
    END IF;
    IF agentmask._as_owner(change.tbl, format('%s RETURNING %s', command, agentmask._same_row_sql(change.before))) IS DISTINCT FROM 't' THEN
        PERFORM agentmask._refuse_undo(change, 'would not come back as it was, because of a new column type');
    END IF;
END $$;

-- A row of the table that has these values. `locking` is a clause such as FOR KEY SHARE.
CREATE FUNCTION agentmask._has_key(tbl regclass, attnums smallint[], operators oid[], key text[], locking text) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._as_owner(tbl, format('SELECT 1 FROM %s %s WHERE %s LIMIT 1 %s', CASE WHEN relkind <> 'p' THEN 'ONLY' END, tbl,
                                           agentmask._key_sql(tbl, attnums, operators, key), locking)) IS NOT NULL
    FROM pg_class WHERE oid = tbl
$$;

-- Checks each key that the row refers to again, and each that it no longer has. The locks are those of Postgres's own checks.
CREATE FUNCTION agentmask._check_foreign_keys(change agentmask.change_log) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    k record;
BEGIN
    FOR k IN
        SELECT c.*, key, side.problem
        FROM (SELECT change.tbl UNION SELECT relid FROM pg_partition_ancestors(change.tbl)) holder(tbl)
        JOIN pg_constraint c ON c.contype = 'f' AND c.conparentid = 0 AND holder.tbl IN (c.conrelid, c.confrelid),
        LATERAL (VALUES (c.conrelid, c.conkey, change.before, change.after, format('refers to a row of %s that is gone', c.confrelid::regclass)),
                        (c.confrelid, c.confkey, change.after, change.before, format('is now referred to by a row of %s', c.conrelid::regclass))
        ) side(tbl, attnums, recorded, other, problem),
        agentmask._recorded_values(side.tbl, side.attnums, side.recorded) key
        WHERE side.tbl = holder.tbl AND array_position(key, NULL) IS NULL
          AND key <> agentmask._recorded_values(side.tbl, side.attnums, side.other)
    LOOP
        CONTINUE WHEN agentmask._has_key(k.confrelid, k.confkey, k.conppeqop, k.key, 'FOR KEY SHARE');
        IF agentmask._has_key(k.conrelid, k.conkey, k.conffeqop, k.key, 'FOR KEY SHARE') THEN
            PERFORM agentmask._refuse_undo(change, format('%s (constraint %I)', k.problem, k.conname));
        END IF;
    END LOOP;
END $$;

-- A trigger is what enforces a DEFERRABLE unique constraint. The lock keeps out rows that this could not see.
CREATE FUNCTION agentmask._check_deferrable_keys(change agentmask.change_log) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    k record;
BEGIN
    FOR k IN
        SELECT c.conname, i.indnullsnotdistinct, (SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
                                                  WHERE attrelid = change.tbl AND attnum = ANY (c.conkey)) AS columns
        FROM pg_constraint c JOIN pg_index i ON i.indexrelid = c.conindid
        WHERE c.conrelid = change.tbl AND c.contype IN ('p', 'u') AND c.condeferrable
    LOOP
        PERFORM agentmask._as_owner(change.tbl, format('LOCK ONLY %s IN SHARE ROW EXCLUSIVE MODE', change.tbl));
        IF agentmask._as_owner(change.tbl, format(
            'SELECT 1 FROM ONLY %1$s WHERE %2$L OR num_nulls(%3$s) = 0 GROUP BY %3$s HAVING count(*) > 1 LIMIT 1',
            change.tbl, k.indnullsnotdistinct, k.columns)) IS NOT NULL
        THEN
            PERFORM agentmask._refuse_undo(change, format('or another of that table would violate unique constraint %I', k.conname));
        END IF;
    END LOOP;
END $$;

-- The settings are those under which the library printed the values. SECURITY DEFINER to reach the record and to keep
-- triggers from firing; each table is read and changed as its owner.
CREATE FUNCTION agentmask.undo(change_id bigint) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET session_replication_role = replica
SET TimeZone = 'UTC' SET DateStyle = 'ISO, MDY' SET IntervalStyle = postgres SET extra_float_digits = 1 SET bytea_output = hex
SET lc_monetary = 'C' SET quote_all_identifiers = off SET array_nulls = on SET xmloption = content SET row_security = off AS $$
DECLARE
    steps agentmask.change_log[];
    change agentmask.change_log;
    entry agentmask.audit_inbox;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(change_id, 'change_id');
    IF current_setting('transaction_isolation') NOT IN ('read committed', 'read uncommitted') THEN
        PERFORM agentmask._fail('undo must see the latest rows, so it needs isolation level READ COMMITTED',
                                'Call it after BEGIN ISOLATION LEVEL READ COMMITTED.', 'isolation', '55000');
    END IF;
    WITH taken AS (UPDATE agentmask.change_log c SET undone_at = now() WHERE c.change_id = $1 AND c.undone_at IS NULL RETURNING c)
    SELECT array_agg(c ORDER BY (c).step DESC) INTO steps FROM taken;
    IF steps IS NULL THEN
        PERFORM agentmask._fail(format('change %s has been undone already', $1), 'agentmask.changes says when.', 'already_undone', '42501')
        FROM agentmask.change_log c WHERE c.change_id = $1;
        PERFORM agentmask._fail(format('change %s is not in agentmask.changes', $1), 'It was never committed, or it has been pruned.');
    END IF;

    FOREACH change IN ARRAY steps LOOP
        PERFORM agentmask._require_same_table(change);
        PERFORM agentmask._put_row_back(change);
    END LOOP;
    FOREACH change IN ARRAY steps LOOP
        PERFORM agentmask._check_foreign_keys(change);
    END LOOP;
    PERFORM agentmask._check_deferrable_keys(one) FROM (SELECT DISTINCT ON (s.tbl) s AS one FROM unnest(steps) s) tables;

    entry := agentmask._admin_row('undo', ARRAY[change_id::text]);
    entry.tables := ARRAY(SELECT DISTINCT agentmask._audit_name(s.tbl) FROM unnest(steps) s ORDER BY 1);
    entry.changed_rows := cardinality(steps);
    entry.change_id := change_id;
    entry.committed := true;
    INSERT INTO agentmask.audit_inbox SELECT entry.*;
    RETURN entry.changed_rows;
EXCEPTION WHEN integrity_constraint_violation OR data_exception OR generated_always THEN
    IF change.tbl IS NULL THEN
        RAISE;
    END IF;
    PERFORM agentmask._refuse_undo(change, 'no longer fits: ' || SQLERRM);
END $$;
