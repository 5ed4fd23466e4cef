-- What the shared files ask of an edition. native_edition.sql says what each is for.

CREATE FUNCTION agentmask._version() RETURNS text
LANGUAGE sql IMMUTABLE RETURN '@VERSION@';

CREATE FUNCTION agentmask._public_functions() RETURNS name[]
LANGUAGE sql IMMUTABLE RETURN '{claim,describe,describe_tables,limits,_describe_0_1,'
                              'validate,log_event,_admit,_admit_quickly,_record_read,_token_cost}'::name[];

CREATE FUNCTION agentmask._unsupported(what text, hint text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._fail('the portable edition does not support ' || what, hint, 'unsupported');
END $$;

CREATE FUNCTION agentmask._require_support(kind text, name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    CASE
    WHEN kind = 'table' THEN
        PERFORM agentmask._unsupported(format('%s: %s', name::oid::regclass, problem), hint)
        FROM agentmask._table_problem(name::oid) WHERE problem IS NOT NULL;
    WHEN kind = 'setting' THEN
        PERFORM agentmask._unsupported(format('setting "%s"', name),
            'It takes the native edition. ALTER ROLE ... SET gives an agent defaults, which it can change.');
    WHEN kind = 'function' THEN
        PERFORM agentmask._unsupported('rules for functions', 'Use GRANT and REVOKE EXECUTE.');
    WHEN kind = 'view' THEN
        PERFORM agentmask._unsupported('trusted views',
            'Allow a materialized view of the same query, in a schema of its own: default privileges may open one in public to other roles.');
    WHEN kind = 'mask function' THEN
        PERFORM agentmask._unsupported('mask "function"',
            'An agent could call the function itself, and see its errors. Show a generated column instead.');
    WHEN kind = 'mask scrub' THEN
        PERFORM agentmask._unsupported('mask "scrub"', 'Use token or redact.');
    WHEN kind = 'mask json' AND name <> 'jsonb' THEN
        PERFORM agentmask._unsupported('mask "json" on type json',
            'Reading json can fail with an error that quotes it. Change the column to jsonb, or use redact.');
    WHEN kind = 'mask partial' AND getdatabaseencoding() = 'SQL_ASCII' THEN
        PERFORM agentmask._unsupported('mask "partial" in encoding SQL_ASCII', 'Use token or redact.');
    WHEN kind = 'mask option' AND name = 'searchable' THEN
        PERFORM agentmask._unsupported('option "searchable"',
            'A view cannot change the values in a query. Give the agent a token from agentmask.token_for().');
    WHEN kind = 'mask token' AND name LIKE '%[]' AND agentmask._holds_domain(name::regtype) THEN
        PERFORM agentmask._unsupported('mask "token" on an array of a domain',
            'The domain''s constraints would refuse the tokens. Use redact.');
    WHEN kind LIKE 'mask %' THEN
    END CASE;
END $$;

CREATE FUNCTION agentmask._enforce(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._catch_up();
    PERFORM agentmask._build_views(policy, tables);
    PERFORM agentmask._grant(tables);
    PERFORM agentmask._grant_type_schemas(tables);
END $$;

CREATE FUNCTION agentmask._enforce_agent(role regrole, previous_policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM agentmask.agent g WHERE g.role = $1) THEN
        PERFORM agentmask._require_confined(role);
    END IF;
    PERFORM agentmask._set_up_role(role);
END $$;

-- A grant does not run out and leaves no record. So an agent that expires, or whose reads go to the audit
-- table, reads through the views alone.
CREATE FUNCTION agentmask._may_grant(agent agentmask.agent, tbl oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN agent.expires_at IS NULL AND NOT agent.suspended AND NOT EXISTS (SELECT FROM agentmask.migration)
       AND NOT EXISTS (SELECT FROM agentmask.audit_link)
       AND has_table_privilege(agentmask._installer(), tbl, 'SELECT WITH GRANT OPTION');
END $$;

CREATE FUNCTION agentmask._is_masked_view(policy text, view oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home name := agentmask._view_schema(policy);
BEGIN
    RETURN EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                   JOIN agentmask.masked_view v ON v.policy = $1 AND v.name = c.relname
                   WHERE c.oid = view AND c.relkind = 'v' AND n.nspname = home);
END $$;

CREATE FUNCTION agentmask._table_behind(relation oid) RETURNS oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    view record;
    v agentmask.masked_view;
BEGIN
    SELECT c.relname, n.nspname INTO view FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = relation AND c.relkind = 'v'
      AND (starts_with(n.nspname, 'agentmask:') OR n.nspname IN (SELECT name FROM agentmask.agent_schema));
    IF NOT FOUND THEN
        RETURN relation;
    END IF;
    FOR v IN SELECT * FROM agentmask.masked_view WHERE name = view.relname LOOP
        IF view.nspname = agentmask._view_schema(v.policy) OR agentmask._view_of(v) = ANY (agentmask._relations_read(relation)) THEN
            RETURN v.tbl;
        END IF;
    END LOOP;
    RETURN relation;
END $$;

CREATE FUNCTION agentmask._name_to_read(tbl oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
BEGIN
    RETURN coalesce((SELECT quote_ident(v.name) FROM agentmask.masked_view v WHERE v.policy = agent.policy AND v.tbl = $1),
                    tbl::regclass::text);
END $$;

CREATE FUNCTION agentmask._readable(tbl oid) RETURNS TABLE (attnum smallint, mask text, options jsonb)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
BEGIN
    IF agent.role IS NULL THEN
        RETURN QUERY SELECT a.attnum, NULL::text, NULL::jsonb FROM pg_attribute a
        WHERE a.attrelid = tbl AND a.attnum > 0 AND has_column_privilege(agentmask._caller(), tbl, a.attnum, 'SELECT');
        RETURN;
    END IF;
    PERFORM agentmask._require_unexpired(agent);
    RETURN QUERY SELECT c.now, v.masks ->> c.built::text,
        CASE WHEN (SELECT relkind FROM pg_class WHERE oid = $1) = 'v'
             THEN (agentmask._mask_behind(agent.policy, $1, c.now)).options ELSE r.options END
    FROM agentmask.masked_view v CROSS JOIN agentmask._view_columns(v) c
    LEFT JOIN agentmask._column_rules(agent.policy, $1) r
        ON r.attnum = c.now AND r.mask = v.masks ->> c.built::text
       AND NOT EXISTS (SELECT FROM agentmask._child_masks(v.policy, v.special_children) m
                       WHERE v.special_children <> '{}' AND m.col = r.col AND (m.mask, m.options) <> (r.mask, r.options))
    WHERE v.policy = agent.policy AND v.tbl = $1 AND v.problem IS NULL;
END $$;

-- This edition enforces none.
CREATE FUNCTION agentmask._limits() RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
BEGIN
    PERFORM agentmask._require_unexpired(agent);
    RETURN CASE WHEN agent.role IS NOT NULL THEN jsonb_build_object('remaining', '{}'::jsonb) END;
END $$;

-- Whether text surely casts to jsonb. A cast that fails cannot be caught in a parallel plan. This writes s for
-- each string and v for each other value, and then folds arrays and objects from the inside.
CREATE FUNCTION agentmask._is_json(value text) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
DECLARE
    escape text := CASE getdatabaseencoding()
        WHEN 'UTF8' THEN 'u(?!0000|[dD][89a-fA-F])[0-9a-fA-F]{4}|u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}'
        ELSE 'u00(?!00)[0-7][0-9a-fA-F]' END;
BEGIN
    value := regexp_replace(value COLLATE "C", '"(?:[^"\\\x01-\x1f]|\\(?:["\\/bfnrt]|' || escape || '))*"', '""', 'g');
    value := regexp_replace(value, 'true|false|null|-?(?:0|[1-9][0-9]*)(?:[.][0-9]+)?(?:[eE][-+]?[0-9]{1,3})?', '0', 'g');
    value := translate(replace(translate(value, 'sv', '!!'), '""', 's'), E'0 \t\r\n', 'v');
    FOR depth IN 1..64 LOOP
        EXIT WHEN value !~ '^[[{]';
        value := regexp_replace(value, '\[(?:[sv](?:,[sv])*)?\]|\{(?:s:[sv](?:,s:[sv])*)?\}', 'v', 'g');
    END LOOP;
    RETURN value IN ('s', 'v');
END $$;

-- Nothing checked the setting when it was made.
CREATE FUNCTION agentmask._context() RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    context text := left(nullif(current_setting('agentmask.context', true), ''), 8192);
BEGIN
    IF context IS NULL THEN
        RETURN NULL;
    ELSIF agentmask._is_json(context) THEN
        RETURN context::jsonb;
    END IF;
    RETURN jsonb_build_object('text', context);
END $$;

-- Not to the server log, which would add the statement, and with it a real value.
-- SECURITY DEFINER to reach the inbox.
CREATE FUNCTION agentmask._log_read(fn text, policy text, tbl regclass DEFAULT NULL, col text DEFAULT NULL,
                                    schema_name text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin();
    PERFORM agentmask._log_change(fn, array_remove(ARRAY[schema_name, tbl::text, col], NULL), policy, tbl, col);
END $$;
