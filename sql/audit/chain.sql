-- The audit's hash chain, and the rows that administration adds to it.

-- SHA-256 of the previous hash and the row as a JSON array of strings, in UTF-8. Versions 2 and 3 of the hash
-- each have three more strings, and a row takes the first that covers all its values. `a` holds its own names.
-- The function has no SET clause so that it is inlined; its names are bound when it is created.
CREATE FUNCTION agentmask._chain_hash(previous bytea, a agentmask.audit_log) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(previous || convert_to(to_json(ARRAY[
    a.seq::text, (extract(epoch FROM a.at) * 1000000)::bigint::text, a.role, a.login_role, a.policy,
    a.policy_version::text, a.session_id, a.client_addr::text, a.application_name, a.statement,
    a.outcome, a.rule, a.sqlstate, to_json(a.tables)::text, to_json(a.columns)::text,
    to_json(a.masked_columns)::text, a.rows::text, round(a.duration_ms * 1000)::bigint::text,
    a.context::text] || CASE WHEN num_nonnulls(a.bytes, a.parameters, a.claims, a.changed_rows, a.change_id, a.committed) > 0
    THEN ARRAY[a.bytes::text, to_json(a.parameters)::text, a.claims::text] END
    || CASE WHEN num_nonnulls(a.changed_rows, a.change_id, a.committed) > 0
    THEN ARRAY[a.changed_rows::text, a.change_id::text, a.committed::text] END)::text, 'UTF8'));

-- Where the chain starts: after the last pruned row, or at nothing.
CREATE FUNCTION agentmask._chain_start(OUT seq bigint, OUT hash bytea)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT seq, hash FROM agentmask.audit_anchor UNION ALL SELECT 0, '' ORDER BY 1 DESC LIMIT 1
$$;

CREATE FUNCTION agentmask._chain_end(OUT seq bigint, OUT hash bytea)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    (SELECT seq, hash FROM agentmask.audit_log ORDER BY seq DESC LIMIT 1)
    UNION ALL SELECT * FROM agentmask._chain_start() ORDER BY 1 DESC LIMIT 1
$$;

