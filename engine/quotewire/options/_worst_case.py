"""The worst that our positions could become, if the wrong ones among our resting quotes filled.

A quote passes a limit if the worst case stays within it, or is no worse than what we surely hold.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal, localcontext
from typing import Generic, TypeVar

from msgspec import Struct

from quotewire._core.commitment import Commitment
from quotewire._core.money import EXACT, from_micros, to_micros
from quotewire._core.portfolio import Greeks
from quotewire.options._greeks import UnitRisk, UnitRisks
from quotewire.options._holdings import ZERO, Holdings
from quotewire.options._model import OptionLimits, PerUnderlying
from quotewire.options._terms import Contract, Trade, trades_of

ROUNDING = 1e-9  # sums of floats that should cancel
N = TypeVar("N", float, Decimal)


class Others(Struct, frozen=True):
    """What a fleet's other members may add to each limit, in millionths."""

    anywhere: Mapping[str, int]
    beside: Mapping[str, int]  # the part of that which is in our own account

    def of(self, limit: str, underlying: str = "") -> tuple[Decimal, Decimal]:
        if not self.anywhere:
            return ZERO, ZERO
        key = limit if limit in self.anywhere else f"{limit}.{underlying}"
        return from_micros(self.anywhere.get(key, 0)), from_micros(self.beside.get(key, 0))


NOBODY = Others({}, {})


class _Span(Generic[N]):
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


class _Change(Struct):
    """What some trades add to one underlying."""

    delta: float
    vega: float
    shocks: list[float]


class _Underlying:
    def __init__(self, points: int) -> None:
        self.delta, self.vega = _Span(0.0), _Span(0.0)
        self.losses = [0.0] * points
        self.sure_loss = 0.0
        self.net = [0.0] * 4  # delta, gamma, vega and theta of the positions alone
        self.gross_delta = self.gross_vega = self.size = 0.0

    def widen(self, change: _Change, sign: int = 1) -> None:
        self.delta.widen(change.delta, sign)
        self.vega.widen(change.vega, sign)
        pairs = zip(self.losses, change.shocks, strict=True)
        self.losses = [loss - sign * gain if gain < 0 else loss for loss, gain in pairs]

    @property
    def worst_loss(self) -> float:
        return max([0.0, *self.losses])


