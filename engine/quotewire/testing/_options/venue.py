"""What the two option simulators share: a listing, mark prices, and takers who come and go."""

import math
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from decimal import Decimal
from itertools import product
from statistics import NormalDist
from typing import Any

from quotewire.testing._options.habits import OptionHabits
from quotewire.testing._world.venue import Venue

SPOT = {"BTC": 100_000, "ETH": 3000}
VOLATILITY = 0.5
TICK = Decimal("0.1")
DAYS_TO_EXPIRY = 30
TAKER_TOLERANCE = Decimal("0.05")  # how far from the marks, as a share of gross premium


@dataclass
class SimRfq:
    id: str
    legs: list[tuple[str, str, Decimal]]  # instrument, side in lower case, quantity
    created_ms: int
    expires_ms: int
    owner: Any = None  # None for a simulated taker
    status: str = "open"
    params: dict[str, Any] = field(default_factory=dict)


@dataclass
class SimQuote:
    id: str
    rfq: SimRfq
    owner: Any  # None for a rival
    side: str
    prices: list[Decimal]
    created_ms: int
    status: str = "open"
    reason: str = ""
    params: dict[str, Any] = field(default_factory=dict)
    ended_ms: int = 0

    @property
    def cost(self) -> Decimal:
        return package_cost(self.rfq, self.prices)

    @property
    def gross_premium(self) -> Decimal:
        pairs = zip(self.rfq.legs, self.prices, strict=True)
        return sum((quantity * price for (_, _, quantity), price in pairs), Decimal(0))


def package_cost(rfq: SimRfq, prices: list[Decimal]) -> Decimal:
    pairs = zip(rfq.legs, prices, strict=True)
    return sum((q * p * (1 if side == "buy" else -1) for (_, side, q), p in pairs), Decimal(0))


class OptionVenue(Venue):
    rfq_lifetime_ms = 0
    habits: OptionHabits

    def __init__(self, seed: int | None, rfqs_per_second: float) -> None:
        super().__init__(seed)
        self.rfqs_per_second = rfqs_per_second
        self.habits = OptionHabits()
        self.marks: dict[str, Decimal] = {}
        self.rfqs: dict[str, SimRfq] = {}
        self.quotes: dict[str, SimQuote] = {}
        self.trades: list[SimQuote] = []

    def open_quotes(self) -> list[SimQuote]:
        return [quote for quote in self.quotes.values() if quote.status == "open"]

    def invent_rfq(self) -> SimRfq:
        """Open an RFQ that stays open until `decide`."""
        base = self.rng.choice(list(SPOT))
        listed = [name for name in self.marks if name.startswith(base)]
        names = sorted(self.rng.sample(listed, self.rng.choice((1, 1, 2, 3))))
        quantity = Decimal(self.rng.choice(("0.1", "0.5", "1")))
        sides = ["buy", *(self.rng.choice(("buy", "sell")) for _ in names[1:])]
        return self.open_rfq([(n, s, quantity) for n, s in zip(names, sides, strict=True)])

    def decide(self, rfq: SimRfq) -> None:
        """The simulated taker picks a direction and takes a fair quote, or leaves."""
        best = self._best_quote(rfq, self.rng.choice(("buy", "sell")))
        fair = package_cost(rfq, [self.marks[name] for name, _, _ in rfq.legs])
        if best and abs(best.cost - fair) <= best.gross_premium * TAKER_TOLERANCE:
            self._trade(best)
        else:
            self.end_rfq(rfq, "cancelled")

    def list_option(self, base: str, days: int, strike: int, kind: str) -> str:
        """List a call ("C") or a put ("P") that expires in so many days. Returns its name."""
        expiry = datetime.fromtimestamp(self.now.wall_ms / 1000 + days * 86_400, UTC)
        spot = SPOT.get(base, strike)
        deviation, cdf = VOLATILITY * math.sqrt(days / 365), NormalDist().cdf
        d1 = math.log(spot / strike) / deviation + deviation / 2
        call = spot * cdf(d1) - strike * cdf(d1 - deviation)
        name = self._name(base, expiry, strike, kind)
        self.marks[name] = Decimal(f"{call if kind == 'C' else call - spot + strike:.4f}")
        return name

    def _on_start(self) -> None:
        for base, spot in SPOT.items():
            for percent, kind in product((90, 100, 110), "CP"):
                self.list_option(base, DAYS_TO_EXPIRY, spot * percent // 100, kind)
        self._at_random(lambda: self.rfqs_per_second, self._taker_arrives)

    def _taker_arrives(self) -> None:
        rfq = self.invent_rfq()
        self.after(self.rng.uniform(*self.habits.taker_patience), lambda: self.decide(rfq))

    def open_rfq(self, legs: list[tuple[str, str, Decimal]], owner: Any = None) -> SimRfq:
        now_ms = self.now.wall_ms
        rfq = SimRfq(self._new_id(), legs, now_ms, now_ms + self.rfq_lifetime_ms, owner)
        self.rfqs[rfq.id] = rfq
        self.after(self.rfq_lifetime_ms / 1000, lambda: self.end_rfq(rfq, "expired"))
        self._push_rfq(rfq)
        return rfq

    def _add_quote(
        self, rfq: SimRfq, owner: Any, side: str, prices: list[Decimal], **params: Any
    ) -> SimQuote:
        quote = SimQuote(self._new_id(), rfq, owner, side, prices, self.now.wall_ms, params=params)
        self.quotes[quote.id] = quote
        self._push_quote(quote)
        return quote

    def _best_quote(self, rfq: SimRfq, taker_side: str) -> SimQuote | None:
        quotes = [q for q in self.open_quotes() if q.rfq is rfq and q.side != taker_side]
        return min(quotes, key=lambda q: q.cost if taker_side == "buy" else -q.cost, default=None)

    def _trade(self, quote: SimQuote) -> None:
        self.trades.append(quote)
        self._end_quote(quote, "filled")
        self.end_rfq(quote.rfq, "filled")

    def _end_quote(self, quote: SimQuote, status: str, reason: str = "") -> None:
        if quote.status == "open":
            quote.status, quote.reason, quote.ended_ms = status, reason, self.now.wall_ms
            if self.habits.announces_cancels or reason != "rfq_no_longer_open":
                self._push_quote(quote)

    def _listed_quotes(self) -> list[SimQuote]:
        """Every quote, as a listing that lags shows it."""
        as_of_ms = self.now.wall_ms - 1000 * self.habits.list_lag
        return [
            replace(quote, status="open", reason="") if quote.ended_ms > as_of_ms else quote
            for quote in self.quotes.values()
            if quote.created_ms <= as_of_ms
        ]

    def end_rfq(self, rfq: SimRfq, status: str) -> None:
        if rfq.status == "open":
            rfq.status = status
            self._push_rfq(rfq)
            for quote in self.open_quotes():
                if quote.rfq is rfq:
                    self._end_quote(quote, "cancelled", "rfq_no_longer_open")

    def _name(self, base: str, expiry: datetime, strike: int, kind: str) -> str:
        raise NotImplementedError

    def _new_id(self) -> str:
        raise NotImplementedError

    def _push_rfq(self, rfq: SimRfq) -> None:
        raise NotImplementedError

    def _push_quote(self, quote: SimQuote) -> None:
        raise NotImplementedError
