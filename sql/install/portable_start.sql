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
