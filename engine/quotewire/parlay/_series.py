"""One asset's prices: the latest, those at which windows opened, and samples for the estimates."""

import math
from bisect import bisect_right
from collections import deque

from quotewire.parlay._estimates import SAMPLE_MS, SourceGap, Tick, Volatility

MAX_JUMP = 0.1  # a larger log move between two prices is doubted...
JUMP_HOLDS_MS = 10_000  # ...until the new level has held this long
MAX_GAP = 0.02  # a strike this far from our price means that one of them is wrong
MAX_GAP_AGE_MS = 2500  # of the price with which a strike is compared
OUTAGE_MS, LONG_OUTAGE_MS = 60_000, 1_800_000
LONG_RETURN, SIGNED_RETURN = 3, 12  # in samples
MAX_HISTORY = 8192
MAX_STRIKES = 64


class Series:
    def __init__(self) -> None:
        self.price = math.nan
        self.at_ms = 0
        self.absurd = False
        self.volatility, self.tick, self.gap = Volatility(), Tick(), SourceGap()
        self.strikes: dict[tuple[int, int], float] = {}  # by start and length
        self.sampled_ms = 0
        self.way: int | None = None  # of the minute up to then: -1, 0 or 1
        self._times: list[int] = []
        self._prices: list[float] = []
        self._doubted = (math.nan, 0)
        self._samples: deque[float] = deque(maxlen=SIGNED_RETURN + 1)
        self._unmeasured: list[tuple[int, float]] = []  # strikes that our prices have yet to reach

    def update(self, price: float, at_ms: int) -> bool:
        """True if it took a sample."""
        self.absurd = not (1e-12 < price < 1e12) or self._is_unconfirmed_jump(price, at_ms)
        if self.absurd:
            return False
        before, span = self.price, at_ms - self.at_ms
        self.price, self.at_ms, self._doubted = price, at_ms, (math.nan, 0)
        self._remember(price, at_ms)
        if self._unmeasured:
            self._measure_gaps()
        # An outage is not an observation, and a jump that held may still be the feed's fault.
        if not (-SAMPLE_MS < span <= OUTAGE_MS and abs(math.log(price / before)) <= MAX_JUMP):
            if abs(span) > LONG_OUTAGE_MS:
                self.volatility.age(abs(span))
            self._samples.clear()
            self._samples.append(math.log(price))
            self.sampled_ms, self.way = at_ms - at_ms % SAMPLE_MS, None
            return False
        self.volatility.observed_ms = max(self.volatility.observed_ms + span, 0)
        if price != before:
            self.tick.add(abs(price - before), at_ms)
        if at_ms < self.sampled_ms + SAMPLE_MS:
            return False
        while at_ms >= self.sampled_ms + SAMPLE_MS:  # on a grid, which all assets share
            self.sampled_ms += SAMPLE_MS
            self._sample(math.log(price if at_ms == self.sampled_ms else before))
        return True

    def set_strike(self, start_ms: int, seconds: int, strike: float) -> None:
        if self.strikes.get((start_ms, seconds)) != strike:
            self.strikes[start_ms, seconds] = strike
            self._unmeasured = [*self._unmeasured[-MAX_STRIKES:], (start_ms, strike)]
            self._measure_gaps()
        if len(self.strikes) > MAX_STRIKES:
            del self.strikes[min(self.strikes, key=lambda key: key[0] + 1000 * key[1])]

    def price_at(self, at_ms: int, max_age_ms: int) -> tuple[float, int] | None:
        """The last price up to then, and how old it was."""
        index = bisect_right(self._times, at_ms) - 1
        if index < 0 or (age_ms := at_ms - self._times[index]) > max_age_ms:
            return None
        return self._prices[index], age_ms

    def resume(self, at_ms: int, history: list[tuple[int, float]]) -> None:
        """Take up where an earlier process stopped. There is no price until one comes."""
        self.at_ms = at_ms
        for then_ms, price in sorted(history):
            self._remember(price, then_ms)

    def _remember(self, price: float, at_ms: int) -> None:
        later = bisect_right(self._times, at_ms)  # there are some if the clock stepped back
        self._times[later:], self._prices[later:] = [at_ms], [price]
        if len(self._times) > MAX_HISTORY:
            self._thin_history()

    def _is_unconfirmed_jump(self, price: float, at_ms: int) -> bool:
        if not abs(math.log(price / self.price)) > MAX_JUMP:  # NaN before the first price
            return False
        level, since_ms = self._doubted
        if not abs(math.log(price / level)) <= MAX_JUMP:
            self._doubted = (price, at_ms)
            return True
        return abs(at_ms - since_ms) < JUMP_HOLDS_MS

    def _sample(self, level: float) -> None:
        samples = self._samples
        back = min(LONG_RETURN, len(samples))
        short, long = level - samples[-1], level - samples[-back]
        self.volatility.add(short * short / SAMPLE_MS, long * long / (back * SAMPLE_MS))
        samples.append(level)
        if len(samples) > SIGNED_RETURN:
            self.way = (level > samples[0]) - (level < samples[0])

    def _measure_gaps(self) -> None:
        due = [each for each in self._unmeasured if each[0] <= self.at_ms]
        self._unmeasured = [each for each in self._unmeasured if each[0] > self.at_ms]
        for start_ms, strike in due:
            ours = self.price_at(start_ms, MAX_GAP_AGE_MS)
            if ours and abs(gap := math.log(strike / ours[0])) <= MAX_GAP:
                self.gap.add(start_ms, gap)

    def _thin_history(self) -> None:
        """Windows open on the minute, so of older prices keep the last one up to each minute."""
        times, recent = self._times, len(self._times) - MAX_HISTORY // 4
        marks = [
            i for i in range(recent) if (times[i] - 1) // 60_000 != (times[i + 1] - 1) // 60_000
        ]
        keep = [*marks[-1500:], *range(recent, len(times))]
        self._times, self._prices = [times[i] for i in keep], [self._prices[i] for i in keep]
