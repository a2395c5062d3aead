"""What an operator reads of the fleet, and changes in it."""

from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec import Struct, structs

from quotewire import Commitment, Portfolio, UsageError
from quotewire._host import DAY_MS, GONE_AFTER, NEVER_WAS, Halt, Post
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.text import either, printable
from quotewire_runtime._ledger.fleet.connection import Connection, as_json
from quotewire_runtime._ledger.history import MINUTE_MS, FillRow, Totals
from quotewire_runtime._ledger.owner import Owner
from quotewire_runtime._venues import quotes_rest_at

PATIENCE = 10.0
RETIRED = " (retired)"  # ends the name of a seat that keeps only its account's profit and loss
_AT_ONCE = 5000
_OUTLAST_A_MEMBER = ("account", "wallet", "limits", "loss", "reckoning")
_SHOWN = f"coalesce(released, '') NOT IN {('amended', *NEVER_WAS)}"
_FILL_ROW = "fill::text, outcome, profit_micros, released IS NULL, is_estimate, member"
_decode_fill = msgspec.json.Decoder(Commitment).decode


class Shown(Struct, frozen=True, omit_defaults=True):
    """What a member says of one venue, for people alone."""

    why_not_quoting: str | None = None
    resting_quotes: int = 0
    portfolio: Portfolio | None = None


class Attendee(Struct, frozen=True):
    id: str
    name: str
    host: str
    beat: int
    silence: float  # seconds, by the server's clock
    is_quoting: bool
    has_left: bool
    obeys: int
    cleared: list[str]
    posts: dict[str, Post]
    shown: dict[str, Shown]

    @property
    def is_in_touch(self) -> bool:
        return not self.has_left and abs(self.silence) < GONE_AFTER

    @property
    def is_retired(self) -> bool:
        return self.name.endswith(RETIRED)

    def __str__(self) -> str:
        dropped = self.id.partition("/")[2]  # a venue that has left its config
        return printable(f"{self.name}{dropped and f' ({dropped})'} on {self.host}")


def attendees(db: Connection) -> list[Attendee]:
    text = db.value(
        "SELECT coalesce(json_agg(s ORDER BY name, seen_at DESC), '[]')::text FROM ("
        "SELECT *, extract(epoch FROM now() - seen_at) AS silence FROM quotewire.seats) AS s"
    )
    return msgspec.json.decode(text, type=list[Attendee])


def read_halt(db: Connection) -> Halt:
    return Halt(*db.rows("SELECT version, reason FROM quotewire.halt")[0])


def set_halt(db: Connection, reason: str | None) -> int:
    """Returns its version."""
    query = "UPDATE quotewire.halt SET version = version + 1, reason = %s RETURNING version"
    return int(db.value(query, reason and printable(reason)))


def release_fills(db: Connection, ids: list[str]) -> None:
    db.rows(
        "UPDATE quotewire.fills SET released = 'operator', changed = pg_current_xact_id() "
        "WHERE id = ANY (%s) AND released IS NULL",
        ids,
    )


def open_among(db: Connection, ids: list[str]) -> set[str]:
    query = "SELECT id FROM quotewire.fills WHERE id = ANY (%s) AND released IS NULL"
    return {key for (key,) in db.rows(query, [printable(key) for key in ids])}


def retire(db: Connection, name: str) -> tuple[list[Attendee], list[str]]:
    """Forget its processes that are not running. Returns them, and fills that no one settles."""
    everyone = [each for each in attendees(db) if not each.is_retired]
    if not (named := [each for each in everyone if each.name == name]):
        names = either(sorted({each.name for each in everyone})) if everyone else "no one"
        raise UsageError(f"the fleet has no member {name!r}; it has {names}")
    if not (gone := [each for each in named if not each.is_in_touch]):
        raise UsageError(f"{named[0]} is running; stop it first")
    others = [each for each in everyone if each not in gone]
    for each in reversed(gone):  # the latest word last
        for other in others:
            _hand_over(db, each, other)
    for each in gone:
        _strike_off(db, each)
    kept = {(venue, post.account) for each in others for venue, post in each.posts.items()}
    left = {(venue, post.account) for each in gone for venue, post in each.posts.items()} - kept
    stranded = []
    for venue, account in sorted(left):
        name = Owner.parse(account).account
        if moved := [
            it for at, it in sorted(kept) if (at, Owner.parse(it).account) == (venue, name)
        ]:
            rename_account(db, venue, account, moved[0])
        elif not quotes_rest_at(venue):
            query = "SELECT id FROM quotewire.fills WHERE released IS NULL AND venue = %s"
            stranded += [key for (key,) in db.rows(f"{query} AND account = %s", venue, account)]
    return gone, stranded


def rename_account(db: Connection, venue: str, was: str, becomes: str) -> None:
    db.rows("SELECT quotewire.rename_account(%s, %s, %s)", venue, was, becomes)


def _hand_over(db: Connection, seat: Attendee, heir: Attendee) -> None:
    """One that stopped sooner on the same account gets the later word on its positions."""
    if heir.is_in_touch or heir.silence < seat.silence:
        return
    for venue, post in seat.posts.items():
        if (
            quotes_rest_at(venue)
            and venue in heir.posts
            and heir.posts[venue].account == post.account
        ):
            heir.posts[venue] = structs.replace(heir.posts[venue], standing=post.standing)
            held = seat.shown.get(venue, Shown()).portfolio
            its = heir.shown.get(venue, Shown())
            if held and its.portfolio:  # each has seen only the fees of its own time
                fees = max(held.fees_micros, its.portfolio.fees_micros)
                held = structs.replace(held, fees_micros=fees)
            heir.shown[venue] = structs.replace(its, portfolio=held)
            db.rows(
                "UPDATE quotewire.seats SET posts = %s, shown = %s WHERE id = %s AND beat = %s",
                *(as_json(heir.posts), as_json(heir.shown), heir.id, heir.beat),
            )


