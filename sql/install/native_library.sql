-- The library's entry points.

CREATE FUNCTION agentmask._enforcing() RETURNS boolean
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'agentmask_enforcing';

DO $$
BEGIN
    IF NOT agentmask._enforcing() THEN
        RAISE EXCEPTION 'agentmask must be loaded through shared_preload_libraries'
        USING ERRCODE = 'object_not_in_prerequisite_state', DETAIL = 'rule: not_preloaded',
              HINT = 'Add agentmask to shared_preload_libraries in postgresql.conf, restart the server, '
                     'and run CREATE EXTENSION again.';
    END IF;
END $$;

-- The rewrite puts calls to these into agents' plans. SQL has no value of type internal, so
-- nothing else can call them: an agent cannot compute the token of a guess.

CREATE FUNCTION agentmask._mask(anyelement, internal) RETURNS anyelement
LANGUAGE c STABLE STRICT PARALLEL SAFE COST 12 AS 'MODULE_PATHNAME', 'agentmask_mask';

CREATE FUNCTION agentmask._constant(anyelement, internal) RETURNS anyelement
LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'agentmask_constant';

CREATE FUNCTION agentmask._call(anyelement, internal) RETURNS anyelement
LANGUAGE c STABLE COST 20 AS 'MODULE_PATHNAME', 'agentmask_call';

CREATE FUNCTION agentmask._call_volatile(anyelement, internal) RETURNS anyelement
LANGUAGE c COST 100 AS 'MODULE_PATHNAME', 'agentmask_call';

CREATE FUNCTION agentmask._call_set(anyelement, internal) RETURNS SETOF anyelement
LANGUAGE c COST 100 AS 'MODULE_PATHNAME', 'agentmask_call';

CREATE FUNCTION agentmask._statistics_visible(oid, smallint, internal) RETURNS boolean
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'agentmask_statistics_visible';

CREATE FUNCTION agentmask._listed(oid, internal) RETURNS boolean
LANGUAGE c STABLE STRICT COST 100 AS 'MODULE_PATHNAME', 'agentmask_listed';

CREATE FUNCTION agentmask._token_probe(anyelement, internal) RETURNS anyelement
LANGUAGE c STABLE STRICT PARALLEL SAFE COST 12 AS 'MODULE_PATHNAME', 'agentmask_token_probe';

CREATE FUNCTION agentmask._search(anyelement, internal) RETURNS anyelement
LANGUAGE c STABLE STRICT PARALLEL SAFE COST 12 AS 'MODULE_PATHNAME', 'agentmask_search';

CREATE FUNCTION agentmask._untoken(anyelement, internal) RETURNS anyelement
LANGUAGE c STABLE STRICT PARALLEL SAFE COST 12 AS 'MODULE_PATHNAME', 'agentmask_untoken';

-- For agents.

CREATE FUNCTION agentmask.validate(sql text) RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_validate';

CREATE FUNCTION agentmask.log_event(kind text, payload jsonb) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_log_event';

-- For the administration functions.

CREATE FUNCTION agentmask._apply_mask(value anyelement, mask text, options jsonb) RETURNS anyelement
LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'agentmask_apply_mask';

CREATE FUNCTION agentmask._token_index_key(value anyelement, mask text, options jsonb) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 24 AS 'MODULE_PATHNAME', 'agentmask_token_index_key';

CREATE FUNCTION agentmask._readable_json(tbl oid) RETURNS jsonb
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'agentmask_readable';

-- What limits() gives, or NULL if the session is no agent's.
CREATE FUNCTION agentmask._limits() RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_limits';

-- The table and column number whose mask a view's column shows, or NULL.
CREATE FUNCTION agentmask._token_origin(policy text, view oid, attnum smallint) RETURNS bigint[]
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'agentmask_token_origin';

CREATE FUNCTION agentmask._context() RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'agentmask_context';

CREATE FUNCTION agentmask._spool_admin(statement text, policy text, version bigint, tbl text, col text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_spool_admin';

CREATE FUNCTION agentmask._spool_status() RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_spool_status';

CREATE FUNCTION agentmask._spool_rows() RETURNS SETOF jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_spool_rows';

CREATE FUNCTION agentmask._spool_export() RETURNS bytea
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_spool_export';

CREATE FUNCTION agentmask._spool_export(after_seq bigint) RETURNS bytea
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_spool_export';

CREATE FUNCTION agentmask._spool_import(bytea) RETURNS bigint
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'agentmask_spool_import';

CREATE FUNCTION agentmask._spool_flush() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_spool_flush';

CREATE FUNCTION agentmask._policy_changed() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_policy_changed';

CREATE FUNCTION agentmask._inbox_filled() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_inbox_filled';
