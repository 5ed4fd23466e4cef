-- Rules for functions, and trust.

CREATE FUNCTION agentmask._check_function_rule(fn oid, rule text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    proc pg_proc;
BEGIN
    PERFORM agentmask._require_support('function', rule), agentmask._require(fn, 'fn');
    SELECT * INTO proc FROM pg_proc WHERE oid = fn;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('function %s does not exist', fn), 'Name an existing function.');
    ELSIF rule <> 'deny' AND proc.pronamespace = 'agentmask'::regnamespace THEN
        PERFORM agentmask._fail(format('function %s belongs to agentmask', fn::regprocedure),
                                'Agents can call describe, validate and log_event already.');
    ELSIF rule = 'trust' THEN
        PERFORM agentmask._require_owner(fn, 'trusted function');
    END IF;
END $$;

CREATE FUNCTION agentmask._put_function(policy text, fn oid, rule text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._check_function_rule(fn, rule);
    -- deny excludes the other two.
    DELETE FROM agentmask.function_rule r
    WHERE r.policy = $1 AND r.signature = agentmask._signature(fn) AND (r.rule = 'deny') <> ($3 = 'deny');
    INSERT INTO agentmask.function_rule VALUES (policy, agentmask._signature(fn), rule) ON CONFLICT DO NOTHING;
END $$;

CREATE FUNCTION agentmask.allow_function(fn regprocedure, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._begin_change(policy);
    SELECT agentmask._put_function(policy, fn, 'allow');
    SELECT agentmask._log_change('allow_function', ARRAY[fn::text], policy);
$$;

CREATE FUNCTION agentmask.deny_function(fn regprocedure, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._begin_change(policy);
    SELECT agentmask._put_function(policy, fn, 'deny');
    SELECT agentmask._log_change('deny_function', ARRAY[fn::text], policy);
$$;

CREATE FUNCTION agentmask._check_trusted_view(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_support('view', 'trust'), agentmask._require_grantable(tbl);
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind = 'v') THEN
        PERFORM agentmask._fail(format('%s is not a view', tbl),
                                'To show a table''s columns, call agentmask.allow_table().');
    END IF;
END $$;

CREATE FUNCTION agentmask._put_trusted_view(policy text, tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._check_trusted_view(tbl);
    INSERT INTO agentmask.trusted_view VALUES (policy, tbl) ON CONFLICT DO NOTHING;
END $$;

-- The view or function that `obj` names; the other is NULL.
CREATE FUNCTION agentmask._find_trustee(obj text, OUT view oid, OUT fn oid)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    views oid[];
    functions oid[];
BEGIN
    PERFORM agentmask._require(obj, 'obj');
    views := agentmask._relations_named(obj);
    functions := agentmask._functions_named(obj);
    PERFORM agentmask._require_one(cardinality(views || functions), 'view or function', obj);
    view := views[1];
    fn := functions[1];
END $$;

CREATE FUNCTION agentmask.trust(obj text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target record;
BEGIN
    PERFORM agentmask._begin_change(policy);
    target := agentmask._find_trustee(obj);
    IF target.fn IS NOT NULL THEN
        PERFORM agentmask._put_function(policy, target.fn, 'trust');
    ELSE
        PERFORM agentmask._put_trusted_view(policy, target.view);
        PERFORM agentmask._enforce(policy, ARRAY[target.view]);
    END IF;
    PERFORM agentmask._log_change('trust', ARRAY[obj], policy, target.view);
END $$;

CREATE FUNCTION agentmask.distrust(obj text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target record;
BEGIN
    PERFORM agentmask._begin_change(policy);
    target := agentmask._find_trustee(obj);
    IF target.fn IS NOT NULL THEN
        DELETE FROM agentmask.function_rule r
        WHERE r.policy = $2 AND r.signature = agentmask._signature(target.fn) AND r.rule = 'trust';
        PERFORM agentmask._enforce(policy, '{}');
    ELSE
        DELETE FROM agentmask.trusted_view v WHERE v.policy = $2 AND v.tbl = target.view;
        PERFORM agentmask._enforce(policy, ARRAY[target.view]);
    END IF;
    PERFORM agentmask._log_change('distrust', ARRAY[obj], policy, target.view);
END $$;
