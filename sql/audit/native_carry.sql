-- Carrying a standby's records, or a former primary's, to the primary.

-- The rows after `after_seq` as lines of JSON in UTF-8, led by a line that says whether any came before.
-- Without `after_seq` it gives the newest, and none on a standby that follows its primary, which has them all.
-- SECURITY DEFINER to see the WAL receiver's state.
CREATE FUNCTION agentmask._rows_to_carry(after_seq bigint) RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET extra_float_digits = 1 SET jit = off AS $$
DECLARE
    most_rows CONSTANT integer := 20000;
    most_bytes CONSTANT integer := 32 << 20;
    lines text;
    first_seq bigint;
BEGIN
    PERFORM agentmask._require_admin();
    IF after_seq IS NULL AND EXISTS (SELECT FROM pg_stat_wal_receiver WHERE status = 'streaming') THEN
        RETURN NULL;
    END IF;
    SELECT string_agg(line, E'\n' ORDER BY seq), min(seq) INTO lines, first_seq
    FROM (SELECT seq, line, sum(octet_length(line)) OVER (ORDER BY seq DESC) AS size
          FROM (SELECT seq, to_jsonb(a)::text FROM agentmask.audit a WHERE seq > coalesce(after_seq, 0)
                ORDER BY seq DESC LIMIT CASE WHEN after_seq IS NULL THEN most_rows END) newest(seq, line)) sized
    WHERE after_seq IS NOT NULL OR size <= most_bytes;
    RETURN convert_to(concat_ws(E'\n', (
        SELECT jsonb_build_object('seq', seq, 'hash', hash) FROM (
            (SELECT seq, hash FROM agentmask.audit_log WHERE seq < first_seq OR first_seq IS NULL ORDER BY seq DESC LIMIT 1)
            UNION ALL SELECT NULL, NULL ORDER BY seq NULLS LAST LIMIT 1) previous), lines), 'UTF8');
END $$;

-- Chains those of another server's rows that this table lacks, and returns how many. The two chains are one up
-- to the failover. After it, a statement is known by its session, its time and its text.
CREATE FUNCTION agentmask._take_carried_rows(document bytea) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    -- The first is only the number and hash of the row before the others, or all NULL.
    carried agentmask.audit[] := ARRAY(
        SELECT jsonb_populate_record(NULL::agentmask.audit, line::jsonb)
        FROM string_to_table(convert_from(document, 'UTF8'), E'\n') line);
    pruned bigint := (agentmask._chain_start()).seq;
    shared bigint;
    first_new bigint;
    added bigint;
BEGIN
    SELECT max(c.seq) INTO shared FROM unnest(carried) c
    WHERE c.seq <= pruned OR c.hash = (SELECT hash FROM agentmask.audit_log a WHERE a.seq = c.seq);
    IF shared IS NULL AND (carried[1]).seq IS NOT NULL THEN
        PERFORM agentmask._fail(
            format('the document starts after row %s, and the two audits part before that', (carried[1]).seq),
            'Call agentmask.export_spool(after_seq) there, with the number of a row from before the failover.');
    END IF;
    PERFORM agentmask._drain_inbox();
    first_new := (agentmask._chain_end()).seq + 1;
    INSERT INTO agentmask.audit_inbox
    SELECT at, role, login_role, policy, policy_version, session_id, client_addr, application_name, statement, outcome,
           rule, sqlstate, tables, columns, masked_columns, rows, duration_ms,
           -- What an administrator changed there was lost in the failover.
           CASE outcome WHEN 'admin' THEN coalesce(context, '{}') || '{"carried": true}' ELSE context END,
           bytes, parameters, claims, changed_rows, change_id, committed
    FROM unnest(carried[2:]) c
    WHERE c.seq > coalesce(shared, 0) AND NOT EXISTS (
        SELECT FROM agentmask.audit_log a
        WHERE a.seq > coalesce(shared, 0) AND a.at = c.at AND a.role = c.role
          AND (a.session_id, a.statement) IS NOT DISTINCT FROM (c.session_id, c.statement));
    GET DIAGNOSTICS added = ROW_COUNT;
    PERFORM agentmask._drain_inbox(), agentmask._add_to_totals(first_new);
    RETURN added;
END $$;

-- Not recorded on a standby: each export would leave a record for the next, and need room in the
-- very spool that it is there to empty.
CREATE FUNCTION agentmask.export_spool(after_seq bigint) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    document bytea;
BEGIN
    PERFORM agentmask._require_admin();
    document := agentmask._spool_export(after_seq);
    PERFORM agentmask._log_read('export_spool', NULL) WHERE NOT pg_is_in_recovery();
    RETURN replace(encode(document, 'base64'), E'\n', '');
END $$;

CREATE FUNCTION agentmask.export_spool() RETURNS text
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS 'SELECT agentmask.export_spool(NULL::bigint)';

CREATE FUNCTION agentmask.import_spool(document text) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    added bigint;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(document, 'document');
    added := agentmask._spool_import(decode(document, 'base64'));
    PERFORM agentmask._log_change('import_spool', ARRAY[added || ' records']);
    RETURN added;
END $$;
