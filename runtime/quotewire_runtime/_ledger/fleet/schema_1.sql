-- Version 1. Never edit a released step.
CREATE SCHEMA IF NOT EXISTS quotewire;
CREATE TABLE quotewire.version (version integer NOT NULL);
INSERT INTO quotewire.version VALUES (1);

CREATE TABLE quotewire.halt (version bigint NOT NULL, reason text);
INSERT INTO quotewire.halt VALUES (0, NULL);

-- Nothing is decided by `seen_at`, as the server's clock may be wrong too. It is only shown.
CREATE TABLE quotewire.seats (
    id text PRIMARY KEY, name text NOT NULL, host text NOT NULL, token text NOT NULL,
    beat bigint NOT NULL DEFAULT 0, seen_at timestamptz NOT NULL DEFAULT now(),
    is_quoting boolean NOT NULL DEFAULT false, has_left boolean NOT NULL DEFAULT false,
    obeys bigint NOT NULL DEFAULT -1, cleared text[] NOT NULL DEFAULT '{}',
    posts json NOT NULL DEFAULT '{}', shown json NOT NULL DEFAULT '{}'
) WITH (fillfactor = 20);

CREATE TABLE quotewire.names (
    name text PRIMARY KEY, seat text NOT NULL, beat bigint NOT NULL
) WITH (fillfactor = 20);

CREATE TABLE quotewire.fills (
    venue text NOT NULL, id text NOT NULL, account text NOT NULL, member text NOT NULL,
    rank integer NOT NULL, at_ms bigint NOT NULL, fill json NOT NULL, released text,
    outcome text, profit_micros bigint, settled_at_ms bigint, is_estimate boolean,
    changed xid8 NOT NULL, PRIMARY KEY (venue, id)
);
CREATE INDEX ON quotewire.fills (changed);
CREATE INDEX ON quotewire.fills (venue, at_ms);
CREATE INDEX ON quotewire.fills (venue) WHERE released IS NULL;
CREATE INDEX ON quotewire.fills (venue, settled_at_ms) INCLUDE (profit_micros)
    WHERE outcome IS NOT NULL;

-- Profit on positions that net off.
CREATE TABLE quotewire.realised (
    venue text NOT NULL, account text NOT NULL, id text NOT NULL, profit_micros bigint NOT NULL,
    at_ms bigint NOT NULL, PRIMARY KEY (venue, account, id)
);

CREATE TABLE quotewire.minutes (
    venue text NOT NULL, minute bigint NOT NULL, ledger text NOT NULL, member text NOT NULL,
    activity json NOT NULL, PRIMARY KEY (venue, minute, ledger)
);

-- How far each member's own ledger has been copied. If the server loses rows, it loses this too.
CREATE TABLE quotewire.copied (
    ledger text NOT NULL, venue text NOT NULL, marks json NOT NULL, account text NOT NULL,
    PRIMARY KEY (ledger, venue)
);

-- For an account that `rebind` has moved to a new address. Under two names it would count twice.
CREATE FUNCTION quotewire.rename_account(_venue text, was text, becomes text)
RETURNS void LANGUAGE sql AS $$
    UPDATE quotewire.seats
    SET posts = jsonb_set(posts::jsonb, ARRAY[_venue, 'account'], to_jsonb(becomes))::json
    WHERE posts -> _venue ->> 'account' = was;
    UPDATE quotewire.fills SET account = becomes WHERE venue = _venue AND account = was;
    UPDATE quotewire.copied SET account = becomes WHERE venue = _venue AND account = was;
    INSERT INTO quotewire.realised SELECT venue, becomes, id, profit_micros, at_ms
    FROM quotewire.realised WHERE venue = _venue AND account = was ON CONFLICT DO NOTHING;
    DELETE FROM quotewire.realised WHERE venue = _venue AND account = was;
$$;

-- The better description of a fill stands, and its first end. `is_news` has every member told.
CREATE FUNCTION quotewire.book(_venue text, _account text, _member text, _entries json, is_news boolean)
RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO quotewire.fills AS held
    SELECT _venue, e -> 'fill' ->> 'id', _account, _member, (e ->> 'rank')::integer,
        (e -> 'fill' ->> 'at_ms')::bigint, e -> 'fill', e ->> 'released',
        e -> 'settled' ->> 'outcome', (e -> 'settled' ->> 'profit_micros')::bigint,
        (e -> 'settled' ->> 'at_ms')::bigint, (e -> 'settled' ->> 'estimated')::boolean,
        CASE WHEN is_news OR e ->> 'released' IS NULL THEN pg_current_xact_id() ELSE '0' END
    FROM json_array_elements(_entries) AS e ORDER BY 2
    ON CONFLICT (venue, id) DO UPDATE SET
        member = CASE WHEN excluded.rank > held.rank THEN excluded.member ELSE held.member END,
        fill = CASE WHEN (excluded.rank, (excluded.fill ->> 'liability_micros')::bigint)
            > (held.rank, (held.fill ->> 'liability_micros')::bigint)
            THEN excluded.fill ELSE held.fill END,
        rank = greatest(excluded.rank, held.rank),
        released = CASE
            WHEN held.outcome IS NULL AND excluded.outcome IS NOT NULL THEN excluded.released
            WHEN held.released IS NULL OR held.released IN ('ended', 'closed', 'failed', 'superseded')
                THEN excluded.released
            ELSE held.released END,
        outcome = coalesce(held.outcome, excluded.outcome),
        profit_micros = coalesce(held.profit_micros, excluded.profit_micros),
        settled_at_ms = coalesce(held.settled_at_ms, excluded.settled_at_ms),
        is_estimate = coalesce(held.is_estimate, excluded.is_estimate),
        changed = pg_current_xact_id()
    WHERE is_news OR (held.outcome IS NULL AND (
        excluded.rank > held.rank OR excluded.released IS DISTINCT FROM held.released));
