"""Spot prices, strikes and realised volatility, from a feed or from the embedder."""

import math
from bisect import bisect_right

from quotewire import UsageError
from quotewire.longshot import Asset

YEAR_MS = 365 * 86_400_000
MAX_JUMP = 0.1  # a larger log move between two prices is doubted...
JUMP_HOLDS_MS = 10_000  # ...until the new level has held this long
SAMPLE_EVERY_MS = 5000  # shorter returns are mostly noise in the mid
HALF_LIFE_MS = 900_000
MAX_HISTORY = 8192
MAX_STRIKES = 256


class Series:
    def __init__(self) -> None:
        self.price = math.nan
        self.at_ms = 0
        self.absurd = False
        self.observed_ms = 0
        self._times: list[int] = []
        self._prices: list[float] = []
        self._doubted = (math.nan, 0)
        self._sample = (math.nan, 0)
        self._squared_returns = self._weighted_ms = 0.0

    @property
    def volatility(self) -> float:
        return math.sqrt(self._squared_returns / (self._weighted_ms or 1) * YEAR_MS)

    def update(self, price: float, at_ms: int) -> None:
        self.absurd = not (1e-12 < price < 1e12) or self._is_unconfirmed_jump(price, at_ms)
        if self.absurd:
            return
        self.price, self.at_ms, self._doubted = price, at_ms, (math.nan, 0)
        later = bisect_right(self._times, at_ms)  # there are some if the clock stepped back
        self._times[later:], self._prices[later:] = [at_ms], [price]
        if len(self._times) > MAX_HISTORY:
            self._thin_history()
        self._measure(price, at_ms)

    def price_at(self, at_ms: int, max_age_ms: int) -> float | None:
        index = bisect_right(self._times, at_ms) - 1
        seen = index >= 0 and at_ms - self._times[index] <= max_age_ms
        return self._prices[index] if seen else None

    def _is_unconfirmed_jump(self, price: float, at_ms: int) -> bool:
        if not abs(math.log(price / self.price)) > MAX_JUMP:  # NaN before the first price
            return False
        level, since_ms = self._doubted
        if not abs(math.log(price / level)) <= MAX_JUMP:
            self._doubted = (price, at_ms)
            return True
        return abs(at_ms - since_ms) < JUMP_HOLDS_MS

    def _measure(self, price: float, at_ms: int) -> None:
        last_price, last_ms = self._sample
        span = at_ms - last_ms
        if 0 <= span < SAMPLE_EVERY_MS:
            return
        self._sample = (price, at_ms)
        if 0 < span <= 12 * SAMPLE_EVERY_MS and last_price > 0:  # an outage is not an observation
            decay = 0.5 ** (span / HALF_LIFE_MS)
            self._squared_returns = (
                self._squared_returns * decay + math.log(price / last_price) ** 2
            )
            self._weighted_ms = self._weighted_ms * decay + span
            self.observed_ms += span

    def _thin_history(self) -> None:
        """Windows open on the minute, so of older prices keep the last one up to each minute."""
        times, recent = self._times, len(self._times) - MAX_HISTORY // 4
        marks = [
            i for i in range(recent) if (times[i] - 1) // 60_000 != (times[i + 1] - 1) // 60_000
        ]
        keep = [*marks[-1500:], *range(recent, len(times))]
        self._times, self._prices = [times[i] for i in keep], [self._prices[i] for i in keep]


class Prices:
    """What the model knows of the market. `PriceFeed` fills it, or you can."""

    def __init__(self) -> None:
        self._series = [Series() for _ in Asset]
        self._strikes: dict[tuple[int, int, int], float] = {}

    def update(self, asset: Asset, price: float, wall_ms: int) -> None:
        """An absurd price is not stored, and stops quotes on its asset until a sane one comes."""
        self._series[asset].update(float(price), wall_ms)

    def set_strike(self, asset: Asset, start_at_ms: int, duration_secs: int, strike: float) -> None:
        """Give a window's official strike, which is then preferred to the feed's opening price."""
        if not 1e-12 < strike < 1e12:
            raise UsageError(f"{strike} is not a usable strike")
        self._strikes[asset, start_at_ms, duration_secs] = float(strike)
        if len(self._strikes) > MAX_STRIKES:
            del self._strikes[min(self._strikes, key=lambda key: key[1] + 1000 * key[2])]
