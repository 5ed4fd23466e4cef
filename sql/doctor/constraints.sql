-- Masks whose values their own column would refuse, so that an agent's dump does not restore.

-- What a column's type, its domains and its table ask of a value. `checks` are constraints' OIDs.
CREATE FUNCTION agentmask._column_limits(tbl oid, attnum smallint, OUT base oid, OUT modifier integer,
                                         OUT not_null boolean, OUT checks oid[])
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE layer(type, modifier, not_null, depth) AS (
        SELECT atttypid, atttypmod, attnotnull, 0 FROM pg_attribute a WHERE a.attrelid = $1 AND a.attnum = $2
        UNION ALL
        SELECT typbasetype, typtypmod, typnotnull, depth + 1 FROM layer JOIN pg_type ON oid = type AND typtype = 'd')
    SELECT (array_agg(type ORDER BY depth DESC))[1], max(modifier), bool_or(not_null), ARRAY(
        SELECT oid FROM pg_constraint WHERE contype = 'c' AND conrelid = $1 AND $2 = ANY (conkey)
        UNION ALL
        SELECT k.oid FROM layer l JOIN pg_constraint k ON k.contypid = l.type WHERE k.contype = 'c')
    FROM layer
$$;

-- Whether a CHECK surely takes a value. It is other people's code, so it is run only if it reads
-- one column and calls nothing but PostgreSQL's own immutable functions.
CREATE FUNCTION agentmask._passes_check(check_oid oid, base oid, value text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    k pg_constraint := (SELECT c FROM pg_constraint c WHERE oid = check_oid);
    passes boolean;
BEGIN
    IF cardinality(k.conkey) > 1 OR k.conbin::text ~ 'COERCETODOMAIN '
       OR EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_constraint'::regclass AND objid = k.oid
                  AND refobjid NOT IN (k.conrelid, k.contypid, base))
       OR EXISTS (SELECT FROM regexp_matches(k.conbin::text, 'funcid ([0-9]+)', 'g') m
                  JOIN pg_proc p ON p.oid = m[1]::oid WHERE p.provolatile <> 'i') THEN
        -- Nearly every condition lets NULL through, unless it asks about it.
        RETURN value IS NULL AND k.conbin::text !~ 'NULLTEST';
    END IF;
    EXECUTE format('SELECT (%s) IS NOT FALSE FROM (SELECT %L::%s) t(%I)', pg_get_expr(k.conbin, k.conrelid),
                   value, format_type(base, -1),
                   coalesce((SELECT attname FROM pg_attribute WHERE attrelid = k.conrelid AND attnum = k.conkey[1]), 'value'))
    INTO passes;
    RETURN passes;
EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR program_limit_exceeded THEN
    RETURN false;
END $$;

