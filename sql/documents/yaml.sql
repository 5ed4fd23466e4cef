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
