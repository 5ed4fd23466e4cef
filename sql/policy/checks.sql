-- Who is calling, and what they may do.
--
-- Every SECURITY DEFINER function starts by checking its caller with these. Functions
-- whose names start with an underscore run with their caller's rights unless they say why not.

CREATE FUNCTION agentmask._fail(message text, hint text,
                                rule text DEFAULT 'bad_argument', code text DEFAULT '22023')
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE EXCEPTION USING MESSAGE = message, DETAIL = 'rule: ' || rule, HINT = hint, ERRCODE = code;
END $$;

-- For errors that an agent can get. Many clients show a model only the main message, so the hint goes there too.
CREATE FUNCTION agentmask._fail_with_advice(message text, hint text,
                                            rule text DEFAULT 'bad_argument', code text DEFAULT '22023')
RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._fail(message || '. ' || hint, hint, rule, code)
$$;

CREATE FUNCTION agentmask._require(value anyelement, argument text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF value IS NULL THEN
        PERFORM agentmask._fail(format('argument %s must not be NULL', argument), 'Give it a value.');
    END IF;
END $$;

-- The session's role, which SECURITY DEFINER does not change.
CREATE FUNCTION agentmask._caller() RETURNS regrole
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT oid::regrole FROM pg_roles
    WHERE rolname = coalesce(nullif(current_setting('role'), 'none'), session_user)
$$;

CREATE FUNCTION agentmask._is_admin(who regrole) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT NOT EXISTS (SELECT FROM agentmask.agent WHERE role = who)
       AND (EXISTS (SELECT FROM pg_roles WHERE oid = who AND rolsuper)
            OR EXISTS (SELECT FROM agentmask.admin WHERE pg_has_role(who, role, 'USAGE')))
$$;

CREATE FUNCTION agentmask._require_admin() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT agentmask._is_admin(agentmask._caller()) THEN
        PERFORM agentmask._fail(
            format('role %s is not an agentmask administrator', agentmask._caller()),
            'An administrator can call agentmask.add_admin() for it.', 'not_admin', '42501');
    END IF;
END $$;

CREATE FUNCTION agentmask._require_policy(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(policy, 'policy');
    IF NOT EXISTS (SELECT FROM agentmask.policy p WHERE p.name = policy) THEN
        PERFORM agentmask._fail(format('policy "%s" does not exist', policy),
                                'Create it with agentmask.create_policy().');
    END IF;
    PERFORM agentmask._catch_up();
END $$;

-- Opens a change to a policy. The row lock puts concurrent changes in a line.
CREATE FUNCTION agentmask._begin_change(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_policy(policy);
    UPDATE agentmask.policy p SET version = version + 1 WHERE p.name = policy;
    -- It may have been dropped while this waited.
    PERFORM agentmask._require_policy(policy) WHERE NOT FOUND;
    PERFORM agentmask._adopt_old_rules(policy);
END $$;

CREATE FUNCTION agentmask._require_role(role regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require(role, 'role');
    IF NOT EXISTS (SELECT FROM pg_roles WHERE oid = role) THEN
        PERFORM agentmask._fail(format('role %s does not exist', role), 'Name an existing role.');
    END IF;
END $$;

-- Refuses anything but a user's own lasting table or view.
CREATE FUNCTION agentmask._require_table(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    problem text;
BEGIN
    PERFORM agentmask._require(tbl, 'tbl');
    SELECT CASE
        WHEN c.relkind NOT IN ('r', 'p', 'v', 'm', 'f') THEN 'is not a table or view'
        WHEN c.relpersistence = 't' THEN 'is temporary'
        WHEN n.nspname IN ('pg_catalog', 'information_schema') THEN 'is a system catalog'
        WHEN n.nspname ~ '^agentmask(:|$)' OR agentmask._table_behind(tbl) <> tbl THEN 'belongs to agentmask'
    END INTO problem
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = tbl;
    IF NOT FOUND OR problem IS NOT NULL THEN
        PERFORM agentmask._fail(
            format('relation %s %s', tbl, coalesce(problem, 'does not exist')),
            'A policy covers tables, views, materialized views and foreign tables of your own.');
    END IF;
END $$;

-- One can expose only what one could GRANT.
CREATE FUNCTION agentmask._require_grantable(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_table(tbl);
    IF NOT has_table_privilege(agentmask._caller(), tbl, 'SELECT WITH GRANT OPTION') THEN
        PERFORM agentmask._fail(
            format('role %s cannot grant SELECT on %s', agentmask._caller(), tbl),
            'Call this as the owner, or get SELECT WITH GRANT OPTION.', 'not_grantable', '42501');
    END IF;
END $$;

-- One can lend only rights that one has. `kind` is what runs with the owner's.
CREATE FUNCTION agentmask._require_owner(fn oid, kind text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_proc WHERE oid = fn AND NOT pg_has_role(agentmask._caller(), proowner, 'USAGE')) THEN
        PERFORM agentmask._fail(format('role %s does not own function %s', agentmask._caller(), fn::regprocedure),
            format('A %s runs with its owner''s rights. Call this as the owner.', kind), 'not_grantable', '42501');
    END IF;
END $$;

-- Whether a mask function or custom rule runs as its owner: all do but those built in or written in C.
CREATE FUNCTION agentmask._runs_as_owner(fn oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    -- 16384 is the first OID that initdb does not hand out.
    SELECT p.oid >= 16384 AND l.lanname NOT IN ('internal', 'c')
    FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang WHERE p.oid = fn
$$;

CREATE FUNCTION agentmask._attnum(tbl regclass, col text) RETURNS smallint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number smallint;
BEGIN
    PERFORM agentmask._require(col, 'col');
    SELECT attnum INTO number FROM pg_attribute
    WHERE attrelid = tbl AND attname = col::name AND attname::text = col
      AND attnum > 0 AND NOT attisdropped;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('column "%s" of %s does not exist', col, tbl),
                                'Give the name as stored: exact letter case, without quotes.');
    END IF;
    RETURN number;
END $$;
