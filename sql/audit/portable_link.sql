-- Reads in the audit table. A second session, reached through dblink, writes and commits each row, so the agent's
-- ROLLBACK and READ ONLY do not touch it.
--
-- Each read makes its own connection. One that stayed open would belong to the agent's session, whose own calls
-- of dblink could then use it.

-- Runs SQL through a foreign server, and returns the first value of its last statement.
CREATE FUNCTION agentmask._through_link(server name, command text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'dblink');
    answer text;
BEGIN
    -- dblink takes any other text for a connection string.
    IF home IS NULL OR NOT EXISTS (SELECT FROM pg_foreign_server WHERE srvname = server) THEN
        RAISE EXCEPTION '% does not exist', CASE WHEN home IS NULL THEN 'extension dblink' ELSE format('server %I', server) END;
    END IF;
    -- A connection that the agent has opened under the server's name would be used in its place.
    EXECUTE format('SELECT %1$s.dblink_disconnect($1) WHERE $1 = ANY (%1$s.dblink_get_connections())', home) USING server::text;
    EXECUTE format('SELECT answer FROM %s.dblink($1, $2) t(answer text)', home) INTO answer USING server::text, command;
    RETURN answer;
END $$;

-- The far end of the link. SECURITY DEFINER, so that the role which logs in there needs no other privilege.
CREATE FUNCTION agentmask._receive_row(record jsonb, incarnation uuid) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '5s' AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM agentmask.audit_link WHERE writer = session_user) THEN
        PERFORM agentmask._fail(format('role %I does not write for the audit link', session_user),
                                'Call agentmask.set_audit_link() again.', 'not_admin', '42501');
    -- A restored copy still has a link to its original.
    ELSIF incarnation IS DISTINCT FROM (SELECT id FROM agentmask._incarnation) THEN
        PERFORM agentmask._fail('the audit link comes from another database', 'Point its server at that database.');
    END IF;
    INSERT INTO agentmask.audit_inbox SELECT * FROM jsonb_populate_record(NULL::agentmask.audit_inbox, record);
    -- While an administrator holds the chain, the row waits in the inbox for the next call.
    BEGIN
        PERFORM set_config('lock_timeout', '200ms', true);
        PERFORM agentmask._drain_unless_restoring();
    EXCEPTION WHEN lock_not_available THEN
        RETURN;
    END;
END $$;

-- The row for something that an agent does now.
CREATE FUNCTION agentmask._agent_row(agent agentmask.agent, outcome text, statement text) RETURNS agentmask.audit_inbox
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    entry agentmask.audit_inbox;
BEGIN
    entry.at := clock_timestamp();
    entry.role := pg_get_userbyid(agentmask._caller());
    entry.login_role := session_user;
    entry.policy := agent.policy;
    entry.policy_version := (SELECT version FROM agentmask.policy WHERE name = agent.policy);
    -- An installer that is not a superuser cannot see when another role's session began.
    entry.session_id := (SELECT concat(to_hex(floor(extract(epoch FROM backend_start))::bigint), '.', to_hex(pid))
                         FROM pg_stat_get_activity(pg_backend_pid()));
    entry.client_addr := inet_client_addr();
    entry.application_name := current_setting('application_name');
    entry.statement := agentmask._cut(statement);
    entry.outcome := outcome;
    entry.tables := '{}';
    entry.columns := '{}';
    entry.masked_columns := '{}';
    entry.context := agentmask._context();
    RETURN entry;
END $$;