END $$;

-- One statement, so that a member which freezes holds no lock. False if it has lost its seat.
CREATE FUNCTION quotewire.report(_token text, report json, _shown json)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    given json := report -> 'seat';
    me quotewire.seats;
    item record;
BEGIN
    PERFORM set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off';
    UPDATE quotewire.seats SET
        beat = beat + 1, seen_at = now(), cleared = '{}', obeys = (report ->> 'obeys')::bigint,
        is_quoting = coalesce((given ->> 'is_quoting')::boolean, false),
        has_left = coalesce((given ->> 'has_left')::boolean, false),
        posts = given -> 'posts', shown = coalesce(_shown, shown)
    WHERE id = given ->> 'id' AND token = _token RETURNING * INTO me;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    IF me.has_left OR (report ->> 'yields')::boolean THEN
        DELETE FROM quotewire.names WHERE seat = me.id;
    ELSE
        INSERT INTO quotewire.names AS held VALUES (me.name, me.id, me.beat)
        ON CONFLICT (name) DO UPDATE SET seat = me.id, beat = me.beat
        WHERE held.seat = me.id OR (held.seat, held.beat)
            = (report -> 'replaces' ->> 0, (report -> 'replaces' ->> 1)::bigint);
    END IF;
    FOR item IN SELECT * FROM json_each(report -> 'entries') WHERE value::text <> '[]' ORDER BY 1
    LOOP
        PERFORM quotewire.book(
            item.key, me.posts -> item.key ->> 'account', me.name, item.value, true);
    END LOOP;
    FOR item IN SELECT value FROM json_array_elements(report -> 'clearances') LOOP
        UPDATE quotewire.seats SET cleared = cleared || (item.value ->> 'venue')
        WHERE id = item.value ->> 'seat' AND beat = (item.value ->> 'beat')::bigint
            AND NOT item.value ->> 'venue' = ANY (cleared);
    END LOOP;
    IF report ->> 'halt' IS NOT NULL THEN
        UPDATE quotewire.halt SET version = version + 1, reason = report ->> 'halt'
        WHERE reason IS NULL;
    END IF;
    RETURN true;
END $$;

CREATE FUNCTION quotewire.entry(f quotewire.fills) RETURNS json LANGUAGE sql STABLE AS $$
    SELECT json_build_object(
        'fill', f.fill, 'rank', f.rank, 'account', f.account, 'released', f.released,
        'settled', CASE WHEN f.outcome IS NOT NULL THEN json_build_object(
            'id', f.id, 'outcome', f.outcome, 'profit_micros', f.profit_micros,
            'at_ms', f.settled_at_ms, 'estimated', f.is_estimate) END)
$$;

-- Being STABLE, it reads everything at one instant. With no `since`, it gives every open fill.
CREATE FUNCTION quotewire.view(_name text, venues text[], since pg_snapshot, with_profit boolean)
RETURNS TABLE (snapshot text, view json) LANGUAGE plpgsql STABLE AS $$
DECLARE
    news quotewire.fills[];
    profit json;
BEGIN
    IF since IS NULL THEN
        news := ARRAY(SELECT f FROM quotewire.fills f WHERE venue = ANY (venues) AND released IS NULL);
    ELSE
        news := ARRAY(
            SELECT f FROM quotewire.fills f
            WHERE changed BETWEEN pg_snapshot_xmin(since) AND pg_snapshot_xmax(pg_current_snapshot())
                AND NOT pg_visible_in_snapshot(changed, since) AND venue || '' = ANY (venues));
    END IF;
    IF with_profit OR since IS NULL OR EXISTS (SELECT FROM unnest(news) WHERE outcome IS NOT NULL) THEN
        SELECT json_object_agg(v, (
            SELECT coalesce(json_object_agg(day, micros), '{}') FROM (
                SELECT settled_at_ms / 86400000 AS day, sum(profit_micros) AS micros
                FROM quotewire.fills WHERE venue = v AND outcome IS NOT NULL AND settled_at_ms >= (
                    SELECT (max(settled_at_ms) / 86400000 - 1) * 86400000 FROM quotewire.fills
                    WHERE venue = v AND outcome IS NOT NULL)
                GROUP BY 1) AS days))
        INTO profit FROM unnest(venues) AS v;
    END IF;
    RETURN QUERY SELECT pg_current_snapshot()::text, json_build_object(
        'seats', (SELECT coalesce(json_agg(s), '[]') FROM (
            SELECT id, name, beat, posts, is_quoting, has_left, cleared FROM quotewire.seats) AS s),
        'holder', (SELECT json_build_array(seat, beat) FROM quotewire.names WHERE name = _name),
        'halt', (SELECT json_build_array(version, reason) FROM quotewire.halt),
        'entries', (SELECT coalesce(json_object_agg(venue, entries), '{}') FROM (
            SELECT venue, json_agg(quotewire.entry(f) ORDER BY profit_micros DESC) AS entries
            FROM unnest(news) AS f GROUP BY venue) AS by_venue),
        'is_whole', since IS NULL,
        'profit_by_day', profit);
END $$;
