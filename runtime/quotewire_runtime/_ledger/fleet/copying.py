"""Copies a member's own ledger to the fleet: all of it at first, and then what an outage missed."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec import structs

from quotewire import events
from quotewire._host import Entry
from quotewire_runtime._ledger.database import MINUTES_KEPT, Database
from quotewire_runtime._ledger.fleet.connection import Connection, as_json
from quotewire_runtime._ledger.fleet.roll import attendees, rename_account
from quotewire_runtime._ledger.owner import Owner
from quotewire_runtime._venues import quotes_rest_at

AT_ONCE = 1000


class Copier:
    """`accounts` is by venue. Copying anything twice does no harm."""

    def __init__(
        self, db: Connection, path: Path, ledger_id: str, name: str, accounts: Mapping[str, str]
    ) -> None:
        self._db, self._path, self._id = db, path, ledger_id
        self._name, self._accounts = name, accounts
        self._marks = {venue: [0, 0, 0] for venue in accounts}
        for ledger, venue, marks, was in db.rows(
            "SELECT ledger, venue, marks, account FROM quotewire.copied "
            "WHERE split_part(ledger, '-', 1) = %s AND venue = ANY (%s)",
            *(ledger_id.partition("-")[0], list(accounts)),
        ):
            if ledger == ledger_id:  # and not one that it was copied from
                self._marks[venue] = marks
            is_rebound = was != accounts[venue] and marks[0]  # nothing else allows that with fills
            if is_rebound and self._may_move(venue, was):
                rename_account(db, venue, was, accounts[venue])
        self._last_minutes: dict[str, list[Any]] = {}
        # A fill that was released keeps its row, so no mark would show that.
        query = "SELECT id FROM quotewire.fills WHERE venue = %s AND released IS NULL"
        self._to_check = {v: [key for (key,) in db.rows(query, v)] for v in accounts}

    def _may_move(self, venue: str, was: str) -> bool:
        """Under another wallet or key, it is not ours to move while others are still on it."""
        if Owner.parse(was).account == Owner.parse(self._accounts[venue]).account:
            return True
        seats = (
            each for each in attendees(self._db) if venue in each.posts and not each.is_retired
        )
        latest = {each.name: each.posts[venue].account for each in reversed(list(seats))}
        return not any(it == was for name, it in latest.items() if name != self._name)

    def copy_some(self) -> bool:
        """True if there may be more."""
        with Database(self._path, verify=False) as ledger:
            counts = [self._copy(ledger, venue) for venue in self._accounts]
        return max(counts) >= AT_ONCE

    def _copy(self, ledger: Database, venue: str) -> int:
        fills_row, ends_row, minute = self._marks[venue]
        to_check, rest = self._to_check[venue][:AT_ONCE], f"ORDER BY rowid LIMIT {AT_ONCE}"
        with ledger.one_view():
            newer = f"NOT INDEXED WHERE rowid > ? AND venue = ? {rest}"
            fills = ledger.rows(f"SELECT rowid, id FROM fills {newer}", fills_row, venue)
            columns = "rowid, id, profit_micros, at_ms"
            ends = ledger.rows(f"SELECT {columns} FROM settlements {newer}", ends_row, venue)
            entries = _entries(ledger, venue, [*to_check, *(row[1] for row in (*fills, *ends))])
            query = "SELECT minute, activity FROM minutes WHERE venue = ? AND minute >= ?"
            minutes = ledger.rows(f"{query} ORDER BY 1 LIMIT {AT_ONCE}", venue, minute)
        if entries or ends or minutes[-1:] != self._last_minutes.get(venue, []):
            marks = [
                found[-1][0] if found else mark
                for found, mark in zip((fills, ends, minutes), self._marks[venue], strict=True)
            ]
            self._store(venue, entries, ends if quotes_rest_at(venue) else [], minutes, marks)
            self._marks[venue], self._last_minutes[venue] = marks, minutes[-1:]
        del self._to_check[venue][:AT_ONCE]
        return max(map(len, (to_check, fills, ends, minutes)))

    def _store(
        self, venue: str, entries: list[Entry], realised: list[Any], minutes: list[Any], marks: Any
    ) -> None:
        account = self._accounts[venue]
        gains = [(_same_for_all(key), profit, at_ms) for _, key, profit, at_ms in realised]
        self._db.rows(
            "SELECT quotewire.book(%s, %s, %s, %s, false); "
            "INSERT INTO quotewire.realised SELECT %s, %s, r ->> 0, (r ->> 1)::bigint, "
            "(r ->> 2)::bigint FROM json_array_elements(%s) AS r ORDER BY 3 "
            "ON CONFLICT DO NOTHING; "
            "INSERT INTO quotewire.minutes SELECT %s, (m ->> 0)::bigint, %s, %s, (m ->> 1)::json "
            "FROM json_array_elements(%s) AS m "
            "ON CONFLICT (venue, minute, ledger) DO UPDATE SET activity = excluded.activity; "
            "DELETE FROM quotewire.minutes WHERE venue = %s AND minute < %s AND ledger = %s; "
            "INSERT INTO quotewire.copied VALUES (%s, %s, %s, %s) ON CONFLICT (ledger, venue) "
            "DO UPDATE SET marks = excluded.marks, account = excluded.account",
            *(venue, account, self._name, as_json(entries)),
            *(venue, account, as_json(gains)),
            *(venue, self._id, self._name, as_json(minutes)),
            *(venue, marks[2] - MINUTES_KEPT, self._id),
            *(self._id, venue, as_json(marks), account),
        )


def _entries(ledger: Database, venue: str, keys: list[str]) -> list[Entry]:
    if not keys:
        return []
    among, values = "AND id IN (SELECT value FROM json_each(?))", (venue, json.dumps(keys))
    released = dict(ledger.rows(f"SELECT id, released FROM fills WHERE venue = ? {among}", *values))
    columns = events.Settled.__struct_fields__
    ends = ledger.rows(
        f"SELECT {', '.join(columns)} FROM settlements WHERE venue = ? {among}", *values
    )
    settled = {
        row[0]: msgspec.convert(dict(zip(columns, row, strict=True)), events.Settled, strict=False)
        for row in ends
    }
    return [
        structs.replace(
            Entry.of(fill),
            released=released[fill.id],
            settled=settled.get(fill.id) if released[fill.id] == "settled" else None,
        )
        for fill in ledger.commitments("fills", venue, among, values[1])
    ]


def _same_for_all(key: str) -> str:
    """Each member on an account books an expiry, under an id that ends in its own time."""
    return key.rpartition(":")[0] if key.startswith("expiry:") else key
