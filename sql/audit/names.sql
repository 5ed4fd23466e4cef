-- Keeping audit_names, and changing rows through the view that joins it.

-- Takes a JSON array of rows, in UTF-8, from the loader.
CREATE FUNCTION agentmask._store_names(document bytea) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._set_chaining(true);
    -- Records that list the same names in another order give the same id.
    INSERT INTO agentmask.audit_names AS stored
    SELECT DISTINCT ON (id) *
    FROM jsonb_populate_recordset(NULL::agentmask.audit_names, convert_from(document, 'UTF8')::jsonb)
    ORDER BY id, last_seq DESC
    ON CONFLICT (id) DO UPDATE SET last_seq = greatest(stored.last_seq, excluded.last_seq);
    PERFORM agentmask._set_chaining(false);
END $$;

-- An agent that is at work during a restore may have stored the same names as the dump has.
CREATE FUNCTION agentmask._restore_names() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    UPDATE agentmask.audit_names SET last_seq = greatest(last_seq, NEW.last_seq) WHERE id = NEW.id;
    RETURN CASE WHEN NOT FOUND THEN NEW END;
END $$;

CREATE TRIGGER before_restore BEFORE INSERT ON agentmask.audit_names
    FOR EACH ROW WHEN (NOT agentmask._is_chaining()) EXECUTE FUNCTION agentmask._restore_names();

-- Lets a role that may change audit_log do so through the view. verify_audit reports what it has done.
CREATE FUNCTION agentmask._change_audit() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_OP <> 'INSERT' THEN
        DELETE FROM agentmask.audit_log WHERE seq = OLD.seq;
    END IF;
    IF TG_OP = 'DELETE' THEN
        RETURN OLD;
    END IF;
    PERFORM agentmask._set_chaining(true);
    INSERT INTO agentmask.audit_log SELECT NEW.*;
    PERFORM agentmask._set_chaining(false);
    RETURN NEW;
END $$;

CREATE TRIGGER change INSTEAD OF INSERT OR UPDATE OR DELETE ON agentmask.audit
    FOR EACH ROW EXECUTE FUNCTION agentmask._change_audit();
