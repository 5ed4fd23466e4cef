-- The columns that have no decision yet, and why some tables must wait for a person's.

-- Those of one schema. A child table follows its parent, unless it has columns of its own.
CREATE FUNCTION agentmask._undecided(policy text, home oid) RETURNS TABLE (tbl oid, attnum smallint, col name)
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH unruled AS MATERIALIZED (
        SELECT tbl FROM unnest(agentmask._draftable(home)) tbl JOIN pg_class c ON c.oid = tbl
        WHERE c.relkind <> 'v' OR agentmask._table_behind(tbl) = tbl
        EXCEPT SELECT t.tbl::oid FROM agentmask.table_rule t WHERE t.policy = $1
        EXCEPT SELECT l.tbl FROM agentmask._lost_rules l WHERE l.policy = $1 AND l.recalled),
    free AS MATERIALIZED (
        SELECT tbl FROM unruled
        WHERE CASE WHEN tbl NOT IN (SELECT inhrelid FROM pg_inherits) THEN true
                   ELSE EXISTS (SELECT FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped AND attinhcount = 0)
                        AND NOT EXISTS (SELECT FROM agentmask._rulers($1, tbl) WHERE NOT allowed) END)
    SELECT a.attrelid, a.attnum, a.attname FROM pg_attribute a
    WHERE a.attrelid = ANY (ARRAY(SELECT tbl FROM free)) AND a.attnum > 0 AND NOT a.attisdropped
    UNION ALL
    SELECT l.tbl, l.attnum, l.col FROM agentmask._later_columns l
    WHERE l.policy = $1 AND (SELECT relnamespace FROM pg_class WHERE oid = l.tbl) = home
$$;

-- A relation and those whose rows it shows: its ancestors, and what its query reads, through other views too.
CREATE FUNCTION agentmask._row_sources(rel oid) RETURNS SETOF oid
LANGUAGE sql STABLE ROWS 5 SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE source(oid) AS (
        SELECT rel
        UNION
        SELECT behind.oid FROM source, LATERAL (
            SELECT inhparent FROM pg_inherits WHERE inhrelid = source.oid
            UNION ALL
            SELECT d.refobjid FROM pg_rewrite w JOIN pg_depend d ON d.classid = w.tableoid AND d.objid = w.oid
            WHERE w.ev_class = source.oid AND w.ev_type = '1' AND d.refclassid = 'pg_class'::regclass) behind(oid))
    SELECT oid FROM source
$$;

-- Why allowing a view, materialized view or child could show rows that agents are meant to be kept from, or NULL.
-- The policy applies inside a view, but row security does so only if every view on the way runs as its reader.
CREATE FUNCTION agentmask._bypassed_rows(policy text, rel oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH source AS MATERIALIZED (
        SELECT c.oid, c.relkind, c.relrowsecurity, coalesce((
                   SELECT option_value::boolean FROM pg_options_to_table(c.reloptions) WHERE option_name = 'security_invoker'),
                   false) AS as_reader
        FROM agentmask._row_sources(rel) s JOIN pg_class c ON c.oid = s)
    SELECT format('it has rows of %s, which %s', s.oid::regclass, why)
    FROM source s, source own, LATERAL (SELECT CASE
        WHEN s.relrowsecurity AND (own.relkind <> 'v' OR EXISTS (SELECT FROM source WHERE relkind IN ('v', 'm') AND NOT as_reader))
            THEN 'has row security'
        WHEN own.relkind <> 'v' AND EXISTS (
                 SELECT FROM (SELECT s.oid UNION SELECT agentmask._descendants(s.oid) WHERE own.relkind = 'm') part(tbl)
                 WHERE agentmask._withholds_rows(coalesce(
                     (SELECT agentmask._table_entry(t, false) FROM agentmask.table_rule t WHERE t.policy = $1 AND t.tbl = part.tbl),
                     (SELECT l.entry FROM agentmask.lost_rule l
                      WHERE l.policy = $1 AND l.name = (SELECT agentmask._document_name(part.tbl))))))
            THEN 'is denied or filtered' END) w(why)
    WHERE own.oid = rel AND s.oid <> rel AND why IS NOT NULL ORDER BY s.oid LIMIT 1
$$;

-- Those of these tables that protect leaves alone, each with the reason.
CREATE FUNCTION agentmask._held_back(policy text, tables oid[]) RETURNS TABLE (tbl oid, why text)
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH judged AS MATERIALIZED (
        SELECT c.oid, CASE
            WHEN NOT has_table_privilege(agentmask._caller(), c.oid, 'SELECT WITH GRANT OPTION') THEN 'you cannot grant SELECT on it'
            WHEN c.oid IN (SELECT t.tbl FROM agentmask.table_rule t WHERE t.policy = $1) THEN NULL
            WHEN c.oid IN (SELECT l.tbl FROM agentmask._lost_rules l WHERE l.policy = $1 AND agentmask._withholds_rows(l.entry))
                THEN 'a table of that name was denied or filtered before'
            WHEN c.oid IN (SELECT m.tbl FROM agentmask._pattern_matches(ARRAY[$1], tables) m) THEN 'a pattern matches it'
            WHEN c.relhassubclass AND agentmask._shares_a_child(c.oid) THEN 'it shares a child with another table'
            WHEN NOT agentmask._is_supported(c.oid) THEN 'this edition does not support such a table'
            WHEN c.relkind IN ('v', 'm') OR c.oid IN (SELECT inhrelid FROM pg_inherits) THEN agentmask._bypassed_rows($1, c.oid)
            END AS why
        FROM pg_class c WHERE c.oid = ANY (tables))
    SELECT * FROM judged WHERE why IS NOT NULL
$$;
