-- Refuses a database that the plain update script must not touch, and then takes the installer's role.
-- The new SECURITY DEFINER functions would otherwise get the rights of whoever runs the script.

SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL client_min_messages = warning;

DO $$
DECLARE
    installer name := (SELECT pg_get_userbyid(nspowner) FROM pg_namespace WHERE nspname = 'agentmask');
    installed text := '0.1.0';
BEGIN
    IF EXISTS (SELECT FROM pg_extension WHERE extname = 'agentmask') THEN
        RAISE EXCEPTION 'agentmask is an extension in this database, so this script cannot update it'
        USING ERRCODE = '55000',
              HINT = 'Under pg_tle, run agentmask-tle-update.sql. For the native edition, run ALTER EXTENSION agentmask UPDATE.';
    ELSIF installer IS NULL OR to_regclass('agentmask.masked_view') IS NULL THEN
        RAISE EXCEPTION 'the portable edition of agentmask is not installed in this database'
        USING ERRCODE = '55000', HINT = 'Run agentmask-portable.sql.';
    ELSIF NOT pg_has_role(installer, 'USAGE') THEN
        RAISE EXCEPTION 'role % cannot update agentmask, which belongs to %', current_user, installer
        USING ERRCODE = '42501', HINT = 'Run the script as that role.';
    END IF;
    PERFORM set_config('role', installer, true);

    -- Release 0.1.0 lacks the function.
    IF to_regproc('agentmask._version') IS NOT NULL THEN
        installed := agentmask._version();
    END IF;
    IF string_to_array(installed, '.')::integer[] > string_to_array('@VERSION@', '.')::integer[] THEN
        RAISE EXCEPTION 'agentmask % is installed, which is later than this script''s @VERSION@', installed
        USING ERRCODE = '55000', HINT = 'Use the update script of the newest release.';
    END IF;
END $$;
