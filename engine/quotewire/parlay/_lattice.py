"""P(low < Z < high) for four to nine correlated standard normals, with an error estimate.

Genz's method: take the variables one at a time, least likely first, and average the product of
their conditional probabilities over a fixed lattice. Eight shifted copies of the lattice give
eight estimates, and their spread gives the error. No randomness at run time.
"""

from math import exp, inf, pi, sqrt
from random import Random
from statistics import NormalDist

import numpy as np

from quotewire.parlay._normal import below

_POINTS, _COPIES = 509, 8
_GENERATOR = (1, 151, 232, 87, 244, 68, 99, 200)  # from a component-by-component search
_STANDARD_ERRORS = 4
_TABLE_ERROR = 0.001  # relative
_DETERMINED = 1e-8  # a variance this small means that earlier variables fix this one

# Table look-ups stand in for the normal CDF and its inverse, which NumPy lacks.
_CELLS, _REACH = 16_384, 6.0
_CELLS_PER_UNIT = _CELLS / (2 * _REACH)
_CDF = np.array([below((i + 0.5) / _CELLS_PER_UNIT - _REACH) for i in range(_CELLS)], np.float32)
_CDF[0], _CDF[-1] = 0, 1
# Indexed by the root of the probability, which gives the lower tail finer cells.
_QUANTILE = np.array(
    [NormalDist().inv_cdf(((i + 0.5) / _CELLS) ** 2) for i in range(_CELLS)], np.float32
)


def _lattice() -> np.ndarray:
    rng = Random(0)
    shifts = np.array([[[rng.random()] for _ in range(_COPIES)] for _ in _GENERATOR])
    points = np.array(_GENERATOR)[:, None, None] * np.arange(_POINTS) / _POINTS
    folded = np.abs(2 * ((points + shifts) % 1) - 1)  # makes the integrand periodic
    return np.asarray(folded.reshape(len(_GENERATOR), -1) * _CELLS**2, np.float32)


_UNIFORMS = _lattice()  # scaled, so that a root is an index into _QUANTILE


def all_between(
    lows: list[float], highs: list[float], correlation: list[list[float]]
) -> tuple[float, float]:
    """Every high must be finite."""
    steps = _factorise(lows, highs, correlation)
    draws = np.empty((len(steps), _POINTS * _COPIES), np.float32)
    draws[0] = 1  # so that one product gives each step's constant and its dependence
    first, deviation, _ = steps[0]
    floor: float | np.ndarray = below(lows[first])
    width: float | np.ndarray = below(highs[first]) - floor
    weight = np.full(_POINTS * _COPIES, width, np.float32)
    two_sided = lows[first] > -inf
    for step, (index, deviation, loadings) in enumerate(steps[1:], 1):
        scaled = _UNIFORMS[step - 1] * width
        if two_sided:
            scaled += floor * _CELLS**2
        _QUANTILE.take(np.sqrt(scaled, out=scaled).astype(np.intp), out=draws[step], mode="clip")
        gain = _CELLS_PER_UNIT / deviation
        row = [highs[index] * gain + _CELLS / 2, *[-gain * loading for loading in loadings]]
        cells = np.dot(np.array(row, np.float32), draws[: step + 1])
        width = _CDF.take(cells.astype(np.intp), mode="clip")
        if two_sided := lows[index] > -inf:
            cells -= (highs[index] - lows[index]) * gain
            floor = _CDF.take(cells.astype(np.intp), mode="clip")
            width -= floor
        weight *= width
    estimates = (weight.reshape(_COPIES, _POINTS).sum(axis=1) / _POINTS).tolist()
    mean = sum(estimates) / _COPIES
    variance = sum((estimate - mean) ** 2 for estimate in estimates) / (_COPIES - 1)
    return mean, _STANDARD_ERRORS * sqrt(variance / _COPIES) + _TABLE_ERROR * mean


def _factorise(
    lows: list[float], highs: list[float], correlation: list[list[float]]
) -> list[tuple[int, float, list[float]]]:
    """A Cholesky factorisation that picks the least likely variable next.

    Each step is a variable's index, its remaining deviation, and its loadings on earlier steps.
    """
    count = len(highs)
    variances, means = [1.0] * count, [0.0] * count
    loadings: list[list[float]] = [[] for _ in range(count)]
    remaining, steps = list(range(count)), []

    def likelihood(i: int) -> float:
        if variances[i] < _DETERMINED:
            return 2.0  # last, where the step in its probability does least harm
        deviation = sqrt(variances[i])
        inside = below((highs[i] - means[i]) / deviation)
        return inside if lows[i] == -inf else inside - below((lows[i] - means[i]) / deviation)

    while remaining:
        pivot = min(remaining, key=likelihood)
        remaining.remove(pivot)
        deviation = sqrt(max(variances[pivot], _DETERMINED))
        steps.append((pivot, deviation, own := loadings[pivot]))
        low, high = ((bound[pivot] - means[pivot]) / deviation for bound in (lows, highs))
        density_gap = (exp(-low * low / 2) - exp(-high * high / 2)) / sqrt(2 * pi)
        expected = density_gap / max(likelihood(pivot), 1e-12)
        gain = 0.0 if variances[pivot] < _DETERMINED else 1 / deviation
        for i in remaining:
            shared = sum(map(float.__mul__, loadings[i], own))
            loading = (correlation[i][pivot] - shared) * gain
            loadings[i].append(loading)
            variances[i] -= loading * loading
            means[i] += loading * expected
    return steps
