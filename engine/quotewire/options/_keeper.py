"""Resting option quotes: withdrawing them, and staying in step with what the venue holds."""

import math
from collections.abc import Iterable
from contextlib import suppress
from random import Random

from msgspec import Struct

from quotewire._core.backoff import Backoff
from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.errors import DecodeError
from quotewire._core.scheduler import Flow
from quotewire._core.session import State
from quotewire._risk.exposure import Limits
from quotewire._risk.maker import Maker
from quotewire.events import Reconciled
from quotewire.options._desk import Desk, Resting
from quotewire.options._model import OptionRfq

RESYNC_EVERY = 30.0
RETRY_AFTER = 2.0
RETRY_IF_HARMLESS = 20.0  # for a quote whose RFQ is over, so that reads still get their turn
READ_LAG = 120.0  # reads trail writes, so absence proves nothing for this long


class ReadFailed(Exception):
    """A read of the venue's state failed, or came back in part."""


class Auction(Struct):
    rfq: OptionRfq
    due_at: float = -math.inf
    busy: bool = False
    asked: OptionRfq | None = None  # the call whose deferred answer we wait for
    abandoned: int = 0  # deferred calls whose answers are no longer wanted, and may yet come
    dropped_one: bool = False  # during this call; so that may have been its own answer


class Keeper(Maker):
    def __init__(
        self,
        url: str,
        subscriptions: Iterable[str],
        rng: Random | None,
        limits: Limits,
        snapshot: Snapshot | None,
        *,
        live: bool,
        watching: bool,
        lifetime: float,
    ) -> None:
        super().__init__(url, subscriptions, rng, limits, snapshot, live=live)
        self._watching = watching
        self._lifetime = lifetime
        self._desk = Desk(self._book, self._scheduler, self._clock, self._quote_text)
        self._auctions: dict[str, Auction] = {}
        self._synced = False
        self._sync_backoff = Backoff(self._rng)
        self._cancel_all_at = math.inf
        if self.halted is not None or not all(q.quote_id for q in self._book.quotes.values()):
            self._want_all_cancelled()

    @property
    def resting_quotes(self) -> tuple[Commitment, ...]:
        return tuple(self._book.quotes.values())

    def _abandon_calls(self) -> None:
        """What was asked before a disconnect or a halt is priced afresh after it."""
        for auction in self._auctions.values():
            if auction.asked is not None:
                auction.asked, auction.due_at = None, -math.inf
                auction.abandoned += 1

    # Withdrawing.

    def _review_quote(self, quote: Resting) -> None:
        now = self.now.monotonic
        if quote.busy or now < quote.retry_at or quote.id not in self._desk.resting:
            return
        stale = now - quote.placed_at >= self._lifetime
        unwanted = stale or self._blocked is not None or quote.request_id not in self._auctions
        withdraw = self.live and unwanted and bool(quote.quote_id)
        if withdraw or quote.id in self._book.unknown:
            self._scheduler.spawn(self._chase(quote, withdraw))

    def _chase(self, quote: Resting, withdraw: bool) -> Flow[None]:
        """Cancel a quote, or failing that find out what became of it."""
        quote.busy = True
        if withdraw:
            with suppress(DecodeError):
                yield from self._cancel(quote)
        if quote.id in self._desk.resting:
            self._book.doubt(quote.id)
            quote.heard_at = min(quote.heard_at, self.now.monotonic)
            asked_at = self.now.monotonic
            try:
                yield from self._read_quotes_of(quote.request_id)
                if asked_at - quote.heard_at > READ_LAG:
                    self._book.close(quote.id, "not at the venue")
            except ReadFailed:
                pass  # it stays unknown, and we ask again
        quote.busy = False
        just_found = quote.quote_id and not withdraw and quote.id not in self._book.unknown
        harmless = quote.request_id not in self._auctions and self._synced
        wait = 0 if just_found else RETRY_IF_HARMLESS if harmless else RETRY_AFTER
        quote.retry_at = self.now.monotonic + wait
        if just_found:
            self._review_quote(quote)
        if auction := self._auctions.get(quote.request_id):
            self._review_auction(auction)

    def _on_halt(self) -> None:
        self._abandon_calls()
        self._want_all_cancelled()  # even those we know nothing of
        self._cancel_all_if_due()

    def _want_all_cancelled(self) -> None:
        """Nothing else reaches a quote whose id the venue has yet to tell us."""
        if self.live:
            self._cancel_all_at = -math.inf

    def _cancel_all_if_due(self) -> None:
        may_work = self._logged_in or (self._desk.resting and self.state is not State.IDLE)
        if may_work and self.now.monotonic >= self._cancel_all_at:
            self._scheduler.spawn(self._withdraw_all())

    def _withdraw_all(self) -> Flow[None]:
        self._cancel_all_at = math.inf
        for quote in self._desk.resting.values():
            quote.retry_at = self.now.monotonic + RETRY_AFTER
        confirmed = yield from self._cancel_all()
        if not confirmed and self._blocked and self._desk.resting:
            self._cancel_all_at = self.now.monotonic + RETRY_AFTER
        for quote in list(self._desk.resting.values()):
            quote.retry_at = -math.inf
            self._review_quote(quote)

    def _wind_down(self) -> Flow[None]:
        if self.live and self._desk.resting:
            yield from self._withdraw_all()
            while self._desk.resting:
                yield from self._scheduler.sleep(0.05)

    # Staying in step.

    def _own_obstacle(self) -> str | None:
        return None if self._synced or self._watching else "reading the venue's state"

    def _on_ready(self) -> None:
        self._cancel_all_if_due()
        if not self._watching:
            self._scheduler.spawn(self._keep_in_step(self._connection))

    def _keep_in_step(self, connection: int) -> Flow[None]:
        while connection == self._connection and self.state is State.READY:
            known, began = set(self._auctions), self.now.monotonic
            try:
                listed = yield from self._resync()
            except ReadFailed as error:
                self._emit(Reconciled(self._quote_text(error)))
                yield from self._scheduler.sleep(self._sync_backoff.next_wait(1))
                continue
            if connection != self._connection:
                return
            # Not marked as ended: reads lag, and the next one may list it again.
            for request_id in sorted(known - listed):
                self._auctions.pop(request_id, None)
            self._close_unlisted(began)
            self._sync_backoff.reset()
            self._synced = True
            self._on_change()
            self._emit(Reconciled())
            self._on_housekeeping()
            yield from self._scheduler.sleep(RESYNC_EVERY)

    def _close_unlisted(self, read_at: float) -> None:
        """Open quotes and fills have just been read whole, in that order."""
        for quote in list(self._desk.resting.values()):
            quote.heard_at = min(quote.heard_at, self.now.monotonic)
            if quote.id in self._book.unknown and read_at - quote.heard_at > READ_LAG:
                self._book.close(quote.id, "not at the venue")

    def _on_lost(self) -> None:
        self._synced = False
        self._abandon_calls()
        for quote in list(self._desk.resting.values()):
            self._book.doubt(quote.id)

    def _on_housekeeping(self) -> None:
        self._cancel_all_if_due()
        for auction in list(self._auctions.values()):
            self._review_auction(auction)
        for quote in list(self._desk.resting.values()):
            self._review_quote(quote)
        self._book.release_ended(self._certain_time_ms(), assume_filled=False)

    # Hooks. Each passes what it learns to the desk.

    def _review_auction(self, auction: Auction) -> None:
        """Price it, if that is due."""
        raise NotImplementedError

    def _cancel(self, quote: Resting) -> Flow[None]:
        raise NotImplementedError

    def _cancel_all(self) -> Flow[bool]:
        """Whether the venue confirmed it."""
        raise NotImplementedError

    def _read_quotes_of(self, request_id: str) -> Flow[None]:
        raise NotImplementedError

    def _resync(self) -> Flow[set[str]]:
        """Read open quotes, fills and open RFQs. Returns the ids of the last."""
        raise NotImplementedError
