"""The reserved balance: the one figure that we take to be current."""

import math
from collections.abc import Callable
from functools import partial

from msgspec import Struct

from quotewire._core.api import Api
from quotewire._core.commitment import Commitment
from quotewire._core.json import read
from quotewire._core.scheduler import Flow, Scheduler
from quotewire._risk.book import Book
from quotewire.longshot._quotes import QuoteTracker
from quotewire.longshot._reconcile._listing import Amount

LONGEST_PAUSE = 45.0
QUOTING_PER_PAUSE = 10  # seconds of quoting that each second of pause must earn


class _Reserved(Struct):
    reserved_micros: Amount


class _Available(Struct):
    available_micros: int


class Reading(Struct, frozen=True):
    reserved: int
    fills: dict[str, Commitment]  # booked before the read, so only these can account for it
    in_flight: int  # the most that quotes awaiting their results can have added to it


class Balance:
    def __init__(
        self,
        api: Api,
        book: Book,
        tracker: QuoteTracker,
        scheduler: Scheduler,
        on_pause: Callable[[], object],
    ) -> None:
        self.paused = False
        self._api = api
        self._book = book
        self._tracker = tracker
        self._scheduler = scheduler
        self._on_pause = on_pause
        self._next_pause_at = -math.inf

    def reserved(self) -> Flow[int | None]:
        parse = partial(read, kind=_Reserved)
        reply = yield from self._api.get_if_offered("/v1/user/reserved_balance", parse)
        return reply.reserved_micros if reply else None

    def available(self) -> Flow[int | None]:
        parse = partial(read, kind=_Available)
        reply = yield from self._api.get_if_offered("/v1/user/available_balance", parse)
        return reply.available_micros if reply else None

    def has_fallen(self) -> Flow[bool]:
        """Whether the wallet has less than it had when nothing was in doubt."""
        if self._book.funds is None or (available := (yield from self.available())) is None:
            return False
        if available >= self._book.funds:
            return False
        reserved = (yield from self.reserved()) or 0
        # Again, since a quote's reserve may have come free between the two reads.
        return max(available, (yield from self.available()) or 0) + reserved < self._book.funds

    def read(self, staked: int) -> Flow[Reading | None]:
        """`staked` is the part of the balance that the wallet has bet as a taker."""
        fills, tracker = dict(self._book.fills), self._tracker
        before = tracker.awaited_micros() - tracker.signed_micros()
        reserved = yield from self.reserved()
        if reserved is None:
            return None
        return Reading(reserved - staked, fills, before + tracker.signed_micros())

    def read_quietly(self, staked: int) -> Flow[Reading | None]:
        """Stop quoting until nothing is in flight, and read then. None if we may not pause yet."""
        began = self._api.monotonic
        if began < self._next_pause_at:
            return None
        self._pause(True)
        try:
            while self._tracker.awaited_micros() and self._api.monotonic < began + LONGEST_PAUSE:
                yield from self._scheduler.sleep(0.1)
            return (yield from self.read(staked))
        finally:
            pause = self._api.monotonic - began
            self._next_pause_at = self._api.monotonic + QUOTING_PER_PAUSE * pause
            self._pause(False)

    def _pause(self, paused: bool) -> None:
        self.paused = paused
        self._on_pause()
