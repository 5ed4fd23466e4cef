-- Registering agents.

-- Why a role could get round any policy, or NULL. SET ROLE reaches every role it is a member of.
CREATE FUNCTION agentmask._too_powerful(who regrole) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN r.oid = who THEN 'it ' ELSE format('it is a member of %I, which ', r.rolname) END || reason
    FROM pg_roles r, LATERAL (SELECT CASE
        WHEN r.rolsuper THEN 'is a superuser'
        WHEN r.rolreplication THEN 'is a replication role'
        WHEN r.rolname = 'pg_read_server_files' THEN 'can read server files'
        WHEN r.rolname = 'pg_write_server_files' THEN 'can write server files'
        WHEN r.rolname = 'pg_execute_server_program' THEN 'can run programs on the server'
        WHEN r.oid IN (SELECT role FROM agentmask.admin) THEN 'is an agentmask administrator'
    END) why(reason)
    WHERE reason IS NOT NULL AND pg_has_role(who, r.oid, 'MEMBER')
    ORDER BY r.oid <> who, r.rolname LIMIT 1
$$;

-- Who may call a function that reads or writes the server's files, or connects as the server. For
-- these, the grant is the only check. The symbols leave out old forms that ask for a superuser.
CREATE VIEW agentmask._file_grants AS
SELECT p.oid::regprocedure AS fn, p.proowner AS owner, g.grantee, g.grantor,
       CASE p.proname WHEN 'dblink_connect_u' THEN 'connect as any role' ELSE 'reach the server''s files' END AS power
FROM pg_catalog.pg_proc p, aclexplode(coalesce(p.proacl, acldefault('f', p.proowner))) g
WHERE p.proname = ANY ('{pg_read_file,pg_read_binary_file,pg_file_read,lo_import,lo_export,pg_file_write,pg_file_rename,'
                       'pg_file_unlink,pg_get_wal_block_info,dblink_connect_u}'::name[])
  AND p.prosrc ~ '^(pg_read_(binary_file|file_)|be_lo_|pg_file_[a-z]+_v1_1$|pg_get_wal_block_info$|dblink_connect$)';

CREATE FUNCTION agentmask.add_agent(role regrole, expires_at timestamptz DEFAULT NULL,
                                    policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    problem text;
    previous text;
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_role(role), agentmask._forget_dropped_roles();
    problem := CASE
        WHEN role = agentmask._caller() OR pg_get_userbyid(role) = session_user THEN 'it is your own role'
        ELSE agentmask._too_powerful(role) END;
    IF problem IS NULL AND pg_get_userbyid(role) LIKE 'pg\_%' THEN
        problem := 'it is a predefined role';
    END IF;
    IF problem IS NULL THEN
        SELECT format('it can %s with %s; revoke EXECUTE on that from %s', f.power, f.fn,
                      CASE f.grantee WHEN 0 THEN 'PUBLIC' ELSE f.grantee::regrole::text END)
        INTO problem FROM agentmask._file_grants f
        WHERE CASE f.grantee WHEN 0 THEN true ELSE pg_has_role(role, f.grantee, 'MEMBER') END ORDER BY 1 LIMIT 1;
    END IF;
    IF problem IS NOT NULL THEN
        PERFORM agentmask._fail(format('role %s cannot be an agent: %s', role, problem),
                                'Create a plain role for the agent: CREATE ROLE name LOGIN.');
    END IF;
    PERFORM agentmask._require_grantable(r.tbl)
    FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl WHERE r.policy = $3 AND r.allowed;
    PERFORM agentmask._require_grantable(v.tbl)
    FROM agentmask.trusted_view v JOIN pg_class c ON c.oid = v.tbl WHERE v.policy = $3;
    PERFORM agentmask._require_owner(agentmask._signed(f.signature), 'trusted function')
    FROM agentmask.function_rule f WHERE f.policy = $3 AND f.rule = 'trust';

    SELECT g.policy INTO previous FROM agentmask.agent g WHERE g.role = $1;
    INSERT INTO agentmask.agent VALUES (role, policy, expires_at)
    ON CONFLICT ON CONSTRAINT agent_pkey DO UPDATE SET policy = $3, expires_at = $2;
    IF previous <> policy THEN
        PERFORM agentmask._enforce(previous, agentmask._policy_tables(previous));
    END IF;
    PERFORM agentmask._enforce(policy, agentmask._policy_tables(policy));
    PERFORM agentmask._enforce_agent(role, previous);
    PERFORM agentmask._warn_of_bypass(role);
    PERFORM agentmask._log_change('add_agent', ARRAY[role::text, expires_at::text], policy);
END $$;

-- A role has one registration. It goes whichever policy it is under, unless the call names another.
CREATE FUNCTION agentmask.remove_agent(role regrole, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    previous text;
BEGIN
    PERFORM agentmask._require_policy(policy), agentmask._require_role(role);
    DELETE FROM agentmask.agent g WHERE g.role = $1 RETURNING g.policy INTO previous;
    IF policy NOT IN ('default', previous) THEN
        PERFORM agentmask._fail(format('role %s is under policy "%s", not "%s"', role, previous, policy),
                                'Leave the policy out.');
    ELSIF FOUND THEN
        PERFORM agentmask._begin_change(previous);
        PERFORM agentmask._enforce(previous, agentmask._policy_tables(previous));
        PERFORM agentmask._enforce_agent(role, previous);
    END IF;
    PERFORM agentmask._log_change('remove_agent', ARRAY[role::text], coalesce(previous, policy));
END $$;

CREATE VIEW agentmask.agents AS
SELECT r.rolname::text AS role, g.policy, g.expires_at,
       coalesce(g.expires_at <= statement_timestamp(), false) AS expired, g.suspended
FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role;
