-- Stopping an agent without losing its registration.

-- It does not wait its turn behind other changes of the policy, because an agent may have to be stopped at once.
CREATE FUNCTION agentmask._set_suspended(who regrole, wanted boolean, fn text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require_role(who);
    UPDATE agentmask.agent g SET suspended = wanted WHERE g.role = who RETURNING g.* INTO agent;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('role %s is not a registered agent', who), coalesce(
            (SELECT 'Name the registered role that it inherits from: ' || string_agg(g.role::text, ', ' ORDER BY g.role) || '.'
             FROM agentmask.agent g WHERE pg_has_role(who, g.role, 'USAGE') AND NOT agentmask._is_admin(who)),
            'The view agentmask.agents lists them.'));
    END IF;
    PERFORM agentmask._enforce_suspension(agent);
    PERFORM agentmask._log_change(fn, ARRAY[who::text], agent.policy);
END $$;

CREATE FUNCTION agentmask.suspend_agent(role regrole) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._set_suspended($1, true, 'suspend_agent')
$$;

CREATE FUNCTION agentmask.resume_agent(role regrole) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._set_suspended($1, false, 'resume_agent')
$$;
