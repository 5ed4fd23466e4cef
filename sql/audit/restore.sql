-- Fits a dump's audit under whatever this install has chained while the restore was running.
--
-- The dump's rows keep their numbers and hashes. This install's go back to the inbox, and are
-- chained again after them. A dump may come as one COPY or as many INSERTs, its rows and tables in
-- any order, so each statement does this anew. The library's loader fires no statement triggers.

-- Whether rows come from agentmask's own functions, and so not from a dump.
CREATE FUNCTION agentmask._is_chaining() RETURNS boolean
LANGUAGE sql STABLE RETURN coalesce(current_setting('agentmask_chain.own_rows', true) = 'on', false);

CREATE FUNCTION agentmask._set_chaining(chaining boolean) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT set_config('agentmask_chain.own_rows', CASE WHEN chaining THEN 'on' ELSE '' END, true)
$$;

-- Plans are made while the tables are empty, and must hold when they have millions of rows.
CREATE FUNCTION agentmask._unchain_own_rows() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    restored bigint;
BEGIN
    -- In prune_audit's order.
    LOCK agentmask.audit_anchor IN ROW EXCLUSIVE MODE;
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    SELECT coalesce(max(seq), 0) INTO restored FROM agentmask.audit_restored;
    IF (SELECT max(seq) FROM agentmask.audit_log) > restored THEN
        WITH own AS (DELETE FROM agentmask.audit_log WHERE seq > restored RETURNING seq)
        INSERT INTO agentmask.audit_inbox
        SELECT at, role, login_role, policy, policy_version, session_id, client_addr, application_name, statement,
               outcome, rule, sqlstate, tables, columns, masked_columns, rows, duration_ms, context, bytes, parameters, claims,
               changed_rows, change_id, committed
        FROM agentmask.audit JOIN own USING (seq) ORDER BY seq;
    END IF;
    -- A prune that reached this install's rows took all of the dump's before them.
    DELETE FROM agentmask.audit_anchor WHERE seq > restored;
    IF FOUND THEN
        INSERT INTO agentmask.audit_anchor SELECT * FROM agentmask.audit_restored ON CONFLICT DO NOTHING;
    END IF;
END $$;

-- A new key each time, not an UPDATE: a restore in one transaction would walk all the old versions.
CREATE FUNCTION agentmask._note_restored(seq bigint, hash bytea) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    previous bigint := (SELECT coalesce(max(r.seq), 0) FROM agentmask.audit_restored r);
BEGIN
    IF seq > previous THEN
        DELETE FROM agentmask.audit_restored r WHERE r.seq = previous;
        INSERT INTO agentmask.audit_restored VALUES (seq, hash);
    END IF;
END $$;

CREATE FUNCTION agentmask._restore_audit() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    IF TG_WHEN = 'BEFORE' THEN
        PERFORM agentmask._unchain_own_rows();
    ELSE
        PERFORM agentmask._note_restored(seq, hash)
        FROM (SELECT seq, hash FROM agentmask.audit_log ORDER BY seq DESC LIMIT 1) last;
    END IF;
    RETURN NULL;
END $$;

-- An anchor below rows that are restored already does not move the end of the chain.
CREATE FUNCTION agentmask._restore_anchor() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    IF NOT EXISTS (SELECT FROM agentmask.audit_restored WHERE seq >= NEW.seq) THEN
        PERFORM agentmask._unchain_own_rows();
        PERFORM agentmask._note_restored(NEW.seq, NEW.hash);
    END IF;
    RETURN NEW;
END $$;

-- For each statement, so that COPY keeps its speed.
CREATE TRIGGER before_restore BEFORE INSERT ON agentmask.audit_log
    FOR EACH STATEMENT WHEN (NOT agentmask._is_chaining() AND NOT agentmask._in_subscription())
    EXECUTE FUNCTION agentmask._restore_audit();
CREATE TRIGGER after_restore AFTER INSERT ON agentmask.audit_log
    FOR EACH STATEMENT WHEN (NOT agentmask._is_chaining() AND NOT agentmask._in_subscription())
    EXECUTE FUNCTION agentmask._restore_audit();
CREATE TRIGGER before_restore BEFORE INSERT ON agentmask.audit_anchor
    FOR EACH ROW WHEN (NOT agentmask._is_chaining()) EXECUTE FUNCTION agentmask._restore_anchor();
