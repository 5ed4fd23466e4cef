-- What an update of either edition must do before the install script runs again. Each step must be safe twice.

-- From 0.1.0. No audit row is rewritten.
ALTER TABLE agentmask.audit_log
    ADD IF NOT EXISTS bytes bigint, ADD IF NOT EXISTS parameters text[], ADD IF NOT EXISTS claims jsonb,
    ADD IF NOT EXISTS changed_rows bigint, ADD IF NOT EXISTS change_id bigint, ADD IF NOT EXISTS committed boolean,
    ADD IF NOT EXISTS names_id uuid,
    ALTER login_role DROP NOT NULL, ALTER tables DROP NOT NULL, ALTER columns DROP NOT NULL,
    ALTER masked_columns DROP NOT NULL;
ALTER TABLE agentmask.audit_inbox
    ADD IF NOT EXISTS bytes bigint, ADD IF NOT EXISTS parameters text[], ADD IF NOT EXISTS claims jsonb,
    ADD IF NOT EXISTS changed_rows bigint, ADD IF NOT EXISTS change_id bigint, ADD IF NOT EXISTS committed boolean;
DROP INDEX IF EXISTS agentmask.audit_log_role_at;
ALTER TABLE agentmask.audit_anchor ADD IF NOT EXISTS pruned_by text, ADD IF NOT EXISTS pruned_at timestamptz;

-- A row whose name is another schema's has been through pg_upgrade, and is left to be bound again.
ALTER TABLE agentmask.schema_grant ADD IF NOT EXISTS cluster_id bigint;
UPDATE agentmask.schema_grant g SET cluster_id = (pg_control_system()).system_identifier
WHERE cluster_id IS NULL AND NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = g.schema_name AND oid <> g.schema_oid);
