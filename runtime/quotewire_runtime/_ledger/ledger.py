"""The ledger, for a user's own driver."""

from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from time import monotonic
from typing import Any, Self

from msgspec import structs

from quotewire import Action, Event, HttpRequest, Maker, Send, Snapshot, UsageError, events
from quotewire_runtime._base.clock import now
from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._ledger import in_force
from quotewire_runtime._ledger.bookkeeper import Bookkeeper
from quotewire_runtime._ledger.controls import Controls
from quotewire_runtime._ledger.owner import owner_at
from quotewire_runtime._venues import venue_named


class Ledger:
    """Keeps one engine's money across crashes, and holds the engine to the kill switch.

    `url` and `account` say whose money it is. The account is what the engine is given: its
    `Signer`, `Credentials` or `Account`. The files are the bot's, so its commands work on them.
    """

    def __init__(self, path: str | Path, venue: str, url: str, account: object) -> None:
        self._owner = owner_at(url, venue_named(venue).account_name(account))
        self._venue = venue
        self._books = Bookkeeper(Path(path).resolve(), {venue: self._owner})
        try:
            stored = self._books.database.snapshot(venue, now().wall_ms)
            self.snapshot: Snapshot = structs.replace(
                stored, halted=self._books.database.halt_reason()
            )
        except LedgerError:
            self._books.close()
            raise
        self._write_ahead = self._books.writer(venue)
        self._makers: dict[str, Maker] = {}
        self._controls = Controls(self._books, self._makers, self._call)
        self._observe = self._controls.observer(venue)
        self._unkept: deque[Action] = deque()
        self._noted_limits: object = None
        self._closed = False

    def keep(self, engine: Maker, actions: Iterable[Action]) -> list[Action]:
        """Pass every input's actions through here, and perform the ones that come back.

        A quote's command comes back only once the quote is stored, and while the switch is off.
        """
        if self._closed:
            raise UsageError("this ledger is closed")
        actions = list(actions)
        if engine is not self._makers.get(self._venue):
            self._adopt(engine)
        if events.Resumed() in actions:  # the caller's own `resume`
            self._controls.switch.lift()
        self._unkept.extendleft(reversed(actions))
        if monotonic() >= self._controls.switch.trusted_until or self._books.failure:
            self._controls.obey(self._controls.switch.reason())
        kept = self._store(engine)
        self._books.note(self._venue, in_force.WHY_NOT_QUOTING, engine.why_not_quoting)
        if engine.limits is not self._noted_limits:
            self._noted_limits = engine.limits
            self._books.note_limits(self._venue, engine)
        is_in_a_hurry = any(isinstance(each, events.NewQuote | events.Confirmed) for each in kept)
        if self._controls.is_commit_due and not is_in_a_hurry:
            self._controls.after_commit(self._books.commit_here())
            kept += self._store(engine)
        return kept

    def close(self) -> None:
        """Raises LedgerError if the last writes fail. The journal then keeps their quotes."""
        if not self._closed:
            self._closed = True
            self._books.commit_here()
            self._books.close()
            if self._books.failure:
                raise LedgerError(self._books.failure)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _adopt(self, engine: Maker) -> None:
        if self._makers:
            raise UsageError("a Ledger serves one engine; close it, and open it again for the next")
        if not isinstance(engine, (venue := venue_named(self._venue)).maker):
            raise UsageError(f"this ledger was opened for a {self._venue} Maker")
        if (owner := owner_at(engine.url, venue.account_name(engine.account))) != self._owner:
            raise UsageError(f"this ledger was opened for {self._owner}, and the engine is {owner}")
        if engine.started_from != self.snapshot:
            raise UsageError(
                "make the engine with snapshot=ledger.snapshot, or it forgets the past"
            )
        if not engine.live:
            raise UsageError("an engine that sends no quotes must not keep the ledger")
        self._makers[self._venue] = engine
        self._controls.start()

    def _call(self, venue: str, method: Callable[..., list[Action]], *args: Any) -> None:
        self._unkept += method(*args, self._makers[venue].now)

    def _store(self, engine: Maker) -> list[Action]:
        kept, withheld = [], False
        while self._unkept:
            action = self._unkept.popleft()
            if isinstance(action, events.NewQuote):
                is_late = engine.halted is not None and not action.commitment.quote_id
                withheld = not self._write_ahead(action) or is_late
            elif isinstance(action, events.Confirmed):
                withheld = not self._write_ahead(action) or engine.halted is not None
            elif withheld and isinstance(action, Send | HttpRequest):
                withheld = False
                continue
            if isinstance(action, Event):
                self._observe(action)
            kept.append(action)
        return kept
