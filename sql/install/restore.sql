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
    SELECT oid INTO NEW.schema_oid FROM pg_namespace WHERE nspname = NEW.schema_name;
    RETURN CASE WHEN FOUND THEN NEW END;
END $$;

CREATE TRIGGER bind BEFORE INSERT ON agentmask.schema_grant
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_schema();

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
