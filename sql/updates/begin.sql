-- Opens an update of either edition.

SET LOCAL search_path = pg_catalog, pg_temp;

-- Administration calls take these locks in this order, and the audit's loader the second before any other.
LOCK agentmask.policy IN EXCLUSIVE MODE;
LOCK agentmask._chain_lock IN ACCESS EXCLUSIVE MODE;

-- install/privileges.sql leaves the objects listed here alone.
DO $$
BEGIN
    PERFORM set_config('agentmask_update.kept', ARRAY(
        SELECT 'SCHEMA' || 'agentmask'::regnamespace::oid
        UNION ALL SELECT 'TABLE' || oid FROM pg_class WHERE relnamespace = 'agentmask'::regnamespace
        UNION ALL SELECT 'FUNCTION' || oid FROM pg_proc WHERE pronamespace = 'agentmask'::regnamespace)::text, true);
END $$;
