-- Partitions and child tables.

CREATE FUNCTION agentmask._ancestors(tbl oid) RETURNS SETOF oid
LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE up(oid) AS (
        SELECT inhparent FROM pg_inherits WHERE inhrelid = tbl
        UNION
        SELECT inhparent FROM pg_inherits JOIN up ON inhrelid = up.oid)
    SELECT oid FROM up
$$;

CREATE FUNCTION agentmask._descendants(tbl oid) RETURNS SETOF oid
LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE down(oid) AS (
        SELECT inhrelid FROM pg_inherits WHERE inhparent = tbl
        UNION
        SELECT inhrelid FROM pg_inherits JOIN down ON inhparent = down.oid)
    SELECT oid FROM down
$$;

-- The tables whose rules a table follows: itself, or else its nearest ancestors with a rule.
CREATE FUNCTION agentmask._rulers(policy text, tbl oid) RETURNS SETOF agentmask.table_rule
LANGUAGE plpgsql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE up(oid) AS (
        SELECT $2
        UNION
        SELECT inhparent FROM up JOIN pg_inherits ON inhrelid = up.oid
        WHERE NOT EXISTS (SELECT FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = up.oid))
    SELECT r.* FROM up, LATERAL (SELECT * FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = up.oid OFFSET 0) r;
END $$;

-- A table, the tables below it, and every table through which any of their rows can be read.
CREATE FUNCTION agentmask._family(tbl oid) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE family(oid) AS (
        (SELECT tbl UNION SELECT agentmask._descendants(tbl))
        UNION
        SELECT inhparent FROM pg_inherits JOIN family ON inhrelid = family.oid)
    SELECT array_agg(oid) FROM family
$$;
