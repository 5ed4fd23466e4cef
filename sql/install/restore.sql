-- Triggers that fit rows from a dump into a fresh install.

CREATE FUNCTION agentmask._is_subscription_worker() RETURNS boolean
LANGUAGE sql STABLE RETURN EXISTS (SELECT FROM pg_stat_get_subscription(NULL) WHERE pid = pg_backend_pid());

-- Replica mode alone does not tell, because a restore may set it. The cheap test is inlined.
CREATE FUNCTION agentmask._in_subscription() RETURNS boolean
LANGUAGE sql STABLE
RETURN current_setting('session_replication_role') = 'replica' AND agentmask._is_subscription_worker();

CREATE FUNCTION agentmask._bind_schema() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    NEW.cluster_id := (pg_control_system()).system_identifier;
    SELECT oid INTO NEW.schema_oid FROM pg_namespace WHERE nspname = NEW.schema_name;
    RETURN CASE WHEN FOUND THEN NEW END;
END $$;

CREATE TRIGGER bind BEFORE INSERT ON agentmask.schema_grant
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_schema();

-- pg_upgrade keeps the OIDs of tables and roles, but not those of schemas. Call this before using one.
CREATE FUNCTION agentmask._bind_schemas_after_upgrade() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stale agentmask.schema_grant[];
BEGIN
    WITH taken AS (
        DELETE FROM agentmask.schema_grant g
        WHERE cluster_id IS DISTINCT FROM (SELECT system_identifier FROM pg_control_system()) RETURNING g)
    SELECT array_agg(g) INTO stale FROM taken;
    IF stale IS NOT NULL THEN
        INSERT INTO agentmask.schema_grant SELECT * FROM unnest(stale) ON CONFLICT DO NOTHING;
    END IF;
END $$;

-- The install makes a default policy, a key and an administrator. The dump's replace them.
CREATE FUNCTION agentmask._replace_installed() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    CASE TG_TABLE_NAME
    WHEN 'policy' THEN
        UPDATE agentmask.policy SET version = NEW.version, settings = NEW.settings
        WHERE name = NEW.name;
    WHEN 'admin' THEN
        PERFORM FROM agentmask.admin WHERE role = NEW.role;
    WHEN 'token_key' THEN
        -- Waits for token indexes that a parallel restore is building under the old key.
        LOCK agentmask.token_key IN EXCLUSIVE MODE;
        UPDATE agentmask.token_key SET key = NEW.key;
    END CASE;
    RETURN CASE WHEN NOT FOUND THEN NEW END;
END $$;

CREATE TRIGGER replace_installed BEFORE INSERT ON agentmask.policy
    FOR EACH ROW EXECUTE FUNCTION agentmask._replace_installed();
CREATE TRIGGER replace_installed BEFORE INSERT ON agentmask.admin
    FOR EACH ROW EXECUTE FUNCTION agentmask._replace_installed();
CREATE TRIGGER replace_installed BEFORE INSERT ON agentmask.token_key
    FOR EACH ROW EXECUTE FUNCTION agentmask._replace_installed();