def _strike_off(db: Connection, seat: Attendee) -> None:
    """No fill shows an option account's loss, so that has to stay."""
    posts = {
        venue: Post(**{field: getattr(post, field) for field in _OUTLAST_A_MEMBER})
        for venue, post in seat.posts.items()
        if post.loss
    }
    shown = {
        venue: Shown(portfolio=structs.replace(held, positions=(), greeks={}, problems={}))
        for venue in posts
        if (held := seat.shown.get(venue, Shown()).portfolio)
    }
    db.rows(
        "DELETE FROM quotewire.names WHERE seat = %s; "
        "UPDATE quotewire.seats SET name = %s, token = '', has_left = true, is_quoting = false, "
        "posts = %s, shown = %s WHERE id = %s",
        *(seat.id, seat.name + RETIRED),
        *map(as_json, (posts, shown)),
        seat.id,
    )


class FleetHistory:
    """One venue's, as `History` gives one ledger's."""

    def __init__(self, db: Connection, venue: str) -> None:
        self._db, self._venue = db, venue
        self._profits = (
            "(SELECT venue, profit_micros, at_ms, '' AS outcome, false AS is_estimate "
            "FROM quotewire.realised) AS p"
            if quotes_rest_at(venue)
            else "(SELECT venue, profit_micros, settled_at_ms AS at_ms, outcome, is_estimate "
            "OR rank < 4 AS is_estimate FROM quotewire.fills WHERE outcome IS NOT NULL) AS p"
        )

    def fills_by_member(self) -> dict[str, int]:
        query = (
            f"SELECT member, count(*) FROM quotewire.fills WHERE venue = %s AND {_SHOWN} GROUP BY 1"
        )
        return dict(self._db.rows(query, self._venue))

    def open_fills(self) -> list[tuple[str, Commitment]]:
        query = (
            "SELECT member, fill::text FROM quotewire.fills WHERE venue = %s AND released IS NULL"
        )
        return [(name, _decode_fill(text)) for name, text in self._db.rows(query, self._venue)]

    def totals(self, now_ms: int) -> Totals:
        [row] = self._db.rows(
            "SELECT sum(profit_micros), count(*) FILTER (WHERE outcome = 'won'), "
            "count(*) FILTER (WHERE outcome = 'lost'), count(*) FILTER (WHERE is_estimate), "
            "sum(profit_micros) FILTER (WHERE is_estimate), "
            f"sum(profit_micros) FILTER (WHERE at_ms / {DAY_MS} = %s) "
            f"FROM {self._profits} WHERE venue = %s",
            now_ms // DAY_MS,
            self._venue,
        )
        return Totals(*(int(value or 0) for value in row))

    def latest_fills(self, count: int) -> list[FillRow]:
        query = f"SELECT {_FILL_ROW} FROM quotewire.fills WHERE venue = %s AND {_SHOWN}"
        rows = self._db.rows(f"{query} ORDER BY at_ms DESC LIMIT %s", self._venue, count)
        return list(map(_fill_row, rows))

    def fills(self) -> Iterator[FillRow]:
        """Oldest first."""
        query = (
            f"SELECT {_FILL_ROW}, at_ms, id FROM quotewire.fills WHERE venue = %s AND {_SHOWN} "
            f"AND at_ms >= %s AND (at_ms, id) > (%s, %s) ORDER BY at_ms, id LIMIT {_AT_ONCE}"
        )
        at_ms, key = -(2**62), ""
        while rows := self._db.rows(query, self._venue, at_ms, at_ms, key):
            yield from map(_fill_row, rows)
            at_ms, key = rows[-1][-2:]

    def profit_steps(self, since_ms: int, steps: int) -> list[tuple[int, int]]:
        source = f"FROM {self._profits} WHERE venue = %s AND at_ms >= %s"
        [(first, last)] = self._db.rows(
            f"SELECT min(at_ms), max(at_ms) {source}", self._venue, since_ms
        )
        if first is None:
            return []
        query = f"SELECT max(at_ms), sum(profit_micros) {source} GROUP BY at_ms / %s ORDER BY 1"
        rows = self._db.rows(query, self._venue, since_ms, (last - first) // steps + 1)
        return [(at_ms, int(profit)) for at_ms, profit in rows]

    def minutes(self, since_ms: int) -> list[tuple[int, Activity]]:
        by_minute: dict[int, Activity] = {}
        for minute, _, activity in self.minutes_by_member(since_ms):
            by_minute.setdefault(minute * MINUTE_MS, Activity()).add(activity)
        return list(by_minute.items())

    def minutes_by_member(self, since_ms: int) -> list[tuple[int, str, Activity]]:
        query = "SELECT minute, member, activity::text FROM quotewire.minutes WHERE venue = %s"
        rows = self._db.rows(
            f"{query} AND minute >= %s ORDER BY 1", self._venue, since_ms // MINUTE_MS
        )
        decode = msgspec.json.Decoder(Activity).decode
        return [(minute, member, decode(text)) for minute, member, text in rows]


def _fill_row(row: Any) -> FillRow:
    fill = _decode_fill(row[0])
    is_estimate = bool(row[4] or fill.estimated)
    return FillRow(
        structs.replace(fill, estimated=is_estimate), row[1], row[2], row[3], is_estimate, row[5]
    )
