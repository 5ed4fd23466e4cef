-- What sampled values say about their column.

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
-- numbers, because one number in ten passes Luhn's check.
CREATE FUNCTION agentmask._sample_category(lines text, kind text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    sample text COLLATE "C" := lines;
    card CONSTANT text := '(?n)(?:^|[ :#])([2-6]\d{3}(?:[ -]?\d){9,15})(?:$|[ ,;]|\.\D|\.$)';
    iban CONSTANT text := '\m[A-Z]{2}\d\d(?: ?[A-Z0-9]{4}){2,7}(?: ?[A-Z0-9]{1,3})?\M';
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
    END IF;
    RETURN NULL;
END $$;

-- The form of sampled values. The first of these that fits is returned:
--   long_number  as long as a phone number or national id, and scattered
--   flags (Y, N), dates, figures (12, 3.5%, 2-1), serial (C-1042), opaque (long, without spaces)
--   names        a quarter or more start like a person's name
--   prose        one is a sentence
--   some_names   a few start like a person's name, as do things that are called after people
--   codes        a few that repeat
--   phrases      many hold a common word (Bank of Oslo, Green tea)
--   specs        most hold a small number (64 GB, USB 2.0, 4x4)
--   short        abbreviations
--   words        each is one word
--   proper       most are two or three words, as are names that are in no list
--   other
CREATE FUNCTION agentmask._sample_shape(vals text[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    -- Imported files leave their marks for a missing value behind.
    different text[] COLLATE "C" := ARRAY(
        SELECT DISTINCT btrim(v) COLLATE "C" FROM unnest(vals) v
        WHERE btrim(v) NOT IN ('', 'null', 'NULL', 'None', 'N/A', 'n/a', 'NaN', '-', '?') ORDER BY 1);
    n integer := cardinality(different);
    lines text COLLATE "C" := array_to_string(different, E'\n') || E'\n';
    dates CONSTANT text := '^((\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]\d\d?[-/. ]\d\d(\d\d)?)([ T][0-9:.+Z-]+)?\n)+$';
    spelled_dates CONSTANT text := '(?i)^(([0-9 ,./:-]*(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?'
        '|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?))+[0-9 ,./:-]*\n)+$';
    longest integer;
    sentences integer;
    named integer;
    phrased integer;
    numbered integer;
    paired integer;
    dialled CONSTANT text := '\d{7}|\d{3}[- ]\d{3}|(\d\d[ .]){3}';
BEGIN
    IF n = 0 THEN
        RETURN NULL;
    ELSIF octet_length(lines) > length(lines) THEN
        lines := regexp_replace(lines, '[\u2012-\u2014\u2212]', '-', 'g');
    END IF;
    IF lines ~ '^(\d{9,12}\n)+$' AND (n = 1 OR left(different[1], -5) <> left(different[n], -5)) THEN
        RETURN 'long_number';
    ELSIF different <@ '{T,F,t,f,Y,N,y,n,Yes,No,yes,no,YES,NO,true,false,True,False,TRUE,FALSE}' THEN
        RETURN 'flags';
    ELSIF lines ~ dates OR (lines ~ spelled_dates AND lines <> translate(lines, '0123456789', '')) THEN
        RETURN 'dates';
    ELSIF translate(lines, E'0123456789.,:%$+-/ \n', '') = '' AND lines !~ dialled THEN
        RETURN 'figures';
    ELSIF lines ~ '^([A-Za-z]{0,4}[_-]?[0-9-]+\n)+$' THEN
        RETURN 'serial';
    ELSIF lines ~ '^([\w-]{16}[\w-]*\n)+$' AND lines <> translate(lines, '0123456789', '') THEN
        RETURN 'opaque';
    END IF;

    SELECT max(length(v)),
           -- A title has most of its words capitalised.
           count(*) FILTER (WHERE split_part(v, ' ', 6) <> '' AND regexp_instr(v, ' [^A-Z0-9 ]|[A-Z]{2} ', 1, 4) > 0),
           count(*) FILTER (WHERE cardinality(words) < 5 AND agentmask._person_names() ?| words[:2]
                              AND NOT agentmask._common_words() ? words[cardinality(words)]),
           count(*) FILTER (WHERE agentmask._common_words() ?| words),
           count(*) FILTER (WHERE (v >= '0' AND v < ':') OR (cardinality(words) > 1 AND v <> translate(v, '0123456789', ''))),
           count(*) FILTER (WHERE cardinality(words) IN (2, 3))
    INTO longest, sentences, named, phrased, numbered, paired
    FROM unnest(different) v,
         LATERAL (SELECT string_to_array(translate(lower(v COLLATE "C"), '._,', '  '), ' ') OFFSET 0) w(words);
    RETURN CASE
        WHEN named * 4 >= n THEN 'names'
        WHEN longest > 80 OR sentences > 0 THEN 'prose'
        WHEN named * 20 >= n THEN 'some_names'
        WHEN n > 2 AND replace(translate(lines, '0123456789', ''),
                               translate(different[1], '0123456789', '') || E'\n', '') = '' THEN 'serial'
        WHEN cardinality(vals) >= n * 2 + 1 AND lines ~ '^(([A-Za-z][a-z_ /-]*|[A-Z_]+)\n)+$' THEN 'codes'
        WHEN phrased * 5 >= n * 2 THEN 'phrases'
        WHEN numbered * 4 >= n * 3 AND longest <= 32 AND lines !~ dialled THEN 'specs'
        WHEN longest <= 4 AND lines = upper(lines) THEN 'short'
        WHEN n > 2 AND lines = translate(lines, '0123456789 ._@', '') THEN 'words'
        WHEN paired * 3 >= n * 2 AND lines = translate(lines, '0123456789', '') THEN 'proper'
        ELSE 'other' END;
END $$;
