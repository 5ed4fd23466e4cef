-- The audit's hash is over UTF-8, and PostgreSQL has no conversion to that from MULE_INTERNAL.

DO $$
BEGIN
    IF pg_catalog.getdatabaseencoding() OPERATOR(pg_catalog.=) 'MULE_INTERNAL' THEN
        RAISE EXCEPTION 'agentmask does not support encoding MULE_INTERNAL'
        USING ERRCODE = 'feature_not_supported', DETAIL = 'rule: unsupported',
              HINT = 'Use a database with any other encoding.';
    END IF;
END $$;
