-- Filters and claims in the portable edition. A masked view tests the conditions behind a security barrier.
--
-- Each condition is also kept in a view of its own, which gives no rows. PostgreSQL keeps that on its columns
-- through renames and dumps, so it is where the text is read from.

-- NULL until that view is made, and during a migration.
ALTER TABLE agentmask.row_filter ADD IF NOT EXISTS kept_in name;

-- SECURITY DEFINER to read the claims, of which it gives only the session's own. As in the native edition, an
-- agent that has logged in keeps its claims whatever role it takes.
CREATE FUNCTION agentmask.claim(name text) RETURNS text
LANGUAGE plpgsql STABLE STRICT PARALLEL RESTRICTED SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
    who regrole := to_regrole(quote_ident(session_user));
BEGIN
    IF current_setting('role') <> 'none' THEN
        IF agentmask._is_admin(who) OR NOT EXISTS (SELECT FROM agentmask.agent g WHERE pg_has_role(who, g.role, 'USAGE')) THEN
            who := agentmask._caller();
        END IF;
    END IF;
    RETURN (SELECT CASE WHEN count(DISTINCT c.claims -> $1) = 1 THEN min(c.claims ->> $1) END
            FROM agentmask.role_claim c WHERE c.policy = agent.policy AND c.claims ? $1 AND pg_has_role(who, c.role, 'USAGE')
            GROUP BY c.role = who ORDER BY c.role = who DESC LIMIT 1);
END $$;

