-- What the portable edition stores besides the policy.

-- The key as a block of HMAC-SHA256, each byte combined with `fill`.
CREATE FUNCTION agentmask._key_block(key bytea, fill integer) RETURNS bytea
LANGUAGE sql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(set_byte('0', 0, fill # CASE WHEN i < length(short) THEN get_byte(short, i) ELSE 0 END), '' ORDER BY i)
    FROM (SELECT CASE WHEN length(key) > 64 THEN sha256(key) ELSE key END) k(short), generate_series(0, 63) i
$$;

ALTER TABLE agentmask.token_key
    ADD IF NOT EXISTS inner_block bytea GENERATED ALWAYS AS (agentmask._key_block(key, 54)) STORED,
    ADD IF NOT EXISTS outer_block bytea GENERATED ALWAYS AS (agentmask._key_block(key, 92)) STORED;
ALTER TABLE agentmask.token_key ALTER inner_block SET STATISTICS 0, ALTER outer_block SET STATISTICS 0;

-- A dump holds no rows of a materialized view, so a restore gets another id. A physical
-- copy, in which columns keep their numbers, keeps it.
CREATE MATERIALIZED VIEW agentmask._incarnation AS SELECT gen_random_uuid() AS id;

-- One row for each allowed table, whether or not its view exists at the moment.
CREATE TABLE agentmask.masked_view (
    policy           text COLLATE "C",
    tbl              regclass,
    name             name NOT NULL,
    -- NULL during a migration.
    query            text,
    -- From the number of each column to its mask.
    masks            jsonb NOT NULL,
    special_children regclass[] NOT NULL,
    -- Why the view refuses every read.
    problem          text,
    incarnation      uuid NOT NULL,
    -- Whether the view is a security barrier, which it must be if it drops rows itself.
    barrier          boolean NOT NULL DEFAULT false,
    -- From the name of each row view that it reads to that view's query; see row_security.sql.
    row_views        jsonb NOT NULL DEFAULT '{}',
    PRIMARY KEY (policy, tbl)
);

-- A query and what a view of it needs, as in masked_view.
CREATE TYPE agentmask._masked_query AS (query text, masks jsonb, barrier boolean, row_views jsonb, problem text);

-- The schemas that agentmask has made under agents' names.
CREATE TABLE agentmask.agent_schema (
    name name PRIMARY KEY
);

-- The settings that a role had in this database before it became an agent.
CREATE TABLE agentmask.agent_setup (
    role      regrole PRIMARY KEY,
    role_name name NOT NULL,
    previous  jsonb NOT NULL
);

-- The grants of USAGE that agentmask made on extensions' schemas.
CREATE TABLE agentmask.type_schema_grant (
    role        regrole,
    schema_name name,
    PRIMARY KEY (role, schema_name)
);

-- It has a row while reads go to the audit table. `writer` is the role that logs in through the server.
CREATE TABLE agentmask.audit_link (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    server name NOT NULL,
    writer name NOT NULL
);

-- The tables that a transaction's DDL has changed. Its commit rebuilds their views and empties this.
CREATE TABLE agentmask.changed_table (
    tbl oid NOT NULL
);
ALTER TABLE agentmask.changed_table REPLICA IDENTITY FULL;

-- It has a row from begin_migration to end_migration.
CREATE TABLE agentmask.migration (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    since  timestamptz NOT NULL
);

-- The schema of a policy's views.
CREATE FUNCTION agentmask._view_schema(policy text) RETURNS name
LANGUAGE sql STABLE
RETURN 'agentmask:' || CASE WHEN octet_length(policy) < 53 THEN policy
                            ELSE left(encode(sha256(convert_to(policy, 'UTF8')), 'hex'), 53) END;

-- The view itself, or NULL.
CREATE FUNCTION agentmask._view_of(v agentmask.masked_view) RETURNS regclass
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE n.nspname = agentmask._view_schema(v.policy) AND c.relname = v.name AND c.relkind = 'v');
END $$;
