-- Admitting the reader of a masked view.

-- The registration under which the session's role acts: its own, or else the inherited one
-- that is suspended or ends first. NULLs if it is no agent.
CREATE FUNCTION agentmask._registration() RETURNS agentmask.agent
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- As _caller, which would be planned again for every read.
    who regrole := to_regrole(quote_ident(coalesce(nullif(current_setting('role'), 'none'), session_user)));
    agent agentmask.agent;
BEGIN
    SELECT * INTO agent FROM agentmask.agent g WHERE g.role = who;
    IF NOT FOUND AND NOT agentmask._is_admin(who) THEN
        SELECT * INTO agent FROM agentmask.agent g WHERE pg_has_role(who, g.role, 'USAGE')
        ORDER BY g.suspended DESC, g.expires_at, g.role LIMIT 1;
    END IF;
    RETURN agent;
END $$;

CREATE FUNCTION agentmask._require_unexpired(agent agentmask.agent) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF agent.suspended THEN
        PERFORM agentmask._fail_with_advice(format('agent "%s" is suspended', pg_get_userbyid(agent.role)),
            'Stop, and tell the user. Only an administrator can resume it, with agentmask.resume_agent().', 'suspended', '42501');
    ELSIF agent.expires_at <= clock_timestamp() THEN
        PERFORM agentmask._fail_with_advice(format('agent "%s" has expired', pg_get_userbyid(agent.role)),
            'Stop, and ask an administrator to renew it with agentmask.add_agent().', 'expired', '42501');
    END IF;
END $$;

-- A view calls this once in each statement, before it gives a row. It logs the read, and refuses
-- what has changed since the view was built. The view passes `row_security`, because only the
-- reader's own rights can tell. SECURITY DEFINER to read the catalog; it returns nothing of it.
CREATE FUNCTION agentmask._admit(policy text, tbl regclass, row_security boolean) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
    problem text;
BEGIN
    IF agent.policy IS DISTINCT FROM policy THEN
        PERFORM agentmask._fail_with_advice(format('role %s is not an agent of policy "%s"', who, policy),
            'Read the tables that agentmask.describe_tables() lists.', 'other_policy', '42501')
        FROM agentmask._caller() who WHERE NOT agentmask._is_admin(who);
    END IF;
    PERFORM agentmask._log_line('read', agent, jsonb_build_object('table', tbl));
    PERFORM agentmask._require_unexpired(agent);
    SELECT CASE WHEN row_security THEN 'it got row security after its masked view was built'
                WHEN v.problem IS NOT NULL THEN v.problem
                WHEN c.relrowsecurity AND row_security_active(c.oid)
                     AND (agentmask._owner_misses_rows($2, agentmask._caller())).problem IS NOT NULL
                THEN (agentmask._owner_misses_rows($2, agentmask._caller())).problem
                WHEN NOT c.relhassubclass THEN NULL
                WHEN NOT agentmask._special_children($1, $2) <@ v.special_children
                THEN 'it has a new child table that may follow another rule' END
    INTO problem FROM agentmask.masked_view v JOIN pg_class c ON c.oid = v.tbl WHERE v.policy = $1 AND v.tbl = $2;
    IF NOT FOUND OR problem IS NOT NULL THEN
        PERFORM agentmask._fail_with_advice(format('%s cannot be read: %s', tbl, coalesce(problem, 'it is outside the policy')),
            'Use other tables, and ask an administrator to run agentmask.doctor().', 'table_closed', '42501');
    END IF;
    RETURN true;
END $$;

-- _admit for the commonest read, in two lookups: a registered agent without a context reads a table that had no
-- problem, row security or child when its view was built. All else goes to _admit. SECURITY DEFINER as that is.
CREATE FUNCTION agentmask._admit_quickly(policy text, tbl regclass, row_security boolean) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    who regrole := to_regrole(quote_ident(coalesce(nullif(current_setting('role'), 'none'), session_user)));
    agent agentmask.agent;
BEGIN
    SELECT * INTO agent FROM agentmask.agent g WHERE g.role = who;
    PERFORM FROM pg_inherits WHERE inhparent = tbl;
    IF FOUND OR row_security OR agent.policy IS DISTINCT FROM policy OR agent.suspended
       OR agent.expires_at <= clock_timestamp() OR current_setting('agentmask.context', true) <> '' THEN
        RETURN agentmask._admit(policy, tbl, row_security);
    END IF;
    -- As _log_line writes it.
    RAISE LOG 'agentmask read: {"agent": %, "table": %, "policy": %, "context": null, "login_role": %}',
        to_json(who), to_json(tbl), to_json(policy), to_json(session_user);
    RETURN true;
END $$;
