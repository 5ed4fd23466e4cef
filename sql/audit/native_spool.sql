-- The audit spool, as administrators see it.

-- How far each spool stream has been loaded, and the statements that were still running
-- there. Both commit with the rows, which is what makes loading exactly-once.
CREATE TABLE agentmask.audit_progress (
    stream      text COLLATE "C" PRIMARY KEY,
    position    bigint NOT NULL,
    has_running boolean NOT NULL
);

CREATE TABLE agentmask.audit_running (
    stream text COLLATE "C",
    pid    integer,
    serial bigint,
    record bytea NOT NULL,
    PRIMARY KEY (stream, pid, serial)
);

CREATE TRIGGER wake_worker AFTER INSERT ON agentmask.audit_inbox
    FOR EACH STATEMENT EXECUTE FUNCTION agentmask._inbox_filled();

CREATE FUNCTION agentmask.flush_audit() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT agentmask._spool_flush();
$$;

CREATE FUNCTION agentmask.status() RETURNS jsonb
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT jsonb_build_object(
        'edition', 'native',
        'enforcing', agentmask._enforcing(),
        'version', (SELECT extversion FROM pg_extension WHERE extname = 'agentmask'),
        'standby', pg_is_in_recovery(),
        'agents', (SELECT count(*) FROM agentmask.agents),
        'policies', (SELECT count(*) FROM agentmask.policy),
        'audit_retention', (SELECT keep FROM agentmask.audit_retention),
        'audit_last_seq', (agentmask._chain_end()).seq) || agentmask._spool_status();
$$;

-- Records that this server has not got into the table: on a standby, all of its own.
CREATE VIEW agentmask.audit_pending AS
SELECT a.*
FROM agentmask._spool_rows() r, jsonb_populate_record(NULL::agentmask.audit_inbox, r || jsonb_build_object(
    'at', '2000-01-01 00:00+00'::timestamptz + (r ->> 'microseconds')::bigint * interval '1 microsecond')) a;