CREATE FUNCTION agentmask.set_identity_key(key bytea, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql RETURN agentmask._unsupported('identity tokens, because it could not keep a token from other sessions or a cursor from the next person',
                                           'Give each tenant a role, and call agentmask.set_claims().');

CREATE FUNCTION agentmask._pin_sql(policy text, tbl regclass, names jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('SELECT agentmask.deny_table(%L, policy => %L); -- Or have it read agentmask.claim(): this edition cannot pin a setting.',
                  tbl, policy)
$$;

CREATE FUNCTION agentmask._is_filtered_for_session(tbl oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM agentmask._filtering((agentmask._registration()).policy, tbl));
END $$;

-- Raises what PostgreSQL finds wrong with a query's text. A cursor takes one statement only, and the planner
-- drops the query unread.
CREATE FUNCTION agentmask._analyse(query text) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
    rows pg_catalog.refcursor;
BEGIN
    OPEN rows FOR EXECUTE pg_catalog.format('SELECT CASE WHEN false THEN EXISTS (%s) END', query);
    CLOSE rows;
END $$;

-- `condition` is one expression, whose names are on `path`. The settings are those of the text that is stored.
CREATE FUNCTION agentmask._keep_condition(tbl regclass, condition text, path text) RETURNS name
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET TimeZone = 'UTC'
SET DateStyle = 'ISO, MDY' SET IntervalStyle = postgres SET lc_monetary = 'C' SET transform_null_equals = off AS $$
DECLARE
    view name := '_filter_' || replace(gen_random_uuid()::text, '-', '');
    enclosed text := format(E'SELECT FROM %s WHERE (%s\n)', tbl, condition);
    -- No text fits both kinds of bracket if it closes one that it did not open.
    listed text := format(E'SELECT ARRAY[%s\n] FROM %s', condition, tbl);
    command text := format('CREATE VIEW agentmask.%I AS %s LIMIT 0', view, enclosed);
BEGIN
    PERFORM pg_catalog.set_config('search_path', path, true);
    PERFORM agentmask._analyse(enclosed), agentmask._analyse(listed);
    EXECUTE command;
    RETURN view;
END $$;

-- NULL if there is no such view.
CREATE FUNCTION agentmask._kept_condition(view name) RETURNS text
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET TimeZone = 'UTC'
SET DateStyle = 'ISO, MDY' SET IntervalStyle = postgres SET lc_monetary = 'C' SET extra_float_digits = 1
SET bytea_output = hex SET quote_all_identifiers = off AS $$
    SELECT substring(pg_get_viewdef(to_regclass(format('agentmask.%I', view)))
                     FROM E'^(?:[^"W]|"[^"]*")*WHERE (.*)\n *LIMIT 0;$')
$$;

CREATE FUNCTION agentmask._filter_text(f agentmask.row_filter) RETURNS text
LANGUAGE sql STABLE RETURN coalesce(agentmask._kept_condition(f.kept_in), f.condition);

CREATE FUNCTION agentmask._read_condition(policy text, tbl regclass, condition text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    installer regrole := (SELECT nspowner FROM pg_namespace WHERE nspname = 'agentmask');
    view name;
    stored text;
    used record;
BEGIN
    IF NOT pg_has_role(agentmask._caller(), installer, 'USAGE') THEN
        PERFORM agentmask._fail(
            format('role %s cannot filter rows in the portable edition, where a condition has the rights of %s',
                   agentmask._caller(), installer),
            'Call this as that role, or as a member of it.', 'not_grantable', '42501');
    ELSIF (SELECT relrowsecurity FROM pg_class WHERE oid = tbl) THEN
        PERFORM agentmask._unsupported(format('a row filter on %s, which has row security', tbl),
                                       'Put the condition in a restrictive policy, which can call agentmask.claim().');
    END IF;
    BEGIN
        view := agentmask._keep_condition(tbl, condition, agentmask._condition_path(tbl));
    EXCEPTION WHEN read_only_sql_transaction THEN
        -- Only diff_policy gets here, and then compares the text as it was given.
        RETURN condition;
    WHEN OTHERS THEN
        PERFORM agentmask._refuse_condition(tbl, SQLERRM, SQLSTATE);
    END;
    stored := agentmask._kept_condition(view);
    SELECT array_agg(d.refobjid) FILTER (WHERE d.refclassid = 'pg_class'::regclass) AS relations,
           array_agg(d.refobjsubid::smallint) FILTER (WHERE d.refclassid = 'pg_class'::regclass) AS columns,
           array_agg(d.refobjid) FILTER (WHERE d.refclassid = 'pg_proc'::regclass) AS functions,
           bool_or(w.ev_action::text LIKE '%:hasForUpdate true%') AS locks
    INTO used FROM pg_rewrite w JOIN pg_depend d ON d.classid = w.tableoid AND d.objid = w.oid
    WHERE w.ev_class = format('agentmask.%I', view)::regclass AND d.refobjid <> w.ev_class;
    IF used.locks THEN
        PERFORM agentmask._refuse_condition(tbl, 'it locks or changes rows');
    END IF;
    PERFORM agentmask._require_lendable(tbl, used.relations, used.columns, used.functions);
    EXECUTE format('DROP VIEW agentmask.%I', view);
    RETURN stored;
END $$;

-- Makes and drops the views that keep the conditions. One that no longer fits gets none.
CREATE FUNCTION agentmask._keep_filters() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    filter record;
    view name;
BEGIN
    IF EXISTS (SELECT FROM agentmask.migration) THEN
        UPDATE agentmask.row_filter f SET condition = agentmask._filter_text(f), kept_in = NULL
        WHERE agentmask._kept_condition(kept_in) IS NOT NULL;
    ELSE
        FOR filter IN SELECT * FROM agentmask.row_filter WHERE kept_in IS NULL LOOP
            BEGIN
                view := agentmask._keep_condition(filter.tbl, filter.condition, 'pg_catalog, pg_temp');
                UPDATE agentmask.row_filter SET kept_in = view WHERE policy = filter.policy AND tbl = filter.tbl;
            EXCEPTION WHEN syntax_error_or_access_rule_violation OR data_exception OR invalid_schema_name THEN
            END;
        END LOOP;
    END IF;
    FOR view IN
        SELECT relname FROM pg_class WHERE relname LIKE '\_filter\_%' AND relnamespace = 'agentmask'::regnamespace AND relkind = 'v'
        EXCEPT SELECT kept_in FROM agentmask.row_filter
    LOOP
        EXECUTE format('DROP VIEW agentmask.%I', view);
    END LOOP;
END $$;

-- The FROM and WHERE that give a table's filtered rows, or else why they cannot be had. NULLs if no filter applies.
CREATE FUNCTION agentmask._filtered_rows(policy text, tbl regclass, OUT source text, OUT problem text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
DECLARE
    filter record;
    alias name;
    test text;
    tests text[];
BEGIN
    FOR filter IN
        SELECT f.tbl, c.relname, agentmask._kept_condition(f.kept_in) AS condition,
               f.tbl = $2 OR f.tbl IN (SELECT agentmask._ancestors($2)) AS for_all_rows
        FROM agentmask._filtering(policy, tbl) f JOIN pg_class c ON c.oid = f.tbl ORDER BY for_all_rows DESC, f.tbl::text
    LOOP
        IF filter.condition IS NULL THEN
            problem := format('the row filter of %s names something that was dropped or no longer fits', filter.tbl);
            RETURN;
        END IF;
        -- A condition knows its table by name. A subquery has the claim looked up once, and not for each row.
        alias := coalesce(alias, filter.relname);
        test := regexp_replace(filter.condition, '(agentmask[.]claim[(]''[^'']+''::text[)])', '(SELECT \1)', 'g');
        IF filter.relname <> alias THEN
            test := format('EXISTS (SELECT FROM (SELECT %I.*) %I WHERE %s)', alias, filter.relname, test);
        END IF;
        IF NOT filter.for_all_rows THEN
            SELECT format('CASE WHEN tableoid = ANY (ARRAY[%s]::oid[]) THEN %s ELSE true END',
                          string_agg(format('%L::regclass', child::regclass), ', ' ORDER BY child::regclass::text), test)
            INTO test FROM agentmask._descendants(tbl) child
            WHERE child = filter.tbl OR filter.tbl IN (SELECT agentmask._ancestors(child));
        END IF;
        tests := tests || format('(%s)', test);
    END LOOP;
    IF tests IS NULL THEN
        RETURN;
    ELSIF (SELECT relrowsecurity FROM pg_class WHERE oid = tbl) THEN
        problem := 'it has both row security and a row filter';
        RETURN;
    END IF;
    source := format('%s %I WHERE %s', tbl, alias, array_to_string(tests, ' AND '));
    PERFORM agentmask._analyse('SELECT FROM ' || source);
EXCEPTION WHEN syntax_error_or_access_rule_violation THEN
    source := NULL;
    problem := 'a row filter does not fit it: ' || SQLERRM;
END $$;

CREATE FUNCTION agentmask._filter_problem(policy text, filtered oid, tbl oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN NOT EXISTS (SELECT FROM agentmask.migration) THEN (agentmask._filtered_rows(policy, tbl)).problem END;
END $$;

-- Before a command on these relations. It drops the views of conditions that would block a change of type, or the
-- end of their own table. Any other still guards what it names. Gives the tables whose masked views test them.
CREATE FUNCTION agentmask._release_filters(relations oid[], drops_relations boolean, commands text) RETURNS oid[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    filter agentmask.row_filter;
    tables oid[] := '{}';
BEGIN
    FOR filter IN
        SELECT f.* FROM agentmask.row_filter f JOIN pg_rewrite w ON w.ev_class = to_regclass('agentmask.' || f.kept_in)
        WHERE EXISTS (SELECT FROM pg_depend d WHERE d.classid = w.tableoid AND d.objid = w.oid
                        AND d.refclassid = 'pg_class'::regclass AND d.refobjid = ANY (relations))
    LOOP
        tables := tables || agentmask._family(filter.tbl);
        IF (CASE WHEN drops_relations THEN filter.tbl = ANY (relations)
                 ELSE commands ~* '[[:<:]]type[[:>:]]' AND commands !~* '[[:<:]](drop|rename)[[:>:]]' END) THEN
            UPDATE agentmask.row_filter f SET condition = agentmask._filter_text(f), kept_in = NULL
            WHERE f.policy = filter.policy AND f.tbl = filter.tbl;
            EXECUTE format('DROP VIEW agentmask.%I', filter.kept_in);
        END IF;
    END LOOP;
    RETURN tables;
END $$;
