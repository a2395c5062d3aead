"""Keeps the ledger in step with the engines, without ever making an RFQ wait for the disk.

The rule behind every ordering here: a quote's journal slot is cleared only when the venue has
said that it did not fill, or when what replaces it is committed to the database.
"""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import trio
from msgspec import structs

from quotewire import Event, Maker, events
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._base.log import log
from quotewire_runtime._base.observers import Observer
from quotewire_runtime._ledger import in_force
from quotewire_runtime._ledger.database import PORTFOLIO, Counted, Database, Note
from quotewire_runtime._ledger.journal import (
    FORMATS,
    UNTIL_COMMITTED,
    Journal,
    beside,
    format_of,
    read_journal,
)
from quotewire_runtime._ledger.lock import try_lock, unlock
from quotewire_runtime._ledger.owner import Owner

MIN_FREE_BYTES = 1 << 20

_ABOUT_MONEY = (
    *(events.NewQuote, events.QuoteAccepted, events.QuoteClosed, events.QuoteRejected),
    *(events.QuoteUnknown, events.Filled, events.FillAmended, events.FillReleased, events.Settled),
    *(events.Realised, events.PortfolioUpdated, events.Confirmed),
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
        with Database(path) as untouched:  # everything that can refuse, before anything writes
            venues = {venue for form in FORMATS for venue, _ in read_journal(path, form)}
            recovered = [(v, quote) for v in sorted(venues) for quote in untouched.journalled(v)]
            new_owners = {v: o for v, o in owners.items() if _is_new_owner(untouched, v, o)}
        self.database = cleanup.enter_context(Database(path, write=True, verify=False))
        self.database.upgrade()
        for venue, owner in () if self._dry_run else new_owners.items():
            if self.database.holds_money(venue):
                log.warning("the ledger's %s money now belongs to %s", venue, owner)
            else:  # another account's, with its place in that account's trades
                self.database.commit([(venue, Note(PORTFOLIO, None))])
            self.database.set_owner(venue, owner)
        self.database.commit((venue, events.QuoteUnknown(quote)) for venue, quote in recovered)
        self.database.forget_notes(in_force.SETTINGS, in_force.LIMITS, in_force.WHY_NOT_QUOTING)
        self.database.take_releases()  # they are already in the tables
        self._journals = {
            form: cleanup.enter_context(closing(Journal(path, form))) for form in FORMATS
        }
        self._inode = path.stat().st_ino

    @property
    def has_pending(self) -> bool:
        return bool(self._pending)

    def writer(self, venue: str) -> Callable[[events.NewQuote | events.Confirmed], bool]:
        """Returns what stores a quote ahead of its sending, and says if it may be sent."""
        journal = self._journals[format_of(venue)]
        store, confirmed = journal.store, events.Confirmed

        def write_ahead(quoted: Any) -> bool:
            if self.failure is None:
                try:
                    (journal.store_again if type(quoted) is confirmed else store)(venue, quoted)
                    return True
                except OSError as error:
                    self.failure = f"cannot write the journal: {error}"
            return False

        if format_of(venue) is not UNTIL_COMMITTED:
            return write_ahead
        # One that has the venue's id was found there, so no command of its own follows it.
        return lambda quoted: bool(quoted.commitment.quote_id) or write_ahead(quoted)

    def observe(self, venue: str, event: Event) -> None:
        if keep := self.keeper_of(venue, type(event)):
            keep(event)

    def keeper_of(self, venue: str, kind: type[Event]) -> Observer | None:
        """What stores this kind of event, if anything does."""
        if kind is events.Reconciled:
            return partial(self._note_reconciled, venue)
        if kind in (events.Halted, events.Resumed):
            return partial(self._store, venue)
        if self._dry_run or not issubclass(kind, _ABOUT_MONEY):
            return None
        if (form := format_of(venue)) is UNTIL_COMMITTED:
            return partial(self._store_option, venue)
        # Most of the other quotes end unfilled, and never reach the database.
        if issubclass(kind, events.NewQuote):
            return None
        if kind is events.QuoteAccepted:
            return partial(self._journals[form].name, venue)
        if kind in (events.QuoteClosed, events.QuoteRejected):
            return partial(self._end_quote, self._journals[form], venue)
        return partial(self._store_in_place_of_quote, venue)

    def _note_reconciled(self, venue: str, event: events.Reconciled) -> None:
        self.note(venue, "reconcile_problem", event.problem)
        if not self._dry_run:
            self.note(venue, "unexplained_micros", event.unexplained_micros)
            if event.available_micros is not None:
                self.note(venue, "available_micros", str(event.available_micros))

    def _store_option(self, venue: str, event: Event) -> None:
        new = event.commitment.id if isinstance(event, events.NewQuote) else None
        self._store(venue, event, new)

    def _end_quote(
        self, journal: Journal, venue: str, event: events.QuoteClosed | events.QuoteRejected
    ) -> None:
        if event.reason != "filled" and (slot := journal.take_slot(venue, event.id)):
            journal.clear(slot)
        else:
            self._store(venue, event, event.id)

    def _store_in_place_of_quote(self, venue: str, event: Event) -> None:
        if type(event) is events.Filled:
            self._store(venue, event, event.closes)
        elif type(event) is events.QuoteUnknown:
            self._store(venue, event, event.quote.id)
        elif type(event) is events.Confirmed:
            self._store(venue, event, event.commitment.id)
        else:
            self._store(venue, event)

    def note(self, venue: str, name: str, value: str | int | None) -> None:
        if self._notes.get((venue, name), ...) != value:
            self._notes[venue, name] = value
            self._store(venue, Note(name, value))

    def note_limits(self, venue: str, maker: Maker) -> None:
        written = in_force.limits_as_written(structs.asdict(maker.limits))
        self.note(venue, in_force.LIMITS, json.dumps(written))

    def count(self, venue: str, at_ms: int, activity: Activity) -> None:
        self._store(venue, Counted(at_ms // 60_000, activity))

    def store_first_notes(self) -> None:
        """Before any engine runs. Unlike a commit, it takes no release request."""
        self.database.commit(self._pending)
        self._pending.clear()

    async def commit(self) -> list[tuple[str, str]]:
        """Store what is pending, from a thread. Returns the operator's release requests."""
        batch, steps = self._pending[:], self._after_commit[:]
        with self._noting_failure(), trio.CancelScope(shield=True):
            releases = await trio.to_thread.run_sync(self._write, batch, limiter=self._own_thread)
            self._written(batch, steps)
            return releases
        return []

    def commit_here(self) -> list[tuple[str, str]]:
        """As `commit`, on the caller's own thread."""
        batch, steps = self._pending[:], self._after_commit[:]
        with self._noting_failure():
            releases = self._write(batch)
            self._written(batch, steps)
            return releases
        return []

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
            self.failure = None
        except (LedgerError, OSError) as error:
            self.failure = str(error)  # and the batch stays, to be tried again
        finally:
            self.commits += 1

    def _written(self, batch: list[tuple[str, Event]], steps: list[Callable[[], None]]) -> None:
        del self._pending[: len(batch)], self._after_commit[: len(steps)]
        for step in steps:
            step()
        for journal in self._journals.values():
            journal.keep_headroom()

    def _write(self, batch: list[tuple[str, Event]]) -> list[tuple[str, str]]:
        path = self.database.path
        if not path.exists() or path.stat().st_ino != self._inode:
            raise LedgerError(f"the ledger {path} was moved or deleted")
        self.database.commit(batch)
        if shutil.disk_usage(path).free < MIN_FREE_BYTES:
            raise LedgerError(f"the disk that holds {path} is full")
        return self.database.take_releases()

    def _store(self, venue: str, event: Event, replaces: str | None = None) -> None:
        """Once it is committed, the quote that it `replaces` leaves the journal."""
        self._pending.append((venue, event))
        journal = self._journals[format_of(venue)]
        if replaces and (slot := journal.take_slot(venue, replaces)):
            self._after_commit.append(partial(journal.clear, slot))


def _is_new_owner(ledger: Database, venue: str, owner: Owner) -> bool:
    """Raises LedgerError if the ledger's money at this venue is someone else's."""
    stored = ledger.owner(venue)
    if stored is not None and not stored.admits(owner) and ledger.holds_money(venue):
        raise LedgerError(
            f"the ledger {ledger.path} holds {venue} money of {stored}, and this config is for "
            f"{owner}. Give this config a ledger of its own, with the key `ledger` at its top. If "
            "it is the same account, under a new address or API key, run `quotewire rebind CONFIG`"
        )
    return stored != owner