class WorstCase:
    """Made from the positions. Quotes are then added and removed. `passed_ms` surely has."""

    def __init__(
        self,
        limits: OptionLimits,
        holdings: Holdings,
        risks: UnitRisks,
        contract_named: Callable[[str], Contract],
        passed_ms: int,
    ) -> None:
        self._limits, self._holdings, self._risks = limits, holdings, risks
        self._contract_named, self._passed_ms = contract_named, passed_ms
        self._needs_greeks = (limits.net_delta, limits.net_vega, limits.shock_loss) != (None,) * 3
        self._sizes: defaultdict[str, _Span[Decimal]] = defaultdict(lambda: _Span(ZERO))
        self._books: defaultdict[str, _Underlying] = defaultdict(
            lambda: _Underlying(len(risks.grid))
        )
        self.quotes: dict[str, tuple[Commitment, dict[str, _Change]]] = {}
        self.unvalued: dict[str, str] = {}  # by underlying: an instrument whose risk is unknown
        self.size = self.premium = ZERO
        with localcontext(EXACT):
            self._count_positions()
        self.held_size, self.held_premium = self.size, self.premium

    def _count_positions(self) -> None:
        holdings = self._holdings
        names = [
            n for n in holdings.names() if not self._contract_named(n).has_expired(self._passed_ms)
        ]
        for name in names:
            self._hold(name, holdings.quantity(name))
        best_losses = {key: book.losses for key, book in self._books.items()}
        for name in names:
            contract, span = self._contract_named(name), self._sizes[name]
            for amount in holdings.doubts(name):
                span.widen(amount)
                for key, change in self._changes([Trade(name, amount, ZERO)]).items():
                    self._books[key].widen(change)
                    pairs = zip(best_losses[key], change.shocks, strict=True)
                    best_losses[key] = [loss - max(gain, 0) for loss, gain in pairs]
            span.fix()
            self.size += span.worst
            self.premium += 0 if contract.is_perpetual else span.worst * holdings.price(name)
        for key, book in self._books.items():
            book.delta.fix()
            book.vega.fix()
            book.sure_loss = max([0.0, *best_losses[key]])

    def _hold(self, name: str, quantity: Decimal) -> None:
        self._sizes[name].hold(quantity)
        book, amount = self._books[self._contract_named(name).underlying], float(quantity)
        if (risk := self._risk_of(name)) is None:
            return
        book.delta.hold(amount * risk.delta)
        book.vega.hold(amount * risk.vega)
        pairs = zip(book.losses, risk.shocks, strict=True)
        book.losses = [loss - amount * gain for loss, gain in pairs]
        greeks = zip(book.net, (risk.delta, risk.gamma, risk.vega, risk.theta), strict=True)
        book.net = [net + amount * each for net, each in greeks]
        book.gross_delta += abs(amount * risk.delta)
        book.gross_vega += abs(amount * risk.vega)
        book.size += abs(amount)

    def _risk_of(self, name: str) -> UnitRisk | None:
        risk = self._risks.of(name)
        if risk is None and not (contract := self._contract_named(name)).has_expired(
            self._passed_ms
        ):
            self.unvalued.setdefault(contract.underlying, name)
        return risk

    def _changes(self, trades: Sequence[Trade]) -> dict[str, _Change]:
        changes: dict[str, _Change] = {}
        for trade in trades if self._needs_greeks else ():
            if (risk := self._risk_of(trade.instrument)) is None:
                continue
            amount, key = float(trade.quantity), self._contract_named(trade.instrument).underlying
            change = changes.setdefault(key, _Change(0.0, 0.0, [0.0] * len(risk.shocks)))
            change.delta += amount * risk.delta
            change.vega += amount * risk.vega
            pairs = zip(change.shocks, risk.shocks, strict=True)
            change.shocks = [gain + amount * each for gain, each in pairs]
        return changes

    # Quotes.

    def add(self, quote: Commitment) -> None:
        self.quotes[quote.id] = quote, self._changes(trades_of(quote))
        self._apply(*self.quotes[quote.id], 1)

    def remove(self, quote_id: str) -> None:
        self._apply(*self.quotes.pop(quote_id), -1)

    def keep_to(self, quotes: Mapping[str, Commitment]) -> None:
        for key in [k for k, (quote, _) in self.quotes.items() if quotes.get(k) is not quote]:
            self.remove(key)
        for key in [key for key in quotes if key not in self.quotes]:
            self.add(quotes[key])

    def _apply(self, quote: Commitment, changes: dict[str, _Change], sign: int) -> None:
        with localcontext(EXACT):
            self.size += sign * quote.size
            self.premium += sign * from_micros(quote.liability_micros)
            for name, amount in _net(trades_of(quote)).items():
                self._sizes[name].widen(amount, sign)
        for key, change in changes.items():
            self._books[key].widen(change, sign)

    def breach(self, quote: Commitment, others: Others = NOBODY) -> str | None:
        """The name of a limit that this quote would break."""
        trades = trades_of(quote)
        with localcontext(EXACT):
            if limit := self._breach_of_amounts(quote, trades, others):
                return limit
        limits = self._limits
        for key, change in self._changes(trades).items():
            book = self._books[key]
            for name, cap, span, amount in (
                ("net_delta", cap_on(key, limits.net_delta), book.delta, change.delta),
                ("net_vega", cap_on(key, limits.net_vega), book.vega, change.vega),
            ):
                if cap is None or abs(amount) <= ROUNDING:
                    continue
                anywhere, beside = others.of(name, key)
                if (
                    span.reach(amount)
                    > max(float(cap - anywhere), span.sure - float(beside)) + ROUNDING
                ):
                    return name
        return "shock_loss" if self._breaks_shock_loss(self._changes(trades), others) else None

    def _breach_of_amounts(
        self, quote: Commitment, trades: Sequence[Trade], others: Others
    ) -> str | None:
        limits, premium, amounts = self._limits, from_micros(quote.liability_micros), _net(trades)
        their_size, closed_by_them = others.of("size_total")
        more_size, more_premium = self._growth(trades, closed_by_them) if trades else (1, 1)
        all_size = self.size + their_size + quote.size if more_size > 0 else ZERO
        their_premium = others.of("premium_total")[0]
        all_premium = self.premium + their_premium + premium if more_premium > 0 else ZERO
        for name, used, limit in (
            ("size_per_quote", quote.size, limits.size_per_quote),
            ("size_total", all_size, limits.size_total),
            ("premium_per_quote", premium, limits.premium_per_quote),
            ("premium_total", all_premium, limits.premium_total),
        ):
            if limit is not None and used > limit:
                return name
        for name, amount in amounts.items():
            underlying, span = self._contract_named(name).underlying, self._sizes[name]
            if (cap := cap_on(underlying, limits.net_size)) is not None and amount:
                anywhere, beside = others.of("net_size", underlying)
                anywhere += from_micros(others.anywhere.get(f"net_size:{name}", 0))
                if span.reach(amount) > max(cap - anywhere, span.sure - beside):
                    return "net_size"
        return None

    def _growth(self, trades: Sequence[Trade], closed: Decimal) -> tuple[Decimal, Decimal]:
        """The most that they add to the size and the premium held, whichever other quotes fill."""
        size = premium = ZERO
        left: dict[tuple[str, bool], Decimal] = {}
        for trade in trades:
            name, span, is_buy = trade.instrument, self._sizes[trade.instrument], trade.quantity > 0
            to_close = left.get(
                (name, is_buy), max((-span.high if is_buy else span.low) - closed, ZERO)
            )
            closes = min(abs(trade.quantity), to_close)
            left[name, is_buy], opens = to_close - closes, abs(trade.quantity) - closes
            size += opens - closes
            if not self._contract_named(name).is_perpetual:
                premium += opens * trade.price - closes * self._holdings.price(name)
        return size, premium

    def _breaks_shock_loss(self, changes: dict[str, _Change], others: Others) -> bool:
        if self._limits.shock_loss is None:
            return False
        worst, is_riskier = {key: book.worst_loss for key, book in self._books.items()}, False
        anywhere, beside = map(float, others.of("shock_loss"))
        for key, change in changes.items():
            book = self._books[key]
            pairs = zip(book.losses, change.shocks, strict=True)
            loss = max((loss - gain for loss, gain in pairs if gain < -ROUNDING), default=-math.inf)
            if loss + beside > book.sure_loss + ROUNDING:
                worst[key], is_riskier = max(worst[key], loss), True
        return is_riskier and sum(worst.values()) + anywhere > float(self._limits.shock_loss)

    # For people and for strategies.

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

    def amounts(self) -> dict[str, int]:
        """As `used`, with the two totals, and in millionths."""
        used = self.used() | {"size_total": self.size, "premium_total": self.premium}
        return {name: to_micros(amount) for name, amount in used.items()}

    def net_sizes(self) -> dict[str, int]:
        sizes = self._sizes.items() if self._limits.net_size is not None else ()
        return {f"net_size:{name}": to_micros(span.worst) for name, span in sizes if span.worst}

    def used(self) -> dict[str, Decimal]:
        """A limit that is a table has an entry for each underlying, like `net_delta.BTC`."""
        limits, books, used = self._limits, self._books.items(), dict[str, Decimal]()
        sizes = [(self._contract_named(n).underlying, s.worst) for n, s in self._sizes.items()]
        for name, limit, amounts in (
            ("net_size", limits.net_size, sizes),
            ("net_delta", limits.net_delta, [(key, _rounded(b.delta.worst)) for key, b in books]),
            ("net_vega", limits.net_vega, [(key, _rounded(b.vega.worst)) for key, b in books]),
        ):
            for underlying, amount in amounts if limit is not None else ():
                key = name if isinstance(limit, Decimal) else f"{name}.{underlying}"
                used[key] = max(used.get(key, ZERO), amount)
        if limits.shock_loss is not None:
            used["shock_loss"] = _rounded(sum(book.worst_loss for _, book in books))
        return used


def cap_on(underlying: str, limit: PerUnderlying) -> Decimal | None:
    """An underlying that a table leaves out may only be reduced."""
    return limit if limit is None or isinstance(limit, Decimal) else limit.get(underlying, ZERO)


def _net(trades: Sequence[Trade]) -> dict[str, Decimal]:
    amounts: dict[str, Decimal] = {}
    for trade in trades:
        amounts[trade.instrument] = amounts.get(trade.instrument, ZERO) + trade.quantity
    return amounts


def _rounded(amount: float) -> Decimal:
    return Decimal(f"{max(amount, 0):.4f}")
