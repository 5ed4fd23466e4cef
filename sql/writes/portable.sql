-- Writes in the portable edition, which has none. The functions with an underscore are what the shared files ask for.

CREATE FUNCTION agentmask._refuse_writes() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._unsupported('writes, because without the library nothing can mask what a write reads, or count and record its rows',
                                   'They take the native edition.');
END $$;

CREATE FUNCTION agentmask.allow_writes(tbl regclass, operations text[], columns text[] DEFAULT '{}', policy text DEFAULT 'default')
RETURNS void LANGUAGE sql RETURN agentmask._refuse_writes();

CREATE FUNCTION agentmask.deny_writes(tbl regclass, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql RETURN agentmask._refuse_writes();

CREATE FUNCTION agentmask.undo(change_id bigint) RETURNS bigint
LANGUAGE sql RETURN agentmask._refuse_writes()::text::bigint;

CREATE FUNCTION agentmask._read_writes(tbl regclass, writes jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._refuse_writes() WHERE writes <> 'null';
    RETURN writes;
END $$;

CREATE FUNCTION agentmask._writes_entry(policy text, tbl oid) RETURNS jsonb
LANGUAGE sql STABLE RETURN '{}'::jsonb;

CREATE FUNCTION agentmask._store_writes(policy text, entries jsonb) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

CREATE FUNCTION agentmask._follow_writes(tables oid[]) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

CREATE FUNCTION agentmask._prune_changes(older_than timestamptz) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

CREATE FUNCTION agentmask._is_wanted_write_grant(holder oid, tbl oid, privilege text, attnum smallint) RETURNS boolean
LANGUAGE sql STABLE RETURN false;
