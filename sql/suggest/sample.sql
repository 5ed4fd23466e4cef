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
