-- The native edition's own findings.

-- The worker's own rows, which outlast a restart as the counter in status() does not. The fence
-- keeps a search for the newest on the role's index, and off a walk through the whole audit.
CREATE VIEW agentmask._damage_reports AS
SELECT seq, statement FROM agentmask.audit
WHERE role = 'agentmask' AND policy IS NULL AND rule = 'spool_damaged' OFFSET 0;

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

    RETURN QUERY
    SELECT DISTINCT 'warning', 'outdated_rule', r.tbl::text,
           format('a rule of %s has another name than its column, so a dump would leave it out (policy "%s")', r.tbl, r.policy),
           'SELECT agentmask.refresh(); -- After a restore with --disable-triggers, import the policy instead.'
    FROM agentmask.column_rule r JOIN pg_attribute a ON a.attrelid = r.tbl AND a.attnum = r.attnum
    WHERE a.attname <> r.col AND NOT a.attisdropped;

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
