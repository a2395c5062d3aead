"""Invented prices, with the habits of real ones that a formula leaves out.

Volatility comes in spells, and assets move together more when it is high. Prices jump, and stand
on ticks, so windows tie. Nothing here is shared with the parlay model, nor fitted to it.
"""

import math
from random import Random

ASSETS = ("BTC", "ETH", "SOL", "XRP", "HYPE")
STEP_MS = 1000
VOLATILITY = dict(zip(ASSETS, (0.5, 0.65, 0.8, 0.8, 1.1), strict=True))  # in the long run
TICKS = dict(zip(ASSETS, (0.01, 0.01, 0.01, 0.0001, 0.001), strict=True))
LOADINGS = dict(zip(ASSETS, (0.93, 0.94, 0.9, 0.85, 0.7), strict=True))  # on the common factor

MOOD_SPREAD, MOOD_SECONDS = 0.4, 1200  # of the log of the common factor's volatility
JUMP_CHANCE, JUMP_SIZE = 0.004, 9.0  # in each second; in that second's deviations

_FIRST = (100_000.0, 3000.0, 150.0, 2.0, 40.0)
_ROOT_STEP = math.sqrt(STEP_MS / (365 * 86_400_000))
_CALM = 1 / math.sqrt(1 + JUMP_CHANCE * (JUMP_SIZE**2 - 1))  # so that jumps add no variance
_MOOD_KEEPS = math.exp(-1 / MOOD_SECONDS)
_MOOD_STEP = MOOD_SPREAD * math.sqrt(1 - _MOOD_KEEPS**2)
_PARTS = {  # of one second's deviation: the common factor's, and the asset's own
    asset: (deviation * loading, deviation * math.sqrt(1 - loading**2))
    for asset, loading in LOADINGS.items()
    for deviation in [VOLATILITY[asset] * _ROOT_STEP]
}


class InventedPath:
    def __init__(self, rng: Random) -> None:
        self.spot = dict(zip(ASSETS, _FIRST, strict=True))
        self._exact = dict(self.spot)
        self._rng = rng
        self._mood = MOOD_SPREAD**2

    def step(self) -> dict[str, float]:
        """The prices a second later, in a new dict."""
        self._mood = self._mood * _MOOD_KEEPS + self._rng.gauss(0, _MOOD_STEP)
        common, self.spot = self._shock() * self._excitement(), {}
        for asset, (shared, own) in _PARTS.items():
            exact = self._exact[asset] = self._exact[asset] * (
                1 + shared * common + own * self._shock()
            )
            self.spot[asset] = round(exact / TICKS[asset]) * TICKS[asset]
        return self.spot

    def deviations(self, asset: str, span_ms: int) -> tuple[float, float]:
        """Of the log price over the coming span: the part that all share, and its own."""
        shared, own = _PARTS[asset]
        seconds = span_ms / STEP_MS
        lasting = 1 / (1 + seconds / (2 * MOOD_SECONDS))
        mean_square = 1 + lasting * (self._excitement() ** 2 - 1)
        return shared * math.sqrt(mean_square * seconds), own * math.sqrt(seconds)

    def _excitement(self) -> float:
        return math.exp(self._mood - MOOD_SPREAD**2)  # its square averages 1

    def _shock(self) -> float:
        return self._rng.gauss(0, _CALM * (JUMP_SIZE if self._rng.random() < JUMP_CHANCE else 1))
