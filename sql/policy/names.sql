-- Names of objects, in both directions.
--
-- Administration functions do not use their caller's search_path. An unqualified name is
-- looked for in every schema and must match once, so nobody can plant a look-alike.

-- A part of a name in the audit's lists: quoted only where it would be ambiguous.
CREATE FUNCTION agentmask._name_part(part text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN part ~ '[."]' THEN '"' || replace(part, '"', '""') || '"' ELSE part END
$$;

CREATE FUNCTION agentmask._audit_name(tbl regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._name_part(n.nspname) || '.' || agentmask._name_part(c.relname)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = tbl
$$;

-- The form in which a function is stored: schema.name(schema.type,...).
CREATE FUNCTION agentmask._signature(fn oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
    SELECT (pg_identify_object('pg_proc'::regclass, fn, 0)).identity
$$;

-- The function with a stored signature, or NULL.
CREATE FUNCTION agentmask._signed(signature text) RETURNS oid
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT oid FROM pg_proc
    WHERE proname = (parse_ident(signature, false))[2]::name AND agentmask._signature(oid) = signature
$$;

-- {schema, name} of a name that may be followed by an argument list. schema may be NULL.
CREATE FUNCTION agentmask._split_name(obj text) RETURNS text[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    parts text[] := parse_ident(regexp_replace(obj, '^((?:"[^"]*"|[^"(])*)[(].*$', E'\\1'));
BEGIN
    IF cardinality(parts) > 2 THEN
        PERFORM agentmask._fail(format('"%s" has too many dots', obj), 'Write name or schema.name.');
    END IF;
    RETURN CASE cardinality(parts) WHEN 1 THEN ARRAY[NULL, parts[1]] ELSE parts END;
END $$;

CREATE FUNCTION agentmask._has_arguments(fn oid, arguments text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home text;
    call text;
BEGIN
    SELECT format('pg_catalog, %s, public, pg_temp', pronamespace::regnamespace),
           format('%s.%I%s', pronamespace::regnamespace, proname, arguments)
    INTO home, call FROM pg_proc WHERE oid = fn;
    -- Only type names are looked up on this path; it ends with the function.
    PERFORM set_config('search_path', home, true);
    RETURN pg_catalog.to_regprocedure(call)::pg_catalog.oid OPERATOR(pg_catalog.=) fn;
END $$;

-- The functions that a name, with or without an argument list, may mean.
CREATE FUNCTION agentmask._functions_named(obj text) RETURNS oid[]
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    WITH named AS MATERIALIZED (
        SELECT p.oid, substring(obj FROM '^(?:"[^"]*"|[^"(])*(\(.*)$') AS arguments
        FROM agentmask._split_name(obj) parts, pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
        WHERE p.proname = parts[2]::name AND n.nspname = coalesce(parts[1], n.nspname)
          AND n.nspname !~ '^pg_temp_')
    SELECT ARRAY(SELECT oid FROM named
                 WHERE arguments IS NULL OR agentmask._has_arguments(oid, arguments) ORDER BY oid)
$$;

CREATE FUNCTION agentmask._relations_named(obj text) RETURNS oid[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        SELECT c.oid
        FROM agentmask._split_name(obj) parts, pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE obj ~ '^("[^"]*"|[^"(])*$' AND c.relname = parts[2]::name
          AND n.nspname = coalesce(parts[1], n.nspname) AND c.relpersistence <> 't'
          AND (parts[1] IS NOT NULL OR (n.nspname !~ '^(agentmask(:.*)?|information_schema)$' AND agentmask._table_behind(c.oid) = c.oid))
        ORDER BY c.oid);
END $$;

CREATE FUNCTION agentmask._require_one(matches integer, kind text, obj text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF matches <> 1 THEN
        PERFORM agentmask._fail(
            format('%s "%s" %s', kind, obj, CASE matches WHEN 0 THEN 'does not exist' ELSE 'is ambiguous' END),
            'Write schema.name, and for a function its argument types in parentheses.');
    END IF;
END $$;

CREATE FUNCTION agentmask._find_function(obj text) RETURNS oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    matches oid[] := agentmask._functions_named(obj);
BEGIN
    PERFORM agentmask._require_one(cardinality(matches), 'function', obj);
    RETURN matches[1];
END $$;
