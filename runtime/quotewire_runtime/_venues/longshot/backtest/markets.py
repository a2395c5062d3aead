"""Markets that open and settle on the user's prices."""

import math
from random import Random

from quotewire.testing import LongshotHabits
from quotewire.testing._host import Leg, Market, Markets
from quotewire_runtime._venues.longshot.backtest.history import History, Question
from quotewire_runtime._venues.simulated import Contest

TOO_OLD_MS = 60_000  # a window with no newer price at its start or its end is voided


class RecordedMarkets(Markets):
    def __init__(self, habits: LongshotHabits, contest: Contest) -> None:
        super().__init__(Random(contest.seed), habits)
        self.history = History(contest.assets)
        self.fresh: dict[str, float] = {}  # the prices that came in this second
        self._rows, self._next = contest.rows, next(contest.rows, None)
        self._priced_ms = dict.fromkeys(contest.assets, -TOO_OLD_MS)
        self._blind: dict[int, set[str]] = {}  # by minute
        self._first = self._spot = self._step(self._next[0] if self._next else 0)

    def priced_assets(self, now_ms: int) -> list[str]:
        return [name for name, at_ms in self._priced_ms.items() if now_ms - at_ms <= TOO_OLD_MS]

    def coming(self, now_ms: int) -> dict[str, float]:
        """The log returns of the next second."""
        if self._next is None or self._next[0] > now_ms + 1000:
            return {}
        return self._returns(*self._next)

    def is_playable(self, market: Market, now_ms: int) -> bool:
        return market.start_ms > now_ms or (
            self.has_path_to(market.start_ms) and not self._is_blind(market, market.start_ms)
        )

    def chance_and_error(
        self, legs: list[Leg], now_ms: int, *, sees_ahead: bool = False
    ) -> tuple[float, float]:
        coming, questions = self.coming(now_ms) if sees_ahead else {}, list[Question]()
        seen_ms = now_ms - now_ms % 1000 + 1000 * sees_ahead
        for market, way in legs:
            asset, lead = str(market.asset), 0.0
            if strike := self.strike(market, now_ms):
                lead = math.log(self._spot[asset] / strike) + coming.get(asset, 0.0)
            start, end = ((at_ms - seen_ms) // 1000 for at_ms in (market.start_ms, market.end_ms))
            questions.append((asset, max(start, 0), end, lead, way == "up"))
        return self.history.chance(questions)

    def outcome(self, market: Market, at_ms: int) -> str | None:
        outcome = super().outcome(market, at_ms)
        ends = (market.start_ms, market.end_ms)
        return "voided" if outcome and any(self._is_blind(market, end) for end in ends) else outcome

    def _is_blind(self, market: Market, at_ms: int) -> bool:
        return market.asset in self._blind.get(at_ms, ())

    def _returns(self, at_ms: int, prices: dict[str, float]) -> dict[str, float]:
        return {
            asset: math.log(price / self._spot[asset])
            for asset, price in prices.items()
            if at_ms - self._priced_ms[asset] <= TOO_OLD_MS
        }

    def _step(self, at_ms: int) -> dict[str, float]:
        self.fresh = {}
        if self._next is not None and self._next[0] <= at_ms:
            self.fresh, self._next = self._next[1], next(self._rows, None)
        returns = self._returns(at_ms, self.fresh)
        self._priced_ms.update(dict.fromkeys(self.fresh, at_ms))
        if returns or self.priced_assets(at_ms):
            self.history.add(returns)
        if at_ms % 60_000 == 0:
            self._blind[at_ms] = self._priced_ms.keys() - self.priced_assets(at_ms)
            self._blind.pop(at_ms - 2 * 86_400_000, None)
        return self._spot | self.fresh
