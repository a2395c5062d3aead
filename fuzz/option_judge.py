"""Holds an option maker to its limits, by the simulator's books and the simulator's own pricing."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import product

from fuzz import cast
from fuzz.source import require
from quotewire.options import OptionLimits
from quotewire.testing import CoincallVenue, OptionVenue
from quotewire.testing._options.accounts import Account

DRIFT = 1.05  # greeks and marks move while a quote rests, more so if the bot cannot be reached
GRID = list(product((0.85, 0.9, 0.95, 1, 1.05, 1.1, 1.15), (-0.15, 0, 0.15)))

Amounts = Iterable[tuple[str, Decimal]]  # signed, by instrument


def account_of(venue: OptionVenue) -> Account:
    is_coincall = isinstance(venue, CoincallVenue)
    return venue.accounts[CoincallVenue.OWNER if is_coincall else cast.DERIVE_OWNER]


def true_positions(venue: OptionVenue) -> dict[str, Decimal]:
    return {name: held.quantity for name, held in account_of(venue).positions.items()}


def true_premium(venue: OptionVenue, *, with_quotes: bool = True) -> Decimal:
    held = [
        (n, each.quantity, each.average_price) for n, each in account_of(venue).positions.items()
    ]
    held += [trade for quote in venue.open_quotes() for trade in quote.trades if with_quotes]
    options = (each for each in held if "PERP" not in each[0] and venue.is_active(each[0]))
    return sum((abs(quantity) * price for _, quantity, price in options), Decimal(0))


def true_profit(venue: OptionVenue, marks: Mapping[str, Decimal] | None = None) -> Decimal:
    """Of an account that began empty."""
    held = true_positions(venue).items()
    values = (size * (marks[name] if marks else venue.mark_of(name)) for name, size in held)
    return sum(values, account_of(venue).cash)


class OptionJudge:
    def __init__(self, venue: OptionVenue, limits: OptionLimits) -> None:
        self._venue, self._limits = venue, limits
        self._judged: object = None
        self._risks: dict[str, list[float]] = {}
        self.closest: dict[str, float] = defaultdict(float)  # the share of each limit that was used

    def check(self) -> None:
        venue, limits = self._venue, self._limits
        quotes = venue.open_quotes()
        if self._judged == (state := (len(venue.quotes), len(venue.trades))):
            return
        self._judged, self._risks = state, {}
        net: dict[str, Decimal] = defaultdict(Decimal)
        for account in venue.accounts.values():  # a fleet may have several
            for name, position in account.positions.items():
                net[name] += position.quantity
        held = [each for each in net.items() if venue.is_active(each[0])]
        offered = [[(name, quantity) for name, quantity, _ in quote.trades] for quote in quotes]
        for quote, amounts in zip(quotes, offered, strict=True):
            options = (abs(q) * price for name, q, price in quote.trades if "PERP" not in name)
            self._hold("premium_per_quote", float(sum(options)), limits.premium_per_quote)
            self._hold("size_per_quote", _size(amounts), limits.size_per_quote)
        self._hold("size_total", _size(held), limits.size_total)
        # An average price depends on the order of the fills, and their news may be out of order.
        premium = float(true_premium(venue, with_quotes=False)) / DRIFT
        self._hold("premium_total", premium, limits.premium_total)
        for name in {name for amounts in (held, *offered) for name, _ in amounts}:
            sizes = [float(dict(amounts).get(name, 0)) for amounts in (held, *offered)]
            self._hold("net_size", _reach(sizes), limits.net_size)
        if (limits.net_delta, limits.net_vega, limits.shock_loss) != (None, None, None):
            for (name, base), used in self._greeks_used(held, offered).items():
                limit = getattr(limits, name)
                self._hold(name, used / DRIFT, limit[base] if base and limit else limit)

    def _greeks_used(
        self, held: Amounts, offered: Iterable[Amounts]
    ) -> dict[tuple[str, str], float]:
        """By limit and underlying."""
        used, worst_loss = dict[tuple[str, str], float](), 0.0
        for base in self._venue.market.spot:
            deltas, vegas, *gains = zip(
                *(self._risk(each, base) for each in (held, *offered)), strict=True
            )
            used |= {("net_delta", base): _reach(deltas), ("net_vega", base): _reach(vegas)}
            worst_loss += max(-each[0] - sum(min(gain, 0) for gain in each[1:]) for each in gains)
        return used | {("shock_loss", ""): worst_loss}

    def _risk(self, amounts: Amounts, base: str) -> list[float]:
        """Delta, vega, and the gain at each point of the grid."""
        venue, total = self._venue, [0.0] * (2 + len(GRID))
        for name, quantity in (each for each in amounts if each[0].startswith(base)):
            if name not in self._risks:
                now, place = venue.valuation(name), (venue.listings[name], venue.now.wall_ms)
                shocked = (venue.market.value(*place, venue.habits, *shock) for shock in GRID)
                self._risks[name] = [now.delta, now.vega, *(s.value - now.value for s in shocked)]
            total = [t + float(quantity) * r for t, r in zip(total, self._risks[name], strict=True)]
        return total

    def _hold(self, name: str, used: float, limit: object) -> None:
        if isinstance(limit, Decimal):
            require(used <= float(limit) + 1e-9, f"the venue holds more than {name} allows")
            self.closest[name] = max(self.closest[name], used / float(limit))


def _size(amounts: Amounts) -> float:
    return float(sum(abs(quantity) for _, quantity in amounts))


def _reach(amounts: Iterable[float]) -> float:
    """How far from zero the first could go, with any of the others added."""
    held, *others = amounts
    return max(held + sum(max(x, 0) for x in others), -held - sum(min(x, 0) for x in others))
