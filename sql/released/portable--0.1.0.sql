-- portable/01_start.sql
-- What the portable edition needs of a server.

SET LOCAL search_path = pg_catalog, pg_temp;

DO $$
BEGIN
    IF current_setting('server_version_num')::integer < 150000 THEN
        RAISE EXCEPTION 'agentmask needs PostgreSQL 15 or later' USING ERRCODE = 'feature_not_supported';
    END IF;
    -- Converting a character that Unicode lacks raises an error which quotes it. The masks
    -- steer round those, and can list them only where a character is one byte.
    IF getdatabaseencoding() <> 'UTF8' AND pg_encoding_max_length(pg_char_to_encoding(getdatabaseencoding())) > 1 THEN
        RAISE EXCEPTION 'the portable edition of agentmask does not support encoding %', getdatabaseencoding()
        USING ERRCODE = 'feature_not_supported', HINT = 'Use UTF8, a single-byte encoding, or the native edition.';
    END IF;
END $$;

-- 10_catalog.sql
-- The tables that hold policy and key. Only the administration functions write them.
-- They have no foreign keys, because a parallel restore loads them in any order.

CREATE SCHEMA agentmask;

CREATE TABLE agentmask.policy (
    name     text COLLATE "C" PRIMARY KEY,
    version  bigint NOT NULL DEFAULT 1,
    settings jsonb NOT NULL DEFAULT '{}'
);

CREATE TABLE agentmask.agent (
    role       regrole PRIMARY KEY,
    policy     text COLLATE "C" NOT NULL,
    expires_at timestamptz
);

CREATE TABLE agentmask.admin (
    role regrole PRIMARY KEY
);

-- A row that is not allowed keeps a partition or child table from taking its parent's rule.
CREATE TABLE agentmask.table_rule (
    policy  text COLLATE "C",
    tbl     regclass,
    allowed boolean NOT NULL,
    PRIMARY KEY (policy, tbl)
);

-- A column without a row is hidden with mask auto; a NULL mask makes it visible.
-- attnum identifies the column, so a rule never passes to another column with its name.
-- col carries the rule through a dump, which renumbers columns.
CREATE TABLE agentmask.column_rule (
    policy  text COLLATE "C",
    tbl     regclass,
    attnum  smallint,
    col     name NOT NULL,
    mask    text,
    options jsonb NOT NULL DEFAULT '{}',
    -- Visible, but not granted, because a child table hides it.
    withheld boolean NOT NULL DEFAULT false,
    PRIMARY KEY (policy, tbl, attnum)
);
CREATE INDEX column_rule_withheld ON agentmask.column_rule (tbl) WHERE withheld;

CREATE TABLE agentmask.trusted_view (
    policy text COLLATE "C",
    tbl    regclass,
    PRIMARY KEY (policy, tbl)
);

-- Functions are named by signature, because pg_upgrade does not keep their OIDs.
CREATE TABLE agentmask.function_rule (
    policy    text COLLATE "C",
    signature text COLLATE "C",
    rule      text CHECK (rule IN ('allow', 'deny', 'trust')),
    -- What the signature named when the last ALTER began, so that the rule follows a rename.
    bound     oid,
    PRIMARY KEY (policy, signature, rule)
);

-- What agentmask granted, so that it takes back that and nothing else.
CREATE TABLE agentmask.column_grant (
    role   regrole,
    tbl    regclass,
    attnum smallint,
    col    name NOT NULL,
    PRIMARY KEY (tbl, role, attnum)
);

CREATE TABLE agentmask.schema_grant (
    role        regrole,
    schema_oid  oid,
    schema_name name NOT NULL,
    PRIMARY KEY (role, schema_oid)
);

CREATE TABLE agentmask.token_key (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    key    bytea NOT NULL
);
-- ANALYZE would copy the key into pg_statistic.
ALTER TABLE agentmask.token_key ALTER key SET STATISTICS 0;

CREATE FUNCTION agentmask._delete_dependents() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_TABLE_NAME = 'table_rule' THEN
        DELETE FROM agentmask.column_rule WHERE policy = OLD.policy AND tbl = OLD.tbl;
    ELSIF EXISTS (SELECT FROM agentmask.agent WHERE policy = OLD.name) THEN
        PERFORM agentmask._fail(format('policy "%s" is in use', OLD.name), 'Call remove_agent first.');
    ELSE
        DELETE FROM agentmask.table_rule WHERE policy = OLD.name;
        DELETE FROM agentmask.trusted_view WHERE policy = OLD.name;
        DELETE FROM agentmask.function_rule WHERE policy = OLD.name;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER delete_dependents AFTER DELETE ON agentmask.policy
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_dependents();
CREATE TRIGGER delete_dependents AFTER DELETE ON agentmask.table_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_dependents();
ALTER TABLE agentmask.policy ENABLE ALWAYS TRIGGER delete_dependents;
ALTER TABLE agentmask.table_rule ENABLE ALWAYS TRIGGER delete_dependents;

-- 11_restore.sql
-- Triggers that fit rows from a dump into a fresh install.

CREATE FUNCTION agentmask._bind_column() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT attnum INTO NEW.attnum
    FROM pg_attribute WHERE attrelid = NEW.tbl AND attname = NEW.col AND attnum > 0;
    RETURN CASE WHEN FOUND THEN NEW END;
END $$;

CREATE TRIGGER bind BEFORE INSERT ON agentmask.column_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_column();
CREATE TRIGGER bind BEFORE INSERT ON agentmask.column_grant
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_column();

CREATE FUNCTION agentmask._bind_schema() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT oid INTO NEW.schema_oid FROM pg_namespace WHERE nspname = NEW.schema_name;
    RETURN CASE WHEN FOUND THEN NEW END;
END $$;

CREATE TRIGGER bind BEFORE INSERT ON agentmask.schema_grant
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_schema();

-- The install makes a default policy, a key and an administrator. The dump's replace them.
CREATE FUNCTION agentmask._replace_installed() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    CASE TG_TABLE_NAME
    WHEN 'policy' THEN
        UPDATE agentmask.policy SET version = NEW.version, settings = NEW.settings
        WHERE name = NEW.name;
    WHEN 'admin' THEN
        PERFORM FROM agentmask.admin WHERE role = NEW.role;
    WHEN 'token_key' THEN
        -- Waits for token indexes that a parallel restore is building under the old key.
        LOCK agentmask.token_key IN EXCLUSIVE MODE;
        UPDATE agentmask.token_key SET key = NEW.key;
    END CASE;
    RETURN CASE WHEN NOT FOUND THEN NEW END;
END $$;

CREATE TRIGGER replace_installed BEFORE INSERT ON agentmask.policy
    FOR EACH ROW EXECUTE FUNCTION agentmask._replace_installed();
CREATE TRIGGER replace_installed BEFORE INSERT ON agentmask.admin
    FOR EACH ROW EXECUTE FUNCTION agentmask._replace_installed();
CREATE TRIGGER replace_installed BEFORE INSERT ON agentmask.token_key
    FOR EACH ROW EXECUTE FUNCTION agentmask._replace_installed();

-- 12_audit_tables.sql
-- The audit table, and what feeds it.

CREATE TABLE agentmask.audit_log (
    seq              bigint PRIMARY KEY,
    at               timestamptz NOT NULL,
    role             text COLLATE "C" NOT NULL,
    login_role       text COLLATE "C" NOT NULL,
    policy           text COLLATE "C",
    policy_version   bigint,
    session_id       text COLLATE "C",
    client_addr      inet,
    application_name text,
    statement        text,
    outcome          text NOT NULL,
    rule             text,
    sqlstate         text,
    tables           text[] NOT NULL,
    columns          text[] NOT NULL,
    masked_columns   text[] NOT NULL,
    rows             bigint,
    duration_ms      double precision,
    context          jsonb,
    hash             bytea NOT NULL
);
CREATE INDEX audit_log_role_at ON agentmask.audit_log (role, at);
CREATE INDEX audit_log_at ON agentmask.audit_log USING brin (at) WITH (autosummarize = on);

CREATE VIEW agentmask.audit AS SELECT * FROM agentmask.audit_log;

-- Administration calls commit or roll back with their row here. The rows get their place
-- in the chain afterwards, so an open transaction holds up nobody.
CREATE TABLE agentmask.audit_inbox (LIKE agentmask.audit_log);
ALTER TABLE agentmask.audit_inbox DROP seq, DROP hash;

-- Whoever extends the chain locks this first. It is a view of nothing, so that neither readers
-- nor VACUUM and ANALYZE ever hold it up.
CREATE VIEW agentmask._chain_lock AS SELECT;

-- The last row that each prune removed. The chain goes on from the newest.
CREATE TABLE agentmask.audit_anchor (
    seq  bigint PRIMARY KEY,
    hash bytea NOT NULL
);

-- The end of what a restore has brought so far. All that is above it was chained by this install.
CREATE TABLE agentmask.audit_restored (
    seq  bigint PRIMARY KEY,
    hash bytea NOT NULL
);

-- portable/13_catalog.sql
-- What the portable edition stores besides the policy.

