-- The audit table, and what feeds it.

CREATE TABLE agentmask.audit_log (
    seq              bigint PRIMARY KEY,
    at               timestamptz NOT NULL,
    role             text COLLATE "C" NOT NULL,
    login_role       text COLLATE "C" NOT NULL,
    policy           text COLLATE "C",
    policy_version   bigint,
    session_id       text COLLATE "C",
    client_addr      inet,
    application_name text,
    statement        text,
    outcome          text NOT NULL,
    rule             text,
    sqlstate         text,
    tables           text[] NOT NULL,
    columns          text[] NOT NULL,
    masked_columns   text[] NOT NULL,
    rows             bigint,
    duration_ms      double precision,
    context          jsonb,
    hash             bytea NOT NULL
);
CREATE INDEX audit_log_role_at ON agentmask.audit_log (role, at);
CREATE INDEX audit_log_at ON agentmask.audit_log USING brin (at) WITH (autosummarize = on);

CREATE VIEW agentmask.audit AS SELECT * FROM agentmask.audit_log;

-- Administration calls commit or roll back with their row here. The rows get their place
-- in the chain afterwards, so an open transaction holds up nobody.
CREATE TABLE agentmask.audit_inbox (LIKE agentmask.audit_log);
ALTER TABLE agentmask.audit_inbox DROP IF EXISTS seq, DROP IF EXISTS hash;

-- Whoever extends the chain locks this first. It is a view of nothing, so that neither readers
-- nor VACUUM and ANALYZE ever hold it up.
CREATE VIEW agentmask._chain_lock AS SELECT;

-- The last row that each prune removed. The chain goes on from the newest.
CREATE TABLE agentmask.audit_anchor (
    seq  bigint PRIMARY KEY,
    hash bytea NOT NULL
);

-- The end of what a restore has brought so far. All that is above it was chained by this install.
CREATE TABLE agentmask.audit_restored (
    seq  bigint PRIMARY KEY,
    hash bytea NOT NULL
);
