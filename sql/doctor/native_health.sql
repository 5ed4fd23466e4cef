-- Whether the library and the audit are at work. Both health() and doctor() report these findings.

-- The worker's own rows, which outlast a restart as the counter in status() does not. The fence
-- keeps a search for the newest on the role's index, and off a walk through the whole audit.
CREATE VIEW agentmask._damage_reports AS
SELECT seq, statement FROM agentmask.audit
WHERE role = 'agentmask' AND policy IS NULL AND rule = 'spool_damaged' OFFSET 0;

CREATE FUNCTION agentmask._health_findings() RETURNS SETOF agentmask._finding
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    status jsonb;
    backlog bigint;
    backlog_limit bigint;
BEGIN
    IF NOT agentmask._enforcing() THEN
        RETURN QUERY
        SELECT 'error', 'library_not_loaded', 'shared_preload_libraries',
               'the library is not preloaded, so nothing is masked or audited and only privileges hold agents back',
               format('ALTER SYSTEM SET shared_preload_libraries = %s; -- Then restart the server.',
                      concat_ws(', ', string_agg(quote_literal(btrim(m[1], '" ')), ', '), '''agentmask'''))
        FROM regexp_matches(current_setting('shared_preload_libraries'), '"[^"]+"|[^", ][^,]*', 'g') m;
        RETURN;
    END IF;

    status := agentmask._spool_status();
    IF (status -> 'audit_lacks_worker_slot')::boolean THEN
        RETURN QUERY
        SELECT 'error', 'no_worker_slot', 'max_worker_processes',
               'no background worker slot is free to load the audit; max_worker_processes must leave two for agentmask',
               format('ALTER SYSTEM SET max_worker_processes = %s; -- Then restart the server, standbys first.',
                      greatest(8, current_setting('max_worker_processes')::integer + 4));
    ELSIF (status -> 'audit_stalled_seconds')::bigint >= 10 THEN
        RETURN QUERY
        SELECT 'error', 'loader_stalled', 'agentmask.audit',
               format('the audit''s loader has stalled: it has loaded nothing for %s seconds, %s', status -> 'audit_stalled_seconds',
                      coalesce('and these processes hold locks that it needs: ' || pids, 'and the server''s log should say why')),
               coalesce('SELECT pg_terminate_backend(pid) FROM unnest(ARRAY[' || pids || ']) pid; -- Or wait until they commit.',
                        'SELECT agentmask.flush_audit(); -- Once the cause is gone. Look in pg_prepared_xacts too.')
        FROM (SELECT string_agg(DISTINCT pid::text, ', ') FROM pg_locks
              WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
                AND relation IN (SELECT oid FROM pg_class WHERE relnamespace = 'agentmask'::regnamespace
                                 AND relname ~ '^(_chain_lock|audit_(log|inbox|names|totals|progress|running))$')
                AND granted AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
                AND pid NOT IN (SELECT pid FROM pg_stat_activity WHERE backend_type = 'agentmask loader')) holders(pids);
    END IF;

    RETURN QUERY
    SELECT 'error', 'spool_unwritable', 'agentmask.audit',
           'the latest audit record could not be written to agentmask/ in the data directory, so agents are refused',
           'SELECT agentmask.flush_audit(); -- Make room on the disk first. This clears with the next record.'
    WHERE (status -> 'audit_unwritable')::boolean;

    backlog := status ->> 'audit_backlog_bytes';
    backlog_limit := status ->> 'audit_backlog_limit_bytes';
    -- A busy server always has a little on its way.
    IF backlog > least(backlog_limit / 10, 1048576) THEN
        RETURN QUERY
        SELECT CASE WHEN backlog >= backlog_limit * 0.9 THEN 'error' ELSE 'warning' END, 'audit_backlog', 'agentmask.audit',
               format('a backlog of %s of audit records is not in the table yet; at %s agents are refused',
                      pg_size_pretty(backlog), pg_size_pretty(backlog_limit)),
               CASE WHEN pg_is_in_recovery()
                    THEN 'SELECT agentmask.export_spool(); -- Pass the result to agentmask.import_spool() on the primary.'
                    ELSE 'SELECT agentmask.flush_audit(); -- If it waits, the server log says what stops the worker.' END;
    END IF;

    RETURN QUERY
    SELECT 'error', 'audit_damaged', 'agentmask.audit',
           format('audit records may be missing; see row %s: %s', d.seq, d.statement),
           format('SELECT agentmask.acknowledge_damage(%s); -- Once you have looked into it.', d.seq)
    FROM (SELECT * FROM agentmask._damage_reports ORDER BY seq DESC LIMIT 1) d,
         format('agentmask.acknowledge_damage(%L)', d.seq) acknowledgement
    WHERE NOT EXISTS (SELECT FROM agentmask.audit_inbox WHERE statement = acknowledgement)
      AND NOT EXISTS (SELECT FROM agentmask.audit_log
                      WHERE seq > d.seq AND outcome = 'admin' AND statement = acknowledgement);
END $$;

-- Lost records cannot be brought back. This notes in the audit that someone knows, up to row `seq`.
CREATE FUNCTION agentmask.acknowledge_damage(seq bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(seq, 'seq');
    IF NOT EXISTS (SELECT FROM agentmask._damage_reports d WHERE d.seq = $1) THEN
        PERFORM agentmask._fail(format('audit row %s does not report damage', seq), 'agentmask.doctor() names the row.');
    END IF;
    PERFORM agentmask._log_change('acknowledge_damage', ARRAY[seq::text]);
END $$;
