CREATE TABLE r1 (a1 int PRIMARY KEY, a2 int, a3 int);
INSERT INTO r1 VALUES (1, 1, 1), (2, 1, 5), (3, 2, 1), (4, 1, NULL), (5, 1, 0), (6, NULL, 3);

CREATE TYPE mood AS ENUM ('sad', 'fine');
CREATE TYPE pair AS (l int, r int);
CREATE DOMAIN price AS numeric(8, 2);
CREATE DOMAIN cost AS price;
DO $$BEGIN
    CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
EXCEPTION WHEN feature_not_supported THEN
    -- Some builds lack ICU. The catalog's entry is all that the analysis goes by.
    CREATE COLLATION loose (locale = 'C');
    UPDATE pg_collation SET collisdeterministic = false WHERE collname = 'loose';
    CREATE COLLATION "und-x-icu" (locale = 'C');
END$$;

CREATE TABLE t (
    id int PRIMARY KEY, gone int, i int2, k int8, n numeric, c cost, s text, "S ""c" text COLLATE "C",
    v varchar(9) COLLATE "und-x-icu", p char(3), lo text COLLATE loose, d date, at timestamptz, ts timestamp,
    ok bool, u uuid, m mood, f float8, j json, pr pair
);
ALTER TABLE t DROP COLUMN gone;
CREATE FUNCTION pick(VARIADIC choices text[]) RETURNS text
    RETURN choices[floor(random() * (cardinality(choices) + 1))::int + 1];
SELECT setseed(0.5);
INSERT INTO t
SELECT id, pick('-1', '0', '1', '2', '3')::int2, pick('0', '1', '2', '3', '5000000000')::int8,
    pick('-0.5', '1', '1.00', '1.5', '2', '2.75')::numeric, pick('1', '1.5', '2.25')::numeric,
    pick('a', 'a ', 'A', 'b', 'é', '', 'q"\,'), pick('a', 'a ', 'B', 'é'), pick('a', 'a ', 'B', 'b', 'é'),
    pick('a', 'a ', ' a', 'b', 'é', ''), pick('a', 'A', 'b'),
    pick('1999-12-31', '2024-02-29', '2024-03-01', 'infinity')::date,
    pick('1999-12-31 23:59:59.5+00', '2024-02-29 12:00+05:30', '-infinity')::timestamptz,
    pick('1999-12-31 23:59:59.5', '2024-02-29 00:00')::timestamp, pick('t', 'f')::bool,
    pick('00000000-0000-0000-0000-000000000000', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11')::uuid,
    pick('sad', 'fine')::mood, pick('0.1', 'NaN')::float8, pick('{}')::json, pick('(1,)', '(,)')::pair
FROM generate_series(1, 90) id ORDER BY random();

CREATE TABLE odd (id int PRIMARY KEY, n numeric, d date, code int UNIQUE, tag text NOT NULL UNIQUE);
INSERT INTO odd VALUES (1, 'NaN', '0044-03-15 BC', NULL, 'a'), (2, 1, '2024-01-02', NULL, 'b');
CREATE TABLE parent (id int PRIMARY KEY, x int);
CREATE TABLE child () INHERITS (parent);
CREATE TABLE guarded (id int PRIMARY KEY);
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
CREATE VIEW seen AS TABLE r1;