-- The key as a block of HMAC-SHA256, each byte combined with `fill`.
CREATE FUNCTION agentmask._key_block(key bytea, fill integer) RETURNS bytea
LANGUAGE sql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(set_byte('0', 0, fill # CASE WHEN i < length(short) THEN get_byte(short, i) ELSE 0 END), '' ORDER BY i)
    FROM (SELECT CASE WHEN length(key) > 64 THEN sha256(key) ELSE key END) k(short), generate_series(0, 63) i
$$;

ALTER TABLE agentmask.token_key
    ADD inner_block bytea GENERATED ALWAYS AS (agentmask._key_block(key, 54)) STORED,
    ADD outer_block bytea GENERATED ALWAYS AS (agentmask._key_block(key, 92)) STORED;
ALTER TABLE agentmask.token_key ALTER inner_block SET STATISTICS 0, ALTER outer_block SET STATISTICS 0;

-- A dump holds no rows of a materialized view, so a restore gets another id. A physical
-- copy, in which columns keep their numbers, keeps it.
CREATE MATERIALIZED VIEW agentmask._incarnation AS SELECT gen_random_uuid() AS id;

-- One row for each allowed table, whether or not its view exists at the moment.
CREATE TABLE agentmask.masked_view (
    policy           text COLLATE "C",
    tbl              regclass,
    name             name NOT NULL,
    -- NULL during a migration.
    query            text,
    -- From the number of each column to its mask.
    masks            jsonb NOT NULL,
    special_children regclass[] NOT NULL,
    -- Why the view refuses every read.
    problem          text,
    incarnation      uuid NOT NULL,
    PRIMARY KEY (policy, tbl)
);

-- The settings that a role had in this database before it became an agent.
CREATE TABLE agentmask.agent_setup (
    role      regrole PRIMARY KEY,
    role_name name NOT NULL,
    previous  jsonb NOT NULL
);

-- It has a row from begin_migration to end_migration.
CREATE TABLE agentmask.migration (
    single boolean PRIMARY KEY DEFAULT true CHECK (single),
    since  timestamptz NOT NULL
);

-- These bind a dump's rules by column name. With no event trigger, that name may be another
-- column's by the time of the dump. _catch_up asks the views instead.
DROP TRIGGER bind ON agentmask.column_rule;
DROP TRIGGER bind ON agentmask.column_grant;

-- The schema of a policy's views.
CREATE FUNCTION agentmask._view_schema(policy text) RETURNS name
LANGUAGE sql STABLE
RETURN 'agentmask:' || CASE WHEN octet_length(policy) < 53 THEN policy
                            ELSE left(encode(sha256(convert_to(policy, 'UTF8')), 'hex'), 53) END;

-- The view itself, or NULL.
CREATE FUNCTION agentmask._view_of(v agentmask.masked_view) RETURNS regclass
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE n.nspname = agentmask._view_schema(v.policy) AND c.relname = v.name AND c.relkind = 'v');
END $$;

-- portable/16_edition.sql
-- What the shared files ask of an edition. sql/native/16_edition.sql says what each is for.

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
        PERFORM agentmask._unsupported('trusted views', 'Allow a materialized view of the same query.');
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
    WHEN kind LIKE 'mask %' THEN
    END CASE;
END $$;

CREATE FUNCTION agentmask._enforce(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._catch_up();
    PERFORM agentmask._build_views(policy, tables);
    PERFORM agentmask._grant(tables);
END $$;

CREATE FUNCTION agentmask._enforce_agent(role regrole, previous_policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM agentmask.agent g WHERE g.role = $1) THEN
        PERFORM agentmask._require_confined(role);
    END IF;
    PERFORM agentmask._set_up_role(role);
END $$;

-- A grant does not run out, so an agent that expires reads through the views alone.
CREATE FUNCTION agentmask._may_grant(agent agentmask.agent, tbl oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN agent.expires_at IS NULL AND NOT EXISTS (SELECT FROM agentmask.migration)
       AND has_table_privilege(tbl, 'SELECT WITH GRANT OPTION');
END $$;

CREATE FUNCTION agentmask._is_masked_view(policy text, view oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_class c JOIN agentmask.masked_view v ON v.policy = $1 AND v.name = c.relname
                   WHERE c.oid = view AND agentmask._view_of(v) = view);
END $$;

CREATE FUNCTION agentmask._table_behind(relation oid) RETURNS oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce((SELECT v.tbl::oid FROM pg_class c JOIN agentmask.masked_view v ON v.name = c.relname
                     WHERE c.oid = relation AND agentmask._view_of(v) = relation), relation);
END $$;

CREATE FUNCTION agentmask._name_to_read(tbl oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
BEGIN
    RETURN coalesce((SELECT quote_ident(v.name) FROM agentmask.masked_view v WHERE v.policy = agent.policy AND v.tbl = $1),
                    tbl::regclass::text);
END $$;

CREATE FUNCTION agentmask._readable(tbl oid) RETURNS TABLE (attnum smallint, mask text)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
BEGIN
    IF agent.role IS NULL THEN
        RETURN QUERY SELECT a.attnum, NULL::text FROM pg_attribute a
        WHERE a.attrelid = tbl AND a.attnum > 0 AND has_column_privilege(agentmask._caller(), tbl, a.attnum, 'SELECT');
        RETURN;
    END IF;
    PERFORM agentmask._require_unexpired(agent);
    RETURN QUERY SELECT c.now, v.masks ->> c.built::text
    FROM agentmask.masked_view v, agentmask._view_columns(v) c
    WHERE v.policy = agent.policy AND v.tbl = $1 AND v.problem IS NULL;
END $$;

CREATE FUNCTION agentmask._context() RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    context text := left(nullif(current_setting('agentmask.context', true), ''), 8192);
BEGIN
    IF context IS NULL THEN
        RETURN NULL;
    END IF;
    -- Nothing checked the setting when it was made.
    BEGIN
        RETURN context::jsonb;
    EXCEPTION WHEN data_exception OR statement_too_complex THEN
        RETURN jsonb_build_object('text', context);
    END;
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

-- 20_checks.sql
-- Who is calling, and what they may do.
--
-- Every SECURITY DEFINER function starts by checking its caller with these. Functions
-- whose names start with an underscore run with their caller's rights unless they say why not.

CREATE FUNCTION agentmask._fail(message text, hint text,
                                rule text DEFAULT 'bad_argument', code text DEFAULT '22023')
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE EXCEPTION USING MESSAGE = message, DETAIL = 'rule: ' || rule, HINT = hint, ERRCODE = code;
END $$;

CREATE FUNCTION agentmask._require(value anyelement, argument text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF value IS NULL THEN
        PERFORM agentmask._fail(format('argument %s must not be NULL', argument), 'Give it a value.');
    END IF;
END $$;

-- The session's role, which SECURITY DEFINER does not change.
CREATE FUNCTION agentmask._caller() RETURNS regrole
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT oid::regrole FROM pg_roles
    WHERE rolname = coalesce(nullif(current_setting('role'), 'none'), session_user)
$$;

CREATE FUNCTION agentmask._is_admin(who regrole) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT NOT EXISTS (SELECT FROM agentmask.agent WHERE role = who)
       AND (EXISTS (SELECT FROM pg_roles WHERE oid = who AND rolsuper)
            OR EXISTS (SELECT FROM agentmask.admin WHERE pg_has_role(who, role, 'USAGE')))
$$;

CREATE FUNCTION agentmask._require_admin() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT agentmask._is_admin(agentmask._caller()) THEN
        PERFORM agentmask._fail(
            format('role %s is not an agentmask administrator', agentmask._caller()),
            'An administrator can call agentmask.add_admin() for it.', 'not_admin', '42501');
    END IF;
END $$;

CREATE FUNCTION agentmask._require_policy(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(policy, 'policy');
    IF NOT EXISTS (SELECT FROM agentmask.policy p WHERE p.name = policy) THEN
        PERFORM agentmask._fail(format('policy "%s" does not exist', policy),
                                'Create it with agentmask.create_policy().');
    END IF;
    PERFORM agentmask._catch_up();
END $$;

-- Opens a change to a policy. The row lock puts concurrent changes in a line.
CREATE FUNCTION agentmask._begin_change(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_policy(policy);
    UPDATE agentmask.policy p SET version = version + 1 WHERE p.name = policy;
    -- It may have been dropped while this waited.
    PERFORM agentmask._require_policy(policy) WHERE NOT FOUND;
END $$;

CREATE FUNCTION agentmask._require_role(role regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require(role, 'role');
    IF NOT EXISTS (SELECT FROM pg_roles WHERE oid = role) THEN
        PERFORM agentmask._fail(format('role %s does not exist', role), 'Name an existing role.');
    END IF;
END $$;

-- Refuses anything but a user's own lasting table or view.
CREATE FUNCTION agentmask._require_table(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    problem text;
BEGIN
    PERFORM agentmask._require(tbl, 'tbl');
    SELECT CASE
        WHEN c.relkind NOT IN ('r', 'p', 'v', 'm', 'f') THEN 'is not a table or view'
        WHEN c.relpersistence = 't' THEN 'is temporary'
        WHEN n.nspname IN ('pg_catalog', 'information_schema') THEN 'is a system catalog'
        WHEN n.nspname ~ '^agentmask(:|$)' THEN 'belongs to agentmask'
    END INTO problem
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = tbl;
    IF NOT FOUND OR problem IS NOT NULL THEN
        PERFORM agentmask._fail(
            format('relation %s %s', tbl, coalesce(problem, 'does not exist')),
            'A policy covers tables, views, materialized views and foreign tables of your own.');
    END IF;
END $$;

-- One can expose only what one could GRANT.
CREATE FUNCTION agentmask._require_grantable(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_table(tbl);
    IF NOT has_table_privilege(agentmask._caller(), tbl, 'SELECT WITH GRANT OPTION') THEN
        PERFORM agentmask._fail(
            format('role %s cannot grant SELECT on %s', agentmask._caller(), tbl),
            'Call this as the owner, or get SELECT WITH GRANT OPTION.', 'not_grantable', '42501');
    END IF;
END $$;

-- One can lend only rights that one has. `kind` is what runs with the owner's.
CREATE FUNCTION agentmask._require_owner(fn oid, kind text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_proc WHERE oid = fn AND NOT pg_has_role(agentmask._caller(), proowner, 'USAGE')) THEN
        PERFORM agentmask._fail(format('role %s does not own function %s', agentmask._caller(), fn::regprocedure),
            format('A %s runs with its owner''s rights. Call this as the owner.', kind), 'not_grantable', '42501');
    END IF;
END $$;

-- Whether a mask function or custom rule runs as its owner: all do but those built in or written in C.
CREATE FUNCTION agentmask._runs_as_owner(fn oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    -- 16384 is the first OID that initdb does not hand out.
    SELECT p.oid >= 16384 AND l.lanname NOT IN ('internal', 'c')
    FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang WHERE p.oid = fn
$$;

CREATE FUNCTION agentmask._attnum(tbl regclass, col text) RETURNS smallint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number smallint;
BEGIN
    PERFORM agentmask._require(col, 'col');
    SELECT attnum INTO number FROM pg_attribute
    WHERE attrelid = tbl AND attname = col::name AND attname::text = col
      AND attnum > 0 AND NOT attisdropped;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('column "%s" of %s does not exist', col, tbl),
                                'Give the name as stored: exact letter case, without quotes.');
    END IF;
    RETURN number;
END $$;

-- 21_names.sql
-- Names of objects, in both directions.
--
-- Administration functions do not use their caller's search_path. An unqualified name is
-- looked for in every schema and must match once, so nobody can plant a look-alike.

-- A part of a name in the audit's lists: quoted only where it would be ambiguous.
CREATE FUNCTION agentmask._name_part(part text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN part ~ '[."]' THEN '"' || replace(part, '"', '""') || '"' ELSE part END
$$;

CREATE FUNCTION agentmask._audit_name(tbl regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._name_part(n.nspname) || '.' || agentmask._name_part(c.relname)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = tbl
$$;

-- The form in which a function is stored: schema.name(schema.type,...).
CREATE FUNCTION agentmask._signature(fn oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
    SELECT (pg_identify_object('pg_proc'::regclass, fn, 0)).identity
$$;

-- The function with a stored signature, or NULL.
CREATE FUNCTION agentmask._signed(signature text) RETURNS oid
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT oid FROM pg_proc
    WHERE proname = (parse_ident(signature, false))[2]::name AND agentmask._signature(oid) = signature
$$;

-- {schema, name} of a name that may be followed by an argument list. schema may be NULL.
CREATE FUNCTION agentmask._split_name(obj text) RETURNS text[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    parts text[] := parse_ident(regexp_replace(obj, '^((?:"[^"]*"|[^"(])*)[(].*$', E'\\1'));
BEGIN
    IF cardinality(parts) > 2 THEN
        PERFORM agentmask._fail(format('"%s" has too many dots', obj), 'Write name or schema.name.');
    END IF;
    RETURN CASE cardinality(parts) WHEN 1 THEN ARRAY[NULL, parts[1]] ELSE parts END;
END $$;

CREATE FUNCTION agentmask._has_arguments(fn oid, arguments text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home text;
    call text;
BEGIN
    SELECT format('pg_catalog, %s, public, pg_temp', pronamespace::regnamespace),
           format('%s.%I%s', pronamespace::regnamespace, proname, arguments)
    INTO home, call FROM pg_proc WHERE oid = fn;
    -- Only type names are looked up on this path; it ends with the function.
    PERFORM set_config('search_path', home, true);
    RETURN pg_catalog.to_regprocedure(call)::pg_catalog.oid OPERATOR(pg_catalog.=) fn;
END $$;

-- The functions that a name, with or without an argument list, may mean.
CREATE FUNCTION agentmask._functions_named(obj text) RETURNS oid[]
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    WITH named AS MATERIALIZED (
        SELECT p.oid, substring(obj FROM '^(?:"[^"]*"|[^"(])*(\(.*)$') AS arguments
        FROM agentmask._split_name(obj) parts, pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
        WHERE p.proname = parts[2]::name AND n.nspname = coalesce(parts[1], n.nspname)
          AND n.nspname !~ '^pg_temp_')
    SELECT ARRAY(SELECT oid FROM named
                 WHERE arguments IS NULL OR agentmask._has_arguments(oid, arguments) ORDER BY oid)
$$;

CREATE FUNCTION agentmask._relations_named(obj text) RETURNS oid[]
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(
        SELECT c.oid
        FROM agentmask._split_name(obj) parts, pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE obj ~ '^("[^"]*"|[^"(])*$' AND c.relname = parts[2]::name
          AND n.nspname = coalesce(parts[1], n.nspname) AND c.relpersistence <> 't'
          AND (parts[1] IS NOT NULL OR n.nspname !~ '^(agentmask(:.*)?|information_schema)$')
        ORDER BY c.oid)
$$;

CREATE FUNCTION agentmask._require_one(matches integer, kind text, obj text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF matches <> 1 THEN
        PERFORM agentmask._fail(
            format('%s "%s" %s', kind, obj, CASE matches WHEN 0 THEN 'does not exist' ELSE 'is ambiguous' END),
            'Write schema.name, and for a function its argument types in parentheses.');
    END IF;
END $$;

CREATE FUNCTION agentmask._find_function(obj text) RETURNS oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    matches oid[] := agentmask._functions_named(obj);
BEGIN
    PERFORM agentmask._require_one(cardinality(matches), 'function', obj);
    RETURN matches[1];
END $$;

-- 22_families.sql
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
LANGUAGE sql STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE up(oid) AS (
        SELECT $2
        UNION
        SELECT inhparent FROM up JOIN pg_inherits ON inhrelid = up.oid
        WHERE NOT EXISTS (SELECT FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = up.oid))
    SELECT r.* FROM up JOIN agentmask.table_rule r ON r.policy = $1 AND r.tbl = up.oid
$$;

-- A table, the tables below it, and every table through which any of their rows can be read.
CREATE FUNCTION agentmask._family(tbl oid) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE family(oid) AS (
        (SELECT tbl UNION SELECT agentmask._descendants(tbl))
        UNION
        SELECT inhparent FROM pg_inherits JOIN family ON inhrelid = family.oid)
    SELECT array_agg(oid) FROM family
$$;

-- 23_masks.sql
-- Which masks fit which types, and their options.

CREATE FUNCTION agentmask._base_type(type oid) RETURNS oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    base oid;
BEGIN
    LOOP
        SELECT typbasetype INTO base FROM pg_type WHERE oid = type AND typtype = 'd';
        EXIT WHEN NOT FOUND;
        type := base;
    END LOOP;
    RETURN type;
END $$;

CREATE FUNCTION agentmask._type_family(type oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN typname = 'citext' AND typtype = 'b' THEN 'text'
        WHEN typnamespace <> 'pg_catalog'::regnamespace THEN 'other'
        WHEN typname IN ('text', 'varchar', 'bpchar', 'name') THEN 'text'
        WHEN typname IN ('int2', 'int4', 'int8') THEN 'integer'
        WHEN typname IN ('numeric', 'float4', 'float8', 'money') THEN 'number'
        WHEN typname IN ('date', 'timestamp', 'timestamptz') THEN 'date'
        WHEN typname IN ('time', 'timetz') THEN 'time'
        WHEN typname IN ('json', 'jsonb') THEN 'json'
        WHEN typname IN ('uuid', 'bytea', 'interval') THEN typname::text
        ELSE 'other'
    END FROM pg_type WHERE oid = (SELECT agentmask._base_type(type))
$$;

-- What mask auto means for a column.
CREATE FUNCTION agentmask._auto_mask(tbl oid, attnum smallint) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN family IN ('text', 'uuid', 'bytea') THEN 'token'
        WHEN family <> 'integer' THEN 'redact'
        WHEN EXISTS (SELECT FROM pg_constraint
                     WHERE conrelid = $1 AND $2 = ANY (conkey) AND contype IN ('p', 'f')) THEN 'token'
        WHEN NOT EXISTS (SELECT FROM pg_index
                         WHERE indrelid = $1 AND indisunique AND $2 = ANY (indkey)) THEN 'redact'
        WHEN EXISTS (SELECT FROM pg_constraint WHERE confrelid = $1 AND $2 = ANY (confkey)) THEN 'token'
        ELSE 'redact'
    END
    FROM pg_attribute a, agentmask._type_family(a.atttypid) family WHERE a.attrelid = $1 AND a.attnum = $2
$$;

-- NULL families: any type.
CREATE VIEW agentmask._mask_kinds (mask, families, options) AS VALUES
    ('auto',     NULL::text[],                          '{}'::text[]),
    ('token',    '{text,uuid,bytea,integer}',           '{prefix}'),
    ('redact',   NULL,                                  '{value}'),
    ('null',     NULL,                                  '{}'),
    ('partial',  '{text}',                              '{first,last}'),
    ('email',    '{text}',                              '{prefix}'),
    ('bucket',   '{integer,number,date,time,interval}', '{width,unit}'),
    ('json',     '{json}',                              '{keep,token,prefix}'),
    ('scrub',    '{text}',                              '{}'),
    ('function', NULL,                                  '{function}');

CREATE FUNCTION agentmask._require_option(ok boolean, option text, expected text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF ok IS NOT TRUE THEN
        PERFORM agentmask._fail(format('option "%s" must be %s', option, expected),
                                'Correct the mask''s options.');
    END IF;
END $$;

CREATE FUNCTION agentmask._is_whole(value jsonb, low numeric, high numeric) RETURNS boolean
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN jsonb_typeof(value) = 'number' AND value::text ~ '^\d+$'
                THEN value::numeric BETWEEN low AND high ELSE false END
$$;

CREATE FUNCTION agentmask._check_bucket(type oid, options jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    family text := agentmask._type_family(type);
    units text[] := '{second,minute,hour}';
BEGIN
    IF family IN ('integer', 'number') THEN
        PERFORM agentmask._require_option(NOT options ? 'unit', 'unit', 'left out for a number');
        PERFORM agentmask._require_option(
            CASE family WHEN 'integer' THEN agentmask._is_whole(options -> 'width', 1, 1e15)
                        ELSE options -> 'width' BETWEEN '1e-9' AND '1e15' END,
            'width', CASE family WHEN 'integer' THEN 'a whole number from 1 to 1e15'
                                 ELSE 'a number from 1e-9 to 1e15' END);
        RETURN;
    END IF;
    IF family <> 'time' THEN
        units := units || '{day,week,month,quarter,year,decade,century}';
    END IF;
    IF family = 'interval' THEN
        units := array_remove(units, 'week');
    END IF;
    PERFORM agentmask._require_option(NOT options ? 'width', 'width', 'left out for a date or time');
    PERFORM agentmask._require_option(options ->> 'unit' = ANY (units), 'unit',
                                      'one of ' || array_to_string(units, ', '));
END $$;

CREATE FUNCTION agentmask._check_paths(options jsonb, option text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_option(
        CASE jsonb_typeof(coalesce(options -> option, '[]')) WHEN 'array' THEN NOT EXISTS (
            SELECT FROM jsonb_array_elements(options -> option) path
            WHERE NOT CASE jsonb_typeof(path)
                WHEN 'string' THEN path #>> '{}' ~ '^[^.]+(\.[^.]+){0,31}$'
                WHEN 'array' THEN jsonb_array_length(path) BETWEEN 1 AND 32
                              AND NOT path @? 'strict $[*] ? (@.type() != "string")'
                ELSE false END) END,
        option, 'a list of paths, each "a.b" or ["a", "b"], at most 32 keys deep')
$$;

-- Reading a value of such a type runs CHECK constraints, which are other people's code.
CREATE FUNCTION agentmask._holds_domain(type oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE part(oid) AS (
        SELECT type
        UNION
        SELECT inside.oid FROM part JOIN pg_type t USING (oid), LATERAL (
            SELECT t.typelem
            UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
            UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)
        ) inside(oid))
    SELECT EXISTS (SELECT FROM part JOIN pg_type USING (oid) WHERE typtype = 'd')
$$;

CREATE FUNCTION agentmask._check_value(type oid, value text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    base oid := agentmask._base_type(type);
BEGIN
    PERFORM agentmask._require_option(NOT agentmask._holds_domain(base), 'value',
                                      'left out for a type with a domain inside');
    BEGIN
        EXECUTE format('SELECT %L::%s', value, format_type(base, -1));
    EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation THEN
        PERFORM agentmask._require_option(false, 'value', format('a valid %s: %s', base::regtype, SQLERRM));
    END;
END $$;

CREATE FUNCTION agentmask._function_fits(fn oid, type oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM pg_proc p, agentmask._base_type(type) base
        WHERE p.oid = fn AND p.provolatile = 'i' AND p.prokind = 'f' AND NOT p.proretset AND p.pronargs = 1
          AND ARRAY[p.proargtypes[0], p.prorettype]
              <@ ARRAY[type, base, CASE WHEN base = 'varchar'::regtype THEN 'text'::regtype::oid END])
$$;

CREATE FUNCTION agentmask._check_mask_function(type oid, fn text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    proc pg_proc;
BEGIN
    PERFORM agentmask._require_option(fn IS NOT NULL, 'function', 'the name of a function');
    SELECT * INTO proc FROM pg_proc WHERE oid = (SELECT agentmask._find_function(fn));
    PERFORM agentmask._require_option(
        agentmask._function_fits(proc.oid, type),
        'function', format('an IMMUTABLE function from %1$s to %1$s, which %2$s is not',
                           type::regtype, proc.oid::regprocedure));
    PERFORM agentmask._require_option(
        has_function_privilege(agentmask._caller(), proc.oid, 'EXECUTE'), 'function', 'one that you may call');
    PERFORM agentmask._require_owner(proc.oid, 'mask function') WHERE agentmask._runs_as_owner(proc.oid);
    RETURN agentmask._signature(proc.oid);
END $$;

-- Refuses a mask that does not fit the column. Returns the options as they are stored.
CREATE FUNCTION agentmask._check_mask(tbl regclass, attnum smallint, mask text, options jsonb)
RETURNS jsonb LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    col pg_attribute;
    kind agentmask._mask_kinds;
    unknown text;
BEGIN
    SELECT * INTO col FROM pg_attribute a WHERE a.attrelid = tbl AND a.attnum = $2;
    SELECT * INTO kind FROM agentmask._mask_kinds k WHERE k.mask = $3;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('mask "%s" does not exist', mask),
            (SELECT format('The masks are %s.', string_agg(k.mask, ', ')) FROM agentmask._mask_kinds k));
    ELSIF agentmask._type_family(col.atttypid) <> ALL (kind.families) THEN
        PERFORM agentmask._fail(
            format('mask "%s" does not fit column "%s" of type %s', mask, col.attname, col.atttypid::regtype),
            'The masks auto, redact and null fit every type.');
    ELSIF jsonb_typeof(options) IS DISTINCT FROM 'object' THEN
        PERFORM agentmask._fail('options must be a JSON object', 'For example {"prefix": "EMA"}.');
    END IF;
    SELECT min(key) INTO unknown FROM jsonb_object_keys(options) key WHERE key <> ALL (kind.options);
    IF unknown IS NOT NULL THEN
        PERFORM agentmask._fail(format('mask "%s" has no option "%s"', mask, unknown),
            format('Its options are: %s.', coalesce(nullif(array_to_string(kind.options, ', '), ''), 'none')));
    END IF;

    PERFORM agentmask._require_option(
        jsonb_typeof(options -> 'prefix') = 'string' AND options ->> 'prefix' COLLATE "C" ~ '^[A-Za-z0-9_-]{1,32}$',
        'prefix', '1 to 32 letters, digits, _ or -')
    WHERE options ? 'prefix';
    CASE mask
    WHEN 'partial' THEN
        PERFORM agentmask._require_option(agentmask._is_whole(value, 0, 1000), key, 'a whole number from 0 to 1000')
        FROM jsonb_each(options);
    WHEN 'bucket' THEN
        PERFORM agentmask._check_bucket(col.atttypid, options);
    WHEN 'json' THEN
        PERFORM agentmask._check_paths(options, 'keep'), agentmask._check_paths(options, 'token');
    WHEN 'redact' THEN
        PERFORM agentmask._check_value(col.atttypid, options ->> 'value') WHERE options ? 'value';
    WHEN 'function' THEN
        options := jsonb_build_object('function', agentmask._check_mask_function(col.atttypid, options ->> 'function'));
    ELSE
    END CASE;
    PERFORM agentmask._require_support('mask ' || mask, agentmask._base_type(col.atttypid)::regtype::text);
    RETURN options;
END $$;

-- 24_audit_chain.sql
-- The audit's hash chain, and the rows that administration adds to it.

-- SHA-256 of the previous hash and the row as a JSON array of strings, in UTF-8.
-- It has no SET clause so that it is inlined; its names are bound when it is created.
CREATE FUNCTION agentmask._chain_hash(previous bytea, a agentmask.audit_log) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(previous || convert_to(to_json(ARRAY[
    a.seq::text, (extract(epoch FROM a.at) * 1000000)::bigint::text, a.role, a.login_role, a.policy,
    a.policy_version::text, a.session_id, a.client_addr::text, a.application_name, a.statement,
    a.outcome, a.rule, a.sqlstate, to_json(a.tables)::text, to_json(a.columns)::text,
    to_json(a.masked_columns)::text, a.rows::text, round(a.duration_ms * 1000)::bigint::text,
    a.context::text])::text, 'UTF8'));

-- Where the chain starts: after the last pruned row, or at nothing.
CREATE FUNCTION agentmask._chain_start(OUT seq bigint, OUT hash bytea)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT seq, hash FROM agentmask.audit_anchor UNION ALL SELECT 0, '' ORDER BY 1 DESC LIMIT 1
$$;

CREATE FUNCTION agentmask._chain_end(OUT seq bigint, OUT hash bytea)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    (SELECT seq, hash FROM agentmask.audit_log ORDER BY seq DESC LIMIT 1)
    UNION ALL SELECT * FROM agentmask._chain_start() ORDER BY 1 DESC LIMIT 1
$$;

-- Text that the hash can take. Where it has no UTF-8 form, ? stands for all that is not ASCII.
CREATE FUNCTION agentmask._storable(value text) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM convert_to(value, 'UTF8');
    RETURN value;
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
    RETURN regexp_replace(value COLLATE "C", E'[^\\x01-\\x7f]', '?', 'g');
END $$;

CREATE FUNCTION agentmask._storable_row(a agentmask.audit_inbox) RETURNS agentmask.audit_inbox
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT a.at, agentmask._storable(a.role), agentmask._storable(a.login_role), agentmask._storable(a.policy),
           a.policy_version, a.session_id, a.client_addr, agentmask._storable(a.application_name),
           agentmask._storable(a.statement), a.outcome, a.rule, a.sqlstate,
           agentmask._storable(a.tables::text)::text[], agentmask._storable(a.columns::text)::text[],
           agentmask._storable(a.masked_columns::text)::text[], a.rows, a.duration_ms,
           agentmask._storable(a.context::text)::jsonb
$$;

-- Moves committed rows from the inbox into the chain.
CREATE FUNCTION agentmask._drain_inbox(up_to timestamptz DEFAULT 'infinity') RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    last record;
    waiting agentmask.audit_inbox;
    chained agentmask.audit_log;
BEGIN
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    SELECT * INTO last FROM agentmask._chain_end();
    PERFORM agentmask._set_chaining(true);
    FOR waiting IN
        WITH taken AS (DELETE FROM agentmask.audit_inbox WHERE at <= up_to RETURNING *)
        SELECT * FROM taken ORDER BY at
    LOOP
        IF getdatabaseencoding() <> 'UTF8' THEN
            waiting := agentmask._storable_row(waiting);
        END IF;
        SELECT last.seq + 1, waiting.* INTO chained;
        chained.hash := agentmask._chain_hash(last.hash, chained);
        INSERT INTO agentmask.audit_log SELECT chained.*;
        last.seq := chained.seq;
        last.hash := chained.hash;
    END LOOP;
    PERFORM agentmask._set_chaining(false);
END $$;

-- The same limit and mark as for an agent's statement.
CREATE FUNCTION agentmask._cut(statement text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    most CONSTANT integer := 65536;
BEGIN
    IF octet_length(statement) <= most THEN
        RETURN statement;
    END IF;
    statement := left(statement, most);
    -- A character has up to four bytes, so no step takes more than it must.
    WHILE octet_length(statement) > most LOOP
        statement := left(statement, -((octet_length(statement) - most + 3) / 4));
    END LOOP;
    RETURN format('%s /* cut at %s bytes */', statement, most);
END $$;

-- An administration call as the audit shows it. The text is built from the arguments, never
-- copied from the caller's statement, which may hold a key or a real value.
CREATE FUNCTION agentmask._call_text(fn text, arguments text[]) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._cut(format('agentmask.%s(%s)', fn, string_agg(quote_nullable(a), ', ')))
    FROM unnest(arguments) a
$$;

CREATE FUNCTION agentmask._log_change(fn text, arguments text[], policy text DEFAULT NULL,
                                      tbl regclass DEFAULT NULL, col text DEFAULT NULL)
RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO agentmask.audit_inbox (at, role, login_role, policy, policy_version, session_id,
        client_addr, application_name, statement, outcome, tables, columns, masked_columns, context)
    SELECT clock_timestamp(), pg_get_userbyid(agentmask._caller()), session_user, $3,
           (SELECT version FROM agentmask.policy WHERE name = $3),
           -- An installer that is not a superuser cannot see when another role's session began.
           (SELECT concat(to_hex(floor(extract(epoch FROM backend_start))::bigint), '.', to_hex(pid))
            FROM pg_stat_get_activity(pg_backend_pid())),
           inet_client_addr(), current_setting('application_name'),
           agentmask._call_text(fn, arguments),
           'admin', array_remove(ARRAY[agentmask._audit_name(tbl)], NULL),
           array_remove(ARRAY[agentmask._audit_name(tbl) || '.' || agentmask._name_part(col)], NULL),
           '{}', agentmask._context()
$$;

-- Records a call that must work in a read-only transaction. Where there is no spool to take the
-- row then, the server log does.
CREATE FUNCTION agentmask._log_survey(fn text, schema_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._log_read(fn, NULL, schema_name => schema_name);
EXCEPTION WHEN read_only_sql_transaction THEN
    RAISE LOG 'agentmask admin: %', jsonb_build_object('role', agentmask._caller(), 'login_role', session_user,
        'statement', agentmask._call_text(fn, ARRAY[schema_name]));
END $$;

CREATE FUNCTION agentmask.verify_audit(OUT ok boolean, OUT checked bigint,
                                       OUT first_bad_seq bigint, OUT head bytea)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    start record;
BEGIN
    PERFORM agentmask._require_admin();
    SELECT * INTO start FROM agentmask._chain_start();
    SELECT count(*), min(seq) FILTER (WHERE NOT sound) INTO checked, first_bad_seq
    FROM (SELECT a.seq,
                 a.seq = lag(a.seq, 1, start.seq) OVER chain + 1
                 AND a.hash = agentmask._chain_hash(lag(a.hash, 1, start.hash) OVER chain, a) AS sound
          FROM agentmask.audit_log a WINDOW chain AS (ORDER BY a.seq)) links;
    ok := first_bad_seq IS NULL;
    head := nullif((agentmask._chain_end()).hash, '');
END $$;

-- Rows are chained in the order in which they finished, so this removes the longest run from
-- the start that is wholly older than `before`. Returns how many.
CREATE FUNCTION agentmask.prune_audit(before timestamptz) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    newest bigint;
    first_kept bigint;
    last agentmask.audit_log;
    removed bigint := 0;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(before, 'before');
    LOCK agentmask.audit_anchor IN EXCLUSIVE MODE;
    SELECT max(seq) INTO newest FROM agentmask.audit_log;
    SELECT seq INTO first_kept FROM agentmask.audit_log WHERE at >= before ORDER BY seq LIMIT 1;
    SELECT * INTO last FROM agentmask.audit_log
    WHERE seq <= least(first_kept - 1, newest) ORDER BY seq DESC LIMIT 1;
    IF FOUND THEN
        DELETE FROM agentmask.audit_log WHERE seq <= last.seq;
        GET DIAGNOSTICS removed = ROW_COUNT;
        PERFORM agentmask._set_chaining(true);
        INSERT INTO agentmask.audit_anchor VALUES (last.seq, last.hash);
        PERFORM agentmask._set_chaining(false);
    END IF;
    PERFORM agentmask._log_change('prune_audit', ARRAY[before::text]);
    RETURN removed;
END $$;

-- 24_audit_restore.sql
-- Fits a dump's audit under whatever this install has chained while the restore was running.
--
-- The dump's rows keep their numbers and hashes. This install's go back to the inbox, and are
-- chained again after them. A dump may come as one COPY or as many INSERTs, its rows and tables in
-- any order, so each statement does this anew. The library's loader fires no triggers.

-- Whether rows come from _drain_inbox or prune_audit, and so not from a dump.
CREATE FUNCTION agentmask._is_chaining() RETURNS boolean
LANGUAGE sql STABLE RETURN coalesce(current_setting('agentmask_chain.own_rows', true) = 'on', false);

CREATE FUNCTION agentmask._set_chaining(chaining boolean) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT set_config('agentmask_chain.own_rows', CASE WHEN chaining THEN 'on' ELSE '' END, true)
$$;

-- Plans are made while the tables are empty, and must hold when they have millions of rows.
CREATE FUNCTION agentmask._unchain_own_rows() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    restored bigint;
BEGIN
    -- In prune_audit's order.
    LOCK agentmask.audit_anchor IN ROW EXCLUSIVE MODE;
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    SELECT coalesce(max(seq), 0) INTO restored FROM agentmask.audit_restored;
    IF (SELECT max(seq) FROM agentmask.audit_log) > restored THEN
        WITH own AS (DELETE FROM agentmask.audit_log WHERE seq > restored RETURNING *)
        INSERT INTO agentmask.audit_inbox
        SELECT at, role, login_role, policy, policy_version, session_id, client_addr, application_name, statement,
               outcome, rule, sqlstate, tables, columns, masked_columns, rows, duration_ms, context
        FROM own ORDER BY seq;
    END IF;
    -- A prune that reached this install's rows took all of the dump's before them.
    DELETE FROM agentmask.audit_anchor WHERE seq > restored;
    IF FOUND THEN
        INSERT INTO agentmask.audit_anchor SELECT * FROM agentmask.audit_restored ON CONFLICT DO NOTHING;
    END IF;
END $$;

-- A new key each time, not an UPDATE: a restore in one transaction would walk all the old versions.
CREATE FUNCTION agentmask._note_restored(seq bigint, hash bytea) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    previous bigint := (SELECT coalesce(max(r.seq), 0) FROM agentmask.audit_restored r);
BEGIN
    IF seq > previous THEN
        DELETE FROM agentmask.audit_restored r WHERE r.seq = previous;
        INSERT INTO agentmask.audit_restored VALUES (seq, hash);
    END IF;
END $$;

CREATE FUNCTION agentmask._restore_audit() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    IF TG_WHEN = 'BEFORE' THEN
        PERFORM agentmask._unchain_own_rows();
    ELSE
        PERFORM agentmask._note_restored(seq, hash)
        FROM (SELECT seq, hash FROM agentmask.audit_log ORDER BY seq DESC LIMIT 1) last;
    END IF;
    RETURN NULL;
END $$;

-- An anchor below rows that are restored already does not move the end of the chain.
CREATE FUNCTION agentmask._restore_anchor() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    LOCK agentmask._chain_lock IN EXCLUSIVE MODE;
    IF NOT EXISTS (SELECT FROM agentmask.audit_restored WHERE seq >= NEW.seq) THEN
        PERFORM agentmask._unchain_own_rows();
        PERFORM agentmask._note_restored(NEW.seq, NEW.hash);
    END IF;
    RETURN NEW;
END $$;

-- For each statement, so that COPY keeps its speed.
CREATE TRIGGER before_restore BEFORE INSERT ON agentmask.audit_log
    FOR EACH STATEMENT WHEN (NOT agentmask._is_chaining()) EXECUTE FUNCTION agentmask._restore_audit();
CREATE TRIGGER after_restore AFTER INSERT ON agentmask.audit_log
    FOR EACH STATEMENT WHEN (NOT agentmask._is_chaining()) EXECUTE FUNCTION agentmask._restore_audit();
CREATE TRIGGER before_restore BEFORE INSERT ON agentmask.audit_anchor
    FOR EACH ROW WHEN (NOT agentmask._is_chaining()) EXECUTE FUNCTION agentmask._restore_anchor();
ALTER TABLE agentmask.audit_log ENABLE ALWAYS TRIGGER before_restore, ENABLE ALWAYS TRIGGER after_restore;
ALTER TABLE agentmask.audit_anchor ENABLE ALWAYS TRIGGER before_restore;

-- portable/25_token_sql.sql
-- Tokens as SQL expressions, equal byte for byte to those of src/mask/. Arguments named
-- `value` and `message` are SQL.
--
-- A function in a view runs with the reader's rights, so an agent could call it with a guess.
-- These expressions therefore use built-in functions only, and get the key from a subquery:
-- that is read with the rights of the view's owner, and a plan shows it only as a parameter.
-- No value may make one of them fail, because the error could quote it.

-- HMAC-SHA256 of prefix || purpose || message.
CREATE FUNCTION agentmask._hmac_sql(prefix text, purpose integer, message text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET bytea_output = hex AS $$
    SELECT format('sha256((SELECT outer_block FROM agentmask.token_key) || '
                  'sha256((SELECT inner_block || %L::bytea FROM agentmask.token_key) || %s))',
                  convert_to(prefix, 'UTF8') || set_byte('0', 0, purpose), message)
$$;

-- A text in UTF-8, or its own bytes if it has no such form.
CREATE FUNCTION agentmask._utf8_sql(value text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own_bytes text := format('convert_to(%s, ''SQL_ASCII'')', value);
    utf8 text := format('convert_to(%s, ''UTF8'')', value);
    undefined text;
BEGIN
    CASE getdatabaseencoding() WHEN 'UTF8' THEN RETURN utf8; WHEN 'SQL_ASCII' THEN RETURN own_bytes; ELSE END CASE;
    FOR byte IN 128..255 LOOP
        BEGIN
            PERFORM convert_to(chr(byte), 'UTF8');
        EXCEPTION WHEN untranslatable_character THEN
            undefined := concat(undefined, E'\\x', to_hex(byte));
        END;
    END LOOP;
    RETURN CASE WHEN undefined IS NULL THEN utf8 ELSE format(
        'CASE WHEN %s COLLATE "C" ~ %L THEN %s ELSE %s END', value, '[' || undefined || ']', own_bytes, utf8) END;
END $$;

CREATE FUNCTION agentmask._text_token_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('(%L::text || encode(substr(%s, 1, 8), ''hex''))',
                  prefix || '_', agentmask._hmac_sql(prefix, 0, agentmask._utf8_sql(value)))
$$;

-- What follows the last @ is kept only if it could be a host name: letters, digits, dots,
-- hyphens and whatever is not ASCII.
CREATE FUNCTION agentmask._email_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('(%s || coalesce(substring(%s, %L), ''''))',
                  agentmask._text_token_sql(format('regexp_replace(%s, %L, '''')', value, domain), prefix), value, domain)
    FROM (VALUES (E'@[^\\u0001-,/:-@\\u005b-`{-\\u007f]*$')) pattern(domain)
$$;

-- Version 8, variant 1.
CREATE FUNCTION agentmask._uuid_token_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('encode(set_bit(set_bit(set_bit(set_bit(set_bit(set_bit(substr(%s, 1, 16), '
                  '52, 0), 53, 0), 54, 0), 55, 1), 70, 0), 71, 1), ''hex'')::uuid',
                  agentmask._hmac_sql(prefix, 0, format('uuid_send(%s)', value)))
$$;

-- The permutation of src/mask/permutation.rs. Each row is one round of the Feistel network on
-- two halves of `half` bits. After ten it starts again if the number fell into a smaller type.
CREATE FUNCTION agentmask._integer_token_sql(value text, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format($sql$(
        WITH RECURSIVE feistel(half, round, high, low) AS (
            SELECT half, 0, (n >> half) & ((1::bigint << half) - 1), n & ((1::bigint << half) - 1)
            FROM (SELECT %1$s::bigint) given(n), LATERAL (SELECT %3$s) width(half)
            UNION ALL
            SELECT half, round %% 10 + 1, low, (high # ('x' || encode(substr(sha256(
                       (SELECT %2$s) || int2send((half * 512 + round %% 10)::smallint) || substr(int8send(low), 5)
                   ), 1, 4), 'hex'))::bit(32)::bigint) & ((1::bigint << half) - 1)
            FROM feistel, LATERAL (SELECT %4$s) whole(n) WHERE round < 10 OR %3$s <> half)
        SELECT n FROM feistel, LATERAL (SELECT %4$s) whole(n) WHERE round = 10 AND %3$s = half)$sql$,
        value, agentmask._hmac_sql(prefix, 1, '''''::bytea'),
        'CASE WHEN n BETWEEN -32768 AND 32767 THEN 8 WHEN n BETWEEN -2147483648 AND 2147483647 THEN 16 ELSE 32 END',
        '(((high << half) | low) << (64 - 2 * half)) >> (64 - 2 * half)')
$$;

-- portable/26_mask_sql.sql
-- The other masks as SQL expressions, under the same rules as the tokens. None may depend on
-- a setting: with TimeZone, an agent could move the edges of a bucket.

-- As input for the type. NULL where it has no natural constant.
CREATE FUNCTION agentmask._natural_constant(base oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN family = 'text' THEN '[REDACTED]'
        WHEN family IN ('integer', 'number', 'interval') THEN '0'
        WHEN family = 'date' THEN '1900-01-01 00:00:00+00'
        WHEN family = 'time' THEN '00:00:00+00'
        WHEN family = 'uuid' THEN '00000000-0000-0000-0000-000000000000'
        WHEN family = 'bytea' THEN ''
        WHEN family = 'json' OR typtype = 'm' OR (typcategory = 'A' AND starts_with(typname, '_')) THEN '{}'
        WHEN typtype = 'r' THEN 'empty'
        WHEN oid = 'boolean'::regtype THEN 'false'
        WHEN oid IN ('inet'::regtype, 'cidr'::regtype) THEN '0.0.0.0'
        WHEN oid = 'macaddr'::regtype THEN '00:00:00:00:00:00'
        WHEN oid = 'macaddr8'::regtype THEN '00:00:00:00:00:00:00:00'
    END FROM pg_type, agentmask._type_family(base) family WHERE oid = base
$$;

-- Rounds a whole number down, but not past the lowest of `bits` bits.
CREATE FUNCTION agentmask._floor_sql(value text, width numeric, bits integer) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('greatest(%1$s::numeric - mod(mod(%1$s::numeric, %2$s) + %2$s, %2$s), %3$s)',
                  value, width, -trunc(2::numeric ^ (bits - 1)))
$$;

-- Dates are first held to the years in which truncating cannot overflow.
CREATE FUNCTION agentmask._bucket_sql(value text, base regtype, width numeric, unit text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN typname IN ('int2', 'int4', 'int8') THEN agentmask._floor_sql(value, width, typlen * 8)
        WHEN typname = 'money' THEN agentmask._floor_sql(
            format('(''x'' || encode(cash_send(%s), ''hex''))::bit(64)::bigint', value),
            greatest(round(width * 100), 1), 64) || '::bigint * ''0.01''::money'
        ELSE format(CASE
            WHEN typname = 'numeric' THEN
                'CASE WHEN div(%1$s, %2$s) * %2$s > %1$s THEN div(%1$s, %2$s) * %2$s - %2$s ELSE div(%1$s, %2$s) * %2$s END'
            -- The first two cases would underflow and overflow.
            WHEN typname IN ('float4', 'float8') THEN
                'CASE WHEN abs(%1$s) < 1e-290::float8 THEN floor(sign(%1$s::float8) / 2) * %2$s::float8 + 0 '
                'WHEN abs(%1$s) > 1e290::float8 THEN %1$s ELSE floor(%1$s / %2$s::float8) * %2$s::float8 + 0 END'
            WHEN typname IN ('date', 'timestamp') THEN
                'CASE WHEN isfinite(%1$s) THEN date_trunc(%3$L, least(greatest(%1$s, %4$s), %5$s)::timestamp) '
                'ELSE %1$s::timestamp END'
            WHEN typname = 'timestamptz' THEN
                'CASE WHEN isfinite(%1$s) THEN timezone(%6$s, date_trunc(%3$L, '
                'least(greatest(timezone(%6$s, %1$s), %4$s), %5$s))) ELSE %1$s END'
            WHEN typname = 'time' THEN
                'CASE WHEN %1$s = time ''24:00'' THEN %1$s ELSE date_trunc(%3$L, %1$s::interval)::time END'
            WHEN typname = 'timetz' THEN 'timetz ''00:00+00'' + date_trunc(%3$L, timezone(%6$s, %1$s)::time::interval)'
            WHEN typname = 'interval' THEN 'date_trunc(%3$L, %1$s)'
            END, value, width, unit, 'date ''2000-01-01'' - 2410000', 'date ''2000-01-01'' + 106650000', 'interval ''0''')
    END FROM pg_type WHERE oid = base
$$;

-- The masked form of the jsonb at one place, or NULL to drop it, as in src/mask/json.rs. `paths`
-- holds what is left of each path there, with "keep" or "token" in front. The recursion ends
-- with the paths, which are at most 32 keys deep.
CREATE FUNCTION agentmask._json_place_sql(value text, paths jsonb, kept boolean, prefix text, depth integer)
RETURNS text LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    item text := format('place%s.item', depth);
    ends jsonb := jsonb_path_query_array(paths, 'strict $[*] ? (@.size() == 1)[0]');
    keys text[];
    members text;
    masked text;
BEGIN
    kept := kept OR ends ? 'keep';
    IF ends ? 'token' THEN
        masked := format('CASE jsonb_typeof(%1$s) WHEN ''null'' THEN %1$s ELSE to_jsonb(%2$s) END',
                         item, agentmask._text_token_sql(format('(%s #>> ''{}'')', item), prefix));
    ELSE
        SELECT array_agg(key), string_agg(format('(%L, %s)', key, agentmask._json_place_sql(
                   format('(%s -> %L::text)', item, key), below, kept, prefix, depth + 1)), ', ' ORDER BY key)
        INTO keys, members
        FROM (SELECT path ->> 1, jsonb_agg(path - 1) FROM jsonb_array_elements(paths) element(path)
              WHERE jsonb_array_length(path) > 1 GROUP BY 1 ORDER BY 1) next(key, below);
        IF keys IS NULL THEN
            RETURN CASE WHEN kept THEN value ELSE 'NULL::jsonb' END;
        END IF;
        masked := format(
            'CASE jsonb_typeof(%s) WHEN ''object'' THEN %s || (SELECT coalesce(jsonb_object_agg(key, member), ''{}'') '
            'FROM (SELECT * FROM (VALUES %s) m OFFSET 0) m(key, member) WHERE member IS NOT NULL) '
            'WHEN ''array'' THEN NULL ELSE %s END',
            item, CASE WHEN kept THEN format('(%s - %L::text[])', item, keys) ELSE '''{}''::jsonb' END,
            members, CASE WHEN kept THEN item ELSE 'NULL' END);
    END IF;
    -- A lone value goes through as an array of one, so that `masked` is written once.
    RETURN format(
        '(SELECT CASE jsonb_typeof(%1$s) WHEN ''array'' THEN coalesce(jsonb_agg(masked ORDER BY n), ''[]'') '
        'ELSE jsonb_agg(masked) -> 0 END FROM (SELECT n, %2$s FROM jsonb_array_elements(CASE jsonb_typeof(%1$s) '
        'WHEN ''array'' THEN %1$s ELSE ''[]''::jsonb || %1$s END) WITH ORDINALITY place%3$s(item, n) OFFSET 0) '
        'items(n, masked) WHERE masked IS NOT NULL)', value, masked, depth);
END $$;

CREATE FUNCTION agentmask._json_sql(value text, options jsonb, prefix text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('coalesce(%s, ''{}'')', agentmask._json_place_sql(value, coalesce(jsonb_agg(
        jsonb_build_array(action) || CASE jsonb_typeof(path) WHEN 'array' THEN path
            ELSE to_jsonb(string_to_array(regexp_replace(path #>> '{}', '^[$][.]', ''), '.')) END), '[]'), false, prefix, 0))
    FROM unnest('{keep,token}'::text[]) action, jsonb_array_elements(options -> action) element(path)
$$;

-- A value that is not NULL, as a column with this type and modifier would hold it, except that
-- nothing is cut or refused. So its type is the column's without a domain or a modifier.
CREATE FUNCTION agentmask._fitted_sql(value text, type oid, modifier integer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    domain pg_type;
BEGIN
    LOOP
        SELECT * INTO domain FROM pg_type WHERE oid = type AND typtype = 'd';
        EXIT WHEN NOT FOUND;
        type := domain.typbasetype;
        modifier := greatest(modifier, domain.typtypmod);
    END LOOP;
    value := format('(%s)::%s', value, format_type(type, -1));
    RETURN CASE
        WHEN modifier < 0 THEN value
        WHEN type = 'bpchar'::regtype THEN format('format(''%%-%ss'', %s)::bpchar', modifier - 4, value)
        -- The scale is the modifier's low 11 bits, signed.
        WHEN type = 'numeric'::regtype THEN format('round(%s, %s)', value, (modifier - 4) << 21 >> 21)
        ELSE value END;
END $$;

-- The masked form of `value`.
CREATE FUNCTION agentmask._mask_sql(value text, type oid, mask text, options jsonb, modifier integer DEFAULT -1) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    base oid := agentmask._base_type(type);
    family text := agentmask._type_family(base);
    type_name text := format_type(base, -1);
    prefix text := coalesce(options ->> 'prefix', 'TOK');
    typed text := format('(%s)::%s', value, type_name);
    plain text := format('(%s::text COLLATE "C")', typed);
    comparable text := CASE WHEN (SELECT typname FROM pg_type WHERE oid = base) = 'citext'
                            THEN format('(lower(%s::text COLLATE "default") COLLATE "C")', typed) ELSE plain END;
    first integer := coalesce(options ->> 'first', '0');
    last integer := coalesce(options ->> 'last', '0');
    masked text;
BEGIN
    CASE mask
    WHEN 'null', 'redact' THEN
        masked := CASE WHEN options ? 'value' THEN options ->> 'value'
                       WHEN mask = 'redact' THEN agentmask._natural_constant(base) END;
        RETURN CASE WHEN masked IS NULL THEN 'NULL::' || type_name
                    ELSE agentmask._fitted_sql(quote_literal(masked), type, modifier) END;
    WHEN 'token' THEN
        masked := CASE family
            WHEN 'text' THEN agentmask._text_token_sql(comparable, prefix)
            WHEN 'integer' THEN agentmask._integer_token_sql(typed, prefix)
            WHEN 'uuid' THEN agentmask._uuid_token_sql(typed, prefix)
            WHEN 'bytea' THEN format('substr(%s, 1, 16)', agentmask._hmac_sql(prefix, 0, typed)) END;
    WHEN 'email' THEN
        masked := agentmask._email_sql(comparable, prefix);
    WHEN 'partial' THEN
        masked := format('CASE WHEN length(%1$s) < %2$s THEN ''****'' ELSE left(%1$s, %3$s) || ''****'' || right(%1$s, %4$s) END',
                         plain, 2 * (first + last), first, last);
    WHEN 'bucket' THEN
        masked := agentmask._bucket_sql(typed, base, (options ->> 'width')::numeric, options ->> 'unit');
    WHEN 'json' THEN
        masked := agentmask._json_sql(typed, options, prefix);
    END CASE;
    RETURN format('CASE WHEN %s IS NOT NULL THEN %s END', value, agentmask._fitted_sql(masked, type, modifier));
END $$;

-- 30_grants.sql
-- The second wall: SELECT on visible columns and on nothing else.

-- Whether reading `col` through `parent` could reach a child whose own rule, or whose other
-- parent's, hides it.
CREATE FUNCTION agentmask._hidden_below(policy text, parent oid, col name) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM agentmask._descendants(parent) child
        CROSS JOIN LATERAL (
            SELECT r.tbl, r.allowed FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = child
            UNION ALL
            SELECT r.tbl, r.allowed FROM pg_inherits i, agentmask._rulers($1, i.inhrelid) r
            WHERE i.inhrelid = child AND i.inhseqno > 1) ruler
        LEFT JOIN pg_attribute a ON a.attrelid = ruler.tbl AND a.attname = $3
        WHERE NOT ruler.allowed OR (a.attnum IS NOT NULL AND NOT EXISTS (
            SELECT FROM agentmask.column_rule c
            WHERE c.policy = $1 AND c.tbl = ruler.tbl AND c.attnum = a.attnum AND c.mask IS NULL)))
$$;

-- Brings `withheld` up to date for a table's rules. True if that changed any.
CREATE FUNCTION agentmask._update_withheld(target oid) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE agentmask.column_rule r SET withheld = NOT r.withheld FROM pg_class c
    WHERE c.oid = target AND r.policy = ANY (ARRAY(SELECT name FROM agentmask.policy)) AND r.tbl = target
      AND r.withheld <> (r.mask IS NULL AND c.relhassubclass AND agentmask._hidden_below(r.policy, target, r.col));
    RETURN FOUND;
END $$;

-- A view runs with its owner's rights, so a grant on one would pass hidden columns of its
-- base tables. Only a trusted view gets one.
CREATE FUNCTION agentmask._wanted_columns(tbl oid) RETURNS TABLE (role regrole, attnum smallint, col name)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    SELECT g.role, r.attnum, r.col
    FROM agentmask.agent g
    JOIN pg_roles ON pg_roles.oid = g.role
    JOIN agentmask.column_rule r ON r.policy = g.policy AND r.tbl = $1 AND r.mask IS NULL
    JOIN pg_class c ON c.oid = $1
    WHERE CASE
        WHEN NOT agentmask._may_grant(g, $1) THEN false
        WHEN c.relkind = 'v' THEN
            EXISTS (SELECT FROM agentmask.trusted_view v WHERE v.policy = g.policy AND v.tbl = $1)
        ELSE NOT r.withheld END;
END $$;

CREATE FUNCTION agentmask._grant_columns(target oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change record;
BEGIN
    PERFORM agentmask._update_withheld(target);
    FOR change IN
        WITH stale AS (
            DELETE FROM agentmask.column_grant g
            WHERE g.tbl = target
              AND (g.role, g.attnum) NOT IN (SELECT role, attnum FROM agentmask._wanted_columns(target))
            RETURNING g.role, g.col)
        SELECT role, string_agg(quote_ident(col), ', ') AS cols
        FROM stale JOIN pg_roles ON pg_roles.oid = role GROUP BY role
    LOOP
        EXECUTE format('REVOKE SELECT (%s) ON %s FROM %s', change.cols, target::regclass, change.role);
    END LOOP;

    -- A column that someone else granted already is theirs to revoke.
    FOR change IN
        WITH missing AS (
            SELECT w.* FROM agentmask._wanted_columns(target) w
            JOIN pg_attribute a ON a.attrelid = target AND a.attnum = w.attnum
            WHERE NOT EXISTS (SELECT FROM aclexplode(a.attacl)
                              WHERE grantee = w.role AND privilege_type = 'SELECT')),
        noted AS (
            INSERT INTO agentmask.column_grant SELECT role, target, attnum, col FROM missing
            ON CONFLICT DO NOTHING)
        SELECT role, string_agg(quote_ident(col), ', ') AS cols FROM missing GROUP BY role
    LOOP
        EXECUTE format('GRANT SELECT (%s) ON %s TO %s', change.cols, target::regclass, change.role);
    END LOOP;
END $$;

CREATE FUNCTION agentmask._grant_schemas(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    change record;
    grantor name;
BEGIN
    FOR change IN
        DELETE FROM agentmask.schema_grant s
        WHERE NOT EXISTS (
            SELECT FROM agentmask.agent g
            JOIN agentmask.table_rule r ON r.policy = g.policy AND r.allowed
            JOIN pg_class c ON c.oid = r.tbl
            WHERE g.role = s.role AND (c.relnamespace = s.schema_oid OR (c.relhassubclass AND EXISTS (
                SELECT FROM agentmask._descendants(c.oid) child JOIN pg_class k ON k.oid = child
                WHERE k.relnamespace = s.schema_oid))))
        RETURNING s.role, s.schema_oid
    LOOP
        CONTINUE WHEN NOT EXISTS (SELECT FROM pg_roles r, pg_namespace n
                                  WHERE r.oid = change.role AND n.oid = change.schema_oid);
        EXECUTE format('REVOKE USAGE ON SCHEMA %s FROM %s', change.schema_oid::regnamespace, change.role);
    END LOOP;

    FOR change IN
        SELECT DISTINCT g.role, n.oid, n.nspname
        FROM unnest(tables) t
        JOIN pg_class c ON c.oid = t
        JOIN pg_namespace n ON n.oid = c.relnamespace
        CROSS JOIN agentmask.agent g
        WHERE NOT has_schema_privilege(g.role, n.oid, 'USAGE')
          AND EXISTS (SELECT FROM pg_roles WHERE oid = g.role)
          AND (SELECT bool_and(allowed) FROM agentmask._rulers(g.policy, t))
    LOOP
        SELECT who INTO grantor FROM unnest(ARRAY[pg_get_userbyid(agentmask._caller()), current_user]) who
        WHERE NOT has_schema_privilege(who, change.oid, 'USAGE WITH GRANT OPTION');
        IF FOUND THEN
            PERFORM agentmask._fail(
                format('role %I cannot grant USAGE on schema %I', grantor, change.nspname),
                format('Have the schema''s owner grant it to %s.', change.role), 'not_grantable', '42501');
        END IF;
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO %s', change.nspname, change.role);
        INSERT INTO agentmask.schema_grant VALUES (change.role, change.oid, change.nspname)
        ON CONFLICT DO NOTHING;
    END LOOP;
END $$;

-- Every table of a policy, with the tables that share their rows.
CREATE FUNCTION agentmask._policy_tables(policy text) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(
        SELECT DISTINCT unnest(CASE WHEN c.relhassubclass OR c.oid IN (SELECT inhrelid FROM pg_inherits)
                                    THEN agentmask._family(c.oid) ELSE ARRAY[c.oid] END)
        FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl WHERE r.policy = $1)
$$;

-- Brings the privileges on these tables in line with every policy.
CREATE FUNCTION agentmask._grant(tables oid[]) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._grant_columns(t) FROM unnest(tables) t
    WHERE t IN (SELECT r.tbl FROM agentmask.policy p JOIN agentmask.table_rule r
                ON r.policy = p.name AND r.tbl = t)
       OR EXISTS (SELECT FROM agentmask.column_grant WHERE tbl = t);
    SELECT agentmask._grant_schemas(tables);
$$;

-- 31_follow.sql
-- Keeps the policy attached to its objects when they are renamed, changed or dropped.

-- A mask that no longer fits its column becomes redact, which shows less than any other.
CREATE FUNCTION agentmask._refit(rule agentmask.column_rule) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._check_mask(rule.tbl, rule.attnum, rule.mask, rule.options);
EXCEPTION WHEN invalid_parameter_value OR undefined_object OR invalid_schema_name THEN
    UPDATE agentmask.column_rule SET mask = 'redact', options = '{}'
    WHERE (policy, tbl, attnum) = (rule.policy, rule.tbl, rule.attnum);
END $$;

CREATE FUNCTION agentmask._follow_tables(tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    policies text[] := ARRAY(SELECT name FROM agentmask.policy);
    gone oid[] := ARRAY(SELECT t FROM unnest(tables) t WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = t));
BEGIN
    DELETE FROM agentmask.table_rule WHERE policy = ANY (policies) AND tbl = ANY (gone);
    DELETE FROM agentmask.trusted_view WHERE tbl = ANY (gone);
    DELETE FROM agentmask.column_grant WHERE tbl = ANY (gone);

    DELETE FROM agentmask.column_rule r USING pg_attribute a
    WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables)
      AND a.attrelid = r.tbl AND a.attnum = r.attnum AND a.attisdropped;
    DELETE FROM agentmask.column_grant g USING pg_attribute a
    WHERE g.tbl = ANY (tables) AND a.attrelid = g.tbl AND a.attnum = g.attnum AND a.attisdropped;

    UPDATE agentmask.column_rule r SET col = a.attname FROM pg_attribute a
    WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables)
      AND a.attrelid = r.tbl AND a.attnum = r.attnum AND a.attname <> r.col;
    UPDATE agentmask.column_grant g SET col = a.attname FROM pg_attribute a
    WHERE g.tbl = ANY (tables) AND a.attrelid = g.tbl AND a.attnum = g.attnum AND a.attname <> g.col;

    PERFORM agentmask._refit(r) FROM agentmask.column_rule r
    WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables) AND r.mask NOT IN ('auto', 'null', 'function');
    -- Whoever migrates the table need not be able to call the function, so only its type is checked.
    UPDATE agentmask.column_rule r SET mask = 'redact', options = '{}' FROM pg_attribute a
    WHERE r.policy = ANY (policies) AND r.tbl = ANY (tables) AND r.mask = 'function'
      AND a.attrelid = r.tbl AND a.attnum = r.attnum
      AND NOT agentmask._function_fits(agentmask._signed(r.options ->> 'function'), a.atttypid);
END $$;

-- A rule ends when its signature names nothing, so that a later function cannot inherit it.
CREATE FUNCTION agentmask._follow_functions() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM agentmask.function_rule WHERE agentmask._signed(signature) IS NULL;
    UPDATE agentmask.column_rule SET mask = 'redact', options = '{}'
    WHERE mask = 'function' AND agentmask._signed(options ->> 'function') IS NULL;
$$;

CREATE FUNCTION agentmask._follow_schemas() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM agentmask.schema_grant WHERE schema_oid NOT IN (SELECT oid FROM pg_namespace);
    UPDATE agentmask.schema_grant SET schema_name = nspname
    FROM pg_namespace WHERE oid = schema_oid AND nspname <> schema_name;
$$;

-- Roles belong to the whole server, so nothing in this database hears of one being dropped.
CREATE FUNCTION agentmask._forget_dropped_roles() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM agentmask.agent WHERE role NOT IN (SELECT oid FROM pg_roles);
    DELETE FROM agentmask.admin WHERE role NOT IN (SELECT oid FROM pg_roles);
$$;

-- 40_policies.sql
-- Policies, and the roles that administer them.

CREATE FUNCTION agentmask.create_policy(name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(name, 'name');
    IF octet_length(name) NOT BETWEEN 1 AND 63 THEN
        PERFORM agentmask._fail('a policy''s name must be 1 to 63 bytes long', 'Choose another name.');
    END IF;
    INSERT INTO agentmask.policy SELECT $1
    WHERE NOT EXISTS (SELECT FROM agentmask.policy p WHERE p.name = $1);
    PERFORM agentmask._log_change('create_policy', ARRAY[name], name);
END $$;

CREATE FUNCTION agentmask.drop_policy(name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    users text;
    tables oid[];
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(name, 'name'), agentmask._forget_dropped_roles();
    SELECT string_agg(role::text, ', ' ORDER BY role::text) INTO users FROM agentmask.agent WHERE policy = $1;
    IF name = 'default' THEN
        PERFORM agentmask._fail('the default policy cannot be dropped', 'Deny its tables instead.');
    ELSIF users IS NOT NULL THEN
        PERFORM agentmask._fail(format('policy "%s" is in use by %s', name, users),
                                'Give them another policy with add_agent, or call remove_agent.');
    END IF;
    PERFORM agentmask._log_change('drop_policy', ARRAY[name], name);
    tables := agentmask._policy_tables(name);
    DELETE FROM agentmask.policy p WHERE p.name = $1;
    IF NOT FOUND THEN
        RAISE NOTICE 'policy "%" does not exist, skipping', name;
    END IF;
    PERFORM agentmask._enforce(name, tables);
END $$;

-- A trigger, so that an administrator restored from a dump gets the privileges too.
CREATE FUNCTION agentmask._grant_admin() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    who regrole := coalesce(NEW.role, OLD.role);
    command text := CASE TG_OP WHEN 'INSERT' THEN 'GRANT %s IN SCHEMA agentmask TO %s'
                                             ELSE 'REVOKE %s IN SCHEMA agentmask FROM %s' END;
BEGIN
    IF EXISTS (SELECT FROM pg_roles r, pg_namespace n
               WHERE r.oid = who AND n.nspname = 'agentmask' AND n.nspowner <> who) THEN
        EXECUTE format(command, 'EXECUTE ON ALL FUNCTIONS', who);
        EXECUTE format(command, 'SELECT ON ALL TABLES', who);
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER grant_admin AFTER INSERT OR DELETE ON agentmask.admin
    FOR EACH ROW EXECUTE FUNCTION agentmask._grant_admin();

CREATE FUNCTION agentmask.add_admin(role regrole) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent regrole;
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require_role(role), agentmask._forget_dropped_roles();
    SELECT g.role INTO agent FROM agentmask.agent g WHERE pg_has_role(g.role, $1, 'MEMBER') LIMIT 1;
    IF FOUND THEN
        PERFORM agentmask._fail(
            format('role %s cannot be an administrator: agent %s has its rights', role, agent),
            'Call remove_agent first, or choose another role.');
    END IF;
    INSERT INTO agentmask.admin VALUES (role) ON CONFLICT DO NOTHING;
    PERFORM agentmask._log_change('add_admin', ARRAY[role::text]);
END $$;

CREATE FUNCTION agentmask.remove_admin(role regrole) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require_role(role), agentmask._forget_dropped_roles();
    DELETE FROM agentmask.admin a WHERE a.role = $1;
    IF FOUND AND NOT EXISTS (SELECT FROM agentmask.admin) THEN
        PERFORM agentmask._fail(format('role %s is the last administrator', role), 'Add another one first.');
    END IF;
    PERFORM agentmask._log_change('remove_admin', ARRAY[role::text]);
END $$;

-- 41_agents.sql
-- Registering agents.

-- Why a role could get round any policy, or NULL. SET ROLE reaches every role it is a member of.
CREATE FUNCTION agentmask._too_powerful(who regrole) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN r.oid = who THEN 'it ' ELSE format('it is a member of %I, which ', r.rolname) END || reason
    FROM pg_roles r, LATERAL (SELECT CASE
        WHEN r.rolsuper THEN 'is a superuser'
        WHEN r.rolreplication THEN 'is a replication role'
        WHEN r.rolname = 'pg_read_server_files' THEN 'can read server files'
        WHEN r.rolname = 'pg_write_server_files' THEN 'can write server files'
        WHEN r.rolname = 'pg_execute_server_program' THEN 'can run programs on the server'
        WHEN r.oid IN (SELECT role FROM agentmask.admin) THEN 'is an agentmask administrator'
    END) why(reason)
    WHERE reason IS NOT NULL AND pg_has_role(who, r.oid, 'MEMBER')
    ORDER BY r.oid <> who, r.rolname LIMIT 1
$$;

CREATE FUNCTION agentmask.add_agent(role regrole, expires_at timestamptz DEFAULT NULL,
                                    policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    problem text;
    previous text;
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_role(role), agentmask._forget_dropped_roles();
    problem := CASE
        WHEN role = agentmask._caller() OR pg_get_userbyid(role) = session_user THEN 'it is your own role'
        ELSE agentmask._too_powerful(role) END;
    IF problem IS NULL AND pg_get_userbyid(role) LIKE 'pg\_%' THEN
        problem := 'it is a predefined role';
    END IF;
    IF problem IS NOT NULL THEN
        PERFORM agentmask._fail(format('role %s cannot be an agent: %s', role, problem),
                                'Create a plain role for the agent: CREATE ROLE name LOGIN.');
    END IF;
    PERFORM agentmask._require_grantable(r.tbl)
    FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl WHERE r.policy = $3 AND r.allowed;
    PERFORM agentmask._require_grantable(v.tbl)
    FROM agentmask.trusted_view v JOIN pg_class c ON c.oid = v.tbl WHERE v.policy = $3;
    PERFORM agentmask._require_owner(agentmask._signed(f.signature), 'trusted function')
    FROM agentmask.function_rule f WHERE f.policy = $3 AND f.rule = 'trust';

    SELECT g.policy INTO previous FROM agentmask.agent g WHERE g.role = $1;
    INSERT INTO agentmask.agent VALUES (role, policy, expires_at)
    ON CONFLICT ON CONSTRAINT agent_pkey DO UPDATE SET policy = $3, expires_at = $2;
    IF previous <> policy THEN
        PERFORM agentmask._enforce(previous, agentmask._policy_tables(previous));
    END IF;
    PERFORM agentmask._enforce(policy, agentmask._policy_tables(policy));
    PERFORM agentmask._enforce_agent(role, previous);
    PERFORM agentmask._log_change('add_agent', ARRAY[role::text, expires_at::text], policy);
END $$;

-- A role has one registration. It goes whichever policy it is under, unless the call names another.
CREATE FUNCTION agentmask.remove_agent(role regrole, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    previous text;
BEGIN
    PERFORM agentmask._require_policy(policy), agentmask._require_role(role);
    DELETE FROM agentmask.agent g WHERE g.role = $1 RETURNING g.policy INTO previous;
    IF policy NOT IN ('default', previous) THEN
        PERFORM agentmask._fail(format('role %s is under policy "%s", not "%s"', role, previous, policy),
                                'Leave the policy out.');
    ELSIF FOUND THEN
        PERFORM agentmask._begin_change(previous);
        PERFORM agentmask._enforce(previous, agentmask._policy_tables(previous));
        PERFORM agentmask._enforce_agent(role, previous);
    END IF;
    PERFORM agentmask._log_change('remove_agent', ARRAY[role::text], coalesce(previous, policy));
END $$;

CREATE VIEW agentmask.agents AS
SELECT r.rolname::text AS role, g.policy, g.expires_at,
       coalesce(g.expires_at <= statement_timestamp(), false) AS expired
FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role;

-- 42_tables.sql
-- Rules for tables and their columns.

-- The rule of each column of a table, its own or its ancestors', with auto resolved. No rows
-- if the table is outside the policy. Ancestors that disagree give redact.
CREATE FUNCTION agentmask._column_rules(policy text, tbl oid)
RETURNS TABLE (attnum smallint, col name, type oid, mask text, options jsonb)
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
    WITH ruler AS MATERIALIZED (SELECT * FROM agentmask._rulers($1, $2))
    SELECT a.attnum, a.attname, a.atttypid,
           CASE WHEN given.rules = 0 THEN agentmask._auto_mask($2, a.attnum)
                WHEN given.masks > 1 THEN 'redact' ELSE given.mask END,
           CASE WHEN given.masks = 1 THEN given.options::jsonb ELSE '{}' END
    FROM pg_attribute a, LATERAL (
        SELECT count(*) AS rules, count(DISTINCT m.mask || m.options) AS masks,
               min(m.mask) AS mask, min(m.options) FILTER (WHERE m.mask IS NOT NULL) AS options
        FROM ruler
        JOIN pg_attribute p ON p.attrelid = ruler.tbl AND p.attname = a.attname
        LEFT JOIN agentmask.column_rule r ON r.policy = $1 AND r.tbl = ruler.tbl AND r.attnum = p.attnum,
        LATERAL (SELECT CASE WHEN r.tbl IS NULL OR r.mask = 'auto'
                             THEN agentmask._auto_mask(ruler.tbl, p.attnum) ELSE r.mask END,
                        coalesce(r.options::text, '{}') OFFSET 0) m(mask, options)) given
    WHERE a.attrelid = $2 AND a.attnum > 0 AND NOT a.attisdropped
      AND (SELECT bool_and(allowed) FROM ruler)
    ORDER BY a.attnum
$$;

CREATE VIEW agentmask.rules AS
SELECT t.policy, t.tbl AS table_name, c.col::text AS column_name, c.attnum AS position,
       format_type(a.atttypid, a.atttypmod) AS data_type, c.mask IS NULL AS visible, c.mask, c.options
FROM agentmask.table_rule t
CROSS JOIN agentmask._column_rules(t.policy, t.tbl) c
JOIN pg_attribute a ON a.attrelid = t.tbl AND a.attnum = c.attnum
WHERE t.allowed;

CREATE FUNCTION agentmask._put_table(policy text, tbl regclass, allowed boolean) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_support('table', $2::oid::text) WHERE $3;
    INSERT INTO agentmask.table_rule VALUES ($1, $2, $3)
    ON CONFLICT ON CONSTRAINT table_rule_pkey DO UPDATE SET allowed = $3
$$;

-- A column's rule, checked and as it is stored. A NULL mask makes the column visible.
CREATE FUNCTION agentmask._checked_column(policy text, tbl regclass, col text, mask text, options jsonb)
RETURNS agentmask.column_rule LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number smallint := agentmask._attnum(tbl, col);
    stored jsonb := CASE WHEN mask IS NULL THEN '{}' ELSE agentmask._check_mask(tbl, number, mask, options) END;
BEGIN
    RETURN (policy, tbl, number, col, mask, stored, false)::agentmask.column_rule;
END $$;

CREATE FUNCTION agentmask._put_column(policy text, tbl regclass, col text, mask text, options jsonb)
RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO agentmask.column_rule SELECT * FROM agentmask._checked_column($1, $2, $3, $4, $5)
    ON CONFLICT ON CONSTRAINT column_rule_pkey
    DO UPDATE SET col = excluded.col, mask = excluded.mask, options = excluded.options
$$;

CREATE FUNCTION agentmask.allow_table(tbl regclass, visible text[] DEFAULT '{}',
                                      policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    shown text[] := visible;
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_grantable(tbl),
            agentmask._require(visible, 'visible');
    IF visible = '{*}' THEN
        shown := ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped);
    END IF;
    PERFORM agentmask._put_table(policy, tbl, true);
    DELETE FROM agentmask.column_rule r WHERE r.policy = $3 AND r.tbl = $1 AND r.mask IS NULL;
    PERFORM agentmask._put_column(policy, tbl, col, NULL, NULL) FROM unnest(shown) col;
    PERFORM agentmask._enforce(policy, agentmask._family(tbl));
    PERFORM agentmask._log_change('allow_table', ARRAY[tbl::text, shown::text], policy, tbl);
END $$;

CREATE FUNCTION agentmask.deny_table(tbl regclass, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_table(tbl);
    DELETE FROM agentmask.table_rule r WHERE r.policy = $2 AND r.tbl = $1;
    DELETE FROM agentmask.trusted_view v WHERE v.policy = $2 AND v.tbl = $1;
    -- Without a rule, a child would take its parent's and a granted view would be transparent.
    IF EXISTS (SELECT FROM agentmask._ancestors(tbl))
       OR EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind = 'v') THEN
        PERFORM agentmask._put_table(policy, tbl, false);
    END IF;
    PERFORM agentmask._enforce(policy, agentmask._family(tbl));
    PERFORM agentmask._log_change('deny_table', ARRAY[tbl::text], policy, tbl);
END $$;

-- Changes one column. A child that followed its parent gets a copy of that rule first.
CREATE FUNCTION agentmask._change_column(policy text, tbl regclass, col text, mask text, options jsonb)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    inherited jsonb;
BEGIN
    PERFORM agentmask._begin_change(policy), agentmask._require_grantable(tbl), agentmask._attnum(tbl, col);
    IF NOT EXISTS (SELECT FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = $2 AND r.allowed) THEN
        SELECT jsonb_agg(c) INTO inherited FROM agentmask._column_rules(policy, tbl) c;
        IF inherited IS NULL THEN
            PERFORM agentmask._fail(format('table %s is not in policy "%s"', tbl, policy),
                                    'Call agentmask.allow_table() first.');
        END IF;
        PERFORM agentmask._put_table(policy, tbl, true);
        PERFORM agentmask._put_column(policy, tbl, c ->> 'col', c ->> 'mask', c -> 'options')
        FROM jsonb_array_elements(inherited) c;
    END IF;
    PERFORM agentmask._put_column(policy, tbl, col, mask, options);
    PERFORM agentmask._enforce(policy, agentmask._family(tbl));
END $$;

CREATE FUNCTION agentmask.mask_column(tbl regclass, col text, mask text DEFAULT 'auto',
                                      options jsonb DEFAULT '{}', policy text DEFAULT 'default')
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require(mask, 'mask');
    SELECT agentmask._change_column(policy, tbl, col, mask, options);
    SELECT agentmask._log_change('mask_column', ARRAY[tbl::text, col, mask, options::text], policy, tbl, col);
$$;

CREATE FUNCTION agentmask.show_column(tbl regclass, col text, policy text DEFAULT 'default')
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._change_column(policy, tbl, col, NULL, NULL);
    SELECT agentmask._log_change('show_column', ARRAY[tbl::text, col], policy, tbl, col);
$$;

-- 43_functions.sql
-- Rules for functions, and trust.

CREATE FUNCTION agentmask._put_function(policy text, fn oid, rule text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    proc pg_proc;
BEGIN
    PERFORM agentmask._require_support('function', rule), agentmask._require(fn, 'fn');
    SELECT * INTO proc FROM pg_proc WHERE oid = fn;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('function %s does not exist', fn), 'Name an existing function.');
    ELSIF rule <> 'deny' AND proc.pronamespace = 'agentmask'::regnamespace THEN
        PERFORM agentmask._fail(format('function %s belongs to agentmask', fn::regprocedure),
                                'Agents can call describe, validate and log_event already.');
    ELSIF rule = 'trust' THEN
        PERFORM agentmask._require_owner(fn, 'trusted function');
    END IF;
    -- deny excludes the other two.
    DELETE FROM agentmask.function_rule r
    WHERE r.policy = $1 AND r.signature = agentmask._signature(fn) AND (r.rule = 'deny') <> ($3 = 'deny');
    INSERT INTO agentmask.function_rule VALUES (policy, agentmask._signature(fn), rule) ON CONFLICT DO NOTHING;
END $$;

CREATE FUNCTION agentmask.allow_function(fn regprocedure, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._begin_change(policy);
    SELECT agentmask._put_function(policy, fn, 'allow');
    SELECT agentmask._log_change('allow_function', ARRAY[fn::text], policy);
$$;

CREATE FUNCTION agentmask.deny_function(fn regprocedure, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._begin_change(policy);
    SELECT agentmask._put_function(policy, fn, 'deny');
    SELECT agentmask._log_change('deny_function', ARRAY[fn::text], policy);
$$;

CREATE FUNCTION agentmask._put_trusted_view(policy text, tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_support('view', 'trust'), agentmask._require_grantable(tbl);
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind = 'v') THEN
        PERFORM agentmask._fail(format('%s is not a view', tbl),
                                'To show a table''s columns, call agentmask.allow_table().');
    END IF;
    INSERT INTO agentmask.trusted_view VALUES (policy, tbl) ON CONFLICT DO NOTHING;
END $$;

-- The view or function that `obj` names; the other is NULL.
CREATE FUNCTION agentmask._find_trustee(obj text, OUT view oid, OUT fn oid)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    views oid[];
    functions oid[];
BEGIN
    PERFORM agentmask._require(obj, 'obj');
    views := agentmask._relations_named(obj);
    functions := agentmask._functions_named(obj);
    PERFORM agentmask._require_one(cardinality(views || functions), 'view or function', obj);
    view := views[1];
    fn := functions[1];
END $$;

CREATE FUNCTION agentmask.trust(obj text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target record;
BEGIN
    PERFORM agentmask._begin_change(policy);
    target := agentmask._find_trustee(obj);
    IF target.fn IS NOT NULL THEN
        PERFORM agentmask._put_function(policy, target.fn, 'trust');
    ELSE
        PERFORM agentmask._put_trusted_view(policy, target.view);
        PERFORM agentmask._enforce(policy, ARRAY[target.view]);
    END IF;
    PERFORM agentmask._log_change('trust', ARRAY[obj], policy, target.view);
END $$;

CREATE FUNCTION agentmask.distrust(obj text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target record;
BEGIN
    PERFORM agentmask._begin_change(policy);
    target := agentmask._find_trustee(obj);
    IF target.fn IS NOT NULL THEN
        DELETE FROM agentmask.function_rule r
        WHERE r.policy = $2 AND r.signature = agentmask._signature(target.fn) AND r.rule = 'trust';
    ELSE
        DELETE FROM agentmask.trusted_view v WHERE v.policy = $2 AND v.tbl = target.view;
        PERFORM agentmask._enforce(policy, ARRAY[target.view]);
    END IF;
    PERFORM agentmask._log_change('distrust', ARRAY[obj], policy, target.view);
END $$;

-- 44_settings.sql
-- A policy's settings. Only those that differ from the default are stored.

CREATE VIEW agentmask._setting_kinds (name, kind, low, high, choices) AS VALUES
    ('timeout_ms',             'whole',     1::numeric, 86400000::numeric, NULL::text[]),
    ('idle_in_transaction_ms', 'whole',     1,    86400000,   NULL),
    ('work_mem_kb',            'whole',     64,   2147483647, NULL),
    ('temp_file_limit_kb',     'whole',     0,    2147483647, NULL),
    ('max_rows',               'whole',     1,    1e15,       NULL),
    ('on_max_rows',            'choice',    NULL, NULL,       '{error,truncate}'),
    ('max_queries_per_hour',   'whole',     1,    1e15,       NULL),
    ('max_rows_per_hour',      'whole',     1,    1e15,       NULL),
    ('max_joins',              'whole',     0,    1000000,    NULL),
    ('max_cost',               'number',    0,    1e30,       NULL),
    ('refuse_risk_at',         'choice',    NULL, NULL,       '{low,medium,high,critical}'),
    ('rules',                  'rules',     NULL, NULL,
     '{select_star,require_limit,require_where,cross_join,tautology,expensive,multiple_statements}'),
    ('custom_rules',           'functions', NULL, NULL,       NULL),
    ('hidden_in_predicates',   'choice',    NULL, NULL,       '{mask,refuse}'),
    ('functions',              'choice',    NULL, NULL,       '{safe,allowlist}'),
    ('catalog',                'boolean',   NULL, NULL,       NULL),
    ('notices',                'boolean',   NULL, NULL,       NULL),
    ('audit_literals',         'boolean',   NULL, NULL,       NULL);

CREATE FUNCTION agentmask._merge_rules(stored jsonb, changes jsonb, names text[]) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule record;
BEGIN
    FOR rule IN SELECT * FROM jsonb_each_text(changes) LOOP
        IF rule.key <> ALL (names) THEN
            PERFORM agentmask._fail(format('rule "%s" does not exist', rule.key),
                                    format('The rules are %s.', array_to_string(names, ', ')));
        ELSIF rule.value NOT IN ('off', 'warn', 'refuse') THEN
            PERFORM agentmask._fail(format('rule "%s" must be one of off, warn, refuse', rule.key),
                                    'JSON null restores the default, off.');
        END IF;
    END LOOP;
    RETURN jsonb_strip_nulls(coalesce(stored, '{}') || changes);
END $$;

CREATE FUNCTION agentmask._custom_rule(fn text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule oid := agentmask._find_function(fn);
BEGIN
    IF NOT EXISTS (SELECT FROM pg_proc
                   WHERE oid = rule AND prokind = 'f' AND NOT proretset AND pronargs = 1
                     AND proargtypes[0] = 'jsonb'::regtype AND prorettype = 'text'::regtype
                     AND has_function_privilege(agentmask._caller(), oid, 'EXECUTE')) THEN
        PERFORM agentmask._fail(format('function %s cannot be a custom rule', rule::regprocedure),
                                'A custom rule takes (facts jsonb), returns text, and is one that you may call.');
    END IF;
    PERFORM agentmask._require_owner(rule, 'custom rule') WHERE agentmask._runs_as_owner(rule);
    RETURN agentmask._signature(rule);
END $$;

-- Checks `changes` and returns `stored` with them merged in.
CREATE FUNCTION agentmask._merge_settings(stored jsonb, changes jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    key text;
    value jsonb;
    setting agentmask._setting_kinds;
    expected text;
BEGIN
    IF jsonb_typeof(changes) IS DISTINCT FROM 'object' THEN
        PERFORM agentmask._fail('settings must be a JSON object', 'For example {"max_rows": 1000}.');
    END IF;
    FOR key, value IN SELECT * FROM jsonb_each(changes) LOOP
        SELECT * INTO setting FROM agentmask._setting_kinds WHERE name = key;
        IF NOT FOUND THEN
            PERFORM agentmask._fail(format('setting "%s" does not exist', key),
                (SELECT format('The settings are %s.', string_agg(name, ', ')) FROM agentmask._setting_kinds));
        END IF;
        IF value = 'null' THEN
            stored := stored - key;
            CONTINUE;
        END IF;
        expected := CASE
            WHEN setting.kind = 'whole' AND NOT agentmask._is_whole(value, setting.low, setting.high)
                THEN format('a whole number from %s to %s', setting.low, setting.high)
            WHEN setting.kind = 'number' AND value NOT BETWEEN to_jsonb(setting.low) AND to_jsonb(setting.high)
                THEN format('a number from %s to %s', setting.low, setting.high::float8)
            WHEN setting.kind = 'choice' AND value #>> '{}' <> ALL (setting.choices)
                THEN 'one of ' || array_to_string(setting.choices, ', ')
            WHEN setting.kind = 'boolean' AND jsonb_typeof(value) <> 'boolean' THEN 'true or false'
            WHEN setting.kind = 'rules' AND jsonb_typeof(value) <> 'object'
                THEN 'an object from rule names to off, warn or refuse'
            WHEN setting.kind = 'functions'
                 AND (jsonb_typeof(value) <> 'array' OR value @? 'strict $[*] ? (@.type() != "string")')
                THEN 'a list of function names'
        END;
        IF expected IS NOT NULL THEN
            PERFORM agentmask._fail(format('setting "%s" must be %s', key, expected),
                                    'JSON null restores the default.');
        END IF;
        PERFORM agentmask._require_support('setting', key);
        IF setting.kind = 'rules' THEN
            value := agentmask._merge_rules(stored -> key, value, setting.choices);
        ELSIF setting.kind = 'functions' THEN
            value := to_jsonb(ARRAY(SELECT agentmask._custom_rule(fn) FROM jsonb_array_elements_text(value) fn));
        END IF;
        stored := stored || jsonb_build_object(key, value);
    END LOOP;
    RETURN stored;
END $$;

CREATE FUNCTION agentmask.configure(settings jsonb, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._begin_change($2);
    UPDATE agentmask.policy p SET settings = agentmask._merge_settings(p.settings, $1) WHERE p.name = $2;
    SELECT agentmask._log_change('configure', ARRAY[$1::text], $2);
$$;

-- 45_tokens.sql
-- The key, and an administrator's way between values and tokens.

-- Three version 4 UUIDs hold 366 bits from the server's strong random source.
CREATE FUNCTION agentmask._random_key() RETURNS bytea
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()))
$$;

CREATE FUNCTION agentmask.set_key(key bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._require(key, 'key');
    IF octet_length(key) NOT BETWEEN 16 AND 1024 THEN
        PERFORM agentmask._fail(format('the key must be 16 to 1024 bytes long, not %s', octet_length(key)),
                                'Use 32 random bytes.');
    END IF;
    UPDATE agentmask.token_key k SET key = $1 WHERE k.key <> $1;
    PERFORM agentmask._log_change('set_key', '{}');
END $$;

CREATE FUNCTION agentmask.rotate_key() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    UPDATE agentmask.token_key SET key = agentmask._random_key();
    SELECT agentmask._log_change('rotate_key', '{}');
$$;

-- The mask of a column whose values become tokens.
CREATE FUNCTION agentmask._token_rule(policy text, tbl regclass, col text,
                                      OUT base_type text, OUT mask text, OUT options jsonb)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number smallint;
BEGIN
    PERFORM agentmask._require_policy(policy), agentmask._require_table(tbl);
    number := agentmask._attnum(tbl, col);
    SELECT format_type(agentmask._base_type(c.type), -1), c.mask, c.options INTO base_type, mask, options
    FROM agentmask._column_rules(policy, tbl) c WHERE c.attnum = number AND c.mask IN ('token', 'email');
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('column "%s" of %s has no tokens in policy "%s"', col, tbl, policy),
                                'Only the masks token and email make tokens; see agentmask.rules.');
    END IF;
END $$;

-- The next two run with their caller's rights: row security and column privileges apply.

CREATE FUNCTION agentmask.token_for(tbl regclass, col text, value text, policy text DEFAULT 'default')
RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule record := agentmask._token_rule(policy, tbl, col);
    token text;
BEGIN
    PERFORM agentmask._log_read('token_for', policy, tbl, col);
    EXECUTE format('SELECT format(''%%s'', %s) FROM (SELECT $1::%s) t(v) WHERE v IS NOT NULL',
                   agentmask._mask_sql('t.v', rule.base_type::regtype, rule.mask, rule.options), rule.base_type)
    INTO token USING value;
    RETURN token;
EXCEPTION WHEN invalid_text_representation OR numeric_value_out_of_range THEN
    PERFORM agentmask._fail(format('the value is not a valid %s', rule.base_type),
                            'Write it as the column would print it.');
END $$;

CREATE FUNCTION agentmask.reveal(tbl regclass, col text, token text, policy text DEFAULT 'default')
RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rule record := agentmask._token_rule(policy, tbl, col);
    value text;
BEGIN
    PERFORM agentmask._log_read('reveal', policy, tbl, col);
    EXECUTE format('SELECT format(''%%s'', v) FROM (SELECT %I::%s FROM %s) t(v) '
                   'WHERE v IS NOT NULL AND format(''%%s'', %s) = $1 LIMIT 1',
                   col, rule.base_type, tbl, agentmask._mask_sql('t.v', rule.base_type::regtype, rule.mask, rule.options))
    INTO value USING token;
    RETURN value;
END $$;

-- 46_describe.sql
-- What the caller may read.

-- SECURITY DEFINER to reach _readable, which answers for the session's role and no other.
CREATE FUNCTION agentmask.describe(tbl regclass DEFAULT NULL)
RETURNS TABLE (table_name text, column_name text, data_type text, nullable boolean, mask text,
               is_key boolean, refers_to text, comment text)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    WITH listed AS MATERIALIZED (
        SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
          AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'agentmask')
          AND CASE WHEN tbl IS NULL THEN true ELSE c.oid = (SELECT agentmask._table_behind(tbl)) END),
    readable AS MATERIALIZED (
        SELECT l.oid, r.* FROM listed l, agentmask._readable(l.oid) r)
    SELECT agentmask._name_to_read(r.oid), a.attname::text COLLATE "default", format_type(a.atttypid, a.atttypmod),
           NOT a.attnotnull OR r.mask IS NOT DISTINCT FROM 'null', r.mask,
           EXISTS (SELECT FROM pg_constraint k
                   WHERE k.conrelid = r.oid AND k.contype = 'p' AND a.attnum = ANY (k.conkey)),
           (SELECT min(format('%s.%I', agentmask._name_to_read(k.confrelid), f.attname)) COLLATE "default"
            FROM pg_constraint k
            JOIN pg_attribute f ON f.attrelid = k.confrelid
                               AND f.attnum = k.confkey[array_position(k.conkey, a.attnum)]
            WHERE k.conrelid = r.oid AND k.contype = 'f'
              AND EXISTS (SELECT FROM agentmask._readable(k.confrelid))),
           col_description(r.oid, a.attnum)
    FROM readable r JOIN pg_attribute a ON a.attrelid = r.oid AND a.attnum = r.attnum
    -- A partition is described by its parent, unless asked for or the only way in.
    WHERE tbl IS NOT NULL OR r.oid NOT IN (
        SELECT i.inhrelid FROM pg_inherits i JOIN pg_class p ON p.oid = i.inhparent
        WHERE p.relkind = 'p' AND p.oid IN (SELECT x.oid FROM readable x))
    ORDER BY 1, a.attnum;
END $$;

-- portable/47_view_sql.sql
-- The query of a table's masked view.

-- Why a view cannot stand for a table; NULLs if it can. It runs as the owner of the views.
CREATE FUNCTION agentmask._table_problem(tbl regclass, OUT problem text, OUT hint text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT why.problem, why.hint
    FROM pg_class c JOIN pg_namespace n ON n.nspname = 'agentmask', LATERAL (VALUES
        (c.relkind = 'v', 'it is a view, which reads real values',
         'Allow its tables, or a materialized view of the same query.'),
        (c.relrowsecurity, 'it has row security, which a masked view would bypass',
         'Allow a materialized view of the rows that agents may see.'),
        (c.relkind = 'f' OR c.relhassubclass AND EXISTS (
             SELECT FROM agentmask._descendants(tbl) d JOIN pg_class k ON k.oid = d WHERE k.relkind = 'f'),
         'it has foreign rows, whose errors may quote hidden values', 'Allow a materialized view of it.'),
        (c.relkind = 'm' AND EXISTS (
             WITH RECURSIVE used(class, id) AS (
                 SELECT c.tableoid, c.oid
                 UNION
                 SELECT d.refclassid, d.refobjid FROM used
                 LEFT JOIN pg_rewrite w ON used.class = c.tableoid AND w.ev_class = used.id
                 JOIN pg_depend d ON d.classid = coalesce(w.tableoid, used.class) AND d.objid = coalesce(w.oid, used.id))
             SELECT FROM used WHERE class = 'pg_constraint'::regclass),
         'its query relies on a primary key, so a dump would restore it too late for the policy',
         'List every ungrouped column in its GROUP BY.'),
        (NOT has_table_privilege(n.nspowner, tbl, 'SELECT WITH GRANT OPTION')
             OR NOT has_schema_privilege(n.nspowner, c.relnamespace, 'USAGE'),
         format('%s, which owns the masked views, cannot grant SELECT on it', n.nspowner::regrole),
         format('GRANT SELECT ON %s TO %s WITH GRANT OPTION, and USAGE on its schema.', tbl, n.nspowner::regrole))
    ) why(applies, problem, hint)
    WHERE c.oid = tbl AND why.applies LIMIT 1
$$;

-- The tables below `tbl` that may follow another rule: those with their own or with a second
-- parent, and all below them.
CREATE FUNCTION agentmask._special_children(policy text, tbl oid) RETURNS regclass[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE down(oid, special) AS (
            SELECT $2, false
            UNION
            SELECT i.inhrelid, down.special
                   OR EXISTS (SELECT FROM agentmask.table_rule r WHERE r.policy = $1 AND r.tbl = i.inhrelid)
                   OR EXISTS (SELECT FROM pg_inherits o WHERE o.inhrelid = i.inhrelid AND o.inhparent <> down.oid)
            FROM down JOIN pg_inherits i ON i.inhparent = down.oid)
        SELECT oid::regclass FROM down WHERE special ORDER BY oid);
END $$;

-- The masks that special children have for the columns of their parent. Two parents that
-- hide a column differently give redact; one that shows it does not count.
CREATE FUNCTION agentmask._child_masks(policy text, children regclass[])
RETURNS TABLE (col name, mask text, options jsonb, tables regclass[])
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT c.col, c.mask, c.options, array_agg(child ORDER BY child)
    FROM unnest(children) child, agentmask._column_rules(policy, child) c
    WHERE c.mask IS NOT NULL GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
$$;

-- The inner SELECT labels every column of the table with its number; see _view_columns.
--
-- Each mask is tied to the row's tableoid, which no index holds. Otherwise an index on the
-- hidden column could answer the query alone, and give the rows in the order of the real values.
-- It also keeps a constant from being folded: `100 / pay ... WHERE pay > 0` would fail.
--
-- The view drops no rows, so it needs no security barrier: an agent's conditions reach the
-- table's indexes, but refer to hidden columns only through their masks.
CREATE FUNCTION agentmask._view_query(policy text, tbl regclass, OUT query text, OUT masks jsonb)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    children regclass[] := agentmask._special_children(policy, tbl);
    child_masks jsonb := (SELECT jsonb_agg(m) FROM agentmask._child_masks(policy, children) m WHERE children <> '{}');
    c record;
    child record;
    stored text;
    shown text;
    inputs text[] := '{tableoid}';
    outputs text[] := '{}';
BEGIN
    masks := '{}';
    FOR c IN
        SELECT r.*, a.atttypmod AS modifier, nullif(a.attcollation, 0)::regcollation AS collation
        FROM agentmask._column_rules(policy, tbl) r JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum = r.attnum
        ORDER BY r.attnum
    LOOP
        inputs := inputs || format('%I AS column_%s', c.col, c.attnum);
        stored := 'stored.column_' || c.attnum;
        shown := CASE WHEN c.mask IS NULL THEN stored ELSE format('CASE WHEN stored.tableoid <> 0::oid THEN %s END',
            agentmask._mask_sql(stored, c.type, c.mask, c.options, c.modifier)) END;
        masks := masks || jsonb_build_object(c.attnum, c.mask);
        -- A child's rows obey its mask and then the parent's, unless nothing is left to hide.
        FOR child IN
            SELECT m.*, agentmask._mask_sql(stored, c.type, m.mask, m.options, c.modifier) AS masked
            FROM jsonb_to_recordset(child_masks) m(col name, mask text, options jsonb, tables text[])
            WHERE m.col = c.col AND (m.mask, m.options) IS DISTINCT FROM (c.mask, c.options)
        LOOP
            shown := format('CASE WHEN stored.tableoid = ANY (ARRAY[%s]::oid[]) THEN %s ELSE %s END',
                (SELECT string_agg(format('%L::regclass', t), ', ') FROM unnest(child.tables) t),
                CASE WHEN c.mask IS NULL OR child.mask IN ('null', 'redact') THEN child.masked
                     ELSE agentmask._mask_sql(child.masked, c.type, c.mask, c.options, c.modifier) END, shown);
            masks := masks || jsonb_build_object(c.attnum, coalesce(c.mask, child.mask));
        END LOOP;
        outputs := outputs || format('%s%s AS %I', shown, CASE WHEN shown <> stored THEN ' COLLATE ' || c.collation END, c.col);
    END LOOP;
    query := format('SELECT %1$s FROM (SELECT %2$s FROM %3$s) stored '
                    'WHERE (SELECT agentmask._admit(%4$L, %3$L::regclass, row_security_active(%3$L::regclass)))',
                    array_to_string(outputs, ', '), array_to_string(inputs, ', '), tbl, policy);
END $$;

-- For each column that a view reads, the number it had when the view was built and has now.
-- PostgreSQL keeps a view on its columns through renames and dumps, and its stored query
-- notes where each output comes from. The inner SELECT's notes come first.
CREATE FUNCTION agentmask._view_columns(v agentmask.masked_view) RETURNS TABLE (built smallint, now smallint)
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
    SELECT DISTINCT ON (m.part[1]) m.part[1]::smallint, m.part[2]::smallint
    FROM pg_rewrite w, regexp_matches(w.ev_action::text, format(
        ':resname column_([0-9]+) :ressortgroupref 0 :resorigtbl %s :resorigcol ([0-9]+) ', v.tbl::oid), 'g')
        WITH ORDINALITY m(part, n)
    WHERE w.ev_class = (SELECT agentmask._view_of(v)) AND w.ev_type = '1' AND v.masks ? m.part[1]
    ORDER BY m.part[1], m.n
$$;

-- portable/48_views.sql
-- Making and dropping the masked views, and admitting their readers.

-- A view has its table's name. Where a policy's tables share one, the table in public keeps
-- it and the others are called "schema.table", or get a hash if that is too long or taken.
CREATE FUNCTION agentmask._view_names(policy text) RETURNS TABLE (tbl regclass, name name)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT tbl, CASE WHEN bare OR (octet_length(name) < 64 AND count(*) OVER (PARTITION BY name) = 1) THEN name
                     ELSE left(name, 10) || '.' || left(encode(sha256(convert_to(tbl::text, 'SQL_ASCII')), 'hex'), 16) END
    FROM (SELECT r.tbl, n.nspname, c.relname, n.nspname = 'public' OR count(*) OVER (PARTITION BY c.relname) = 1
          FROM agentmask.table_rule r JOIN pg_class c ON c.oid = r.tbl JOIN pg_namespace n ON n.oid = c.relnamespace
          WHERE r.policy = $1 AND r.allowed) t(tbl, nspname, relname, bare),
         concat(CASE WHEN NOT bare THEN nspname || '.' END, relname) name
$$;

-- The row of masked_view that the policy and the table call for now.
CREATE FUNCTION agentmask._wanted_view(policy text, tbl regclass, name name) RETURNS agentmask.masked_view
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
    SELECT policy, tbl, name, CASE WHEN NOT EXISTS (SELECT FROM agentmask.migration) THEN q.query END, q.masks, children,
           coalesce((agentmask._table_problem(tbl)).problem, (
               SELECT format('it holds the rows of %s, which is denied', child) FROM unnest(children) child
               WHERE NOT (SELECT bool_and(allowed) FROM agentmask._rulers(policy, child)) LIMIT 1)),
           (SELECT id FROM agentmask._incarnation)
    FROM agentmask._view_query(policy, tbl) q, agentmask._special_children(policy, tbl) children
$$;

-- Gives a policy's agents one privilege on an object, and nobody else any, whatever default
-- privileges have given.
CREATE FUNCTION agentmask._share(policy text, privilege text, object text, owner oid, acl aclitem[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agents oid[] := ARRAY(SELECT r.oid FROM agentmask.agent g JOIN pg_roles r ON r.oid = g.role WHERE g.policy = $1);
    extra oid[] := ARRAY(SELECT DISTINCT grantee FROM aclexplode(acl) WHERE grantee <> owner
                         AND (grantee <> ALL (agents) OR privilege_type <> privilege OR is_grantable));
    who oid;
BEGIN
    FOREACH who IN ARRAY extra LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', object, CASE who WHEN 0 THEN 'PUBLIC' ELSE who::regrole::text END);
    END LOOP;
    FOR who IN SELECT unnest(agents) EXCEPT SELECT grantee FROM aclexplode(acl) WHERE grantee <> ALL (extra) LOOP
        EXECUTE format('GRANT %s ON %s TO %s', privilege, object, who::regrole);
    END LOOP;
END $$;

CREATE FUNCTION agentmask._prepare_schema(policy text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home name := agentmask._view_schema(policy);
BEGIN
    IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = home) THEN
        EXECUTE format('CREATE SCHEMA %I', home);
    ELSIF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = home AND pg_get_userbyid(nspowner) = current_user) THEN
        PERFORM agentmask._fail(format('schema %I does not belong to %I', home, current_user),
                                'The masked views go there. Drop or rename it.');
    END IF;
    PERFORM agentmask._share(policy, 'USAGE', format('SCHEMA %I', home), nspowner, nspacl)
    FROM pg_namespace WHERE nspname = home;
END $$;

-- Brings the views of these tables, and any whose name must change, in line with the policy.
-- A view that is right already is left alone, so that this waits for none of its readers.
CREATE FUNCTION agentmask._build_views(policy text, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lc_monetary = 'C' SET jit = off AS $$
DECLARE
    wanted agentmask.masked_view[];
    v agentmask.masked_view;
BEGIN
    tables := ARRAY(
        SELECT unnest(tables)
        UNION
        SELECT tbl::oid FROM (SELECT m.tbl, m.name FROM agentmask.masked_view m WHERE m.policy = $1
                              EXCEPT SELECT * FROM agentmask._view_names($1)) outdated);
    PERFORM agentmask._follow_tables(tables);
    wanted := ARRAY(SELECT agentmask._wanted_view($1, n.tbl, n.name) FROM agentmask._view_names($1) n
                    WHERE n.tbl = ANY (tables));

    -- All go before any is made, because two may swap names. CASCADE, or an agent's temporary
    -- view could keep a mask from being tightened.
    FOR v IN
        DELETE FROM agentmask.masked_view m
        WHERE m.policy = $1 AND m.tbl = ANY (tables)
          AND (agentmask._view_of(m) IS NULL OR m NOT IN (SELECT w FROM unnest(wanted) w))
        RETURNING m.*
    LOOP
        CONTINUE WHEN agentmask._view_of(v) IS NULL;
        EXECUTE format('DROP VIEW %s CASCADE', agentmask._view_of(v));
    END LOOP;
    IF NOT EXISTS (SELECT FROM agentmask.policy p WHERE p.name = $1) THEN
        IF EXISTS (SELECT FROM pg_namespace WHERE nspname = agentmask._view_schema($1)) THEN
            EXECUTE format('DROP SCHEMA %I', agentmask._view_schema($1));
        END IF;
        RETURN;
    END IF;

    PERFORM agentmask._prepare_schema(policy);
    FOREACH v IN ARRAY wanted LOOP
        INSERT INTO agentmask.masked_view SELECT v.* ON CONFLICT DO NOTHING;
        IF FOUND AND v.query IS NOT NULL THEN
            EXECUTE format('CREATE VIEW %I.%I AS %s', agentmask._view_schema(policy), v.name, v.query);
            IF v.problem IS NOT NULL THEN
                RAISE WARNING 'agents of policy "%" cannot read %: %', policy, v.tbl, v.problem;
            END IF;
        END IF;
        PERFORM agentmask._share(policy, 'SELECT', c.oid::regclass::text, c.relowner, c.relacl)
        FROM pg_class c WHERE c.oid = (SELECT agentmask._view_of(v));
    END LOOP;
END $$;

-- The registration under which the session's role acts: its own, or else the inherited one
-- that ends first. NULLs if it is no agent.
CREATE FUNCTION agentmask._registration() RETURNS agentmask.agent
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- As _caller, which would be planned again for every read.
    who regrole := to_regrole(quote_ident(coalesce(nullif(current_setting('role'), 'none'), session_user)));
    agent agentmask.agent;
BEGIN
    SELECT * INTO agent FROM agentmask.agent g WHERE g.role = who;
    IF NOT FOUND AND NOT agentmask._is_admin(who) THEN
        SELECT * INTO agent FROM agentmask.agent g WHERE pg_has_role(who, g.role, 'USAGE') ORDER BY g.expires_at, g.role LIMIT 1;
    END IF;
    RETURN agent;
END $$;

CREATE FUNCTION agentmask._require_unexpired(agent agentmask.agent) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF agent.expires_at <= clock_timestamp() THEN
        PERFORM agentmask._fail(format('agent "%s" has expired', pg_get_userbyid(agent.role)),
            'Stop, and ask an administrator to renew it with agentmask.add_agent().', 'expired', '42501');
    END IF;
END $$;

-- A view calls this once in each statement, before it gives a row. It logs the read, and refuses
-- what has changed since the view was built. The view passes `row_security`, because only the
-- reader's own rights can tell. SECURITY DEFINER to read the catalog; it returns nothing of it.
CREATE FUNCTION agentmask._admit(policy text, tbl regclass, row_security boolean) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
    problem text;
BEGIN
    IF agent.policy IS DISTINCT FROM policy THEN
        PERFORM agentmask._fail(format('role %s is not an agent of policy "%s"', who, policy),
                                'Read the tables that agentmask.describe() lists.', 'other_policy', '42501')
        FROM agentmask._caller() who WHERE NOT agentmask._is_admin(who);
    END IF;
    PERFORM agentmask._log_line('read', agent, jsonb_build_object('table', tbl));
    PERFORM agentmask._require_unexpired(agent);
    SELECT CASE WHEN row_security THEN 'it has row security, which a masked view would bypass'
                WHEN v.problem IS NOT NULL THEN v.problem
                WHEN NOT c.relhassubclass THEN NULL
                WHEN NOT agentmask._special_children($1, $2) <@ v.special_children
                THEN 'it has a new child table that may follow another rule' END
    INTO problem FROM agentmask.masked_view v JOIN pg_class c ON c.oid = v.tbl WHERE v.policy = $1 AND v.tbl = $2;
    IF NOT FOUND OR problem IS NOT NULL THEN
        PERFORM agentmask._fail(format('%s cannot be read: %s', tbl, coalesce(problem, 'it is outside the policy')),
                                'Use other tables, and ask an administrator to run agentmask.doctor().', 'table_closed', '42501');
    END IF;
    RETURN true;
END $$;

-- 50_vocabulary.sql
-- What the name, type and comment of a column say about it.

-- kinds: the values that can hold it (see _value_kind), NULL for any. Where a column fits several
-- categories the lowest rank wins. mask is used where it fits the type, and redact elsewhere.
-- Tokens would give away a category with few values by their frequencies.
CREATE VIEW agentmask._categories (rank, category, prefix, mask, kinds) AS VALUES
    (1,  'national_id', 'NID', 'token',  '{text,integer,number,uuid}'::text[]),
    (2,  'card',        'CRD', 'token',  '{text,integer,number}'),
    (3,  'bank',        'BNK', 'token',  '{text,integer,number}'),
    (4,  'credential',  'SEC', 'redact', '{text,integer,number,uuid}'),
    (5,  'email',       'EMA', 'token',  '{text}'),
    (6,  'ip_address',  'IPA', 'token',  '{text,integer,number}'),
    (7,  'phone',       'PHO', 'token',  '{text,integer,number}'),
    (8,  'device',      'DEV', 'token',  '{text,integer,number,uuid}'),
    (9,  'username',    'USR', 'token',  '{text,integer,number}'),
    (10, 'birth',       'DOB', 'bucket', '{text,integer,number,date,interval}'),
    (11, 'health',      'HEA', 'redact', NULL),
    (12, 'demographic', 'DEM', 'redact', NULL),
    (13, 'income',      'PAY', 'redact', '{text,integer,number,enum}'),
    (14, 'location',    'GEO', 'redact', '{text,integer,number}'),
    (15, 'address',     'ADR', 'token',  '{text,integer,number,enum}'),
    (16, 'name',        'NAM', 'token',  '{text}'),
    (17, 'link',        'URL', 'token',  '{text}'),
    (18, 'personal',    'PER', 'token',  NULL),
    (19, 'json',        'JSN', 'redact', '{}'),
    (20, 'free_text',   'TXT', 'redact', '{}'),
    (21, 'binary',      'BIN', 'redact', '{}'),
    (22, 'unknown',     'TOK', 'token',  '{}');

-- A term is up to three words, written without spaces or accents; its English plural counts too.
-- One that starts with * also counts inside a longer word. A sense is a category, a category that
-- holds only in a table about people (weak:), or one of the roles explained further down.
CREATE VIEW agentmask._vocabulary (sense, terms) AS VALUES
    ('national_id', 'ssn *socialsecurity socsec socialinsurance *nationalid nationalinsurance nationalnumber
        nino ninumber nin sin tin itin ein *taxid taxnumber taxno taxpayer taxfilenumber tfn vatnumber vatid
        vatno *passport driverlicense driverslicense drivinglicense driverlicence driverslicence drivinglicence
        licensenumber licencenumber licenseno dlnumber idcard idnumber identitycard govid governmentid
        identitynumber personalid personalnumber citizenid voterid documentnumber visanumber nhs nhsnumber mrn
        medicalrecordnumber npi dni nie nif cif cpf cnpj rg curp rut cuit cuil cedula *pasaporte *passaporte
        *passeport *reisepass *ausweis steuerid *steuernummer *sozialversicherung svnr nir securitesociale
        numsecu insee *codicefiscale partitaiva bsn pesel nip *personnummer cpr hetu rodnecislo snils inn
        *aadhaar aadhar nric nik ktp tckn kimlik cnic sfz nationalidentification taxidentification'),
    ('card', '*creditcard debitcard *cardnumber cardnum cardno ccnum ccnumber ccno pan cvv cvc ccv lastfour
        lastdigits cardlast cclast ccexp cardexp cardexpiry expmonth expyear *tarjeta cartao *kreditkarte
        cartebancaire numerocarte'),
    ('bank', 'iban bban bic swift bankaccount *accountnumber accountno accountnum acctno acctnum acctnumber
        routingnumber sortcode bsb ifsc clabe rib *kontonummer kontonr blz *bankverbindung cuentabancaria
        numerocuenta contabancaria *rekening wallet walletaddress'),
    ('credential', '*password *passwd pwd pw pass passhash passcode *passphrase *secret token *apikey
        accesskey privatekey privkey authkey signingkey encryptionkey sshkey publickey licensekey sessionkey
        activationkey *accesstoken *authtoken *refreshtoken *credential salt otp totp pin jwt cookie nonce
        bearer encrypted crypted cipher ciphertext recoverycode backupcode resetcode verificationcode
        confirmationcode activationcode accesscode authcode invitecode securitycode securityanswer
        securityquestion connectionstring dsn *passwort *kennwort *contrasena clave senha motdepasse mdp
        *wachtwoord haslo parola parol sifre losenord heslo mima'),
    ('email', '*email mail eml mailaddress mailaddr bcc replyto *correo courriel mel epost eposta youxiang'),
    ('ip_address', 'ip ipv ipaddr *ipaddress remoteaddr remoteaddress remotehost clientaddr forwardedfor'),
    ('phone', '*phone ph phn tel telno telnr *telefon mobile mobil mob cell cellular fax telefax msisdn
        whatsapp contactnumber contactno callerid pager celular movil telemovel portable handy *rufnummer
        cellulare *telefoon gsm puhelin shouji dianhua'),
    ('device', 'imei imsi iccid udid idfa gaid mac macaddr *macaddress *useragent ua *fingerprint
        advertisingid vin licenseplate licenceplate numberplate platenumber *kennzeichen placa'),
    ('username', '*username uname *nickname nick screenname loginname twitter facebook linkedin instagram
        skype telegram discord github wechat openid orcid *benutzername *gebruikersnaam pseudo apelido'),
    ('birth', '*birth dob yob bday bdate born age death deceased died dod *geburt gebdat *naissance
        *nacimiento fechanac *nascimento *nascita *geboorte *urodzenia fodelsedatum narozeni dogum lahir
        edad idade leeftijd wiek shengri'),
    ('health', '*diagnos dx icd medical medication *prescri *allerg *symptom disease illness *disabilit blood
        bmi hiv *pregnan smoker smoking *vaccin immunization treatment therapy surgery mentalhealth
        healthcondition healthstatus clinical heartrate glucose cholesterol *diabet cancer genetic dna
        *biometric sick dosage dietary insurancenumber policynumber *krankheit *enfermedad *maladie doenca
        *alergi'),
    ('demographic', '*gender sex sexual sexuality pronoun *ethnic racial hispanic *religio caste *marital
        married civilstatus *nationalit citizenship immigration veteran political unionmember criminal
        conviction *geschlecht *familienstand *staatsangehorig konfession sexo sexe sesso *geslacht plec
        estadocivil etatcivil *nacionalidad cinsiyet xingbie'),
    ('income', '*salary *salari sal wage *income payrate hourlyrate basepay netpay grosspay annualpay
        compensation earning payroll networth creditscore creditrating fico gehalt lohn *einkommen *salaire
        sueldo renda stipendio reddito loon wynagrodzenie maas gaji'),
    ('location', '*latitude *longitude lat lon lng latlng latlon coord coordinate gps geo geohash geolocation
        latitud longitud *breitengrad *langengrad'),
    ('address', '*address addr adr *street city town suburb zip *zipcode *postcode *postal pincode pobox
        housenumber houseno apartment apt hometown residence *adress *adres *strasse *hausnummer plz
        *postleitzahl wohnort ort stadt rue ville *direccion domicilio calle ciudad *endereco logradouro rua
        bairro cidade cep morada *indirizzo citta straat huisnummer woonplaats ulica miasto alamat dizhi'),
    ('name', '*firstname *lastname *middlename *fullname *surname *forename *givenname *familyname
        *maidenname realname legalname preferredname namefirst namelast fname lname mname firstnm lastnm
        initials middleinitial cardholder nameoncard nextofkin emergencycontact *vorname *nachname
        *familienname *ansprechpartner *prenom nomdefamille nomcomplet *apellido nombrecompleto *sobrenome
        nomecompleto *cognome *voornaam *achternaam imie *nazwisko fornamn efternamn jmeno prijmeni soyad
        familiya fio xingming'),
    ('link', '*avatar selfie headshot profileurl profileimage profilepicture profilephoto'),
    ('personal', 'pii phi gdpr personaldata personalinformation personallyidentifiable sensitive confidential'),

    ('weak:name', 'name nm nom nombre nome naam nama isim first last middle title suffix salutation alias'),
    ('weak:phone', 'extension ext'),
    ('weak:username', 'login handle slug uid'),
    ('weak:address', 'state province region county district location building floor room'),
    ('weak:health', 'weight height condition health pulse temperature'),
    ('weak:demographic', 'race children dependent education alter genero genre party orientation faith'),
    ('weak:income', 'pay rate bonus commission balance credit debt pension'),
    ('weak:link', 'photo picture pic image img foto url website homepage signature resume cv'),
    ('weak:personal', 'hire hired termination terminated grade gpa score mark company employer occupation'),

    ('free_text', 'note comment remark body content message msg text txt bio biography about feedback review
        reason subject answer question reply response request transcript detail instruction memo summary
        description desc descr query payload data log error html observation bemerkung notiz kommentar
        commentaire remarque comentario observacion observaciones observacao nota opmerking uwagi info'),

    -- Someone, or a table of them.
    ('people', 'usr person people customer cust client member employee emp staff worker patient student pupil
        teacher instructor tutor doctor physician nurse contact author owner manager supervisor admin agent
        driver passenger guest visitor subscriber applicant candidate lead donor volunteer resident citizen
        voter buyer seller sender recipient receiver payer payee holder beneficiary borrower assignee reporter
        reviewer approver creator editor actor player participant attendee speaker spouse mother father guardian
        child friend profile account identity by kunde kunden mitarbeiter benutzer personen patienten schuler
        cliente clienti usuario empleado persona paciente alumno aluno pessoa funcionario utilisateur employe
        personne eleve utente utenti dipendente klant klanten medewerker gebruiker klient pracownik uzytkownik
        to moderator user'),
    -- Something that is not a person, or a table of them.
    ('thing', 'product item article sku variant category subcategory brand manufacturer model catalog plan tier
        feature tag label type kind status role permission privilege policy department dept division country
        currency language locale region territory zone timezone state store shop warehouse stock inventory
        shipper carrier method unit tax rate price promotion discount campaign course lesson topic genre film
        movie album track book game sport league season service module plugin app package version migration
        queue job workflow stage step template theme color size material ingredient recipe menu page section
        channel forum board badge level priority rule metric option attribute property field class schema table
        column index airport airline aircraft station route produkt artikel kategorie producto produto categoria
        produit categorie prodotto pais pays land group playlist organization organisation company team project
        event shift offer source province'),
    -- The last word of a column that holds a reference.
    ('key', 'id uuid guid pk fk sk oid'),
    -- The last word of a column that describes what the other words name, without holding it.
    ('about', 'type kind status count cnt format provider method mode enabled verified confirmed required
        length algorithm version attempt limit flag template frequency preference visibility sent size used'),
    -- The last word of a column that holds one of a few codes.
    ('code', 'type kind status state stage phase category class tier plan level priority severity role mode
        method format currency locale language lang timezone tz country countrycode currencycode iso unit uom
        sku upc ean isbn gtin color colour size brand model version channel platform provider action event
        operation verb scope visibility frequency interval period direction environment env protocol mimetype
        mime encoding algorithm extension queue theme layout style icon genre rating segment department dept
        region outcome strategy permission flag position side term symbol quarter weekday typ art wahrung
        waehrung sprache tipo estado situacao moneda moeda idioma statut etat devise langue stato valuta pais
        pays land categoria categorie kategorie source access'),
    -- The last word of a column that names or describes something.
    ('title', 'name nm title label slug code description desc descr summary abbreviation abbr caption identifier
        number no bezeichnung beschreibung titel nom libelle titre nombre titulo descripcion codigo nome
        descricao descrizione naam nazwa'),
    ('measure', 'count cnt qty quantity amount amt total subtotal sum price cost fee tax vat discount cent
        revenue profit margin freight shipping refund balance budget credit debit rate ratio percent percentage
        pct factor avg average min max minimum maximum limit threshold quota capacity stock unit size length
        width height depth weight volume distance byte duration second sec millisecond ms minute hour day week
        month quarter year position pos order sort rank index idx seq sequence line step level priority score
        rating point star vote like view click hit download attempt retry version revision lft rgt offset port
        timeout ttl seat mask preis betrag menge anzahl summe bestand precio cantidad importe monto preco valor
        quantidade prix montant quantite prezzo quantita importo prijs aantal bedrag cena ilosc sale ytd karma
        probability confidence quorum interval vacation'),
    -- What happens to a record.
    ('event', 'at on timestamp ts create created creation update updated modified modify changed edited inserted
        added delete deleted removed archived active inactive activated enabled disabled verified confirmed
        approved accepted locked blocked banned suspended published public private visible hidden default
        primary admin staff superuser system test login logout signup signin seen visit activity registered
        registration joined start started end ended begin valid expire expired expiry expiration due sent read
        opened closed completed finished cancelled canceled paid shipped delivered notify notification
        newsletter subscribed optin consent allow show can erstellt geandert aktiv creado creacion actualizado
        activo ativo cadastro criado actif attivo invoice ship delivery payment purchase transaction effective
        issued renewal scheduled submitted processed received returned remind reminder subscribe receive accept
        moderator discontinued draft featured available term');

-- Term to senses. It is IMMUTABLE so that a plan works it out once.
CREATE FUNCTION agentmask._lexicon() RETURNS jsonb
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT jsonb_object_agg(form, senses) FROM (
        SELECT form COLLATE "C", jsonb_agg(DISTINCT sense)
        FROM agentmask._vocabulary, regexp_split_to_table(terms, '[\s*]+') term, LATERAL (VALUES (term), (CASE
            WHEN length(term) < 3 AND term NOT IN ('id', 'ip') THEN term
            WHEN term ~ '[^aeiou]y$' THEN left(term, -1) || 'ies'
            WHEN term ~ '(s|x|ch|sh)$' THEN term || 'es'
            ELSE term || 's' END)) f(form)
        WHERE term <> '' GROUP BY 1) entry(form, senses)
$$;

CREATE FUNCTION agentmask._stem_pattern() RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(stem[1], '|') FROM agentmask._vocabulary, regexp_matches(terms, '\*(\w+)', 'g') stem
$$;

-- The words of snake_case, camelCase or prose, in lower case, without accents or digits.
CREATE FUNCTION agentmask._words(label text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    plain text COLLATE "C" := coalesce(label, '');
    letter text[];
BEGIN
    IF plain ~ '[^ -~]' THEN
        -- Escapes keep this file loadable in every server encoding.
        FOREACH letter SLICE 1 IN ARRAY ARRAY[
            ['a', '[\u00c0-\u00c5\u00e0-\u00e5\u0100-\u0105]'], ['c', '[\u00c7\u00e7\u0106-\u010d]'],
            ['e', '[\u00c8-\u00cb\u00e8-\u00eb\u0112-\u011b]'], ['l', '[\u0141\u0142]'],
            ['i', '[\u00cc-\u00cf\u00ec-\u00ef\u0130\u0131]'], ['n', '[\u00d1\u00f1\u0143-\u0148]'],
            ['o', '[\u00d2-\u00d6\u00d8\u00f2-\u00f6\u00f8]'], ['s', '[\u015a-\u0161]'], ['ss', '\u00df'],
            ['u', '[\u00d9-\u00dc\u00f9-\u00fc]'], ['z', '[\u0179-\u017e]']]
        LOOP
            plain := regexp_replace(plain, letter[2], letter[1], 'g');
        END LOOP;
    END IF;
    IF plain <> lower(plain) THEN
        plain := lower(regexp_replace(plain, '(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})', ' ', 'g'));
    END IF;
    RETURN array_remove(regexp_split_to_array(plain, '[^a-z]+'), '');
END $$;

-- Splits words that were written as one: orderdate, customerid, countryregioncode.
CREATE FUNCTION agentmask._unglue(word text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    cut integer := regexp_instr(word COLLATE "C", '(?<=...)(id|key|name|date|time|type|status|code|count|price|cost|'
                                                  'amount|amt|qty|pct|total|number|level|flag|rate|year|by)$');
    ending text[] := '{}';
BEGIN
    IF cut > 0 THEN
        ending := ARRAY[substr(word, cut)];
        word := left(word, cut - 1);
    END IF;
    IF NOT agentmask._lexicon() ? word THEN
        FOR i IN 3 .. least(length(word) - 4, 16) LOOP
            IF agentmask._lexicon() ?& ARRAY[left(word, i), substr(word, i + 1)] THEN
                RETURN ARRAY[left(word, i), substr(word, i + 1)] || ending;
            END IF;
        END LOOP;
    END IF;
    RETURN word || ending;
END $$;

-- senses: those of every term in a name or comment. head: those of its last word.
-- lead: those of stems and of terms before it. phrase: those of longer terms that end with it.
CREATE FUNCTION agentmask._read_label(label text, OUT senses jsonb, OUT head jsonb, OUT lead jsonb,
                                      OUT phrase jsonb, OUT words text[])
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    word text COLLATE "C";
    longer jsonb;
BEGIN
    senses := '[]';
    head := '[]';
    lead := '[]';
    phrase := '[]';
    words := '{}';
    FOREACH word IN ARRAY agentmask._words(label) LOOP
        IF length(word) < 5 OR agentmask._lexicon() ? word THEN
            words := words || word;
        ELSE
            -- Stems are looked for before a split can cut through one.
            senses := senses || coalesce(agentmask._lexicon() -> regexp_substr(word, agentmask._stem_pattern()), '[]');
            words := words || agentmask._unglue(word);
        END IF;
    END LOOP;
    FOR i IN 1 .. cardinality(words) LOOP
        word := words[i];
        head := coalesce(agentmask._lexicon() -> word, '[]');
        longer := coalesce(agentmask._lexicon() -> (words[i - 1] || word), '[]')
               || coalesce(agentmask._lexicon() -> (words[i - 2] || words[i - 1] || word), '[]');
        lead := senses;
        phrase := longer;
        senses := senses || head || longer;
    END LOOP;
END $$;

CREATE FUNCTION agentmask._value_kind(type oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN family <> 'other' THEN family
        WHEN typname IN ('inet', 'cidr') THEN 'ip_address'
        WHEN typname IN ('macaddr', 'macaddr8') THEN 'device'
        WHEN typname IN ('point', 'geometry', 'geography', 'earth') THEN 'location'
        WHEN typname IN ('daterange', 'tsrange', 'tstzrange') THEN 'time'
        WHEN typcategory = 'B' THEN 'boolean'
        WHEN typcategory = 'E' THEN 'enum'
        ELSE 'other'
    END FROM pg_type, agentmask._type_family(type) family WHERE oid = (SELECT agentmask._base_type(type))
$$;

-- The first category among these senses that a value of this kind can hold.
CREATE FUNCTION agentmask._first_category(senses jsonb, kind text, qualifier text DEFAULT '') RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (SELECT category FROM agentmask._categories
            WHERE senses ? (qualifier || category)
              AND (kinds IS NULL OR kind = ANY (kinds) OR (kind IN ('json', 'bytea', 'other') AND kinds <> '{}'))
            ORDER BY rank LIMIT 1);
END $$;

CREATE FUNCTION agentmask._label_category(label text, kind text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name record := agentmask._read_label(label);
    senses jsonb := name.senses;
BEGIN
    IF name.head ? 'key' AND kind IN ('integer', 'number', 'uuid') THEN
        -- address_id points at an address; tax_id and gender_id are the fact itself.
        senses := name.phrase || to_jsonb(ARRAY(
            SELECT s FROM unnest('{national_id,demographic,username}'::text[]) s WHERE name.lead ? s));
    ELSIF name.head ? 'about' OR (kind = 'date' AND name.head ? 'event') THEN
        -- email_status is no email; hiv_status is about health.
        senses := name.phrase || to_jsonb(ARRAY(
            SELECT s FROM unnest('{birth,health,demographic,personal}'::text[]) s WHERE senses ? s));
    ELSIF name.lead ? 'people' AND name.head ? 'title' AND name.head ? 'weak:name' AND NOT name.lead ? 'thing' THEN
        senses := senses || '"name"';
    ELSIF kind IN ('integer', 'number') AND name.words[cardinality(name.words)] = 'tokens' THEN
        -- A language model's, counted.
        senses := name.lead;
    END IF;
    RETURN agentmask._first_category(senses, kind);
END $$;

-- The category that a column's name, type or comment points to, and which of them did.
CREATE FUNCTION agentmask._declared_category(col name, kind text, type_name name, comment text,
                                             OUT category text, OUT source text)
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    senses jsonb;
BEGIN
    source := 'type';
    category := CASE WHEN kind IN ('ip_address', 'device', 'location') THEN kind END;
    IF category IS NULL THEN
        source := 'name';
        category := agentmask._label_category(col, kind);
    END IF;
    IF category IS NULL AND type_name IS NOT NULL THEN
        source := 'type';
        category := agentmask._label_category(type_name, kind);
    END IF;
    IF category IS NULL AND comment IS NOT NULL THEN
        source := 'comment';
        comment := regexp_replace(left(comment, 1000), '\m(no|not|non)[ -](pii|sensitive|confidential)', '', 'gi');
        senses := (agentmask._read_label(comment)).senses;
        -- A key's comment tends to describe the row that it points at.
        IF kind <> 'text' AND (agentmask._read_label(col)).head ? 'key' THEN
            senses := to_jsonb(ARRAY(SELECT s FROM unnest('{national_id,personal}'::text[]) s WHERE senses ? s));
        END IF;
        category := agentmask._first_category(senses, kind);
    END IF;
END $$;

-- The name of a domain, enum or other type that a user defined.
CREATE FUNCTION agentmask._own_type_name(type oid) RETURNS name
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT typname FROM pg_type WHERE oid = type AND typnamespace <> 'pg_catalog'::regnamespace
$$;

-- The category of a column whose name, type or comment looks personal or secret, else NULL.
CREATE FUNCTION agentmask._personal_category(col name, type oid, comment text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
BEGIN
    RETURN (agentmask._declared_category(col, agentmask._value_kind(type), agentmask._own_type_name(type),
                                         comment)).category;
END $$;

-- 51_sample.sql
-- What a sample of a column's values says about it. Everything here runs with the caller's rights.

CREATE FUNCTION agentmask._passes_luhn(digits text) RETURNS boolean
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT sum(CASE place % 2 WHEN 1 THEN digit ELSE translate(digit, '0123456789', '0246813579') END::integer) % 10 = 0
    FROM string_to_table(reverse(digits), NULL) WITH ORDINALITY d(digit, place)
$$;

CREATE FUNCTION agentmask._passes_iban(iban text) RETURNS boolean
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(CASE WHEN ascii(c) < ascii('A') THEN c ELSE (ascii(c) - 55)::text END, '' ORDER BY place)::numeric
           % 97 = 1
    FROM string_to_table(substr(iban, 5) || left(iban, 4), NULL) WITH ORDINALITY i(c, place)
$$;

-- One pattern a category, in the order in which they are tried. They run over a whole sample,
-- one value a line. A backend caches 32 compiled patterns, so keep to few.
CREATE FUNCTION agentmask._value_patterns() RETURNS text[]
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY[
        ['json', '^ *(\{ *"|\[ *["{[])'],
        ['credential', '\$(2[abxy]|argon2[a-z]*|scrypt|pbkdf2[a-z0-9-]*|[156y])\$|pbkdf2_|SCRAM-SHA|-----BEGIN'
            '|eyJ[\w-]+\.eyJ|\m([srp]k_(live|test)_|sk-\w\w|gh[pousr]_|github_pat_|glpat-|xox[abps]-|whsec_)[\w-]{8}'
            '|\m(AKIA|ASIA|AIza)[\w-]{16}|Bearer \S{8}|://[^/:@ ]+:[^/@ ]+@|([Pp]assword|secret|token|api_?key)=\S'
            '|^[0-9a-f]{40}[0-9a-f]*$'],
        ['email', '[^ @]@[^ @.]+\.[^ @.]'],
        -- United States, United Kingdom, Brazil, Spain, Italy, India (PAN, Aadhaar), China, Nordic countries
        ['national_id', '\m(\d{3}[- ]\d\d[- ]\d{4}|[A-Z]{2} ?\d\d ?\d\d ?\d\d ?[A-D]|\d{3}\.\d{3}\.\d{3}-\d\d'
            '|[XYZ0-9]\d{7}[A-Z]|[A-Z]{6}\d\d[A-Z]\d\d[A-Z]\d{3}[A-Z]|[A-Z]{5}\d{4}[A-Z])\M|^\d{4} \d{4} \d{4}$'
            '|^\d{6}(19|20)\d\d(0\d|1[012])[0-3]\d{4}[0-9X]$|^\d\d[01]\d[0-3]\d-\d{4}$'],
        ['ip_address', '\m(\d{1,3}\.){3}\d{1,3}\M|\m([0-9a-fA-F]{1,4}:){7}'
            '|\m[0-9a-fA-F]{4}(:[0-9a-fA-F]+)*::[0-9a-fA-F]'],
        ['device', '\m([0-9a-fA-F]{2}[:-]){5}[0-9a-fA-F]{2}\M|Mozilla/\d'],
        ['phone', '\+\d([ ().-]*\d){7}|\(\d{2,4}\) ?\d{3,5}[ -]?\d{4}|(^| )\d{3}[-. ]\d{3}[-. ]\d{4}\M'
            '|^0[1-9]([ /-]?\d){8,10}$'],
        ['location', '-?\d\.\d{4}\d* ?, ?-?\d+\.\d{4}'],
        ['address', '\m\d+[a-z]? ([A-Z]\w* )+(St|Street|Ave|Avenue|Rd|Road|Blvd|Lane|Ln|Drive|Way)\M'
            '|[Ss]tr(\.|asse|a\u00dfe|aat) \d|\m([Rr]ue|Calle|Rua|Avenida) .*\d|\d,? rue ']]
$$;

-- The category that sampled values point to, or NULL. One match is enough, except for card
-- numbers (one number in ten passes Luhn's check) and names (products are called after people).
CREATE FUNCTION agentmask._sample_category(lines text, kind text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    sample text COLLATE "C" := lines;
    card CONSTANT text := '(?n)(?:^|[ :#])([2-6]\d{3}(?:[ -]?\d){9,15})(?:$|[ ,;]|\.\D|\.$)';
    iban CONSTANT text := '\m[A-Z]{2}\d\d(?: ?[A-Z0-9]{4}){2,7}(?: ?[A-Z0-9]{1,3})?\M';
    person CONSTANT text := '(?n)^((Mrs?|Ms|Dr)\.? [A-Z]|(Ahmed|Alice|Ali|Ana|Andrew|Anna|Ann|Barbara|Bob|Carlos|Carol'
        '|Daniel|David|Elena|Elizabeth|Emily|Emma|Fatima|Hans|Ivan|James|Jane|Jean|Jennifer|John|Jose|Joseph|Juan'
        '|Laura|Linda|Lisa|Luis|Maria|Mary|Michael|Mohammed|Olivia|Patricia|Paul|Peter|Priya|Richard|Robert|Sarah'
        '|Susan|Thomas|Wei|William) ([A-Z]\.? )?[A-Z][^ \n]+$)';
    pattern text[];
BEGIN
    IF kind = 'text' AND sample ~ iban THEN
        PERFORM FROM regexp_matches(sample, iban, 'g') m WHERE agentmask._passes_iban(replace(m[1], ' ', '')) LIMIT 1;
        IF FOUND THEN
            RETURN 'bank';
        END IF;
    END IF;
    IF sample ~ card THEN
        IF (SELECT avg(agentmask._passes_luhn(translate(m[1], ' -', ''))::integer) >= 0.5
            FROM (SELECT regexp_matches(sample, card, 'g') LIMIT 16) found(m)) THEN
            RETURN 'card';
        END IF;
    END IF;
    IF kind = 'text' THEN
        FOREACH pattern SLICE 1 IN ARRAY agentmask._value_patterns() LOOP
            IF sample ~ ('(?n)' || pattern[2]) THEN
                RETURN pattern[1];
            END IF;
        END LOOP;
        IF sample ~ person AND regexp_count(sample, person) * 20 > regexp_count(sample, '\n') THEN
            RETURN 'name';
        END IF;
    END IF;
    RETURN NULL;
END $$;

-- The form of sampled values: prose, codes (a few that repeat), serial (C-1042, or long and opaque),
-- long_number (as long as a phone number or national id, and scattered) or other.
CREATE FUNCTION agentmask._sample_shape(vals text[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF EXISTS (SELECT FROM unnest(vals) v WHERE length(v) > 80
               OR (strpos(v COLLATE "C", ' ') > 0 AND regexp_instr(v COLLATE "C", ' [^0-9]', 1, 5) > 0)) THEN
        RETURN 'prose';
    END IF;
    RETURN (SELECT CASE
        WHEN lines ~ '^(\d{9,12}\n)+$' AND (n = 1 OR left(low, -5) <> left(high, -5)) THEN 'long_number'
        WHEN cardinality(vals) >= greatest(20, n * 5) AND lines ~ '^(([a-z_-]+|[A-Z_]+)\n)+$' THEN 'codes'
        WHEN lines ~ '\d' AND lines ~ '^(([A-Za-z]{0,4}[_-]?[0-9-]+|[\w-]{16}[\w-]*)\n)+$' THEN 'serial'
        WHEN n > 2 AND replace(translate(lines, '0123456789', ''), translate(low, '0123456789', '') || E'\n', '') = ''
            THEN 'serial'
        ELSE 'other' END
    FROM (SELECT count(*), min(v), max(v), string_agg(v, E'\n') || E'\n'
          FROM (SELECT DISTINCT v COLLATE "C" FROM unnest(vals) v) d(v)) s(n, low, high, lines));
END $$;

-- A query for at most 100 rows from at most 160 pages of a table, or of four of its partitions.
-- It reads stretches from the start to the end, so that old and new rows are both seen.
-- NULL if there are no pages. It names plain tables only, so no view or foreign table is read.
CREATE FUNCTION agentmask._sample_query(tbl oid, select_list text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    parts oid[] := ARRAY[tbl];
BEGIN
    IF (SELECT relkind FROM pg_class WHERE oid = tbl) = 'p' THEN
        parts := ARRAY(SELECT c.oid FROM agentmask._descendants(tbl) d JOIN pg_class c ON c.oid = d
                       WHERE c.relkind <> 'p');
    END IF;
    IF EXISTS (SELECT FROM pg_class WHERE oid = ANY (parts) AND (relkind = 'f' OR NOT relispopulated))
       AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY (parts) AND pg_relation_size(oid) > 0) THEN
        RAISE object_not_in_prerequisite_state;
    END IF;
    RETURN (
        WITH part AS (
            SELECT oid, pages FROM pg_class, LATERAL (
                SELECT pg_relation_size(oid) / current_setting('block_size')::bigint OFFSET 0) size(pages)
            WHERE oid = ANY (parts) AND relkind IN ('r', 'm') AND pages > 0 ORDER BY oid DESC LIMIT 4),
        stretch AS (
            SELECT oid, i * (pages - width) / greatest(n - 1, 1) AS first, width, count(*) OVER () AS stretches
            FROM part, LATERAL (SELECT least(pages, 5 / (SELECT count(*) FROM part))) a(n),
                 LATERAL (SELECT least(pages / n, 32)) b(width), generate_series(0, n - 1) i)
        SELECT string_agg(format('(SELECT %s FROM ONLY %s WHERE ctid >= ''(%s,0)'' AND ctid < ''(%s,0)'' LIMIT %s)',
                                 select_list, oid::regclass, first, first + width, 100 / stretches), ' UNION ALL ')
        FROM stretch);
END $$;

-- Reads the first 200 characters of these columns from a few rows. They must be text or numbers,
-- whose casts to text are the server's own. Returns no value, only for each column with any
-- {"category": ..., "shape": ...}; or else why the table was not sampled.
--
-- With row_security off, a table whose policies apply to the caller fails instead of running them.
CREATE FUNCTION agentmask._sample(tbl oid, cols name[], kinds text[], OUT findings jsonb, OUT problem text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off SET lock_timeout = '200ms'
SET enable_seqscan = off SET jit = off AS $$
DECLARE
    select_list text;
    lists text;
    query text;
    sampled jsonb;
BEGIN
    IF cols IS NULL THEN
        RETURN;
    END IF;
    SELECT string_agg(format('left(%I::text, 200) AS c%s', col, i), ', '),
           string_agg(format('to_jsonb(array_agg(c%1$s) FILTER (WHERE octet_length(c%1$s) > 0))', i), ', ')
    INTO select_list, lists FROM unnest(cols) WITH ORDINALITY c(col, i);
    BEGIN
        query := agentmask._sample_query(tbl, select_list);
        IF query IS NOT NULL THEN
            EXECUTE format('SELECT to_jsonb(ARRAY[%s]) FROM (%s) sample', lists, query) INTO sampled;
        END IF;
        -- Rolling back gives up the table's locks, of which a large schema would need too many.
        RAISE SQLSTATE 'AM000';
    EXCEPTION
        WHEN SQLSTATE 'AM000' THEN NULL;
        WHEN insufficient_privilege THEN problem := 'you cannot read all of the table';
        WHEN lock_not_available THEN problem := 'the table is locked';
        WHEN object_not_in_prerequisite_state THEN problem := 'its rows are not stored here';
        -- The message could quote a value.
        WHEN OTHERS THEN problem := format('reading it failed with SQLSTATE %s', SQLSTATE);
    END;
    SELECT jsonb_object_agg(cols[i], jsonb_build_object(
               'category', agentmask._sample_category(lines, kinds[i]), 'shape', agentmask._sample_shape(vals)))
    INTO findings
    FROM jsonb_array_elements(sampled) WITH ORDINALITY s(list, i),
         LATERAL (SELECT array_agg(v), string_agg(DISTINCT v COLLATE "C", E'\n')
                  FROM jsonb_array_elements_text(nullif(list, 'null')) v) a(vals, lines)
    WHERE vals IS NOT NULL;
END $$;

-- 52_suggest.sql
-- A first policy for a schema, for a person to review. Runs with the caller's rights.

-- A decision about one column. found: there is evidence for hiding it, not just none for showing it.
CREATE TYPE agentmask._verdict AS (category text, visible boolean, found boolean, reason text);

CREATE FUNCTION agentmask._shown(category text, reason text) RETURNS agentmask._verdict
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (category, true, false, reason);
END $$;

CREATE FUNCTION agentmask._hidden(category text, reason text) RETURNS agentmask._verdict
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (category, false, category <> 'unknown', reason);
END $$;

-- A column whose name, type, comment and values showed nothing personal is still hidden unless
-- it is recognised. subject is what its table is about: people, thing, a category or unknown.
-- link is key for a part of a key, generated if the database also makes its values, else NULL.
CREATE FUNCTION agentmask._recognise(col name, kind text, link text, subject text, shape text)
RETURNS agentmask._verdict LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name record := agentmask._read_label(col);
    personal boolean := subject NOT IN ('thing', 'unknown');
    -- A name in a script that the vocabulary does not cover could mean anything.
    legible boolean := name.senses <> '[]' OR col COLLATE "C" ~ '^[ -~]*$';
    key_name boolean := name.head ? 'key' OR name.words[1] IN ('id', 'fk', 'pk');
    of_thing boolean := NOT name.senses ? 'people' AND (name.lead ? 'thing' OR subject = 'thing');
    weak text;
BEGIN
    IF kind = 'json' THEN
        RETURN agentmask._hidden('json', 'JSON can hold anything');
    ELSIF kind = 'bytea' THEN
        RETURN agentmask._hidden('binary', 'binary data can hold anything');
    ELSIF subject = 'credential' AND kind IN ('text', 'uuid') AND name.lead = '[]' AND NOT name.head ? 'code' THEN
        RETURN agentmask._hidden('credential', 'the table holds credentials');
    ELSIF shape = 'long_number' AND link IS DISTINCT FROM 'generated' AND NOT of_thing
          AND NOT name.senses ?| '{event,measure}' THEN
        RETURN agentmask._hidden('unknown', 'sampled values are as long as phone or identity numbers');
    ELSIF (kind IN ('integer', 'uuid') AND (link = 'generated' OR (link = 'key' AND legible)))
          OR (kind IN ('integer', 'number', 'uuid') AND key_name) THEN
        RETURN agentmask._shown('key', 'a surrogate key');
    ELSIF kind = 'text' AND key_name AND (link IS NOT NULL OR of_thing)
          AND (link = 'generated' OR shape = 'serial' OR (NOT personal AND NOT name.senses ? 'people')) THEN
        RETURN agentmask._shown('key', 'a surrogate key');
    ELSIF kind = 'text' AND link IS NOT NULL AND (key_name OR name.head ? 'people') THEN
        -- message_id and author name the row referred to, so the guesses below do not apply.
        RETURN agentmask._hidden('unknown', 'a key that may not be a surrogate');
    END IF;

    -- Beside a person, product_name is still a product's, but company_name is their employer.
    IF (personal OR name.lead ? 'people') AND kind <> 'boolean' AND NOT name.head ? 'about'
       AND (NOT name.lead ? 'thing' OR name.lead ?| '{weak:personal,weak:address}') THEN
        weak := agentmask._first_category(name.senses, kind, 'weak:');
    END IF;
    IF weak IS NOT NULL THEN
        RETURN agentmask._hidden(weak, format('the name suggests %s in a table about people', weak));
    ELSIF subject IN ('health', 'income') AND NOT name.senses ? 'event' THEN
        RETURN agentmask._hidden(subject, format('the table''s name suggests %s', subject));
    END IF;

    CASE kind
    WHEN 'text' THEN
        IF name.head ? 'code' AND shape IS DISTINCT FROM 'prose' THEN
            RETURN agentmask._shown('code', 'the name suggests one of a few codes');
        ELSIF of_thing AND (name.head ? 'title' OR (name.head ? 'thing' AND shape IS DISTINCT FROM 'prose'))
              AND NOT name.lead ? 'free_text' AND NOT (personal AND name.head ? 'free_text') THEN
            RETURN agentmask._shown('label', 'names or describes a thing, not a person');
        ELSIF name.senses ? 'free_text' OR shape = 'prose' THEN
            RETURN agentmask._hidden('free_text', 'free text can hold anything');
        ELSIF name.head ? 'people' THEN
            RETURN agentmask._hidden('name', 'the name suggests a person');
        ELSIF shape = 'codes' AND subject = 'thing' AND legible THEN
            RETURN agentmask._shown('code', 'a few codes that repeat, in a table about things');
        END IF;
    WHEN 'integer', 'number', 'uuid' THEN
        IF kind <> 'number' AND name.head ?| '{people,thing}' THEN
            RETURN agentmask._shown('key', 'the name suggests a reference');
        ELSIF kind <> 'uuid' AND (name.senses ?| '{measure,code,about,event}' OR (subject = 'thing' AND legible)) THEN
            RETURN agentmask._shown('measure', 'a count, amount or code');
        END IF;
    WHEN 'date', 'time', 'interval', 'boolean', 'enum' THEN
        IF name.senses ?| '{event,code,about,measure,thing}' OR (NOT personal AND legible) THEN
            RETURN CASE WHEN kind IN ('boolean', 'enum') THEN agentmask._shown('flag', 'a flag or state')
                        ELSE agentmask._shown('time', 'when or how long something happened') END;
        END IF;
    ELSE
    END CASE;
    RETURN agentmask._hidden('unknown', 'nothing shows that it is harmless');
END $$;

-- What a table is about, from its name and the categories found in its columns.
CREATE FUNCTION agentmask._subject(table_name name, categories text[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name record := agentmask._read_label(table_name);
BEGIN
    RETURN CASE
        WHEN (name.head || name.phrase) ? 'credential'
             OR name.words[cardinality(name.words)] IN ('session', 'sessions') THEN 'credential'
        WHEN name.senses ? 'health' THEN 'health'
        WHEN name.senses ? 'income' THEN 'income'
        WHEN name.head ? 'people'
             OR categories && '{national_id,email,phone,birth,health,demographic,income,address,name}' THEN 'people'
        WHEN name.senses ?| '{national_id,card,bank,email,phone,address,location,demographic}' THEN 'people'
        WHEN name.head ? 'thing' THEN 'thing'
        WHEN name.senses ? 'people' THEN 'people'
        ELSE 'unknown' END;
END $$;

CREATE TYPE agentmask._judged_column AS (tbl oid, attnum smallint, col name, kind text, link text,
                                         verdict agentmask._verdict);

-- Judges each column of a table by itself. kinds maps the OID of a type to its kind and own name.
CREATE FUNCTION agentmask._judge_table(tbl oid, kinds jsonb) RETURNS SETOF agentmask._judged_column
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN QUERY
    WITH col AS MATERIALIZED (
        SELECT a.attnum, a.attname, t.kind, d.category, d.source, CASE
            WHEN NOT EXISTS (SELECT FROM pg_constraint
                             WHERE conrelid = tbl AND contype IN ('p', 'f') AND a.attnum = ANY (conkey)) THEN NULL
            WHEN a.attidentity <> '' OR (a.atthasdef AND a.attgenerated = '') THEN 'generated'
            ELSE 'key' END AS link
        FROM pg_attribute a
        LEFT JOIN pg_description c ON c.objoid = tbl AND c.classoid = 'pg_class'::regclass AND c.objsubid = a.attnum,
        jsonb_to_record(kinds -> a.atttypid::text) t(kind text, own_name name),
        agentmask._declared_category(a.attname, t.kind, t.own_name, c.description) d
        WHERE a.attrelid = tbl AND a.attnum > 0 AND NOT a.attisdropped),
    sample AS MATERIALIZED (
        SELECT s.* FROM (SELECT array_agg(attname), array_agg(kind) FROM col
                         WHERE category IS NULL AND kind IN ('text', 'integer', 'number')) wanted(cols, col_kinds),
                        agentmask._sample(tbl, cols, col_kinds) s),
    seen AS MATERIALIZED (
        SELECT col.*, problem, findings -> attname ->> 'category' AS sampled, findings -> attname ->> 'shape' AS shape
        FROM col, sample),
    about AS MATERIALIZED (
        SELECT agentmask._subject((SELECT relname FROM pg_class WHERE oid = tbl),
                                  array_agg(coalesce(category, sampled))) AS subject FROM seen)
    SELECT tbl, attnum, attname, kind, link, CASE
        WHEN seen.category IS NOT NULL THEN
            agentmask._hidden(seen.category, format('the %s suggests %s', source, seen.category))
        WHEN sampled <> 'json' AND shape = 'prose' THEN
            agentmask._hidden('free_text', format('sampled text contains what looks like %s', sampled))
        WHEN sampled IS NOT NULL THEN agentmask._hidden(sampled, format('sampled values look like %s', sampled))
        WHEN problem IS NULL THEN v
        WHEN v.visible AND kind = 'text' THEN agentmask._hidden('unknown', 'not sampled: ' || problem)
        ELSE (v.category, v.visible, v.found, format('%s (not sampled: %s)', v.reason, problem))::agentmask._verdict
    END
    FROM seen, about, agentmask._recognise(attname, kind, link, subject, shape) v;
END $$;

-- Pairs of columns that hold the same values: the ends of a foreign key, or a child table's column
-- and its parent's. A partition counts as the table at the top of its tree.
CREATE VIEW agentmask._column_links (tbl, col, to_tbl, to_col) AS
SELECT coalesce(pg_catalog.pg_partition_root(k.conrelid)::oid, k.conrelid), a.attname,
       coalesce(pg_catalog.pg_partition_root(k.confrelid)::oid, k.confrelid), b.attname
FROM pg_catalog.pg_constraint k
CROSS JOIN pg_catalog.generate_subscripts(k.conkey, 1) i
JOIN pg_catalog.pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = k.conkey[i]
JOIN pg_catalog.pg_attribute b ON b.attrelid = k.confrelid AND b.attnum = k.confkey[i]
WHERE k.contype = 'f' AND k.conparentid = 0
UNION
SELECT i.inhrelid, a.attname, i.inhparent, a.attname
FROM pg_catalog.pg_inherits i
JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid AND NOT c.relispartition AND c.relpersistence <> 't'
JOIN pg_catalog.pg_attribute a ON a.attrelid = i.inhparent AND a.attnum > 0 AND NOT a.attisdropped;

-- Every linked column with the number of its group, by union-find. A source refers to no other.
CREATE FUNCTION agentmask._linked_columns() RETURNS TABLE (tbl oid, col name, grp integer, is_source boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tbls oid[];
    cols name[];
    sources boolean[];
    starts integer[];
    ends integer[];
    up integer[];
    a integer;
    b integer;
BEGIN
    WITH link_end AS MATERIALIZED (
        SELECT l.link, t, c, referred, dense_rank() OVER (ORDER BY t, c)::integer AS n
        FROM (SELECT *, row_number() OVER () AS link FROM agentmask._column_links) l,
             LATERAL (VALUES (l.tbl, l.col, false), (l.to_tbl, l.to_col, true)) e(t, c, referred))
    SELECT * INTO tbls, cols, sources, up, starts, ends
    FROM (SELECT array_agg(t ORDER BY n), array_agg(c ORDER BY n), array_agg(source ORDER BY n), array_agg(n ORDER BY n)
          FROM (SELECT t, c, n, bool_and(referred) AS source FROM link_end GROUP BY t, c, n) node) nodes,
         (SELECT array_agg(n ORDER BY link) FILTER (WHERE NOT referred),
                 array_agg(n ORDER BY link) FILTER (WHERE referred) FROM link_end) links;
    FOR i IN 1 .. coalesce(cardinality(starts), 0) LOOP
        a := starts[i];
        b := ends[i];
        WHILE up[a] <> a OR up[b] <> b LOOP
            up[a] := up[up[a]];
            up[b] := up[up[b]];
            a := up[a];
            b := up[b];
        END LOOP;
        up[greatest(a, b)] := least(a, b);
    END LOOP;
    -- Each points at a lower number, whose group is settled by the time it is reached.
    FOR i IN 1 .. coalesce(cardinality(up), 0) LOOP
        up[i] := up[up[i]];
    END LOOP;
    RETURN QUERY SELECT * FROM unnest(tbls, cols, up, sources);
END $$;

-- Keys get tokens so that they still join. Both ends of one must get the same mask, so
-- keys_take_tokens speaks for every linked column; it is NULL where none is a key.
CREATE FUNCTION agentmask._suggested_mask(category text, preferred text, kind text, keys_take_tokens boolean)
RETURNS text LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE
        WHEN keys_take_tokens THEN 'token'
        WHEN NOT keys_take_tokens THEN 'redact'
        WHEN preferred = 'token' AND kind IN ('text', 'uuid') THEN 'token'
        WHEN preferred = 'token' AND kind = 'integer' AND category NOT IN ('unknown', 'personal') THEN 'token'
        WHEN preferred = 'bucket' AND kind = 'date' THEN 'bucket'
        ELSE 'redact' END;
END $$;

CREATE FUNCTION agentmask._own_schema(schema_name name) RETURNS oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home oid;
BEGIN
    PERFORM agentmask._require(schema_name, 'schema_name');
    SELECT oid INTO home FROM pg_namespace WHERE nspname = schema_name;
    IF NOT FOUND THEN
        PERFORM agentmask._fail(format('schema "%s" does not exist', schema_name),
                                'Give the name as stored: exact letter case, without quotes.');
    ELSIF schema_name IN ('agentmask', 'information_schema') OR starts_with(schema_name, 'pg_') THEN
        PERFORM agentmask._fail(format('schema "%s" cannot be in a policy', schema_name),
                                'Name a schema that holds your own tables.');
    END IF;
    RETURN home;
END $$;

-- Statistics of the catalogs lag behind a migration, so no step counts on a good join plan.
-- The patterns of the functions that it calls need their backslashes read as written.
CREATE FUNCTION agentmask._suggestions(home oid)
RETURNS TABLE (tbl oid, attnum smallint, col name, category text, visible boolean, mask text, options jsonb,
               reason text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET standard_conforming_strings = on AS $$
#variable_conflict use_column
DECLARE
    own oid[] := ARRAY(SELECT oid FROM pg_class
                       WHERE relnamespace = home AND relkind IN ('r', 'p', 'm', 'f') AND NOT relispartition);
    groups jsonb;
    tables oid[];
    kinds jsonb;
BEGIN
    -- Keys lead into other schemas, whose suggestions must agree with this one's.
    SELECT jsonb_object_agg(tbl || '.' || col, jsonb_build_array(grp, is_source)), array_agg(DISTINCT tbl)
    INTO groups, tables
    FROM (SELECT *, bool_or(tbl = ANY (own)) OVER (PARTITION BY grp) AS wanted FROM agentmask._linked_columns()) l
    WHERE wanted;
    tables := ARRAY(SELECT DISTINCT unnest(tables || own));
    SELECT jsonb_object_agg(type, jsonb_build_object('kind', agentmask._value_kind(type),
                                                     'own_name', agentmask._own_type_name(type))) INTO kinds
    FROM (SELECT DISTINCT atttypid FROM pg_attribute WHERE attrelid = ANY (tables)) t(type);

    RETURN QUERY
    WITH judged AS MATERIALIZED (
        SELECT j.tbl, j.attnum, j.col, j.kind, j.link, (j.verdict).*, groups -> node -> 1 = 'true' AS is_source,
               coalesce(groups -> node ->> 0, node) COLLATE "C" AS grp, format('%s.%I', j.tbl::regclass, j.col) AS path
        FROM unnest(tables) t, agentmask._judge_table(t, kinds) j, concat(j.tbl, '.', j.col) node),
    -- Evidence against any column of a group decides for all, and without any its source does.
    -- But what refers to a generated key holds no more than the row that it picks.
    ranked AS (
        SELECT *, found AND (category IN ('demographic', 'personal') OR is_source
                             OR NOT bool_or(is_source AND visible AND link IS NOT DISTINCT FROM 'generated')
                                    OVER (PARTITION BY grp)) AS decisive
        FROM judged),
    decided AS (
        SELECT r.*, first_value(category) OVER w AS shared_category, first_value(visible) OVER w AS shared_visible,
               first_value(path) OVER w AS decider,
               CASE WHEN count(link) OVER w > 0
                    THEN bool_and(kind IN ('text', 'integer', 'uuid', 'bytea')) OVER w END AS keys_take_tokens
        FROM ranked r LEFT JOIN agentmask._categories c USING (category)
        WINDOW w AS (PARTITION BY grp ORDER BY decisive DESC, is_source DESC, visible, c.rank, path COLLATE "C"
                     ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING))
    SELECT tbl, attnum, col, shared_category, shared_visible, m.mask,
           CASE m.mask WHEN 'token' THEN jsonb_build_object('prefix', c.prefix)
                       WHEN 'bucket' THEN '{"unit": "year"}' ELSE '{}' END,
           CASE WHEN d.category = shared_category THEN reason ELSE 'holds the same values as ' || decider END
    FROM decided d LEFT JOIN agentmask._categories c ON c.category = shared_category,
    LATERAL (SELECT CASE WHEN NOT shared_visible
                         THEN agentmask._suggested_mask(c.category, c.mask, kind, keys_take_tokens) END
             OFFSET 0) m(mask)
    WHERE tbl = ANY (own);
END $$;

CREATE FUNCTION agentmask.suggest(schema_name name DEFAULT 'public')
RETURNS TABLE (table_name text, column_name text, category text, visible boolean, mask text, options jsonb,
               reason text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin(), agentmask._own_schema(schema_name);
    PERFORM agentmask._log_survey('suggest', schema_name);
    RETURN QUERY
    SELECT s.tbl::regclass::text, s.col::text COLLATE "default", s.category, s.visible, s.mask, s.options, s.reason
    FROM agentmask._suggestions(agentmask._own_schema(schema_name)) s
    ORDER BY s.tbl::regclass::text COLLATE "C", s.attnum;
END $$;

CREATE FUNCTION agentmask.suggest_policy(schema_name name DEFAULT 'public') RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    tables jsonb;
    left_out text[];
BEGIN
    PERFORM agentmask._require_admin(), agentmask._own_schema(schema_name);
    PERFORM agentmask._log_survey('suggest_policy', schema_name);
    -- One table that the caller cannot grant would make the whole import fail.
    SELECT jsonb_object_agg(name, jsonb_build_object('columns', columns)) FILTER (WHERE grantable),
           array_agg(name ORDER BY name COLLATE "C") FILTER (WHERE NOT grantable)
    INTO tables, left_out
    FROM (SELECT tbl::regclass::text AS name, has_table_privilege(tbl, 'SELECT WITH GRANT OPTION') AS grantable,
                 jsonb_object_agg(col, jsonb_strip_nulls(jsonb_build_object(
                     'visible', nullif(visible, false), 'mask', mask, 'options', nullif(options, '{}'),
                     'category', category, 'reason', reason))) AS columns
          FROM agentmask._suggestions(agentmask._own_schema(schema_name)) GROUP BY tbl) t;
    IF left_out IS NOT NULL THEN
        RAISE NOTICE 'left out % table(s) on which you cannot grant SELECT: %', cardinality(left_out),
            array_to_string(left_out[:10], ', ') || CASE WHEN cardinality(left_out) > 10 THEN ', ...' ELSE '' END;
    END IF;
    RETURN jsonb_build_object('format', 1, 'tables', coalesce(tables, '{}'));
END $$;

-- 53_export.sql
-- A policy as a document. docs/policy.md gives the format.

CREATE FUNCTION agentmask._document_name(tbl oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
BEGIN
    RETURN (SELECT quote_ident(n.nspname) || '.' || quote_ident(c.relname)
            FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = tbl);
END $$;

CREATE FUNCTION agentmask._document(policy text) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT jsonb_build_object(
        'format', 1,
        'settings', p.settings,
        'tables', (
            SELECT coalesce(jsonb_object_agg(agentmask._document_name(t.tbl), CASE
                WHEN NOT t.allowed THEN '{"denied": true}'
                ELSE jsonb_build_object('columns', (
                    SELECT coalesce(jsonb_object_agg(a.attname, CASE
                        WHEN r.mask IS NULL THEN '{"visible": true}'
                        WHEN r.options = '{}' THEN jsonb_build_object('mask', r.mask)
                        ELSE jsonb_build_object('mask', r.mask, 'options', r.options) END), '{}')
                    FROM agentmask.column_rule r
                    JOIN pg_attribute a ON a.attrelid = r.tbl AND a.attnum = r.attnum AND NOT a.attisdropped
                    WHERE r.policy = $1 AND r.tbl = t.tbl)) END), '{}')
            FROM agentmask.table_rule t JOIN pg_class c ON c.oid = t.tbl WHERE t.policy = $1),
        'trusted_views', ARRAY(
            SELECT agentmask._document_name(v.tbl) COLLATE "C"
            FROM agentmask.trusted_view v JOIN pg_class c ON c.oid = v.tbl WHERE v.policy = $1 ORDER BY 1),
        'functions', (
            SELECT coalesce(jsonb_object_agg(rule, signatures), '{}')
            FROM (SELECT rule, array_agg(signature ORDER BY signature) AS signatures
                  FROM agentmask.function_rule f WHERE f.policy = $1 GROUP BY rule) by_rule))
    FROM agentmask.policy p WHERE p.name = $1
$$;

-- JSON with one member a line, in byte order, down to the level of a column. Changing one
-- rule therefore changes one line, and at most the comma of its neighbour.
CREATE FUNCTION agentmask._lay_out(value jsonb, depth integer) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    margin text := E'\n' || repeat('  ', depth);
BEGIN
    IF value IN ('{}', '[]') OR jsonb_typeof(value) NOT IN ('object', 'array') THEN
        RETURN value::text;
    ELSIF jsonb_typeof(value) = 'array' THEN
        RETURN (SELECT '[' || string_agg(margin || '  ' || e.item::text, ',' ORDER BY e.n) || margin || ']'
                FROM jsonb_array_elements(value) WITH ORDINALITY e(item, n));
    END IF;
    RETURN (SELECT '{' || string_agg(
                       format('%s  %s: %s', margin, to_json(m.key),
                              CASE WHEN depth < 3 THEN agentmask._lay_out(m.item, depth + 1) ELSE m.item::text END),
                       ',' ORDER BY m.key COLLATE "C") || margin || '}'
            FROM jsonb_each(value) m(key, item));
END $$;

CREATE FUNCTION agentmask.export_policy(policy text DEFAULT 'default') RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_policy(policy);
    PERFORM agentmask._log_read('export_policy', policy);
    RETURN agentmask._document(policy);
END $$;

CREATE FUNCTION agentmask.export_policy_text(policy text DEFAULT 'default') RETURNS text
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._lay_out(agentmask.export_policy(policy), 0)
$$;

-- 54_import.sql
-- Replacing a policy with a document.

-- A file's text without its byte-order mark.
CREATE FUNCTION agentmask._file_text(file text, argument text, megabytes integer) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    bytes bytea;
BEGIN
    PERFORM agentmask._require(file, argument);
    IF octet_length(file) > megabytes * 1048576 THEN
        PERFORM agentmask._fail(format('the document is larger than %s MB', megabytes),
                                'Remove comments and indentation, or split it into several policies.');
    END IF;
    -- As bytes, because the mark is not a character in every database encoding.
    bytes := convert_to(file, getdatabaseencoding());
    IF substr(bytes, 1, 3) = decode('efbbbf', 'hex') THEN
        file := convert_from(substr(bytes, 4), getdatabaseencoding());
    END IF;
    IF file !~ '[^[:space:]]' THEN
        PERFORM agentmask._fail('the document is empty', 'Pass the text of the file.');
    END IF;
    RETURN file;
END $$;

-- Keys as a JSON path, such as $.tables."public.users".columns.email.
CREATE FUNCTION agentmask._path(keys text[]) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT '$' || coalesce(string_agg(CASE
        WHEN key IS NULL THEN '[*]'
        WHEN key ~ '^[A-Za-z_][A-Za-z0-9_]{0,99}$' THEN '.' || key
        ELSE '.' || to_json(left(key, 200))::text END, '' ORDER BY n), '')
    FROM unnest(keys) WITH ORDINALITY k(key, n)
$$;

CREATE FUNCTION agentmask._parse_json(source text) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    document jsonb;
    too_deep boolean;
    repeated text[];
    cause text;
    place text;
BEGIN
    BEGIN
        document := source::jsonb;
        too_deep := document @? 'strict $.**{17}';
    EXCEPTION
    WHEN statement_too_complex THEN
        too_deep := true;
    WHEN data_exception OR program_limit_exceeded THEN
        GET STACKED DIAGNOSTICS cause = PG_EXCEPTION_DETAIL, place = PG_EXCEPTION_CONTEXT;
        PERFORM agentmask._fail(
            format('the document is not valid JSON%s: %s', ' at line ' || substring(place FROM E'^[^\n0-9]*([0-9]+)[^\n]*:'),
                   left(coalesce(nullif(cause, ''), SQLERRM), 200)),
            'Pass what export_policy or suggest_policy gave. For YAML, call import_allowlist.');
    END;
    IF too_deep THEN
        PERFORM agentmask._fail('the document is nested more than 16 levels deep', 'A policy needs 8 at most.');
    END IF;

    -- jsonb keeps the last of two equal keys, which may not be the one that a reviewer read.
    WITH RECURSIVE member(path, value, copies) AS (
        SELECT '{}'::text[], source::json, 1::bigint
        UNION ALL
        SELECT m.path || e.key, e.value, e.copies
        FROM member m, LATERAL (SELECT key, value, count(*) OVER (PARTITION BY key COLLATE "C") AS copies
                                FROM json_each(m.value)) e
        WHERE json_typeof(m.value) = 'object')
    SELECT path INTO repeated FROM member WHERE copies > 1 LIMIT 1;
    IF FOUND THEN
        PERFORM agentmask._fail(agentmask._path(repeated) || ': the key appears twice', 'Remove one of them.');
    END IF;
    RETURN document;
END $$;

-- Refuses anything but an object, with no keys but these if they are given.
CREATE FUNCTION agentmask._require_object(value jsonb, keys text[] DEFAULT NULL) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF jsonb_typeof(value) <> 'object' THEN
        PERFORM agentmask._fail(format('expected an object, found %s', jsonb_typeof(value)),
                                'agentmask.export_policy_text() shows the format.');
    ELSIF value - keys <> '{}' THEN
        PERFORM agentmask._fail(
            format('unknown key "%s"', (SELECT left(min(key), 200) FROM jsonb_object_keys(value - keys) key)),
            format('The keys here are %s.', array_to_string(keys, ', ')));
    END IF;
    RETURN value;
END $$;

CREATE FUNCTION agentmask._listed_names(value jsonb) RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF jsonb_typeof(value) <> 'array' OR value @? 'strict $[*] ? (@.type() != "string")' THEN
        PERFORM agentmask._fail('expected a list of names', 'For example ["public.a", "public.b"].');
    END IF;
    RETURN QUERY SELECT jsonb_array_elements_text(value);
END $$;

CREATE FUNCTION agentmask._find_table(obj text) RETURNS regclass
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    matches oid[] := agentmask._relations_named(obj);
BEGIN
    PERFORM agentmask._require_one(cardinality(matches), 'table', obj);
    RETURN matches[1];
END $$;

CREATE FUNCTION agentmask._table_from(policy text, tbl regclass, rule jsonb) RETURNS agentmask.table_rule
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_object(rule, '{columns,denied}');
    IF rule ? 'denied' AND rule <> '{"denied": true}' THEN
        PERFORM agentmask._fail('"denied" must be true, and stand alone', 'Give either "columns" or "denied": true.');
    ELSIF rule ? 'denied' THEN
        PERFORM agentmask._require_table(tbl);
    ELSE
        PERFORM agentmask._require_grantable(tbl), agentmask._require_support('table', tbl::oid::text);
    END IF;
    RETURN (policy, tbl, NOT rule ? 'denied')::agentmask.table_rule;
END $$;

CREATE FUNCTION agentmask._column_from(policy text, tbl regclass, col text, rule jsonb)
RETURNS agentmask.column_rule LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    checked jsonb := agentmask._require_object(rule, '{visible,mask,options,category,reason}');
    mask text := checked ->> 'mask';
    options jsonb := coalesce(nullif(checked -> 'options', 'null'), '{}');
BEGIN
    IF jsonb_typeof(checked -> 'visible') <> 'boolean' THEN
        PERFORM agentmask._fail('"visible" must be true or false', 'Write it without quotes.');
    ELSIF checked -> 'visible' IS DISTINCT FROM 'true' THEN
        mask := coalesce(mask, 'auto');
    ELSIF mask IS NOT NULL OR options <> '{}' THEN
        PERFORM agentmask._fail('a visible column cannot have a mask', 'Give either "visible": true or "mask".');
    END IF;
    RETURN agentmask._checked_column(policy, tbl, col, mask, options);
END $$;

CREATE FUNCTION agentmask._import_function(policy text, obj text, rule text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    fn oid := coalesce(agentmask._signed(obj), agentmask._find_function(obj));
BEGIN
    IF EXISTS (SELECT FROM agentmask.function_rule r
               WHERE r.policy = $1 AND r.signature = agentmask._signature(fn) AND (r.rule = 'deny') <> ($3 = 'deny')) THEN
        PERFORM agentmask._fail(format('function %s is denied, and also allowed or trusted', fn::regprocedure),
                                'Remove it from one of the lists.');
    END IF;
    PERFORM agentmask._put_function(policy, fn, rule);
END $$;

-- Fills an emptied policy. Whatever a check refuses is raised again with its place in the document.
CREATE FUNCTION agentmask._fill_policy(policy text, document jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    path text[] := '{}';
    entry record;
    col record;
    tbl regclass;
    tables agentmask.table_rule[];
    columns agentmask.column_rule[];
    detail text;
    hint text;
BEGIN
    PERFORM agentmask._require_object(document);
    IF document -> 'format' IS DISTINCT FROM '1' THEN
        path := '{format}';
        PERFORM agentmask._fail(format('expected 1, found %s', coalesce(left((document -> 'format')::text, 50), 'nothing')),
                                'This version of agentmask reads documents with "format": 1.');
    END IF;
    PERFORM agentmask._require_object(document, '{format,settings,tables,trusted_views,functions}');

    path := '{settings}';
    FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'settings')) LOOP
        path := ARRAY['settings', entry.key];
        UPDATE agentmask.policy p
        SET settings = agentmask._merge_settings(p.settings, jsonb_build_object(entry.key, entry.value))
        WHERE p.name = $1;
    END LOOP;

    path := '{tables}';
    IF NOT document ? 'tables' THEN
        PERFORM agentmask._fail('the key is missing', 'For a policy without tables, write "tables": {}.');
    END IF;
    FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'tables')) LOOP
        path := ARRAY['tables', entry.key];
        tbl := agentmask._find_table(entry.key);
        tables := array_append(tables, agentmask._table_from(policy, tbl, entry.value));
        path := ARRAY['tables', entry.key, 'columns'];
        FOR col IN SELECT * FROM jsonb_each(agentmask._require_object(entry.value -> 'columns')) LOOP
            path[4] := col.key;
            columns := array_append(columns, agentmask._column_from(policy, tbl, col.key, col.value));
        END LOOP;
    END LOOP;
    path := '{tables}';
    PERFORM agentmask._fail(format('table %s appears twice', t.tbl), 'Remove one of them.')
    FROM unnest(tables) t GROUP BY t.tbl HAVING count(*) > 1;
    -- All at once, because each statement that changes a policy discards the session's plans.
    INSERT INTO agentmask.table_rule SELECT * FROM unnest(tables);
    INSERT INTO agentmask.column_rule SELECT * FROM unnest(columns);

    path := '{trusted_views}';
    PERFORM agentmask._put_trusted_view(policy, agentmask._find_table(obj))
    FROM agentmask._listed_names(document -> 'trusted_views') obj;

    path := '{functions}';
    FOR entry IN SELECT * FROM jsonb_each(agentmask._require_object(document -> 'functions', '{allow,deny,trust}')) LOOP
        path := ARRAY['functions', entry.key];
        PERFORM agentmask._import_function(policy, obj, entry.key) FROM agentmask._listed_names(entry.value) obj;
    END LOOP;
EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
    IF detail LIKE 'rule: %' THEN
        PERFORM agentmask._fail(format('%s: %s', agentmask._path(path), SQLERRM), hint, substr(detail, 7), SQLSTATE);
    END IF;
    PERFORM agentmask._fail(format('%s: %s', agentmask._path(path), SQLERRM), 'Correct the document there.');
END $$;

-- `source` is the text that `fn` was given. It may be large, so the audit gets its hash.
CREATE FUNCTION agentmask._replace_policy(policy text, document jsonb, fn text, source text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    old_tables oid[] := agentmask._policy_tables(policy);
    old_settings jsonb := (SELECT p.settings FROM agentmask.policy p WHERE p.name = $1);
    lost text;
BEGIN
    DELETE FROM agentmask.column_rule r WHERE r.policy = $1;
    DELETE FROM agentmask.table_rule r WHERE r.policy = $1;
    DELETE FROM agentmask.trusted_view r WHERE r.policy = $1;
    DELETE FROM agentmask.function_rule r WHERE r.policy = $1;
    UPDATE agentmask.policy p SET settings = '{}' WHERE p.name = $1;
    PERFORM agentmask._fill_policy(policy, document);
    PERFORM agentmask._enforce(policy, ARRAY(SELECT DISTINCT unnest(old_tables || agentmask._policy_tables(policy))));
    PERFORM agentmask._log_change(
        fn, ARRAY['sha256:' || encode(sha256(convert_to(source, getdatabaseencoding())), 'hex')], policy);

    SELECT string_agg(key, ', ' ORDER BY key) INTO lost
    FROM jsonb_object_keys(old_settings) key WHERE document #> ARRAY['settings', key] IS NULL;
    IF lost IS NOT NULL THEN
        RAISE NOTICE 'settings that the document does not give are back at their defaults: %', lost;
    END IF;
END $$;

CREATE FUNCTION agentmask.import_policy(document text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy);
    PERFORM agentmask._replace_policy(policy, agentmask._parse_json(agentmask._file_text(document, 'document', 32)),
                                      'import_policy', document);
END $$;

-- 55_yaml.sql
-- A reader for the part of YAML that allowlists use: block and flow collections, plain and
-- quoted scalars, and comments. It makes one pass and does not recurse or expand aliases.
--
-- The result is flat. Each key or list item gives a row with a NULL value, and each scalar a
-- row with the path of its key. In a path, NULL stands for a list item.

CREATE TYPE agentmask._yaml_node AS (line integer, path text[], value text);

CREATE FUNCTION agentmask._yaml_fail(line integer, message text, hint text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $body$
    SELECT agentmask._fail(format('line %s: %s', line, message), hint)
$body$;

-- Every row repeats its path, so the work stays linear only while paths are short.
CREATE FUNCTION agentmask._yaml_check_path(line integer, path text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $body$
BEGIN
    IF cardinality(path) > 16 THEN
        PERFORM agentmask._yaml_fail(line, 'the document is nested more than 16 levels deep', 'An allowlist needs 5.');
    ELSIF octet_length(array_to_string(path, '')) > 500 THEN
        PERFORM agentmask._yaml_fail(line, 'the keys that lead here are longer than 500 bytes', 'A name has 63 at most.');
    END IF;
END $body$;

-- The text of a quoted scalar. generate-allowlist writes placeholders such as 'null'::jsonb.
CREATE FUNCTION agentmask._yaml_unquote(line integer, token text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $body$
BEGIN
    IF token ~ $re$^'(?:[^']|'')*'$$re$ THEN
        RETURN replace(substr(token, 2, length(token) - 2), '''''', '''');
    ELSIF token ~ $re$^'(?:[^']|'')*'::\w+$$re$ THEN
        RETURN token;
    ELSIF token !~ $re$^"(?:[^"\\]|\\.)*"$$re$ THEN
        PERFORM agentmask._yaml_fail(line, 'a quoted text must end on its line, with nothing after it',
                                     'Check its quotes.');
    END IF;
    BEGIN
        -- JSON has YAML's common escapes, except \xE9.
        RETURN regexp_replace(replace(token, E'\\\\', E'\\u005c'), $re$\\x$re$, $re$\\u00$re$, 'g')::jsonb #>> '{}';
    EXCEPTION WHEN data_exception THEN
        -- Most likely a placeholder. As a name it matches nothing, and is reported as written.
        RETURN token;
    END;
END $body$;

-- Reads one line of a flow collection. `path`, `closers` (the brackets still to come) and
-- `expects` (entry, colon, value or comma) carry the state to the next line.
CREATE FUNCTION agentmask._yaml_flow(line integer, source text, INOUT path text[], INOUT closers text,
                                     INOUT expects text, OUT nodes agentmask._yaml_node[])
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $body$
DECLARE
    -- Closing quotes are optional here, so that no attempt to match is ever given up.
    tokens constant text := $re$(?x) [][{},:] | \#.* | &[\w-]+
        | "(?:[^"\\]|\\.)*"? | '(?:[^']|'')*(?:'(?:::\w+)?)?
        | [^][{},:\s#&'"] (?: :*[^][{},:\s] | \s+[^][{},:\s#] )*$re$;
    token text;
    first text;
BEGIN
    nodes := '{}';
    FOR token IN SELECT m[1] FROM regexp_matches(source COLLATE "C", tokens, 'g') m LOOP
        first := left(token, 1);
        CONTINUE WHEN first IN ('#', '&');
        IF first IN ('"', '''') THEN
            token := agentmask._yaml_unquote(line, token);
        END IF;
        IF first = ':' AND expects = 'colon' THEN
            expects := 'value';
        ELSIF first = ',' AND expects <> 'entry' AND closers <> '' THEN
            path := trim_array(path, 1);
            expects := 'entry';
        ELSIF first = left(closers, 1) THEN
            path := trim_array(path, (expects <> 'entry')::integer);
            closers := substr(closers, 2);
            expects := 'comma';
        ELSIF expects IN ('colon', 'comma') OR first IN (':', ',', ']', '}')
              OR (first IN ('[', '{') AND expects = 'entry' AND closers LIKE '}%') THEN
            PERFORM agentmask._yaml_fail(line, format('unexpected "%s"', left(token, 50)),
                                         'Check the brackets, commas and colons up to here.');
        ELSIF expects = 'entry' AND closers LIKE '}%' THEN
            path := path || token;
            nodes := nodes || (line, path, NULL)::agentmask._yaml_node;
            expects := 'colon';
        ELSE
            IF expects = 'entry' THEN
                path := array_append(path, NULL);
                nodes := nodes || (line, path, NULL)::agentmask._yaml_node;
            END IF;
            IF first IN ('[', '{') THEN
                closers := translate(first, '[{', ']}') || closers;
                expects := 'entry';
            ELSE
                nodes := nodes || (line, path, token)::agentmask._yaml_node;
                expects := 'comma';
            END IF;
        END IF;
        IF cardinality(path) > 16 OR pg_column_size(path) > 500 THEN
            PERFORM agentmask._yaml_check_path(line, path);
        END IF;
    END LOOP;
END $body$;

CREATE FUNCTION agentmask._yaml_nodes(source text) RETURNS SETOF agentmask._yaml_node
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $body$
DECLARE
    quoted constant text := $re$"(?:[^"\\]|\\.)*"|'(?:[^']|'')*'$re$;
    -- A list item's dash, or a key with its colon.
    opener constant text := format(
        $re$^(?:-|(?:%s|(?:[^][{}\s#&'":-]|-[^\s:])(?::*[^\s:]|\s+[^\s:#])*)\s*:)(?:\s+|$)$re$, quoted);
    line integer := 0;
    rest text COLLATE "C";
    head text;
    indent integer;
    path text[] := '{}';
    -- Twice the indentation of each part of the path. A dash counts one more, because a list
    -- may stand at the indentation of its key.
    levels integer[] := '{}';
    level integer;
    -- Whether the last key or item still lacks a value, and whether its value is a | or > text.
    vacant boolean := true;
    in_text boolean := false;
    flow record;
    flow_line integer;
BEGIN
    FOR rest IN SELECT string_to_table(replace(replace(source, E'\r\n', E'\n'), E'\r', E'\n'), E'\n') LOOP
        line := line + 1;
        IF octet_length(rest) > 262144 THEN
            PERFORM agentmask._yaml_fail(line, 'the line is longer than 256 kB', 'Write one column a line.');
        END IF;
        CONTINUE WHEN left(ltrim(rest, E' \t'), 1) IN ('', '#');

        IF flow_line IS NULL THEN
            indent := length(rest) - length(ltrim(rest, ' '));
            rest := substr(rest, indent + 1);
            level := coalesce(levels[cardinality(levels)], -1);
            CONTINUE WHEN in_text AND 2 * indent > level;
            in_text := false;
            IF indent = 0 AND rest ~ $re$^(?:%YAML .*|(?:---|\.\.\.)(?:\s+#.*|\s*))$$re$ THEN
                CONTINUE WHEN rest LIKE '.%' OR (vacant AND path = '{}');
                PERFORM agentmask._yaml_fail(line, 'a second document starts here', 'Give one document.');
            ELSIF rest LIKE E'\t%' THEN
                PERFORM agentmask._yaml_fail(line, 'the line is indented with a tab', 'YAML is indented with spaces.');
            END IF;

            head := regexp_substr(rest, opener);
            IF head IS NULL AND NOT (vacant AND 2 * indent > level) THEN
                PERFORM agentmask._yaml_fail(line, format('expected "name:" or "- item", found "%s"', left(rest, 50)),
                                             'A colon or dash is followed by a plain space, not a no-break one.');
            END IF;
            WHILE head IS NOT NULL LOOP
                rest := substr(rest, length(head) + 1);
                level := 2 * indent + (rtrim(head, E' \t') = '-')::integer;
                IF level = ANY (levels) THEN
                    levels := levels[:array_position(levels, level) - 1];
                    path := path[:cardinality(levels)];
                ELSIF NOT (vacant AND level > ALL (levels)) THEN
                    PERFORM agentmask._yaml_fail(line, 'the indentation does not fit the lines above',
                                                 'Indent it like the other entries of its list or mapping.');
                END IF;
                indent := indent + length(head);
                head := nullif(rtrim(left(rtrim(head, E' \t'), -1), E' \t'), '');
                IF left(head, 1) IN ('"', '''') THEN
                    head := agentmask._yaml_unquote(line, head);
                END IF;
                levels := levels || level;
                path := array_append(path, head);
                IF cardinality(path) > 16 OR pg_column_size(path) > 500 THEN
                    PERFORM agentmask._yaml_check_path(line, path);
                END IF;
                RETURN NEXT (line, path, NULL)::agentmask._yaml_node;
                vacant := true;
                head := CASE WHEN head IS NULL THEN regexp_substr(rest, opener) END;
            END LOOP;

            IF rest LIKE '&%' THEN
                rest := regexp_replace(rest, $re$^&[\w-]+\s*$re$, '');
            END IF;
            CONTINUE WHEN left(rest, 1) IN ('', '#');
            IF left(rest, 1) NOT IN ('[', '{') THEN
                vacant := false;
                in_text := left(rest, 1) IN ('|', '>');
                IF left(rest, 1) IN ('"', '''') THEN
                    rest := agentmask._yaml_unquote(line, coalesce(
                        substring(rest FROM format($re$^((?:%s)(?:::\w+)?)(?:\s+#.*|\s*)$$re$, quoted)), rest));
                ELSE
                    rest := rtrim(split_part(replace(rest, E'\t', ' '), ' #', 1));
                END IF;
                RETURN NEXT (line, path, rest)::agentmask._yaml_node;
                CONTINUE;
            END IF;
            flow_line := line;
            flow := agentmask._yaml_flow(line, rest, path, '', 'value');
        ELSE
            flow := agentmask._yaml_flow(line, rest, flow.path, flow.closers, flow.expects);
        END IF;

        RETURN QUERY SELECT * FROM unnest(flow.nodes);
        IF flow.closers = '' THEN
            -- generate-allowlist tells people to uncomment the lines below "columns: {}".
            vacant := flow_line = line AND flow.nodes = '{}' AND path[cardinality(path)] IS NOT DISTINCT FROM 'columns';
            flow_line := NULL;
        END IF;
    END LOOP;
    IF flow_line IS NOT NULL THEN
        PERFORM agentmask._yaml_fail(flow_line, 'a bracket that opens here is never closed', 'Add the } or ].');
    END IF;
END $body$;

-- 56_allowlist.sql
-- Turns a sanitized-db-mcp allowlist into a policy document. Its types and placeholders are not used.

CREATE FUNCTION agentmask._allowlist_fail(node agentmask._yaml_node, message text, hint text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._yaml_fail(node.line, format('%s: %s', agentmask._path(node.path), message), hint)
$$;

-- The nodes that name a table, a column or a function, and the key allowed_functions.
-- Refuses whatever else could have been meant to change the policy.
CREATE FUNCTION agentmask._allowlist_nodes(yaml text) RETURNS SETOF agentmask._yaml_node
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    node agentmask._yaml_node;
    depth integer;
    key text;
    has_tables boolean := false;
BEGIN
    FOR node IN SELECT * FROM agentmask._yaml_nodes(yaml) LOOP
        depth := cardinality(node.path);
        key := node.path[depth];
        CONTINUE WHEN node.path[5] IN ('type', 'placeholder');
        IF node.path[1] = 'allowed_functions' AND depth > 1 THEN
            IF depth > 2 OR key IS NOT NULL THEN
                PERFORM agentmask._allowlist_fail(node, 'expected a list of function names', 'Write [COUNT, SUM].');
            ELSIF node.value IS NOT NULL THEN
                RETURN NEXT node;
            END IF;
        ELSIF node.value IS NOT NULL THEN
            -- What an alias stands for does not matter where it only gives a column's type.
            CONTINUE WHEN node.value IN ('~', 'null', 'Null', 'NULL') OR (depth = 4 AND node.value LIKE '*%');
            PERFORM agentmask._allowlist_fail(
                node, format('expected a %s, found "%s"', CASE node.path WHEN '{allowed_functions}' THEN 'list'
                                                          ELSE 'mapping' END, left(node.value, 50)),
                'Write it out, as in id: {type: integer, placeholder: 0}. To hide a column, leave it out.');
        ELSIF key IS NULL THEN
            PERFORM agentmask._allowlist_fail(node, 'expected a mapping, found a list', 'Write "name:" for each entry.');
        ELSIF (depth = 1 AND key NOT IN ('tables', 'allowed_functions')) OR (depth = 3 AND key <> 'columns') OR depth = 5 THEN
            PERFORM agentmask._allowlist_fail(node, 'unknown key', format(
                'Check its indentation. The keys here are: %s.',
                CASE depth WHEN 1 THEN 'tables, allowed_functions' WHEN 3 THEN 'columns' ELSE 'type, placeholder' END));
        ELSE
            has_tables := has_tables OR node.path = '{tables}';
            RETURN NEXT node;
        END IF;
    END LOOP;
    IF NOT has_tables THEN
        PERFORM agentmask._fail('the allowlist has no key "tables"', 'For a policy without tables, write tables: {}.');
    END IF;
END $$;

-- The only match of a name. Each match has a rank; the lowest wins, and a tie is refused.
CREATE FUNCTION agentmask._allowlist_match(node agentmask._yaml_node, kind text, ranks integer[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF ranks[1] IS NULL THEN
        PERFORM agentmask._allowlist_fail(node, format('the %s does not exist', kind), 'Correct or remove the entry.');
    ELSIF ranks[1] = ranks[2] THEN
        PERFORM agentmask._allowlist_fail(node, format('more than one %s has this name', kind),
                                          'Give its exact letter case, and for a table its schema.');
    END IF;
END $$;

CREATE FUNCTION agentmask._allowlist_columns(tbl oid, nodes agentmask._yaml_node[]) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    listed record;
    columns jsonb := '{}';
BEGIN
    FOR listed IN
        SELECT (n.line, n.path, NULL)::agentmask._yaml_node AS node,
               array_agg(rank ORDER BY rank) AS ranks, (array_agg(a.attname ORDER BY rank))[1] AS col
        FROM unnest(nodes) n
        LEFT JOIN pg_attribute a ON a.attrelid = tbl AND a.attnum > 0 AND NOT a.attisdropped
                                AND lower(a.attname::text COLLATE "default") = lower(n.path[4]),
        LATERAL (SELECT (a.attname::text <> n.path[4])::integer) r(rank)
        GROUP BY n.line, n.path ORDER BY n.line
    LOOP
        IF listed.ranks IS DISTINCT FROM '{0}' THEN
            PERFORM agentmask._allowlist_match(listed.node, 'column', listed.ranks);
        END IF;
        columns := columns || jsonb_build_object(listed.col, '{"visible": true}'::jsonb);
    END LOOP;
    RETURN columns;
END $$;

-- A bare name means the table in schema public, as generate-allowlist writes it, or else the
-- only one of that name.
CREATE FUNCTION agentmask._allowlist_tables(nodes agentmask._yaml_node[])
RETURNS TABLE (node agentmask._yaml_node, tbl oid, columns jsonb)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_nestloop = off SET jit = off AS $$
DECLARE
    ranks integer[];
    members agentmask._yaml_node[];
BEGIN
    FOR node.line, node.path, members, ranks, tbl IN
        WITH listed AS (
            SELECT min(n.line) AS line, n.path[2] AS name,
                   array_agg(n) FILTER (WHERE cardinality(n.path) = 4) AS members
            FROM unnest(nodes) n WHERE n.path[1] = 'tables' AND cardinality(n.path) > 1 GROUP BY 2),
        relation AS (
            SELECT c.oid, s.nspname::text COLLATE "default" AS schema, c.relname::text COLLATE "default" AS name
            FROM pg_class c JOIN pg_namespace s ON s.oid = c.relnamespace
            WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
              AND s.nspname NOT IN ('pg_catalog', 'information_schema', 'agentmask')),
        spelling AS (
            SELECT oid, schema || '.' || name AS name, 0 AS rank FROM relation
            UNION ALL SELECT oid, name, CASE schema WHEN 'public' THEN 0 ELSE 2 END FROM relation),
        matched AS (
            SELECT l.name, s.oid, s.rank + (s.name <> l.name)::integer AS rank
            FROM listed l JOIN spelling s ON lower(s.name) = lower(l.name))
        SELECT l.line, ARRAY['tables', l.name], l.members, m.ranks, m.oid
        FROM listed l LEFT JOIN (
            SELECT name, array_agg(rank ORDER BY rank) AS ranks, (array_agg(oid ORDER BY rank))[1] AS oid
            FROM matched GROUP BY name) m USING (name)
        ORDER BY l.line
    LOOP
        PERFORM agentmask._allowlist_match(node, 'table', ranks);
        columns := agentmask._allowlist_columns(tbl, members);
        RETURN NEXT;
    END LOOP;
END $$;

-- Whether a function only computes its result. An allow rule overrides the safe list, so a
-- name in a file written for another tool gets one for nothing else.
CREATE FUNCTION agentmask._only_computes(fn pg_proc) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN fn.prosecdef THEN false
        WHEN fn.pronamespace <> 'pg_catalog'::regnamespace THEN (
            SELECT lanname IN ('sql', 'plpgsql') OR fn.prokind = 'a' OR (lanname = 'c' AND fn.provolatile = 'i')
            FROM pg_language WHERE oid = fn.prolang)
        WHEN fn.proname IN ('random', 'random_normal', 'gen_random_uuid', 'clock_timestamp', 'timeofday',
                            'pg_typeof', 'pg_size_pretty') THEN true
        ELSE fn.provolatile <> 'v' AND fn.proname !~ '^_?pg_|^txid_|^has_|_to_xml|^current_setting$' END
$$;

-- The signatures that one entry of allowed_functions stands for.
CREATE FUNCTION agentmask._allowlist_function(node agentmask._yaml_node) RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted text := lower(node.value);
    label text := format('line %s: function "%s"', node.line, left(node.value, 200));
    named record;
BEGIN
    -- These are syntax, which every agent may use.
    IF wanted IN ('coalesce', 'nullif', 'greatest', 'least', 'cast', 'case', 'exists', 'array', 'row', 'grouping',
                  'current_date', 'current_time', 'current_timestamp', 'localtime', 'localtimestamp') THEN
        RETURN;
    END IF;
    -- A built-in name covers extensions' overloads, but not a look-alike in someone's schema.
    WITH candidate AS (
        SELECT p.oid, p.pronamespace, agentmask._only_computes(p) AS harmless,
               s.nspname = 'pg_catalog' AS built_in, bool_or(s.nspname = 'pg_catalog') OVER () AS name_is_built_in
        FROM pg_proc p JOIN pg_namespace s ON s.oid = p.pronamespace
        WHERE s.nspname !~ '^(pg_temp_|agentmask$|information_schema$)' AND p.prokind <> 'p'
          AND (wanted IN (lower(p.proname::text COLLATE "default"), lower(s.nspname || '.' || p.proname COLLATE "default"))
               OR (wanted = 'trim' AND p.proname IN ('btrim', 'ltrim', 'rtrim'))))
    SELECT array_agg(oid) FILTER (WHERE harmless) AS allowed, bool_and(harmless) AS harmless,
           bool_or(built_in) AS built_in, count(DISTINCT pronamespace) AS schemas
    INTO named FROM candidate
    WHERE built_in OR NOT name_is_built_in
       OR oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e');

    IF named.schemas = 0 THEN
        RAISE WARNING '% does not exist, and is left out', label;
    ELSIF named.schemas > 1 AND NOT named.built_in THEN
        PERFORM agentmask._allowlist_fail(node, format('more than one schema has a function "%s"', node.value),
                                          'Write schema.name.');
    ELSIF NOT named.harmless THEN
        RAISE WARNING '% can do more than compute a value, and is left out', label
        USING HINT = 'If agents need it, call agentmask.allow_function().';
        RETURN;
    ELSIF NOT named.built_in THEN
        RAISE WARNING '% is not built in; agents may now call it', label
        USING HINT = 'Check what it does. agentmask.deny_function() takes it back.';
    END IF;
    RETURN QUERY SELECT agentmask._signature(fn) FROM unnest(named.allowed) fn;
END $$;

CREATE FUNCTION agentmask._allowlist_document(yaml text) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    nodes agentmask._yaml_node[] := ARRAY(SELECT n FROM agentmask._allowlist_nodes(yaml) n);
    functions agentmask._yaml_node[] := ARRAY(SELECT n FROM unnest(nodes) n WHERE n.value IS NOT NULL);
    document jsonb;
BEGIN
    PERFORM agentmask._allowlist_fail((max(line), path, NULL), 'the key appears twice', 'Remove one of them.')
    FROM unnest(nodes) WHERE value IS NULL GROUP BY path HAVING count(*) > 1;
    IF cardinality(functions) > 1000 THEN
        PERFORM agentmask._allowlist_fail(functions[1001], 'more than 1000 functions are listed',
                                          'Without allowed_functions, agents may call every safe function.');
    END IF;

    WITH listed AS MATERIALIZED (
        SELECT *, row_number() OVER (PARTITION BY tbl ORDER BY (node).line) AS copy
        FROM agentmask._allowlist_tables(nodes)),
    -- generate-allowlist lists each partition with no columns. As a rule of its own, that
    -- would hide the columns that its parent shows.
    follower AS (
        SELECT l.tbl FROM listed l, agentmask._ancestors(l.tbl) parent
        WHERE l.columns = '{}' AND l.tbl IN (SELECT inhrelid FROM pg_inherits) AND parent IN (SELECT tbl FROM listed))
    SELECT jsonb_build_object('format', 1, 'tables', coalesce(
               jsonb_object_agg(agentmask._document_name(tbl), jsonb_build_object('columns', columns)), '{}'))
    INTO document FROM listed
    WHERE CASE WHEN copy = 1 THEN tbl NOT IN (SELECT tbl FROM follower)
               ELSE agentmask._allowlist_fail(node, 'the table appears twice', 'Remove one of them.') IS NULL END;

    IF EXISTS (SELECT FROM unnest(nodes) WHERE path = '{allowed_functions}') THEN
        document := document || jsonb_build_object(
            'settings', '{"functions": "allowlist"}'::jsonb,
            'functions', jsonb_build_object('allow', ARRAY(
                SELECT agentmask._allowlist_function(n) FROM unnest(functions) n)));
    END IF;
    RETURN document;
END $$;

CREATE FUNCTION agentmask.import_allowlist(yaml text, policy text DEFAULT 'default') RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._begin_change(policy);
    PERFORM agentmask._replace_policy(policy, agentmask._allowlist_document(agentmask._file_text(yaml, 'yaml', 16)),
                                      'import_allowlist', yaml);
END $$;

-- 57_exposure.sql
-- What PostgreSQL's own privileges let agents do, and the SQL that takes it away.

CREATE TYPE agentmask._finding AS (severity text, code text, object text, message text, fix text);

-- Every role whose sessions are an agent's, once for each policy that it falls under.
CREATE VIEW agentmask._agent_roles AS
SELECT g.role, g.policy, g.expires_at, true AS registered
FROM agentmask.agent g JOIN pg_catalog.pg_roles r ON r.oid = g.role
UNION ALL
SELECT r.oid::regrole, g.policy, min(g.expires_at), false
FROM agentmask.agent g, pg_catalog.pg_roles r
WHERE CASE WHEN pg_has_role(r.oid, g.role, 'USAGE')
           THEN r.oid NOT IN (SELECT role FROM agentmask.agent) AND NOT agentmask._is_admin(r.oid) END
GROUP BY r.oid, g.policy;

-- The roles whose privileges an agent can use, SET ROLE included; 0 is PUBLIC. What a role has
-- only through the agent that it inherits from is listed for that agent alone.
CREATE VIEW agentmask._agent_holders AS
SELECT a.role AS agent, a.policy, h.oid AS holder
FROM agentmask._agent_roles a
JOIN pg_catalog.pg_roles own ON own.oid = a.role AND NOT own.rolsuper
JOIN (SELECT oid FROM pg_catalog.pg_roles UNION ALL SELECT 0) h
  ON CASE h.oid WHEN 0 THEN a.registered ELSE pg_has_role(a.role, h.oid, 'MEMBER') END
WHERE a.registered OR NOT EXISTS (
    SELECT FROM agentmask.agent g
    WHERE pg_has_role(a.role, g.role, 'USAGE') AND pg_has_role(g.role, h.oid, 'MEMBER'));

CREATE FUNCTION agentmask._who(agent regrole, holder oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE holder WHEN 0 THEN 'every agent, through PUBLIC,'
                       WHEN agent THEN format('agent %s', agent)
                       ELSE format('agent %s, as a member of %s,', agent, holder::regrole) END
$$;

-- Ends the memberships through which a role reaches another.
CREATE FUNCTION agentmask._leave_sql(who regrole, reached oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(command, ' ' ORDER BY command) FROM (
        SELECT format('REVOKE %s FROM %s%s CASCADE;', m.roleid::regrole, who, CASE
            WHEN current_setting('server_version_num')::integer >= 160000 THEN ' GRANTED BY ' || m.grantor::regrole END)
        FROM pg_auth_members m WHERE m.member = who AND pg_has_role(m.roleid, reached, 'MEMBER')
        UNION ALL
        SELECT format('ALTER DATABASE %I OWNER TO CURRENT_USER;', datname) FROM pg_database
        WHERE datname = current_database() AND datdba = who AND reached = 'pg_database_owner'::regrole
    ) commands(command)
$$;

-- Takes a privilege from an agent. A group keeps it, since others may rely on that: the agent
-- leaves the group. `privilege` is as in "SELECT ON t". Only its grantor can revoke a grant.
CREATE FUNCTION agentmask._revoke_sql(agent regrole, holder oid, privilege text, grantor oid, owner oid) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN holder NOT IN (0, agent) THEN agentmask._leave_sql(agent, holder)
                WHEN grantor = owner THEN command
                ELSE format('SET ROLE %s; %s RESET ROLE;', grantor::regrole, command) END
    FROM format('REVOKE %s FROM %s CASCADE;', privilege,
                CASE holder WHEN 0 THEN 'PUBLIC' ELSE agent::text END) command
$$;

-- The column grants that agentmask made. A REVOKE on the whole table removes them too.
CREATE FUNCTION agentmask._regrant_sql(agent regrole, tbl regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'GRANT SELECT (' || string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum)
           || format(') ON %s TO %s;', $2, $1)
    FROM agentmask.column_grant g
    JOIN pg_attribute a ON a.attrelid = g.tbl AND a.attnum = g.attnum AND NOT a.attisdropped
    WHERE g.role = $1 AND g.tbl = $2
$$;

-- What a policy withholds of these columns of a table (NULL: all), in words, or NULL.
CREATE FUNCTION agentmask._withheld(policy text, tbl oid, attnums smallint[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (SELECT bool_and(allowed) FROM agentmask._rulers(policy, tbl)) IS NOT TRUE THEN
        RETURN format('%s, which is outside policy "%s"', tbl::regclass, policy);
    END IF;
    RETURN (SELECT 'hidden columns of ' || tbl::regclass || ': ' || string_agg(quote_ident(r.col), ', ' ORDER BY r.attnum)
            FROM agentmask._column_rules(policy, tbl) r JOIN pg_class c ON c.oid = tbl
            WHERE (attnums IS NULL OR r.attnum = ANY (attnums))
              AND (r.mask IS NOT NULL OR (c.relhassubclass AND agentmask._hidden_below(policy, tbl, r.col))));
END $$;

-- The same for reading a table or view. A view reads with its owner's rights, so all that its
-- query uses counts, unless it is trusted or has security_invoker.
CREATE FUNCTION agentmask._exposed(policy text, tbl oid, attnums smallint[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    IF agentmask._is_masked_view(policy, tbl) THEN
        RETURN NULL;
    END IF;
    RETURN (
        WITH RECURSIVE reached(oid, attnums) AS (
            SELECT $2, $3
            UNION
            SELECT used.* FROM reached
            JOIN pg_class v ON v.oid = reached.oid AND v.relkind = 'v'
            JOIN pg_rewrite w ON w.ev_class = v.oid AND w.ev_type = '1',
            LATERAL (
                -- A whole-row reference leaves no trace in pg_depend.
                SELECT d.refobjid, CASE WHEN w.ev_action::text NOT LIKE '%:varattno 0 %'
                                        THEN array_agg(d.refobjsubid::smallint) END
                FROM pg_depend d
                WHERE d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid
                  AND d.refclassid = 'pg_class'::regclass AND d.refobjid <> v.oid
                GROUP BY d.refobjid) used
            WHERE NOT EXISTS (SELECT FROM agentmask.trusted_view t WHERE t.policy = $1 AND t.tbl = v.oid)
              AND NOT agentmask._is_masked_view($1, v.oid)
              AND NOT EXISTS (SELECT FROM pg_options_to_table(v.reloptions) o
                              WHERE CASE WHEN o.option_name = 'security_invoker' THEN o.option_value::boolean END))
        SELECT string_agg(DISTINCT agentmask._withheld($1, r.oid, r.attnums), '; ')
        FROM reached r JOIN pg_class c ON c.oid = r.oid
        WHERE c.relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
          AND (c.relkind IN ('r', 'p', 'm', 'f')
               OR EXISTS (SELECT FROM agentmask.table_rule t WHERE t.policy = $1 AND t.tbl = c.oid)
               OR EXISTS (SELECT FROM agentmask.trusted_view t WHERE t.policy = $1 AND t.tbl = c.oid)));
END $$;

CREATE VIEW agentmask._user_tables AS
SELECT c.oid, c.relkind, c.relnamespace, c.relowner, c.relacl, c.relhassubclass
FROM pg_catalog.pg_class c
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
  AND c.relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace);

-- Each way in which an agent could read, on privileges alone, what its policy withholds.
CREATE FUNCTION agentmask._open_reads() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH holder AS MATERIALIZED (SELECT * FROM agentmask._agent_holders),
    granted AS MATERIALIZED (
        SELECT h.*, t.oid, g.grantor, NULL::smallint[] AS attnums, NULL AS columns
        FROM agentmask._user_tables t, aclexplode(t.relacl) g JOIN holder h ON h.holder = g.grantee
        WHERE g.privilege_type = 'SELECT' AND g.grantee <> t.relowner
        UNION ALL
        SELECT h.*, t.oid, g.grantor, array_agg(a.attnum),
               ' (' || string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum) || ')'
        FROM agentmask._user_tables t JOIN pg_attribute a ON a.attrelid = t.oid AND NOT a.attisdropped,
             aclexplode(a.attacl) g JOIN holder h ON h.holder = g.grantee
        WHERE g.privilege_type = 'SELECT' AND a.attacl IS NOT NULL
          -- Nearly all grants are on plainly visible columns, and need no closer look.
          AND NOT (t.relkind <> 'v' AND NOT t.relhassubclass AND EXISTS (
              SELECT FROM agentmask.column_rule r
              WHERE r.policy = h.policy AND r.tbl = t.oid AND r.attnum = a.attnum AND r.mask IS NULL))
        GROUP BY h.agent, h.policy, h.holder, t.oid, g.grantor),
    exposed AS MATERIALIZED (
        SELECT g.*, t.relkind, t.relowner, agentmask._exposed(g.policy, g.oid, g.attnums) AS what
        FROM granted g JOIN agentmask._user_tables t USING (oid)
        WHERE EXISTS (SELECT FROM pg_roles r WHERE pg_has_role(g.agent, r.oid, 'MEMBER')
                                               AND has_schema_privilege(r.oid, t.relnamespace, 'USAGE')))
    SELECT 'warning', CASE relkind WHEN 'v' THEN 'view_grant' ELSE 'table_grant' END, oid::regclass::text,
           format('%s holds SELECT on %s, which opens %s', agentmask._who(agent, holder), oid::regclass, what),
           concat_ws(' ',
               agentmask._revoke_sql(agent, holder, format('SELECT%s ON %s', columns, oid::regclass), grantor, relowner),
               CASE WHEN holder = agent THEN agentmask._regrant_sql(agent, oid) END)
    FROM exposed WHERE what IS NOT NULL
    UNION ALL
    SELECT 'error', 'reads_all_data', agent::text,
           format('%s holds SELECT on every table, the token key included', agentmask._who(agent, holder)),
           agentmask._leave_sql(agent, holder)
    FROM holder WHERE holder = 'pg_read_all_data'::regrole
$$;

CREATE FUNCTION agentmask._powerful_agents() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'error', 'too_powerful', a.role::text, format('agent %s can get round any policy: %s', a.role, why),
           concat_ws(' ',
               CASE WHEN r.rolsuper OR r.rolreplication THEN format('ALTER ROLE %s NOSUPERUSER NOREPLICATION;', a.role) END,
               (SELECT format('SELECT agentmask.remove_admin(%L);', role) FROM agentmask.admin WHERE role = a.role),
               (SELECT string_agg(DISTINCT agentmask._leave_sql(a.role, m.roleid), ' ') FROM pg_auth_members m
                WHERE m.member = a.role AND agentmask._too_powerful(m.roleid) IS NOT NULL))
    FROM agentmask._agent_roles a JOIN pg_roles r ON r.oid = a.role, agentmask._too_powerful(a.role) why
    WHERE why IS NOT NULL
$$;

-- An owner can read, change and grant what it owns, whatever has been revoked.
CREATE FUNCTION agentmask._owned_tables() RETURNS TABLE (policy text, tbl oid, finding agentmask._finding)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT h.policy, t.oid,
           ('error', 'owns_table', t.oid::regclass::text,
            format('%s owns %s', agentmask._who(h.agent, h.holder), t.oid::regclass),
            CASE WHEN h.holder <> h.agent THEN agentmask._leave_sql(h.agent, h.holder)
                 ELSE concat_ws(' ', format('ALTER TABLE %s OWNER TO CURRENT_USER;', t.oid::regclass),
                                agentmask._regrant_sql(h.agent, t.oid)) END)::agentmask._finding
    FROM agentmask._user_tables t JOIN agentmask._agent_holders h ON h.holder = t.relowner
$$;

-- 58_doctor_roles.sql
-- Findings about agents' roles and privileges, beyond what they can read.

CREATE FUNCTION agentmask._role_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'error', 'two_policies', role::text,
           format('role %s inherits the policies %s, so its statements are refused',
                  role, string_agg(format('"%s"', policy), ' and ' ORDER BY policy)),
           format('SELECT agentmask.add_agent(%L, %L, policy => %L);', role, min(expires_at), min(policy))
    FROM agentmask._agent_roles GROUP BY role HAVING count(*) > 1
$$;

CREATE FUNCTION agentmask._database_and_schema_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH place(kind, name, owner, acl, here, template) AS (
        SELECT 'DATABASE', quote_ident(datname), datdba, coalesce(datacl, acldefault('d', datdba)),
               datname = current_database(), datistemplate
        FROM pg_database WHERE datallowconn
        UNION ALL
        SELECT 'SCHEMA', quote_ident(nspname), nspowner, coalesce(nspacl, acldefault('n', nspowner)), true, false
        FROM pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_')
    SELECT risk.severity, risk.code, p.name,
           format('%s ' || risk.message, agentmask._who(h.agent, h.holder), lower(p.kind), p.name),
           CASE WHEN h.agent = h.holder AND h.agent = p.owner
                THEN format('ALTER %s %s OWNER TO CURRENT_USER;', p.kind, p.name)
                ELSE agentmask._revoke_sql(h.agent, h.holder, format('%s ON %s %s', g.privilege_type, p.kind, p.name),
                                           g.grantor, p.owner) END
    FROM place p
    CROSS JOIN aclexplode(p.acl) g
    JOIN agentmask._agent_holders h ON h.holder = g.grantee
    JOIN LATERAL (VALUES
        ('CREATE', true, 'warning', 'can_create', 'can create objects in %s %s'),
        ('TEMPORARY', true, 'info', 'can_create_temporary', 'can create temporary objects in %s %s'),
        ('CONNECT', false, CASE WHEN p.template THEN 'info' ELSE 'warning' END, 'other_database',
         'can connect to %s %s, where this database''s policy and audit do not apply')
    ) risk(privilege, here, severity, code, message) ON risk.privilege = g.privilege_type AND risk.here = p.here
$$;

CREATE FUNCTION agentmask._grant_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH holder AS MATERIALIZED (SELECT * FROM agentmask._agent_holders)
    SELECT 'warning', 'write_grant', t.oid::regclass::text,
           format('%s holds privileges to change %s', agentmask._who(h.agent, h.holder), t.oid::regclass),
           agentmask._revoke_sql(h.agent, h.holder, format(
               '%s ON %s', string_agg(DISTINCT g.privilege_type, ', '), t.oid::regclass), g.grantor, t.relowner)
    FROM agentmask._user_tables t
    CROSS JOIN LATERAL (SELECT t.relacl UNION ALL
                        SELECT attacl FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped) acls(acl)
    CROSS JOIN aclexplode(acls.acl) g
    JOIN holder h ON h.holder = g.grantee AND h.holder <> t.relowner
    WHERE g.privilege_type IN ('INSERT', 'UPDATE', 'DELETE', 'TRUNCATE', 'TRIGGER')
    GROUP BY t.oid, t.relowner, h.agent, h.holder, g.grantor
    UNION ALL
    SELECT 'warning', 'write_grant', agent::text,
           format('%s holds privileges to change every table', agentmask._who(agent, holder)),
           agentmask._leave_sql(agent, holder)
    FROM holder WHERE holder = 'pg_write_all_data'::regrole
    UNION ALL
    SELECT 'warning', 'default_grant', d.defaclrole::regrole::text,
           format('%s will hold SELECT on each table that %s creates%s',
                  agentmask._who(h.agent, h.holder), d.defaclrole::regrole, scope),
           CASE WHEN h.holder IN (0, h.agent)
                THEN format('ALTER DEFAULT PRIVILEGES FOR ROLE %s%s ', d.defaclrole::regrole, scope) ELSE '' END
           || agentmask._revoke_sql(h.agent, h.holder, 'SELECT ON TABLES', d.defaclrole, d.defaclrole)
    FROM pg_default_acl d, concat(' in schema ' || nullif(d.defaclnamespace, 0)::regnamespace) scope,
         aclexplode(d.defaclacl) g JOIN holder h ON h.holder = g.grantee
    WHERE d.defaclobjtype = 'r' AND g.privilege_type = 'SELECT' AND g.grantee <> d.defaclrole
    UNION ALL
    SELECT 'warning', 'missing_grant', tbl::text,
           format('agent %s has lost SELECT on visible columns of %s', role, tbl), agentmask._regrant_sql(role, tbl)
    FROM agentmask.column_grant
    WHERE role IN (SELECT oid FROM pg_roles) AND NOT has_column_privilege(role, tbl, attnum, 'SELECT')
    GROUP BY role, tbl
$$;

-- Extensions answer for their own SECURITY DEFINER functions.
CREATE FUNCTION agentmask._function_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'warning', 'trusted_search_path', p.oid::regprocedure::text,
           format('trusted function %s sees real values, and has no search_path of its own',
                  p.oid::regprocedure),
           format('ALTER ROUTINE %s SET search_path = pg_catalog, %s, pg_temp;',
                  p.oid::regprocedure, p.pronamespace::regnamespace)
    FROM agentmask.function_rule r, agentmask._signed(r.signature) fn JOIN pg_proc p ON p.oid = fn
    JOIN pg_language l ON l.oid = p.prolang
    WHERE r.rule = 'trust' AND l.lanname NOT IN ('c', 'internal') AND p.prosqlbody IS NULL
      AND NOT EXISTS (SELECT FROM unnest(p.proconfig) setting WHERE starts_with(setting, 'search_path='))
    UNION ALL
    SELECT 'info', 'definer_function', p.oid::regprocedure::text,
           format('%s holds EXECUTE on %s, which has the privileges of %s',
                  agentmask._who(h.agent, h.holder), p.oid::regprocedure, p.proowner::regrole),
           agentmask._revoke_sql(h.agent, h.holder, format('EXECUTE ON ROUTINE %s', p.oid::regprocedure),
                                 g.grantor, p.proowner)
    FROM pg_proc p, aclexplode(coalesce(p.proacl, acldefault('f', p.proowner))) g
    JOIN agentmask._agent_holders h ON h.holder = g.grantee
    WHERE p.prosecdef AND p.proowner <> h.holder AND p.pronamespace <> 'agentmask'::regnamespace
      AND p.prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
      AND p.oid NOT IN (SELECT objid FROM pg_depend WHERE classid = 'pg_proc'::regclass AND deptype = 'e')
      AND NOT EXISTS (SELECT FROM agentmask.function_rule r
                      WHERE r.policy = h.policy AND r.rule = 'trust' AND r.signature = agentmask._signature(p.oid))
$$;

-- 59_doctor.sql
-- doctor, and its findings about what visible columns and masks give away.

-- Each column of each table with a rule of its own. A NULL mask is visible.
CREATE VIEW agentmask._ruled_columns AS
SELECT t.policy, t.tbl, a.attnum, a.attname AS col, a.atttypid AS type, a.attgenerated <> '' AS generated,
       CASE WHEN r.tbl IS NULL THEN 'auto' ELSE r.mask END AS mask, coalesce(r.options, '{}') AS options
FROM agentmask.table_rule t
JOIN pg_catalog.pg_attribute a ON a.attrelid = t.tbl AND a.attnum > 0 AND NOT a.attisdropped
LEFT JOIN agentmask.column_rule r ON r.policy = t.policy AND r.tbl = t.tbl AND r.attnum = a.attnum
WHERE t.allowed;

CREATE FUNCTION agentmask._column_finding(c agentmask._ruled_columns, code text, problem text,
                                          mask text DEFAULT 'auto', options jsonb DEFAULT '{}')
RETURNS agentmask._finding LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'warning', code, format('%s.%I', c.tbl, c.col), format('%s.%I %s (policy "%s")', c.tbl, c.col, problem, c.policy),
           format('SELECT agentmask.mask_column(%L, %L, %L, %L, policy => %L);', c.tbl, c.col, $4, $5, c.policy)
$$;

CREATE FUNCTION agentmask._visible_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH described AS MATERIALIZED (
        SELECT c, c.col, c.type, coalesce(d.description, '') AS comment FROM agentmask._ruled_columns c
        LEFT JOIN pg_description d ON d.classoid = 'pg_class'::regclass AND d.objoid = c.tbl AND d.objsubid = c.attnum
        -- What an untrusted view shows is masked already, by the rules of its base tables.
        WHERE c.mask IS NULL AND (c.tbl NOT IN (SELECT oid FROM pg_class WHERE relkind = 'v')
                                  OR (c.policy, c.tbl) IN (SELECT policy, tbl FROM agentmask.trusted_view)))
    -- Names repeat from table to table, so each is classified once.
    SELECT agentmask._column_finding(c, 'visible_personal', format('is visible and looks personal: %s', category))
    FROM (SELECT array_agg(c) AS alike, agentmask._personal_category(col, type, nullif(comment, '')) AS category
          FROM described GROUP BY col, type, comment OFFSET 0) kinds, unnest(alike) c
    WHERE category IS NOT NULL;
$$;

CREATE FUNCTION agentmask._derived_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT agentmask._column_finding(c, 'visible_generated', format('is visible and generated from hidden %I', source.col))
    FROM agentmask._ruled_columns c
    JOIN pg_attrdef e ON e.adrelid = c.tbl AND e.adnum = c.attnum
    JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = e.oid
                    AND d.refclassid = 'pg_class'::regclass AND d.refobjid = c.tbl
    JOIN agentmask._ruled_columns source
      ON source.policy = c.policy AND source.tbl = c.tbl AND source.attnum = d.refobjsubid
    WHERE c.generated AND c.mask IS NULL AND source.mask IS NOT NULL
    UNION ALL
    -- The other end's mask keeps joins working, if it fits this end's type.
    SELECT agentmask._column_finding(
        c, 'visible_foreign_key', format('is visible and, by a foreign key, equals hidden %s.%I', other.tbl, other.col),
        CASE WHEN fits THEN other.mask ELSE 'auto' END, CASE WHEN fits THEN other.options ELSE '{}' END)
    FROM pg_constraint k
    CROSS JOIN unnest(k.conkey, k.confkey) pair(here, there)
    CROSS JOIN LATERAL (VALUES (k.conrelid, pair.here, k.confrelid, pair.there),
                               (k.confrelid, pair.there, k.conrelid, pair.here)) e(tbl, attnum, other_tbl, other_attnum)
    JOIN agentmask._ruled_columns c ON c.tbl = e.tbl AND c.attnum = e.attnum
    JOIN agentmask._ruled_columns other
      ON other.policy = c.policy AND other.tbl = e.other_tbl AND other.attnum = e.other_attnum,
    LATERAL (SELECT c.type = other.type OR (other.mask <> 'function'
                    AND agentmask._type_family(c.type) = agentmask._type_family(other.type))) f(fits)
    WHERE k.contype = 'f' AND c.mask IS NULL AND other.mask IS NOT NULL
$$;

-- Rows come back in the order in which they are stored, and masks do not change that.
CREATE FUNCTION agentmask._order_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH allowed AS MATERIALIZED (
        SELECT p.name AS policy, t.tbl, c.attnum, c.col, c.mask
        FROM agentmask.policy p,
             (SELECT partrelid FROM pg_partitioned_table UNION SELECT indrelid FROM pg_index WHERE indisclustered) t(tbl),
             agentmask._column_rules(p.name, t.tbl) c)
    -- Each column of a partition key, in an expression too, is internal to its table.
    SELECT 'warning', 'hidden_partition_key', format('%s.%I', c.tbl::regclass, c.col),
           format('%s is partitioned by hidden %I, so a row''s partition tells about its value; '
                  'show the column or deny the table (policy "%s")', c.tbl::regclass, c.col, c.policy),
           format('SELECT agentmask.deny_table(%L, policy => %L);', c.tbl::regclass, c.policy)
    FROM allowed c
    JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = c.tbl AND d.objsubid = c.attnum
                    AND d.refclassid = 'pg_class'::regclass AND d.refobjid = c.tbl AND d.deptype = 'i'
    WHERE c.mask IS NOT NULL
    UNION ALL
    SELECT 'warning', 'hidden_cluster_key', format('%s.%I', c.tbl::regclass, c.col),
           format('%s is clustered by hidden %I, so the order of its rows tells about the values '
                  'until it is clustered by a visible key (policy "%s")', c.tbl::regclass, c.col, c.policy),
           coalesce((SELECT format('CLUSTER %s USING %I;', c.tbl::regclass, x.relname)
                     FROM pg_index other JOIN pg_class x ON x.oid = other.indexrelid
                     WHERE other.indrelid = c.tbl AND other.indisunique AND other.indisvalid AND other.indpred IS NULL
                       AND other.indkey::smallint[] <@ ARRAY(
                           SELECT v.attnum FROM allowed v WHERE (v.policy, v.tbl) = (c.policy, c.tbl) AND v.mask IS NULL)
                     ORDER BY x.relname LIMIT 1),
                    format('ALTER TABLE %s SET WITHOUT CLUSTER;', c.tbl::regclass))
    FROM allowed c JOIN pg_index i ON i.indrelid = c.tbl AND i.indisclustered
    WHERE c.mask IS NOT NULL AND (c.attnum = ANY (i.indkey[:i.indnkeyatts - 1]) OR EXISTS (
        SELECT FROM pg_depend d
        WHERE i.indexprs IS NOT NULL AND d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid
          AND d.refclassid = 'pg_class'::regclass AND d.refobjid = c.tbl AND d.refobjsubid = c.attnum))
$$;

-- How many values a column holds, and how many differ: from the planner's statistics, or else
-- from its first rows. NULL where the caller may not know, or reading would run others' code.
CREATE FUNCTION agentmask._variety(tbl regclass, col name, OUT total float8, OUT different float8)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT c.reltuples * (1 - s.null_frac), CASE WHEN s.n_distinct < 0 THEN -s.n_distinct * c.reltuples ELSE s.n_distinct END
    INTO total, different
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    JOIN pg_stats s ON s.schemaname = n.nspname AND s.tablename = c.relname AND s.attname = col
    WHERE c.oid = tbl ORDER BY s.inherited DESC LIMIT 1;
    IF NOT FOUND AND has_column_privilege(tbl, col, 'SELECT') AND NOT row_security_active(tbl) AND EXISTS (
        SELECT FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = col
        WHERE c.oid = tbl AND c.relkind IN ('r', 'm') AND c.relispopulated AND a.attgenerated <> 'v'
          AND has_schema_privilege(c.relnamespace, 'USAGE'))
    THEN
        EXECUTE format('SELECT count(*), count(DISTINCT md5(concat(v))) '
                       'FROM (SELECT %I FROM ONLY %s LIMIT 1000) t(v) WHERE num_nulls(v) = 0', col, tbl)
        INTO total, different;
    END IF;
END $$;

CREATE FUNCTION agentmask._token_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH filled AS MATERIALIZED (
        SELECT oid FROM pg_class
        WHERE CASE WHEN oid IN (SELECT tbl FROM agentmask.table_rule) THEN reltuples > 0 OR pg_relation_size(oid) > 0 END),
    tokenised AS MATERIALIZED (
        SELECT c, c.tbl, c.col FROM agentmask._ruled_columns c
        WHERE CASE WHEN c.tbl NOT IN (SELECT oid FROM filled) THEN false
                   WHEN c.mask = 'auto' THEN agentmask._auto_mask(c.tbl, c.attnum) = 'token'
                   ELSE c.mask = 'token' END)
    SELECT agentmask._column_finding(t.c, 'few_distinct_values', format(
        'has about %s distinct values, so their frequencies tell which token is which', round(v.different)), 'redact')
    FROM tokenised t, agentmask._variety(t.tbl, t.col) v
    WHERE v.different BETWEEN 1 AND 50 AND v.total >= greatest(20, 5 * v.different)
$$;

-- A condition sees real values, so an agent that can steer it, by a setting say, can test guesses.
CREATE FUNCTION agentmask._row_security_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'warning', 'hidden_in_row_security', format('%s.%I', used.tbl::regclass, c.col),
           format('row-security policy %I on %s uses hidden %s.%I, so the rows that it lets through tell about '
                  'the values; use a visible column or deny the table (policy "%s")',
                  s.polname, s.polrelid::regclass, used.tbl::regclass, c.col, p.name),
           format('SELECT agentmask.deny_table(%L, policy => %L);', s.polrelid::regclass, p.name)
    FROM pg_policy s JOIN pg_class t ON t.oid = s.polrelid AND t.relrowsecurity, agentmask.policy p,
    LATERAL (SELECT refobjid, refobjsubid FROM pg_depend
             WHERE classid = 'pg_policy'::regclass AND objid = s.oid AND refclassid = 'pg_class'::regclass) used(tbl, attnum),
    agentmask._column_rules(p.name, used.tbl) c
    WHERE s.polcmd IN ('r', '*') AND s.polqual IS NOT NULL AND c.mask IS NOT NULL
      -- A whole-row reference leaves no trace in pg_depend.
      AND (c.attnum = used.attnum OR s.polqual::text LIKE '%:varattno 0 %')
      AND (SELECT bool_and(allowed) FROM agentmask._rulers(p.name, s.polrelid))
$$;

-- Whether a view, one below it, or the text of a function that they call reads what a session can set.
CREATE FUNCTION agentmask._reads_setting(view oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH RECURSIVE reached(class, id) AS (
        SELECT 'pg_class'::regclass::oid, view
        UNION
        SELECT d.refclassid, d.refobjid
        FROM reached r JOIN pg_class v ON r.class = v.tableoid AND v.oid = r.id AND v.relkind = 'v'
        JOIN pg_rewrite w ON w.ev_class = v.oid AND w.ev_type = '1'
        JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid)
    SELECT EXISTS (
        SELECT FROM reached r
        LEFT JOIN pg_class v ON r.class = v.tableoid AND v.oid = r.id AND v.relkind = 'v'
        LEFT JOIN pg_proc f ON r.class = f.tableoid AND f.oid = r.id
        WHERE concat(pg_get_viewdef(v.oid), f.prosrc, pg_get_function_sqlbody(f.oid))
              ~* '[[:<:]](current_setting|pg_settings|pg_show_all_settings|pg_stat_activity|pg_stat_get_activity)[[:>:]]')
$$;

CREATE FUNCTION agentmask._setting_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH steered AS MATERIALIZED (
        SELECT oid FROM pg_class
        WHERE CASE WHEN relkind = 'v' AND oid IN (SELECT tbl FROM agentmask.table_rule WHERE allowed)
                   THEN agentmask._reads_setting(oid) END)
    SELECT agentmask._column_finding(c, 'token_of_setting',
        'has tokens in a view that reads a setting, so an agent may get the token of a value that it chooses', 'redact')
    FROM agentmask._ruled_columns c
    WHERE CASE WHEN c.tbl NOT IN (SELECT oid FROM steered) THEN false
               WHEN c.mask = 'auto' THEN agentmask._auto_mask(c.tbl, c.attnum) = 'token'
               ELSE c.mask IN ('token', 'email', 'scrub', 'json') END
$$;

-- It runs with its caller's rights, and changes nothing.
CREATE FUNCTION agentmask.doctor() RETURNS TABLE (severity text, code text, object text, message text, fix text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM agentmask._require_admin();
    RETURN QUERY
    SELECT f.* FROM (
        SELECT * FROM agentmask._edition_findings()
        UNION SELECT * FROM agentmask._open_reads()
        UNION SELECT * FROM agentmask._powerful_agents()
        UNION SELECT (finding).* FROM agentmask._owned_tables()
        UNION SELECT * FROM agentmask._role_findings()
        UNION SELECT * FROM agentmask._database_and_schema_findings()
        UNION SELECT * FROM agentmask._grant_findings()
        UNION SELECT * FROM agentmask._function_findings()
        UNION SELECT * FROM agentmask._visible_findings()
        UNION SELECT * FROM agentmask._derived_findings()
        UNION SELECT * FROM agentmask._order_findings()
        UNION SELECT * FROM agentmask._token_findings()
        UNION SELECT * FROM agentmask._row_security_findings()
        UNION SELECT * FROM agentmask._setting_findings()) f
    ORDER BY array_position('{error,warning,info}', f.severity), f.code, f.object, f.message, f.fix;
END $$;

-- portable/60_roles.sql
-- Agents' roles: the settings that lead them to the views, and the privileges that lead round them.

-- What ALTER ROLE or ALTER DATABASE has set for exactly this pair; 0 stands for all.
CREATE FUNCTION agentmask._stored_settings(role oid, database oid) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(jsonb_object_agg(split_part(entry, '=', 1), substr(entry, strpos(entry, '=') + 1)), '{}')
    FROM pg_db_role_setting, unnest(setconfig) entry WHERE setrole = role AND setdatabase = database
$$;

-- The stored settings that a session of this role starts with.
CREATE FUNCTION agentmask._login_settings(role oid) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._stored_settings(0, 0) || agentmask._stored_settings(0, oid)
           || agentmask._stored_settings(role, 0) || agentmask._stored_settings(role, oid)
    FROM pg_database WHERE datname = current_database()
$$;

-- FROM CURRENT is the one form that takes a list as a single text. The path holds only until
-- this function ends, and the command looks nothing up on it.
CREATE FUNCTION agentmask._store_setting(role regrole, name text, value text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    command text := format('ALTER ROLE %s IN DATABASE %I ', role, current_database())
                    || format(CASE WHEN value IS NULL THEN 'RESET %I' ELSE 'SET %I FROM CURRENT' END, name);
BEGIN
    PERFORM pg_catalog.set_config(name, value, true) WHERE value IS NOT NULL;
    EXECUTE command;
EXCEPTION WHEN insufficient_privilege THEN
    PERFORM agentmask._fail(
        format('role %I cannot set the %s of role %s', current_user, name, role),
        format('It needs CREATEROLE and, from PostgreSQL 16, GRANT %s TO %I WITH ADMIN TRUE, INHERIT FALSE.', role, current_user),
        'not_grantable', '42501');
END $$;

-- A search_path without any policy's views at its head.
CREATE FUNCTION agentmask._path_behind_views(path text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT regexp_replace(path, '^"agentmask:([^"]|"")*"(, *)?', '')
$$;

-- Puts the views first on an agent's search_path, or gives a former agent its settings back.
-- JIT goes off because the masks' subqueries look costly enough to compile for every statement.
CREATE FUNCTION agentmask._set_up_role(who regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    policy text := (SELECT g.policy FROM agentmask.agent g WHERE g.role = who);
    own jsonb := agentmask._stored_settings(who, (SELECT oid FROM pg_database WHERE datname = current_database()));
    wanted jsonb;
BEGIN
    IF policy IS NULL THEN
        DELETE FROM agentmask.agent_setup WHERE role = who RETURNING previous INTO wanted;
    ELSE
        INSERT INTO agentmask.agent_setup VALUES (who, pg_get_userbyid(who), jsonb_build_object(
            'search_path', agentmask._path_behind_views(own ->> 'search_path'), 'jit', own -> 'jit'))
        ON CONFLICT (role) DO UPDATE SET role_name = excluded.role_name;
        wanted := jsonb_build_object('jit', 'off', 'search_path', concat_ws(', ', quote_ident(agentmask._view_schema(policy)),
            nullif(agentmask._path_behind_views(coalesce(agentmask._login_settings(who) ->> 'search_path', '"$user", public')), '')));
    END IF;
    PERFORM agentmask._store_setting(who, key, value) FROM jsonb_each_text(wanted) WHERE value IS DISTINCT FROM own ->> key;
END $$;

-- Each privilege with which an agent gets round this edition. Whoever can write to a table can
-- learn the token of a value that it chooses.
CREATE FUNCTION agentmask._escapes() RETURNS TABLE (agent regrole, object text, message text, fix text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH holder AS MATERIALIZED (
        SELECT h.agent, h.holder, agentmask._who(h.agent, h.holder) AS who FROM agentmask._agent_holders h),
    finding AS MATERIALIZED (
        SELECT * FROM agentmask._open_reads()
        UNION SELECT (o.finding).* FROM agentmask._owned_tables() o
        UNION SELECT * FROM agentmask._grant_findings() WHERE code <> 'missing_grant')
    -- An extension's tables, such as spatial_ref_sys, are often public and not the owner's to close.
    SELECT h.agent, f.object, f.message, f.fix FROM finding f JOIN holder h ON starts_with(f.message, h.who || ' ')
    WHERE h.holder <> 0 OR f.code <> 'table_grant' OR f.object NOT IN (
        SELECT objid::regclass::text FROM pg_depend JOIN pg_class c ON c.oid = objid
        WHERE classid = c.tableoid AND deptype = 'e' AND c.relnamespace <> 'agentmask'::regnamespace
          AND c.oid NOT IN (SELECT tbl FROM agentmask.table_rule))
    UNION ALL
    SELECT h.agent, h.agent::text, format('%s %s', h.who, why),
           CASE WHEN h.holder = h.agent THEN format('ALTER ROLE %s NOCREATEROLE;', h.agent)
                ELSE agentmask._leave_sql(h.agent, h.holder) END
    FROM holder h JOIN pg_roles r ON r.oid = h.holder
    LEFT JOIN agentmask.agent own ON own.role = h.agent
    LEFT JOIN agentmask.agent other ON other.role = h.holder,
    LATERAL (SELECT CASE
        WHEN r.rolcreaterole THEN 'can create and alter roles'
        WHEN r.rolname = 'pg_read_all_stats' THEN 'can read the statements of other sessions'
        WHEN r.rolname = 'pg_maintain' THEN 'can sort a table by a hidden column'
        WHEN other.policy <> own.policy THEN format('has the privileges of policy "%s" too', other.policy)
        WHEN other.role IS NOT NULL AND own.expires_at < coalesce(other.expires_at, 'infinity')
        THEN 'keeps its privileges after it expires'
    END) reason(why) WHERE why IS NOT NULL
    UNION ALL
    SELECT DISTINCT h.agent, t.oid::regclass::text,
           format('%s can test guesses with a foreign key to %s', h.who, t.oid::regclass),
           agentmask._revoke_sql(h.agent, h.holder, format('REFERENCES ON %s', t.oid::regclass), g.grantor, t.relowner)
    FROM agentmask._user_tables t
    CROSS JOIN LATERAL (SELECT t.relacl UNION ALL
                        SELECT attacl FROM pg_attribute WHERE attrelid = t.oid AND NOT attisdropped) acls(acl)
    CROSS JOIN aclexplode(acls.acl) g
    JOIN holder h ON h.holder = g.grantee AND h.holder <> t.relowner WHERE g.privilege_type = 'REFERENCES'
$$;

CREATE FUNCTION agentmask._require_confined(role regrole) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._fail(format('role %s cannot be an agent in the portable edition: %s', role, e.message),
                           'Only privileges hold an agent back here. Run: ' || e.fix)
    FROM (SELECT * FROM agentmask._escapes() WHERE agent = role ORDER BY message LIMIT 1) e
$$;

-- portable/61_migrations.sql
-- Following schema changes and restores, without event triggers.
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
    tables oid[] := ARRAY(SELECT tbl FROM agentmask.table_rule UNION SELECT tbl FROM agentmask.column_grant);
BEGIN
    PERFORM agentmask._forget_dropped_roles(), agentmask._follow_schemas();
    DELETE FROM agentmask.agent_setup WHERE role NOT IN (SELECT oid FROM pg_roles);
    PERFORM agentmask._build_views(policy, tables)
    FROM (SELECT name FROM agentmask.policy UNION SELECT policy FROM agentmask.masked_view) p(policy);
    PERFORM agentmask._grant(tables);
    PERFORM agentmask._set_up_role(role) FROM agentmask.agent;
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
        SELECT r.policy, r.tbl, c.now, r.col, r.mask, r.options
        FROM unnest(rules) r JOIN agentmask._view_columns(v) c ON c.built = r.attnum;
    ELSE
        UPDATE agentmask.table_rule SET allowed = false WHERE policy = v.policy AND tbl = v.tbl;
        RAISE WARNING 'policy "%" now denies %, because the dump did not hold its masked view', v.policy, v.name
        USING HINT = 'Allow the table again, or import the policy.';
    END IF;
END $$;

CREATE VIEW agentmask._restored_views AS
SELECT v FROM agentmask.masked_view v WHERE v.incarnation <> (SELECT id FROM agentmask._incarnation);

-- After a restore, fits the stored rules to this database before anything uses them.
-- SECURITY DEFINER because calls that only read a policy have their caller's rights.
CREATE FUNCTION agentmask._catch_up() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    held record;
    schemas agentmask.schema_grant[];
BEGIN
    PERFORM agentmask._require_admin();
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
    GRANT EXECUTE ON FUNCTION agentmask.describe, agentmask.validate, agentmask.log_event, agentmask._admit TO PUBLIC;
    GRANT USAGE ON SCHEMA agentmask TO PUBLIC;
    PERFORM agentmask._rebuild();
END $$;

CREATE FUNCTION agentmask.refresh() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT agentmask._catch_up();
    SELECT agentmask._begin_change_of_all();
    SELECT agentmask._rebuild();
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

-- portable/62_audit.sql
-- The audit without a worker. Administration goes to the table. What an agent does goes to the
-- server log, the only place that its ROLLBACK does not reach.

-- One line of JSON, so that nobody's text can start another line. The server adds the statement.
CREATE FUNCTION agentmask._log_line(kind text, agent agentmask.agent, details jsonb) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE LOG 'agentmask %: %', kind, details || jsonb_build_object(
        'agent', agent.role, 'login_role', session_user, 'policy', agent.policy, 'context', agentmask._context());
END $$;

-- A dump of the plain script's objects makes each table's triggers after its rows. Until then
-- nothing would move this install's rows out of the dump's way, so they stay in the inbox.
CREATE FUNCTION agentmask._drain_unless_restoring() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._drain_inbox()
    WHERE 2 = (SELECT count(*) FROM pg_trigger WHERE tgname = 'before_restore'
               AND tgrelid IN ('agentmask.audit_log'::regclass, 'agentmask.audit_anchor'::regclass))
$$;

-- It runs at commit, so the chain is locked only briefly. An older snapshot might not see the
-- end of the chain; its rows wait for the next call. SECURITY DEFINER because by then the
-- administration function has returned; only a row in the inbox fires it.
CREATE FUNCTION agentmask._chain_at_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') = 'read committed' THEN
        PERFORM agentmask._drain_unless_restoring();
    END IF;
    RETURN NULL;
END $$;

-- Not for a dump's rows, which may load before the chain does, nor for an agent's events:
-- with SET CONSTRAINTS it could keep the lock.
CREATE CONSTRAINT TRIGGER chain AFTER INSERT ON agentmask.audit_inbox INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.outcome = 'admin' AND NEW.at >= now()) EXECUTE FUNCTION agentmask._chain_at_commit();

CREATE FUNCTION agentmask.flush_audit() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT agentmask._drain_unless_restoring();
$$;

-- Always to the server log, and to the table too if the agent's transaction can write and commits.
CREATE FUNCTION agentmask.log_event(kind text, payload jsonb) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    agent agentmask.agent := agentmask._registration();
    event jsonb := jsonb_build_object('kind', kind, 'payload', CASE WHEN octet_length(payload::text) > 16384
        THEN jsonb_build_object('cut', true, 'text', left(payload::text, 16384)) ELSE payload END);
    context jsonb := agentmask._context();
BEGIN
    IF agent.role IS NULL THEN
        PERFORM agentmask._fail('agentmask.log_event() is for agents', 'Log in as an agent, or SET ROLE to one.');
    END IF;
    PERFORM agentmask._require_unexpired(agent);
    IF coalesce(octet_length(kind), 0) NOT BETWEEN 1 AND 200 THEN
        PERFORM agentmask._fail('an event''s kind must be 1 to 200 bytes long', 'For example ''feedback''.');
    END IF;
    PERFORM agentmask._log_line('event', agent, event);
    IF NOT current_setting('transaction_read_only')::boolean THEN
        INSERT INTO agentmask.audit_inbox (at, role, login_role, policy, policy_version, client_addr,
            application_name, statement, outcome, tables, columns, masked_columns, context)
        SELECT clock_timestamp(), pg_get_userbyid(agentmask._caller()), session_user, p.name, p.version, inet_client_addr(),
               current_setting('application_name'), kind, 'event', '{}', '{}', '{}',
               CASE jsonb_typeof(context) WHEN 'object' THEN context || event ELSE event END
        FROM agentmask.policy p WHERE p.name = agent.policy;
    END IF;
END $$;

CREATE FUNCTION agentmask.status() RETURNS jsonb
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT agentmask._require_admin();
    SELECT jsonb_build_object(
        'edition', 'portable',
        'enforcing', true,
        'version', '0.1.0',
        'standby', pg_is_in_recovery(),
        'agents', (SELECT count(*) FROM agentmask.agents),
        'policies', (SELECT count(*) FROM agentmask.policy),
        'migrating_since', (SELECT since FROM agentmask.migration),
        'audit_last_seq', (agentmask._chain_end()).seq,
        'audit_backlog_rows', (SELECT count(*) FROM agentmask.audit_inbox));
$$;

-- portable/63_doctor.sql
-- The portable edition's own findings.

CREATE FUNCTION agentmask._view_findings() RETURNS SETOF agentmask._finding
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT 'error', 'restored', 'agentmask', 'the rules come from a dump and do not fit this database yet, '
           'so agentmask.rules and the other findings may be wrong', 'SELECT agentmask.refresh();'
    WHERE EXISTS (SELECT FROM agentmask._restored_views);
    IF FOUND THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT 'warning', 'migration_open', 'agentmask', format('agents can read nothing since %s', since),
           'SELECT agentmask.end_migration();'
    FROM agentmask.migration;
    IF FOUND THEN
        RETURN;
    END IF;
    RETURN QUERY
    WITH wanted AS MATERIALIZED (
        SELECT p.name AS policy, n.tbl, agentmask._wanted_view(p.name, n.tbl, n.name) AS w
        FROM agentmask.policy p, agentmask._view_names(p.name) n)
    SELECT 'warning', 'stale_view', tbl::text,
           format('%s has changed since its masked view was built (policy "%s")', tbl, policy), 'SELECT agentmask.refresh();'
    FROM agentmask.masked_view v FULL JOIN wanted USING (policy, tbl)
    WHERE v IS DISTINCT FROM w OR agentmask._view_of(v) IS NULL
    UNION ALL
    SELECT 'warning', 'table_closed', tbl::text, format('agents cannot read %s: %s (policy "%s")', tbl, (w).problem, policy),
           format('SELECT agentmask.deny_table(%L, policy => %L);', tbl, policy)
    FROM wanted WHERE (w).problem IS NOT NULL;
END $$;

-- An agent can steer a query on visible columns to any index that has one, and gets the rows in
-- that index's order.
CREATE FUNCTION agentmask._index_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH used AS (
        SELECT v.policy, v.tbl, i.indexrelid::regclass AS index, i.indrelid, c.attname, c.hidden,
               c.attnum = ANY (i.indkey[:i.indnkeyatts - 1])
               OR (i.indexprs::text ~ format(':varattno (%s|0) ', c.attnum)) IS TRUE AS orders
        FROM agentmask.masked_view v
        CROSS JOIN LATERAL (SELECT v.tbl::oid UNION SELECT agentmask._descendants(v.tbl)) member(oid)
        JOIN pg_index i ON i.indrelid = member.oid AND i.indexrelid NOT IN (SELECT inhrelid FROM pg_inherits),
        LATERAL (SELECT a.attnum, a.attname, v.masks -> p.attnum::text IS DISTINCT FROM 'null' AS hidden
                 FROM pg_attribute a LEFT JOIN pg_attribute p ON p.attrelid = v.tbl AND p.attname = a.attname
                 WHERE a.attrelid = i.indrelid AND a.attnum > 0) c
        WHERE c.attnum = ANY (i.indkey) OR concat(i.indexprs, i.indpred) ~ format(':varattno (%s|0) ', c.attnum))
    SELECT 'warning', 'hidden_index_order', index::text,
           format('a query on visible columns of %s can use index %s, and get the rows in the order of hidden %s (policy "%s")',
                  tbl, index, string_agg(quote_ident(attname), ', ' ORDER BY attname) FILTER (WHERE hidden AND orders), policy),
           coalesce((SELECT format('ALTER TABLE %s DROP CONSTRAINT %I;', conrelid::regclass, conname) FROM pg_constraint
                     WHERE conindid = index AND contype IN ('p', 'u', 'x')), format('DROP INDEX %s;', index))
           || ' -- Or accept that the order shows.'
    FROM used GROUP BY policy, tbl, index HAVING bool_or(hidden AND orders) AND bool_or(NOT hidden)
$$;

CREATE FUNCTION agentmask._login_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT f.severity, f.code, a.role::text, f.message, f.fix
    FROM agentmask._agent_roles a JOIN pg_roles r ON r.oid = a.role AND r.rolcanlogin,
         agentmask._login_settings(a.role) s, LATERAL (VALUES
        (NOT starts_with(coalesce(s ->> 'search_path', ''), quote_ident(agentmask._view_schema(a.policy))),
         'warning', 'search_path', format('unqualified names do not lead %s to the masked views', a.role),
         format('SELECT agentmask.add_agent(%L, %L, policy => %L);', a.role, a.expires_at, a.policy)),
        (coalesce(s ->> 'log_statement', current_setting('log_statement')) <> 'all'
             AND coalesce(s ->> 'pgaudit.log', current_setting('pgaudit.log', true), '') !~* '(^|[ ,])(read|all)',
         'warning', 'statements_not_logged',
         format('of the statements of %s, the server log gets only those that fail or read a masked view', a.role),
         format('ALTER ROLE %s IN DATABASE %I SET log_statement = ''all''; -- As a role that may set it.',
                a.role, current_database()))
    ) f(applies, severity, code, message, fix) WHERE f.applies
$$;

CREATE FUNCTION agentmask._edition_findings() RETURNS SETOF agentmask._finding
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'error', 'defeats_masks', object, message, fix FROM agentmask._escapes()
    UNION SELECT 'warning', 'unmasked_function', object, message || ' and reads real values', fix
          FROM agentmask._function_findings() WHERE code = 'definer_function'
    UNION SELECT * FROM agentmask._view_findings()
    UNION SELECT * FROM agentmask._index_findings()
    UNION SELECT * FROM agentmask._login_findings()
$$;

-- portable/64_native_only.sql
-- The native edition's other functions, so that a call says what is missing.

CREATE FUNCTION agentmask.validate(sql text) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- Not through _unsupported, which agents may not call.
    RAISE EXCEPTION 'the portable edition does not support validate()'
    USING ERRCODE = '22023', DETAIL = 'rule: unsupported', HINT = 'EXPLAIN checks a query without running it.';
END $$;

CREATE FUNCTION agentmask.index_tokens(tbl regclass, col text, policy text DEFAULT 'default') RETURNS void
LANGUAGE sql RETURN agentmask._unsupported('token indexes', 'Agents can look rows up by a visible key.');

CREATE FUNCTION agentmask.unindex_tokens(tbl regclass, col text) RETURNS void
LANGUAGE sql RETURN agentmask._unsupported('token indexes', 'There is none to drop.');

CREATE FUNCTION agentmask.export_spool() RETURNS text
LANGUAGE sql RETURN agentmask._unsupported('an audit spool', 'Reads are in the server log.')::text;

CREATE FUNCTION agentmask.import_spool(document text) RETURNS bigint
LANGUAGE sql RETURN agentmask._unsupported('an audit spool', 'Reads are in the server log.')::text::bigint;

CREATE FUNCTION agentmask.acknowledge_damage(seq bigint) RETURNS void
LANGUAGE sql RETURN agentmask._unsupported('an audit spool', 'Reads are in the server log.');

-- 90_privileges.sql
-- Last step of the install: the first rows, and who may use what.

-- ALTER DEFAULT PRIVILEGES may have handed the new objects to anyone.
DO $$
DECLARE
    holder text;
BEGIN
    FOR holder IN
        SELECT 'PUBLIC'
        UNION
        SELECT a.grantee::regrole::text
        FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) a, pg_catalog.pg_namespace n
        WHERE n.nspname = 'agentmask' AND d.defaclrole = n.nspowner AND a.grantee NOT IN (0, n.nspowner)
    LOOP
        EXECUTE 'REVOKE ALL ON SCHEMA agentmask FROM ' || holder;
        EXECUTE 'REVOKE ALL ON ALL TABLES IN SCHEMA agentmask FROM ' || holder;
        EXECUTE 'REVOKE ALL ON ALL FUNCTIONS IN SCHEMA agentmask FROM ' || holder;
    END LOOP;
END $$;

GRANT USAGE ON SCHEMA agentmask TO PUBLIC;
GRANT EXECUTE ON FUNCTION agentmask.describe, agentmask.validate, agentmask.log_event TO PUBLIC;

INSERT INTO agentmask.policy (name) VALUES ('default');
INSERT INTO agentmask.token_key (key) VALUES (agentmask._random_key());
INSERT INTO agentmask.admin VALUES (agentmask._caller());

-- portable/95_finish.sql
-- Opens the views' gate to their readers and, under pg_tle, ties the catalog to pg_dump.

GRANT EXECUTE ON FUNCTION agentmask._admit TO PUBLIC;

-- A dropped role or table would be dumped as a number, which may be another's where it is restored.
DO $$
DECLARE
    tbl record;
BEGIN
    FOR tbl IN
        SELECT c.oid, concat('WHERE ' || string_agg(format('%I::pg_catalog.oid IN (SELECT oid FROM pg_catalog.%s)', a.attname,
                   CASE a.atttypid WHEN 'regrole'::regtype THEN 'pg_roles' ELSE 'pg_class' END), ' AND ')
                   FILTER (WHERE a.atttypid IN ('regrole'::regtype, 'regclass'::regtype))) AS condition
        FROM pg_class c
        JOIN pg_attribute a ON a.attrelid = c.oid
        JOIN pg_depend d ON d.classid = c.tableoid AND d.objid = c.oid AND d.deptype = 'e'
        WHERE c.relnamespace = 'agentmask'::regnamespace AND c.relkind = 'r' AND c.relname <> 'audit_restored'
        GROUP BY c.oid
    LOOP
        PERFORM pg_extension_config_dump(tbl.oid, tbl.condition);
    END LOOP;
END $$;

