-- The second wall: SELECT on visible columns and on nothing else.

-- Whether reading `col` through `parent` could reach a child whose own rule, or whose other
-- parent's, hides it.
CREATE FUNCTION agentmask._hidden_below(policy text, parent oid, col name) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM agentmask._descendants(parent) child
        CROSS JOIN LATERAL (
            SELECT r.tbl, r.allowed FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = child
            UNION ALL
            SELECT r.tbl, r.allowed FROM pg_inherits i, agentmask._rulers($1, i.inhrelid) r
            WHERE i.inhrelid = child AND i.inhseqno > 1) ruler
        LEFT JOIN pg_attribute a ON a.attrelid = ruler.tbl AND a.attname = $3
        WHERE NOT ruler.allowed OR (a.attnum IS NOT NULL AND NOT EXISTS (
            SELECT FROM agentmask.column_rule c
            WHERE c.policy = $1 AND c.tbl = ruler.tbl AND c.attnum = a.attnum AND c.mask IS NULL)))
$$;

-- Brings `withheld` up to date for a table's rules. True if that changed any.
CREATE FUNCTION agentmask._update_withheld(target oid) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE agentmask.column_rule r SET withheld = NOT r.withheld FROM pg_class c
    WHERE c.oid = target AND r.policy = ANY (ARRAY(SELECT name FROM agentmask.policy)) AND r.tbl = target
      AND r.withheld <> (r.mask IS NULL AND (
          (c.relhassubclass AND agentmask._hidden_below(r.policy, target, r.col))
          OR EXISTS (SELECT FROM agentmask._filtering(r.policy, target) f WHERE f.tbl <> target)));
    RETURN FOUND;
END $$;

-- A view runs with its owner's rights, so a grant on one would pass hidden columns of its
-- base tables. Only a trusted view gets one.
CREATE FUNCTION agentmask._wanted_columns(tbl oid) RETURNS TABLE (role regrole, attnum smallint, col name)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    SELECT g.role, r.attnum, r.col
    FROM agentmask.agent g
    JOIN pg_roles ON pg_roles.oid = g.role
    JOIN agentmask.column_rule r ON r.policy = g.policy AND r.tbl = $1 AND r.mask IS NULL
    JOIN pg_class c ON c.oid = $1
    WHERE agentmask._may_grant(g, $1) AND CASE
        -- No grant is limited to some rows.
        WHEN EXISTS (SELECT FROM agentmask.row_filter f WHERE f.policy = g.policy AND f.tbl = $1) THEN false
        WHEN c.relkind = 'v' THEN
            EXISTS (SELECT FROM agentmask.trusted_view v WHERE v.policy = g.policy AND v.tbl = $1)
        ELSE NOT r.withheld END;
    RETURN QUERY SELECT * FROM agentmask._wanted_addresses($1);
END $$;

