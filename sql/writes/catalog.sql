-- What agents may write, and what they have changed. The library uses these tables by the numbers of their columns.

-- A rule for writes is part of its table's rule, and goes with it.
CREATE TABLE agentmask.write_rule (
    policy     text COLLATE "C",
    tbl        regclass,
    operations text[] NOT NULL,
    -- What has made the rule unsafe since it was given. The table's writes are refused meanwhile.
    problem    text,
    PRIMARY KEY (policy, tbl)
);

-- The columns that can be given a value. attnum and col are as in column_rule.
CREATE TABLE agentmask.write_column (
    policy text COLLATE "C",
    tbl    regclass,
    attnum smallint,
    col    name NOT NULL,
    PRIMARY KEY (policy, tbl, attnum)
);

-- What agentmask granted, so that it takes back that and nothing else. DELETE has column 0.
CREATE TABLE agentmask.write_grant (
    role      regrole,
    tbl       regclass,
    privilege text COLLATE "C",
    attnum    smallint,
    col       name NOT NULL,
    PRIMARY KEY (tbl, role, privilege, attnum)
);

CREATE TRIGGER bind BEFORE INSERT ON agentmask.write_column
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_column();
CREATE TRIGGER bind BEFORE INSERT ON agentmask.write_grant
    FOR EACH ROW WHEN (NEW.attnum <> 0) EXECUTE FUNCTION agentmask._bind_column();

CREATE FUNCTION agentmask._delete_writes() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_TABLE_NAME = 'table_rule' THEN
        DELETE FROM agentmask.write_rule WHERE policy = OLD.policy AND tbl = OLD.tbl;
    ELSE
        DELETE FROM agentmask.write_column WHERE policy = OLD.policy AND tbl = OLD.tbl;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER delete_writes AFTER DELETE ON agentmask.table_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_writes();
CREATE TRIGGER delete_writes AFTER DELETE ON agentmask.write_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_writes();

CREATE SEQUENCE agentmask.change_id;

-- One row for each changed row, which the library adds in the agent's transaction. It keeps up plain indexes only.
CREATE TABLE agentmask.change_log (
    change_id bigint,
    -- Rises with each row that the transaction changes.
    step      bigint,
    -- When the transaction began, so that a prune takes all of its rows or none.
    at        timestamptz NOT NULL,
    role      text COLLATE "C" NOT NULL,
    policy    text COLLATE "C" NOT NULL,
    tbl       regclass NOT NULL,
    operation text NOT NULL,
    -- From each column's name to its value as text.
    before    jsonb,
    after     jsonb,
    undone_at timestamptz,
    PRIMARY KEY (change_id, step)
);
-- ANALYZE would copy real values into pg_statistic.
ALTER TABLE agentmask.change_log ALTER before SET STATISTICS 0, ALTER after SET STATISTICS 0;
-- How well an agent's text compresses beside hidden values would tell it how much of them it has guessed.
ALTER TABLE agentmask.change_log ALTER before SET STORAGE EXTERNAL, ALTER after SET STORAGE EXTERNAL;

CREATE VIEW agentmask.changes AS
SELECT change_id, role, at, tbl AS table_name, operation, before, after, step, policy, undone_at FROM agentmask.change_log;

CREATE FUNCTION agentmask._prune_changes(older_than timestamptz) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS 'DELETE FROM agentmask.change_log WHERE at < older_than';
