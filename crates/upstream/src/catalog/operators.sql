SELECT n.nspname::text AS schema, o.oprname::text AS name,
    pn.nspname::text AS function_schema, p.proname::text AS function_name,
    p.provolatile = 'i' AND (l.lanname <> 'sql' OR EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
    )) AS trusted,
    EXISTS (
        SELECT FROM pg_type t WHERE t.oid IN (o.oprleft, o.oprright) AND (t.oid < 16384 OR t.typtype IN ('d', 'e'))
    ) AS captures,
    p.oid >= 16384 AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
    ) AS user_code,
    -- A built-in method's search is exact, so an operator that one supports means the same with any index or none.
    (SELECT bool_or(amopmethod >= 16384 AND amoppurpose = 'o') OR bool_and(amopmethod >= 16384) FROM pg_amop
     WHERE amopopr = o.oid) IS TRUE AS approximate,
    r.typcategory IN ('S', 'A', 'C', 'P') AS textual
FROM pg_operator o
JOIN pg_namespace n ON n.oid = o.oprnamespace
JOIN pg_proc p ON p.oid = o.oprcode
JOIN pg_namespace pn ON pn.oid = p.pronamespace
JOIN pg_language l ON l.oid = p.prolang
JOIN pg_type r ON r.oid = o.oprresult
WHERE o.oid >= 16384 AND NOT starts_with(n.nspname, 'pg_temp_')