CREATE FUNCTION agentmask._grant_columns(target oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
SET jit = off AS $$
DECLARE
    change record;
BEGIN
    -- Grants go by name, and a migration may have left the stored names behind.
    PERFORM agentmask._follow_columns(ARRAY[target]);
    PERFORM agentmask._update_withheld(target);
    FOR change IN
        WITH stale AS (
            DELETE FROM agentmask.column_grant g
            WHERE g.tbl = target
              AND (g.role, g.attnum) NOT IN (SELECT role, attnum FROM agentmask._wanted_columns(target))
            RETURNING g.role, g.col)
        SELECT role, string_agg(quote_ident(col), ', ') AS cols
        FROM stale JOIN pg_roles ON pg_roles.oid = role GROUP BY role
    LOOP
        EXECUTE format('REVOKE SELECT (%s) ON %s FROM %s', change.cols, target::regclass, change.role);
    END LOOP;

    -- A column that someone else granted already is theirs to revoke.
    FOR change IN
        WITH missing AS (
            SELECT w.* FROM agentmask._wanted_columns(target) w
            JOIN pg_attribute a ON a.attrelid = target AND a.attnum = w.attnum
            WHERE NOT EXISTS (SELECT FROM aclexplode(a.attacl)
                              WHERE grantee = w.role AND privilege_type = 'SELECT')),
        noted AS (
            INSERT INTO agentmask.column_grant SELECT role, target, attnum, col FROM missing
            ON CONFLICT DO NOTHING)
        SELECT role, string_agg(quote_ident(col), ', ') AS cols FROM missing GROUP BY role
    LOOP
        EXECUTE format('GRANT SELECT (%s) ON %s TO %s', change.cols, target::regclass, change.role);
    END LOOP;
END $$;

CREATE FUNCTION agentmask._grant_schemas(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change record;
    grantor name;
BEGIN
    PERFORM agentmask._bind_schemas_after_upgrade();
    FOR change IN
        DELETE FROM agentmask.schema_grant s
        WHERE NOT EXISTS (
            SELECT FROM agentmask.agent g
            JOIN agentmask.table_rule r ON r.policy = g.policy AND r.allowed
            JOIN pg_class c ON c.oid = r.tbl
            WHERE g.role = s.role AND (c.relnamespace = s.schema_oid OR (c.relhassubclass AND EXISTS (
                SELECT FROM agentmask._descendants(c.oid) child JOIN pg_class k ON k.oid = child
                WHERE k.relnamespace = s.schema_oid))))
        RETURNING s.role, s.schema_oid
    LOOP
        CONTINUE WHEN NOT EXISTS (SELECT FROM pg_roles r, pg_namespace n
                                  WHERE r.oid = change.role AND n.oid = change.schema_oid);
        EXECUTE format('REVOKE USAGE ON SCHEMA %s FROM %s', change.schema_oid::regnamespace, change.role);
    END LOOP;

    FOR change IN
        SELECT DISTINCT g.role, n.oid, n.nspname
        FROM unnest(tables) t
        JOIN pg_class c ON c.oid = t AND c.relpersistence <> 't'
        JOIN pg_namespace n ON n.oid = c.relnamespace
        CROSS JOIN agentmask.agent g
        WHERE NOT has_schema_privilege(g.role, n.oid, 'USAGE')
          AND EXISTS (SELECT FROM pg_roles WHERE oid = g.role)
          AND (SELECT bool_and(allowed) FROM agentmask._rulers(g.policy, t))
    LOOP
        SELECT who INTO grantor FROM unnest(ARRAY[pg_get_userbyid(agentmask._caller()), current_user]) who
        WHERE NOT has_schema_privilege(who, change.oid, 'USAGE WITH GRANT OPTION');
        IF FOUND THEN
            PERFORM agentmask._fail(
                format('role %I cannot grant USAGE on schema %I', grantor, change.nspname),
                format('Have the schema''s owner grant it to %s.', change.role), 'not_grantable', '42501');
        END IF;
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO %s', change.nspname, change.role);
        INSERT INTO agentmask.schema_grant VALUES (change.role, change.oid, change.nspname)
        ON CONFLICT DO NOTHING;
    END LOOP;
END $$;

-- Every table of a policy, with the tables that share their rows.
CREATE FUNCTION agentmask._policy_tables(policy text) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(
        SELECT DISTINCT unnest(CASE WHEN c.relhassubclass OR c.oid IN (SELECT inhrelid FROM pg_inherits)
                                    THEN agentmask._family(c.oid) ELSE ARRAY[c.oid] END)
        FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl WHERE r.policy = $1)
$$;

-- Brings the privileges on these tables in line with every policy.
CREATE FUNCTION agentmask._grant(tables oid[]) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._grant_columns(t) FROM unnest(tables) t
    WHERE t IN (SELECT r.tbl FROM agentmask.policy p JOIN agentmask.table_rule r
                ON r.policy = p.name AND r.tbl = t)
       OR EXISTS (SELECT FROM agentmask.column_grant WHERE tbl = t);
    SELECT agentmask._grant_schemas(tables);
$$;
