-- The audit table, and what feeds it.

-- A row has either a names_id, or its own values in the columns that audit_names has too.
CREATE TABLE agentmask.audit_log (
    seq              bigint PRIMARY KEY,
    at               timestamptz NOT NULL,
    role             text COLLATE "C" NOT NULL,
    login_role       text COLLATE "C",
    policy           text COLLATE "C",
    policy_version   bigint,
    session_id       text COLLATE "C",
    client_addr      inet,
    application_name text,
    statement        text,
    outcome          text NOT NULL,
    rule             text,
    sqlstate         text,
    tables           text[],
    columns          text[],
    masked_columns   text[],
    rows             bigint,
    duration_ms      double precision,
    context          jsonb,
    hash             bytea NOT NULL,
    bytes            bigint,
    parameters       text[],
    claims           jsonb,
    changed_rows     bigint,
    change_id        bigint,
    committed        boolean,
    names_id         uuid
);
-- Equal keys share an entry, so this takes a fifth of the room that one on (role, at) would.
CREATE INDEX audit_log_role ON agentmask.audit_log (role);
CREATE INDEX audit_log_at ON agentmask.audit_log USING brin (at) WITH (autosummarize = on);

-- The names that an agent's rows repeat. The id is their hash, so it means the same in any database.
-- No row after last_seq uses them.
CREATE TABLE agentmask.audit_names (
    id               uuid PRIMARY KEY,
    last_seq         bigint NOT NULL,
    login_role       text COLLATE "C" NOT NULL,
    policy           text COLLATE "C",
    policy_version   bigint,
    client_addr      inet,
    application_name text,
    tables           text[] NOT NULL,
    columns          text[] NOT NULL,
    masked_columns   text[] NOT NULL
);

-- Its columns are those of audit_log, in their order, without the last.
CREATE VIEW agentmask.audit AS
SELECT a.seq, a.at, a.role,
       coalesce(a.login_role, n.login_role) AS login_role,
       coalesce(a.policy, n.policy) AS policy,
       coalesce(a.policy_version, n.policy_version) AS policy_version,
       a.session_id,
       coalesce(a.client_addr, n.client_addr) AS client_addr,
       coalesce(a.application_name, n.application_name) AS application_name,
       a.statement, a.outcome, a.rule, a.sqlstate,
       coalesce(a.tables, n.tables) AS tables,
       coalesce(a.columns, n.columns) AS columns,
       coalesce(a.masked_columns, n.masked_columns) AS masked_columns,
       a.rows, a.duration_ms, a.context, a.hash, a.bytes, a.parameters, a.claims, a.changed_rows, a.change_id, a.committed
FROM agentmask.audit_log a LEFT JOIN agentmask.audit_names n ON n.id = a.names_id;

-- Administration calls commit or roll back with their row here. The rows get their place
-- in the chain afterwards, so an open transaction holds up nobody.
CREATE TABLE agentmask.audit_inbox (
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
    bytes            bigint,
    parameters       text[],
    claims           jsonb,
    changed_rows     bigint,
    change_id        bigint,
    committed        boolean
);

-- Whoever extends the chain locks this first. It is a view of nothing, so that neither readers
-- nor VACUUM and ANALYZE ever hold it up.
CREATE VIEW agentmask._chain_lock AS SELECT;

-- The last row that each prune removed. The chain goes on from the newest. An administrator's prune stays
-- here with its author and time, when a later one has removed its row from the audit.
CREATE TABLE agentmask.audit_anchor (
    seq       bigint PRIMARY KEY,
    hash      bytea NOT NULL,
    pruned_by text,
    pruned_at timestamptz
);

-- Without a row, the audit is kept for ever.
CREATE TABLE agentmask.audit_retention (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    keep   interval NOT NULL
);

-- The end of what a restore has brought so far. All that is above it was chained by this install.
CREATE TABLE agentmask.audit_restored (
    seq  bigint PRIMARY KEY,
    hash bytea NOT NULL
);
