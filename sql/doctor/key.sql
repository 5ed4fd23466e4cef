-- The finding about a key that came with a copy of the database.

CREATE FUNCTION agentmask._key_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'warning', 'key_copied', 'agentmask.token_key',
           format('the key was copied from the template %s, so its tokens join with those of that database and its other copies',
                  coalesce(quote_ident(d.datname), 'that this database was made from')),
           'SELECT agentmask.rotate_key(); -- If they are meant to join, give each the key with agentmask.set_key().'
    FROM agentmask.key_origin o LEFT JOIN pg_database d ON d.oid = o.database_oid
    WHERE o.table_oid = o.tableoid AND d.datname IS DISTINCT FROM current_database()
$$;
