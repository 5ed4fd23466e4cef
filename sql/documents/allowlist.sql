-- Turns a sanitized-db-mcp allowlist into a policy document. Its types and placeholders are not used.

CREATE FUNCTION agentmask._allowlist_fail(node agentmask._yaml_node, message text, hint text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._yaml_fail(node.line, format('%s: %s', agentmask._path(node.path), message), hint)
$$;

-- The nodes that name a table, a column or a function, and the key allowed_functions.
-- Refuses whatever else could have been meant to change the policy.
CREATE FUNCTION agentmask._allowlist_nodes(yaml text) RETURNS SETOF agentmask._yaml_node
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    node agentmask._yaml_node;
    depth integer;
    key text;
    has_tables boolean := false;
BEGIN
    FOR node IN SELECT * FROM agentmask._yaml_nodes(yaml) LOOP
        depth := cardinality(node.path);
        key := node.path[depth];
        CONTINUE WHEN node.path[5] IN ('type', 'placeholder');
        IF node.path[1] = 'allowed_functions' AND depth > 1 THEN
            IF depth > 2 OR key IS NOT NULL THEN
                PERFORM agentmask._allowlist_fail(node, 'expected a list of function names', 'Write [COUNT, SUM].');
            ELSIF node.value IS NOT NULL THEN
                RETURN NEXT node;
            END IF;
        ELSIF node.value IS NOT NULL THEN
            -- What an alias stands for does not matter where it only gives a column's type.
            CONTINUE WHEN node.value IN ('~', 'null', 'Null', 'NULL') OR (depth = 4 AND node.value LIKE '*%');
            PERFORM agentmask._allowlist_fail(
                node, format('expected a %s, found "%s"', CASE node.path WHEN '{allowed_functions}' THEN 'list'
                                                          ELSE 'mapping' END, left(node.value, 50)),
                'Write it out, as in id: {type: integer, placeholder: 0}. To hide a column, leave it out.');
        ELSIF key IS NULL THEN
            PERFORM agentmask._allowlist_fail(node, 'expected a mapping, found a list', 'Write "name:" for each entry.');
        ELSIF (depth = 1 AND key NOT IN ('tables', 'allowed_functions')) OR (depth = 3 AND key <> 'columns') OR depth = 5 THEN
            PERFORM agentmask._allowlist_fail(node, 'unknown key', format(
                'Check its indentation. The keys here are: %s.',
                CASE depth WHEN 1 THEN 'tables, allowed_functions' WHEN 3 THEN 'columns' ELSE 'type, placeholder' END));
        ELSE
            has_tables := has_tables OR node.path = '{tables}';
            RETURN NEXT node;
        END IF;
    END LOOP;
    IF NOT has_tables THEN
        PERFORM agentmask._fail('the allowlist has no key "tables"', 'For a policy without tables, write tables: {}.');
    END IF;
END $$;

-- The only match of a name. Each match has a rank; the lowest wins, and a tie is refused.
CREATE FUNCTION agentmask._allowlist_match(node agentmask._yaml_node, kind text, ranks integer[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF ranks[1] IS NULL THEN
        PERFORM agentmask._allowlist_fail(node, format('the %s does not exist', kind), 'Correct or remove the entry.');
    ELSIF ranks[1] = ranks[2] THEN
        PERFORM agentmask._allowlist_fail(node, format('more than one %s has this name', kind),
                                          'Give its exact letter case, and for a table its schema.');
    END IF;
END $$;

CREATE FUNCTION agentmask._allowlist_columns(tbl oid, nodes agentmask._yaml_node[]) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    listed record;
    columns jsonb := '{}';
BEGIN
    FOR listed IN
        SELECT (n.line, n.path, NULL)::agentmask._yaml_node AS node,
               array_agg(rank ORDER BY rank) AS ranks, (array_agg(a.attname ORDER BY rank))[1] AS col
        FROM unnest(nodes) n
        LEFT JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum > 0 AND NOT a.attisdropped
                                AND lower(a.attname::text COLLATE "default") = lower(n.path[4]),
        LATERAL (SELECT (a.attname::text <> n.path[4])::integer) r(rank)
        GROUP BY n.line, n.path ORDER BY n.line
    LOOP
        IF listed.ranks IS DISTINCT FROM '{0}' THEN
            PERFORM agentmask._allowlist_match(listed.node, 'column', listed.ranks);
        END IF;
        columns := columns || jsonb_build_object(listed.col, '{"visible": true}'::jsonb);
    END LOOP;
    RETURN columns;
END $$;

-- A bare name means the table in schema public, as generate-allowlist writes it, or else the
-- only one of that name.
CREATE FUNCTION agentmask._allowlist_tables(nodes agentmask._yaml_node[])
RETURNS TABLE (node agentmask._yaml_node, tbl oid, columns jsonb)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_nestloop = off SET jit = off AS $$
DECLARE
    ranks integer[];
    members agentmask._yaml_node[];
BEGIN
    FOR node.line, node.path, members, ranks, tbl IN
        WITH listed AS (
            SELECT min(n.line) AS line, n.path[2] AS name,
                   array_agg(n) FILTER (WHERE cardinality(n.path) = 4) AS members
            FROM unnest(nodes) n WHERE n.path[1] = 'tables' AND cardinality(n.path) > 1 GROUP BY 2),
        relation AS (
            SELECT c.oid, s.nspname::text COLLATE "default" AS schema, c.relname::text COLLATE "default" AS name
            FROM pg_class c JOIN pg_namespace s ON s.oid = c.relnamespace
            WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
              AND s.nspname NOT IN ('pg_catalog', 'information_schema', 'agentmask')),
        spelling AS (
            SELECT oid, schema || '.' || name AS name, 0 AS rank FROM relation
            UNION ALL SELECT oid, name, CASE schema WHEN 'public' THEN 0 ELSE 2 END FROM relation),
        matched AS (
            SELECT l.name, s.oid, s.rank + (s.name <> l.name)::integer AS rank
            FROM listed l JOIN spelling s ON lower(s.name) = lower(l.name))
        SELECT l.line, ARRAY['tables', l.name], l.members, m.ranks, m.oid
        FROM listed l LEFT JOIN (
            SELECT name, array_agg(rank ORDER BY rank) AS ranks, (array_agg(oid ORDER BY rank))[1] AS oid
            FROM matched GROUP BY name) m USING (name)
        ORDER BY l.line
    LOOP
        PERFORM agentmask._allowlist_match(node, 'table', ranks);
        columns := agentmask._allowlist_columns(tbl, members);
        RETURN NEXT;
    END LOOP;
END $$;

-- Whether a function only computes its result. An allow rule overrides the safe list, so a
-- name in a file written for another tool gets one for nothing else.
CREATE FUNCTION agentmask._only_computes(fn pg_proc) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN fn.prosecdef THEN false
        WHEN fn.pronamespace <> 'pg_catalog'::regnamespace THEN (
            SELECT lanname IN ('sql', 'plpgsql') OR fn.prokind = 'a' OR (lanname = 'c' AND fn.provolatile = 'i')
            FROM pg_language WHERE oid = fn.prolang)
        WHEN fn.proname IN ('random', 'random_normal', 'gen_random_uuid', 'clock_timestamp', 'timeofday',
                            'pg_typeof', 'pg_size_pretty') THEN true
        ELSE fn.provolatile <> 'v' AND fn.proname !~ '^_?pg_|^txid_|^has_|_to_xml|^current_setting$' END
$$;

-- The signatures that one entry of allowed_functions stands for.
CREATE FUNCTION agentmask._allowlist_function(node agentmask._yaml_node) RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted text := lower(node.value);
    label text := format('line %s: function "%s"', node.line, left(node.value, 200));
    named record;
BEGIN
    -- These are syntax, which every agent may use.
    IF wanted IN ('coalesce', 'nullif', 'greatest', 'least', 'cast', 'case', 'exists', 'array', 'row', 'grouping',
                  'current_date', 'current_time', 'current_timestamp', 'localtime', 'localtimestamp') THEN
        RETURN;
    END IF;
    -- A built-in name covers extensions' overloads, but not a look-alike in someone's schema.
    WITH candidate AS (
        SELECT p.oid, p.pronamespace, agentmask._only_computes(p) AS harmless,
               s.nspname = 'pg_catalog' AS built_in, bool_or(s.nspname = 'pg_catalog') OVER () AS name_is_built_in
        FROM pg_proc p JOIN pg_namespace s ON s.oid = p.pronamespace
        WHERE s.nspname !~ '^(pg_temp_|agentmask$|information_schema$)' AND p.prokind <> 'p'
          AND (wanted IN (lower(p.proname::text COLLATE "default"), lower(s.nspname || '.' || p.proname COLLATE "default"))
               OR (wanted = 'trim' AND p.proname IN ('btrim', 'ltrim', 'rtrim'))))
    SELECT array_agg(oid) FILTER (WHERE harmless) AS allowed, bool_and(harmless) AS harmless,
           bool_or(built_in) AS built_in, count(DISTINCT pronamespace) AS schemas
    INTO named FROM candidate
    WHERE built_in OR NOT name_is_built_in
       OR oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e');

    IF named.schemas = 0 THEN
        RAISE WARNING '% does not exist, and is left out', label;
    ELSIF named.schemas > 1 AND NOT named.built_in THEN
        PERFORM agentmask._allowlist_fail(node, format('more than one schema has a function "%s"', node.value),
                                          'Write schema.name.');
    ELSIF NOT named.harmless THEN
        RAISE WARNING '% can do more than compute a value, and is left out', label
        USING HINT = 'If agents need it, call agentmask.allow_function().';
        RETURN;
    ELSIF NOT named.built_in THEN
        RAISE WARNING '% is not built in; agents may now call it', label
        USING HINT = 'Check what it does. agentmask.deny_function() takes it back.';
    END IF;
    RETURN QUERY SELECT agentmask._signature(fn) FROM unnest(named.allowed) fn;
END $$;

CREATE FUNCTION agentmask._allowlist_document(yaml text) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    nodes agentmask._yaml_node[] := ARRAY(SELECT n FROM agentmask._allowlist_nodes(yaml) n);
    functions agentmask._yaml_node[] := ARRAY(SELECT n FROM unnest(nodes) n WHERE n.value IS NOT NULL);
    document jsonb;
BEGIN
    PERFORM agentmask._allowlist_fail((max(line), path, NULL), 'the key appears twice', 'Remove one of them.')
    FROM unnest(nodes) WHERE value IS NULL GROUP BY path HAVING count(*) > 1;
    IF cardinality(functions) > 1000 THEN
        PERFORM agentmask._allowlist_fail(functions[1001], 'more than 1000 functions are listed',
                                          'Without allowed_functions, agents may call every safe function.');
    END IF;

    WITH listed AS MATERIALIZED (
        SELECT *, row_number() OVER (PARTITION BY tbl ORDER BY (node).line) AS copy
        FROM agentmask._allowlist_tables(nodes)),
    -- generate-allowlist lists each partition with no columns. As a rule of its own, that
    -- would hide the columns that its parent shows.
    follower AS (
        SELECT l.tbl FROM listed l, agentmask._ancestors(l.tbl) parent
        WHERE l.columns = '{}' AND l.tbl IN (SELECT inhrelid FROM pg_inherits) AND parent IN (SELECT tbl FROM listed))
    SELECT jsonb_build_object('format', 1, 'tables', coalesce(
               jsonb_object_agg(agentmask._document_name(tbl), jsonb_build_object('columns', columns)), '{}'))
    INTO document FROM listed
    WHERE CASE WHEN copy = 1 THEN tbl NOT IN (SELECT tbl FROM follower)
               ELSE agentmask._allowlist_fail(node, 'the table appears twice', 'Remove one of them.') IS NULL END;

    IF EXISTS (SELECT FROM unnest(nodes) WHERE path = '{allowed_functions}') THEN
        document := document || jsonb_build_object(
            'settings', '{"functions": "allowlist"}'::jsonb,
            'functions', jsonb_build_object('allow', ARRAY(
                SELECT agentmask._allowlist_function(n) FROM unnest(functions) n)));
    END IF;
    RETURN document;
END $$;

CREATE FUNCTION agentmask.import_allowlist(yaml text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy);
    PERFORM agentmask._replace_policy(policy, agentmask._allowlist_document(agentmask._file_text(yaml, 'yaml', 16)),
                                      'import_allowlist', yaml);
END $$;
