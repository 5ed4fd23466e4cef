-- Last step of the install: the first rows, and who may use what.

-- ALTER DEFAULT PRIVILEGES may have handed the new objects to anyone.
DO $$
DECLARE
    holder text;
BEGIN
    FOR holder IN
        SELECT 'PUBLIC'
        UNION
        SELECT a.grantee::regrole::text
        FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) a, pg_catalog.pg_namespace n
        WHERE n.nspname = 'agentmask' AND d.defaclrole = n.nspowner AND a.grantee NOT IN (0, n.nspowner)
    LOOP
        EXECUTE 'REVOKE ALL ON SCHEMA agentmask FROM ' || holder;
        EXECUTE 'REVOKE ALL ON ALL TABLES IN SCHEMA agentmask FROM ' || holder;
        EXECUTE 'REVOKE ALL ON ALL FUNCTIONS IN SCHEMA agentmask FROM ' || holder;
    END LOOP;
END $$;

GRANT USAGE ON SCHEMA agentmask TO PUBLIC;
GRANT EXECUTE ON FUNCTION agentmask.describe, agentmask.validate, agentmask.log_event TO PUBLIC;

INSERT INTO agentmask.policy (name) VALUES ('default');
INSERT INTO agentmask.token_key (key) VALUES (agentmask._random_key());
INSERT INTO agentmask.admin VALUES (agentmask._caller());
