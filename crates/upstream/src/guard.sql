CREATE FUNCTION pglarder.on_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET client_min_messages = error AS $guard$
DECLARE
    note text := 'ddl';
    leaving regclass[] := '{}';
    -- Whether the command may have cost a table its replica identity, and which tables, if that is known.
    risky boolean := tg_event = 'ddl_command_end' AND tg_tag IN ('ALTER TABLE', 'ALTER TYPE');
    touched oid[];
    member regclass;
    command text;
    folded text := '';
BEGIN
    IF tg_event = 'ddl_command_start' THEN
        -- At its start, a command is known only by its text. That of dynamic SQL is in the call stack. The text may be
        -- a whole migration's, so only the cheapest search is made for each of its commands.
        IF tg_tag = 'ALTER TABLE' THEN
            GET DIAGNOSTICS command = PG_CONTEXT;
            command := concat(current_query(), ' ', command);
            folded := lower(command COLLATE "C");
        END IF;
        -- DETACH PARTITION CONCURRENTLY commits its first step long before it ends. No other command may get a message
        -- here: DROP INDEX CONCURRENTLY fails in a transaction that has written.
        IF strpos(folded, 'concurrently') = 0 THEN
            note := NULL;
        END IF;
    ELSIF tg_event = 'sql_drop' THEN
        IF (SELECT bool_and(is_temporary) FROM pg_event_trigger_dropped_objects() WHERE original) THEN
            note := NULL;
        END IF;
        risky := EXISTS (
            SELECT FROM pg_event_trigger_dropped_objects()
            WHERE NOT is_temporary AND (object_type = 'table column' OR object_type = 'index' AND tg_tag <> 'DROP TABLE'));
    ELSIF tg_tag = 'COMMENT' OR (tg_tag LIKE 'DROP %' AND tg_tag <> 'DROP OWNED') THEN
        note := NULL;
    ELSE
        BEGIN
            SELECT CASE
                WHEN count(*) = 0 AND tg_tag LIKE 'CREATE %' THEN NULL
                WHEN bool_and(coalesce(schema_name = 'pg_temp', false) OR object_type = 'publication relation') THEN NULL
                WHEN count(*) = 1 AND tg_tag = 'REFRESH MATERIALIZED VIEW' THEN 'refresh ' || min(objid::int8)
                ELSE 'ddl'
            END, CASE WHEN tg_tag = 'ALTER TABLE' THEN array_agg(objid) END
            INTO note, touched FROM pg_event_trigger_ddl_commands();
        EXCEPTION WHEN OTHERS THEN
            note := 'ddl';
        END;
    END IF;
    IF note IS NOT NULL THEN
        PERFORM pg_logical_emit_message(true, 'pglarder', note);
    END IF;

    -- Being published must not make the command, or a later UPDATE, fail.
    IF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'pglarder' AND NOT puballtables) THEN
        RETURN;
    ELSIF strpos(folded, 'unlogged') > 0 THEN
        leaving := ARRAY(
            SELECT DISTINCT c.oid
            FROM regexp_split_to_table(command, '(?i)\malter\s+table\M') AS part,
                 pg_get_publication_tables('pglarder') p JOIN pg_class c ON c.oid = p.relid
            WHERE part ~* '\mset(\s|/\*.*\*/|--[^\n]*)+unlogged\M'
              AND strpos(lower(part), lower(replace(c.relname, '"', '""'))) > 0
              AND (c.relname !~ '^\w+$'
                   OR part ~* ('\m' || regexp_replace(c.relname, '\W', '', 'g') || '\M.*\mset\M.*\munlogged\M'))
              AND pg_has_role(session_user, c.relowner, 'MEMBER'));
    ELSIF risky THEN
        leaving := ARRAY(
            WITH RECURSIVE suspect(oid) AS (
                SELECT unnest(coalesce(touched, ARRAY(SELECT relid FROM pg_get_publication_tables('pglarder'))))
                UNION SELECT inhrelid FROM pg_inherits JOIN suspect ON inhparent = suspect.oid
            ), unfit AS MATERIALIZED (SELECT c.oid FROM suspect JOIN pg_class c USING (oid) WHERE NOT ({publishable}))
            SELECT oid FROM unfit WHERE oid IN (SELECT relid FROM pg_get_publication_tables('pglarder')));
    END IF;
    FOREACH member IN ARRAY leaving LOOP
        BEGIN
            EXECUTE format('ALTER PUBLICATION pglarder DROP TABLE ONLY %s', member);
        EXCEPTION WHEN undefined_object OR undefined_table THEN
            -- Another transaction got there first.
            NULL;
        END;
    END LOOP;
END
$guard$
