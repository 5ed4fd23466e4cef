-- Who may use agentmask's own objects.

-- Grants only what is missing. A GRANT in an extension's script records the object's whole list of
-- privileges as its initial one, and pg_dump would then leave the user's own grants out.
CREATE FUNCTION agentmask._grant_to_public() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    fn regprocedure;
BEGIN
    IF NOT has_schema_privilege('public', 'agentmask', 'USAGE') THEN
        GRANT USAGE ON SCHEMA agentmask TO PUBLIC;
    END IF;
    FOR fn IN
        SELECT oid FROM pg_proc
        WHERE pronamespace = 'agentmask'::regnamespace AND proname = ANY (agentmask._public_functions())
          AND NOT has_function_privilege('public', oid, 'EXECUTE')
    LOOP
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', fn);
    END LOOP;
END $$;

-- PUBLIC may call any new function, and ALTER DEFAULT PRIVILEGES may have handed new objects to anyone.
-- What an update found in place keeps the grants that it has been given since.
DO $$
DECLARE
    kept text[] := coalesce(nullif(current_setting('agentmask_update.kept', true), ''), '{}');
    held record;
BEGIN
    FOR held IN
        SELECT DISTINCT o.kind, o.name, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS holder
        FROM pg_namespace n, LATERAL (
            SELECT 'SCHEMA', n.oid, 'agentmask', n.nspacl
            UNION ALL
            SELECT 'TABLE', oid, oid::regclass::text, relacl FROM pg_class WHERE relnamespace = n.oid
            UNION ALL
            SELECT 'FUNCTION', oid, oid::regprocedure::text, coalesce(proacl, acldefault('f', proowner))
            FROM pg_proc WHERE pronamespace = n.oid
        ) o(kind, oid, name, acl), aclexplode(o.acl) a
        WHERE n.nspname = 'agentmask' AND a.grantee <> n.nspowner AND o.kind || o.oid <> ALL (kept)
    LOOP
        EXECUTE format('REVOKE ALL ON %s %s FROM %s', held.kind, held.name, held.holder);
    END LOOP;
END $$;

DO 'BEGIN PERFORM agentmask._grant_to_public(), agentmask._grant_to_monitors(); END';
