-- What counts as decided. A table is, once it has a rule. So is each column that it had at that time: those that
-- the rule leaves out get an implied row. A later column has no row, and is hidden until someone decides.

CREATE VIEW agentmask._later_columns AS
SELECT t.policy, t.tbl, a.attnum, a.attname AS col
FROM agentmask.table_rule t
JOIN pg_catalog.pg_attribute a ON a.attrelid = t.tbl AND a.attnum > 0 AND NOT a.attisdropped
WHERE t.allowed AND t.pattern IS NULL AND t.name IS NOT NULL
  AND NOT EXISTS (SELECT FROM agentmask.column_rule r WHERE r.policy = t.policy AND r.tbl = t.tbl AND r.attnum = a.attnum);

-- Decides that the columns of these tables which have no row stay hidden.
CREATE FUNCTION agentmask._imply_columns(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO agentmask.column_rule (policy, tbl, attnum, col, mask, implied)
    SELECT $1, a.attrelid, a.attnum, a.attname, 'auto', true FROM pg_attribute a
    WHERE a.attrelid = ANY (tables) AND a.attnum > 0 AND NOT a.attisdropped
    ON CONFLICT DO NOTHING;
END $$;

-- Marks the rules of these tables as their own. What a pattern gave them stays, and no longer follows the pattern.
-- Whatever adds to a table's rule calls this.
CREATE FUNCTION agentmask._own_rules(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    names text[];
BEGIN
    PERFORM agentmask._imply_columns($1, array_agg(t.tbl::oid)) FROM agentmask.table_rule t
    WHERE t.policy = $1 AND t.tbl = ANY (tables) AND t.allowed AND t.pattern IS NOT NULL HAVING count(*) > 0;
    WITH marked AS (
        UPDATE agentmask.table_rule t SET pattern = NULL, name = agentmask._document_name(t.tbl)
        WHERE t.policy = $1 AND t.tbl = ANY (tables) AND (t.pattern IS NOT NULL OR t.name IS NULL) RETURNING t.name)
    SELECT array_agg(name) INTO names FROM marked;
    DELETE FROM agentmask.lost_rule l WHERE l.policy = $1 AND l.name = ANY (names);
END $$;

-- Whether a table is the top of a tree in which some child has several parents.
CREATE FUNCTION agentmask._shares_a_child(tbl oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relhassubclass AND relkind <> 'p')
       OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = tbl) THEN
        RETURN false;
    END IF;
    RETURN EXISTS (SELECT FROM agentmask._descendants(tbl) child JOIN pg_inherits ON inhrelid = child
                   GROUP BY child HAVING count(*) > 1);
END $$;

-- Denies a table that has no rule. A row in table_rule would close a shared child, and with it the child's other
-- parents, so such a table's denial is only noted by name. Neither protect nor a pattern opens it under any name.
CREATE FUNCTION agentmask._put_denial(policy text, tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF agentmask._shares_a_child(tbl) THEN
        INSERT INTO agentmask.lost_rule VALUES (policy, agentmask._document_name(tbl), '{"denied": true}', true)
        ON CONFLICT ON CONSTRAINT lost_rule_pkey DO UPDATE SET entry = excluded.entry, recalled = true;
    ELSE
        PERFORM agentmask._put_table(policy, tbl, false);
    END IF;
END $$;

-- Release 0.1.0 stored nothing when it denied a plain table, but its audit may still tell. Such a table has no rule
-- now, so its denial is kept as a lost one, which holds protect and patterns back.
CREATE FUNCTION agentmask._recall_denials(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    INSERT INTO agentmask.lost_rule
    SELECT $1, agentmask._document_name(c.oid), '{"denied": true}', true
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'm', 'f')
      AND agentmask._name_part(n.nspname) || '.' || agentmask._name_part(c.relname) COLLATE "default" IN (
          SELECT a.tables[1] FROM (SELECT l.policy, l.outcome, l.statement, l.tables FROM agentmask.audit_log l
                                   UNION ALL
                                   SELECT i.policy, i.outcome, i.statement, i.tables FROM agentmask.audit_inbox i) a
          WHERE a.policy = $1 AND a.outcome = 'admin' AND starts_with(a.statement, 'agentmask.deny_table('))
      AND NOT EXISTS (SELECT FROM agentmask.table_rule t WHERE t.policy = $1 AND t.tbl = c.oid)
    ON CONFLICT DO NOTHING;
END $$;

-- Release 0.1.0 did not note which columns a rule had seen, so all that exist count as decided. Its rows arrive
-- by an update or in a dump. A trigger cannot do this, because a restore may load the columns' rules later.
CREATE FUNCTION agentmask._adopt_old_rules(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables oid[];
    allowed_tables oid[];
BEGIN
    SELECT array_agg(t.tbl::oid), array_agg(t.tbl::oid) FILTER (WHERE t.allowed) INTO tables, allowed_tables
    FROM agentmask.table_rule t WHERE t.policy = $1 AND t.name IS NULL;
    IF tables IS NOT NULL THEN
        PERFORM agentmask._imply_columns(policy, allowed_tables), agentmask._own_rules(policy, tables),
                agentmask._recall_denials(policy);
    END IF;
END $$;

-- For an update. A policy whose only decisions were denials has no row to adopt.
CREATE FUNCTION agentmask._update_old_policy(policy text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._recall_denials($1) WHERE NOT EXISTS (SELECT FROM agentmask.table_rule t WHERE t.policy = $1);
    SELECT agentmask._adopt_old_rules($1);
$$;
