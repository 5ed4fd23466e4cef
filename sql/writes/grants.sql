-- The second wall for writes: the allowed operations on the listed columns, and nothing else.

-- No grant is limited to some rows, so a table with a row filter gets none.
CREATE FUNCTION agentmask._wanted_write_grants(tbl oid) RETURNS SETOF agentmask.write_grant
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT g.role, r.tbl, upper(operation), coalesce(a.attnum, 0::smallint), coalesce(a.attname, '')
    FROM agentmask.write_rule r
    JOIN agentmask.agent g ON g.policy = r.policy
    JOIN pg_roles ON pg_roles.oid = g.role
    CROSS JOIN unnest(r.operations) operation
    LEFT JOIN (agentmask.write_column c JOIN pg_attribute a ON a.attrelid = c.tbl AND a.attnum = c.attnum AND NOT a.attisdropped)
           ON c.policy = r.policy AND c.tbl = r.tbl AND operation <> 'delete'
    WHERE r.tbl = $1 AND (operation = 'delete' OR a.attnum IS NOT NULL)
      AND NOT EXISTS (SELECT FROM agentmask._filtering(r.policy, $1))
$$;

CREATE FUNCTION agentmask._holds_write_grant(g agentmask.write_grant) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM aclexplode(CASE g.attnum WHEN 0 THEN (SELECT relacl FROM pg_class WHERE oid = g.tbl)
                               ELSE (SELECT attacl FROM pg_attribute WHERE attrelid = g.tbl AND attnum = g.attnum) END)
        WHERE grantee = g.role AND privilege_type = g.privilege)
$$;

-- As in "UPDATE (status) ON tickets".
CREATE FUNCTION agentmask._write_grant_sql(g agentmask.write_grant) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('%s%s ON %s', g.privilege,
                  (SELECT format(' (%I)', attname) FROM pg_attribute WHERE attrelid = g.tbl AND attnum = g.attnum), g.tbl)
$$;

CREATE FUNCTION agentmask._grant_writes(target oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change agentmask.write_grant;
BEGIN
    FOR change IN
        DELETE FROM agentmask.write_grant g
        WHERE g.tbl = target AND (g.role, g.privilege, g.attnum) NOT IN (
            SELECT role, privilege, attnum FROM agentmask._wanted_write_grants(target))
        RETURNING g.*
    LOOP
        IF agentmask._holds_write_grant(change) THEN
            EXECUTE format('REVOKE %s FROM %s', agentmask._write_grant_sql(change), change.role);
        END IF;
    END LOOP;

    -- A privilege that someone else granted already is theirs to revoke.
    FOR change IN SELECT * FROM agentmask._wanted_write_grants(target) w WHERE NOT agentmask._holds_write_grant(w) LOOP
        INSERT INTO agentmask.write_grant SELECT change.* ON CONFLICT DO NOTHING;
        EXECUTE format('GRANT %s TO %s', agentmask._write_grant_sql(change), change.role);
    END LOOP;
END $$;

-- Whether a policy asks for this grant. Column 0 is the whole table.
CREATE FUNCTION agentmask._is_wanted_write_grant(holder oid, tbl oid, privilege text, attnum smallint) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM agentmask._wanted_write_grants($2) w WHERE w.role = $1 AND w.privilege = $3 AND w.attnum = $4)
$$;

-- Without the extension, nothing would bound or record what these grants allow.
CREATE FUNCTION agentmask._revoke_all_writes() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM agentmask.write_rule;
    SELECT agentmask._grant_writes(tbl) FROM (SELECT DISTINCT tbl FROM agentmask.write_grant) granted;
$$;
