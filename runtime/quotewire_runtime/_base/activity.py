"""What the bot did at one venue in some stretch of time. Stretches add up."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from functools import partial

from msgspec import Struct

MAX_SKIP_KINDS = 40
# Each latency is counted at the nearest of these, in microseconds, which is within 5% of it.
LATENCY_STEPS = [2 ** (step / 8) for step in range(200)]
_step_of = partial(bisect_left, [us * 2 ** (1 / 16) / 1e6 for us in LATENCY_STEPS[:-1]])


class Activity(Struct):
    rfqs: int = 0
    quotes: int = 0
    accepted: int = 0
    auctions_won: int = 0
    profit_micros: int = 0
    skips: dict[str, int] = {}  # by "reason" or "reason: detail"
    latencies: dict[int, int] = {}  # by their place in `LATENCY_STEPS`

    @classmethod
    def sum(cls, stretches: Iterable["Activity"]) -> "Activity":
        whole = cls()
        for stretch in stretches:
            whole.add(stretch)
        return whole

    def __bool__(self) -> bool:
        return self != Activity()

    def add(self, other: "Activity") -> None:
        self.rfqs += other.rfqs
        self.quotes += other.quotes
        self.accepted += other.accepted
        self.auctions_won += other.auctions_won
        self.profit_micros += other.profit_micros
        for step, count in other.latencies.items():
            self.latencies[step] = self.latencies.get(step, 0) + count
        for kind, count in other.skips.items():
            self.skips[kind] = self.skips.get(kind, 0) + count
        if len(self.skips) > 2 * MAX_SKIP_KINDS:
            self._drop_rare_details()

    def main_skips(self, count: int | None = None) -> dict[str, int]:
        return dict(Counter(self.skips).most_common(count))

    def percentile_us(self, share: float) -> float | None:
        to_pass = share * sum(self.latencies.values())
        for step in sorted(self.latencies):
            if (to_pass := to_pass - self.latencies[step]) < 0:
                return LATENCY_STEPS[step]
        return None

    def percentiles_us(self) -> dict[str, float]:
        points = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999} if self.latencies else {}
        return {name: round(self.percentile_us(share) or 0, 1) for name, share in points.items()}

    def _drop_rare_details(self) -> None:
        """A strategy may give a new reason every time."""
        for kind in list(self.main_skips())[MAX_SKIP_KINDS:]:
            reason, count = kind.partition(":")[0], self.skips.pop(kind)
            self.skips[reason] = self.skips.get(reason, 0) + count


def latency_counts(seconds: Iterable[float]) -> dict[int, int]:
    return dict(Counter(map(_step_of, seconds)))
