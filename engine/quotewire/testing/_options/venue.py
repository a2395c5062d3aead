"""What the two option simulators share: a listing, a market, books, and takers who come and go."""

from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal
from itertools import product
from random import Random
from typing import Any

from quotewire.testing._options.accounts import Account, Held
from quotewire.testing._options.habits import OptionHabits
from quotewire.testing._options.market import SPOT, Listing, Market, Valuation
from quotewire.testing._options.records import SimQuote, SimRfq, package_cost
from quotewire.testing._world.venue import Venue

TICK = Decimal("0.1")
DAYS_TO_EXPIRY, EXPIRY_HOUR = 30, 8
TAKER_TOLERANCE = Decimal("0.05")  # how far from the marks, as a share of gross premium
HOUR_MS = 3_600_000


class OptionVenue(Venue):
    """Prices move once a second. `accounts` holds each owner's positions and cash."""

    rfq_lifetime_ms = 0
    habits: OptionHabits
    _discounts = False

    def __init__(self, seed: int | None, rfqs_per_second: float) -> None:
        super().__init__(seed)
        self.rfqs_per_second = rfqs_per_second
        self.habits = OptionHabits()
        self.market = Market(
            Random(None if seed is None else f"market {seed}"), discounts=self._discounts
        )
        self.sends_market_data = True
        self.listings: dict[str, Listing] = {}
        self.accounts: defaultdict[Any, Account] = defaultdict(Account)
        self.rfqs: dict[str, SimRfq] = {}
        self.quotes: dict[str, SimQuote] = {}
        self.trades: list[SimQuote] = []
        self.picked_off: list[SimQuote] = []  # those of the trades
        self._open: dict[str, SimQuote] = {}
        self._watched: set[str] = set()  # RFQs whose takers wait for a stale quote
        self._marks: dict[str, Decimal] = {}
        self._valuations: dict[str, Valuation] = {}  # since the last move
        self._seconds = 0

    # The market.

    @property
    def marks(self) -> dict[str, Decimal]:
        """Of the options."""
        for listing in self.listings.values():
            if listing.kind:
                self.valuation(listing.name)
        return self._marks

    @marks.setter
    def marks(self, marks: dict[str, Decimal]) -> None:
        self._marks = marks

    def valuation(self, name: str) -> Valuation:
        """A mark that was put into `marks` by hand stays until the market next moves."""
        if name not in self.listings:
            return Valuation(*[float(self._marks[name])] * 3)
        if name not in self._valuations:
            found = self.market.value(self.listings[name], self.now.wall_ms, self.habits)
            self._valuations[name] = found
            if found.volatility:
                self._marks[name] = found.mark
        return self._valuations[name]

    def mark_of(self, name: str) -> Decimal:
        found = self.valuation(name)
        return self._marks.get(name) or found.mark

    def move(self, base: str, percent: float = 0.0, vol_points: float = 0.0) -> None:
        """A jump, of which the market data tells at once."""
        self.market.spot[base] *= 1 + percent / 100
        self.market.volatility[base] += vol_points / 100
        self._on_move(tell=True)

    def list_option(self, base: str, days: int, strike: int, kind: str) -> str:
        """List a call ("C") or a put ("P") that expires in so many days. Returns its name."""
        day = datetime.fromtimestamp(self.now.wall_ms / 1000 + days * 86_400, UTC)
        expiry = day.replace(hour=EXPIRY_HOUR, minute=0, second=0, microsecond=0)
        name, expiry_ms = self._name(base, expiry, strike, kind), int(expiry.timestamp()) * 1000
        if name not in self.listings:
            self.market.add(base, strike)
            listing = self.listings[name] = Listing(name, base, expiry_ms, strike, kind)
            self.after((expiry_ms - self.now.wall_ms) / 1000, lambda: self._expire(listing))
        return name

    def is_active(self, name: str) -> bool:
        expiry_ms = self.listings[name].expiry_ms if name in self.listings else None
        return expiry_ms is None or expiry_ms > self.now.wall_ms

    def _on_start(self) -> None:
        for base, spot in SPOT.items():
            for percent, kind in product((90, 100, 110), "CP"):
                self.list_option(base, DAYS_TO_EXPIRY, spot * percent // 100, kind)
        self._at_random(lambda: self.rfqs_per_second, self._taker_arrives)
        self.after(1, self._step)

    def _step(self) -> None:
        self.after(1, self._step)
        self._seconds += 1
        self.market.step()
        self._on_move(tell=self._seconds % self.habits.market_data_every == 0)

    def _on_move(self, *, tell: bool) -> None:
        self._valuations.clear()
        if tell:
            self._push_market_data()
        if self._watched and self._open:
            self.after(self.habits.pick_off_delay, self._pick_off)

    def _send_market_data(self, socket: int, frame: object) -> None:
        """There is so much of it that, with every fault in full, no connection would last."""
        if self.sends_market_data and socket in self.sockets and not self._chance(self.faults.lose):
            is_spared = self.faults.drop < 1 and self.market.rng.random() > 0.05
            (self._send_as_it_is if is_spared else self.send_unreliably)(socket, frame)

    def _expire(self, listing: Listing) -> None:
        price = Decimal(f"{self.market.spot[listing.base]:.2f}")

        def settle() -> None:
            for account in self.accounts.values():
                account.expire(listing, price, self.now.wall_ms)

        self.after(self.habits.settlement_delay, settle)
        for rfq in list(self.rfqs.values()):
            if any(name == listing.name for name, _, _ in rfq.legs):
                self.end_rfq(rfq, "expired")

    # Takers.

    def invent_rfq(self, lifetime_ms: int | None = None) -> SimRfq:
        """Open an RFQ that stays open until `decide`."""
        base = self.rng.choice(list(SPOT))
        options = (each for each in self.listings.values() if each.base == base and each.kind)
        listed = [each.name for each in options if self.is_active(each.name)]
        names = sorted(self.rng.sample(listed, min(self.rng.choice((1, 1, 2, 3)), len(listed))))
        quantity = Decimal(self.rng.choice(("0.1", "0.5", "1")))
        sides = ["buy", *(self.rng.choice(("buy", "sell")) for _ in names[1:])]
        legs = [(n, s, quantity) for n, s in zip(names, sides, strict=False)]
        if self._chance(self.habits.hedged) and f"{base}-PERP" in self.listings:
            legs.append((f"{base}-PERP", self.rng.choice(("buy", "sell")), quantity))
        return self.open_rfq(legs, None, lifetime_ms)

    def decide(self, rfq: SimRfq) -> None:
        """The simulated taker picks a direction and takes a fair quote, or leaves."""
        best = self._best_quote(rfq, self.rng.choice(("buy", "sell")))
        if best and abs(best.cost - self._fair_cost(rfq)) <= best.gross_premium * TAKER_TOLERANCE:
            self._trade(best)
        self.end_rfq(rfq, "cancelled")

    def watch(self, rfq: SimRfq) -> None:
        """From now on its taker takes any quote that the market has left behind."""
        self._watched.add(rfq.id)

    def _taker_arrives(self) -> None:
        if self._chance(self.habits.lingering):
            self.watch(self.invent_rfq(HOUR_MS))
        else:
            rfq = self.invent_rfq()
            self.after(self.rng.uniform(*self.habits.taker_patience), lambda: self.decide(rfq))

    def _pick_off(self) -> None:
        for quote in self.open_quotes():
            if quote.rfq.id in self._watched and quote.status == "open":
                gain = (self._fair_cost(quote.rfq) - quote.cost) * (-1) ** (quote.side == "buy")
                if gain > 0 and gain > self._fee(quote.rfq, quote.prices):
                    self._trade(quote)
                    self.picked_off += [quote] * (quote.status == "filled")

    def _fair_cost(self, rfq: SimRfq) -> Decimal:
        return package_cost(rfq, [self.mark_of(name) for name, _, _ in rfq.legs])

    # RFQs and quotes.

    def open_quotes(self) -> list[SimQuote]:
        return list(self._open.values())

    def open_rfq(
        self,
        legs: list[tuple[str, str, Decimal]],
        owner: Any = None,
        lifetime_ms: int | None = None,
    ) -> SimRfq:
        now_ms, lifetime_ms = self.now.wall_ms, lifetime_ms or self.rfq_lifetime_ms
        rfq = SimRfq(self._new_id(), legs, now_ms, now_ms + lifetime_ms, owner)
        self.rfqs[rfq.id] = rfq
        self.after(lifetime_ms / 1000, lambda: self.end_rfq(rfq, "expired"))
        self._push_rfq(rfq)
        return rfq

    def _add_quote(
        self, rfq: SimRfq, owner: Any, side: str, prices: list[Decimal], **params: Any
    ) -> SimQuote:
        quote = SimQuote(self._new_id(), rfq, owner, side, prices, self.now.wall_ms, params=params)
        self.quotes[quote.id] = self._open[quote.id] = quote
        self._push_quote(quote)
        return quote

    def _best_quote(self, rfq: SimRfq, taker_side: str) -> SimQuote | None:
        quotes = [q for q in self._open.values() if q.rfq is rfq and q.side != taker_side]
        return min(quotes, key=lambda q: q.cost if taker_side == "buy" else -q.cost, default=None)

    def _trade(self, quote: SimQuote) -> None:
        self.trades.append(quote)
        quote.fee = self._fee(quote.rfq, quote.prices)
        for owner, sign in ((quote.owner, 1), (quote.rfq.owner, -1)):
            if owner is not None:
                self.accounts[owner].cash -= quote.fee
                for name, quantity, price in quote.trades:
                    self.accounts[owner].trade(name, sign * quantity, price, self.now.wall_ms)
        self._end_quote(quote, "filled")
        self.end_rfq(quote.rfq, "filled")

    def _end_quote(self, quote: SimQuote, status: str, reason: str = "") -> None:
        if quote.status == "open":
            quote.status, quote.reason, quote.ended_ms = status, reason, self.now.wall_ms
            del self._open[quote.id]
            if self.habits.announces_cancels or reason != "rfq_no_longer_open":
                self._push_quote(quote)

    def _listed_positions(self, owner: Any) -> dict[str, Held]:
        as_of_ms = self.now.wall_ms - 1000 * self.habits.position_lag
        return self.accounts[owner].positions_at(as_of_ms)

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
            self._watched.discard(rfq.id)
            self._push_rfq(rfq)
            for quote in self.open_quotes():
                if quote.rfq is rfq:
                    self._end_quote(quote, "cancelled", "rfq_no_longer_open")

    # What each venue fills in.

    def _fee(self, rfq: SimRfq, prices: list[Decimal]) -> Decimal:
        raise NotImplementedError

    def _push_market_data(self) -> None:
        raise NotImplementedError

    def _name(self, base: str, expiry: datetime, strike: int, kind: str) -> str:
        raise NotImplementedError

    def _new_id(self) -> str:
        raise NotImplementedError

    def _push_rfq(self, rfq: SimRfq) -> None:
        raise NotImplementedError

    def _push_quote(self, quote: SimQuote) -> None:
        raise NotImplementedError
