"""The daily loss limit: when it halts, when it only pauses, and what `resume` forgives."""

from collections.abc import Callable
from typing import Protocol

from quotewire._core.clock import DAY_MS
from quotewire._core.money import from_micros


class Accounts(Protocol):
    def loss_today(self, now_ms: int) -> int: ...


class DailyLoss:
    """After a `resume`, the loss may grow by the share `slack` of the limit before it halts."""

    def __init__(self, limit: int, book: Accounts, slack: float = 0.0) -> None:
        self._slack = slack
        self.obstacle: str | None = None  # why quoting must wait for outcomes to be read
        self.limit = limit
        self.other_losses: Callable[[int], int] = lambda now_ms: 0  # in a fleet's other accounts
        self.forgiven_elsewhere: tuple[int, int] | None = None
        self._book = book
        self._day = self._loss = self._forgiven = 0
        self._reported = False

    @property
    def forgiven(self) -> tuple[int, int] | None:
        """A day, and the loss on it that an operator has accepted."""
        return (self._day, self._forgiven) if self._forgiven else None

    def check(self, now_ms: int, unread_wins: int, unread_losses: int) -> str | None:
        """The reason to halt, once for each breach.

        The unread amounts are the most that fills which have ended may yet add either way.
        """
        if now_ms // DAY_MS != self._day:
            self._day, self._forgiven, self._reported = now_ms // DAY_MS, 0, False
        loss = self._loss = self._book.loss_today(now_ms) + self.other_losses(now_ms)
        if self.forgiven_elsewhere and self.forgiven_elsewhere[0] == self._day:
            self._forgiven = max(self._forgiven, self.forgiven_elsewhere[1])
        self._forgiven = max(min(self._forgiven, loss), 0)
        threshold = max(self.limit, self._forgiven + 1 + int(self._slack * self.limit))
        self.obstacle = None
        if loss - unread_wins < threshold <= loss + unread_losses:
            self.obstacle = "daily_loss may have been reached; waiting to read how fills ended"
        if self._reported or loss - unread_wins < threshold:
            return None
        self._reported = True
        amount = f"{from_micros(loss):.2f}".removesuffix(".00")
        return f"daily_loss: {amount} USDC lost today (UTC)"

    def forgive(self) -> None:
        """An operator has resumed. That accepts a breach only if they were told of it."""
        if self._reported:
            self._forgiven, self._reported = self._loss, False
