-- Keeps the policy attached to its objects when they are renamed, changed or dropped.

-- A mask that no longer fits its column becomes redact, which shows less than any other.
CREATE FUNCTION agentmask._refit(rule agentmask.column_rule) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    checked jsonb;
BEGIN
    checked := agentmask._check_mask(rule.tbl, rule.attnum, rule.mask, rule.options);
    -- A constant has another stored form under another type.
    IF checked <> rule.options THEN
        UPDATE agentmask.column_rule SET options = checked WHERE (policy, tbl, attnum) = (rule.policy, rule.tbl, rule.attnum);
    END IF;
EXCEPTION WHEN invalid_parameter_value OR undefined_object OR invalid_schema_name THEN
    UPDATE agentmask.column_rule SET mask = 'redact', options = '{}'
    WHERE (policy, tbl, attnum) = (rule.policy, rule.tbl, rule.attnum);
END $$;

-- Whether _refit would leave a rule as it is.
CREATE FUNCTION agentmask._still_fits(rule agentmask.column_rule) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN agentmask._check_mask(rule.tbl, rule.attnum, rule.mask, rule.options) = rule.options;
EXCEPTION WHEN invalid_parameter_value OR undefined_object OR invalid_schema_name THEN
    RETURN false;
END $$;

CREATE FUNCTION agentmask._follow_columns(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    policies text[] := ARRAY(SELECT name FROM agentmask.policy);
BEGIN
    DELETE FROM agentmask.column_rule r USING pg_attribute a
    WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables)
      AND a.attrelid = r.tbl AND a.attnum = r.attnum AND a.attisdropped;
    DELETE FROM agentmask.column_grant g USING pg_attribute a
    WHERE g.tbl = ANY (tables) AND a.attrelid = g.tbl AND a.attnum = g.attnum AND a.attisdropped;

    UPDATE agentmask.column_rule r SET col = a.attname FROM pg_attribute a
    WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables)
      AND a.attrelid = r.tbl AND a.attnum = r.attnum AND a.attname <> r.col;
    UPDATE agentmask.column_grant g SET col = a.attname FROM pg_attribute a
    WHERE g.tbl = ANY (tables) AND a.attrelid = g.tbl AND a.attnum = g.attnum AND a.attname <> g.col;
END $$;

CREATE FUNCTION agentmask._follow_tables(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    policies text[] := ARRAY(SELECT name FROM agentmask.policy);
    gone oid[] := ARRAY(SELECT t FROM unnest(tables) t WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = t));
BEGIN
    PERFORM agentmask._follow_names(tables);
    DELETE FROM agentmask.table_rule WHERE policy = ANY (policies) AND tbl = ANY (gone);
    DELETE FROM agentmask.trusted_view WHERE tbl = ANY (gone);
    DELETE FROM agentmask.column_grant WHERE tbl = ANY (gone);

    PERFORM agentmask._follow_columns(tables), agentmask._follow_writes(tables);
    -- A mask is checked once for all columns that are alike.
    PERFORM agentmask._refit(misfit)
    FROM (SELECT array_agg(r) FROM agentmask.column_rule r
          WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables) AND r.mask NOT IN ('auto', 'null', 'function')
          GROUP BY r.mask, r.options,
                   (SELECT ARRAY[a.atttypid::bigint, a.atttypmod] FROM pg_attribute a WHERE a.attrelid = r.tbl AND a.attnum = r.attnum)
          HAVING NOT agentmask._still_fits((array_agg(r))[1])) alike(rules), unnest(rules) misfit;
    -- Whoever migrates the table need not be able to call the function, so only its type is checked.
    UPDATE agentmask.column_rule r SET mask = 'redact', options = '{}' FROM pg_attribute a
    WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables) AND r.mask = 'function'
      AND a.attrelid = r.tbl AND a.attnum = r.attnum
      AND NOT agentmask._function_fits(agentmask._signed(r.options ->> 'function'), a.atttypid);
END $$;

-- A rule ends when its signature names nothing, so that a later function cannot inherit it.
CREATE FUNCTION agentmask._end_function_rules(signatures text[]) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM agentmask.function_rule WHERE signature = ANY (signatures);
    UPDATE agentmask.column_rule SET mask = 'redact', options = '{}'
    WHERE mask = 'function' AND options ->> 'function' = ANY (signatures);
    UPDATE agentmask.pattern_rule SET columns = columns || (
        SELECT jsonb_object_agg(key, '{"mask": "redact"}'::jsonb) FROM jsonb_each(columns)
        WHERE value #>> '{options,function}' = ANY (signatures))
    WHERE EXISTS (SELECT FROM jsonb_each(columns) WHERE value #>> '{options,function}' = ANY (signatures));
$$;

CREATE VIEW agentmask._ruled_signatures AS
SELECT signature FROM agentmask.function_rule
UNION SELECT options ->> 'function' FROM agentmask.column_rule WHERE mask = 'function'
UNION SELECT value #>> '{options,function}' FROM agentmask.pattern_rule, pg_catalog.jsonb_each(columns)
      WHERE value ->> 'mask' = 'function';

-- Ends the rules of all functions that are gone.
CREATE FUNCTION agentmask._follow_functions() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._end_function_rules(ARRAY(
        SELECT signature FROM agentmask._ruled_signatures WHERE agentmask._signed(signature) IS NULL))
$$;

CREATE FUNCTION agentmask._follow_schemas() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._bind_schemas_after_upgrade();
    DELETE FROM agentmask.schema_grant WHERE schema_oid NOT IN (SELECT oid FROM pg_namespace);
    UPDATE agentmask.schema_grant SET schema_name = nspname
    FROM pg_namespace WHERE oid = schema_oid AND nspname <> schema_name;
$$;

-- Roles belong to the whole server, so nothing in this database hears of one being dropped.
CREATE FUNCTION agentmask._forget_dropped_roles() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM agentmask.agent WHERE role NOT IN (SELECT oid FROM pg_roles);
    DELETE FROM agentmask.admin WHERE role NOT IN (SELECT oid FROM pg_roles);
    DELETE FROM agentmask.role_claim WHERE role NOT IN (SELECT oid FROM pg_roles);
$$;
