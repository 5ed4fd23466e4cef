-- Agents' roles: the settings that lead them to the views, and to the operators of their columns.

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

-- The search_path that a role would have here if it were no agent. NULL if that is the server's, and hidden.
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
    -- The role can do without a path of its own, and so keep the server's, if "$user" leads it to the views.
    IF path IS NULL AND EXISTS (SELECT FROM agentmask.agent_schema WHERE name = pg_get_userbyid(who)) THEN
        RETURN NULL;
    ELSIF path IS NULL AND own IS NULL THEN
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
        wanted := jsonb_build_object('jit', 'off', 'search_path',
            rtrim(quote_ident(agentmask._view_schema(policy)) || ', ' || agentmask._usual_path(who), ', '));
    END IF;
    PERFORM agentmask._store_setting(who, key, value) FROM jsonb_each_text(wanted) WHERE value IS DISTINCT FROM own ->> key;
END $$;

-- The schemas of the extensions whose types a policy's agents read. Without USAGE there, such a type's
-- operators are not found, and citext silently compares as text.
CREATE FUNCTION agentmask._type_schemas(policy text, tables oid[]) RETURNS SETOF oid
LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT DISTINCT t.typnamespace
    FROM (SELECT DISTINCT a.atttypid FROM agentmask.table_rule r JOIN pg_attribute a ON a.attrelid = r.tbl AND a.atttypid >= 16384
          WHERE r.policy = $1 AND r.allowed AND (tables IS NULL OR r.tbl = ANY (tables))) used
    JOIN pg_type base ON base.oid = agentmask._base_type(used.atttypid)
    JOIN pg_type t ON t.oid IN (base.oid, base.typelem)
    JOIN pg_depend d ON d.classid = t.tableoid AND d.objid = t.oid AND d.deptype = 'e'
$$;

-- A grant lasts as long as the role is an agent. doctor reports those that the installer cannot make.
CREATE FUNCTION agentmask._grant_type_schemas(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change record;
BEGIN
    FOR change IN
        DELETE FROM agentmask.type_schema_grant WHERE role NOT IN (SELECT role FROM agentmask.agent) RETURNING *
    LOOP
        CONTINUE WHEN NOT EXISTS (SELECT FROM pg_roles r, pg_namespace n WHERE r.oid = change.role AND n.nspname = change.schema_name);
        EXECUTE format('REVOKE USAGE ON SCHEMA %I FROM %s', change.schema_name, change.role);
    END LOOP;
    FOR change IN
        SELECT g.role, n.nspname FROM agentmask.policy p
        CROSS JOIN agentmask._type_schemas(p.name, tables) s JOIN pg_namespace n ON n.oid = s
        JOIN agentmask.agent g ON g.policy = p.name JOIN pg_roles r ON r.oid = g.role
        WHERE NOT has_schema_privilege(r.oid, n.oid, 'USAGE') AND has_schema_privilege(n.oid, 'USAGE WITH GRANT OPTION')
    LOOP
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO %s', change.nspname, change.role);
        INSERT INTO agentmask.type_schema_grant VALUES (change.role, change.nspname) ON CONFLICT DO NOTHING;
    END LOOP;
END $$;
