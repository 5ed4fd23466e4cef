-- The tables that hold policy and key. Only the administration functions write them.
-- They have no foreign keys, because a parallel restore loads them in any order.

CREATE SCHEMA agentmask;

CREATE TABLE agentmask.policy (
    name     text COLLATE "C" PRIMARY KEY,
    version  bigint NOT NULL DEFAULT 1,
    settings jsonb NOT NULL DEFAULT '{}'
);

CREATE TABLE agentmask.agent (
    role       regrole PRIMARY KEY,
    policy     text COLLATE "C" NOT NULL,
    expires_at timestamptz,
    suspended  boolean NOT NULL DEFAULT false
);

CREATE TABLE agentmask.admin (
    role regrole PRIMARY KEY
);

-- A row that is not allowed keeps out a parent's rule, a pattern and protect.
CREATE TABLE agentmask.table_rule (
    policy  text COLLATE "C",
    tbl     regclass,
    allowed boolean NOT NULL,
    -- The native edition notes this, so that a dump cannot carry a view's rule to a table.
    for_view boolean,
    -- The table's name when it was last seen. NULL in a row that release 0.1.0 stored, until _adopt_old_rules.
    name    text COLLATE "C",
    -- The pattern that made this rule and keeps it up. NULL for a table's own rule.
    pattern text COLLATE "C",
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
    -- Visible, but not granted, because a child table hides it or a relative has a row filter.
    withheld boolean NOT NULL DEFAULT false,
    -- Hidden because its table's rule left it out. That is a decision, which a later column lacks.
    implied  boolean NOT NULL DEFAULT false,
    PRIMARY KEY (policy, tbl, attnum)
);
CREATE INDEX column_rule_withheld ON agentmask.column_rule (tbl) WHERE withheld;
-- The library asks this whether a policy has any such column.
CREATE INDEX column_rule_searchable ON agentmask.column_rule (policy) WHERE options ? 'searchable';

-- A rule by name. `role` is its author, whose rights limit its reach. `columns` is as in a document.
CREATE TABLE agentmask.pattern_rule (
    policy      text COLLATE "C",
    pattern     text COLLATE "C",
    -- For LIKE, with ! as the escape.
    schema_like text COLLATE "C" NOT NULL,
    table_like  text COLLATE "C" NOT NULL,
    -- How many characters it spells out.
    literals    integer NOT NULL,
    role        regrole NOT NULL,
    columns     jsonb NOT NULL,
    PRIMARY KEY (policy, pattern)
);

-- The rule that a table had when it gave up a name, as in a document. It allows nothing.
CREATE TABLE agentmask.lost_rule (
    policy text COLLATE "C",
    name   text COLLATE "C",
    entry  jsonb NOT NULL,
    -- A denial that never had a rule: one from the audit of release 0.1.0, or from _put_denial.
    recalled boolean NOT NULL DEFAULT false,
    PRIMARY KEY (policy, name)
);

CREATE TABLE agentmask.trusted_view (
    policy text COLLATE "C",
    tbl    regclass,
    PRIMARY KEY (policy, tbl)
);

-- Functions are named by signature, because pg_upgrade does not keep their OIDs.
CREATE TABLE agentmask.function_rule (
    policy    text COLLATE "C",
    signature text COLLATE "C",
    rule      text CHECK (rule IN ('allow', 'deny', 'trust')),
    -- Nothing reads this, but dumps of release 0.1.0 fill it.
    bound     oid,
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
    -- The system identifier under which schema_oid holds. pg_upgrade changes both.
    cluster_id  bigint,
    PRIMARY KEY (role, schema_oid)
);

CREATE TABLE agentmask.token_key (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    key    bytea NOT NULL
);
-- ANALYZE would copy the key into pg_statistic.
ALTER TABLE agentmask.token_key ALTER key SET STATISTICS 0;

-- Where the key was last set. A copy of the database has this table's OID, and a restore has another.
CREATE TABLE agentmask.key_origin (
    database_oid oid PRIMARY KEY,
    table_oid    oid NOT NULL
);

CREATE FUNCTION agentmask._delete_dependents() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_TABLE_NAME = 'table_rule' THEN
        DELETE FROM agentmask.column_rule WHERE policy = OLD.policy AND tbl = OLD.tbl;
    ELSIF EXISTS (SELECT FROM agentmask.agent WHERE policy = OLD.name) THEN
        PERFORM agentmask._fail(format('policy "%s" is in use', OLD.name), 'Call remove_agent first.');
    ELSE
        DELETE FROM agentmask.table_rule WHERE policy = OLD.name;
        DELETE FROM agentmask.trusted_view WHERE policy = OLD.name;
        DELETE FROM agentmask.function_rule WHERE policy = OLD.name;
        DELETE FROM agentmask.pattern_rule WHERE policy = OLD.name;
        DELETE FROM agentmask.lost_rule WHERE policy = OLD.name;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER delete_dependents AFTER DELETE ON agentmask.policy
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_dependents();
CREATE TRIGGER delete_dependents AFTER DELETE ON agentmask.table_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_dependents();
