-- The schemas and views that agentmask makes: who owns them, who may use them, and their comments.

CREATE FUNCTION agentmask._views_in(home name) RETURNS TABLE (oid oid, relname name)
LANGUAGE sql STABLE ROWS 100 SET search_path = pg_catalog, pg_temp AS $$
    -- pg_class has no index that starts with the schema.
    SELECT c.oid, c.relname FROM pg_namespace n
    JOIN pg_depend d ON d.refclassid = n.tableoid AND d.refobjid = n.oid AND d.classid = 'pg_class'::regclass
    JOIN pg_class c ON c.oid = d.objid AND c.relkind = 'v'
    WHERE n.nspname = home
$$;

-- Gives these roles one privilege on an object, and nobody else any, whatever default privileges have given.
CREATE FUNCTION agentmask._share(readers oid[], privilege text, object text, owner oid, acl aclitem[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    extra oid[] := ARRAY(SELECT DISTINCT grantee FROM aclexplode(acl) WHERE grantee <> owner
                         AND (grantee <> ALL (readers) OR privilege_type <> privilege OR is_grantable));
    who oid;
BEGIN
    FOREACH who IN ARRAY extra LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', object, CASE who WHEN 0 THEN 'PUBLIC' ELSE who::regrole::text END);
    END LOOP;
    FOR who IN SELECT unnest(readers) EXCEPT SELECT grantee FROM aclexplode(acl) WHERE grantee <> ALL (extra) LOOP
        EXECUTE format('GRANT %s ON %s TO %s', privilege, object, who::regrole);
    END LOOP;
END $$;

CREATE FUNCTION agentmask._share_view(view regclass, readers oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    PERFORM agentmask._share(readers, 'SELECT', view::text, relowner, relacl) FROM pg_class WHERE oid = view;
END $$;

-- A restore of the pg_tle extension makes whoever runs it the installer, while these schemas keep their owner.
-- That role is an administrator, and the new installer takes them over if it can.
CREATE FUNCTION agentmask._prepare_schema(home name, readers oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    owner regrole := (SELECT nspowner FROM pg_namespace WHERE nspname = home);
BEGIN
    IF owner IS NULL THEN
        EXECUTE format('CREATE SCHEMA %I', home);
    ELSIF pg_get_userbyid(owner) <> current_user THEN
        IF NOT pg_has_role(owner, 'USAGE') OR NOT agentmask._is_admin(owner) THEN
            PERFORM agentmask._fail(format('schema %I does not belong to %I', home, current_user),
                                    'The masked views go there. Drop or rename it.');
        END IF;
        EXECUTE format('ALTER SCHEMA %I OWNER TO CURRENT_USER', home);
    END IF;
    PERFORM agentmask._share(readers, 'USAGE', format('SCHEMA %I', home), nspowner, nspacl)
    FROM pg_namespace WHERE nspname = home;
END $$;

CREATE FUNCTION agentmask._drop_schema_if_empty(home name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_namespace n WHERE nspname = home AND pg_has_role(nspowner, 'USAGE') AND NOT EXISTS (
                   SELECT FROM pg_depend WHERE refclassid = n.tableoid AND refobjid = n.oid AND deptype = 'n')) THEN
        EXECUTE format('DROP SCHEMA %I', home);
    END IF;
END $$;

-- Gives a view the comments of a relation and of its columns with the same names. This waits for no reader.
CREATE FUNCTION agentmask._copy_comments(source regclass, view regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    comment record;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_description WHERE objoid IN (source, view) AND classoid = 'pg_class'::regclass) THEN
        RETURN;
    END IF;
    FOR comment IN
        SELECT * FROM (
            SELECT 'VIEW ' || view, obj_description(source, 'pg_class'), obj_description(view, 'pg_class')
            UNION ALL
            SELECT format('COLUMN %s.%I', view, own.attname), col_description(source, a.attnum), col_description(view, own.attnum)
            FROM pg_attribute own JOIN pg_attribute a ON a.attrelid = source AND a.attname = own.attname
            WHERE own.attrelid = view) c(object, wanted, held)
        WHERE wanted IS DISTINCT FROM held
    LOOP
        EXECUTE format('COMMENT ON %s IS %L', comment.object, comment.wanted);
    END LOOP;
END $$;
