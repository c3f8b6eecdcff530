WITH RECURSIVE reached (oid, parts) AS (
    SELECT 0::oid, ARRAY(
        SELECT unnest(ARRAY[oid, typarray]) FROM pg_type WHERE typname = ANY ($1)
        UNION
        SELECT atttypid FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
        WHERE relname = ANY ($1) AND relpersistence <> 't' AND attnum > 0 AND NOT attisdropped
        UNION
        SELECT unnest(proargtypes::oid[] || prorettype) FROM pg_proc WHERE proname = ANY ($1)
    )
    UNION
    SELECT t.oid, ARRAY(
        SELECT t.typbasetype WHERE t.typtype = 'd'
        UNION ALL
        SELECT t.typelem WHERE t.typtype <> 'd' AND t.typcategory = 'A' AND t.typelem <> 0
        UNION ALL
        SELECT rngsubtype FROM pg_range WHERE t.typtype IN ('r', 'm') AND t.oid IN (rngtypid, rngmultitypid)
        UNION ALL
        SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped
    )
    FROM reached r, LATERAL (SELECT * FROM pg_type WHERE oid = ANY (r.parts) OFFSET 0) t
)
SELECT t.oid, n.nspname::text AS schema, t.typname::text AS name, t.typtype AS kind, t.typcategory AS category,
    t.typarray AS array, r.parts, t.typlen AS len, t.typtypmod AS modifier,
    ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = t.oid) AS labels,
    ARRAY(
        SELECT 'SELECT ' || pg_get_expr(conbin, 0) FROM pg_constraint WHERE contypid = t.oid AND conbin IS NOT NULL
    ) AS checks,
    'SELECT ' || pg_get_expr(t.typdefaultbin, 0) AS default
FROM reached r
-- OFFSET 0 keeps it a lookup: the planner expects a thousand rows, and would hash all of pg_type.
CROSS JOIN LATERAL (SELECT * FROM pg_type WHERE oid = r.oid OFFSET 0) t
JOIN pg_namespace n ON n.oid = t.typnamespace
WHERE NOT starts_with(n.nspname, 'pg_temp_')
