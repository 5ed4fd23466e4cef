-- What the event triggers of both editions need, to apply patterns as tables are created and altered.

-- Whether this transaction has made, renamed, moved or given away a relation, which all write its row type, or has
-- changed one of its columns. Adding a constraint does neither. A parallel restore does that while the policy is half
-- loaded, and a rule made then would collide with the dump's.
CREATE FUNCTION agentmask._is_reshaped(tbl oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_class c JOIN pg_type t ON t.oid = c.reltype WHERE c.oid = tbl AND age(t.xmin) <= 0)
        OR EXISTS (SELECT FROM pg_attribute a WHERE a.attrelid = tbl AND a.attnum > 0 AND age(a.xmin) <= 0);
END $$;

-- Whatever goes wrong, the migration goes on: its tables keep the rules that they had, and doctor reports them.
-- The second try is for two migrations that both grant USAGE on one schema.
CREATE FUNCTION agentmask._apply_patterns_unless_busy(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms' SET enable_seqscan = off SET jit = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    changed oid[];
    problem text;
BEGIN
    FOR attempt IN 1 .. 2 LOOP
        BEGIN
            changed := agentmask._apply_patterns(ARRAY(SELECT name FROM agentmask.policy), tables);
            PERFORM agentmask._grant_columns(tbl) FROM unnest(changed) tbl;
            PERFORM agentmask._log_change('allow_pattern', ARRAY[t.pattern, t.name], t.policy, t.tbl)
            FROM agentmask.policy p JOIN agentmask.table_rule t ON t.policy = p.name
            WHERE t.tbl = ANY (changed) AND t.pattern IS NOT NULL;
            RETURN;
        EXCEPTION WHEN OTHERS THEN
            problem := SQLERRM;
        END;
    END LOOP;
    RAISE LOG 'agentmask did not apply its patterns to %: %', tables::regclass[], problem;
END $$;

-- The relations of the current command on which a pattern may bear. Most commands have none.
CREATE FUNCTION agentmask._pattern_candidates(tag text) RETURNS oid[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
DECLARE
    tables oid[];
BEGIN
    IF NOT EXISTS (SELECT FROM agentmask.pattern_rule) THEN
        RETURN '{}';
    ELSIF tag = 'ALTER SCHEMA' THEN
        tables := ARRAY(SELECT c.oid FROM pg_event_trigger_ddl_commands() d JOIN pg_class c ON c.relnamespace = d.objid);
    ELSE
        -- ATTACH PARTITION names the parent, and ends the rule that a pattern gave the partition.
        tables := ARRAY(
            SELECT t.oid FROM pg_event_trigger_ddl_commands() d, LATERAL (
                SELECT d.objid
                UNION ALL
                SELECT inhrelid FROM pg_inherits i WHERE inhparent = d.objid AND age(i.xmin) <= 0) t(oid)
            WHERE d.classid = 'pg_class'::regclass AND d.schema_name <> 'pg_temp' AND agentmask._is_reshaped(t.oid));
    END IF;
    RETURN ARRAY(
        SELECT t FROM unnest(tables) t
        WHERE EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, agentmask.pattern_rule p
                      WHERE c.oid = t AND NOT c.relispartition AND agentmask._matches(p, n.nspname, c.relname) OFFSET 0)
           OR EXISTS (SELECT FROM agentmask.table_rule r
                      WHERE r.policy = ANY (ARRAY(SELECT policy FROM agentmask.pattern_rule)) AND r.tbl = t
                        AND r.pattern IS NOT NULL OFFSET 0));
END $$;

-- The commands that can give a relation a name, a column or an owner. ALTER INDEX renames tables too.
CREATE FUNCTION agentmask._naming_tags() RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN '{CREATE TABLE,CREATE TABLE AS,SELECT INTO,CREATE VIEW,CREATE MATERIALIZED VIEW,CREATE FOREIGN TABLE,'
       'IMPORT FOREIGN SCHEMA,CREATE SCHEMA,ALTER TABLE,ALTER VIEW,ALTER MATERIALIZED VIEW,ALTER FOREIGN TABLE,'
       'ALTER INDEX,ALTER SCHEMA}'::text[];
