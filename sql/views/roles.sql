-- Agents' roles: the settings that lead them to the views, and the privileges that lead round them.

-- What ALTER ROLE or ALTER DATABASE has set for exactly this pair; 0 stands for all.
CREATE FUNCTION agentmask._stored_settings(role oid, database oid) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(jsonb_object_agg(split_part(entry, '=', 1), substr(entry, strpos(entry, '=') + 1)), '{}')
    FROM pg_db_role_setting, unnest(setconfig) entry WHERE setrole = role AND setdatabase = database
$$;

-- The stored settings that a session of this role starts with.
CREATE FUNCTION agentmask._login_settings(role oid) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._stored_settings(0, 0) || agentmask._stored_settings(0, oid)
           || agentmask._stored_settings(role, 0) || agentmask._stored_settings(role, oid)
    FROM pg_database WHERE datname = current_database()
$$;

-- FROM CURRENT is the one form that takes a list as a single text. The path holds only until
-- this function ends, and the command looks nothing up on it.
CREATE FUNCTION agentmask._store_setting(role regrole, name text, value text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    command text := format('ALTER ROLE %s IN DATABASE %I ', role, current_database())
                    || format(CASE WHEN value IS NULL THEN 'RESET %I' ELSE 'SET %I FROM CURRENT' END, name);
BEGIN
    PERFORM pg_catalog.set_config(name, value, true) WHERE value IS NOT NULL;
    EXECUTE command;
EXCEPTION WHEN insufficient_privilege THEN
    PERFORM agentmask._fail(
        format('role %I cannot set the %s of role %s', current_user, name, role),
        format('It needs CREATEROLE and, from PostgreSQL 16, GRANT %s TO %I WITH ADMIN TRUE, INHERIT FALSE.', role, current_user),
        'not_grantable', '42501');
END $$;

-- A search_path without any policy's views at its head.
CREATE FUNCTION agentmask._path_behind_views(path text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT regexp_replace(path, '^"agentmask:([^"]|"")*"(, *)?', '')
$$;

-- The search_path of the server's configuration. A session starts with it unless its role or client
-- has another, which hides it from all but those who may read the files. NULL if it is hidden.
CREATE FUNCTION agentmask._server_path() RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    start record;
BEGIN
    -- Only after a reset does pg_settings tell where the value came from. Nothing is looked up on that path.
    PERFORM pg_catalog.set_config('search_path', NULL, true);
    SELECT setting, source INTO start FROM pg_catalog.pg_settings WHERE name OPERATOR(pg_catalog.=) 'search_path';
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    IF start.source IN ('default', 'environment variable', 'configuration file', 'command line') THEN
        RETURN start.setting;
    ELSIF has_function_privilege('pg_show_all_file_settings()', 'EXECUTE') THEN
        RETURN coalesce((SELECT setting FROM pg_show_all_file_settings() WHERE lower(name) = 'search_path' ORDER BY seqno DESC LIMIT 1),
                        '"$user", public');
    END IF;
    RETURN NULL;
END $$;

-- The search_path that a role would have here if it were no agent.
CREATE FUNCTION agentmask._usual_path(who regrole) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    built_in CONSTANT text := '"$user", public';
    here oid := (SELECT oid FROM pg_database WHERE datname = current_database());
    own text := agentmask._stored_settings(who, here) ->> 'search_path';
    path text := agentmask._path_behind_views(own);
BEGIN
    -- The built-in path behind the views is agentmask's own guess, unless the role had it before.
    IF own IS NOT NULL AND (path = own OR path <> built_in OR EXISTS (
        SELECT FROM agentmask.agent_setup WHERE role = who AND previous ->> 'search_path' IS NOT NULL)) THEN
        RETURN path;
    END IF;
    path := coalesce((agentmask._stored_settings(0, 0) || agentmask._stored_settings(0, here)
                      || agentmask._stored_settings(who, 0)) ->> 'search_path', agentmask._server_path());
    IF path IS NULL AND own IS NULL THEN
        RAISE WARNING 'role % gets the search_path %, because this session''s own hides the server''s', who, built_in
        USING HINT = 'If the server has another, call agentmask.refresh() in a session without a search_path of its own.';
    END IF;
    RETURN agentmask._path_behind_views(coalesce(path, built_in));
END $$;

-- Puts the views first on an agent's search_path, or gives a former agent its settings back.
-- JIT goes off because the masks' subqueries look costly enough to compile for every statement.
CREATE FUNCTION agentmask._set_up_role(who regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    policy text := (SELECT g.policy FROM agentmask.agent g WHERE g.role = who);
    own jsonb := agentmask._stored_settings(who, (SELECT oid FROM pg_database WHERE datname = current_database()));
    wanted jsonb;
BEGIN
    IF policy IS NULL THEN
        DELETE FROM agentmask.agent_setup WHERE role = who RETURNING previous INTO wanted;
    ELSE
        INSERT INTO agentmask.agent_setup VALUES (who, pg_get_userbyid(who), jsonb_build_object(
            'search_path', agentmask._path_behind_views(own ->> 'search_path'), 'jit', own -> 'jit'))
        ON CONFLICT (role) DO UPDATE SET role_name = excluded.role_name;
        wanted := jsonb_build_object('jit', 'off', 'search_path', concat_ws(', ', quote_ident(agentmask._view_schema(policy)),
            nullif(agentmask._usual_path(who), '')));
    END IF;
    PERFORM agentmask._store_setting(who, key, value) FROM jsonb_each_text(wanted) WHERE value IS DISTINCT FROM own ->> key;
END $$;

-- Each privilege with which an agent gets round this edition. Whoever can write to a table can
-- learn the token of a value that it chooses.
CREATE FUNCTION agentmask._escapes() RETURNS TABLE (agent regrole, object text, message text, fix text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH holder AS MATERIALIZED (
        SELECT h.agent, h.holder, agentmask._who(h.agent, h.holder) AS who FROM agentmask._agent_holders h),
    finding AS MATERIALIZED (
        SELECT * FROM agentmask._open_reads()
        UNION SELECT (o.finding).* FROM agentmask._owned_tables() o
        UNION SELECT * FROM agentmask._grant_findings() WHERE code <> 'missing_grant')
    -- An extension's tables, such as spatial_ref_sys, are often public and not the owner's to close.
    SELECT h.agent, f.object, f.message, f.fix FROM finding f JOIN holder h ON starts_with(f.message, h.who || ' ')
    WHERE h.holder <> 0 OR f.code <> 'table_grant' OR f.object NOT IN (
        SELECT objid::regclass::text FROM pg_depend JOIN pg_class c ON c.oid = objid
        WHERE classid = c.tableoid AND deptype = 'e' AND c.relnamespace <> 'agentmask'::regnamespace
          AND c.oid NOT IN (SELECT tbl FROM agentmask.table_rule))
    UNION ALL
    SELECT h.agent, h.agent::text, format('%s %s', h.who, why),
           CASE WHEN h.holder = h.agent THEN format('ALTER ROLE %s NOCREATEROLE;', h.agent)
                ELSE agentmask._leave_sql(h.agent, h.holder) END
    FROM holder h JOIN pg_roles r ON r.oid = h.holder
    LEFT JOIN agentmask.agent own ON own.role = h.agent
    LEFT JOIN agentmask.agent other ON other.role = h.holder,
    LATERAL (SELECT CASE
        WHEN r.rolcreaterole THEN 'can create and alter roles'
        WHEN r.rolname = 'pg_read_all_stats' THEN 'can read the statements of other sessions'
        WHEN r.rolname = 'pg_maintain' THEN 'can sort a table by a hidden column'
        WHEN other.policy <> own.policy THEN format('has the privileges of policy "%s" too', other.policy)
        WHEN other.role IS NOT NULL AND own.expires_at < coalesce(other.expires_at, 'infinity')
        THEN 'keeps its privileges after it expires'
    END) reason(why) WHERE why IS NOT NULL
    UNION ALL
    SELECT DISTINCT h.agent, t.oid::regclass::text,
           format('%s can test guesses with a foreign key to %s', h.who, t.oid::regclass),
           agentmask._revoke_sql(h.agent, h.holder, format('REFERENCES ON %s', t.oid::regclass), g.grantor, t.relowner)
    FROM agentmask._user_tables t
    CROSS JOIN LATERAL (SELECT t.relacl UNION ALL
                        SELECT attacl FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped) acls(acl)
    CROSS JOIN aclexplode(acls.acl) g
    JOIN holder h ON h.holder = g.grantee AND h.holder <> t.relowner WHERE g.privilege_type = 'REFERENCES'
    UNION ALL
    SELECT DISTINCT h.agent, t.oid::regclass::text,
           format('%s can read real values or passwords in %s', h.who, t.oid::regclass),
           agentmask._revoke_sql(h.agent, h.holder, format('SELECT ON %s', t.oid::regclass), g.grantor, t.relowner)
    FROM pg_class t
    CROSS JOIN LATERAL (SELECT t.relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = t.oid) acls(acl)
    CROSS JOIN aclexplode(acls.acl) g
    JOIN holder h ON h.holder = g.grantee AND h.holder <> t.relowner
    WHERE t.oid = ANY ('{pg_statistic,pg_statistic_ext_data,pg_largeobject,pg_authid,pg_shadow,pg_user_mapping}'::regclass[])
      AND g.privilege_type = 'SELECT'
    UNION ALL
    -- With dblink or a foreign table of its own, an agent reads there as the mapping's user.
    SELECT DISTINCT h.agent, quote_ident(s.srvname), format('%s can read as another role through server %I', h.who, s.srvname),
           CASE WHEN h.holder = h.agent AND h.agent = s.srvowner THEN format('ALTER SERVER %I OWNER TO CURRENT_USER;', s.srvname)
                ELSE agentmask._revoke_sql(h.agent, h.holder, format('USAGE ON FOREIGN SERVER %I', s.srvname), g.grantor, s.srvowner) END
    FROM pg_foreign_server s
    CROSS JOIN aclexplode(coalesce(s.srvacl, acldefault('S', s.srvowner))) g
    JOIN holder h ON h.holder = g.grantee
    WHERE EXISTS (SELECT FROM pg_user_mappings m JOIN holder mapped ON mapped.holder = m.umuser
                  WHERE m.srvid = s.oid AND mapped.agent = h.agent)
$$;

CREATE FUNCTION agentmask._require_confined(role regrole) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._fail(format('role %s cannot be an agent in the portable edition: %s', role, e.message),
                           'Only privileges hold an agent back here. Run: ' || e.fix)
    FROM (SELECT * FROM agentmask._escapes() WHERE agent = role ORDER BY message LIMIT 1) e
$$;
