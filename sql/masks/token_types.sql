-- Which types have tokens, and what a column's tokens depend on. src/mask/ decides the same for the library.

-- The type of one value of a column: without domains, and for an array that of its elements.
CREATE FUNCTION agentmask._single_type(type oid, type_modifier integer, OUT base oid, OUT modifier integer, OUT is_array boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    layer pg_type;
BEGIN
    base := type;
    modifier := type_modifier;
    is_array := false;
    LOOP
        SELECT * INTO layer FROM pg_type WHERE oid = base;
        IF layer.typtype = 'd' THEN
            base := layer.typbasetype;
            modifier := greatest(modifier, layer.typtypmod);
        ELSIF NOT is_array AND EXISTS (SELECT FROM pg_type WHERE oid = layer.typelem AND typarray = base) THEN
            base := layer.typelem;
            is_array := true;
        ELSE
            RETURN;
        END IF;
    END LOOP;
END $$;

-- The kind of token that a column's values, or its elements, get. NULL if they have none.
CREATE FUNCTION agentmask._token_family(type oid, modifier integer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT CASE
            WHEN family IN ('text', 'integer', 'uuid', 'bytea') THEN family
            WHEN s.base IN ('inet'::regtype, 'cidr'::regtype) THEN 'inet'
            WHEN s.base = 'macaddr'::regtype THEN 'macaddr'
            -- The scale is the modifier's low 11 bits.
            WHEN s.base = 'numeric'::regtype AND (s.modifier < 0 OR (s.modifier - 4) & 2047 = 0) THEN 'numeric'
        END FROM agentmask._single_type($1, $2) s, agentmask._type_family(s.base) family);
END $$;

-- For integers and numerics, the fewest digits that give the same tokens. 5, 10 and 19 hold the integer types.
CREATE FUNCTION agentmask._token_precision(type oid, modifier integer) RETURNS integer
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN digits >= 19 THEN 19 WHEN digits >= 10 THEN 10 WHEN digits >= 5 THEN 5 ELSE digits END
    FROM agentmask._single_type($1, $2) s, LATERAL (SELECT CASE s.base::regtype
        WHEN 'int2'::regtype THEN 5 WHEN 'int4'::regtype THEN 10 WHEN 'int8'::regtype THEN 19
        WHEN 'numeric'::regtype THEN CASE WHEN s.modifier < 0 THEN 19 ELSE (s.modifier - 4) >> 16 END END) p(digits)
$$;

-- Whether a number that both types hold has one token in both. True for types that are not numbers.
CREATE FUNCTION agentmask._same_number_tokens(type oid, modifier integer, other_type oid, other_modifier integer) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(own = other OR agentmask._type_family(CASE WHEN own < other THEN type ELSE other_type END) = 'integer', true)
    FROM agentmask._token_precision(type, modifier) own, agentmask._token_precision(other_type, other_modifier) other
$$;

-- The options that decide a column's tokens, as the library takes them: a narrow numeric adds its precision.
CREATE FUNCTION agentmask._token_options(type oid, modifier integer, options jsonb) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT (options - 'searchable') || CASE WHEN agentmask._token_family(type, modifier) = 'numeric' AND digits < 19
                                            THEN jsonb_build_object('precision', digits) ELSE '{}' END
    FROM agentmask._token_precision(type, modifier) digits
$$;

CREATE FUNCTION agentmask._check_token(type oid, modifier integer, options jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_option(agentmask._token_family(type, modifier) = 'text', option, 'left out for any type but text')
    FROM unnest('{fold,keep_empty,as}'::text[]) option WHERE options ? option;
    PERFORM agentmask._require_option(options -> 'as' IN ('"integer"', '"uuid"'), 'as', 'integer or uuid')
    WHERE options ? 'as';
END $$;
