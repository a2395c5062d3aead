"""The option simulators, as `demo` and `check` use them."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import product
from random import Random
from typing import Any

from msgspec.structs import replace

from quotewire._host import plain
from quotewire.options import OptionLeg, OptionQuoted, OptionRfq, Side
from quotewire.testing import OptionVenue
from quotewire.testing._host import SPOT
from quotewire_runtime._venues.options.settings import OptionSection, written
from quotewire_runtime._venues.simulated import Examiner, Showcase, Simulation, Table

QUANTITIES = tuple(map(Decimal, ("0.1", "0.13", "1", "7.77", "1000", "1000000")))
HEDGE_SIZES = (Decimal("0.1"), Decimal(4))
MAX_LEGS = 8
ROOMY = {
    "size_per_quote": 10,
    "size_total": 10_000,
    "premium_per_quote": 500_000,
    "premium_total": 10_000_000,
}
DEMO_LIMITS = ROOMY | {
    "net_size": 5,
    "net_delta": {"BTC": 3, "ETH": 5},
    "net_vega": {"BTC": 600, "ETH": 30},
    "shock_loss": 60_000,
    "daily_loss": 50_000,
}
DEMO_PACE = 4  # so that prices move far enough to see


def as_in_life(venue: OptionVenue) -> OptionVenue:
    venue.habits.lingering, venue.habits.price_band = 0.02, "dear"
    return venue


class OptionSimulation(Simulation):
    name: str
    demo_rate = 3.0  # RFQs a second

    def unhurried(self, seed: int | None, rate: float) -> tuple[OptionVenue, Table]:
        """A simulator with a request budget to spare, and the settings that make use of it."""
        raise NotImplementedError

    def showcase(self) -> Showcase:
        venue, settings = self.unhurried(None, self.demo_rate)
        venue.market.pace = DEMO_PACE
        return Showcase(
            [as_in_life(venue)], settings | {"strategy": "model", "limits": DEMO_LIMITS}
        )

    def examiners(self, section: OptionSection, settings: Table) -> list[Examiner[Any]]:
        venue, budget = self.unhurried(0, 0)
        venue.market.pace = 0  # or quotes made a moment apart could look like a sure win
        limits = ROOMY | written(section.limits)
        return [OptionExaminer(self.name, venue, settings | budget | {"limits": limits})]


class OptionExaminer(Examiner[OptionRfq]):
    pause = 0.35  # within the slowest venue's rate, for a bid and an offer

    def __init__(self, label: str, venue: OptionVenue, settings: Table) -> None:
        self.label, self.simulators, self.settings = label, [venue], settings
        self._venue = venue

    def rfqs(self, rng: Random) -> Iterator[OptionRfq]:
        usual = [OptionLeg(name, Side.BUY, QUANTITIES[0]) for name in self._venue.marks]
        names = self._list_more()
        first = usual[0]
        yield from (self._rfq(first), self._rfq(replace(first, side=Side.SELL)))
        yield from (self._rfq(replace(first, instrument=name)) for name in reversed(names))
        yield from (self._rfq(replace(first, quantity=quantity)) for quantity in QUANTITIES)
        yield from (self._rfq(*usual[:count]) for count in range(2, MAX_LEGS + 1))
        while True:
            chosen = rng.sample(names, rng.choice((1, 2, 3, rng.randint(1, MAX_LEGS))))
            sizes = QUANTITIES[: rng.choice((1, 3, len(QUANTITIES)))]
            yield self._rfq(
                *(OptionLeg(n, rng.choice(list(Side)), rng.choice(sizes)) for n in chosen)
            )

    def send(self, rfq: OptionRfq) -> str:
        legs = sorted((leg.instrument, leg.side.value, leg.quantity) for leg in rfq.legs)
        return self._venue.open_rfq(legs).id

    def withdraw(self, request_id: str) -> None:
        venue = self._venue
        venue.end_rfq(venue.rfqs[request_id], "cancelled")
        # The simulator searches all its quotes at each step, so drop those that ended long ago.
        long_ago_ms = venue.now.wall_ms - 10_000
        venue.quotes = {
            key: quote
            for key, quote in venue.quotes.items()
            if quote.status != "cancelled" or quote.ended_ms > long_ago_ms
        }

    def admit_takers(self) -> float:
        self._venue.rfqs_per_second = 0.5
        return 1.5

    def simpler(self, rfq: OptionRfq) -> Iterator[OptionRfq]:
        legs = rfq.legs
        for at, leg in enumerate(legs):
            before, after = legs[:at], legs[at + 1 :]
            if len(legs) > 1:
                yield from (self._rfq(leg), self._rfq(*before, *after))
            steps = [replace(leg, quantity=size) for size in QUANTITIES if size < leg.quantity]
            steps += [replace(leg, side=Side.BUY)] if leg.side is Side.SELL else []
            yield from (self._rfq(*before, step, *after) for step in steps)

    def describe(self, rfq: OptionRfq) -> str:
        return ", ".join(f"{leg.side} {plain(leg.quantity)} {leg.instrument}" for leg in rfq.legs)

    def hedges(self, rng: Random) -> Iterator[list[OptionRfq]]:
        """Within one RFQ the engine refuses a crossed price, so ask for one option in several."""
        while True:
            name, ways = rng.choice(list(self._venue.marks)), product(Side, HEDGE_SIZES)
            yield [self._rfq(OptionLeg(name, side, size)) for side, size in ways]

    def sure_win(self, rfqs: list[OptionRfq], quotes: list[list[OptionQuoted]]) -> str | None:
        # Each contract's premium, as we receive it.
        premiums = [quoted.quote.price / quoted.quote.size for each in quotes for quoted in each]
        bid = -min(premiums, default=Decimal(0))
        offer = min((premium for premium in premiums if premium > 0), default=bid)
        if bid <= offer:
            return None
        name = rfqs[0].legs[0].instrument
        return f"we offer {name} at {plain(offer)}, and in another RFQ bid {plain(bid)}"

    def _rfq(self, *legs: OptionLeg) -> OptionRfq:
        return OptionRfq(self.label, "", legs, 0)

    def _list_more(self) -> list[str]:
        """Near and far expiries, worthless and deep strikes, and another underlying."""
        venue = self._venue
        for (base, spot), kind in product(SPOT.items(), "CP"):
            for days, strike in ((1, spot), (365, spot), (30, spot // 10), (30, spot * 10)):
                venue.list_option(base, days, strike, kind)
        venue.list_option("SOL", 30, 150, "C")
        return list(venue.listings)
