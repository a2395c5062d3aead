"""The venue's own books: what each account holds, and what has been paid in and out of it."""

from bisect import bisect_right
from dataclasses import dataclass
from decimal import Decimal

from quotewire.testing._options.market import Listing

HISTORY_MS = 600_000  # longer than any list lags


@dataclass(frozen=True)
class Held:
    quantity: Decimal  # negative when short
    average_price: Decimal


@dataclass(frozen=True)
class Expiry:
    listing: Listing
    quantity: Decimal
    price: Decimal  # of the underlying
    value: Decimal
    at_ms: int


class Account:
    def __init__(self) -> None:
        self.positions: dict[str, Held] = {}
        self.cash = Decimal(0)  # a perpetual is paid for in full, like an option
        self.expiries: list[Expiry] = []
        self._history: list[tuple[int, dict[str, Held]]] = [(0, {})]

    def positions_at(self, at_ms: float) -> dict[str, Held]:
        return self._history[max(bisect_right(self._history, at_ms, key=_time) - 1, 0)][1]

    def trade(self, name: str, quantity: Decimal, price: Decimal, at_ms: int) -> None:
        before = self.positions.pop(name, Held(Decimal(0), price))
        after, average = before.quantity + quantity, before.average_price
        if before.quantity * after < 0:
            average = price
        elif abs(after) > abs(before.quantity):
            average = round((before.quantity * average + quantity * price) / after, 8)
        if after:
            self.positions[name] = Held(after, average)
        self.cash -= quantity * price
        self._history.append((at_ms, dict(self.positions)))
        while self._history[1][0] < at_ms - HISTORY_MS:
            del self._history[0]

    def expire(self, listing: Listing, price: Decimal, at_ms: int) -> None:
        if held := self.positions.get(listing.name):
            each = Decimal(f"{listing.payoff(float(price)):.2f}")
            self.expiries.append(Expiry(listing, held.quantity, price, held.quantity * each, at_ms))
            self.trade(listing.name, -held.quantity, each, at_ms)


def _time(entry: tuple[int, object]) -> int:
    return entry[0]
