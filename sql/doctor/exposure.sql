-- What PostgreSQL's own privileges let agents do, and the SQL that takes it away.

CREATE TYPE agentmask._finding AS (severity text, code text, object text, message text, fix text);

-- Every role whose sessions are an agent's, once for each policy that it falls under.
CREATE VIEW agentmask._agent_roles AS
SELECT g.role, g.policy, g.expires_at, true AS registered
FROM agentmask.agent g JOIN pg_catalog.pg_roles r ON r.oid = g.role
UNION ALL
SELECT r.oid::regrole, g.policy, min(g.expires_at), false
FROM agentmask.agent g, pg_catalog.pg_roles r
WHERE CASE WHEN pg_has_role(r.oid, g.role, 'USAGE')
           THEN r.oid NOT IN (SELECT role FROM agentmask.agent) AND NOT agentmask._is_admin(r.oid) END
GROUP BY r.oid, g.policy;

-- The roles whose privileges an agent can use, SET ROLE included; 0 is PUBLIC. What a role has
-- only through the agent that it inherits from is listed for that agent alone.
CREATE VIEW agentmask._agent_holders AS
SELECT a.role AS agent, a.policy, h.oid AS holder
FROM agentmask._agent_roles a
JOIN pg_catalog.pg_roles own ON own.oid = a.role AND NOT own.rolsuper
JOIN (SELECT oid FROM pg_catalog.pg_roles UNION ALL SELECT 0) h
  ON CASE h.oid WHEN 0 THEN a.registered ELSE pg_has_role(a.role, h.oid, 'MEMBER') END
WHERE a.registered OR NOT EXISTS (
    SELECT FROM agentmask.agent g
    WHERE pg_has_role(a.role, g.role, 'USAGE') AND pg_has_role(g.role, h.oid, 'MEMBER'));

