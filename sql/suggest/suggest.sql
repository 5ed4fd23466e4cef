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
