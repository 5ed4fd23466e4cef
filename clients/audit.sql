-- Compares the audit of :role with what the steps in transcript.txt must leave, and prints the
-- rows that differ. :paging is `cursor` or `offset`.
SELECT agentmask.flush_audit() \g /dev/null

WITH expected (times, outcome, rule, tables, masked_columns, rows) AS (
    VALUES (7, 'masked', NULL, '{public.customers}', 'born credit email', 1),
           ((:'paging' = 'cursor')::int, 'masked', NULL, '{public.customers}', 'email', 7),
           ((:'paging' = 'offset')::int * 2, 'masked', NULL, '{public.customers}', 'email', 3),
           ((:'paging' = 'offset')::int, 'masked', NULL, '{public.customers}', 'email', 1),
           (1, 'denied', 'table_not_allowed', '{public.cards}', '', 0),
           (1, 'allowed', NULL, '{public.customers}', '', 1)),
wanted AS (
    SELECT row_number() OVER () AS step, outcome, rule, tables, masked_columns, rows
    FROM expected, generate_series(1, times)),
-- What a client asks of the catalogs is its own affair, unless it failed.
actual AS (
    SELECT row_number() OVER (ORDER BY seq) AS step, outcome, rule, tables::text,
           array_to_string(ARRAY(SELECT split_part(c, '.', 3) FROM unnest(masked_columns) c ORDER BY 1), ' '),
           coalesce(rows, 0)
    FROM agentmask.audit
    WHERE role = :'role'
      AND (outcome NOT IN ('allowed', 'masked') OR EXISTS (SELECT FROM unnest(tables) t WHERE t LIKE 'public.%')))
SELECT 'missing from the audit', * FROM (TABLE wanted EXCEPT TABLE actual) missing
UNION ALL
SELECT 'unexpected in the audit', * FROM (TABLE actual EXCEPT TABLE wanted) unexpected
ORDER BY 2, 1;
