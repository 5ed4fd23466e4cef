-- One line for each of agentmask's objects, and for each thing that hangs on its tables. Comments in a
-- function's body are left out, and so are the numbers and the order of privileges, which depend on history.
WITH extension AS (
    SELECT * FROM pg_extension WHERE extname LIKE 'agentmask%'),
member AS (
    SELECT classid, objid, pg_describe_object(classid, objid, 0) AS name
    FROM pg_depend
    WHERE (deptype = 'e' AND refobjid IN (SELECT oid FROM extension))
       OR (refclassid = 'pg_namespace'::regclass AND refobjid = 'agentmask'::regnamespace)),
tables AS (
    SELECT DISTINCT name, objid AS oid FROM member WHERE classid = 'pg_class'::regclass),
functions AS (
    SELECT DISTINCT name, objid AS oid FROM member WHERE classid = 'pg_proc'::regclass),
owned(name, owner, acl) AS (
    SELECT name, relowner, coalesce(relacl, acldefault('r', relowner)) FROM tables JOIN pg_class USING (oid)
    UNION ALL
    SELECT name, proowner, coalesce(proacl, acldefault('f', proowner)) FROM functions JOIN pg_proc USING (oid)
    UNION ALL
    SELECT 'schema', nspowner, nspacl FROM pg_namespace WHERE nspname = 'agentmask')
SELECT regexp_replace(regexp_replace(line, E'(^|\n) *--[^\n]*', '', 'g'), '\s+', ' ', 'g') FROM (
    SELECT concat(name, ' in ', count(*), ' ways') FROM member GROUP BY name
    UNION ALL
    SELECT concat(name, owner::regrole, ARRAY(SELECT item::text FROM unnest(acl) item ORDER BY 1)) FROM owned
    UNION ALL
    SELECT pg_get_functiondef(oid) FROM functions
    UNION ALL
    SELECT concat(name, relkind, relpersistence, relreplident, pg_get_viewdef(oid), reloptions)
    FROM tables JOIN pg_class USING (oid)
    UNION ALL
    SELECT concat(relname, rank() OVER (PARTITION BY attrelid ORDER BY attnum), attname, format_type(atttypid, atttypmod),
                  attnotnull, attcollation::regcollation, attstattarget, pg_get_expr(adbin, adrelid))
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE relnamespace = 'agentmask'::regnamespace AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT concat(name, conname, pg_get_constraintdef(c.oid)) FROM tables t JOIN pg_constraint c ON conrelid = t.oid
    -- PostgreSQL 18 makes up names for NOT NULL, which is compared above.
    WHERE contype <> 'n'
    UNION ALL
    SELECT pg_get_indexdef(indexrelid) FROM tables JOIN pg_index ON indrelid = oid
    UNION ALL
    SELECT concat(pg_get_triggerdef(g.oid), tgenabled) FROM tables t JOIN pg_trigger g ON tgrelid = t.oid
    WHERE NOT tgisinternal
    UNION ALL
    SELECT concat(name, evtevent, evtfoid::regproc, evtenabled, evttags) FROM member JOIN pg_event_trigger ON oid = objid
    UNION ALL
    SELECT concat('dumped ', config::regclass, condition) FROM extension, unnest(extconfig, extcondition) u(config, condition)
) lines(line)
