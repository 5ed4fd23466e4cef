-- Ends an update of the native edition.

DO 'BEGIN PERFORM agentmask._update_old_policy(name) FROM agentmask.policy; END';

-- The table's trigger makes open sessions look for the extension's objects again.
UPDATE agentmask.policy SET version = version;
