"""Keeps the ledger in step with the engines, without ever making an RFQ wait for the disk.

The rule behind every ordering here: a quote's journal slot is cleared only when the venue has
said that it did not fill, or when what replaces it is committed to the database.
"""

import os
import shutil
from pathlib import Path

import trio

from quotewire import Event, events
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._errors import LedgerError
from quotewire_runtime._journal import Journal
from quotewire_runtime._ledger import Ledger, Note, beside, try_lock

MIN_FREE_BYTES = 1 << 20

_ALWAYS_STORED = (
    *(events.FillAmended, events.FillReleased, events.Settled),
    *(events.Halted, events.Resumed, OptionQuoted),
)


class Bookkeeper:
    def __init__(self, path: Path) -> None:
        self.failure: str | None = None  # while set, nothing may be quoted
        self._pending: list[tuple[str, Event]] = []
        self._slots_to_clear: list[int] = []
        self._notes: dict[tuple[str, str], object] = {}
        lock = try_lock(path, patience=0.5)  # `status` takes it for a moment
        if lock is None:
            raise LedgerError(f"another bot is using the ledger {path}; give each its own")
        self._lock = lock
        try:
            with Ledger(path) as untouched:  # everything that can refuse, before anything writes
                recovered = untouched.journalled()
            self.ledger = Ledger(path, write=True, verify=False)
            self.ledger.commit(("longshot", events.QuoteUnknown(quote)) for quote in recovered)
            self.ledger.take_releases()  # they are already in the tables
            self._journal = Journal(beside(path, "journal"))
            self._inode = path.stat().st_ino
        except (OSError, LedgerError) as error:
            os.close(lock)
            reason = (
                error if isinstance(error, LedgerError) else f"cannot write beside {path}: {error}"
            )
            raise LedgerError(reason) from None

    @property
    def has_pending(self) -> bool:
        return bool(self._pending)

    def write_ahead(self, quoted: Quoted) -> bool:
        if self.failure is None:
            try:
                self._journal.store(quoted)
                return True
            except OSError as error:
                self.failure = f"cannot write the journal: {error}"
        return False

    def observe(self, venue: str, event: Event) -> None:
        if type(event) is Quoted:
            pass  # `write_ahead` has seen it
        elif type(event) is events.QuoteAccepted:
            if venue != "longshot":
                self._store(venue, event)
            elif slot := self._journal.slots.get(_key(event.id)):
                self._journal.name(slot, event.quote_id)
        elif isinstance(event, (events.QuoteClosed, events.QuoteRejected)):
            slot = self._take_slot(venue, event.id)
            if slot is not None and event.reason != "filled":
                self._journal.clear(slot)  # the common case never reaches the database
            else:
                self._store(venue, event, slot)
        elif isinstance(event, events.Filled):
            self._store(venue, event, self._take_slot(venue, event.closes))
        elif isinstance(event, events.QuoteUnknown):
            self._store(venue, event, self._take_slot(venue, event.quote.id))
        elif isinstance(event, events.Reconciled):
            self.note(venue, "reconcile_problem", event.problem)
            self.note(venue, "unexplained_micros", event.unexplained_micros)
            if event.available_micros is not None:
                self.note(venue, "available_micros", str(event.available_micros))
        elif isinstance(event, _ALWAYS_STORED):
            self._store(venue, event)

    def note(self, venue: str, name: str, value: str | int | None) -> None:
        if self._notes.get((venue, name), ...) != value:
            self._notes[venue, name] = value
            self._store(venue, Note(name, value))

    async def commit(self) -> list[tuple[str, str]]:
        """Store what is pending, from a thread. Returns the operator's release requests."""
        batch, slots = self._pending[:], self._slots_to_clear[:]
        try:
            with trio.CancelScope(shield=True):
                releases = await trio.to_thread.run_sync(self._write, batch)
            self._written(batch, slots)
        except (LedgerError, OSError) as error:
            self.failure = str(error)  # and the batch stays, to be tried again
            return []
        self.failure = None
        return releases

    def commit_here(self) -> None:
        """As `commit`, for callers with no loop to hold up."""
        batch, slots = self._pending[:], self._slots_to_clear[:]
        self._write(batch)
        self._written(batch, slots)

    def _written(self, batch: list[tuple[str, Event]], slots: list[int]) -> None:
        del self._pending[: len(batch)], self._slots_to_clear[: len(slots)]
        for slot in slots:
            self._journal.clear(slot)
        self._journal.keep_headroom()

    def close(self) -> None:
        self._journal.close()
        self.ledger.close()
        os.close(self._lock)

    def _write(self, batch: list[tuple[str, Event]]) -> list[tuple[str, str]]:
        path = self.ledger.path
        if not path.exists() or path.stat().st_ino != self._inode:
            raise LedgerError(f"the ledger {path} was moved or deleted")
        self.ledger.commit(batch)
        if shutil.disk_usage(path).free < MIN_FREE_BYTES:
            raise LedgerError(f"the disk that holds {path} is full")
        return self.ledger.take_releases()

    def _store(self, venue: str, event: Event, slot: int | None = None) -> None:
        self._pending.append((venue, event))
        if slot is not None:
            self._slots_to_clear.append(slot)

    def _take_slot(self, venue: str, quote_id: str | None) -> int | None:
        if venue != "longshot" or not quote_id:
            return None
        return self._journal.slots.pop(_key(quote_id), None)


def _key(request_id: str) -> bytes:
    return bytes.fromhex(request_id.replace("-", ""))
