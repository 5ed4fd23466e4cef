-- The audit without a worker. Administration goes to the table. What an agent does goes to the
-- server log, which its ROLLBACK does not reach, and through the link of portable_link.sql if there is one.

-- One line of JSON, so that nobody's text can start another line. The server adds the statement.
CREATE FUNCTION agentmask._log_line(kind text, agent agentmask.agent, details jsonb) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE LOG 'agentmask %: %', kind, details || jsonb_build_object(
        'agent', agent.role, 'login_role', session_user, 'policy', agent.policy, 'context', agentmask._context());
END $$;

-- A dump of the plain script's objects makes each table's triggers after its rows. Until then
-- nothing would move this install's rows out of the dump's way, so they stay in the inbox.
CREATE FUNCTION agentmask._drain_unless_restoring() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._drain_inbox()
    WHERE 2 = (SELECT count(*) FROM pg_trigger WHERE tgname = 'before_restore'
               AND tgrelid IN ('agentmask.audit_log'::regclass, 'agentmask.audit_anchor'::regclass))
$$;

-- It runs at commit, so the chain is locked only briefly. An older snapshot might not see the
-- end of the chain; its rows wait for the next call. SECURITY DEFINER because by then the
-- administration function has returned; only a row in the inbox fires it.
CREATE FUNCTION agentmask._chain_at_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') = 'read committed' THEN
        PERFORM agentmask._drain_unless_restoring();
    END IF;
    RETURN NULL;
END $$;

-- Not for a dump's rows, which may load before the chain does, nor for an agent's events:
-- with SET CONSTRAINTS it could keep the lock.
CREATE CONSTRAINT TRIGGER chain AFTER INSERT ON agentmask.audit_inbox INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.outcome = 'admin' AND NEW.at >= now()) EXECUTE FUNCTION agentmask._chain_at_commit();

-- There is no worker, so this applies the retention too.
CREATE FUNCTION agentmask.flush_audit() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin();
    WHILE agentmask._apply_retention() = 0 LOOP
    END LOOP;
    PERFORM agentmask._drain_unless_restoring();
END $$;

-- Always to the server log, and to the table too through the link, or if the agent's transaction can write and commits.
CREATE FUNCTION agentmask.log_event(kind text, payload jsonb) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
    event jsonb := jsonb_build_object('kind', kind, 'payload', CASE WHEN octet_length(payload::text) > 16384
        THEN jsonb_build_object('cut', true, 'text', left(payload::text, 16384)) ELSE payload END);
    entry agentmask.audit_inbox;
BEGIN
    IF agent.role IS NULL THEN
        PERFORM agentmask._fail_with_advice('agentmask.log_event() is for agents', 'Log in as an agent, or SET ROLE to one.');
    END IF;
    PERFORM agentmask._require_unexpired(agent);
    IF coalesce(octet_length(kind), 0) NOT BETWEEN 1 AND 200 THEN
        PERFORM agentmask._fail_with_advice('an event''s kind must be 1 to 200 bytes long', 'For example ''feedback''.');
    END IF;
    PERFORM agentmask._log_line('event', agent, event);
    entry := agentmask._agent_row(agent, 'event', kind);
    entry.context := CASE jsonb_typeof(entry.context) WHEN 'object' THEN entry.context || event ELSE event END;
    IF EXISTS (SELECT FROM agentmask.audit_link) THEN
        PERFORM agentmask._send_row(entry, 'agentmask.log_event()');
    ELSIF NOT current_setting('transaction_read_only')::boolean THEN
        INSERT INTO agentmask.audit_inbox SELECT entry.*;
    END IF;
END $$;

CREATE FUNCTION agentmask.status() RETURNS jsonb
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT jsonb_build_object(
        'edition', 'portable',
        'enforcing', true,
        'version', agentmask._version(),
        'standby', pg_is_in_recovery(),
        'agents', (SELECT count(*) FROM agentmask.agents),
        'policies', (SELECT count(*) FROM agentmask.policy),
        'audit_link', (SELECT server FROM agentmask.audit_link),
        'follows_migrations', agentmask._follows_migrations(),
        'migrating_since', (SELECT since FROM agentmask.migration),
        'audit_retention', (SELECT keep FROM agentmask.audit_retention),
        'audit_last_seq', (agentmask._chain_end()).seq,
        'audit_backlog_rows', (SELECT count(*) FROM agentmask.audit_inbox));
$$;
