"""The profit of one UTC day, kept through a clock that is unknown at first or briefly wrong."""

from decimal import Decimal

from quotewire._core.clock import DAY_MS
from quotewire._core.money import EXACT

_JITTER_MS = 60_000


class Today:
    def __init__(self, profit: Decimal, at_ms: int) -> None:
        self.profit, self._at_ms = profit, at_ms
        self._stored: Decimal | None = profit  # all else came after the start, whatever day that is
        self._left_at_ms, self._left_behind = -DAY_MS, Decimal(0)  # as the day last changed

    def beside(self) -> "Today":
        """An empty account of the same day."""
        other = Today(Decimal(0), self._at_ms)
        other._stored = None if self._stored is None else other.profit
        return other

    def add(self, amount: Decimal) -> None:
        self.profit = EXACT.add(self.profit, amount)

    def move_to(self, now_ms: int) -> None:
        day, was = now_ms // DAY_MS, self._at_ms // DAY_MS
        if day != was:
            if day == self._left_at_ms // DAY_MS and now_ms >= self._left_at_ms - _JITTER_MS:
                dropped = self._left_behind.copy_negate()  # the last change was a mistake
            elif day < was:
                dropped = Decimal(0)
            else:
                dropped = self.profit if self._stored is None else self._stored
            self._left_at_ms, self._left_behind = self._at_ms, dropped
            self.add(dropped.copy_negate())
        self._at_ms, self._stored = now_ms, self._stored if day < was else None
