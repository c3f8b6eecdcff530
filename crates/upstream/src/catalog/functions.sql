SELECT p.oid, n.nspname::text AS schema, p.proname::text AS name,
    CASE WHEN defines.setting THEN 'v' ELSE p.provolatile::text END AS volatility,
    p.prokind = 'a' AS aggregate,
    coalesce(p.proargnames, '{}') AS argument_names,
    ARRAY(SELECT unnest(p.proargtypes)) AS argument_types,
    p.oid >= 16384 AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
    ) AS user_code,
    -- A procedural body may call one that does.
    (p.prosecdef OR p.proconfig IS NOT NULL OR l.lanispl) AND current_setting('server_version_num')::int >= 180000
        AS switches_context,
    p.prorettype AS result_type,
    CASE WHEN p.oid >= 16384 THEN 'SELECT ' || pg_get_expr(p.proargdefaults, 0) END AS defaults,
    CASE WHEN o.open AND p.prosqlbody IS NOT NULL THEN pg_get_function_sqlbody(p.oid) END AS bound,
    CASE WHEN o.open AND p.prosqlbody IS NULL THEN p.prosrc END AS source,
    (SELECT substr(s, 13) FROM unnest(p.proconfig) s WHERE starts_with(s, 'search_path=') LIMIT 1) AS search_path,
    s.*
FROM pg_proc p
JOIN pg_namespace n ON n.oid = p.pronamespace
JOIN pg_language l ON l.oid = p.prolang
CROSS JOIN LATERAL (
    -- A custom setting that a function has set is empty afterwards, where it was absent.
    SELECT EXISTS (SELECT FROM unnest(p.proconfig) s WHERE strpos(split_part(s, '=', 1), '.') > 0) AS setting
) defines
CROSS JOIN LATERAL (
    -- Code that runs as another role reads the caller's search path as that role, so it is not the path that we know.
    SELECT (EXISTS (SELECT FROM unnest(p.proconfig) s WHERE starts_with(s, 'search_path=')) OR NOT (p.prosecdef OR EXISTS (
        SELECT FROM unnest(p.proconfig) s WHERE starts_with(s, 'role=') OR starts_with(s, 'session_authorization=')
    ))) AND p.oid >= 16384 AND l.lanname = 'sql' AND NOT defines.setting AND (p.provolatile <> 'i' OR NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
    )) AS open
) o
CROSS JOIN LATERAL (
    SELECT coalesce(array_agg(sn.nspname::text), '{}') AS support_schemas,
        coalesce(array_agg(sp.proname::text), '{}') AS support_names
    FROM pg_aggregate
    JOIN pg_proc sp ON sp.oid = ANY (ARRAY[
        aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn
    ]::oid[])
    JOIN pg_namespace sn ON sn.oid = sp.pronamespace
    WHERE aggfnoid = p.oid AND p.oid >= 16384
) s
WHERE p.proname = ANY ($1) AND p.prokind <> 'p' AND NOT starts_with(n.nspname, 'pg_temp_')
