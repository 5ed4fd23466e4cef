-- Row security behind a masked view.
--
-- A view reads its table under its owner's policies, or under none. So the masked view of such a table first
-- finds the rows through a "row view" with security_invoker, where PostgreSQL applies the reader's own
-- policies as they stand. It then fetches the other columns from those rows' addresses, as its owner.

-- The role that owns the masked views.
CREATE FUNCTION agentmask._installer() RETURNS regrole
LANGUAGE sql STABLE RETURN (SELECT nspowner::regrole FROM pg_catalog.pg_namespace WHERE nspname = 'agentmask');

-- A row view needs its reader to hold SELECT on the address of a row.
CREATE FUNCTION agentmask._wanted_addresses(tbl oid) RETURNS TABLE (role regrole, attnum smallint, col name)
LANGUAGE plpgsql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    SELECT g.role, a.attnum, a.attname
    FROM pg_class c
    JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname IN ('ctid', 'tableoid')
    JOIN agentmask.masked_view v ON v.tbl = $1 AND v.row_views <> '{}' AND v.query IS NOT NULL
    JOIN agentmask.agent g ON g.policy = v.policy
    JOIN pg_roles r ON r.oid = g.role
    WHERE c.oid = $1 AND c.relrowsecurity;
END $$;

-- Whether every agent of a policy may hold grants on a table. A suspension does not count: it must not have to
-- wait for a view to be rebuilt.
CREATE FUNCTION agentmask._all_hold_grants(policy text, tbl oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT bool_and(agentmask._may_grant(jsonb_populate_record(g, '{"suspended": false}'), tbl)) IS NOT FALSE
    FROM agentmask.agent g WHERE g.policy = $1
$$;

-- "name AS column_1, …" for these columns of a table, or for all.
CREATE FUNCTION agentmask._labelled_columns(tbl oid, attnums smallint[], prefix text DEFAULT '') RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(format('%s%I AS column_%s', prefix, attname, attnum), ', ' ORDER BY attnum) FROM pg_attribute
    WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped AND (attnums IS NULL OR attnum = ANY (attnums))
$$;

-- A query for the rows that row security shows the reader, with tableoid and each labelled column.
-- `visible` lists the columns that no mask touches.
--
-- Where agents hold grants, those columns come from the row view, so conditions and joins on them work as on
-- the table. Otherwise the indexed ones come from a scan by the owner, behind a security barrier. EXPLAIN
-- ANALYZE counts that scan's rows, but for an indexed column it does so on the table too.
CREATE FUNCTION agentmask._secured_rows(policy text, tbl regclass, visible smallint[],
                                        OUT query text, OUT barrier boolean, OUT row_views jsonb)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    granted smallint[] := '{}';
    indexed smallint[] := '{}';
    row_query text;
    row_view text;
    source text;
BEGIN
    IF agentmask._all_hold_grants(policy, tbl) THEN
        granted := visible;
    END IF;
    row_query := format('SELECT %s FROM %s',
        concat_ws(', ', 'tableoid AS member, ctid AS place', agentmask._labelled_columns(tbl, granted)), tbl);
    -- A row view is named after what it reads, so it never has to change.
    row_view := left(encode(sha256(convert_to(
        concat(row_query, tbl::oid, (SELECT id FROM agentmask._incarnation)), 'SQL_ASCII')), 'hex'), 32);
    row_views := jsonb_build_object(row_view, row_query);
    source := format('"agentmask:".%I seen', row_view);

    IF granted = '{}' THEN
        indexed := ARRAY(SELECT n FROM unnest(visible) n
                         WHERE EXISTS (SELECT FROM pg_index WHERE indrelid = tbl AND n = ANY (indkey[:indnkeyatts - 1])));
    END IF;
    -- The barrier also keeps the statistics of all rows from the reader's own operators.
    barrier := granted <> visible;
    -- If the owner's policies give no row, the planner could drop an inner join, and with it the gate that says so.
    -- The empty branch here and the outer join below prevent that.
    IF indexed <> '{}' THEN
        source := format('%s JOIN (SELECT tableoid AS member, ctid AS place, %s FROM %s UNION ALL SELECT NULL%s WHERE (SELECT false)) keyed '
                         'ON keyed.member = seen.member AND keyed.place = seen.place',
                         source, agentmask._labelled_columns(tbl, indexed), tbl, repeat(', NULL', cardinality(indexed) + 1));
    END IF;
    -- OFFSET keeps the reader's conditions from rows that the row view has not given.
    SELECT format('SELECT %s FROM %s LEFT JOIN LATERAL '
                  '(SELECT %s FROM %s t WHERE t.tableoid = seen.member AND t.ctid = seen.place OFFSET 0) rest ON true',
                  concat_ws(', ', 'seen.member AS tableoid', string_agg(format('%s.column_%s',
                      CASE WHEN attnum = ANY (granted) THEN 'seen' WHEN attnum = ANY (indexed) THEN 'keyed' ELSE 'rest' END,
                      attnum), ', ' ORDER BY attnum)),
                  source, agentmask._labelled_columns(tbl, NULL, 't.'), tbl)
    INTO query FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped;
END $$;

CREATE FUNCTION agentmask._create_row_views(row_views jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted record;
BEGIN
    FOR wanted IN SELECT format('"agentmask:".%I', key) AS name, value AS query FROM jsonb_each_text(row_views) LOOP
        PERFORM agentmask._prepare_schema('agentmask:', '{}');
        CONTINUE WHEN to_regclass(wanted.name) IS NOT NULL;
        EXECUTE format('CREATE VIEW %s WITH (security_invoker) AS %s', wanted.name, wanted.query);
        PERFORM agentmask._share_view(wanted.name::regclass, '{}');
    END LOOP;
END $$;

CREATE FUNCTION agentmask._drop_unused_row_views() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    view regclass;
BEGIN
    FOR view IN
        SELECT c.oid FROM agentmask._views_in('agentmask:') c
        WHERE NOT EXISTS (SELECT FROM pg_depend d JOIN pg_rewrite w ON d.classid = w.tableoid AND w.oid = d.objid
                          JOIN pg_class reader ON reader.oid = w.ev_class AND reader.relpersistence <> 't'
                          WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = c.oid AND reader.oid <> c.oid)
    LOOP
        EXECUTE format('DROP VIEW %s CASCADE', view);
    END LOOP;
    PERFORM agentmask._drop_schema_if_empty('agentmask:');
END $$;

-- Where row security binds the owner of the views too, it could keep from a reader rows that the reader's own
-- policies show. This says how, and gives the SQL that ends it. NULLs if it cannot happen.
CREATE FUNCTION agentmask._owner_misses_rows(tbl regclass, reader regrole, OUT problem text, OUT fix text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    owner regrole := agentmask._installer();
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class c JOIN pg_roles r ON r.oid = owner
                   WHERE c.oid = tbl AND c.relrowsecurity AND NOT r.rolsuper AND NOT r.rolbypassrls
                     AND (c.relforcerowsecurity OR NOT pg_has_role(owner, c.relowner, 'USAGE'))) THEN
        RETURN;
    END IF;
    WITH policies AS MATERIALIZED (
        SELECT p.polname, p.polpermissive, pg_get_expr(p.polqual, p.polrelid) = 'true' AS shows_all, roles.*
        FROM pg_policy p, LATERAL (
            SELECT bool_or(CASE role WHEN 0 THEN true ELSE pg_has_role(owner, role, 'USAGE') END) AS for_owner,
                   bool_or(CASE role WHEN 0 THEN true ELSE pg_has_role(reader, role, 'USAGE') END) AS for_reader,
                   string_agg(role::regrole::text, ', ') AS names
            FROM unnest(p.polroles) role) roles
        WHERE p.polrelid = tbl AND p.polcmd IN ('r', '*') AND p.polqual IS NOT NULL)
    SELECT format('its row security binds %s, which owns the masked views, and policy %I applies to %s alone',
                  owner, polname, CASE WHEN polpermissive THEN reader ELSE owner END),
           format('ALTER POLICY %I ON %s TO %s, %s;', polname, tbl, names, CASE WHEN polpermissive THEN owner ELSE reader END)
    INTO problem, fix FROM policies
    WHERE CASE WHEN NOT polpermissive THEN for_owner AND NOT for_reader
               ELSE for_reader AND NOT for_owner
                    AND NOT EXISTS (SELECT FROM policies WHERE polpermissive AND for_owner AND shows_all) END
    ORDER BY polname LIMIT 1;
END $$;
