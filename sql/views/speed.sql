-- What makes a masked view quick. PostgreSQL plans the view's whole query again for each statement, and in a
-- lookup that costs more than the masks do.

-- The schema of pgcrypto, whose hmac() needs one call and one value of the key where sha256() needs two. NULL
-- unless it is the extension's own C function, which every role may call and every administrator may name.
CREATE FUNCTION agentmask._pgcrypto_schema() RETURNS regnamespace
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT p.pronamespace FROM pg_extension e
        JOIN pg_proc p ON p.pronamespace = e.extnamespace AND p.proname = 'hmac' AND oidvectortypes(p.proargtypes) = 'bytea, bytea, text'
        JOIN pg_language l ON l.oid = p.prolang AND l.lanname = 'c'
        WHERE e.extname = 'pgcrypto' AND p.prosrc = 'pg_hmac' AND has_function_privilege('public', p.oid, 'EXECUTE')
          AND NOT EXISTS (SELECT FROM pg_roles r
                          WHERE r.oid IN (SELECT role FROM agentmask.admin UNION SELECT agentmask._installer())
                            AND NOT has_schema_privilege(r.oid, p.pronamespace, 'USAGE')));
END $$;

-- It is never called. Its cost stands for a token's, so that the planner makes tokens after a sort with a limit,
-- and gives a long scan parallel workers.
CREATE FUNCTION agentmask._token_cost() RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE COST 100 AS 'BEGIN RETURN NULL; END';

-- The commonest mask, a text token without options, in as few nodes as it can have. NULL for any other column.
-- It is tied to tableoid as _view_query says, and its functions give NULL for NULL by themselves.
CREATE FUNCTION agentmask._plain_token_sql(value text, type oid, mask text, options jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('CASE WHEN stored.tableoid <> 0::oid THEN %s ELSE agentmask._token_cost() END::%s',
                  agentmask._text_token_sql(value, coalesce(options ->> 'prefix', 'TOK')), type::regtype)
    WHERE mask = 'token' AND type IN ('text'::regtype, 'varchar'::regtype) AND options - 'prefix' = '{}'
$$;
