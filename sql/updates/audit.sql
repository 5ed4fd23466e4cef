-- Brings the audit's tables up from 0.1.0, in either edition. No row is rewritten.

ALTER TABLE agentmask.audit_log
    ADD IF NOT EXISTS bytes bigint, ADD IF NOT EXISTS parameters text[], ADD IF NOT EXISTS claims jsonb,
    ADD IF NOT EXISTS names_id uuid,
    ALTER login_role DROP NOT NULL, ALTER tables DROP NOT NULL, ALTER columns DROP NOT NULL,
    ALTER masked_columns DROP NOT NULL;
ALTER TABLE agentmask.audit_inbox
    ADD IF NOT EXISTS bytes bigint, ADD IF NOT EXISTS parameters text[], ADD IF NOT EXISTS claims jsonb;
DROP INDEX IF EXISTS agentmask.audit_log_role_at;
