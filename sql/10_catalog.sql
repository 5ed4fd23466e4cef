-- The tables that hold policy and key. Only the administration functions write them.

CREATE SCHEMA agentmask;

CREATE TABLE agentmask.policy (
    name     text COLLATE "C" PRIMARY KEY,
    version  bigint NOT NULL DEFAULT 1,
    settings jsonb NOT NULL DEFAULT '{}'
);

CREATE TABLE agentmask.agent (
    role       regrole PRIMARY KEY,
    policy     text COLLATE "C" NOT NULL REFERENCES agentmask.policy,
    expires_at timestamptz
);

CREATE TABLE agentmask.admin (
    role regrole PRIMARY KEY
);

-- A row that is not allowed keeps a partition or child table from taking its parent's rule.
CREATE TABLE agentmask.table_rule (
    policy  text COLLATE "C" REFERENCES agentmask.policy ON DELETE CASCADE,
    tbl     regclass,
    allowed boolean NOT NULL,
    PRIMARY KEY (policy, tbl)
);

-- A column without a row is hidden with mask auto; a NULL mask makes it visible.
-- attnum identifies the column, so a rule never passes to another column with its name.
-- col carries the rule through a dump, which renumbers columns.
CREATE TABLE agentmask.column_rule (
    policy  text COLLATE "C",
    tbl     regclass,
    attnum  smallint,
    col     name NOT NULL,
    mask    text,
    options jsonb NOT NULL DEFAULT '{}',
    PRIMARY KEY (policy, tbl, attnum),
    FOREIGN KEY (policy, tbl) REFERENCES agentmask.table_rule ON DELETE CASCADE
);

CREATE TABLE agentmask.trusted_view (
    policy text COLLATE "C" REFERENCES agentmask.policy ON DELETE CASCADE,
    tbl    regclass,
    PRIMARY KEY (policy, tbl)
);

-- Functions are named by signature, because pg_upgrade does not keep their OIDs.
CREATE TABLE agentmask.function_rule (
    policy    text COLLATE "C" REFERENCES agentmask.policy ON DELETE CASCADE,
    signature text COLLATE "C",
    rule      text CHECK (rule IN ('allow', 'deny', 'trust')),
    PRIMARY KEY (policy, signature, rule)
);

-- What agentmask granted, so that it takes back that and nothing else.
CREATE TABLE agentmask.column_grant (
    role   regrole,
    tbl    regclass,
    attnum smallint,
    col    name NOT NULL,
    PRIMARY KEY (tbl, role, attnum)
);

CREATE TABLE agentmask.schema_grant (
    role        regrole,
    schema_oid  oid,
    schema_name name NOT NULL,
    PRIMARY KEY (role, schema_oid)
);

CREATE TABLE agentmask.token_key (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    key    bytea NOT NULL
);
-- ANALYZE would copy the key into pg_statistic.
ALTER TABLE agentmask.token_key ALTER key SET STATISTICS 0;
