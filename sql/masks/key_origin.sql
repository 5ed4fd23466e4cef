-- Telling a key that was chosen for this database from one that CREATE DATABASE ... TEMPLATE copied.

CREATE FUNCTION agentmask._note_key_origin() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM agentmask.key_origin;
    INSERT INTO agentmask.key_origin
    SELECT oid, 'agentmask.key_origin'::regclass FROM pg_database WHERE datname = current_database()
    ON CONFLICT DO NOTHING;
$$;

DO 'BEGIN PERFORM agentmask._note_key_origin() WHERE NOT EXISTS (SELECT FROM agentmask.key_origin); END';
