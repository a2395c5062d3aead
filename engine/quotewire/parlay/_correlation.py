from collections.abc import Mapping
from itertools import combinations

import numpy as np

from quotewire import UsageError
from quotewire.longshot import Asset

Correlation = float | Mapping[tuple[Asset, Asset], float]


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
