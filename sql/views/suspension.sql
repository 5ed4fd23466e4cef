-- Suspending an agent with SQL alone. The views refuse it, so this takes its grants and stops what has begun.

CREATE FUNCTION agentmask._enforce_suspension(agent agentmask.agent) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    backend record;
BEGIN
    PERFORM agentmask._begin_change(agent.policy);
    PERFORM agentmask._enforce(agent.policy, agentmask._policy_tables(agent.policy));
    PERFORM pg_stat_clear_snapshot();
    FOR backend IN
        SELECT a.pid, a.usename FROM pg_stat_activity a
        WHERE agent.suspended AND a.datname = current_database() AND a.backend_xmin IS NOT NULL
          AND (a.usesysid = agent.role
               OR (pg_has_role(a.usesysid, agent.role, 'MEMBER') AND NOT agentmask._is_admin(a.usesysid)
                   AND a.usesysid NOT IN (SELECT g.role FROM agentmask.agent g)
                   -- No catalog shows a session's SET ROLE, but its locks show that it reads this policy's views.
                   AND (pg_has_role(a.usesysid, agent.role, 'USAGE') OR a.pid IN (
                        SELECT l.pid FROM pg_locks l JOIN agentmask.masked_view v ON agentmask._view_of(v) = l.relation
                        WHERE v.policy = agent.policy))))
    LOOP
        BEGIN
            -- A cancel would leave the session its snapshot, in which it is not suspended.
            PERFORM pg_terminate_backend(backend.pid);
        EXCEPTION WHEN insufficient_privilege THEN
            RAISE WARNING 'process % of role % goes on until its statement or transaction ends, because % may not stop it',
                          backend.pid, quote_ident(backend.usename), quote_ident(current_user)
            USING HINT = format('GRANT pg_signal_backend TO %I, and call suspend_agent again.', current_user);
        END;
    END LOOP;
END $$;
