-- Never written to.
CREATE TABLE anchor (id int PRIMARY KEY);
INSERT INTO anchor SELECT generate_series(0, 7);

-- An item's place is the id of its shelf. Their join is polled.
CREATE TABLE item (id int PRIMARY KEY, place int, v int);
INSERT INTO item SELECT id, id % 4, id % 4 FROM anchor;
ALTER TABLE item REPLICA IDENTITY FULL;

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'shelf',
        'stock',  -- a declarative cache table
        'lot',    -- a cache table that is filled on demand
        'note',   -- loses its key, and so rests on a validity period
        'secret', -- has row security
        'vault',  -- has privileges that come and go
        'total',  -- is read by a costly query, which is refreshed
        'heap'    -- takes long enough to scan that a remainder is tried
    ] LOOP
        EXECUTE format('CREATE TABLE %1$I (LIKE item INCLUDING ALL); INSERT INTO %1$I TABLE item', name);
    END LOOP;
END $$;

INSERT INTO heap SELECT generate_series(8, 20000), -1, 0;
ALTER TABLE note DROP CONSTRAINT note_pkey;
ALTER TABLE shelf REPLICA IDENTITY FULL;
ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON secret USING (
    place = CASE current_setting('app.tenant') WHEN '1' THEN 2 ELSE 0 END + CASE WHEN current_user = 'bob' THEN 1 ELSE 0 END
);
CREATE VIEW edition AS SELECT id, 0 AS v FROM anchor WHERE id = 0;

-- Two ways to write that do not show which table they change.
CREATE FUNCTION put(name text, id int, v int, place int) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
    changed int;
BEGIN
    EXECUTE format('UPDATE %I SET v = $2, place = $3 WHERE id = $1 AND v < $2', name) USING id, v, place;
    GET DIAGNOSTICS changed = ROW_COUNT;
    RETURN changed;
END $$;

CREATE TABLE lever (name text, id int, place int, v int, PRIMARY KEY (name, id));
INSERT INTO lever SELECT tablename, id FROM pg_tables, anchor WHERE schemaname = 'public';
CREATE FUNCTION pull() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF put(NEW.name, NEW.id, NEW.v, NEW.place) = 0 THEN
        RETURN NULL;
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER pull BEFORE UPDATE ON lever FOR EACH ROW EXECUTE FUNCTION pull();

-- For `--plant function`. It is not immutable at all, and the proxy takes it at its word.
CREATE FUNCTION peek(name text, id int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    v int;
BEGIN
    EXECUTE format('SELECT v FROM %I WHERE id = $1', name) INTO v USING id;
    RETURN v;
END $$;

GRANT SELECT ON anchor, item, shelf, stock, lot, note, secret, total, heap, edition TO PUBLIC;
GRANT SELECT ON vault TO alice, staff;
