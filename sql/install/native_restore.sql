-- Binds a dump's rules to their columns by name, because a dump renumbers columns.
--
-- The portable edition cannot do this: it has no event trigger, so by the time of the dump the
-- stored name may be another column's. Its _catch_up asks the views instead.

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
