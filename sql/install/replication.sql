-- Logical replication. A publication of all tables takes in agentmask's, and nothing can keep them
-- out. Each database has its own policy, key and audit, so a subscriber lets those rows go by.

-- A published table needs this before rows can be deleted from it. The others have primary keys.
ALTER TABLE agentmask.audit_inbox REPLICA IDENTITY FULL;

CREATE VIEW agentmask._own_tables AS
SELECT oid::regclass AS tbl FROM pg_catalog.pg_class WHERE relnamespace = 'agentmask'::regnamespace AND relkind = 'r';

CREATE FUNCTION agentmask._discard_row() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS 'BEGIN RETURN NULL; END';

-- Triggers fire in the order of their names, and this one must be the first. All of them fire
-- under session_replication_role = replica too, which restores often set.
DO $$
DECLARE
    own record;
BEGIN
    FOR own IN SELECT tbl FROM agentmask._own_tables LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER apart_from_subscriptions BEFORE INSERT OR UPDATE OR DELETE ON %s '
                       'FOR EACH ROW WHEN (agentmask._in_subscription()) EXECUTE FUNCTION agentmask._discard_row()', own.tbl);
    END LOOP;
    FOR own IN
        SELECT tbl, tgname FROM agentmask._own_tables JOIN pg_trigger ON tgrelid = tbl
        WHERE tgenabled <> 'A' AND tgfoid IN (SELECT oid FROM pg_proc WHERE pronamespace = 'agentmask'::regnamespace)
    LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', own.tbl, own.tgname);
    END LOOP;
END $$;

-- A row is parsed before any trigger sees it, and that fails if it names a role or a table that the
-- subscriber lacks. So the tables are taken off each subscription's list, whose worker then skips
-- their changes unread, as it does for a table that was published after the last refresh.
CREATE FUNCTION agentmask._leave_subscriptions() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM pg_subscription_rel WHERE srrelid IN (SELECT tbl FROM agentmask._own_tables) AND srsubstate IN ('i', 'r')
$$;

-- SECURITY DEFINER because a subscription's owner need not be a superuser.
CREATE FUNCTION agentmask._after_subscribe() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._leave_subscriptions() WHERE has_table_privilege('pg_subscription_rel', 'DELETE');
END $$;

-- The portable edition's installer is seldom a superuser. There, doctor reports what is left to do.
DO $$
BEGIN
    IF (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        PERFORM agentmask._leave_subscriptions();
        IF NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'agentmask_after_subscribe') THEN
            CREATE EVENT TRIGGER agentmask_after_subscribe ON ddl_command_end
                WHEN TAG IN ('CREATE SUBSCRIPTION', 'ALTER SUBSCRIPTION') EXECUTE FUNCTION agentmask._after_subscribe();
            ALTER EVENT TRIGGER agentmask_after_subscribe ENABLE ALWAYS;
        END IF;
    END IF;
END $$;

-- SQL for a subscriber that lacks some of these tables: it makes stand-ins that discard every row.
-- Names of roles and tables arrive as text there, so that they need not exist.
CREATE FUNCTION agentmask.subscriber_script() RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $function$
    SELECT agentmask._require_admin();
    SELECT $$CREATE SCHEMA IF NOT EXISTS agentmask;
CREATE OR REPLACE FUNCTION agentmask._stand_in() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
$$ || string_agg(format($$DO $do$ BEGIN
    CREATE TABLE %1$s (%2$s);
    CREATE TRIGGER stand_in BEFORE INSERT ON %1$s FOR EACH ROW EXECUTE FUNCTION agentmask._stand_in();
    ALTER TABLE %1$s ENABLE ALWAYS TRIGGER stand_in, REPLICA IDENTITY FULL;
EXCEPTION WHEN duplicate_table THEN END $do$;
$$, tbl, definition), '' ORDER BY tbl::text)
    FROM agentmask._own_tables, LATERAL (
        SELECT string_agg(format('%I %s', attname, CASE WHEN atttypid IN ('regclass'::regtype, 'regrole'::regtype)
                                                        THEN 'text' ELSE format_type(atttypid, atttypmod) END), ', ' ORDER BY attnum)
               || coalesce((SELECT ', ' || pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = tbl AND contype = 'p'), '')
        FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped) columns(definition);
$function$;

CREATE FUNCTION agentmask._replication_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'warning', 'key_published', quote_ident(p.pubname),
           format('publication %I sends agentmask.token_key to its subscribers, and the key gives the token of any guess', p.pubname),
           CASE WHEN p.puballtables THEN format(
                    'DROP PUBLICATION %1$I; CREATE PUBLICATION %1$I%2$s WITH (publish = %3$L, publish_via_partition_root = %4$s); '
                    '-- In one transaction, while the subscribers are up to date. Add schemas that you create later.',
                    p.pubname,
                    (SELECT ' FOR TABLES IN SCHEMA ' || string_agg(quote_ident(nspname), ', ' ORDER BY nspname)
                     FROM pg_namespace n WHERE nspname !~ '^(pg_|information_schema$|agentmask(:|$))'
                       -- The portable edition makes a schema of views for each agent.
                       AND (nspname NOT IN (SELECT pg_get_userbyid(role) FROM agentmask.agent)
                            OR EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relkind IN ('r', 'p')))),
                    concat_ws(', ', CASE WHEN p.pubinsert THEN 'insert' END, CASE WHEN p.pubupdate THEN 'update' END,
                              CASE WHEN p.pubdelete THEN 'delete' END, CASE WHEN p.pubtruncate THEN 'truncate' END),
                    p.pubviaroot::text)
                WHEN by_schema THEN format('ALTER PUBLICATION %I DROP TABLES IN SCHEMA agentmask;', p.pubname)
                ELSE format('ALTER PUBLICATION %I DROP TABLE agentmask.token_key;', p.pubname) END
    FROM pg_publication p, LATERAL (SELECT
        EXISTS (SELECT FROM pg_publication_namespace WHERE pnpubid = p.oid AND pnnspid = 'agentmask'::regnamespace),
        EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = 'agentmask.token_key'::regclass)
    ) published(by_schema, by_name)
    WHERE p.puballtables OR by_schema OR by_name
    UNION ALL
    SELECT 'warning', 'own_tables_subscribed', 'agentmask',
           'a subscription takes in agentmask''s tables; their rows are discarded, but one that names a role or a table '
           'which this database lacks would halt it',
           'SELECT agentmask._leave_subscriptions(); -- As a superuser, and again after each REFRESH PUBLICATION.'
    WHERE EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid IN (SELECT tbl FROM agentmask._own_tables))
$$;
