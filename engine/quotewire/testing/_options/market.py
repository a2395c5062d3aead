"""Moving prices, and what an option is worth at them. It shares no formula with the engine."""

import math
from dataclasses import dataclass
from decimal import Decimal
from random import Random
from statistics import NormalDist

from quotewire.testing._options.habits import OptionHabits

SPOT = {"BTC": 100_000, "ETH": 3000}
VOLATILITY = 0.5
YEAR = 365 * 86_400
JUMPS_EVERY, JUMP = 120, 0.002  # seconds, and the deviation of one
VOLATILITY_STEP, VOLATILITY_PULL = 0.0002, 0.0005  # each second
LEAST_MARK = 0.0001
_NORMAL = NormalDist()


@dataclass(frozen=True)
class Listing:
    name: str
    base: str
    expiry_ms: int | None = None  # None for a perpetual
    strike: int = 0
    kind: str = ""  # "C" or "P"

    def payoff(self, spot: float) -> float:
        return max(spot - self.strike if self.kind == "C" else self.strike - spot, 0)


@dataclass(frozen=True)
class Valuation:
    index: float
    forward: float
    value: float
    delta: float = 1.0
    vega: float = 0.0  # for one point
    volatility: float = 0.0
    discount: float = 1.0

    @property
    def mark(self) -> Decimal:
        return Decimal(f"{max(self.value, LEAST_MARK):.4f}")


class Market:
    """`pace` scales every move. At 0 prices stand still."""

    def __init__(self, rng: Random, *, discounts: bool) -> None:
        self.spot = {base: float(spot) for base, spot in SPOT.items()}
        self.volatility = dict.fromkeys(SPOT, VOLATILITY)
        self.pace = 1.0
        self.rng, self._discounts = rng, discounts

    def add(self, base: str, spot: float) -> None:
        self.spot.setdefault(base, spot)
        self.volatility.setdefault(base, VOLATILITY)

    def step(self) -> None:
        """One second."""
        rng = self.rng
        for base, volatility in self.volatility.items() if self.pace else ():
            jump = rng.gauss(0, JUMP) if rng.random() * JUMPS_EVERY < 1 else 0.0
            self.spot[base] *= math.exp(self.pace * (rng.gauss(0, volatility / YEAR**0.5) + jump))
            change = rng.gauss(0, VOLATILITY_STEP) + abs(jump) * 2
            pull = VOLATILITY_PULL * (VOLATILITY - volatility)
            self.volatility[base] = max(volatility + self.pace * (change + pull), 0.1)

    def value(
        self,
        listing: Listing,
        now_ms: int,
        habits: OptionHabits,
        spot_times: float = 1.0,
        volatility_plus: float = 0.0,
    ) -> Valuation:
        """A shock leaves each strike's place on the smile as it was."""
        spot = self.spot[listing.base] * spot_times
        if listing.expiry_ms is None:
            return Valuation(spot, spot, spot)
        years = max(listing.expiry_ms - now_ms, 1) / 1000 / YEAR
        forward = spot * math.exp(habits.carry * years)
        discount = math.exp(-habits.carry * years) if self._discounts else 1.0
        smile = habits.smile * min(math.log(listing.strike / self.spot[listing.base]) ** 2, 1)
        volatility = max(self.volatility[listing.base] + smile + volatility_plus, 0.01)
        deviation = volatility * math.sqrt(years)
        upper = (math.log(forward / listing.strike) + deviation**2 / 2) / deviation
        delta = _NORMAL.cdf(upper)
        value = forward * delta - listing.strike * _NORMAL.cdf(upper - deviation)
        if listing.kind == "P":
            value, delta = value - forward + listing.strike, delta - 1
        vega = forward * _NORMAL.pdf(upper) * math.sqrt(years) / 100
        scaled = discount * value, discount * delta, discount * vega
        return Valuation(spot, forward, *scaled, volatility, discount)
