-- What an update of the native edition must do before the install script runs again: drop objects that
-- cannot be replaced, and alter tables that exist. Each step must be safe from any release.
--
-- No released function, table or view may go, nor a function change its argument types: a dump of that
-- release grants each of them to its administrators, and would fail to restore.

-- The install script makes these again. Meanwhile they would fire on its own commands.
DROP EVENT TRIGGER IF EXISTS agentmask_before_alter, agentmask_after_alter, agentmask_after_create, agentmask_after_drop;
DROP EVENT TRIGGER IF EXISTS agentmask_before_rename;
DROP EVENT TRIGGER IF EXISTS agentmask_apply_patterns;

-- From 0.1.0.
ALTER TABLE agentmask.table_rule ADD IF NOT EXISTS for_view boolean;
ALTER TABLE agentmask.table_rule ADD IF NOT EXISTS name text COLLATE "C", ADD IF NOT EXISTS pattern text COLLATE "C";
ALTER TABLE agentmask.column_rule ADD IF NOT EXISTS implied boolean NOT NULL DEFAULT false;
UPDATE agentmask.table_rule r SET for_view = c.relkind = 'v' FROM pg_class c WHERE c.oid = r.tbl AND r.for_view IS NULL;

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
