-- Applies patterns at the end of each command.

-- SECURITY DEFINER because anyone's DDL fires it. A pattern's author limits what it does.
CREATE FUNCTION agentmask._after_naming() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables oid[] := agentmask._pattern_candidates(TG_TAG);
BEGIN
    IF tables <> '{}' THEN
        PERFORM agentmask._apply_patterns_unless_busy(tables);
    END IF;
END $$;

-- Calls that function if there is a pattern.
CREATE FUNCTION agentmask._gate_after_naming() RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'agentmask_gate_after_naming';

-- Event triggers fire in the order of their names, so rules have followed the command by now.
DO $$
BEGIN
    EXECUTE format('CREATE EVENT TRIGGER agentmask_apply_patterns ON ddl_command_end WHEN TAG IN (%s) '
                   'EXECUTE FUNCTION agentmask._gate_after_naming()',
                   (SELECT string_agg(quote_literal(tag), ', ') FROM unnest(agentmask._naming_tags()) tag));
END $$;
ALTER EVENT TRIGGER agentmask_apply_patterns ENABLE ALWAYS;
