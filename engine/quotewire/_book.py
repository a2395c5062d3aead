"""Every quote and fill that counts against the limits, and the only ways they stop counting."""

from collections import Counter
from collections.abc import Callable

from quotewire._actions import Action
from quotewire._commitment import MAX_STORED, Commitment, Snapshot
from quotewire._exposure import Exposure, Limits
from quotewire._recent import RecentIds
from quotewire.events import (
    FillAmended,
    Filled,
    FillReleased,
    QuoteClosed,
    QuoteRejected,
    QuoteUnknown,
    Settled,
)

DAY_MS = 86_400_000
SETTLEMENT_GRACE_MS = 600_000
REMEMBERED_FILL_IDS = 5000  # beyond those of fills that are open or lapsed
MAX_LAPSED = 2000  # older ones stay in the ledger, with no outcome


class Book:
    def __init__(self, limits: Limits, snapshot: Snapshot, emit: Callable[[Action], None]) -> None:
        self.exposure = Exposure(limits)
        self.quotes: dict[str, Commitment] = {}
        self.unknown: dict[str, None] = {}  # ids of quotes, oldest first
        self.fills: dict[str, Commitment] = {}
        self.lapsed: dict[str, Commitment] = {}  # released by time, outcome still to be read
        self._lapsed_by_day: Counter[int] = Counter()
        self.unexplained = 0
        self.on_quote_gone: Callable[[str], None] = lambda _: None
        self.on_settled: Callable[[], None] = lambda: None
        self._emit = emit
        self._booked = RecentIds(REMEMBERED_FILL_IDS, snapshot.booked_ids)
        self._next_end_ms = 0
        self._day: int | None = None
        self._profit_today = snapshot.profit_today_micros
        for quote in snapshot.quotes:
            self.put_quote(quote)
            self.unknown[quote.id] = None
        for fill in snapshot.fills:
            self._hold_fill(fill)
        for fill in snapshot.lapsed_fills:
            self._lapse(fill)
        self.set_unexplained(snapshot.unexplained_micros)

    def put_quote(self, quote: Commitment) -> None:
        if quote.id in self.quotes:
            self.exposure.remove(self.quotes[quote.id])
        self.quotes[quote.id] = quote
        self.exposure.add(quote)

    def doubt(self, quote_id: str) -> None:
        if quote_id in self.quotes and quote_id not in self.unknown:
            self.unknown[quote_id] = None
            self._watch_end(self.quotes[quote_id])
            self._emit(QuoteUnknown(self.quotes[quote_id]))

    def reject(self, quote_id: str, reason: str) -> None:
        if self._drop_quote(quote_id):
            self._emit(QuoteRejected(quote_id, reason))

    def close(self, quote_id: str, reason: str) -> None:
        if self._drop_quote(quote_id):
            self._emit(QuoteClosed(quote_id, reason))

    def is_booked(self, any_id: str) -> bool:
        return any_id in self.fills or any_id in self.lapsed or any_id in self._booked

    def fill(self, fill: Commitment, closes: str | None = None) -> bool:
        """Book a fill in place of the quote that it `closes`. False if it was booked already."""
        if self.is_booked(fill.id) or self.is_booked(fill.quote_id):
            self.close(closes or "", "filled")
            return False
        self._hold_fill(fill)
        self._drop_quote(closes or "")
        self._emit(Filled(fill, closes))
        return True

    def amend(self, fill_id: str, fill: Commitment) -> None:
        self._take_fill(fill_id)
        self._hold_fill(fill)
        self._emit(FillAmended(fill_id, fill))

    def settle(self, fill_id: str, outcome: str, profit_micros: int, at_ms: int) -> None:
        if self._take_fill(fill_id):
            self._turn_day(at_ms)
            if at_ms // DAY_MS == self._day:
                self._profit_today += profit_micros
            self._emit(Settled(fill_id, outcome, profit_micros, at_ms))
            self.on_settled()

    def release(self, any_id: str) -> None:
        """An operator vouches that this quote or fill is no longer at risk."""
        self.close(any_id, "operator")
        if self._take_fill(any_id):
            self._emit(FillReleased(any_id, "operator"))

    def release_ended(self, certain_ms: int) -> None:
        """Stop counting whatever must have settled by now."""
        cutoff = certain_ms - SETTLEMENT_GRACE_MS
        if cutoff < self._next_end_ms:
            return
        self._next_end_ms = MAX_STORED
        for item in [*map(self.quotes.__getitem__, self.unknown), *self.fills.values()]:
            if item.ends_at_ms is None or max(item.ends_at_ms, item.expires_at_ms) > cutoff:
                self._watch_end(item)
            elif self.fills.get(item.id) is item:
                self._take_fill(item.id)
                self._lapse(item)
                self._emit(FillReleased(item.id, "ended"))
            else:
                self.close(item.id, "ended")

    def set_unexplained(self, micros: int) -> None:
        """Count money that the venue has reserved and that we cannot account for."""
        self.exposure.add_unplaced(micros - self.unexplained)
        self.unexplained = micros

    def loss_today(self, wall_ms: int) -> int:
        """Net loss in this UTC day. A fill that ended today and is still unread counts as lost."""
        self._turn_day(wall_ms)
        return self._lapsed_by_day[wall_ms // DAY_MS] - self._profit_today

    def _turn_day(self, at_ms: int) -> None:
        day = at_ms // DAY_MS
        if self._day is not None and day > self._day:
            self._profit_today = 0
        self._day = max(day, self._day or 0)

    def _watch_end(self, item: Commitment) -> None:
        if item.ends_at_ms is not None:
            self._next_end_ms = min(self._next_end_ms, max(item.ends_at_ms, item.expires_at_ms))

    def _hold_fill(self, fill: Commitment) -> None:
        self.fills[fill.id] = fill
        self.exposure.add(fill)
        self._watch_end(fill)
        self._booked.add(fill.id)
        if fill.quote_id:
            self._booked.add(fill.quote_id)

    def _take_fill(self, fill_id: str) -> bool:
        if fill_id in self.fills:
            self.exposure.remove(self.fills.pop(fill_id))
            return True
        if fill := self.lapsed.pop(fill_id, None):
            self._lapsed_by_day[_day_of_lapse(fill)] -= fill.liability_micros
        return fill is not None

    def _lapse(self, fill: Commitment) -> None:
        self.lapsed[fill.id] = fill
        self._lapsed_by_day[_day_of_lapse(fill)] += fill.liability_micros
        if len(self.lapsed) > MAX_LAPSED:
            del self.lapsed[next(iter(self.lapsed))]

    def _drop_quote(self, quote_id: str) -> bool:
        quote = self.quotes.pop(quote_id, None)
        if quote is None:
            return False
        self.unknown.pop(quote_id, None)
        self.exposure.remove(quote)
        self.on_quote_gone(quote_id)
        return True


def _day_of_lapse(fill: Commitment) -> int:
    return ((fill.ends_at_ms or 0) + SETTLEMENT_GRACE_MS) // DAY_MS
