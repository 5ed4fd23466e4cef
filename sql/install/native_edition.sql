-- What the shared files ask of an edition.

-- The functions that every role may call. Those with an underscore are in agents' plans, and a plan
-- runs as whichever role is current, inside SECURITY DEFINER functions too.
CREATE FUNCTION agentmask._public_functions() RETURNS name[]
LANGUAGE sql IMMUTABLE RETURN '{claim,describe,describe_tables,limits,_describe_0_1,'
                              'validate,log_event,_mask,_constant,_call,_call_volatile,_call_set,'
                              '_search,_statistics_visible,_counts_filtered,_listed,_token_probe,_untoken}'::name[];

-- Refuses a table (by OID), mask (with a type), setting, function rule or trusted view that the
-- edition cannot enforce. This one enforces them all.
CREATE FUNCTION agentmask._require_support(kind text, name text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

-- Called after the rules for these tables, or the policy's agents, have changed.
CREATE FUNCTION agentmask._enforce(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._grant(tables), agentmask._enforce_writes(policy, tables);
END $$;

-- Called after a role's registration has changed. The library reads it from the catalog.
CREATE FUNCTION agentmask._enforce_agent(role regrole, previous_policy text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

-- Called after an agent has been suspended or resumed. The library's workers cancel what it is running.
CREATE FUNCTION agentmask._enforce_suspension(agent agentmask.agent) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

-- The columns of a table that the session may read, and their masks. `options` is as for _usage.
CREATE FUNCTION agentmask._readable(tbl oid) RETURNS TABLE (attnum smallint, mask text, options jsonb)
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
    SELECT * FROM jsonb_to_recordset(agentmask._readable_json(tbl)) AS c(attnum smallint, mask text, options jsonb)
$$;

-- Records an administrator's read. It goes to the spool, where a rollback cannot undo it.
-- SECURITY DEFINER to reach the inbox when there is no spool.
CREATE FUNCTION agentmask._log_read(fn text, policy text, tbl regclass DEFAULT NULL, col text DEFAULT NULL,
                                    schema_name text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    arguments text[] := array_remove(ARRAY[schema_name, tbl::text, col], NULL);
BEGIN
    PERFORM agentmask._require_admin();
    IF NOT agentmask._enforcing() THEN
        PERFORM agentmask._log_change(fn, arguments, policy, tbl, col);
        RETURN;
    END IF;
    PERFORM agentmask._spool_admin(
        agentmask._call_text(fn, arguments), policy, (SELECT version FROM agentmask.policy WHERE name = $2),
        agentmask._audit_name(tbl), agentmask._audit_name(tbl) || '.' || agentmask._name_part(col));
END $$;

-- An expression for the token or email mask of `value`, which is SQL.
CREATE FUNCTION agentmask._mask_sql(value text, type oid, mask text, options jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('agentmask._apply_mask(%s, %L, %L)', value, mask, options)
$$;

-- The rest matter where views do the masking. Here agents read the tables themselves, and
-- triggers keep the rules attached.

-- Whether event triggers keep rules, grants and views up with migrations.
CREATE FUNCTION agentmask._follows_migrations() RETURNS boolean
LANGUAGE sql STABLE RETURN true;

-- Called before a policy is read or changed.
CREATE FUNCTION agentmask._catch_up() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

-- Whether an agent may hold SELECT on a table's visible columns.
CREATE FUNCTION agentmask._may_grant(agent agentmask.agent, tbl oid) RETURNS boolean
LANGUAGE sql STABLE RETURN true;

-- The system columns on which agents need SELECT.
CREATE FUNCTION agentmask._wanted_addresses(tbl oid) RETURNS TABLE (role regrole, attnum smallint, col name)
LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS 'SELECT NULL::regrole, NULL::smallint, NULL::name WHERE false';

CREATE FUNCTION agentmask._is_masked_view(policy text, view oid) RETURNS boolean
LANGUAGE sql STABLE RETURN false;

-- The table that a relation stands for, and the name by which the session reads a table.
CREATE FUNCTION agentmask._table_behind(relation oid) RETURNS oid
LANGUAGE sql STABLE RETURN relation;

CREATE FUNCTION agentmask._name_to_read(tbl oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS 'SELECT tbl::regclass::text';
