-- Binds a dump's rules to their columns by name, because a dump renumbers columns.
--
-- The portable edition cannot do this: it has no event trigger, so by the time of the dump the
-- stored name may be another column's. Its _catch_up asks the views instead.

CREATE FUNCTION agentmask._bind_column() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT attnum INTO NEW.attnum
    FROM pg_attribute WHERE attrelid = NEW.tbl AND attname = NEW.col AND attnum > 0;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    IF TG_TABLE_NAME = 'column_rule' THEN
        IF NEW.mask = 'redact' AND NEW.options ? 'value' THEN
            NEW.options := agentmask._settled_options(NEW);
        END IF;
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER bind BEFORE INSERT ON agentmask.column_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_column();
CREATE TRIGGER bind BEFORE INSERT ON agentmask.column_grant
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_column();

-- A dump of the data alone may meet another schema. "Visible" means "as its tables show it" for a
-- view and "real" for anything else, so a view's rule denies what is no longer a view.
CREATE FUNCTION agentmask._bind_table() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_view boolean := (SELECT relkind = 'v' FROM pg_class WHERE oid = NEW.tbl);
BEGIN
    IF NEW.allowed AND NEW.for_view AND NOT is_view THEN
        RAISE WARNING 'policy "%" now denies %, because its rule was for a view', NEW.policy, NEW.tbl
        USING HINT = 'Allow it again, with the columns whose real values agents may see.';
        NEW.allowed := false;
    END IF;
    NEW.for_view := is_view;
    RETURN NEW;
END $$;

CREATE TRIGGER bind BEFORE INSERT ON agentmask.table_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._bind_table();
