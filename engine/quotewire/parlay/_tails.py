"""Fat tails: a move is Student's t with five degrees of freedom, scaled to a variance of one.

The joint step works on normal variables, so each threshold becomes the normal one of equal chance.
"""

import math
from math import pi
from statistics import NormalDist

_CELLS, _REACH = 1024, 64.0
_CELLS_PER_ROOT = _CELLS / math.sqrt(_REACH)  # by the root, which gives the middle finer cells


def _chance_above(deviations: float) -> float:
    slope = deviations / math.sqrt(3)
    squared_cosine = 1 / (1 + slope * slope)
    return 0.5 - (math.atan(slope) + slope * squared_cosine * (1 + 2 / 3 * squared_cosine)) / pi


_POINTS = [(cell / _CELLS_PER_ROOT) ** 2 for cell in range(_CELLS + 1)]
_RATIOS = [-NormalDist().inv_cdf(_chance_above(x)) / x for x in (1e-6, *_POINTS[1:])]


def as_normal(deviations: float) -> float:
    """The normal threshold with the same chance below it. It is right to 1e-5."""
    if not -_REACH < deviations < _REACH:
        return _RATIOS[-1] * (_REACH if deviations > 0 else -_REACH)
    place = math.sqrt(abs(deviations)) * _CELLS_PER_ROOT
    cell = int(place)
    ratio = _RATIOS[cell]
    return deviations * (ratio + (place - cell) * (_RATIOS[cell + 1] - ratio))
