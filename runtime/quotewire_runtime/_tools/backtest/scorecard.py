"""Sums a backtest's bets as they end, in a fixed amount of memory."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import stdev
from typing import Any

from quotewire import Event, events
from quotewire_runtime._base.log import log
from quotewire_runtime._observe.tally import skip_kind
from quotewire_runtime._venues.simulated import Bet

# Bets that overlap win or lose together, so the intervals count stretches of time, and not bets.
MOST_BLOCKS, LEAST_BLOCKS, SHORTEST_BLOCK_MS = 24, 4, 900_000
EQUITY_STEPS = 480
CHANCES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
LEAST_BETS = 20  # for a dot or an interval
MOST_SKIP_REASONS = 100
_MISTAKES = (events.SkipReason.INVALID_QUOTE, events.SkipReason.STRATEGY_ERROR)


@dataclass
class Takings:
    profits: list[int]  # by block
    quotes: int = 0
    auctions_won: int = 0
    stake_micros: int = 0

    def add(self, bet: Bet, block: int) -> None:
        self.quotes += 1
        self.auctions_won += bet.stake_micros > 0
        self.stake_micros += bet.stake_micros if bet.taker_wins is not None else 0
        self.profits[block] += bet.profit_micros

    def figures(self) -> dict[str, Any]:
        profit, blocks, interval = sum(self.profits), len(self.profits), None
        if blocks >= LEAST_BLOCKS and self.stake_micros and self.auctions_won >= LEAST_BETS:
            reach = round(_students_t(blocks - 1) * stdev(self.profits) * math.sqrt(blocks))
            interval = [profit - reach, profit + reach]
        return {
            "quotes": self.quotes,
            "auctions_won": self.auctions_won,
            "share_won": self.auctions_won / self.quotes if self.quotes else None,
            "stake_micros": self.stake_micros,
            "profit_micros": profit,
            "profit_interval_micros": interval,
        }


@dataclass
class Calibration:
    """By the chance that our odds imply: its sum, how many takers won, and how many bets."""

    buckets: dict[int, tuple[float, int, int]] = field(default_factory=dict)

    def add(self, odds: float, taker_wins: bool) -> None:
        place = bisect_right(CHANCES, 1 / odds)
        implied, won, bets = self.buckets.get(place, (0, 0, 0))
        self.buckets[place] = (implied + 1 / odds, won + taker_wins, bets + 1)

    def dots(self) -> list[tuple[float, float, int]]:
        enough = (each for each in self.buckets.values() if each[2] >= LEAST_BETS)
        return sorted((implied / bets, won / bets, bets) for implied, won, bets in enough)


class Scorecard:
    def __init__(self, takers: Sequence[str], first_ms: int, last_ms: int) -> None:
        self.first_ms, self.last_ms = first_ms, last_ms
        self._span_ms = last_ms - first_ms + 1
        blocks = min(max(self._span_ms // SHORTEST_BLOCK_MS, 1), MOST_BLOCKS)
        self.takers = {kind: Takings([0] * blocks) for kind in takers}
        self.total = Takings([0] * blocks)
        self.quoted, self.filled = Calibration(), Calibration()
        self.skips: Counter[str] = Counter()
        self.stopped_by: str | None = None  # what kept the engine from quoting at the end
        self.rfqs = self.voided = self.halts = self.drawdown = 0
        self._steps: Counter[int] = Counter()
        self._equity = self._peak = self._ended_ms = 0

    def on_event(self, event: Event) -> None:
        if isinstance(event, events.Skipped):
            reason = skip_kind(event.reason, event.detail)
            if event.reason in _MISTAKES and reason not in self.skips:
                log.warning("%s: %s", event.reason.value, event.detail)
            is_listed = reason in self.skips or len(self.skips) < MOST_SKIP_REASONS
            self.skips[reason if is_listed else event.reason.value] += 1
        self.rfqs += isinstance(event, events.Skipped | events.NewQuote)
        self.halts += isinstance(event, events.Halted)

    def on_bet(self, bet: Bet) -> None:
        block = self._part_of(bet.placed_ms, len(self.total.profits))
        self.takers[bet.taker].add(bet, block)
        self.total.add(bet, block)
        if bet.taker_wins is None:
            self.voided += bet.stake_micros > 0
            return
        self.quoted.add(bet.odds, bet.taker_wins)
        if bet.stake_micros:
            self.filled.add(bet.odds, bet.taker_wins)
            self._steps[self._part_of(bet.ended_ms, EQUITY_STEPS)] += bet.profit_micros
            if bet.ended_ms - self._ended_ms > 1000:  # bets that end together are one step
                self._ended_ms = bet.ended_ms
                self._mark_equity()
            self._equity += bet.profit_micros

    def profit_steps(self) -> list[tuple[int, int]]:
        return [
            (min(self.first_ms + (step + 1) * self._span_ms // EQUITY_STEPS, self.last_ms), profit)
            for step, profit in sorted(self._steps.items())
        ]

    def figures(self) -> dict[str, Any]:
        self._mark_equity()
        return {
            "first_ms": self.first_ms,
            "last_ms": self.last_ms,
            "rfqs": self.rfqs,
            "takers": {kind: takings.figures() for kind, takings in self.takers.items()},
            "total": self.total.figures(),
            "max_drawdown_micros": self.drawdown,
            "voided_fills": self.voided,
            "halts": self.halts,
            "stopped_by": self.stopped_by,
            "skips": dict(self.skips.most_common()),
        }

    def _mark_equity(self) -> None:
        self._peak = max(self._peak, self._equity)
        self.drawdown = max(self.drawdown, self._peak - self._equity)

    def _part_of(self, at_ms: int, parts: int) -> int:
        return min((at_ms - self.first_ms) * parts // self._span_ms, parts - 1)


def _students_t(freedom: int) -> float:
    """For 95%, by Fisher's expansion. From three degrees of freedom on, it is right to 1%."""
    return 1.96 + 2.3723 / freedom + 2.8225 / freedom**2 + 2.556 / freedom**3
