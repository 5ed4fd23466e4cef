-- The draft for what has no decision, brought into line with what has one. Runs with the caller's rights.

-- `rule` is a column's entry, as in a document. Columns with the same `kin` hold the same values.
-- `decided` is false where the rule is only proposed.
CREATE TYPE agentmask._proposal AS (tbl oid, attnum smallint, col name, category text, rule jsonb, reason text,
                                    kin text COLLATE "C", decided boolean, drafted_visible boolean);

-- The draft of these tables and of those in the policy that bear on them, with the decisions in place of the draft.
-- A column that was hidden under its table's name before a rebuild counts as decided.
CREATE FUNCTION agentmask._draft_and_decisions(policy text, tables oid[]) RETURNS agentmask._proposal[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = off AS $$
DECLARE
    -- A partition with a rule of its own has the draft of the table at the top of its tree.
    tops oid[] := ARRAY(SELECT coalesce(pg_partition_root(t)::oid, t) FROM unnest(tables) t);
    ruled oid[] := ARRAY(
        SELECT unnest(agentmask._draft_scope(tops))
        INTERSECT SELECT t.tbl::oid FROM agentmask.table_rule t WHERE t.policy = $1 AND t.allowed);
BEGIN
    RETURN ARRAY(
        WITH draft AS MATERIALIZED (SELECT * FROM agentmask._draft(tops || ruled)),
        member AS (SELECT * FROM unnest(tables, tops) m(tbl, top) UNION SELECT t, t FROM unnest(tops || ruled) t),
        known AS MATERIALIZED (
            SELECT c.tbl::oid, c.col, agentmask._column_entry(c.mask, c.options) AS rule
            FROM agentmask._ruled_columns c WHERE c.policy = $1
              AND (c.tbl, c.attnum) NOT IN (SELECT l.tbl, l.attnum FROM agentmask._later_columns l WHERE l.policy = $1)
            UNION ALL
            SELECT l.tbl, key::name, value FROM agentmask._lost_rules l, jsonb_each(l.entry -> 'columns')
            WHERE l.policy = $1 AND value ? 'mask' AND l.tbl <> ALL (ruled))
        SELECT (m.tbl, CASE WHEN m.tbl = m.top THEN d.attnum ELSE agentmask._attnum(m.tbl, d.col) END, d.col, d.category,
                coalesce(k.rule, agentmask._column_entry(d.mask, d.options)), d.reason,
                coalesce(d.join_group::text, d.tbl || '.' || d.col), k.rule IS NOT NULL, d.visible)::agentmask._proposal
        FROM member m JOIN draft d ON d.tbl = m.top LEFT JOIN known k ON k.tbl = m.tbl AND k.col = d.col);
END $$;

-- The mask that the draft gives a column that it hides for no reason of the column's own.
CREATE FUNCTION agentmask._hiding_rule(c agentmask._proposal) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._column_entry(r.mask, r.options)
    FROM pg_attribute a, agentmask._suggested_rule('personal', agentmask._value_kind(a.atttypid), a.atttypid, NULL, NULL) r
    WHERE a.attrelid = c.tbl AND a.attnum = c.attnum
$$;

-- The rule that makes `c` show the same as `model` for the same value. If there is none, `c` is just hidden.
CREATE FUNCTION agentmask._rule_like(c agentmask._proposal, model agentmask._proposal) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule jsonb := agentmask._resolved_entry(model.rule, model.tbl, model.col, 'redact');
    options jsonb := coalesce(rule -> 'options', '{}');
    family text := (SELECT agentmask._type_family(atttypid) FROM pg_attribute WHERE attrelid = c.tbl AND attnum = c.attnum);
    model_family text := (SELECT agentmask._type_family(atttypid) FROM pg_attribute
                          WHERE attrelid = model.tbl AND attnum = model.attnum);
    fitted record;
BEGIN
    IF rule ->> 'mask' = 'token' AND family <> model_family THEN
        options := options - '{as,fold,keep_empty}'::text[];
        IF family = 'text' AND model_family IN ('integer', 'uuid') THEN
            options := options || jsonb_build_object('as', model_family);
        END IF;
    END IF;
    fitted := agentmask._fitted_mask(agentmask._caller(), c.tbl, c.attnum, agentmask._column_entry(rule ->> 'mask', options));
    RETURN CASE WHEN fitted.problem IS NULL THEN agentmask._column_entry(fitted.mask, fitted.options)
                ELSE agentmask._hiding_rule(c) END;
END $$;

-- Gives each column the rule of a decided one that holds the same values. Where those differ, one that hides wins.
--
-- A column that looks personal is shown only as a copy, or as an identifier under a declared key. An inferred join
-- may hold other people too, and that a list of religions is visible does not make anyone's religion so.
CREATE FUNCTION agentmask._follow_decisions(cols agentmask._proposal[]) RETURNS agentmask._proposal[]
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = off AS $$
    WITH shown_again AS MATERIALIZED (
        SELECT l.tbl, l.col FROM agentmask._copied_columns(ARRAY(SELECT DISTINCT tbl FROM unnest(cols))) l
        JOIN unnest(cols) source ON (source.tbl, source.col) = (l.to_tbl, l.to_col) AND source.decided
        UNION ALL
        SELECT l.tbl, l.col FROM agentmask._column_links l
        JOIN unnest(cols) source ON (source.tbl, source.col) = (l.to_tbl, l.to_col) AND source.decided
        WHERE source.category IN ('email', 'username', 'phone', 'national_id', 'device')
           OR (l.tbl, l.to_tbl) IN (SELECT inhrelid, inhparent FROM pg_inherits)),
    model AS (
        SELECT DISTINCT ON (kin) kin, m FROM unnest(cols) m WHERE decided
        ORDER BY kin, rule ? 'visible', rule ->> 'mask' NOT IN ('token', 'email', 'auto'), tbl, attnum),
    paired AS (
        SELECT c, m, NOT c.decided AND m IS DISTINCT FROM NULL AND (
                   (m).rule ? 'mask' OR c.drafted_visible OR c.category = 'unknown'
                   OR (c.tbl, c.col) IN (SELECT * FROM shown_again)) AS follows
        FROM unnest(cols) c LEFT JOIN model USING (kin))
    SELECT array_agg(CASE WHEN follows THEN (
        (c).tbl, (c).attnum, (c).col, (c).category, agentmask._rule_like(c, m),
        format('has the rule of %s.%I, which holds the same values', (m).tbl::regclass, (m).col),
        (c).kin, false, (c).drafted_visible)::agentmask._proposal ELSE c END)
    FROM paired
$$;

-- The draft hides what is computed from a column that it hides. This does the same for those that a decision hides.
CREATE FUNCTION agentmask._hide_derived(cols agentmask._proposal[]) RETURNS agentmask._proposal[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    -- The policy applies inside a view.
    tables oid[] := ARRAY(SELECT DISTINCT tbl FROM unnest(cols) WHERE category <> 'view');
    copies agentmask._column_links[];
BEGIN
    IF NOT EXISTS (SELECT FROM unnest(cols) WHERE drafted_visible AND rule ? 'mask') THEN
        RETURN cols;
    END IF;
    copies := ARRAY(SELECT agentmask._copied_columns(tables));
    RETURN ARRAY(
        WITH RECURSIVE link AS MATERIALIZED (
            SELECT * FROM unnest(copies) UNION ALL SELECT * FROM agentmask._computed_columns(tables, copies)),
        tainted(tbl, col) AS (
            SELECT tbl, col FROM unnest(cols) WHERE drafted_visible AND rule ? 'mask'
            UNION
            SELECT l.tbl, l.col FROM tainted t JOIN link l ON (l.to_tbl, l.to_col) = (t.tbl, t.col))
        SELECT CASE WHEN NOT decided AND rule ? 'visible' AND (tbl, col) IN (SELECT * FROM tainted) THEN (
            tbl, attnum, col, 'personal', agentmask._hiding_rule(c), 'may be computed from a hidden column',
            kin, false, true)::agentmask._proposal ELSE c END
        FROM unnest(cols) c);
END $$;

-- A rule for each undecided column of a schema. `held_back` says why protect does not apply it, or is NULL.
CREATE FUNCTION agentmask._proposals(policy text, home oid)
RETURNS TABLE (tbl oid, attnum smallint, col name, category text, mask text, options jsonb, reason text, held_back text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = off AS $$
#variable_conflict use_column
DECLARE
    tables oid[];
    places text[];
BEGIN
    SELECT array_agg(DISTINCT tbl), array_agg(tbl || '.' || attnum) INTO tables, places FROM agentmask._undecided(policy, home);
    IF tables IS NULL THEN
        RETURN;
    END IF;
    -- An undecided column whose rule counts as decided has a lost one, which may not fit it.
    RETURN QUERY
    WITH proposed AS MATERIALIZED (
        SELECT tbl, attnum, col, category, CASE WHEN decided THEN agentmask._rule_like(c, c) ELSE rule END AS rule,
               CASE WHEN decided THEN 'was hidden in an earlier table of this name' ELSE reason END AS reason
        FROM unnest(agentmask._hide_derived(agentmask._follow_decisions(agentmask._draft_and_decisions(policy, tables)))) c
        JOIN unnest(places) place ON place = tbl || '.' || attnum)
    SELECT tbl, attnum, col, category, rule ->> 'mask', coalesce(rule -> 'options', '{}'), reason, why
    FROM proposed LEFT JOIN agentmask._held_back(policy, tables) USING (tbl);
END $$;