-- Returns once the row is committed. Otherwise it refuses `what`.
CREATE FUNCTION agentmask._send_row(entry agentmask.audit_inbox, what text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    detail text;
BEGIN
    PERFORM agentmask._through_link((SELECT server FROM agentmask.audit_link), format(
        'BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE; SELECT agentmask._receive_row(%L, %L); COMMIT',
        to_jsonb(entry), (SELECT id FROM agentmask._incarnation)));
EXCEPTION WHEN OTHERS THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    RAISE LOG 'agentmask cannot use its audit link: %', to_jsonb(concat_ws(': ', SQLERRM, nullif(detail, '')));
    RAISE EXCEPTION '% is refused, because the audit link is down. Stop, and tell an administrator.', what
    USING ERRCODE = '54000', DETAIL = 'rule: audit_unavailable', HINT = 'agentmask.doctor() gives the cause.';
END $$;

-- The client's statement, followed by each prepared statement or cursor that it names, whose text has no row of its own.
CREATE FUNCTION agentmask._statement_text() RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT concat_ws(' -- ', current_query(), string_agg(statement, ' -- ' ORDER BY name))
    FROM (SELECT name, statement FROM pg_prepared_statements WHERE current_query() ~* E'\\mexecute\\M'
          UNION ALL
          SELECT name, statement FROM pg_cursors WHERE current_query() ~* E'\\m(fetch|move)\\M') named
    WHERE name <> '' AND statement <> current_query()
      AND (lower(name) = ANY (regexp_split_to_array(lower(current_query()), '[^[:alnum:]_]+'))
           OR (name !~ '^[a-z0-9_]+$' AND strpos(lower(current_query()), lower(replace(name, '"', '""'))) > 0))
$$;

-- While there is a link, a view calls this once in each statement, after _admit and before it gives a row.
-- It is not parallel safe, because a parallel plan cannot catch an error. SECURITY DEFINER to use the link.
CREATE FUNCTION agentmask._record_read(policy text, tbl regclass) RETURNS boolean
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
    entry agentmask.audit_inbox;
    masks jsonb;
BEGIN
    -- _admit has let nobody else pass but an administrator.
    IF agent.policy IS DISTINCT FROM policy THEN
        RETURN true;
    END IF;
    SELECT v.masks INTO STRICT masks FROM agentmask.masked_view v WHERE v.policy = $1 AND v.tbl = $2;
    entry := agentmask._agent_row(agent, CASE WHEN masks @? '$.* ? (@ != null)' THEN 'masked' ELSE 'allowed' END,
                                  agentmask._statement_text());
    entry.tables := ARRAY[agentmask._audit_name(tbl)];
    PERFORM agentmask._send_row(entry, format('reading %s', tbl));
    RETURN true;
END $$;

-- The role as which a server's link logs in. It must reach this very database, where it sees this session's lock.
CREATE FUNCTION agentmask._link_writer(server name, OUT writer name, OUT problem text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    mark integer := floor(random() * 2147483647);
    detail text;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(mark, mark);
    writer := agentmask._through_link(server, format(
        'SELECT session_user FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_database d ON d.oid = l.database '
        'WHERE l.pid = %s AND l.classid = %2$s AND l.objid = %2$s AND d.datname = pg_catalog.current_database()', pg_backend_pid(), mark));
    IF writer IS NULL THEN
        problem := 'it leads to another database';
    ELSE
        SELECT format('it logs in as %I, whose rights agent %s has', writer, a.role) INTO problem
        FROM agentmask._agent_roles a WHERE pg_has_role(a.role, writer, 'MEMBER') LIMIT 1;
    END IF;
EXCEPTION WHEN OTHERS THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    problem := concat_ws(': ', SQLERRM, nullif(detail, ''));
END $$;

-- Lets the link's role, and no other, call the far end. Administrators may call every function anyway.
CREATE FUNCTION agentmask._grant_link() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._share(
        ARRAY(SELECT oid FROM pg_roles WHERE oid <> proowner
              AND (rolname IN (SELECT writer FROM agentmask.audit_link) OR oid IN (SELECT role FROM agentmask.admin))),
        'EXECUTE', 'FUNCTION agentmask._receive_row', proowner, proacl)
    FROM pg_proc WHERE oid = 'agentmask._receive_row'::regproc
$$;

CREATE FUNCTION agentmask.set_audit_link(server name) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    link record;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._catch_up(), agentmask._begin_change_of_all();
    DELETE FROM agentmask.audit_link;
    IF server IS NOT NULL THEN
        link := agentmask._link_writer(server);
        IF link.problem IS NOT NULL THEN
            PERFORM agentmask._fail(format('server %I cannot be the audit link: %s', server, link.problem), format(
                'It needs the extension dblink, and a user mapping for %I that logs in to this database with a password.', current_user));
        END IF;
        INSERT INTO agentmask.audit_link (server, writer) VALUES (server, link.writer);
    END IF;
    PERFORM agentmask._rebuild();
    PERFORM agentmask._log_change('set_audit_link', ARRAY[server::text]);
END $$;

-- SECURITY DEFINER to try the link with the installer's user mapping.
CREATE FUNCTION agentmask._link_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT 'error', 'audit_link', quote_ident(l.server), format('the audit link through server %I is broken: %s', l.server, why),
           format('SELECT agentmask.set_audit_link(%L); -- After repairing the server and its user mapping.', l.server)
    FROM agentmask.audit_link l, agentmask._link_writer(l.server) now,
         coalesce(now.problem, CASE WHEN now.writer <> l.writer THEN format('it logs in as %I, not %I', now.writer, l.writer) END) why
    WHERE why IS NOT NULL;
$$;
