-- Removing old rows from the audit.

-- Rows are chained in the order in which they finished, so this removes the longest run from the start that
-- is wholly older than `before`, up to `most` rows. It returns `entry` with what it removed, for the audit.
-- The caller holds an exclusive lock on audit_anchor.
CREATE FUNCTION agentmask._prune(before timestamptz, most bigint, entry agentmask.audit_inbox)
RETURNS agentmask.audit_inbox LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    furthest bigint := (SELECT least(max(seq), min(seq) + most - 1) FROM agentmask.audit_log);
    first_kept bigint;
    last agentmask.audit_log;
    names uuid[];
    removed jsonb;
BEGIN
    PERFORM agentmask._prune_changes(before);
    SELECT seq INTO first_kept FROM agentmask.audit_log WHERE at >= before AND seq <= furthest ORDER BY seq LIMIT 1;
    SELECT * INTO last FROM agentmask.audit_log WHERE seq <= least(first_kept - 1, furthest) ORDER BY seq DESC LIMIT 1;
    IF NOT FOUND THEN
        entry.rows := 0;
        RETURN entry;
    END IF;

    WITH gone AS (DELETE FROM agentmask.audit_log WHERE seq <= last.seq RETURNING seq, at, names_id)
    SELECT count(*), array_agg(DISTINCT names_id),
           jsonb_build_object('first_seq', min(seq), 'last_seq', max(seq), 'oldest', min(at), 'newest', max(at))
    INTO entry.rows, names, removed FROM gone;
    -- Names that are locked are being used again.
    DELETE FROM agentmask.audit_names WHERE id IN (
        SELECT id FROM agentmask.audit_names WHERE id = ANY (names) AND last_seq <= last.seq FOR UPDATE SKIP LOCKED);

    PERFORM agentmask._set_chaining(true);
    INSERT INTO agentmask.audit_anchor VALUES (last.seq, last.hash, entry.role, entry.at);
    PERFORM agentmask._set_chaining(false);
    entry.context := CASE jsonb_typeof(entry.context) WHEN 'object' THEN entry.context ELSE '{}' END
                     || jsonb_build_object('pruned', removed);
    RETURN entry;
END $$;

CREATE FUNCTION agentmask.prune_audit(before timestamptz) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    keep interval;
    entry agentmask.audit_inbox;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(before, 'before');
    LOCK agentmask.audit_anchor IN EXCLUSIVE MODE;
    SELECT r.keep INTO keep FROM agentmask.audit_retention r;
    IF before > now() - keep THEN
        RAISE NOTICE 'rows younger than the retention of % are kept', keep;
    END IF;
    entry := agentmask._prune(least(before, now() - keep), NULL, agentmask._admin_row('prune_audit', ARRAY[before::text]));
    INSERT INTO agentmask.audit_inbox SELECT entry.*;
    RETURN entry.rows;
END $$;

-- Removes some rows that are past the retention. Returns the seconds until it should be called again, or NULL
-- if there is no retention.
CREATE FUNCTION agentmask._apply_retention() RETURNS integer
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    most CONSTANT bigint := 100000;
    keep interval := (SELECT r.keep FROM agentmask.audit_retention r);
    -- Each prune leaves a row, so rows wait this much longer and go together.
    grace interval := least(keep / 20, '1 hour');
    pause integer := greatest(1, least(60, extract(epoch FROM grace)));
    entry agentmask.audit_inbox;
BEGIN
    IF keep IS NULL THEN
        RETURN NULL;
    ELSIF coalesce((SELECT at FROM agentmask.audit_log ORDER BY seq LIMIT 1), now()) >= now() - keep - grace THEN
        RETURN pause;
    END IF;
    LOCK agentmask.audit_anchor IN EXCLUSIVE MODE NOWAIT;
    -- The retention may have changed before the lock was taken.
    SELECT r.keep INTO keep FROM agentmask.audit_retention r;
    entry := agentmask._admin_row('prune_audit', ARRAY[(now() - keep)::text]);
    entry.role := 'agentmask';
    entry := agentmask._prune(coalesce(now() - keep, '-infinity'), most, entry);
    IF entry.rows > 0 THEN
        INSERT INTO agentmask.audit_inbox SELECT entry.*;
        DELETE FROM agentmask.audit_anchor WHERE pruned_by = 'agentmask' AND seq < (agentmask._chain_start()).seq;
    END IF;
    RETURN CASE entry.rows WHEN most THEN 0 ELSE pause END;
EXCEPTION WHEN lock_not_available THEN
    RETURN pause;
END $$;

CREATE FUNCTION agentmask.set_audit_retention(keep interval) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET IntervalStyle = postgres AS $$
BEGIN
    PERFORM agentmask._require_admin();
    IF keep NOT BETWEEN '1 second' AND '1000 years' OR keep::text LIKE '%-%' THEN
        PERFORM agentmask._fail(format('the retention must be from 1 second to 1000 years, with no part below zero, not %s', keep),
                                'For example ''90 days''. NULL keeps every row.');
    END IF;
    LOCK agentmask.audit_anchor IN EXCLUSIVE MODE;
    DELETE FROM agentmask.audit_retention;
    INSERT INTO agentmask.audit_retention (keep) SELECT $1 WHERE $1 IS NOT NULL;
    PERFORM agentmask._log_change('set_audit_retention', ARRAY[keep::text]);
END $$;
