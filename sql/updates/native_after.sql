-- Ends an update of the native edition.

-- The table's trigger makes open sessions look for the extension's objects again.
UPDATE agentmask.policy SET version = version;
