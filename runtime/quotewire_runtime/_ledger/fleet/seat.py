"""A member's own place in the fleet's database: its reports, and its views."""

import secrets
import socket
from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import msgspec

from quotewire._host import Report, View
from quotewire_runtime._ledger.database import Database, Note
from quotewire_runtime._ledger.fleet.connection import Connection, FleetError, as_json
from quotewire_runtime._ledger.in_force import WHOLE_BOT

PROFIT_EVERY = 8  # rounds; a settlement that is news brings it sooner
_LEDGER_ID = "id"
_decode_view = msgspec.json.Decoder(View).decode


def identify(ledger: Database) -> tuple[str, str]:
    """Names for this very file, and for its use since the machine started.

    The first is the same up to its dash for every copy of the file.
    A process with the same second name has the journal of all that the last one signed. A copy of
    the ledger has not, and nor has one that has been through a power cut.
    """
    if (made := ledger.notes(WHOLE_BOT).get(_LEDGER_ID)) is None:
        ledger.commit([(WHOLE_BOT, Note(_LEDGER_ID, made := secrets.token_hex(16)))])
    boot = secrets.token_hex()
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    file = ascii((made, socket.gethostname(), ledger.path, ledger.path.stat().st_ino))
    lineage, this_file, this_boot = (
        sha256(each.encode()).hexdigest()[:16] for each in (ascii(made), file, file + boot)
    )
    return f"{lineage}-{this_file}", this_boot


class SeatAt:
    """Taking a seat voids any report of ours that is still on its way from an older connection."""

    def __init__(self, db: Connection, seat: str, name: str, venues: Sequence[str]) -> None:
        self._db, self._name, self._venues = db, name, list(venues)
        self._token, self._rounds = secrets.token_hex(8), 0
        self._since: str | None = None
        self._parts_taken_back = [f"{seat}/{venue}" for venue in venues]
        db.rows(
            "INSERT INTO quotewire.seats (id, name, host, token) VALUES (%s, %s, %s, %s) "
            "ON CONFLICT (id) DO UPDATE SET name = excluded.name, token = excluded.token; "
            "DELETE FROM quotewire.names WHERE seat = %s AND name <> %s",
            *(seat, name, socket.gethostname(), self._token, seat, name),
        )
        db.rows(  # what it has at a venue that it no longer runs stays, as a silent member's does
            "INSERT INTO quotewire.seats "
            "(id, name, host, token, beat, seen_at, has_left, obeys, cleared, posts, shown) "
            "SELECT id || '/' || key, name, host, '', beat, seen_at, has_left, obeys, cleared, "
            "json_build_object(key, value), json_build_object(key, coalesce(shown -> key, '{}')) "
            "FROM quotewire.seats, json_each(posts) WHERE id = %s AND NOT key = ANY (%s) "
            "ON CONFLICT DO NOTHING",
            *(seat, self._venues),
        )
        db.rows(  # earlier processes of this name, where nothing of theirs still counts
            "DELETE FROM quotewire.seats AS s WHERE name = %s "
            "AND seen_at < now() - interval '1 day' "
            "AND NOT EXISTS (SELECT FROM json_each(posts) AS p WHERE NOT p.key = ANY (cleared) "
            "OR NOT EXISTS (SELECT FROM quotewire.seats AS later WHERE later.seen_at > s.seen_at "
            "AND later.posts -> p.key ->> 'account' = p.value ->> 'account')) AND id <> %s",
            name,
            seat,
        )

    def report(self, report: Report, shown: object = None) -> None:
        query = "SELECT quotewire.report(%s, %s, %s)"
        if not self._db.value(query, self._token, as_json(report), shown and as_json(shown)):
            raise FleetError("this member was retired while it ran, and is joining again")
        if self._parts_taken_back:  # only now, as the report stands in for them
            self._db.rows("DELETE FROM quotewire.seats WHERE id = ANY (%s)", self._parts_taken_back)
            self._parts_taken_back = []

    def view(self) -> View:
        """The first is whole."""
        self._rounds += 1
        query = "SELECT snapshot, view::text FROM quotewire.view(%s, %s, %s, %s)"
        with_profit = self._rounds % PROFIT_EVERY == 0
        [(since, text)] = self._db.rows(query, self._name, self._venues, self._since, with_profit)
        try:
            view = _decode_view(text)
        except msgspec.DecodeError as error:
            raise FleetError(f"the fleet's database holds what we cannot read: {error}") from None
        self._since = since
        return view
