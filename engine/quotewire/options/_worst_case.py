"""The worst that our positions could become, if the wrong ones among our resting quotes filled.

A quote passes a limit if the worst case stays within it, or is no worse than what we surely hold.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal, localcontext
from itertools import pairwise

from msgspec import Struct

from quotewire._core.clock import DAY_MS
from quotewire._core.commitment import Commitment
from quotewire._core.money import EXACT, from_micros, to_micros
from quotewire.options._greeks import UnitRisks
from quotewire.options._holdings import Holdings
from quotewire.options._model import OptionLimits, cap_on
from quotewire.options._netting import ZERO
from quotewire.options._outlook import Change, Lot, Outlook, Span
from quotewire.options._terms import Contract, Trade, last_expiry_ms, trades_of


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


class WorstCase:
    """Made from the positions. Quotes are then added and removed.

    Greeks and shocks must fit now, and once the next day's expiry has taken its hedges away.
    `passed_ms` surely has, and `now_ms` is our best guess.
    """

    def __init__(
        self,
        limits: OptionLimits,
        holdings: Holdings,
        risks: UnitRisks,
        contract_named: Callable[[str], Contract],
        passed_ms: int,
        now_ms: int,
    ) -> None:
        self._limits, self._holdings, self._risks = limits, holdings, risks
        self._contract_named, self._passed_ms = contract_named, passed_ms
        self._needs_greeks = (limits.net_delta, limits.net_vega, limits.shock_loss) != (None,) * 3
        self._sizes: defaultdict[str, Span[Decimal]] = defaultdict(lambda: Span(ZERO))
        self.quotes: dict[str, tuple[Commitment, list[dict[str, Change]]]] = {}
        self.unvalued: dict[str, str] = {}  # by underlying: an instrument whose risk is unknown
        self.size = self.premium = ZERO
        names = [n for n in holdings.names() if not contract_named(n).has_expired(passed_ms)]
        with localcontext(EXACT):
            self._count_sizes(names)
        self.held_size, self.held_premium = self.size, self.premium
        moments = (passed_ms, now_ms, now_ms + DAY_MS) if self._needs_greeks else (passed_ms,)
        self._outlooks = self._look_at(names, sorted(set(map(last_expiry_ms, moments))))
        self.present, self.looks_ahead = self._outlooks[0], len(self._outlooks) > 1

    def _count_sizes(self, names: list[str]) -> None:
        holdings = self._holdings
        for name in names:
            span = self._sizes[name]
            span.hold(holdings.quantity(name))
            for amount in holdings.doubts(name):
                span.widen(amount)
            span.fix()
            self.size += span.worst
            if not self._contract_named(name).is_perpetual:
                self.premium += span.worst * holdings.price(name)

    def _look_at(self, names: list[str], moments: list[int]) -> list[Outlook]:
        holdings, points = self._holdings, len(self._risks.grid)
        held = self._lots((name, holdings.quantity(name)) for name in names)
        doubted = self._lots((name, each) for name in names for each in holdings.doubts(name))
        outlooks = [Outlook(self._limits, points, at_ms, held, doubted) for at_ms in moments]
        for before, later in pairwise(outlooks):
            later.allow_as_much_as(before)
        return outlooks

    def _lots(self, amounts: Iterable[tuple[str, Decimal]]) -> list[Lot]:
        lots = []
        for name, amount in amounts:
            contract = self._contract_named(name)
            if risk := self._risks.of(name):
                lots.append(Lot(contract, float(amount), risk))
            elif not contract.has_expired(self._passed_ms):
                self.unvalued.setdefault(contract.underlying, name)
        return lots

    def _changes(self, trades: Sequence[Trade]) -> list[dict[str, Change]]:
        """For each outlook."""
        lots = self._lots(_net(trades).items() if self._needs_greeks else ())
        changes = [self.present.changes(lots)]
        for later in self._outlooks[1:]:
            is_whole = not any(lot.contract.has_expired(later.at_ms) for lot in lots)
            changes.append(changes[0] if is_whole else later.changes(lots))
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

    def _apply(self, quote: Commitment, changes: list[dict[str, Change]], sign: int) -> None:
        with localcontext(EXACT):
            self.size += sign * quote.size
            self.premium += sign * from_micros(quote.liability_micros)
            for name, amount in _net(trades_of(quote)).items():
                self._sizes[name].widen(amount, sign)
        for outlook, change in zip(self._outlooks, changes, strict=True):
            outlook.widen(change, sign)

    def breach(self, quote: Commitment, others: Others = NOBODY) -> str | None:
        """The name of a limit that this quote would break."""
        trades = trades_of(quote)
        with localcontext(EXACT):
            if limit := self._breach_of_amounts(quote, trades, others):
                return limit
        for outlook, change in zip(self._outlooks, self._changes(trades), strict=True):
            if limit := outlook.breach(change, others.of):
                return limit
        return None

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

    # For people, and for a fleet.

    def amounts(self) -> dict[str, int]:
        """As `used`, with the two totals, and in millionths."""
        used = self.used() | {"size_total": self.size, "premium_total": self.premium}
        return {name: to_micros(amount) for name, amount in used.items()}

    def net_sizes(self) -> dict[str, int]:
        sizes = self._sizes.items() if self._limits.net_size is not None else ()
        return {f"net_size:{name}": to_micros(span.worst) for name, span in sizes if span.worst}

    def used(self) -> dict[str, Decimal]:
        """A limit that is a table has an entry for each underlying, like `net_delta.BTC`."""
        sizes = self._sizes.items() if self._limits.net_size is not None else ()
        amounts = [(("net_size", self._contract_named(n).underlying), s.worst) for n, s in sizes]
        amounts += (each for outlook in self._outlooks for each in outlook.used().items())
        used: dict[str, Decimal] = {}
        for (name, underlying), amount in amounts:
            is_table = not isinstance(getattr(self._limits, name), Decimal)
            key = f"{name}.{underlying}" if is_table else name
            used[key] = max(used.get(key, ZERO), amount)
        return used

    def left_by_expiry(self) -> dict[str, Decimal]:
        """What the next expiry will leave over a limit, by names like `net_delta of BTC`."""
        now, over = self.present.used(), {}
        for (name, underlying), amount in self._outlooks[-1].used().items():
            cap = cap_on(underlying, getattr(self._limits, name)) or ZERO
            is_known = underlying not in self.unvalued if underlying else not self.unvalued
            if is_known and cap < amount != now.get((name, underlying)):
                over[f"{name} of {underlying}" if underlying else name] = amount
        return over


def _net(trades: Sequence[Trade]) -> dict[str, Decimal]:
    amounts: dict[str, Decimal] = {}
    for trade in trades:
        amounts[trade.instrument] = amounts.get(trade.instrument, ZERO) + trade.quantity
    return amounts
