-- The audit's hash chain, and the rows that administration adds to it.

-- SHA-256 of the previous hash and the row as a JSON array of strings, in UTF-8.
-- It has no SET clause so that it is inlined; its names are bound when it is created.
CREATE FUNCTION agentmask._chain_hash(previous bytea, a agentmask.audit_log) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(previous || convert_to(to_json(ARRAY[
    a.seq::text, (extract(epoch FROM a.at) * 1000000)::bigint::text, a.role, a.login_role, a.policy,
    a.policy_version::text, a.session_id, a.client_addr::text, a.application_name, a.statement,
    a.outcome, a.rule, a.sqlstate, to_json(a.tables)::text, to_json(a.columns)::text,
    to_json(a.masked_columns)::text, a.rows::text, round(a.duration_ms * 1000)::bigint::text,
    a.context::text])::text, 'UTF8'));

-- Where the chain starts: after the last pruned row, or at nothing.
CREATE FUNCTION agentmask._chain_start(OUT seq bigint, OUT hash bytea)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT seq, hash FROM agentmask.audit_anchor UNION ALL SELECT 0, '' ORDER BY 1 DESC LIMIT 1
$$;

CREATE FUNCTION agentmask._chain_end(OUT seq bigint, OUT hash bytea)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    (SELECT seq, hash FROM agentmask.audit_log ORDER BY seq DESC LIMIT 1)
    UNION ALL SELECT * FROM agentmask._chain_start() ORDER BY 1 DESC LIMIT 1
$$;

-- Moves committed rows from the inbox into the chain.
CREATE FUNCTION agentmask._drain_inbox(up_to timestamptz DEFAULT 'infinity') RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    last record;
    waiting agentmask.audit_inbox;
    chained agentmask.audit_log;
BEGIN
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    SELECT * INTO last FROM agentmask._chain_end();
    FOR waiting IN
        WITH taken AS (DELETE FROM agentmask.audit_inbox WHERE at <= up_to RETURNING *)
        SELECT * FROM taken ORDER BY at
    LOOP
        SELECT last.seq + 1, waiting.* INTO chained;
        chained.hash := agentmask._chain_hash(last.hash, chained);
        INSERT INTO agentmask.audit_log SELECT chained.*;
        last.seq := chained.seq;
        last.hash := chained.hash;
    END LOOP;
END $$;

-- An administration call as the audit shows it. The text is built from the arguments, never
-- copied from the caller's statement, which may hold a key or a real value.
CREATE FUNCTION agentmask._call_text(fn text, arguments text[]) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('agentmask.%s(%s)', fn, string_agg(quote_nullable(a), ', ')) FROM unnest(arguments) a
$$;

CREATE FUNCTION agentmask._log_change(fn text, arguments text[], policy text DEFAULT NULL,
                                      tbl regclass DEFAULT NULL, col text DEFAULT NULL)
RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO agentmask.audit_inbox (at, role, login_role, policy, policy_version, session_id,
        client_addr, application_name, statement, outcome, tables, columns, masked_columns, context)
    SELECT clock_timestamp(), pg_get_userbyid(agentmask._caller()), session_user, $3,
           (SELECT version FROM agentmask.policy WHERE name = $3),
           -- An installer that is not a superuser cannot see when another role's session began.
           (SELECT concat(to_hex(floor(extract(epoch FROM backend_start))::bigint), '.', to_hex(pid))
            FROM pg_stat_get_activity(pg_backend_pid())),
           inet_client_addr(), current_setting('application_name'),
           agentmask._call_text(fn, arguments),
           'admin', array_remove(ARRAY[agentmask._audit_name(tbl)], NULL),
           array_remove(ARRAY[agentmask._audit_name(tbl) || '.' || agentmask._name_part(col)], NULL),
           '{}', agentmask._context()
$$;

CREATE FUNCTION agentmask.verify_audit(OUT ok boolean, OUT checked bigint,
                                       OUT first_bad_seq bigint, OUT head bytea)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    start record;
BEGIN
    PERFORM agentmask._require_admin();
    SELECT * INTO start FROM agentmask._chain_start();
    SELECT count(*), min(seq) FILTER (WHERE NOT sound) INTO checked, first_bad_seq
    FROM (SELECT a.seq,
                 a.seq = lag(a.seq, 1, start.seq) OVER chain + 1
                 AND a.hash = agentmask._chain_hash(lag(a.hash, 1, start.hash) OVER chain, a) AS sound
          FROM agentmask.audit_log a WINDOW chain AS (ORDER BY a.seq)) links;
    ok := first_bad_seq IS NULL;
    head := nullif((agentmask._chain_end()).hash, '');
END $$;

-- Rows are chained in the order in which they finished, so this removes the longest run from
-- the start that is wholly older than `before`. Returns how many.
CREATE FUNCTION agentmask.prune_audit(before timestamptz) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    newest bigint;
    first_kept bigint;
    last agentmask.audit_log;
    removed bigint := 0;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(before, 'before');
    LOCK agentmask.audit_anchor IN EXCLUSIVE MODE;
    SELECT max(seq) INTO newest FROM agentmask.audit_log;
    SELECT seq INTO first_kept FROM agentmask.audit_log WHERE at >= before ORDER BY seq LIMIT 1;
    SELECT * INTO last FROM agentmask.audit_log
    WHERE seq <= least(first_kept - 1, newest) ORDER BY seq DESC LIMIT 1;
    IF FOUND THEN
        DELETE FROM agentmask.audit_log WHERE seq <= last.seq;
        GET DIAGNOSTICS removed = ROW_COUNT;
        INSERT INTO agentmask.audit_anchor VALUES (last.seq, last.hash);
    END IF;
    PERFORM agentmask._log_change('prune_audit', ARRAY[before::text]);
    RETURN removed;
END $$;
