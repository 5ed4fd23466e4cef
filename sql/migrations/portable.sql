-- Following schema changes and restores when an administrator says so.
--
-- Views and grants stay on their columns by themselves, and rules name columns by number, so
-- a rename reveals nothing. Only a restore changes the numbers.

-- Waits for changes to any policy, and keeps new ones out.
CREATE FUNCTION agentmask._begin_change_of_all() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    LOCK agentmask.policy IN EXCLUSIVE MODE;
    UPDATE agentmask.policy SET version = version + 1;
$$;

CREATE FUNCTION agentmask._rebuild() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables oid[];
BEGIN
    PERFORM agentmask._forget_dropped_roles(), agentmask._follow_schemas();
    PERFORM agentmask._adopt_old_rules(name), agentmask._update_patterns(name) FROM agentmask.policy;
    tables := ARRAY(SELECT tbl FROM agentmask.table_rule UNION SELECT tbl FROM agentmask.column_grant);
    DELETE FROM agentmask.agent_setup WHERE role NOT IN (SELECT oid FROM pg_roles);
    PERFORM agentmask._build_views(policy, tables)
    FROM (SELECT name FROM agentmask.policy UNION SELECT policy FROM agentmask.masked_view) p(policy);
    PERFORM agentmask._grant(tables);
    PERFORM agentmask._grant_type_schemas(tables);
    PERFORM agentmask._set_up_role(role) FROM agentmask.agent;
    PERFORM agentmask._grant_link();
END $$;

-- Moves a restored table's rules to the columns that its view reads. Without the view, nothing
-- tells which column a rule was for, or even that this is the same table.
CREATE FUNCTION agentmask._renumber(v agentmask.masked_view) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rules agentmask.column_rule[];
BEGIN
    WITH old AS (DELETE FROM agentmask.column_rule r WHERE r.policy = v.policy AND r.tbl = v.tbl RETURNING r)
    SELECT array_agg(r) INTO rules FROM old;
    IF (SELECT count(*) FROM agentmask._view_columns(v)) = (SELECT count(*) FROM jsonb_object_keys(v.masks))
       AND agentmask._view_of(v) IS NOT NULL THEN
        INSERT INTO agentmask.column_rule
        SELECT r.policy, r.tbl, c.now, r.col, r.mask, r.options, false, r.implied
        FROM unnest(rules) r JOIN agentmask._view_columns(v) c ON c.built = r.attnum;
    ELSE
        UPDATE agentmask.table_rule SET allowed = false WHERE policy = v.policy AND tbl = v.tbl;
        RAISE WARNING 'policy "%" now denies %, because the dump did not hold its masked view', v.policy, v.name
        USING HINT = 'Allow the table again, or import the policy.';
    END IF;
END $$;

CREATE VIEW agentmask._restored_views AS
SELECT v FROM agentmask.masked_view v WHERE v.incarnation <> (SELECT id FROM agentmask._incarnation);

-- After a restore, fits the stored rules to this database.
CREATE FUNCTION agentmask._fit_restored_rules() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    held record;
    schemas agentmask.schema_grant[];
BEGIN
    IF NOT EXISTS (SELECT FROM agentmask._restored_views) THEN
        RETURN;
    END IF;
    PERFORM agentmask._begin_change_of_all();
    PERFORM agentmask._renumber(v) FROM agentmask._restored_views;

    -- Column grants are made afresh. Revoking on the table takes those on its columns too.
    FOR held IN
        WITH old AS (DELETE FROM agentmask.column_grant RETURNING role, tbl)
        SELECT DISTINCT old.* FROM old JOIN pg_roles r ON r.oid = old.role
        WHERE has_table_privilege(old.tbl, 'SELECT WITH GRANT OPTION')
    LOOP
        EXECUTE format('REVOKE SELECT ON %s FROM %s', held.tbl, held.role);
    END LOOP;
    -- The trigger "bind" finds each schema by its name.
    WITH old AS (DELETE FROM agentmask.schema_grant s RETURNING s) SELECT array_agg(s) INTO schemas FROM old;
    INSERT INTO agentmask.schema_grant SELECT * FROM unnest(schemas) ON CONFLICT DO NOTHING;
    -- A dropped role is dumped as a number, which may be another role's here.
    FOR held IN DELETE FROM agentmask.agent_setup WHERE role_name <> pg_get_userbyid(role) RETURNING * LOOP
        DELETE FROM agentmask.agent WHERE role = held.role;
        RAISE WARNING 'role "%" was dropped or renamed before the dump, and is no longer an agent', held.role_name
        USING HINT = 'If it was renamed, call agentmask.add_agent() again.';
    END LOOP;
    -- A restore without privileges leaves every function to PUBLIC, and the schema to nobody.
    REVOKE ALL ON ALL FUNCTIONS IN SCHEMA agentmask FROM PUBLIC;
    PERFORM agentmask._grant_to_public(), agentmask._grant_to_monitors();
    PERFORM agentmask._rebuild();
END $$;

-- SECURITY DEFINER because calls that only read a policy have their caller's rights.
CREATE FUNCTION agentmask._catch_up() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin();
    PERFORM agentmask._fit_restored_rules();
END $$;

CREATE FUNCTION agentmask.refresh() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT agentmask._catch_up();
    SELECT agentmask._begin_change_of_all();
    SELECT agentmask._rebuild();
    SELECT agentmask._create_event_triggers();
    SELECT agentmask._log_change('refresh', '{}');
$$;

-- Drops the views and takes back the grants, so that agents can read nothing.
CREATE FUNCTION agentmask.begin_migration() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT agentmask._catch_up();
    SELECT agentmask._begin_change_of_all();
    INSERT INTO agentmask.migration (since) VALUES (now()) ON CONFLICT DO NOTHING;
    SELECT agentmask._rebuild();
    SELECT agentmask._log_change('begin_migration', '{}');
$$;

CREATE FUNCTION agentmask.end_migration() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT agentmask._catch_up();
    SELECT agentmask._begin_change_of_all();
    DELETE FROM agentmask.migration;
    SELECT agentmask._rebuild();
    SELECT agentmask._log_change('end_migration', '{}');
$$;
