"""Correlation between assets: as configured, or as estimated for each pair."""

from collections.abc import Mapping
from itertools import combinations
from math import asin, pi, sin
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from quotewire import UsageError
from quotewire.longshot import Asset
from quotewire.parlay._estimates import SAMPLE_MS, Amount

Correlation = float | Mapping[tuple[Asset, Asset], float]

FIRST_GUESS = 0.8
GUESS_WEIGHT = 600_000 / SAMPLE_MS  # it counts as ten minutes of samples
HALF_LIFE_MS = 6 * 3_600_000
REFRESH_MS = 60_000
LEAST_EIGENVALUE = 0.02  # no mixture of assets is taken to be certain
_DECAY = 0.5 ** (SAMPLE_MS / HALF_LIFE_MS)


class Agreement(Struct):
    """How often two assets move the same way in a minute, less how often they part."""

    mean: Annotated[float, Meta(ge=-1, le=1)] = asin(FIRST_GUESS) * 2 / pi
    weight: Amount = GUESS_WEIGHT


class EstimatedCorrelation:
    """From the signs of returns. Bets turn on signs, and a few large moves sway Pearson's."""

    def __init__(self) -> None:
        self.matrix = correlation_matrix(FIRST_GUESS)  # changed in place
        self.pairs = {(a.value, b.value): Agreement() for a, b in combinations(Asset, 2)}
        self._period = 0

    def add(self, asset: int, other: int, way: int, other_way: int, at_ms: int) -> None:
        if way or other_way:  # a feed that stands still shows nothing
            pair = self.pairs[(asset, other) if asset < other else (other, asset)]
            pair.weight = pair.weight * _DECAY + 1
            pair.mean += (way * other_way - pair.mean) / pair.weight
        if at_ms // REFRESH_MS != self._period:
            self._period = at_ms // REFRESH_MS
            self._refresh()

    def resume(self, pairs: Mapping[tuple[int, int], Agreement]) -> None:
        self.pairs = {key: pairs.get(key, each) for key, each in self.pairs.items()}
        self._refresh()

    def _refresh(self) -> None:
        table = np.eye(len(Asset))
        for (a, b), pair in self.pairs.items():
            table[a, b] = table[b, a] = sin(pi / 2 * pair.mean)
        # A pair that was never seen must not bend those that were.
        seen = {asset for key, pair in self.pairs.items() if pair != _UNSEEN for asset in key}
        block = np.ix_(sorted(seen), sorted(seen))
        if seen:
            table[block] = _made_possible(table[block])
        for asset in sorted(set(range(len(Asset))) - seen):
            while np.linalg.eigvalsh(table[np.ix_(*[[*seen, asset]] * 2)])[0] < 0:
                table[asset, [*seen]] = table[[*seen], asset] = 0.9 * table[asset, [*seen]]
            seen.add(asset)
        self.matrix[:] = [[*row] for row in table.tolist()]


_UNSEEN = Agreement()


def _made_possible(table: np.ndarray) -> np.ndarray:
    """Pairs that are estimated apart may be impossible together."""
    values, vectors = np.linalg.eigh(table)
    if values[0] >= LEAST_EIGENVALUE:
        return table
    mended = vectors * np.maximum(values, LEAST_EIGENVALUE) @ vectors.T
    scales = np.sqrt(np.diag(mended))
    return np.asarray(mended / np.outer(scales, scales))


def correlation_matrix(correlation: Correlation) -> list[list[float | None]]:
    """By asset number. A pair that the table leaves out is None: unknown, which is not zero."""
    if not isinstance(correlation, Mapping):
        correlation = dict.fromkeys(combinations(Asset, 2), correlation)
    matrix: list[list[float | None]] = [[1.0 if a is b else None for a in Asset] for b in Asset]
    for (a, b), rho in correlation.items():
        if not -1 <= rho <= 1:
            raise UsageError(f"correlation must be from -1 to 1, not {rho}")
        if matrix[a][b] not in (None, rho):
            raise UsageError(f"correlation has two values for {Asset(a).name} and {Asset(b).name}")
        matrix[a][b] = matrix[b][a] = float(rho)
    for size in range(3, len(Asset) + 1):
        for assets in combinations(Asset, size):
            block = np.array([[matrix[a][b] for a in assets] for b in assets], float)
            if not np.isnan(block).any() and np.linalg.eigvalsh(block)[0] < -1e-12:
                raise UsageError(
                    f"correlation is impossible for {', '.join(asset.name for asset in assets)} "
                    "together (the table must be positive semi-definite)"
                )
    return matrix
