-- The native edition's own findings.

-- SECURITY DEFINER to read shared_preload_libraries, which the fix must keep.
CREATE FUNCTION agentmask._edition_findings()
RETURNS TABLE (severity text, code text, object text, message text, fix text)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    status jsonb;
    backlog bigint;
    backlog_limit bigint;
BEGIN
    PERFORM agentmask._require_admin();
    IF NOT agentmask._enforcing() THEN
        RETURN QUERY
        SELECT 'error', 'library_not_loaded', 'shared_preload_libraries',
               'the library is not preloaded, so nothing is masked or audited and only privileges hold agents back',
               format('ALTER SYSTEM SET shared_preload_libraries = %s; -- Then restart the server.',
                      concat_ws(', ', string_agg(quote_literal(btrim(m[1], '" ')), ', '), '''agentmask'''))
        FROM regexp_matches(current_setting('shared_preload_libraries'), '"[^"]+"|[^", ][^,]*', 'g') m;
        RETURN;
    END IF;

    status := agentmask.status();
    backlog := status ->> 'audit_backlog_bytes';
    backlog_limit := status ->> 'audit_backlog_limit_bytes';
    -- A busy server always has a little on its way.
    IF backlog > least(backlog_limit / 10, 1048576) THEN
        RETURN QUERY
        SELECT CASE WHEN backlog >= backlog_limit * 0.9 THEN 'error' ELSE 'warning' END, 'audit_backlog', 'agentmask.audit',
               format('%s of audit records are not in the table yet; at %s agents are refused',
                      pg_size_pretty(backlog), pg_size_pretty(backlog_limit)),
               CASE WHEN pg_is_in_recovery()
                    THEN 'SELECT agentmask.export_spool(); -- Pass the result to agentmask.import_spool() on the primary.'
                    ELSE 'SELECT agentmask.flush_audit(); -- If it waits, the server log says what stops the worker.' END;
    END IF;
    IF status -> 'audit_damaged' NOT IN ('0', 'false', 'null') THEN
        RETURN QUERY
        SELECT 'error', 'audit_damaged', 'agentmask.audit',
               'part of the audit spool was damaged, so records may be missing; the server log names the files',
               'SELECT agentmask.flush_audit(); SELECT * FROM agentmask.verify_audit();';
    END IF;
END $$;
