"""Every quote and fill that counts against the limits, and the only ways they stop counting."""

from collections import Counter
from collections.abc import Callable, Iterable

from msgspec import Struct, structs

from quotewire._core.actions import Action, Event
from quotewire._core.clock import DAY_MS
from quotewire._core.commitment import MAX_STORED, Commitment, Snapshot
from quotewire._core.recent import RecentIds
from quotewire._risk.exposure import Exposure
from quotewire.events import (
    FillAmended,
    Filled,
    FillReleased,
    QuoteClosed,
    QuoteRejected,
    QuoteUnknown,
    Settled,
)

SETTLEMENT_GRACE_MS = 600_000
REMEMBERED_FILL_IDS = 50_000  # enough for a full book that a lagging list still shows
ASSUMED = "assumed:"  # starts the id of a fill that stands in for a quote with no known end
SHADOW = "shadow:"  # starts the id under which a closed quote is stored while it has a shadow
NEVER_WAS = ("failed", "superseded")  # a fill that is released for these leaves the records
MAX_LAPSED = 2000  # older ones stay in the ledger, with no outcome


class Book:
    def __init__(self, limits: Struct, snapshot: Snapshot, emit: Callable[[Action], None]) -> None:
        self.exposure = Exposure(limits)
        self.quotes: dict[str, Commitment] = {}
        self.unknown: dict[str, None] = {}  # ids of quotes, oldest first
        self.fills: dict[str, Commitment] = {}
        self.lapsed: dict[str, Commitment] = {}  # released by time, outcome still to be read
        self._lapsed_by_day: Counter[int] = Counter()
        self.shadows: dict[str, Commitment] = {}  # closed quotes that the finer limits still count
        self.funds = snapshot.available_micros
        self.on_quote_gone: Callable[[str], None] = lambda _: None
        # In a fleet.
        self.abroad: dict[str, Commitment] = {}  # other accounts' fills
        self.has_company = False  # so a position that looks like our quote may be another's
        self.on_fill_change: Callable[[Event], None] = lambda _: None
        self.profit_on: Callable[[int], int] = self._own_profit_on
        self.has_had_a_fill = bool(snapshot.booked_ids)
        self._emit = emit
        self._booked = RecentIds(REMEMBERED_FILL_IDS, snapshot.booked_ids)
        self._next_end_ms = 0
        self._profit_by_day = Counter(snapshot.profit_by_day)
        self._undated_profit = 0 if snapshot.profit_by_day else snapshot.profit_today_micros
        self._uncovered = 0  # the reserve gap less the quotes that cover it; it may be negative
        self._covering: set[str] = set()
        for quote in snapshot.quotes:
            self.put_quote(quote)
            self.unknown[quote.id] = None
        for fill in snapshot.fills:
            self._hold_fill(fill)
        for fill in snapshot.lapsed_fills:
            self._lapse(fill)
        self.set_reserve_gap(snapshot.unexplained_micros, ())

    @property
    def unexplained(self) -> int:
        return max(self._uncovered, 0)

    def set_limits(self, limits: Struct) -> None:
        counted = (*self.quotes.values(), *self.fills.values(), *self.shadows.values())
        self.exposure.set_limits(limits, (*counted, *self.abroad.values()))

    def count_abroad(self, key: str, fill: Commitment | None) -> None:
        if before := self.abroad.pop(key, None):
            self.exposure.remove(before)
        if fill:
            self.abroad[key] = fill
            self.exposure.add(fill)
            self.exposure.mark_shared(key)

    def unshare(self, fill: Commitment) -> None:
        """Count it against our own claim again."""
        self.exposure.remove(fill)
        self.exposure.add(fill)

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
        self._uncover(quote_id)
        if self._drop_quote(quote_id):
            self._emit(QuoteRejected(quote_id, reason))

    def close(self, quote_id: str, reason: str) -> None:
        if reason != "filled":
            self._uncover(quote_id)
        if self._drop_quote(quote_id):
            self._emit(QuoteClosed(quote_id, reason))

    def close_but_shadow(self, quote_id: str, reason: str) -> Commitment | None:
        """The shadow is stored as an unknown quote, which is what a restart then takes it for."""
        if (quote := self.quotes.get(quote_id)) is None:
            return None
        shadow = structs.replace(quote, id=SHADOW + quote_id.removeprefix(SHADOW))
        self.shadows[shadow.id] = shadow
        self.exposure.count_in_parts(shadow, 1)
        if shadow.id == quote_id:
            self._drop_quote(quote_id)
        else:
            self._emit(QuoteUnknown(shadow))
            self.close(quote_id, reason)
        return shadow

    def drop_shadow(self, shadow_id: str) -> None:
        if self._take_shadow(shadow_id):
            self._emit(QuoteClosed(shadow_id, "reconciled"))

    def pool(self, quotes: list[Commitment], micros: int) -> None:
        """Book one worst case in place of quotes that cannot have filled for more between them."""
        pooled = structs.replace(quotes[0], id=ASSUMED + quotes[0].id, estimated=True)
        if len({frozenset(quote.legs) for quote in quotes}) > 1:
            ends_at_ms = max(quote.ends_at_ms or 0 for quote in quotes)
            pooled = structs.replace(pooled, legs=(), assets=(), windows=(), ends_at_ms=ends_at_ms)
        takers = {name for quote in quotes for name in quote.possible_takers or (quote.taker,)}
        self.fill(
            structs.replace(pooled, liability_micros=micros, possible_takers=tuple(sorted(takers))),
            quotes[0].id,
        )
        for quote in quotes[1:]:
            self._covering.discard(quote.id)
            self.close(quote.id, "pooled")

    def as_booked(self, fill_id: str) -> str:
        """A UUID is the same in either case."""
        spellings = (fill_id, fill_id.lower(), fill_id.upper()) if len(fill_id) == 36 else ()
        return next(filter(self.is_booked, spellings), fill_id)

    def held(self, fill_id: str) -> Commitment | None:
        """A fill whose outcome is still to be booked."""
        return self.fills.get(fill_id) or self.lapsed.get(fill_id)

    def is_booked(self, any_id: str) -> bool:
        return any_id in self.fills or any_id in self.lapsed or any_id in self._booked

    def fill(self, fill: Commitment, closes: str | None = None) -> bool:
        """Book a fill in place of the quote that it `closes`. False if it was booked already."""
        if self.is_booked(fill.id) or self.is_booked(fill.quote_id):
            self.close(closes or "", "filled")
            return False
        self._hold_fill(fill)
        self._drop_quote(closes or "")
        self._take_shadow(closes or "")
        self._tell(Filled(fill, closes))
        return True

    def amend(self, fill_id: str, fill: Commitment) -> None:
        """If `fill` is held already under its own id, the two become one."""
        self._take_fill(fill_id)
        self._take_fill(fill.id)
        self._hold_fill(fill)
        self._tell(FillAmended(fill_id, fill))

    def assume_filled(self, quote_id: str) -> str:
        """Book the whole of a quote whose end cannot be learnt. Returns the fill's id."""
        if quote := self.quotes.get(quote_id):
            self.fill(structs.replace(quote, id=ASSUMED + quote_id, estimated=True), quote_id)
        return ASSUMED + quote_id

    def settle(
        self, fill_id: str, outcome: str, profit_micros: int, at_ms: int, *, estimated: bool
    ) -> None:
        if self._take_fill(fill_id):
            self._profit_by_day[at_ms // DAY_MS] += profit_micros
            self._tell(Settled(fill_id, outcome, profit_micros, at_ms, estimated))

    def release(self, any_id: str) -> None:
        """An operator vouches that this quote or fill is no longer at risk."""
        self._covering.discard(any_id)
        self.close(any_id, "operator")
        self.drop_shadow(any_id)
        self.release_fill(any_id, "operator")

    def release_fill(self, fill_id: str, reason: str) -> None:
        if self._take_fill(fill_id):
            self._tell(FillReleased(fill_id, reason))

    def release_ended(self, certain_ms: int, *, assume_filled: bool) -> None:
        """Stop counting whatever must have settled by now. For when the venue cannot be asked."""
        cutoff = certain_ms - SETTLEMENT_GRACE_MS
        if cutoff < self._next_end_ms:
            return
        self._next_end_ms = MAX_STORED
        for item in [*map(self.quotes.__getitem__, self.unknown), *self.fills.values()]:
            if item.ends_at_ms is None or max(item.ends_at_ms, item.expires_at_ms) > cutoff:
                self._watch_end(item)
            elif self.fills.get(item.id) is item:
                self._release_by_time(item.id)
            elif assume_filled:
                self._release_by_time(self.assume_filled(item.id))
            else:
                self.close(item.id, "ended")

    def set_reserve_gap(self, micros: int, covering: Iterable[str]) -> None:
        """Count what the venue reserves beyond our fills, less the unknown quotes `covering` it."""
        self._covering = set(covering)
        self._set_uncovered(micros - sum(self.quotes[k].liability_micros for k in self._covering))

    def loss_today(self, now_ms: int) -> int:
        """Net loss in this UTC day. A fill that time freed today, unread, counts as lost."""
        day = now_ms // DAY_MS
        return self._lapsed_by_day[day] - self.profit_on(day)

    def date_profit(self, now_ms: int) -> None:
        """A snapshot's `profit_today_micros` belongs to the first day that the venue names."""
        self._profit_by_day[now_ms // DAY_MS] += self._undated_profit
        self._undated_profit = 0

    def _own_profit_on(self, day: int) -> int:
        return self._profit_by_day[day] + self._undated_profit

    def _tell(self, event: Event) -> None:
        self.on_fill_change(event)
        self._emit(event)

    def _uncover(self, quote_id: str) -> None:
        """This quote did not fill, so the reserved money that it stood for is something else's."""
        if quote_id in self._covering:
            self._set_uncovered(self._uncovered + self.quotes[quote_id].liability_micros)

    def _set_uncovered(self, micros: int) -> None:
        self.exposure.add_unplaced(max(micros, 0) - self.unexplained)
        self._uncovered = micros

    def _release_by_time(self, fill_id: str) -> None:
        if fill := self.fills.get(fill_id):
            self._take_fill(fill_id)
            self._lapse(fill)
            self._tell(FillReleased(fill_id, "ended"))

    def _watch_end(self, item: Commitment) -> None:
        if item.ends_at_ms is not None:
            self._next_end_ms = min(self._next_end_ms, max(item.ends_at_ms, item.expires_at_ms))

    def _hold_fill(self, fill: Commitment) -> None:
        self.count_abroad(fill.id, None)
        self.fills[fill.id] = fill
        self.exposure.add(fill)
        self._watch_end(fill)
        self.has_had_a_fill |= not fill.id.startswith(ASSUMED)
        self._booked.add(fill.id)
        if fill.quote_id:
            self._booked.add(fill.quote_id)

    def _take_fill(self, fill_id: str) -> bool:
        if fill_id in self.fills:
            self.exposure.remove(self.fills.pop(fill_id))
            self._booked.add(fill_id)  # again, if it has been open for so long as to be forgotten
            return True
        if fill := self.lapsed.pop(fill_id, None):
            self._lapsed_by_day[_day_of_lapse(fill)] -= fill.liability_micros
        return fill is not None

    def _lapse(self, fill: Commitment) -> None:
        self.lapsed[fill.id] = fill
        self._lapsed_by_day[_day_of_lapse(fill)] += fill.liability_micros
        if len(self.lapsed) > MAX_LAPSED:
            del self.lapsed[next(iter(self.lapsed))]

    def _take_shadow(self, shadow_id: str) -> bool:
        if shadow := self.shadows.pop(shadow_id, None):
            self.exposure.count_in_parts(shadow, -1)
        return shadow is not None

    def _drop_quote(self, quote_id: str) -> bool:
        quote = self.quotes.pop(quote_id, None)
        if quote is None:
            return False
        self.unknown.pop(quote_id, None)
        self._covering.discard(quote_id)
        self.exposure.remove(quote)
        self.on_quote_gone(quote_id)
        return True


def _day_of_lapse(fill: Commitment) -> int:
    return ((fill.ends_at_ms or 0) + SETTLEMENT_GRACE_MS) // DAY_MS
