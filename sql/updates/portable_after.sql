-- Ends an update of the portable edition: its views hold the masks, so they are built again. Under pg_tle
-- this runs after ALTER EXTENSION, or the views would become members of the extension.

DO $$
BEGIN
    PERFORM agentmask._set_admin_privileges(role, true) FROM agentmask.admin;
    PERFORM agentmask._fit_restored_rules();
    PERFORM agentmask._update_old_policy(name) FROM agentmask.policy;
    PERFORM agentmask._rebuild();
END $$;
