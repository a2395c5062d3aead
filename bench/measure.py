"""Timing, statistics and the shape of a section's result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter_ns
from typing import Any, TypeVar

T = TypeVar("T")
Progress = Callable[[float], object]  # takes the share of the section that is done


@dataclass
class Samples:
    """Latencies in microseconds, kept by round."""

    rounds: list[list[float]] = field(default_factory=list)

    def percentile(self, share: float) -> float:
        pooled = sorted(value for values in self.rounds for value in values)
        return pooled[min(int(share * len(pooled)), len(pooled) - 1)]

    @property
    def p50(self) -> float:
        return self.percentile(0.5)

    def row(self) -> dict[str, float]:
        return {"p50 us": self.p50, "p99 us": self.percentile(0.99)}


@dataclass
class Target:
    name: str
    measured: float
    bound: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.measured >= self.bound if self.at_least else self.measured <= self.bound


@dataclass
class Result:
    tables: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)
    curves: dict[str, dict[str, Samples]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


def time_each(
    function: Callable[[T], object], inputs: Sequence[T]
) -> tuple[list[float], list[Any]]:
    times, outputs = [], []
    for item in inputs:
        started = perf_counter_ns()
        output = function(item)
        times.append((perf_counter_ns() - started) / 1000)
        outputs.append(output)
    return times, outputs
