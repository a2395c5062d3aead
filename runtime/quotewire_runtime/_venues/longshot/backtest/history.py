"""What a backtest's takers and rivals believe: a bet is worth what it would have paid lately.

They use no formula, so they share no assumption with the model or with the user's strategy.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

KEPT = 6 * 3600  # seconds
LONGEST_TRIAL = 300  # a longer bet is tried on a shorter stretch, scaled by the root of time
LEAST_TRIALS, MOST_STARTS = 8, 720
RETURN_SECONDS, HALF_LIFE = 10, 300
MOST_SCALING = 3.0
_DECAY = 0.5 ** (1 / HALF_LIFE)

# An asset; its window's start and end, in seconds from now; the log of spot over strike; is it UP?
Question = tuple[str, int, int, float, bool]


class History:
    def __init__(self, assets: Sequence[str]) -> None:
        self.seconds = 0
        self._levels = {asset: np.zeros(2 * KEPT) for asset in assets}  # sums of log returns
        self._deviations = {asset: np.ones(2 * KEPT) for asset in assets}  # of one second
        self._recent = {asset: [0.0] * RETURN_SECONDS for asset in assets}
        self._variances = dict.fromkeys(assets, 0.0)
        self._weight = 0.0

    def add(self, returns: Mapping[str, float]) -> None:
        if self.seconds == 2 * KEPT:
            self.seconds = KEPT
            for column in (*self._levels.values(), *self._deviations.values()):
                column[:KEPT] = column[KEPT:]
        self._weight = self._weight * _DECAY + 1
        for asset, recent in self._recent.items():
            level = self._levels[asset][self.seconds] = recent[-1] + returns.get(asset, 0.0)
            recent.append(level)
            variance = (level - recent.pop(0)) ** 2 / RETURN_SECONDS
            self._variances[asset] += (variance - self._variances[asset]) / self._weight
            self._deviations[asset][self.seconds] = self.deviation(asset)
        self.seconds += 1

    def deviation(self, asset: str) -> float:
        return math.sqrt(self._variances[asset]) + 1e-9

    def chance(self, questions: Sequence[Question]) -> tuple[float, float]:
        """The share of past moments at which all would have won, and its standard error."""
        known, horizon = min(self.seconds, KEPT), max(question[2] for question in questions)
        length = max(min(horizon, LONGEST_TRIAL, known // LEAST_TRIALS), 1)
        first, last = self.seconds - known, self.seconds - length - 1
        stride = known // MOST_STARTS + 1
        count = len(range(first, last, stride))
        won, mirrored = np.ones(count, bool), np.ones(count, bool)  # the mirror takes out the trend
        for asset, start, end, lead, is_up in questions:
            opens = start * length // horizon
            closes = max(end * length // horizon, opens + 1)
            levels = self._levels[asset]
            moves = levels[first + closes : last + closes : stride]
            moves = moves - levels[first + opens : last + opens : stride]
            if lead:
                scale = self.deviation(asset) / self._deviations[asset][first:last:stride]
                moves *= np.minimum(np.maximum(scale, 1 / MOST_SCALING), MOST_SCALING)
                lead *= math.sqrt((closes - opens) / (end - start))
            won &= moves > -lead if is_up else moves <= -lead
            mirrored &= moves < lead if is_up else moves >= lead
        trials = 2 * known / length
        share = int(np.count_nonzero(won) + np.count_nonzero(mirrored)) / (2 * count)
        chance = (share * trials + 0.5 ** len(questions)) / (trials + 1)  # never quite sure
        return chance, math.sqrt(chance * (1 - chance) / trials)
