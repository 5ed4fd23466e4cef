-- The native edition's other functions, so that a call says what is missing.

CREATE FUNCTION agentmask.validate(sql text) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- Not through _unsupported, which agents may not call.
    RAISE EXCEPTION 'the portable edition does not support validate(). EXPLAIN checks a query without running it.'
    USING ERRCODE = '22023', DETAIL = 'rule: unsupported', HINT = 'EXPLAIN checks a query without running it.';
END $$;

CREATE FUNCTION agentmask.index_tokens(tbl regclass, col text, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql RETURN agentmask._unsupported('token indexes', 'Agents can look rows up by a visible key.');

CREATE FUNCTION agentmask.unindex_tokens(tbl regclass, col text) RETURNS void
LANGUAGE sql RETURN agentmask._unsupported('token indexes', 'There is none to drop.');

CREATE FUNCTION agentmask.export_spool() RETURNS text
LANGUAGE sql RETURN agentmask._unsupported('an audit spool', 'Reads are in the server log.')::text;

CREATE FUNCTION agentmask.export_spool(after_seq bigint) RETURNS text
LANGUAGE sql RETURN agentmask._unsupported('an audit spool', 'Reads are in the server log.')::text;

CREATE FUNCTION agentmask.import_spool(document text) RETURNS bigint
LANGUAGE sql RETURN agentmask._unsupported('an audit spool', 'Reads are in the server log.')::text::bigint;

CREATE FUNCTION agentmask.acknowledge_damage(seq bigint) RETURNS void
LANGUAGE sql RETURN agentmask._unsupported('an audit spool', 'Reads are in the server log.');
