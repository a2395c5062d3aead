"""Greeks and shocks at their worst, for the contracts that are still alive at one moment."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Generic, TypeVar

from msgspec import Struct

from quotewire._core.portfolio import Greeks
from quotewire.options._greeks import UnitRisk
from quotewire.options._model import OptionLimits, PerUnderlying, cap_on
from quotewire.options._terms import Contract

ROUNDING = 1e-9  # sums of floats that should cancel
N = TypeVar("N", float, Decimal)

# By limit and underlying: what others may add anywhere, and the part of that in our own account.
OthersOf = Callable[[str, str], tuple[Decimal, Decimal]]


class Span(Generic[N]):
    """The lowest and the highest that an amount may come to."""

    def __init__(self, zero: N) -> None:
        self.low: N = zero
        self.high: N = zero
        self.sure: N = zero  # how far from zero it is already

    def hold(self, amount: N) -> None:
        self.low += amount
        self.high += amount

    def widen(self, amount: N, sign: int = 1) -> None:
        if amount < 0:
            self.low += sign * amount
        else:
            self.high += sign * amount

    def fix(self) -> None:
        self.sure = max(self.low, -self.high, self.sure)

    def reach(self, amount: N) -> N:
        """How far from zero it could go, the way that `amount` takes it."""
        return self.high + amount if amount > 0 else -(self.low + amount)

    @property
    def worst(self) -> N:
        return max(self.high, -self.low)


class Lot(Struct, frozen=True, gc=False):
    """A signed number of contracts, and the risk of each."""

    contract: Contract
    amount: float
    risk: UnitRisk


class Change(Struct):
    """What some trades add to one underlying."""

    delta: float
    vega: float
    shocks: list[float]


class _Underlying:
    def __init__(self, points: int) -> None:
        self.delta, self.vega = Span(0.0), Span(0.0)
        self.losses = [0.0] * points
        self.sure_loss = 0.0
        self.net = [0.0] * 4  # delta, gamma, vega and theta of the positions alone
        self.gross_delta = self.gross_vega = self.size = 0.0

    def hold(self, amount: float, risk: UnitRisk) -> None:
        self.delta.hold(amount * risk.delta)
        self.vega.hold(amount * risk.vega)
        pairs = zip(self.losses, risk.shocks, strict=True)
        self.losses = [loss - amount * gain for loss, gain in pairs]
        greeks = zip(self.net, (risk.delta, risk.gamma, risk.vega, risk.theta), strict=True)
        self.net = [net + amount * each for net, each in greeks]
        self.gross_delta += abs(amount * risk.delta)
        self.gross_vega += abs(amount * risk.vega)
        self.size += abs(amount)

    def widen(self, change: Change, sign: int = 1) -> None:
        self.delta.widen(change.delta, sign)
        self.vega.widen(change.vega, sign)
        pairs = zip(self.losses, change.shocks, strict=True)
        self.losses = [loss - sign * gain if gain < 0 else loss for loss, gain in pairs]

    @property
    def worst_loss(self) -> float:
        return max([0.0, *self.losses])


class Outlook:
    """Whatever has expired by `at_ms` is left out. The rest keeps the risk that it has today."""

    def __init__(
        self,
        limits: OptionLimits,
        points: int,
        at_ms: int,
        held: Iterable[Lot],
        doubted: Iterable[Lot],
    ) -> None:
        self.at_ms, self._limits = at_ms, limits
        self._books: defaultdict[str, _Underlying] = defaultdict(lambda: _Underlying(points))
        for lot in self._alive(held):
            self._books[lot.contract.underlying].hold(lot.amount, lot.risk)
        best_losses = {key: book.losses for key, book in self._books.items()}
        for lot in doubted:
            for key, change in self.changes([lot]).items():
                self._books[key].widen(change)
                pairs = zip(best_losses[key], change.shocks, strict=True)
                best_losses[key] = [loss - max(gain, 0) for loss, gain in pairs]
        for key, book in self._books.items():
            book.delta.fix()
            book.vega.fix()
            book.sure_loss = max([0.0, *best_losses[key]])

    def allow_as_much_as(self, present: "Outlook") -> None:
        """A hedge may outlive what it hedges, if it leaves no more risk than we have now."""
        for key, now in present._books.items():
            book = self._books[key]
            book.delta.sure = max(book.delta.sure, now.delta.sure)
            book.vega.sure = max(book.vega.sure, now.vega.sure)
            book.sure_loss = max(book.sure_loss, now.sure_loss)

    def _alive(self, lots: Iterable[Lot]) -> Iterator[Lot]:
        return (lot for lot in lots if not lot.contract.has_expired(self.at_ms))

    def changes(self, lots: Iterable[Lot]) -> dict[str, Change]:
        changes: dict[str, Change] = {}
        for lot in self._alive(lots):
            amount, risk, key = lot.amount, lot.risk, lot.contract.underlying
            change = changes.setdefault(key, Change(0.0, 0.0, [0.0] * len(risk.shocks)))
            change.delta += amount * risk.delta
            change.vega += amount * risk.vega
            pairs = zip(change.shocks, risk.shocks, strict=True)
            change.shocks = [gain + amount * each for gain, each in pairs]
        return changes

    def widen(self, changes: dict[str, Change], sign: int) -> None:
        for key, change in changes.items():
            self._books[key].widen(change, sign)

    def breach(self, changes: dict[str, Change], others: OthersOf) -> str | None:
        for key, change in changes.items():
            book = self._books[key]
            for name, limit, span, amount in (
                ("net_delta", self._limits.net_delta, book.delta, change.delta),
                ("net_vega", self._limits.net_vega, book.vega, change.vega),
            ):
                if (cap := cap_on(key, limit)) is None or abs(amount) <= ROUNDING:
                    continue
                anywhere, beside = others(name, key)
                most = max(float(cap - anywhere), span.sure - float(beside))
                if span.reach(amount) > most + ROUNDING:
                    return name
        return "shock_loss" if self._breaks_shock_loss(changes, others) else None

    def _breaks_shock_loss(self, changes: dict[str, Change], others: OthersOf) -> bool:
        if self._limits.shock_loss is None:
            return False
        worst, is_riskier = {key: book.worst_loss for key, book in self._books.items()}, False
        anywhere, beside = map(float, others("shock_loss", ""))
        for key, change in changes.items():
            book = self._books[key]
            pairs = zip(book.losses, change.shocks, strict=True)
            loss = max((loss - gain for loss, gain in pairs if gain < -ROUNDING), default=-math.inf)
            if loss + beside > book.sure_loss + ROUNDING:
                worst[key], is_riskier = max(worst[key], loss), True
        return is_riskier and sum(worst.values()) + anywhere > float(self._limits.shock_loss)

    # For people and for strategies.

    def used(self) -> dict[tuple[str, str], Decimal]:
        """By limit and underlying, for the limits that are set. `shock_loss` has no underlying."""
        books = self._books.items()
        used = {("net_delta", key): book.delta.worst for key, book in books}
        used |= {("net_vega", key): book.vega.worst for key, book in books}
        used["shock_loss", ""] = sum(book.worst_loss for _, book in books)
        return {
            key: Decimal(f"{max(amount, 0):.4f}")
            for key, amount in used.items()
            if getattr(self._limits, key[0]) is not None
        }

    def underlyings(self) -> list[str]:
        return sorted(key for key, book in self._books.items() if book.size)

    def greeks(self, underlying: str) -> Greeks:
        if (book := self._books.get(underlying)) is None:
            return Greeks()
        delta, gamma, vega, theta = book.net
        limits = self._limits

        def load(net: float, gross: float, limit: PerUnderlying) -> float:
            cap = cap_on(underlying, limit)
            if cap is None:  # as much as `size_total` of such contracts would have
                room = gross / book.size * float(limits.size_total or 0) if book.size else 0.0
                return max(min(net / room, 1.0), -1.0) if room else 0.0
            return net / float(cap) if abs(net) < cap else math.copysign(bool(net), net)

        return Greeks(
            delta=delta,
            gamma=gamma,
            vega=vega,
            theta=theta,
            delta_load=load(delta, book.gross_delta, limits.net_delta),
            vega_load=load(vega, book.gross_vega, limits.net_vega),
        )
