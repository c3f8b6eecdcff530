WITH RECURSIVE edges (parent, child) AS (
    SELECT inhparent, inhrelid FROM pg_inherits
    UNION ALL
    SELECT confrelid, conrelid FROM pg_constraint
    WHERE contype = 'f' AND (confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('c', 'n', 'd'))
), reached (name, oid) AS (
    SELECT relname, oid FROM pg_class WHERE relname = ANY ($1) AND relpersistence <> 't'
    UNION
    SELECT name, child FROM reached JOIN edges ON parent = oid
)
SELECT r.name::text,
    bool_or(
        -- Version 14 calls a partition's copy of a user's trigger internal.
        EXISTS (SELECT FROM pg_trigger WHERE tgrelid = r.oid AND tgenabled <> 'D' AND (NOT tgisinternal OR tgfoid >= 16384))
        OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = r.oid AND ev_type <> '1')
    ) AS hooked,
    array_remove(array_agg(DISTINCT 'SELECT ' || e.sql), NULL) AS expressions
FROM reached r
LEFT JOIN LATERAL (
    SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = r.oid
    UNION ALL
    SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint WHERE conrelid = r.oid AND conbin IS NOT NULL
    UNION ALL
    SELECT unnest(ARRAY[pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)]) FROM pg_policy
    WHERE polrelid = r.oid
    UNION ALL
    SELECT unnest(ARRAY[pg_get_expr(indexprs, indrelid), pg_get_expr(indpred, indrelid)]) FROM pg_index
    WHERE indrelid = r.oid
    UNION ALL
    SELECT pg_get_expr(partexprs, partrelid) FROM pg_partitioned_table WHERE partrelid = r.oid
    UNION ALL
    SELECT 'NULL::' || format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = r.oid AND atttypid >= 16384
) e (sql) ON true
GROUP BY r.name
