-- Rules that a name has lost. A rule follows its table, so a table that is rebuilt under its old name has none.
-- What the old one had is kept under that name, for doctor to report, and for protect and patterns to respect.

-- The rules whose tables have been renamed or dropped since they were last followed.
CREATE VIEW agentmask._moved_rules AS
SELECT t.policy, t.tbl, t.name, t.pattern, t AS rule FROM agentmask.table_rule t
WHERE t.name <> coalesce(agentmask._document_name(t.tbl), '');

CREATE FUNCTION agentmask._follow_names(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    policies text[] := ARRAY(SELECT name FROM agentmask.policy);
    moved oid[] := ARRAY(SELECT tbl FROM agentmask._moved_rules WHERE policy = ANY (policies) AND tbl = ANY (tables));
BEGIN
    IF moved = '{}' THEN
        RETURN;
    END IF;
    INSERT INTO agentmask.lost_rule
    SELECT DISTINCT ON (policy, name) policy, name, agentmask._table_entry(rule, true) - 'unreviewed'
    FROM agentmask._moved_rules WHERE policy = ANY (policies) AND tbl = ANY (moved) AND pattern IS NULL
    ON CONFLICT (policy, name) DO UPDATE SET entry = excluded.entry, recalled = false;
    -- A table that brings a rule of its own to a name has not lost anything.
    WITH renamed AS (
        UPDATE agentmask.table_rule SET name = agentmask._document_name(tbl)
        WHERE policy = ANY (policies) AND tbl = ANY (moved) AND name IS NOT NULL RETURNING policy, name, pattern)
    DELETE FROM agentmask.lost_rule l USING renamed r WHERE (l.policy, l.name) = (r.policy, r.name) AND r.pattern IS NULL;
END $$;

-- Catches up with the renames and drops that no event trigger has followed.
CREATE FUNCTION agentmask._follow_moved(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._follow_tables(array_agg(m.tbl::oid)) FROM agentmask._moved_rules m WHERE m.policy = $1 HAVING count(*) > 0;
END $$;

-- Each table that has no rule of its own, under a name that had one. It includes rules that have not been followed
-- yet, as in the portable edition before a refresh.
CREATE VIEW agentmask._lost_rules AS
SELECT DISTINCT ON (l.policy, l.name) l.policy, l.name, c.oid AS tbl, l.entry, l.recalled
FROM (SELECT policy, name, agentmask._table_entry(rule, true) - 'unreviewed', false, 1
      FROM agentmask._moved_rules WHERE pattern IS NULL
      UNION ALL
      SELECT policy, name, entry, recalled, 2 FROM agentmask.lost_rule) l(policy, name, entry, recalled, age)
CROSS JOIN pg_catalog.parse_ident(l.name) parts
JOIN pg_catalog.pg_namespace n ON n.nspname = parts[1]::name
JOIN pg_catalog.pg_class c ON c.relnamespace = n.oid AND c.relname = parts[2]::name AND c.relkind IN ('r', 'p', 'v', 'm', 'f')
WHERE NOT EXISTS (SELECT FROM agentmask.table_rule t WHERE t.policy = l.policy AND t.tbl = c.oid AND t.pattern IS NULL)
ORDER BY l.policy, l.name, l.age;

-- Whether an entry keeps rows from agents. Neither protect nor a pattern opens a table that has lost such a rule.
CREATE FUNCTION agentmask._withholds_rows(entry jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE RETURN entry ?| '{denied,filter}';
