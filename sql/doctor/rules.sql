-- Stored rules that mask_column would refuse today, and warnings about those that it takes.

CREATE FUNCTION agentmask._rule_problem(c agentmask._ruled_columns) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- The caller need not be able to call a mask function, so only its type is checked.
    IF c.mask = 'function' THEN
        RETURN CASE WHEN NOT agentmask._function_fits(agentmask._signed(c.options ->> 'function'), c.type)
                    THEN format('function %s is gone, or does not fit', c.options ->> 'function') END;
    END IF;
    PERFORM agentmask._check_mask(c.tbl, c.attnum, c.mask, c.options);
    RETURN agentmask._unsupported_path(c.mask, c.options);
EXCEPTION WHEN invalid_parameter_value OR undefined_object OR invalid_schema_name THEN
    -- A type in a schema that the caller cannot use says nothing about the rule.
    RETURN CASE WHEN SQLERRM NOT LIKE '%permission denied%' THEN SQLERRM END;
END $$;

CREATE FUNCTION agentmask._rule_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH judged AS MATERIALIZED (
        SELECT c, CASE WHEN c.mask NOT IN ('auto', 'null') THEN agentmask._rule_problem(c) END AS problem
        FROM agentmask._ruled_columns c WHERE c.mask IS NOT NULL)
    SELECT agentmask._column_finding(c, 'invalid_rule', format('has a rule that is not valid: %s', problem), 'redact')
    FROM judged WHERE problem IS NOT NULL
    UNION ALL
    SELECT agentmask._restore_finding(c) FROM judged WHERE problem IS NULL
$$;

-- mask_column calls this once the rule is stored.
CREATE FUNCTION agentmask._review_mask(policy text, tbl regclass, col text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    c agentmask._ruled_columns := (SELECT r FROM agentmask._ruled_columns r WHERE r.policy = $1 AND r.tbl = $2 AND r.col = $3::name);
    problem text := agentmask._unsupported_path(c.mask, c.options);
    finding agentmask._finding;
BEGIN
    IF problem IS NOT NULL THEN
        PERFORM agentmask._fail(format('%s.%I: %s', tbl, col, problem), 'Correct the mask''s options.');
    END IF;
    IF c.options @? 'strict $.keep[*] ? (@ like_regex "(^|[.])[0-9]+([.]|$)")' THEN
        RAISE WARNING '%.%: a number in a path of option "keep" is an object''s key, and keeps no element of an array', tbl, quote_ident(col)
        USING HINT = 'For each element, write [*].';
    END IF;
    FOR finding IN SELECT * FROM agentmask._restore_finding(c) LOOP
        RAISE WARNING '%', finding.message USING HINT = finding.fix;
    END LOOP;
END $$;
