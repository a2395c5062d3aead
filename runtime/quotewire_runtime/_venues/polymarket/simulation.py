"""Polymarket's simulator, as `sim`, `demo` and `check` use it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from random import Random
from typing import Any

from quotewire import testing
from quotewire._host import from_micros, plain
from quotewire.polymarket import Quoted
from quotewire.polymarket._host import UNIT
from quotewire.testing import PolymarketFeed, PolymarketVenue
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._venues.flags import flag
from quotewire_runtime._venues.polymarket.settings import ADDRESSES, CREDENTIALS, Settings
from quotewire_runtime._venues.simulated import Examiner, Showcase, Simulation, Table, towards

VALUES = (1, 999, UNIT, 7_333_333, 2**32 + 1, 10**15)
MAX_LEGS = 50


@dataclass(frozen=True)
class SimFlags:
    last_look: bool = flag(False, "Ask makers to confirm.", "--last-look")


class ComboSimulation(Simulation):
    flags = SimFlags

    def serve(
        self, seed: int, rate: float, flags: SimFlags, keys: Keys
    ) -> dict[str, testing.Venue]:
        venue = PolymarketVenue(seed=seed, rfqs_per_second=rate)
        venue.habits.last_look = flags.last_look
        if all(map(keys.has, CREDENTIALS)):
            key, secret, passphrase = map(keys.secret, CREDENTIALS)
            venue.credentials[key] = secret, passphrase, ""
        return {"polymarket": venue, "books": PolymarketFeed(venue, seed)}

    def point_at(self, origin: str, settings: Table) -> Table:
        return settings | dict.fromkeys(ADDRESSES) | {"url": origin + PolymarketVenue.socket_path}

    def showcase(self) -> Showcase:
        return _Showcase(PolymarketVenue(seed=None, rfqs_per_second=12))

    def examiners(self, section: Settings, settings: Table) -> list[Examiner[Any]]:
        return [ComboExaminer(settings)]


class _Showcase(Showcase):
    def __init__(self, venue: PolymarketVenue) -> None:
        limits = {"total": 50_000, "per_quote": 100, "per_event": 10_000}
        super().__init__([venue, PolymarketFeed(venue)], {"strategy": "model", "limits": limits})
        venue.habits.last_look = True
        self._venue = venue

    def figures(self) -> dict[str, int]:
        auctions = self._venue.auctions
        profits = (auctions.payout_of(trade) - trade.cost for trade in auctions.trades)
        return {"expected_profit_micros": sum(profits)}


@dataclass(frozen=True)
class Combo:
    legs: tuple[tuple[int, int], ...]  # a place among the open markets, and an outcome
    direction: str = "BUY"
    value_e6: int = UNIT
    taker: str = "req_1"


class ComboExaminer(Examiner[Combo]):
    label, warm_up, pause = "polymarket", 3.0, 0.01

    def __init__(self, settings: Table) -> None:
        self._venue = venue = PolymarketVenue(rfqs_per_second=0, rivals=0)
        venue.habits.last_look = True
        self.simulators = [venue, PolymarketFeed(venue)]
        limits = {**(settings.get("limits") or {}), "daily_loss": None}
        # Its quotes come far faster than they are freed, and would soon use up any sum.
        limits |= dict.fromkeys(("per_market", "per_event", "per_taker")) | {"total": 10**12}
        self.settings = settings | {"limits": limits}

    def rfqs(self, rng: Random) -> Iterator[Combo]:
        plainest = Combo(_apart(2))
        for direction in ("BUY", "SELL"):
            yield from (replace(plainest, direction=direction, value_e6=each) for each in VALUES)
            yield from (Combo(_apart(count), direction) for count in (1, 3, 10, MAX_LEGS))
        yield from (Combo(((0, 0), (1, 1))), replace(plainest, taker=""))
        while True:
            places = rng.sample(range(24), rng.choice((2, 2, 3, 4, 12)))
            legs = tuple((place, rng.randrange(2)) for place in places)
            value = rng.choice((*VALUES, *[round(10 ** rng.uniform(6, 9))] * len(VALUES)))
            yield Combo(legs, rng.choice(("BUY", "SELL")), value, f"req_{rng.randrange(9)}")

    def send(self, rfq: Combo) -> str:
        legs = [self._market(place).yes_id + outcome for place, outcome in rfq.legs]
        return self._venue.request(
            legs, rfq.direction, rfq.value_e6, taker=rfq.taker, accepts=False
        )

    def admit_takers(self) -> float:
        self._venue.rfqs_per_second = 1
        return 0.5

    def simpler(self, rfq: Combo) -> Iterator[Combo]:
        legs = rfq.legs
        for at in range(len(legs)) if len(legs) > 2 else ():
            yield replace(rfq, legs=legs[:at] + legs[at + 1 :])
        yield from (replace(rfq, value_e6=value) for value in towards(UNIT, rfq.value_e6))
        for step in (replace(rfq, direction="BUY"), replace(rfq, taker="req_1")):
            if step != rfq:
                yield step

    def describe(self, rfq: Combo) -> str:
        legs = " + ".join(f"{self._market(at).title} {('Yes', 'No')[no]}" for at, no in rfq.legs)
        what = (
            f"{plain(from_micros(rfq.value_e6))} {'pUSD' if rfq.direction == 'BUY' else 'shares'}"
        )
        return f"{rfq.direction} {what} of {legs}, from {rfq.taker or 'a taker with no name'}"

    def hedges(self, rng: Random) -> Iterator[list[Combo]]:
        """A combo bought and sold again, or every way that two markets can end."""
        while True:
            places = rng.sample(range(0, 24, 2), 2)
            ways = [tuple(zip(places, way, strict=True)) for way in product((0, 1), repeat=2)]
            yield [Combo(ways[0], "BUY"), Combo(ways[0], "SELL")]
            yield from ([Combo(legs, each) for legs in ways] for each in ("BUY", "SELL"))

    def sure_win(self, rfqs: list[Combo], quotes: list[list[Quoted]]) -> str | None:
        if not all(quotes):
            return None
        prices = [quoted.price_e6 for [quoted] in quotes]
        signs = [1 if rfq.direction == "SELL" else -1 for rfq in rfqs]
        gain = sum(sign * price for sign, price in zip(signs, prices, strict=True))
        gain -= UNIT * signs[0] * (len(rfqs) > 2)  # one of the four is sure to pay
        if gain <= 0:
            return None
        how = "buying a combo and selling it back"
        if len(rfqs) > 2:
            how = f"{rfqs[0].direction.lower()}ing all 4 outcomes of two markets"
        at = ", ".join(plain(from_micros(price)) for price in prices)
        return f"{how}, at {at}, gains {plain(from_micros(gain))} a share"

    def _market(self, place: int) -> Any:
        markets = self._venue.markets
        while len(markets.open) <= place:
            markets.add_game(self._venue.now.wall_ms)
        return markets.open[place]


def _apart(count: int) -> tuple[tuple[int, int], ...]:
    """Each game has two markets."""
    return tuple((2 * game, 0) for game in range(count))
