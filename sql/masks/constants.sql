-- The constants of mask redact. They are stored in a form that every session reads alike.

-- As input for the type. NULL where it has no natural constant.
CREATE FUNCTION agentmask._natural_constant(base oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT CASE
            WHEN family = 'text' THEN '[REDACTED]'
            WHEN family IN ('integer', 'number', 'interval') THEN '0'
            WHEN family = 'date' THEN '1900-01-01 00:00:00+00'
            WHEN family = 'time' THEN '00:00:00+00'
            WHEN family = 'uuid' THEN '00000000-0000-0000-0000-000000000000'
            WHEN family = 'bytea' THEN ''
            WHEN family = 'json' OR typtype = 'm' OR (typcategory = 'A' AND starts_with(typname, '_')) THEN '{}'
            WHEN typtype = 'r' THEN 'empty'
            WHEN oid = 'boolean'::regtype THEN 'false'
            WHEN oid IN ('inet'::regtype, 'cidr'::regtype) THEN '0.0.0.0'
            WHEN oid = 'macaddr'::regtype THEN '00:00:00:00:00:00'
            WHEN oid = 'macaddr8'::regtype THEN '00:00:00:00:00:00:00:00'
        END FROM pg_type, agentmask._type_family(base) family WHERE oid = base);
END $$;

-- What redact gives under these options.
CREATE FUNCTION agentmask._redacted(base oid, options jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN options ? 'value' THEN options ->> 'value' ELSE agentmask._natural_constant(base) END
$$;

-- Reading a value of such a type runs CHECK constraints, which are other people's code.
CREATE FUNCTION agentmask._holds_domain(type oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        WITH RECURSIVE part(oid) AS (
            SELECT type
            UNION
            SELECT inside.oid FROM part JOIN pg_type t USING (oid), LATERAL (
                SELECT t.typelem
                UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
                UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)
            ) inside(oid))
        SELECT EXISTS (SELECT FROM part JOIN pg_type USING (oid) WHERE typtype = 'd'));
END $$;

CREATE FUNCTION agentmask._check_value(type oid, value text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    base oid := agentmask._base_type(type);
BEGIN
    PERFORM agentmask._require_option(NOT agentmask._holds_domain(base), 'value',
                                      'left out for a type with a domain inside');
    BEGIN
        EXECUTE format('SELECT %L::%s', value, format_type(base, -1));
    EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation THEN
        PERFORM agentmask._require_option(false, 'value', format('a valid %s: %s', base::regtype, SQLERRM));
    END;
END $$;

-- A value as it is stored. The library and the masked views read it under these same settings.
CREATE FUNCTION agentmask._fixed_text(value anyelement) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET DateStyle = 'ISO, MDY'
SET IntervalStyle = postgres SET lc_monetary = 'C' SET extra_float_digits = 1 SET bytea_output = hex
SET quote_all_identifiers = off AS $$
    SELECT format('%s', value)
$$;

-- The stored form of a value that is read under the session's settings.
CREATE FUNCTION agentmask._read_value(type oid, value text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('SELECT agentmask._fixed_text(%L::%s)', value, format_type(type, -1)) INTO value;
    RETURN value;
END $$;

-- Whether a value is in its stored form already, as in an exported document.
CREATE FUNCTION agentmask._is_fixed(type oid, value text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET DateStyle = 'ISO, MDY'
SET IntervalStyle = postgres SET lc_monetary = 'C' SET array_nulls = on SET xmloption = content AS $$
BEGIN
    RETURN agentmask._read_value(type, value) = value;
EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation THEN
    RETURN false;
END $$;

-- Refuses a constant that the type does not take. Returns the options as they are stored.
CREATE FUNCTION agentmask._checked_constant(type oid, options jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    base oid := agentmask._base_type(type);
    value text := options ->> 'value';
BEGIN
    PERFORM agentmask._check_value(base, NULL) WHERE options ? 'value';
    IF value IS NULL OR agentmask._is_fixed(base, value) THEN
        RETURN options;
    END IF;
    PERFORM agentmask._check_value(base, value);
    -- No setting changes how these are read, so they stay as they were written.
    IF base <> 'money'::regtype
       AND (base = 'boolean'::regtype OR agentmask._type_family(base) IN ('text', 'integer', 'number', 'json', 'uuid', 'bytea')) THEN
        RETURN options;
    END IF;
    RETURN options || jsonb_build_object('value', agentmask._read_value(base, value));
END $$;

-- Release 0.1.0 stored a constant as it was typed, under settings that nobody noted. This tries the
-- session's, and then each order of a date's fields. If all fail, the type's own constant will do.
CREATE FUNCTION agentmask._settled_options(rule agentmask.column_rule) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    type oid := (SELECT atttypid FROM pg_attribute WHERE attrelid = rule.tbl AND attnum = rule.attnum AND NOT attisdropped);
    own_style text := current_setting('DateStyle');
    style text;
    settled jsonb;
BEGIN
    IF type IS NULL THEN
        RETURN rule.options;
    END IF;
    FOREACH style IN ARRAY ARRAY[own_style, 'MDY', 'DMY', 'YMD'] LOOP
        BEGIN
            PERFORM set_config('DateStyle', style, true);
            settled := agentmask._checked_constant(type, rule.options);
            PERFORM set_config('DateStyle', own_style, true);
            RETURN settled;
        EXCEPTION WHEN invalid_parameter_value OR invalid_schema_name THEN
            CONTINUE;
        END;
    END LOOP;
    RETURN rule.options - 'value';
END $$;

-- This is for an update. A fresh install has no rules.
UPDATE agentmask.column_rule r SET options = agentmask._settled_options(r) WHERE mask = 'redact' AND options ? 'value';
