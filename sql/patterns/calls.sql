-- Rules by name.

-- Stores a pattern whose columns have been checked. The caller becomes its author.
CREATE FUNCTION agentmask._put_pattern(policy text, pattern text, columns jsonb) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO agentmask.pattern_rule
    SELECT $1, p.pattern, p.schema_like, p.table_like, p.literals, agentmask._caller(), $3 FROM agentmask._parse_pattern($2) p
    ON CONFLICT ON CONSTRAINT pattern_rule_pkey DO UPDATE SET role = excluded.role, columns = excluded.columns
$$;

-- Says where patterns that were just stored fall short. doctor has the whole list.
CREATE FUNCTION agentmask._warn_of_patterns(policy text, patterns text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    shortfall record;
BEGIN
    IF patterns = '{}' THEN
        RETURN;
    END IF;
    FOR shortfall IN
        SELECT s.message, count(*) OVER () AS total FROM agentmask._pattern_shortfalls(policy) s
        WHERE s.pattern = ANY (patterns) ORDER BY s.message LIMIT 10
    LOOP
        RAISE WARNING '%', shortfall.message USING HINT = format('agentmask.doctor() lists all %s.', shortfall.total);
    END LOOP;
END $$;

CREATE FUNCTION agentmask.allow_pattern(pattern text, columns jsonb, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    checked agentmask.pattern_rule;
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._parse_pattern(pattern), agentmask._require(columns, 'columns');
    checked := agentmask._read_pattern(pattern, jsonb_build_object('columns', columns), '{}');
    PERFORM agentmask._put_pattern(policy, checked.pattern, checked.columns);
    PERFORM agentmask._enforce(policy, agentmask._update_patterns(policy));
    PERFORM agentmask._warn_of_patterns(policy, ARRAY[checked.pattern]);
    PERFORM agentmask._log_change('allow_pattern', ARRAY[checked.pattern, checked.columns::text], policy);
END $$;

CREATE FUNCTION agentmask.drop_pattern(pattern text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    spelling text;
BEGIN
    PERFORM agentmask._begin_change(policy);
    spelling := (agentmask._parse_pattern(pattern)).pattern;
    DELETE FROM agentmask.pattern_rule p WHERE p.policy = $2 AND p.pattern = spelling;
    IF NOT FOUND THEN
        RAISE NOTICE 'policy "%" has no pattern %, skipping', policy, spelling;
    END IF;
    PERFORM agentmask._enforce(policy, agentmask._update_patterns(policy));
    PERFORM agentmask._log_change('drop_pattern', ARRAY[spelling], policy);
END $$;
