CREATE FUNCTION pglarder.on_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET client_min_messages = error SET standard_conforming_strings = on AS $guard$
DECLARE
    note text := 'ddl';
    command text;
    folded text := '';
    -- The tables that the command may have cost their replica identity.
    touched oid[];
    leaving oid[] := '{}';
    member oid;
    address text[];
    replication_role constant text := current_setting('session_replication_role');
    -- Under an older snapshot, the catalog's tables may lack what others have done since. Its functions do not.
    is_current constant boolean := current_setting('transaction_isolation') LIKE 'read %';
    identifier constant text := '(?:"(?:[^"]|"")+"|[^\s!-@[-^`{-~][^\s!-#%-/:-@[-^`{-~]*)';
BEGIN
    IF tg_event = 'ddl_command_start' THEN
        -- At its start, a command is known only by its text. That of dynamic SQL is in the call stack.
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
        touched := ARRAY(
            WITH dropped AS (SELECT * FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary)
            SELECT objid FROM dropped WHERE object_type = 'table column'
            UNION SELECT to_regclass(format('%I.%I', address_names[1], address_names[2])) FROM dropped
                WHERE object_type = 'table constraint'
            UNION SELECT oid FROM pg_class WHERE relreplident = 'i'
                AND EXISTS (SELECT FROM dropped WHERE object_type = 'index' AND tg_tag <> 'DROP TABLE'));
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
        IF touched IS NULL AND tg_tag IN ('ALTER TABLE', 'ALTER TYPE') THEN
            touched := ARRAY(SELECT prrelid FROM pg_publication_rel UNION SELECT oid FROM pg_class WHERE reloftype <> 0);
        END IF;
    END IF;
    IF note IS NOT NULL THEN
        PERFORM pg_logical_emit_message(true, 'pglarder', note);
    END IF;

    -- Being published must not make the command, or a later UPDATE, fail.
    IF cardinality(touched) > 0 THEN
        leaving := ARRAY(
            WITH RECURSIVE suspect(oid) AS (
                SELECT unnest(touched) UNION SELECT inhrelid FROM pg_inherits JOIN suspect ON inhparent = suspect.oid)
            SELECT oid FROM suspect, LATERAL (
                SELECT EXISTS (SELECT FROM pg_class c WHERE c.oid = suspect.oid AND {publishable}) AS fit) AS seen
            WHERE CASE
                WHEN is_current THEN NOT fit
                WHEN pg_relation_is_publishable(oid) IS NOT TRUE OR oid NOT IN (
                    SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'AccessExclusiveLock'
                        AND relation IS NOT NULL) THEN false
                ELSE NOT fit OR pg_get_replica_identity_index(oid) IS NULL AND EXISTS (
                    SELECT FROM pg_class c WHERE c.oid = suspect.oid AND (relreplident <> 'f' OR NOT xmax = '0'))
            END);
    -- The text may be a whole migration's, and this runs for each of its commands, so a quick search comes first.
    ELSIF folded <> '' AND EXISTS (
        SELECT FROM unnest('{unlogged, expression}'::text[]) AS word, unnest(string_to_array(folded, word)) AS piece
        WHERE octet_length(piece) < octet_length(folded) AND right(piece, 1000) ~ '(\mset\s|\*/|--[^\n]*\n)\s*$'
    ) THEN
        leaving := ARRAY(
            WITH RECURSIVE altered AS MATERIALIZED (
                SELECT part ~* '\mset(\s|/\*.*\*/|--[^\n]*)+unlogged\M' AS unlogs, parse_ident(substring(
                    regexp_replace(part, '/\*([^*]|\*+[^*/])*\*+/|--[^\n]*', ' ', 'g')
                    FROM '(?i)^\s*(?:if\s+exists\M\s*)?(?:only\M\s*)?\(?\s*('
                        || identifier || '(?:\s*\.\s*' || identifier || ')*)')) AS name
                FROM regexp_split_to_table(command, '(?i)\malter\s+table\M') AS part
                WHERE part ~* '\mset(\s|/\*.*\*/|--[^\n]*)+(unlogged|expression)\M'
            ), named(oid, unlogs) AS (
                SELECT c.oid, unlogs FROM altered
                JOIN pg_class c ON c.relname = name[cardinality(name)]::name
                JOIN pg_namespace n ON n.oid = c.relnamespace
                WHERE coalesce(n.nspname = name[cardinality(name) - 1]::name, true)
                  AND pg_has_role(session_user, c.relowner, 'MEMBER')
                UNION SELECT inhrelid, false FROM pg_inherits JOIN named ON inhparent = named.oid AND NOT unlogs)
            SELECT oid FROM named WHERE pg_relation_is_publishable(oid)
            AND (unlogs OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = named.oid AND attgenerated = 'v')));
    END IF;
    FOREACH member IN ARRAY leaving LOOP
        CONTINUE WHEN is_current AND NOT EXISTS (
            SELECT FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
            WHERE r.prrelid = member AND p.pubname = 'pglarder');
        FOR attempt IN 1..2 LOOP
            BEGIN
                address := (pg_identify_object_as_address('pg_class'::regclass, member, 0)).object_names;
                -- Unlike pg_publication_rel this sees past the snapshot, and unlike pg_get_publication_tables it locks
                -- no other table.
                PERFORM pg_get_object_address('publication relation', address, '{pglarder}');
            EXCEPTION WHEN undefined_object OR undefined_table THEN
                address := NULL;
            END;
            EXIT WHEN address IS NULL;
            BEGIN
                EXECUTE format('ALTER PUBLICATION pglarder DROP TABLE ONLY %I.%I', address[1], address[2]);
                EXIT;
            EXCEPTION WHEN lock_not_available OR transaction_rollback THEN
                RAISE;
            WHEN OTHERS THEN
                IF attempt = 2 THEN
                    RAISE;
                END IF;
                -- A user's event trigger may have failed, as one does that counts on its search path.
                PERFORM set_config('session_replication_role', 'replica', true);
            END;
        END LOOP;
        IF current_setting('session_replication_role') <> replication_role THEN
            PERFORM set_config('session_replication_role', replication_role, true);
        END IF;
    END LOOP;
END
$guard$
