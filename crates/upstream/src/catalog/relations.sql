WITH RECURSIVE named AS (
    SELECT oid FROM pg_class WHERE relname = ANY ($1) AND relpersistence <> 't'
), family (root, member) AS (
    SELECT oid, oid FROM named
    UNION
    SELECT root, inhrelid FROM family JOIN pg_inherits ON inhparent = member
)
SELECT f.root, c.oid, n.nspname::text AS schema, c.relname::text AS name,
    CASE
        WHEN c.oid < 16384 OR c.relkind NOT IN ('r', 'p', 'm', 'f', 'v') THEN 'system'
        WHEN c.relkind = 'm' THEN 'materialized'
        WHEN c.relkind = 'p' THEN 'partitioned'
        WHEN c.relkind <> 'r' OR c.relpersistence <> 'p' THEN 'unstreamed'
        WHEN ({publishable}) IS NOT TRUE THEN 'keyless'
        WHEN c.relreplident = 'f' THEN 'full'
        ELSE 'keyed'
    END AS storage,
    ARRAY(
        SELECT k.attname::text FROM pg_index x JOIN pg_attribute k ON k.attrelid = c.oid AND k.attnum = ANY (x.indkey[0:x.indnkeyatts - 1])
        WHERE x.indrelid = c.oid AND CASE c.relreplident WHEN 'd' THEN x.indisprimary WHEN 'i' THEN x.indisreplident END
    ) AS key,
    CASE WHEN c.relkind = 'v' AND c.oid >= 16384 THEN coalesce(pg_get_viewdef(c.oid), '') END AS definition,
    ARRAY(
        SELECT 'SELECT ' || coalesce(pg_get_expr(polqual, polrelid), '?') FROM pg_policy
        WHERE c.oid = f.root AND c.relrowsecurity AND polrelid = c.oid AND polcmd IN ('r', '*') AND polqual IS NOT NULL
    ) AS policies,
    c.relrowsecurity AS row_security,
    {plans_user_code} AS user_code,
    getdatabaseencoding() = 'UTF8' AS utf8,
    ARRAY(
        SELECT array_to_string(x.indkey[0:x.indnkeyatts - 1], ' ') FROM pg_index x
        WHERE c.oid = f.root AND x.indrelid = c.oid AND x.indisunique AND x.indimmediate AND x.indisvalid
            AND x.indpred IS NULL AND x.indnkeyatts = (
                SELECT count(*) FROM pg_attribute k
                WHERE k.attrelid = c.oid AND k.attnum = ANY (x.indkey[0:x.indnkeyatts - 1]) AND k.attnotnull
            )
            -- From version 18, a column can be NOT NULL for new rows only.
            AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'n' AND NOT convalidated)
    ) AS unique_keys,
    a.*
FROM family f
JOIN pg_class c ON c.oid = f.member
JOIN pg_namespace n ON n.oid = c.relnamespace
CROSS JOIN LATERAL (
    SELECT coalesce(array_agg(attname::text ORDER BY attnum), '{}') AS names,
        coalesce(array_agg(atttypid ORDER BY attnum), '{}') AS types,
        coalesce(array_agg(attnum ORDER BY attnum), '{}') AS numbers,
        coalesce(array_agg(atttypmod ORDER BY attnum), '{}') AS modifiers,
        coalesce(array_agg(attcollation ORDER BY attnum), '{}') AS collations,
        coalesce(array_agg(collisdeterministic IS NOT FALSE ORDER BY attnum), '{}') AS deterministic,
        coalesce(array_agg(attgenerated <> '' ORDER BY attnum), '{}') AS generated
    FROM pg_attribute LEFT JOIN pg_collation l ON l.oid = attcollation
    WHERE c.oid = f.root AND attrelid = c.oid AND attnum > 0 AND NOT attisdropped
) a
ORDER BY f.root, c.oid <> f.root, c.oid
