-- What keeps an agent to some rows. The library reads these tables by the numbers of their columns.

-- A filter is part of its table's rule, and goes with it.
CREATE TABLE agentmask.row_filter (
    policy      text COLLATE "C",
    tbl         regclass,
    -- As Postgres prints it, with every name in full.
    condition   text NOT NULL,
    -- The native edition notes each relation and column that it names: an OID, or 0 for the table itself, and in
    -- the low 16 bits a column's number. NULL once something that it names was dropped, which closes the table.
    uses        bigint[],
    -- The role that gave it. The name carries that through a dump.
    author      oid NOT NULL,
    author_name name NOT NULL,
    PRIMARY KEY (policy, tbl)
);

CREATE TABLE agentmask.role_claim (
    policy text COLLATE "C",
    role   regrole,
    claims jsonb NOT NULL CHECK (jsonb_typeof(claims) = 'object'),
    PRIMARY KEY (policy, role)
);

CREATE TABLE agentmask.identity_key (
    policy text COLLATE "C" PRIMARY KEY,
    key    bytea NOT NULL
);
-- ANALYZE would copy the key into pg_statistic.
ALTER TABLE agentmask.identity_key ALTER key SET STATISTICS 0;

CREATE FUNCTION agentmask._delete_claims() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM agentmask.role_claim WHERE policy = OLD.name;
    DELETE FROM agentmask.identity_key WHERE policy = OLD.name;
    RETURN NULL;
END $$;

CREATE TRIGGER delete_claims AFTER DELETE ON agentmask.policy
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_claims();

-- The filter also holds for the tables below. One that agents can still read would be left open.
CREATE FUNCTION agentmask._delete_filter() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM agentmask.row_filter WHERE policy = OLD.policy AND tbl = OLD.tbl;
    IF FOUND THEN
        PERFORM agentmask._fail(
            format('the row filter of %s would go with its rule, and leave %s open; deny that first, or remove the filter',
                   OLD.tbl, child::regclass),
            'agentmask.filter_rows() with NULL removes a filter.')
        FROM agentmask._descendants(OLD.tbl) child
        WHERE (SELECT bool_and(allowed) FROM agentmask._rulers(OLD.policy, child));
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER delete_filter AFTER DELETE ON agentmask.table_rule
    FOR EACH ROW EXECUTE FUNCTION agentmask._delete_filter();
