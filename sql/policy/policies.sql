-- Policies, and the roles that administer them.

CREATE FUNCTION agentmask.create_policy(name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(name, 'name');
    IF octet_length(name) NOT BETWEEN 1 AND 63 THEN
        PERFORM agentmask._fail('a policy''s name must be 1 to 63 bytes long', 'Choose another name.');
    END IF;
    INSERT INTO agentmask.policy SELECT $1
    WHERE NOT EXISTS (SELECT FROM agentmask.policy p WHERE p.name = $1);
    PERFORM agentmask._log_change('create_policy', ARRAY[name], name);
END $$;

CREATE FUNCTION agentmask.drop_policy(name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    users text;
    tables oid[];
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(name, 'name'), agentmask._forget_dropped_roles();
    SELECT string_agg(role::text, ', ' ORDER BY role::text) INTO users FROM agentmask.agent WHERE policy = $1;
    IF name = 'default' THEN
        PERFORM agentmask._fail('the default policy cannot be dropped', 'Deny its tables instead.');
    ELSIF users IS NOT NULL THEN
        PERFORM agentmask._fail(format('policy "%s" is in use by %s', name, users),
                                'Give them another policy with add_agent, or call remove_agent.');
    END IF;
    PERFORM agentmask._log_change('drop_policy', ARRAY[name], name);
    tables := agentmask._policy_tables(name);
    DELETE FROM agentmask.policy p WHERE p.name = $1;
    IF NOT FOUND THEN
        RAISE NOTICE 'policy "%" does not exist, skipping', name;
    END IF;
    PERFORM agentmask._enforce(name, tables);
END $$;

-- The schema's owner has its privileges by ownership, and keeps them.
CREATE FUNCTION agentmask._set_admin_privileges(who regrole, granted boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    command text := CASE WHEN granted THEN 'GRANT %s IN SCHEMA agentmask TO %s'
                                      ELSE 'REVOKE %s IN SCHEMA agentmask FROM %s' END;
BEGIN
    IF EXISTS (SELECT FROM pg_roles r, pg_namespace n
               WHERE r.oid = who AND n.nspname = 'agentmask' AND n.nspowner <> who) THEN
        EXECUTE format(command, 'EXECUTE ON ALL FUNCTIONS', who);
        EXECUTE format(command, 'SELECT ON ALL TABLES', who);
        EXECUTE format(command, 'SELECT ON ALL SEQUENCES', who);
    END IF;
END $$;

-- A trigger, so that an administrator restored from a dump gets the privileges too.
CREATE FUNCTION agentmask._grant_admin() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._set_admin_privileges(coalesce(NEW.role, OLD.role), TG_OP = 'INSERT');
    RETURN NULL;
END $$;

CREATE TRIGGER grant_admin AFTER INSERT OR DELETE ON agentmask.admin
    FOR EACH ROW EXECUTE FUNCTION agentmask._grant_admin();

CREATE FUNCTION agentmask.add_admin(role regrole) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent regrole;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require_role(role), agentmask._forget_dropped_roles();
    SELECT g.role INTO agent FROM agentmask.agent g WHERE pg_has_role(g.role, $1, 'MEMBER') LIMIT 1;
    IF FOUND THEN
        PERFORM agentmask._fail(
            format('role %s cannot be an administrator: agent %s has its rights', role, agent),
            'Call remove_agent first, or choose another role.');
    END IF;
    INSERT INTO agentmask.admin VALUES (role) ON CONFLICT DO NOTHING;
    PERFORM agentmask._log_change('add_admin', ARRAY[role::text]);
END $$;

CREATE FUNCTION agentmask.remove_admin(role regrole) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require_role(role), agentmask._forget_dropped_roles();
    DELETE FROM agentmask.admin a WHERE a.role = $1;
    IF FOUND AND NOT EXISTS (SELECT FROM agentmask.admin) THEN
        PERFORM agentmask._fail(format('role %s is the last administrator', role), 'Add another one first.');
    END IF;
    PERFORM agentmask._log_change('remove_admin', ARRAY[role::text]);
END $$;