-- Text that the hash can take. Where it has no UTF-8 form, ? stands for all that is not ASCII.
CREATE FUNCTION agentmask._storable(value text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM convert_to(value, 'UTF8');
    RETURN value;
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
    RETURN regexp_replace(value COLLATE "C", E'[^\\x01-\\x7f]', '?', 'g');
END $$;

CREATE FUNCTION agentmask._storable_row(a agentmask.audit_inbox) RETURNS agentmask.audit_inbox
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT a.at, agentmask._storable(a.role), agentmask._storable(a.login_role), agentmask._storable(a.policy),
           a.policy_version, a.session_id, a.client_addr, agentmask._storable(a.application_name),
           agentmask._storable(a.statement), a.outcome, a.rule, a.sqlstate,
           agentmask._storable(a.tables::text)::text[], agentmask._storable(a.columns::text)::text[],
           agentmask._storable(a.masked_columns::text)::text[], a.rows, a.duration_ms,
           agentmask._storable(a.context::text)::jsonb, a.bytes, agentmask._storable(a.parameters::text)::text[],
           agentmask._storable(a.claims::text)::jsonb, a.changed_rows, a.change_id, a.committed
$$;

-- Moves committed rows from the inbox into the chain.
CREATE FUNCTION agentmask._drain_inbox(up_to timestamptz DEFAULT 'infinity') RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    last record;
    waiting agentmask.audit_inbox;
    chained agentmask.audit_log;
BEGIN
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    SELECT * INTO last FROM agentmask._chain_end();
    PERFORM agentmask._set_chaining(true);
    FOR waiting IN
        WITH taken AS (DELETE FROM agentmask.audit_inbox WHERE at <= up_to RETURNING *)
        SELECT * FROM taken ORDER BY at
    LOOP
        IF getdatabaseencoding() <> 'UTF8' THEN
            waiting := agentmask._storable_row(waiting);
        END IF;
        chained := ROW(last.seq + 1, waiting.at, waiting.role, waiting.login_role, waiting.policy, waiting.policy_version,
                       waiting.session_id, waiting.client_addr, waiting.application_name, waiting.statement,
                       waiting.outcome, waiting.rule, waiting.sqlstate, waiting.tables, waiting.columns,
                       waiting.masked_columns, waiting.rows, waiting.duration_ms, waiting.context, NULL,
                       waiting.bytes, waiting.parameters, waiting.claims, waiting.changed_rows, waiting.change_id,
                       waiting.committed, NULL);
        chained.hash := agentmask._chain_hash(last.hash, chained);
        INSERT INTO agentmask.audit_log SELECT chained.*;
        last.seq := chained.seq;
        last.hash := chained.hash;
    END LOOP;
    PERFORM agentmask._set_chaining(false);
END $$;

-- The same limit and mark as for an agent's statement.
CREATE FUNCTION agentmask._cut(statement text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    most CONSTANT integer := 65536;
BEGIN
    IF octet_length(statement) <= most THEN
        RETURN statement;
    END IF;
    statement := left(statement, most);
    -- A character has up to four bytes, so no step takes more than it must.
    WHILE octet_length(statement) > most LOOP
        statement := left(statement, -((octet_length(statement) - most + 3) / 4));
    END LOOP;
    RETURN format('%s /* cut at %s bytes */', statement, most);
END $$;

-- An administration call as the audit shows it. The text is built from the arguments, never
-- copied from the caller's statement, which may hold a key or a real value.
CREATE FUNCTION agentmask._call_text(fn text, arguments text[]) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._cut(format('agentmask.%s(%s)', fn, string_agg(quote_nullable(a), ', ')))
    FROM unnest(arguments) a
$$;

CREATE FUNCTION agentmask._admin_row(fn text, arguments text[], policy text DEFAULT NULL,
                                     tbl regclass DEFAULT NULL, col text DEFAULT NULL)
RETURNS agentmask.audit_inbox LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    a agentmask.audit_inbox;
BEGIN
    SELECT clock_timestamp(), pg_get_userbyid(agentmask._caller()), session_user, $3,
           (SELECT version FROM agentmask.policy WHERE name = $3),
           -- An installer that is not a superuser cannot see when another role's session began.
           (SELECT concat(to_hex(floor(extract(epoch FROM backend_start))::bigint), '.', to_hex(pid))
            FROM pg_stat_get_activity(pg_backend_pid())),
           inet_client_addr(), current_setting('application_name'),
           agentmask._call_text(fn, arguments),
           'admin', array_remove(ARRAY[agentmask._audit_name(tbl)], NULL),
           array_remove(ARRAY[agentmask._audit_name(tbl) || '.' || agentmask._name_part(col)], NULL),
           '{}', agentmask._context()
    INTO a.at, a.role, a.login_role, a.policy, a.policy_version, a.session_id, a.client_addr, a.application_name,
         a.statement, a.outcome, a.tables, a.columns, a.masked_columns, a.context;
    RETURN a;
END $$;

CREATE FUNCTION agentmask._log_change(fn text, arguments text[], policy text DEFAULT NULL,
                                      tbl regclass DEFAULT NULL, col text DEFAULT NULL)
RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO agentmask.audit_inbox SELECT * FROM agentmask._admin_row(fn, arguments, policy, tbl, col)
$$;

-- Records a call that must work in a read-only transaction. Where there is no spool to take the
-- row then, the server log does.
CREATE FUNCTION agentmask._log_survey(fn text, schema_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._log_read(fn, NULL, schema_name => schema_name);
EXCEPTION WHEN read_only_sql_transaction THEN
    RAISE LOG 'agentmask admin: %', jsonb_build_object('role', agentmask._caller(), 'login_role', session_user,
        'statement', agentmask._call_text(fn, ARRAY[schema_name]));
END $$;

CREATE FUNCTION agentmask.verify_audit(OUT ok boolean, OUT checked bigint,
                                       OUT first_bad_seq bigint, OUT head bytea)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    start record;
BEGIN
    PERFORM agentmask._require_admin();
    SELECT * INTO start FROM agentmask._chain_start();
    SELECT count(*), min(seq) FILTER (WHERE NOT sound) INTO checked, first_bad_seq
    FROM (SELECT a.seq,
                 a.seq = lag(a.seq, 1, start.seq) OVER chain + 1
                 AND a.hash = agentmask._chain_hash(lag(a.hash, 1, start.hash) OVER chain,
                                                    ROW(a.*, NULL)::agentmask.audit_log) AS sound
          FROM agentmask.audit a WINDOW chain AS (ORDER BY a.seq)) links;
    ok := first_bad_seq IS NULL;
    head := nullif((agentmask._chain_end()).hash, '');
END $$;
