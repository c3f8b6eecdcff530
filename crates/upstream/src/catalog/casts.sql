-- A cast through text is as good as its target's input function, which for a date or time can read the clock.
SELECT c.castsource AS source, c.casttarget AS target, c.castcontext <> 'e' AS automatic,
    coalesce(p.provolatile = 'i', t.typcategory NOT IN ('D', 'A', 'R', 'C')) AS immutable,
    coalesce(p.oid >= 16384, false) AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e'
    ) AS user_code,
    p.proname::text AS function
FROM pg_cast c
JOIN pg_type t ON t.oid = c.casttarget
LEFT JOIN pg_proc p ON p.oid = c.castfunc
WHERE c.oid >= 16384 AND c.castmethod <> 'b'