-- Values such as a mask gives, or NULL if they depend too much on the real ones.
CREATE FUNCTION agentmask._sample_values(base oid, mask text, options jsonb) RETURNS text[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN mask = 'null' THEN ARRAY[NULL]
        WHEN mask = 'redact' THEN ARRAY[agentmask._redacted(base, options)]
        WHEN mask = 'token' AND family = 'integer' THEN '{-32768,32767}'
        -- Under option "as", most values are of that type.
        WHEN mask = 'token' AND options ->> 'as' = 'integer' THEN '{-2147483648,2147483647}'
        WHEN mask = 'token' AND options ->> 'as' = 'uuid' THEN '{01234567-89ab-8def-8123-456789abcdef}'
        WHEN mask = 'token' AND family = 'text' THEN ARRAY[token]
        WHEN mask = 'email' THEN ARRAY[token || '@mail.a-long-company-name.example']
        WHEN mask = 'partial' THEN ARRAY['****', repeat('x', coalesce(options ->> 'first', '0')::integer) || '****'
                                                 || repeat('x', coalesce(options ->> 'last', '0')::integer)]
        WHEN mask = 'bucket' AND family IN ('integer', 'number') THEN '{0}'
    END
    FROM agentmask._type_family(base) family, concat(coalesce(options ->> 'prefix', 'TOK'), '_0123456789abcdef') token
$$;

-- The masks of the columns that a column refers to by foreign keys, where the policy has them.
CREATE FUNCTION agentmask._referenced_masks(policy text, tbl oid, attnum smallint)
RETURNS TABLE (constraint_name name, mask text, options jsonb, type oid, modifier integer)
LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    SELECT k.conname, other.mask, other.options - 'searchable', other.type, a.atttypmod
    FROM pg_constraint k, agentmask._column_rules($1, k.confrelid) other, pg_attribute a
    WHERE k.conrelid = $2 AND k.contype = 'f' AND $3 = ANY (k.conkey) AND other.attnum = k.confkey[array_position(k.conkey, $3)]
      AND a.attrelid = k.confrelid AND a.attnum = other.attnum
$$;

-- Why a column would refuse the values of a mask other than auto, or NULL.
CREATE FUNCTION agentmask._restore_problem(policy text, tbl oid, attnum smallint, mask text, options jsonb) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    limits record := agentmask._column_limits(tbl, attnum);
    single record := agentmask._single_type(limits.base, limits.modifier);
    samples text[] := agentmask._sample_values(limits.base, mask, options);
    is_null boolean := samples IS NOT NULL AND samples[1] IS NULL;
    longest integer := (SELECT max(length(sample)) FROM unnest(samples) sample);
    type_name text := format_type(limits.base, limits.modifier);
BEGIN
    IF is_null AND limits.not_null THEN
        RETURN 'gives NULL, and the column is NOT NULL';
    ELSIF limits.base IN ('varchar'::regtype, 'bpchar'::regtype) AND limits.modifier >= 0
          AND (longest > limits.modifier - 4 OR mask = 'scrub') THEN
        RETURN format('can give values that are too long for %s', type_name);
    ELSIF mask = 'token' AND single.is_array AND single.base IN ('varchar'::regtype, 'bpchar'::regtype) AND single.modifier >= 0
          AND (SELECT max(length(sample)) FROM unnest(agentmask._sample_values(single.base, mask, options)) sample)
              > single.modifier - 4 THEN
        RETURN format('can give elements that are too long for %s', format_type(single.base, single.modifier));
    ELSIF mask = 'token' AND single.is_array AND EXISTS (
        SELECT FROM pg_type y JOIN pg_constraint k ON k.contypid = y.typelem WHERE y.oid = limits.base AND k.contype = 'c') THEN
        RETURN format('may break a check constraint on the elements of %s', type_name);
    ELSIF mask = 'redact' AND limits.modifier >= 0 AND limits.base = 'numeric'::regtype THEN
        BEGIN
            EXECUTE format('SELECT %L::%s', samples[1], type_name);
        EXCEPTION WHEN data_exception THEN
            RETURN format('gives a value that does not fit %s', type_name);
        END;
    END IF;
    RETURN coalesce(
        (SELECT format('can give equal values, which index %s refuses', min(i.indexrelid::regclass::text))
         FROM pg_index i
         WHERE i.indrelid = tbl AND (i.indisunique OR i.indisexclusion) AND (mask NOT IN ('token', 'email') OR options ? 'fold')
           AND (NOT is_null OR i.indnullsnotdistinct)
           AND (attnum = ANY (i.indkey[:i.indnkeyatts - 1]) OR i.indexprs::text LIKE format('%%:varattno %s %%', attnum))
         HAVING count(*) > 0),
        (SELECT format('differs from the other end of foreign key %I', r.constraint_name)
         FROM agentmask._referenced_masks(policy, tbl, attnum) r
         -- A visible other end has a finding of its own, whose fix is to mask that end.
         WHERE NOT is_null AND r.mask IS NOT NULL
           AND ((r.mask, r.options) IS DISTINCT FROM ($4, $5 - 'searchable')
                OR ($4 = 'token' AND NOT agentmask._same_number_tokens(limits.base, limits.modifier, r.type, r.modifier)))
         ORDER BY 1 LIMIT 1),
        (SELECT format('may break check constraint %I', k.conname) FROM pg_constraint k
         WHERE k.oid = ANY (limits.checks) AND (samples IS NULL OR NOT (
             SELECT bool_and(agentmask._passes_check(k.oid, limits.base, sample)) FROM unnest(samples) sample))
         ORDER BY 1 LIMIT 1));
END $$;

-- A call that sets a mask which the column takes. Constants come from the schema, never from rows.
CREATE FUNCTION agentmask._restorable_mask_sql(c agentmask._ruled_columns) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    limits record := agentmask._column_limits(c.tbl, c.attnum);
    other record;
BEGIN
    FOR other IN
        SELECT 1 AS rank, mask, options FROM agentmask._referenced_masks(c.policy, c.tbl, c.attnum) WHERE mask IN ('token', 'email')
        UNION ALL
        VALUES (2, 'redact', '{}'::jsonb), (4, 'token', '{}'), (5, 'token', '{"prefix": "T"}'), (6, 'null', '{}')
        UNION ALL
        SELECT 3, 'redact', jsonb_build_object('value', value) FROM (
            (SELECT enumlabel::text FROM pg_enum WHERE enumtypid = limits.base ORDER BY enumsortorder LIMIT 1)
            UNION ALL
            SELECT coalesce(m[1], m[2]) FROM pg_constraint k, regexp_matches(pg_get_constraintdef(k.oid), '''([^'']*)''|([0-9]+)', 'g') m
            WHERE k.oid = ANY (limits.checks)
            UNION ALL
            VALUES ('*'), ('1'), (repeat('0', least(limits.modifier, 1000))), ('(0,0)'), ('')) constants(value)
        ORDER BY 1
    LOOP
        BEGIN
            other.options := agentmask._check_mask(c.tbl, c.attnum, other.mask, other.options);
        EXCEPTION WHEN invalid_parameter_value OR invalid_schema_name THEN
            CONTINUE;
        END;
        IF agentmask._restore_problem(c.policy, c.tbl, c.attnum, other.mask, other.options) IS NULL THEN
            RETURN (agentmask._column_finding(c, NULL, NULL, other.mask, other.options)).fix;
        END IF;
    END LOOP;
    RETURN '-- No built-in mask is sure to fit. Write a mask function, show the column, or relax the column in the target.';
END $$;

-- The finding for one column, if it has one. A dump holds no rows of views, and no generated values.
CREATE FUNCTION agentmask._restore_finding(c agentmask._ruled_columns) RETURNS SETOF agentmask._finding
LANGUAGE plpgsql ROWS 1 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    mask text := c.mask;
    problem text;
BEGIN
    -- What a mask function gives is for its author to know. Most other columns have no limit at all.
    IF mask IS NULL OR mask = 'function' OR c.generated OR NOT EXISTS (
        SELECT FROM pg_class t, pg_attribute a, pg_type y
        WHERE t.oid = c.tbl AND t.relkind IN ('r', 'p') AND a.attrelid = c.tbl AND a.attnum = c.attnum AND y.oid = c.type
          AND (a.attnotnull OR a.atttypmod >= 0 OR y.typtype = 'd' OR (y.typcategory = 'A' AND c.mask = 'token') OR EXISTS (
              SELECT FROM pg_depend d WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = c.tbl AND d.refobjsubid = c.attnum)))
    THEN
        RETURN;
    ELSIF mask = 'auto' THEN
        mask := agentmask._auto_mask(c.tbl, c.attnum);
    END IF;
    problem := agentmask._restore_problem(c.policy, c.tbl, c.attnum, mask, c.options);
    IF problem IS NOT NULL THEN
        RETURN QUERY SELECT f.severity, f.code, f.object, f.message, agentmask._restorable_mask_sql(c)
        FROM agentmask._column_finding(c, 'dump_not_restorable',
                 format('may not restore from an agent''s dump: mask %s %s', mask, problem)) f;
    END IF;
END $$;
