-- What an update of the portable edition must do before the install script runs again: drop objects that
-- are gone or cannot be replaced, and alter tables that exist. Each step must be safe from any release,
-- and safe twice.

-- A constraint trigger cannot be replaced.
DROP TRIGGER chain ON agentmask.audit_inbox;
DROP TRIGGER IF EXISTS follow ON agentmask.changed_table;

-- From 0.1.0.
DROP FUNCTION IF EXISTS agentmask._bind_column;
DROP FUNCTION IF EXISTS agentmask._json_place_sql;
DROP FUNCTION IF EXISTS agentmask._view_query, agentmask._prepare_schema(text), agentmask._share(text, text, text, oid, aclitem[]);
ALTER TABLE agentmask.masked_view ADD IF NOT EXISTS barrier boolean NOT NULL DEFAULT false,
                                  ADD IF NOT EXISTS row_views jsonb NOT NULL DEFAULT '{}';
ALTER TABLE agentmask.table_rule ADD IF NOT EXISTS for_view boolean;
ALTER TABLE agentmask.table_rule ADD IF NOT EXISTS name text COLLATE "C", ADD IF NOT EXISTS pattern text COLLATE "C";
ALTER TABLE agentmask.column_rule ADD IF NOT EXISTS implied boolean NOT NULL DEFAULT false;

-- From 0.1.0. The draft keeps more about each column.
DO $$ BEGIN
    ALTER TYPE agentmask._judged_column ADD ATTRIBUTE shape text, ADD ATTRIBUTE problem text, ADD ATTRIBUTE sampled text[];
EXCEPTION WHEN duplicate_column THEN END $$;
ALTER TABLE agentmask.agent ADD IF NOT EXISTS suspended boolean NOT NULL DEFAULT false;
DROP FUNCTION agentmask._readable;
DO $$
BEGIN
    IF to_regproc('agentmask._describe_0_1') IS NULL THEN
        ALTER FUNCTION agentmask.describe RENAME TO _describe_0_1;
    END IF;
END $$;
