-- A first policy for a schema, for a person to review. Runs with the caller's rights.

CREATE FUNCTION agentmask._own_schema(schema_name name) RETURNS oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home oid;
BEGIN
    PERFORM agentmask._require(schema_name, 'schema_name');
    SELECT oid INTO home FROM pg_namespace WHERE nspname = schema_name;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('schema "%s" does not exist', schema_name),
                                'Give the name as stored: exact letter case, without quotes.');
    ELSIF schema_name IN ('agentmask', 'information_schema') OR starts_with(schema_name, 'pg_') THEN
        PERFORM agentmask._fail(format('schema "%s" cannot be in a policy', schema_name),
                                'Name a schema that holds your own tables.');
    END IF;
    RETURN home;
END $$;

-- Whether this edition can put a relation into a policy.
CREATE FUNCTION agentmask._is_supported(tbl oid) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_support('table', tbl::text);
    RETURN true;
EXCEPTION WHEN invalid_parameter_value THEN
    RETURN false;
END $$;

-- The relations of a schema that get a draft. A partition follows its parent, and a view that belongs
-- to an extension shows the server's state and not the application's.
CREATE FUNCTION agentmask._draftable(home oid) RETURNS oid[]
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(
        SELECT c.oid FROM pg_class c
        WHERE CASE WHEN c.relnamespace <> home OR c.relispartition THEN false
                   WHEN c.relkind <> 'v' THEN c.relkind IN ('r', 'p', 'm', 'f')
                   ELSE agentmask._is_supported(c.oid) AND NOT EXISTS (
                       SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e') END)
$$;

CREATE FUNCTION agentmask._suggestions(home oid)
RETURNS TABLE (tbl oid, attnum smallint, col name, category text, visible boolean, mask text, options jsonb,
               reason text)
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT tbl, attnum, col, category, visible, mask, options, reason FROM agentmask._draft(agentmask._draftable(home))
$$;

CREATE FUNCTION agentmask.suggest(schema_name name DEFAULT 'public')
RETURNS TABLE (table_name text, column_name text, category text, visible boolean, mask text, options jsonb,
               reason text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._own_schema(schema_name);
    PERFORM agentmask._log_survey('suggest', schema_name);
    RETURN QUERY
    SELECT s.tbl::regclass::text, s.col::text COLLATE "default", s.category, s.visible, s.mask, s.options, s.reason
    FROM agentmask._suggestions(agentmask._own_schema(schema_name)) s
    ORDER BY s.tbl::regclass::text COLLATE "C", s.attnum;
END $$;

CREATE FUNCTION agentmask.suggest_policy(schema_name name DEFAULT 'public') RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    tables jsonb;
    left_out text[];
BEGIN
    PERFORM agentmask._require_admin(), agentmask._own_schema(schema_name);
    PERFORM agentmask._log_survey('suggest_policy', schema_name);
    -- One table that the caller cannot grant would make the whole import fail.
    SELECT jsonb_object_agg(name, jsonb_build_object('columns', columns)) FILTER (WHERE grantable),
           array_agg(name ORDER BY name COLLATE "C") FILTER (WHERE NOT grantable)
    INTO tables, left_out
    FROM (SELECT tbl::regclass::text AS name, has_table_privilege(tbl, 'SELECT WITH GRANT OPTION') AS grantable,
                 jsonb_object_agg(col, jsonb_strip_nulls(jsonb_build_object(
                     'visible', nullif(visible, false), 'mask', mask, 'options', nullif(options, '{}'),
                     'category', category, 'reason', reason))) AS columns
          FROM agentmask._suggestions(agentmask._own_schema(schema_name)) GROUP BY tbl) t;
    IF left_out IS NOT NULL THEN
        RAISE NOTICE 'left out % table(s) on which you cannot grant SELECT: %', cardinality(left_out),
            array_to_string(left_out[:10], ', ') || CASE WHEN cardinality(left_out) > 10 THEN ', ...' ELSE '' END;
    END IF;
    RETURN jsonb_build_object('format', 1, 'tables', coalesce(tables, '{}'));
END $$;