CREATE FUNCTION agentmask._who(agent regrole, holder oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE holder WHEN 0 THEN 'every agent, through PUBLIC,'
                       WHEN agent THEN format('agent %s', agent)
                       ELSE format('agent %s, as a member of %s,', agent, holder::regrole) END
$$;

-- Ends the memberships through which a role reaches another.
CREATE FUNCTION agentmask._leave_sql(who regrole, reached oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(command, ' ' ORDER BY command) FROM (
        SELECT format('REVOKE %s FROM %s%s CASCADE;', m.roleid::regrole, who, CASE
            WHEN current_setting('server_version_num')::integer >= 160000 THEN ' GRANTED BY ' || m.grantor::regrole END)
        FROM pg_auth_members m WHERE m.member = who AND pg_has_role(m.roleid, reached, 'MEMBER')
        UNION ALL
        SELECT format('ALTER DATABASE %I OWNER TO CURRENT_USER;', datname) FROM pg_database
        WHERE datname = current_database() AND datdba = who AND reached = 'pg_database_owner'::regrole
    ) commands(command)
$$;

-- Takes a privilege from an agent. A group keeps it, since others may rely on that: the agent
-- leaves the group. `privilege` is as in "SELECT ON t". Only its grantor can revoke a grant.
CREATE FUNCTION agentmask._revoke_sql(agent regrole, holder oid, privilege text, grantor oid, owner oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN holder NOT IN (0, agent) THEN agentmask._leave_sql(agent, holder)
                WHEN grantor = owner THEN command
                ELSE format('SET ROLE %s; %s RESET ROLE;', grantor::regrole, command) END
    FROM format('REVOKE %s FROM %s CASCADE;', privilege,
                CASE holder WHEN 0 THEN 'PUBLIC' ELSE agent::text END) command
$$;

-- The column grants that agentmask made. A REVOKE on the whole table removes them too.
CREATE FUNCTION agentmask._regrant_sql(agent regrole, tbl regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'GRANT SELECT (' || string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum)
           || format(') ON %s TO %s;', $2, $1)
    FROM agentmask.column_grant g
    JOIN pg_attribute a ON a.attrelid = g.tbl AND a.attnum = g.attnum AND NOT a.attisdropped
    WHERE g.role = $1 AND g.tbl = $2
$$;

-- What a policy withholds of these columns of a table (NULL: all), in words, or NULL.
CREATE FUNCTION agentmask._withheld(policy text, tbl oid, attnums smallint[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (SELECT bool_and(allowed) FROM agentmask._rulers(policy, tbl)) IS NOT TRUE THEN
        RETURN format('%s, which is outside policy "%s"', tbl::regclass, policy);
    ELSIF EXISTS (SELECT FROM agentmask._filtering(policy, tbl)) THEN
        RETURN format('the filtered rows of %s', tbl::regclass);
    END IF;
    RETURN (SELECT 'hidden columns of ' || tbl::regclass || ': ' || string_agg(quote_ident(r.col), ', ' ORDER BY r.attnum)
            FROM agentmask._column_rules(policy, tbl) r JOIN pg_class c ON c.oid = tbl
            WHERE (attnums IS NULL OR r.attnum = ANY (attnums))
              AND (r.mask IS NOT NULL OR (c.relhassubclass AND agentmask._hidden_below(policy, tbl, r.col))));
END $$;

-- The same for reading a table or view. A view reads with its owner's rights, so all that its
-- query uses counts, unless it is trusted or has security_invoker.
CREATE FUNCTION agentmask._exposed(policy text, tbl oid, attnums smallint[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    IF agentmask._is_masked_view(policy, tbl) THEN
        RETURN NULL;
    END IF;
    RETURN (
        WITH RECURSIVE reached(oid, attnums) AS (
            SELECT $2, $3
            UNION
            SELECT used.* FROM reached
            JOIN pg_class v ON v.oid = reached.oid AND v.relkind = 'v'
            JOIN pg_rewrite w ON w.ev_class = v.oid AND w.ev_type = '1',
            LATERAL (
                -- A whole-row reference leaves no trace in pg_depend.
                SELECT d.refobjid, CASE WHEN w.ev_action::text NOT LIKE '%:varattno 0 %'
                                        THEN array_agg(d.refobjsubid::smallint) END
                FROM pg_depend d
                WHERE d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid
                  AND d.refclassid = 'pg_class'::regclass AND d.refobjid <> v.oid
                GROUP BY d.refobjid) used
            WHERE NOT EXISTS (SELECT FROM agentmask.trusted_view t WHERE t.policy = $1 AND t.tbl = v.oid)
              AND NOT agentmask._is_masked_view($1, v.oid)
              AND NOT EXISTS (SELECT FROM pg_options_to_table(v.reloptions) o
                              WHERE CASE WHEN o.option_name = 'security_invoker' THEN o.option_value::boolean END))
        SELECT string_agg(DISTINCT agentmask._withheld($1, r.oid, r.attnums), '; ')
        FROM reached r JOIN pg_class c ON c.oid = r.oid
        WHERE c.relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
          AND (c.relkind IN ('r', 'p', 'm', 'f')
               OR EXISTS (SELECT FROM agentmask.table_rule t WHERE t.policy = $1 AND t.tbl = c.oid)
               OR EXISTS (SELECT FROM agentmask.trusted_view t WHERE t.policy = $1 AND t.tbl = c.oid)));
END $$;

CREATE VIEW agentmask._user_tables AS
SELECT c.oid, c.relkind, c.relnamespace, c.relowner, c.relacl, c.relhassubclass
FROM pg_catalog.pg_class c
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
  AND c.relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace);

-- Each way in which an agent could read, on privileges alone, what its policy withholds.
CREATE FUNCTION agentmask._open_reads() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH holder AS MATERIALIZED (SELECT * FROM agentmask._agent_holders),
    granted AS MATERIALIZED (
        SELECT h.*, t.oid, g.grantor, NULL::smallint[] AS attnums, NULL AS columns
        FROM agentmask._user_tables t, aclexplode(t.relacl) g JOIN holder h ON h.holder = g.grantee
        WHERE g.privilege_type = 'SELECT' AND g.grantee <> t.relowner
        UNION ALL
        SELECT h.*, t.oid, g.grantor, array_agg(a.attnum),
               ' (' || string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum) || ')'
        FROM agentmask._user_tables t JOIN pg_attribute a ON a.attrelid = t.oid AND NOT a.attisdropped,
             aclexplode(a.attacl) g JOIN holder h ON h.holder = g.grantee
        WHERE g.privilege_type = 'SELECT' AND a.attacl IS NOT NULL
          -- Nearly all grants are on plainly visible columns, and need no closer look.
          AND NOT (t.relkind <> 'v' AND NOT t.relhassubclass AND NOT EXISTS (
              SELECT FROM agentmask.row_filter f WHERE f.policy = h.policy AND f.tbl = t.oid) AND EXISTS (
              SELECT FROM agentmask.column_rule r
              WHERE r.policy = h.policy AND r.tbl = t.oid AND r.attnum = a.attnum AND r.mask IS NULL AND NOT r.withheld))
        GROUP BY h.agent, h.policy, h.holder, t.oid, g.grantor),
    exposed AS MATERIALIZED (
        SELECT g.*, t.relkind, t.relowner, agentmask._exposed(g.policy, g.oid, g.attnums) AS what
        FROM granted g JOIN agentmask._user_tables t USING (oid)
        WHERE EXISTS (SELECT FROM pg_roles r WHERE pg_has_role(g.agent, r.oid, 'MEMBER')
                                               AND has_schema_privilege(r.oid, t.relnamespace, 'USAGE')))
    SELECT 'warning', CASE relkind WHEN 'v' THEN 'view_grant' ELSE 'table_grant' END, oid::regclass::text,
           format('%s holds SELECT on %s, which opens %s', agentmask._who(agent, holder), oid::regclass, what),
           concat_ws(' ',
               agentmask._revoke_sql(agent, holder, format('SELECT%s ON %s', columns, oid::regclass), grantor, relowner),
               CASE WHEN holder = agent THEN agentmask._regrant_sql(agent, oid) END)
    FROM exposed WHERE what IS NOT NULL
    UNION ALL
    SELECT 'error', 'reads_all_data', agent::text,
           format('%s holds SELECT on every table, the token key included', agentmask._who(agent, holder)),
           agentmask._leave_sql(agent, holder)
    FROM holder WHERE holder = 'pg_read_all_data'::regrole
$$;

CREATE FUNCTION agentmask._powerful_agents() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'error', 'too_powerful', a.role::text, format('agent %s can get round any policy: %s', a.role, why),
           concat_ws(' ',
               CASE WHEN r.rolsuper OR r.rolreplication THEN format('ALTER ROLE %s NOSUPERUSER NOREPLICATION;', a.role) END,
               (SELECT format('SELECT agentmask.remove_admin(%L);', role) FROM agentmask.admin WHERE role = a.role),
               (SELECT string_agg(DISTINCT agentmask._leave_sql(a.role, m.roleid), ' ') FROM pg_auth_members m
                WHERE m.member = a.role AND agentmask._too_powerful(m.roleid) IS NOT NULL))
    FROM agentmask._agent_roles a JOIN pg_roles r ON r.oid = a.role, agentmask._too_powerful(a.role) why
    WHERE why IS NOT NULL
    UNION ALL
    SELECT 'error', 'too_powerful', h.agent::text, format('%s can %s with %s', agentmask._who(h.agent, h.holder), f.power, f.fn),
           agentmask._revoke_sql(h.agent, h.holder, format('EXECUTE ON FUNCTION %s', f.fn), f.grantor, f.owner)
    FROM agentmask._file_grants f JOIN agentmask._agent_holders h ON h.holder = f.grantee
    WHERE agentmask._too_powerful(h.holder) IS NULL
$$;

-- An owner can read, change and grant what it owns, whatever has been revoked.
CREATE FUNCTION agentmask._owned_tables() RETURNS TABLE (policy text, tbl oid, finding agentmask._finding)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT h.policy, t.oid,
           ('error', 'owns_table', t.oid::regclass::text,
            format('%s owns %s', agentmask._who(h.agent, h.holder), t.oid::regclass),
            CASE WHEN h.holder <> h.agent THEN agentmask._leave_sql(h.agent, h.holder)
                 ELSE concat_ws(' ', format('ALTER TABLE %s OWNER TO CURRENT_USER;', t.oid::regclass),
                                agentmask._regrant_sql(h.agent, t.oid)) END)::agentmask._finding
    FROM agentmask._user_tables t JOIN agentmask._agent_holders h ON h.holder = t.relowner
$$;
