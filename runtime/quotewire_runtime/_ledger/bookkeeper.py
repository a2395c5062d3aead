"""Keeps the ledger in step with the engines, without ever making an RFQ wait for the disk.

The rule behind every ordering here: a quote's journal slot is cleared only when the venue has
said that it did not fill, or when what replaces it is committed to the database.
"""

import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import trio

from quotewire import Event, events
from quotewire._risk.book import SHADOW
from quotewire.longshot import Quoted
from quotewire.options import OptionQuoted
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._ledger.database import Ledger, Note, beside
from quotewire_runtime._ledger.journal import Journal, OptionJournal, read_option_journal
from quotewire_runtime._ledger.lock import try_lock, unlock
from quotewire_runtime._ledger.owner import Owner
from quotewire_runtime._observe.logs import log

MIN_FREE_BYTES = 1 << 20

_ALWAYS_STORED = (
    *(events.FillAmended, events.FillReleased, events.Settled),
    *(events.Halted, events.Resumed),
)


class Bookkeeper:
    """`owners` says whose money each venue's will be. A `dry_run` stores halts, and no money."""

    def __init__(
        self, path: Path, owners: Mapping[str, Owner] | None = None, *, dry_run: bool = False
    ) -> None:
        self.failure: str | None = None  # while set, nothing may be quoted
        self.commits = 0  # that have ended, well or badly
        self._dry_run = dry_run
        self._pending: list[tuple[str, Event]] = []
        self._after_commit: list[Callable[[], None]] = []
        self._option_slots: dict[str, int] = {}
        self._notes: dict[tuple[str, str], object] = {}
        self._own_thread = trio.CapacityLimiter(1)  # a strategy can use up trio's shared ones
        try:
            with ExitStack() as cleanup:
                self._open(path, owners or {}, cleanup)
                self.close = cleanup.pop_all().close
        except OSError as error:
            raise LedgerError(f"cannot use the ledger {path}: {error.strerror or error}") from None

    def _open(self, path: Path, owners: Mapping[str, Owner], cleanup: ExitStack) -> None:
        lock = try_lock(beside(path, "lock"), patience=0.5)  # `status` takes it for a moment
        if lock is None:
            raise LedgerError(f"another bot is using the ledger {path}; give each its own")
        cleanup.callback(unlock, lock)
        with Ledger(path) as untouched:  # everything that can refuse, before anything writes
            venues = {"longshot", *dict(read_option_journal(beside(path, "options")))}
            recovered = [(v, quote) for v in sorted(venues) for quote in untouched.journalled(v)]
            new_owners = {v: o for v, o in owners.items() if _is_new_owner(untouched, v, o)}
        self.ledger = cleanup.enter_context(Ledger(path, write=True, verify=False))
        self.ledger.upgrade()
        for venue, owner in () if self._dry_run else new_owners.items():
            if self.ledger.holds_money(venue):
                log.warning("the ledger's %s money now belongs to %s", venue, owner)
            self.ledger.set_owner(venue, owner)
        self.ledger.commit((venue, events.QuoteUnknown(quote)) for venue, quote in recovered)
        self.ledger.take_releases()  # they are already in the tables
        self._journal = Journal(beside(path, "journal"))
        cleanup.callback(self._journal.close)
        self._option_journal = OptionJournal(beside(path, "options"))
        cleanup.callback(self._option_journal.close)
        self._inode = path.stat().st_ino

    @property
    def has_pending(self) -> bool:
        return bool(self._pending)

    def write_ahead(self, quoted: Quoted) -> bool:
        """False if the quote must not be sent."""
        if self.failure is None:
            try:
                self._journal.store(quoted)
                return True
            except OSError as error:
                self.failure = f"cannot write the journal: {error}"
        return False

    def write_option_ahead(self, venue: str, quoted: OptionQuoted) -> bool:
        if self.failure is None:
            try:
                slot = self._option_journal.store(venue, quoted.quote)
                self._option_slots[f"{venue} {quoted.quote.id}"] = slot
                return True
            except OSError as error:
                self.failure = f"cannot write the journal: {error}"
        return False

    def observe(self, venue: str, event: Event) -> None:
        if type(event) is Quoted:
            pass  # `write_ahead` has seen it
        elif self._dry_run:
            if isinstance(event, events.Reconciled):
                self.note(venue, "reconcile_problem", event.problem)
            elif isinstance(event, events.Halted | events.Resumed):
                self._store(venue, event)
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
        elif isinstance(event, OptionQuoted):
            self._store(venue, event)
            if slot := self._option_slots.pop(f"{venue} {event.quote.id}", None):
                self._after_commit.append(partial(self._option_journal.clear, slot))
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
        batch, steps = self._pending[:], self._after_commit[:]
        try:
            with trio.CancelScope(shield=True):
                releases = await trio.to_thread.run_sync(
                    self._write, batch, limiter=self._own_thread
                )
            self._written(batch, steps)
        except (LedgerError, OSError) as error:
            self.failure = str(error)  # and the batch stays, to be tried again
            return []
        finally:
            self.commits += 1
        self.failure = None
        return releases

    def commit_here(self) -> None:
        """As `commit`, for callers with no loop to hold up."""
        batch, steps = self._pending[:], self._after_commit[:]
        self._write(batch)
        self._written(batch, steps)

    def _written(self, batch: list[tuple[str, Event]], steps: list[Callable[[], None]]) -> None:
        del self._pending[: len(batch)], self._after_commit[: len(steps)]
        for step in steps:
            step()
        self._journal.keep_headroom()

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
            self._after_commit.append(partial(self._journal.clear, slot))

    def _take_slot(self, venue: str, quote_id: str | None) -> int | None:
        if venue != "longshot" or not quote_id or quote_id.startswith(SHADOW):
            return None
        return self._journal.slots.pop(_key(quote_id), None)


def _is_new_owner(ledger: Ledger, venue: str, owner: Owner) -> bool:
    """Raises LedgerError if the ledger's money at this venue is someone else's."""
    stored = ledger.owner(venue)
    if stored is not None and not stored.admits(owner) and ledger.holds_money(venue):
        raise LedgerError(
            f"the ledger {ledger.path} holds {venue} money of {stored}, and this config is for "
            f"{owner}. Give this config a ledger of its own, with the key `ledger` at its top. If "
            "it is the same account, under a new address or API key, run `quotewire rebind CONFIG`"
        )
    return stored != owner


def _key(request_id: str) -> bytes:
    return bytes.fromhex(request_id.replace("-", ""))
