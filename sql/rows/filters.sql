-- Row filters. Each edition has its own _read_condition, _filter_text and _filter_problem.

-- The tables whose filters apply to some row that is read through `tbl`.
CREATE FUNCTION agentmask._filtering(policy text, tbl oid) RETURNS SETOF agentmask.row_filter
LANGUAGE plpgsql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM agentmask.row_filter f WHERE f.policy = $1) THEN
        RETURN QUERY SELECT f.* FROM unnest(agentmask._family($2)) relative
                     JOIN agentmask.row_filter f ON f.policy = $1 AND f.tbl = relative;
    END IF;
END $$;

-- Where the names in a condition are looked for, whatever the caller's search_path is.
CREATE FUNCTION agentmask._condition_path(tbl regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('pg_catalog, %s, public, agentmask, pg_temp', relnamespace::regnamespace) FROM pg_class WHERE oid = tbl
$$;

CREATE FUNCTION agentmask._refuse_condition(tbl regclass, problem text, code text DEFAULT '22023') RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._fail(format('the condition for %s is not valid: %s', tbl, problem),
                           'Write one boolean expression over the table''s columns, as after WHERE.',
                           CASE code WHEN '42501' THEN 'not_grantable' ELSE 'bad_argument' END,
                           CASE code WHEN '42501' THEN code ELSE '22023' END)
$$;

-- A condition lends the agent what it reads and calls, so its author must have those rights. Column 0 is any.
CREATE FUNCTION agentmask._require_lendable(tbl regclass, relations oid[], columns smallint[], functions oid[]) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._refuse_condition(tbl, format('it reads %s, which is temporary or belongs to agentmask', c.oid::regclass))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = ANY (relations) AND (c.relpersistence = 't' OR n.nspname ~ '^agentmask(:|$)');
    SELECT agentmask._refuse_condition(tbl, format('role %s cannot read %s', agentmask._caller(), relation::regclass), '42501')
    FROM unnest(relations, columns) used(relation, attnum)
    WHERE NOT CASE attnum WHEN 0 THEN has_any_column_privilege(agentmask._caller(), relation, 'SELECT')
                          ELSE has_column_privilege(agentmask._caller(), relation, attnum, 'SELECT') END;
    SELECT agentmask._refuse_condition(tbl, format('role %s cannot call %s', agentmask._caller(), fn::regprocedure), '42501')
    FROM unnest(functions) fn WHERE NOT has_function_privilege(agentmask._caller(), fn, 'EXECUTE');
$$;

-- A condition, checked and as it is stored. Without a policy, its functions are not held to any function rules.
CREATE FUNCTION agentmask._checked_condition(policy text, tbl regclass, condition text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (SELECT relkind = 'v' FROM pg_class WHERE oid = tbl) THEN
        PERFORM agentmask._fail(format('%s is a view, and takes no filter; filter the tables that it reads', tbl),
                                'A trusted view is outside their filters, and can test agentmask.claim() itself.');
    ELSIF octet_length(condition) > 65536 THEN
        PERFORM agentmask._refuse_condition(tbl, 'it is longer than 64 kB');
    END IF;
    PERFORM agentmask._refuse_condition(tbl, format('claim could mean %s too, so write its schema', p.oid::regprocedure))
    FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_class c ON c.oid = tbl
    WHERE p.proname = 'claim' AND (n.nspname = 'public' OR n.oid = c.relnamespace)
      AND condition ~* '(^|[^."[:alnum:]_])"?claim"?[[:space:]]*[(/-]';
    RETURN agentmask._read_condition(policy, tbl, condition);
END $$;

CREATE FUNCTION agentmask._put_filter(policy text, tbl regclass, condition text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM agentmask.row_filter f WHERE f.policy = $1 AND f.tbl = $2;
    IF condition IS NOT NULL THEN
        INSERT INTO agentmask.row_filter
        VALUES (policy, tbl, agentmask._checked_condition(policy, tbl, condition), '{}', agentmask._caller(),
                pg_get_userbyid(agentmask._caller()));
    END IF;
END $$;

CREATE FUNCTION agentmask.filter_rows(tbl regclass, condition text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_grantable(tbl);
    IF condition IS NOT NULL THEN
        PERFORM agentmask._take_own_rule(policy, tbl);
    END IF;
    PERFORM agentmask._put_filter(policy, tbl, condition);
    PERFORM agentmask._enforce(policy, agentmask._family(tbl));
    PERFORM agentmask._log_change('filter_rows', ARRAY[tbl::text, condition], policy, tbl);
END $$;

-- "filter" as a table's entry in a document has it, or nothing.
CREATE FUNCTION agentmask._filter_entry(policy text, tbl oid) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce((SELECT jsonb_build_object('filter', agentmask._filter_text(f))
                     FROM agentmask.row_filter f WHERE f.policy = $1 AND f.tbl = $2), '{}');
END $$;

-- A document's "filter", checked. JSON null stands for none.
CREATE FUNCTION agentmask._read_filter(tbl regclass, given jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF jsonb_typeof(given) NOT IN ('string', 'null') THEN
        PERFORM agentmask._fail('expected a condition in a string', 'For example "tenant = claim(''tenant'')".');
    END IF;
    RETURN CASE WHEN given = 'null' THEN given ELSE to_jsonb(agentmask._checked_condition(NULL, tbl, given #>> '{}')) END;
END $$;

-- Removes a policy's filters before a document replaces it. One that was written before them would open their rows.
CREATE FUNCTION agentmask._clear_filters(policy text, entries jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    opened text;
BEGIN
    WITH removed AS (DELETE FROM agentmask.row_filter f WHERE f.policy = $1 RETURNING agentmask._document_name(f.tbl) AS name)
    SELECT string_agg(name, ', ' ORDER BY name) INTO opened FROM removed WHERE NOT entries -> name ?| '{filter,denied}';
    IF opened IS NOT NULL THEN
        RAISE WARNING 'the document has no row filter for %, so agents now read all rows there', opened
        USING HINT = 'If that was not meant, call agentmask.filter_rows() again. "filter": null says that it was.';
    END IF;
END $$;
