"""What one asset's prices show: its volatility, its tick, and its gap to the venue's source.

Each is a struct, so that it can be saved as it is.
"""

from math import sqrt
from typing import Annotated

from msgspec import Meta, Struct, field

SAMPLE_MS = 5000  # shorter returns are mostly noise in the price
HALF_LIVES_MS = (60_000, 900_000, 14_400_000)
_DECAYS = [0.5 ** (SAMPLE_MS / half_life) for half_life in HALF_LIVES_MS]
QUICK_SHARE, QUICK_FADES_MS = 0.4, 120_000  # the share halves for a move of this length
SLOW_SHARE = 0.2  # of the rest
# No return counts for more than ten deviations, at the slow volatility or at 50% a year.
MOST_TIMES_USUAL, LEAST_USUAL = 100, 0.5**2 / (365 * 86_400_000)

TICK_PROOFS = 10  # a smallest step is a tick once it has been seen this often
TICK_PERIOD_MS = 3_600_000

GAP_SAMPLES, GAP_KEEPS_MS = 32, 6 * 3_600_000
FIRST_GAP_DOUBT = 0.0002  # one sample shows no spread

Amount = Annotated[float, Meta(ge=0, le=1e12)]
Triple = Annotated[list[Amount], Meta(min_length=3, max_length=3)]
Time = Annotated[int, Meta(ge=0, le=2**62)]
Gap = Annotated[float, Meta(ge=-1, le=1)]


class Volatility(Struct):
    """Variances of the log price, per millisecond, for each half-life."""

    variances: Triple = field(default_factory=lambda: [0.0] * 3)
    weights: Triple = field(default_factory=lambda: [0.0] * 3)
    observed_ms: Time = 0

    def add(self, short_variance: float, long_variance: float) -> None:
        """Prices trend a little from one sample to the next, which only longer returns show."""
        most = MOST_TIMES_USUAL * max(self.variances[2], LEAST_USUAL)
        for i, variance in enumerate((short_variance, long_variance, long_variance)):
            weight = self.weights[i] = self.weights[i] * _DECAYS[i] + 1
            self.variances[i] += (min(variance, most) - self.variances[i]) / weight

    def age(self, unseen_ms: int) -> None:
        """After a long outage, the old figures count for less and the warm-up begins again."""
        self.observed_ms = 0
        for i, half_life in enumerate(HALF_LIVES_MS):
            self.weights[i] *= 0.5 ** (unseen_ms / half_life)

    def over(self, span_ms: float) -> float:
        quick, steady, slow = self.variances
        lasting = steady + SLOW_SHARE * (slow - steady)
        return lasting + (quick - lasting) * QUICK_SHARE / (1 + span_ms / QUICK_FADES_MS)


class Tick(Struct):
    """The price's smallest step, which sets how often a window ends where it began."""

    size: Amount = 0.0
    smallest: Amount = 1e12  # in this period
    seen: int = 0
    period: int = 0

    def add(self, step: float, at_ms: int) -> None:
        if (period := at_ms // TICK_PERIOD_MS) != self.period:
            self.size = self.smallest if self.seen >= TICK_PROOFS else 0.0
            self.smallest, self.seen, self.period = 1e12, 0, period
        if step < 0.99 * self.smallest:
            self.smallest, self.seen = step, 1
        elif step < 1.01 * self.smallest:
            self.seen += 1
            if self.seen == TICK_PROOFS and not 0 < self.size < step:
                self.size = step


class SourceGap(Struct):
    """The log of the venue's strike over our price at the same instant."""

    samples: list[tuple[Time, Gap]] = []
    mean: Gap = 0.0
    doubt: Amount = 0.0  # the standard deviation of the gap at any one time
    good_until_ms: Time = 0

    def add(self, at_ms: int, gap: float) -> None:
        latest_ms = max(at_ms, self.good_until_ms - GAP_KEEPS_MS)
        kept = [
            each for each in (*self.samples, (at_ms, gap)) if latest_ms - each[0] < GAP_KEEPS_MS
        ]
        self.samples = samples = sorted(kept)[-GAP_SAMPLES:]
        self.mean = sum(gap for _, gap in samples) / len(samples)
        spread = sum((gap - self.mean) ** 2 for _, gap in samples) / len(samples)
        instants = len(dict(samples))  # windows that open together are one look at the gap
        self.doubt = sqrt(spread + FIRST_GAP_DOUBT**2 / instants)
        self.good_until_ms = latest_ms + GAP_KEEPS_MS
