"""Which way our open fills leave us exposed."""

from collections.abc import Iterable, Sequence

from quotewire import Commitment, Event, events
from quotewire.longshot import Asset, Direction, Leg, MarketKind
from quotewire.longshot._terms import markets_of, windows_of

_NAMES = tuple(Asset.__members__)
_PRICE, _UP = MarketKind.PRICE, Direction.UP


class Inventory:
    """Give it each of the maker's events. `limit_micros` is the exposure that counts as full."""

    def __init__(self, limit_micros: int, fills: Iterable[Commitment] = ()) -> None:
        self.limit_micros = limit_micros
        self._fills: dict[str, Commitment] = {}
        self._net: dict[str, int] = {}  # what we lose on UP less on DOWN, by asset or event market
        for fill in fills:
            self._add(fill)

    def on_event(self, event: Event) -> None:
        if type(event) is events.Filled:
            self._add(event.fill)
        elif type(event) is events.FillAmended:
            self._remove(event.id)
            self._add(event.fill)
        elif type(event) is events.Settled or type(event) is events.FillReleased:
            self._remove(event.id)

    def load(self, legs: Sequence[Leg]) -> float:
        """The largest exposure that these legs add to, from 0 to 1 of the limit."""
        largest = 0
        for leg in legs if self._net else ():
            is_price = leg.market_kind == _PRICE
            net = self._net.get(_NAMES[leg.price_asset] if is_price else str(leg.market_id), 0)
            if (exposure := net if leg.direction == _UP else -net) > largest:
                largest = exposure
        return largest / self.limit_micros if largest < self.limit_micros else float(largest > 0)

    def _add(self, fill: Commitment) -> None:
        self._remove(fill.id)
        self._fills[fill.id] = fill
        self._count(fill, fill.liability_micros)

    def _remove(self, fill_id: str) -> None:
        if fill := self._fills.pop(fill_id, None):
            self._count(fill, -fill.liability_micros)

    def _count(self, fill: Commitment, micros: int) -> None:
        legs = zip(fill.legs, markets_of(fill), windows_of(fill), strict=True)
        sides = {(w.asset if w else market, leg.endswith(":up")) for leg, market, w in legs}
        for name, is_up in sides:
            if net := self._net.pop(name, 0) + (micros if is_up else -micros):
                self._net[name] = net
