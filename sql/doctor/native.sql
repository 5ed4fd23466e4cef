-- The native edition's own findings.

-- SECURITY DEFINER to read shared_preload_libraries, which the fix must keep.
CREATE FUNCTION agentmask._edition_findings()
RETURNS TABLE (severity text, code text, object text, message text, fix text)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin();
    RETURN QUERY SELECT * FROM agentmask._health_findings();
    RETURN QUERY SELECT * FROM agentmask._write_findings();

    RETURN QUERY
    SELECT DISTINCT 'warning', 'outdated_rule', r.tbl::text,
           format('a rule of %s has another name than its column, so a dump would leave it out (policy "%s")', r.tbl, r.policy),
           'SELECT agentmask.refresh(); -- After a restore with --disable-triggers, import the policy instead.'
    FROM agentmask.column_rule r JOIN pg_attribute a ON a.attrelid = r.tbl AND a.attnum = r.attnum
    WHERE a.attname <> r.col AND NOT a.attisdropped;
END $$;
