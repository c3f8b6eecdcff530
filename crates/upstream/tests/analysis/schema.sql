CREATE EXTENSION citext;
CREATE SCHEMA other;
CREATE TYPE mood AS ENUM ('sad', 'today');
CREATE TYPE pair AS (l int, r int);
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE DOMAIN past AS date CHECK (VALUE < now());
CREATE DOMAIN day AS date;
DO $$BEGIN
    CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
EXCEPTION WHEN feature_not_supported THEN
    -- Some builds lack ICU. The catalog's entry is all that the analysis goes by.
    CREATE COLLATION loose (locale = 'C');
    UPDATE pg_collation SET collisdeterministic = false WHERE collname = 'loose';
END$$;

CREATE TABLE a (id int PRIMARY KEY, x int, y int);
CREATE TABLE b (id int PRIMARY KEY, x int, y int);
CREATE TABLE c (id int PRIMARY KEY, x int, y int);
CREATE TABLE other.a (id int PRIMARY KEY, z int);
CREATE TABLE t (
    id serial PRIMARY KEY, n numeric, f float8, s text, v varchar(9), p char(4), ci citext, lo text COLLATE loose,
    ok bool, d date, at timestamptz, tm time, j jsonb, tags text[], m mood, pos positive, pr pair, doc tsvector
);
CREATE TABLE words (
    id int PRIMARY KEY, "interval" int, "range" int, "rows" int, "first" int, "filter" int, "value" int, "date" int,
    "partition" int, "escape" int, "top" int, "current" int, "unknown" int, "current_schema" int, "nulls" int
);
CREATE TABLE odd (id int PRIMARY KEY, class regclass, tz timetz, twice int GENERATED ALWAYS AS (id * 2) STORED);
CREATE TABLE keyless (id int);
CREATE TABLE whole (id int);
ALTER TABLE whole REPLICA IDENTITY FULL;
CREATE UNLOGGED TABLE unlogged (id int PRIMARY KEY);
CREATE SEQUENCE counter;
CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY RANGE (id);
CREATE TABLE parts_1 PARTITION OF parts FOR VALUES FROM (0) TO (10) PARTITION BY RANGE (id);
CREATE TABLE parts_1a PARTITION OF parts_1 FOR VALUES FROM (0) TO (5);
CREATE TABLE parent (id int PRIMARY KEY);
CREATE TABLE child (more int) INHERITS (parent);

CREATE VIEW ab AS SELECT a.id, a.x, b.y FROM a JOIN b ON b.id = a.x;
CREATE VIEW nested AS SELECT id AS key FROM ab WHERE y > 3;
CREATE VIEW picked AS SELECT id FROM t WHERE v = 'x' AND v IN ('p', 'q') AND m = 'sad' AND pos = -5 AND ci = 'a';
CREATE VIEW totals AS SELECT x, count(*) FROM a GROUP BY x;
CREATE VIEW clock AS SELECT now() FROM a;
CREATE VIEW locking AS SELECT id FROM a FOR UPDATE;
CREATE MATERIALIZED VIEW frozen AS SELECT id, now() FROM a;

CREATE FUNCTION rate() RETURNS int STABLE LANGUAGE sql AS 'SELECT id FROM a';
CREATE FUNCTION pinned() RETURNS int STABLE LANGUAGE sql SET search_path = other AS 'SELECT z FROM a';
CREATE FUNCTION unsure() RETURNS int STABLE LANGUAGE sql SET search_path = other, public AS 'SELECT id FROM a';
CREATE FUNCTION bound(k int) RETURNS int STABLE BEGIN ATOMIC SELECT y FROM b WHERE id = k; END;
CREATE FUNCTION returned(k int DEFAULT rate()) RETURNS int STABLE RETURN k + 1;
CREATE FUNCTION hiding(b int) RETURNS text STABLE LANGUAGE sql AS 'SELECT b::text FROM b';
CREATE FUNCTION mislabelled() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT x FROM c';
CREATE FUNCTION today() RETURNS date STABLE LANGUAGE sql AS $$ SELECT 'today'::date $$;
CREATE FUNCTION parsed(text) RETURNS date STABLE LANGUAGE sql AS 'SELECT $1::date';
CREATE FUNCTION stamped(at timestamptz DEFAULT now()) RETURNS int STABLE RETURN 1;
CREATE FUNCTION frozen() RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT current_setting('a.b', true) $$;
CREATE FUNCTION as_owner() RETURNS int STABLE SECURITY DEFINER LANGUAGE sql AS 'SELECT x FROM c';
CREATE FUNCTION pure(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
CREATE FUNCTION hidden(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
CREATE FUNCTION noisy(a) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
CREATE FUNCTION step(int, int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
CREATE FUNCTION bump() RETURNS void LANGUAGE sql AS 'UPDATE a SET x = 1';
CREATE FUNCTION become() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.x', 'y', false) $$;
CREATE FUNCTION hook() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE AGGREGATE total(int) (sfunc = int4pl, stype = int);
CREATE AGGREGATE shaky(int) (sfunc = step, stype = int);
CREATE OPERATOR ### (function = step, leftarg = int, rightarg = int);
CREATE DOMAIN checked AS int CHECK (hidden(VALUE) > 0);
CREATE TYPE token AS (n int);
CREATE FUNCTION token_text(token) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN random(); END';
CREATE CAST (token AS text) WITH FUNCTION token_text AS IMPLICIT;
CREATE TABLE tokens (id int PRIMARY KEY, tok token);

CREATE TABLE tenants (id int PRIMARY KEY, tenant text, extra int);
ALTER TABLE tenants ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON tenants USING (tenant = current_setting('App.Tenant', true));
CREATE POLICY listed ON tenants FOR SELECT TO pg_monitor USING (EXISTS (SELECT FROM b WHERE b.x = tenants.id));
CREATE POLICY edits ON tenants FOR UPDATE USING (hidden(extra) > 0);
CREATE TABLE members (id int PRIMARY KEY, who text);
CREATE FUNCTION mine() RETURNS SETOF int STABLE SECURITY DEFINER SET search_path = public LANGUAGE sql
    AS 'SELECT id FROM members WHERE who = session_user';
ALTER TABLE members ENABLE ROW LEVEL SECURITY;
CREATE POLICY mine ON members USING (id IN (SELECT mine()));

CREATE TABLE orders (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, t int REFERENCES t ON DELETE CASCADE);
CREATE TABLE owners (id int PRIMARY KEY);
CREATE TABLE audited (id int PRIMARY KEY REFERENCES owners ON DELETE CASCADE, r int REFERENCES orders);
CREATE TRIGGER hook AFTER DELETE ON audited EXECUTE FUNCTION hook();
CREATE TRIGGER hook AFTER INSERT ON parts_1a EXECUTE FUNCTION hook();
CREATE VIEW audits AS SELECT id FROM audited;
CREATE TABLE defaulted (id int DEFAULT hidden(1));
CREATE TABLE constrained (ids checked[]);
CREATE TABLE ruled (id int);
CREATE RULE silent AS ON INSERT TO ruled DO INSTEAD NOTHING;
