-- The rows that a fresh install starts with. An update finds the default policy, and adds none.

DO $$
BEGIN
    IF NOT EXISTS (SELECT FROM agentmask.policy) THEN
        INSERT INTO agentmask.policy (name) VALUES ('default');
        INSERT INTO agentmask.token_key (key) VALUES (agentmask._random_key());
        INSERT INTO agentmask.admin VALUES (agentmask._caller());
    END IF;
END $$;
