"""Resting option quotes: withdrawing them, and finding out what became of them."""

import math
from collections.abc import Iterable
from contextlib import suppress
from random import Random

from quotewire._core.commitment import Commitment, Snapshot
from quotewire._core.errors import DecodeError
from quotewire._core.scheduler import Flow
from quotewire._core.session import State
from quotewire._risk.exposure import Limits
from quotewire._risk.maker import Maker
from quotewire.options._budget import Budget, Need
from quotewire.options._desk import READ_LAG, Desk, Resting

RETRY_AFTER = 2.0
CANCEL_AGAIN_AFTER = 0.25  # the first time that it fails
CANCELS_WITHIN = 1.5  # or we cancel all, as a stale quote may be standing
RETRY_IF_HARMLESS = 20.0  # a cancel, for a quote whose RFQ is over
LOOK_AGAIN_AFTER = 10.0
NEWS_WITHIN = 1.0  # a reply or a push that is later than this is not waited for
LANDS_WITHIN = 6.0  # a quote whose request had no clear answer may appear after a cancel-all
FEW_RFQS = 2  # are looked up one by one; more take one list of everything recent


class ReadFailed(Exception):
    """A read of the venue's state failed, or came back in part."""


class Keeper(Maker):
    """Whatever happens only changes the state. `_advance` then does what is most urgent."""

    _budget: Budget

    def __init__(
        self,
        url: str,
        subscriptions: Iterable[str],
        rng: Random | None,
        snapshot: Snapshot | None,
        *,
        live: bool,
    ) -> None:
        super().__init__(url, subscriptions, rng, Limits(), snapshot, live=live)
        self._desk = Desk(self._book, self._scheduler, self._clock, self._quote_text)
        self._synced = False
        self._is_advancing = self._advance_again = False
        self._is_cancelling_all = self._is_looking_up = False
        self._wants_all_cancelled = live and (self.halted is not None or bool(self._book.quotes))
        self._cancel_all_at = self._looked_up_at = -math.inf
        self._must_sweep, self._swept_at = False, -math.inf  # cancel all, whatever we know of

    @property
    def resting_quotes(self) -> tuple[Commitment, ...]:
        standing = (quote for quote in self._desk.resting.values() if quote.down_at is None)
        return tuple(self._book.quotes[quote.id] for quote in standing)

    def _advance(self) -> None:
        if self._is_advancing:
            self._advance_again = True
            return
        self._is_advancing = self._advance_again = True
        try:
            while self._advance_again and not self.stopped:
                self._advance_again = False
                self._take_turn()
        finally:
            self._is_advancing = False

    def _wake_in(self, seconds: float) -> None:
        if seconds < math.inf:
            self._scheduler.no_later_than("advance", max(seconds, 0) + 0.001, self._advance)

    # Withdrawing.

    def _withdraw(self) -> bool:
        """Cancel what must go. False while any such quote may still stand."""
        if not self.live or not self._can_cancel() or self._is_cancelling_all:
            return not self._is_cancelling_all
        now = self.now.monotonic
        standing = [quote for quote in self._desk.resting.values() if quote.may_fill]
        unwanted = [q for q in standing if self._blocked or q.good_until <= now]
        next_due = min((q.good_until for q in standing if q.good_until > now), default=math.inf)
        self._wake_in(next_due - now)
        waiting = [quote for quote in unwanted if self._awaits_a_cancel(quote)]
        # One request cancels them all, and it alone reaches a quote whose id we have yet to learn.
        one_by_one = all(
            quote.quote_id and quote.failed_cancels < 2 and not quote.is_cancelling
            for quote in waiting
        )
        if self._wants_all_cancelled or not one_by_one or len(waiting) > self._room_to_cancel():
            is_due = now >= self._cancel_all_at or not all(quote.was_swept for quote in waiting)
            if is_due and self._may_cancel_all():
                self._scheduler.spawn(self._withdraw_all(waiting))
                return False
            self._wake_in(min(self._budget.next_change(), RETRY_AFTER))
        for quote in waiting:
            is_due = now >= quote.retry_at and not quote.is_cancelling
            if quote.quote_id and is_due and self._room_to_cancel():
                self._scheduler.spawn(self._withdraw_one(quote, Need.CANCEL))
        is_stuck = any(not quote.is_cancelling or quote.failed_cancels for quote in waiting)
        return not (is_stuck or self._wants_all_cancelled)

    def _awaits_a_cancel(self, quote: Resting) -> bool:
        now = self.now.monotonic
        if quote.is_cancelling:
            self._wake_in(quote.overdue_at - now if now < quote.overdue_at else math.inf)
            return now >= quote.overdue_at
        self._wake_in(quote.retry_at - now if now < quote.retry_at else math.inf)
        return bool(quote.quote_id) or now - quote.placed_at > NEWS_WITHIN

    def _room_to_cancel(self) -> int:
        return self._budget.room(Need.CANCEL)

    def _withdraw_one(self, quote: Resting, need: Need) -> Flow[None]:
        quote.is_cancelling, quote.overdue_at = True, self.now.monotonic + CANCELS_WITHIN
        self._wake_in(CANCELS_WITHIN)
        with suppress(DecodeError):
            yield from self._cancel(quote, need)
        quote.is_cancelling = False
        wait = RETRY_AFTER if quote.failed_cancels else CANCEL_AGAIN_AFTER
        quote.retry_at = self.now.monotonic + (wait if quote.may_fill else RETRY_IF_HARMLESS)
        if quote.id in self._desk.resting:
            quote.failed_cancels += quote.down_at is None
            self._doubt(quote)
        self._advance()

    def _withdraw_all(self, cause: list[Resting]) -> Flow[None]:
        underlyings = {quote.underlying for quote in cause}
        is_one = len(underlyings) == 1 and not (self._wants_all_cancelled or self._blocked)
        only = underlyings.pop() if is_one and self._cancels_by_underlying else None
        reached = [q for q in self._desk.resting.values() if only in (None, q.underlying)]
        for quote in reached:
            quote.good_until, quote.was_swept = -math.inf, True
        landed_by = self.now.monotonic - LANDS_WITHIN
        placed = [
            q for q in reached if q.quote_id or (not q.is_placing and q.placed_at < landed_by)
        ]
        was_wanted, self._wants_all_cancelled = self._wants_all_cancelled, False
        self._is_cancelling_all, began = True, self.now.monotonic
        is_confirmed = yield from self._cancel_all(only)
        self._is_cancelling_all = False
        if not is_confirmed or len(placed) < len(reached):
            self._cancel_all_at = self.now.monotonic + (
                NEWS_WITHIN if is_confirmed else RETRY_AFTER
            )
        if not is_confirmed:
            self._wants_all_cancelled |= was_wanted and any(q.may_fill for q in reached)
        elif self._must_sweep and not self._wants_all_cancelled and was_wanted:
            self._must_sweep, self._swept_at = False, began
        self._wants_all_cancelled |= self._must_sweep
        for quote in placed if is_confirmed else ():
            self._is_down(quote)
        self._advance()

    def _withdraw_moot(self) -> None:
        """A venue may leave these open. They cannot fill, but they count until it closes them."""
        now = self.now.monotonic
        for quote in list(self._desk.resting.values()):
            is_open = quote.is_moot and quote.down_at is None and quote.id not in self._book.unknown
            is_due = quote.was_looked_up and now >= quote.retry_at and not quote.is_cancelling
            if is_open and is_due and quote.quote_id and self._budget.room(Need.BACKLOG):
                self._scheduler.spawn(self._withdraw_one(quote, Need.BACKLOG))

    def _on_halt(self) -> None:
        self._wants_all_cancelled = self.live  # even those we know nothing of
        self._cancel_all_at = -math.inf
        self._advance()

    def _wind_down(self) -> Flow[None]:
        if self.live and self._desk.resting:
            self._on_halt()
            while self._desk.resting:
                yield from self._scheduler.sleep(0.05)

    # Finding out.

    def _is_down(self, quote: Resting) -> None:
        """The venue says that it is not open, and not whether it filled."""
        if quote.down_at is None and quote.id in self._desk.resting:
            quote.down_at = quote.heard_at = self.now.monotonic
            self._desk.on_gone(quote)

    def _doubt(self, quote: Resting) -> None:
        quote.heard_at = min(quote.heard_at, self.now.monotonic)
        self._book.doubt(quote.id)

    def _look_up_if_due(self) -> None:
        now, resting = self.now.monotonic, self._desk.resting
        for quote in list(resting.values()):
            is_over = quote.down_at is not None or (quote.is_moot and not quote.was_looked_up)
            if is_over and now - quote.heard_at >= NEWS_WITHIN / 2:
                self._doubt(quote)
        unsure = [resting[key] for key in self._book.unknown]
        unsure = [quote for quote in unsure if not (quote.is_placing or quote.is_cancelling)]
        new = [quote for quote in unsure if not quote.was_looked_up]
        is_due = now - self._looked_up_at >= (RETRY_AFTER if new else LOOK_AGAIN_AFTER)
        if unsure and is_due and not self._is_looking_up and self._can_look_up():
            self._scheduler.spawn(self._look_up(new or unsure))

    def _look_up(self, quotes: list[Resting]) -> Flow[None]:
        self._is_looking_up, asked_at = True, self.now.monotonic
        rfqs = dict.fromkeys(quote.request_id for quote in quotes)
        since_ms = min(self._book.quotes[quote.id].at_ms for quote in quotes) - 10_000
        with suppress(ReadFailed):  # they stay unknown, and we ask again
            if len(rfqs) > FEW_RFQS:
                yield from self._read_quotes_since(max(since_ms, 0))
            else:
                for request_id in rfqs:
                    yield from self._read_quotes_of(request_id)
                self._close_absent(quotes, asked_at)
        for quote in quotes:
            quote.was_looked_up = True
        self._is_looking_up, self._looked_up_at = False, self.now.monotonic
        self._advance()

    def _close_absent(self, quotes: Iterable[Resting], read_at: float) -> None:
        """Every list that could hold them has been read whole since `read_at`."""
        for quote in quotes:
            quote.heard_at = min(quote.heard_at, self.now.monotonic)
            if quote.id in self._book.unknown and read_at - quote.heard_at > READ_LAG:
                self._book.close(quote.id, "not at the venue")

    def _on_lost(self) -> None:
        self._synced = False
        for quote in list(self._desk.resting.values()):
            quote.good_until, quote.was_looked_up = -math.inf, False
            if quote.down_at is None:  # it may fill at any time until it is cancelled
                quote.heard_at = self.now.monotonic
            self._book.doubt(quote.id)
        self._advance()

    def _on_housekeeping(self) -> None:
        self._advance()
        self._look_up_if_due()
        if self.live and self._can_cancel():
            self._withdraw_moot()
        self._book.release_ended(self._certain_time_ms(), assume_filled=False)

    # Hooks. Each passes what it learns to the desk.

    _cancels_by_underlying = False

    def _take_turn(self) -> None:
        raise NotImplementedError

    def _can_cancel(self) -> bool:
        return self.state is not State.IDLE and (self._logged_in or bool(self._desk.resting))

    def _can_look_up(self) -> bool:
        return self._budget.room(Need.READ) > 0

    def _may_cancel_all(self) -> bool:
        return self._budget.room(Need.URGENT) > 0

    def _cancel(self, quote: Resting, need: Need) -> Flow[None]:
        raise NotImplementedError

    def _cancel_all(self, underlying: str | None) -> Flow[bool]:
        """Whether the venue confirmed it."""
        raise NotImplementedError

    def _read_quotes_of(self, request_id: str) -> Flow[None]:
        raise NotImplementedError

    def _read_quotes_since(self, at_ms: int) -> Flow[None]:
        """As many as a few requests bring, whatever their status."""
        raise NotImplementedError
